"""Sound of any length in a bounded memory, as a stream of blocks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array

BLOCK_SAMPLES = 2**16


class PaddedBlock(NamedTuple):
    start: int  # in the stream, of the first sample after the margin
    length: int  # of what lies between the margins, and is not padding
    samples: Array


def with_margins(blocks: Iterable[Array], size: int, margin: int) -> Iterator[PaddedBlock]:
    """The stream cut every `size` samples, with `margin` more to each side. Beyond its ends are zeros."""
    held: list[Array] = []
    start, count = 0, margin
    for block in blocks:
        held += [block] if held else [np.zeros((margin, *block.shape[1:]), block.dtype), block]
        count += len(block)
        while count >= size + 2 * margin:
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            yield PaddedBlock(start, size, joined[: size + 2 * margin])
            held, start, count = [joined[size:]], start + size, count - size
    if held:
        joined = np.concatenate([*held, np.zeros((margin, *held[0].shape[1:]), held[0].dtype)])
        for first in range(0, count - margin, size):
            length = min(size, count - margin - first)
            yield PaddedBlock(start + first, length, joined[first : first + length + 2 * margin])
