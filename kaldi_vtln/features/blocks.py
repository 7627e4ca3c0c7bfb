"""Sound as a stream of blocks of samples, so that any length fits in a bounded memory."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array

BLOCK_SAMPLES = 2**16  # of each channel, in a block that is read or written


class PaddedBlock(NamedTuple):
    """A padded block is a piece of a stream of samples, with a margin of its neighbours on each side."""

    start: int  # the position in the stream of the first sample after the margin
    length: int  # the number of samples between the margins
    samples: Array
    sound: slice  # the samples that lie within the stream; the others are zeros


def with_margins(blocks: Iterable[Array], size: int, margin: int) -> Iterator[PaddedBlock]:
    """Cut a stream into blocks of `size` samples, each with `margin` more to either side.

    The last block may be shorter. A margin that reaches beyond an end of the stream is filled with zeros.
    """
    held: list[Array] = []
    start, count = 0, margin
    for block in blocks:
        held += [block] if held else [np.zeros((margin, *block.shape[1:]), block.dtype), block]
        count += len(block)
        while count >= size + 2 * margin:
            joined = held[0] if len(held) == 1 else np.concatenate(held)
            sound = slice(max(margin - start, 0), size + 2 * margin)
            yield PaddedBlock(start, size, joined[: size + 2 * margin], sound)
            held, start, count = [joined[size:]], start + size, count - size
    if held:
        joined = np.concatenate([*held, np.zeros((margin, *held[0].shape[1:]), held[0].dtype)])
        for first in range(0, count - margin, size):
            length = min(size, count - margin - first)
            sound = slice(max(margin - start - first, 0), min(count - first, length + 2 * margin))
            yield PaddedBlock(start + first, length, joined[first : first + length + 2 * margin], sound)
