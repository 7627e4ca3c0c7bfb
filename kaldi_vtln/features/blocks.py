"""Sound of any length in a bounded memory: as a stream of blocks, or on disk."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.extraction import resample

BLOCK_SAMPLES = 2**16
_BYTES_IN_MEMORY = 2**23
ZERO_CROSSINGS = 32  # of the resampling filter. With Kaldi's 6, images and aliases would blur a band's edge


class Stretch(NamedTuple):
    start: int  # in the stream, of the first sample after the margin
    length: int  # of what lies between the margins, and is not padding
    samples: Array


def with_margins(blocks: Iterable[Array], size: int, margin: int) -> Iterator[Stretch]:
    """The stream cut every `size` samples, with `margin` more to each side. Beyond its ends are zeros."""
    held: list[Array] = []
    start, count = 0, margin
    for block in blocks:
        held += [block] if held else [np.zeros((margin, *block.shape[1:]), block.dtype), block]
        count += len(block)
        while count >= size + 2 * margin:
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            yield Stretch(start, size, joined[: size + 2 * margin])
            held, start, count = [joined[size:]], start + size, count - size
    if held:
        joined = np.concatenate([*held, np.zeros((margin, *held[0].shape[1:]), held[0].dtype)])
        for first in range(0, count - margin, size):
            length = min(size, count - margin - first)
            yield Stretch(start + first, length, joined[first : first + length + 2 * margin])


def resampled(blocks: Iterable[Array], from_hz: int, to_hz: int) -> Iterator[Array]:
    if from_hz == to_hz:
        yield from blocks
        return
    step = from_hz // math.gcd(from_hz, to_hz)  # samples after which the two grids meet again
    reach = 1.1 * ZERO_CROSSINGS * max(1, from_hz / to_hz)
    margin, size = (step * math.ceil(each / step) for each in (reach, 4 * BLOCK_SAMPLES))
    first = margin * to_hz // from_hz
    for _, length, samples in with_margins(blocks, size, margin):
        new = resample(samples, from_hz=from_hz, to_hz=to_hz, zero_crossings=ZERO_CROSSINGS)
        yield new[first : first + math.ceil(length * to_hz / from_hz)]


def scratch_file() -> IO[bytes]:
    """It stays in memory while it is small."""
    return tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)


@dataclass(frozen=True)
class SampleFile:
    """Samples of one channel, which are read a slice at a time."""

    _file: IO[bytes]
    _span: range

    def __len__(self) -> int:
        return len(self._span)

    def part(self, rows: slice) -> "SampleFile":
        return replace(self, _span=self._span[rows])

    def __getitem__(self, rows: slice) -> Array:
        span = self._span[rows]
        self._file.seek(4 * span.start)
        return np.frombuffer(self._file.read(4 * len(span)), np.float32)


@contextmanager
def sample_file(blocks: Iterable[Array]) -> Iterator[SampleFile]:
    with scratch_file() as file:
        for block in blocks:
            file.write(block.astype(np.float32).tobytes())
        yield SampleFile(file, range(file.tell() // 4))
