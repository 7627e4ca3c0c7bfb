"""A sample of a speaker's frames of speech. It can stand for them all, as neighbours are much alike."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array


class Sample(NamedTuple):
    """A sample is some frames of a speaker's speech that stand for them all.

    The frames are stored by columns, on which a mixture's arithmetic is quicker. Thinning keeps the frames
    whose phase is a multiple of some stride. A survey counts phases from each burst's loudest frame, so that
    pauses and the order of the utterances do not change the choice.
    """

    feats: Array  # `(T, M)`: the frames as the target scores them
    spectra: Array  # `(T, S)`: the same frames as finer cepstra, less the speech's mean, and then any deltas
    phases: Array  # `(T,)`: each frame's place, counted from its burst's loudest or its utterance's first
    total: int  # the number of frames that they stand for

    @classmethod
    def empty(cls, feats_dim: int, spectra_dim: int) -> "Sample":
        """Make a sample that has no frames."""
        return cls(
            np.zeros((0, feats_dim), np.float32),
            np.zeros((0, spectra_dim), np.float32),
            np.zeros(0, np.intp),
            0,
        )

    @classmethod
    def joined(cls, samples: Sequence["Sample"]) -> "Sample":
        """Join samples end to end, into one that stands for all that they stood for."""
        feats, spectra, phases, totals = zip(*samples, strict=True)
        frames = [np.asfortranarray(np.concatenate(each)) for each in (feats, spectra)]
        return cls(frames[0], frames[1], np.concatenate(phases), sum(totals))

    def part(self, rows: Array | slice) -> "Sample":
        """Take some of the frames, as a sample that stands only for those."""
        chosen = np.arange(len(self.phases))[rows]
        return Sample(
            _take(self.feats, chosen), _take(self.spectra, chosen), self.phases[chosen], len(chosen)
        )

    def thinned(self, most: int) -> "Sample":
        """Keep about `most` evenly spaced frames, which stand for as many as before."""
        rows, phases = thinning(self.phases, most)
        return self.part(rows)._replace(phases=phases, total=self.total)

    def feats_of(self, most: int) -> Array:
        """Give the `feats` of about `most` evenly spaced frames."""
        return _take(self.feats, thinning(self.phases, most)[0])

    def spectra_of(self, most: int) -> Array:
        """Give the `spectra` of about `most` evenly spaced frames."""
        return _take(self.spectra, thinning(self.phases, most)[0])


def _take(frames: Array, rows: Array) -> Array:
    """Take some rows, in order, of frames that are stored by columns, and keep that layout."""
    return frames if len(rows) == len(frames) else frames.T.take(rows, 1).T


def thinning(phases: Array, most: int) -> tuple[Array, Array]:
    """Choose every nth frame by its phase, so that about `most` are left.

    Returns:
        The rows that are kept, and their phases divided by n. If no phase is a multiple of n, all are kept as
        they are.
    """
    stride = max(1, math.ceil(len(phases) / most))
    steps = phases // stride  # numpy divides far quicker than it finds remainders
    (rows,) = (steps * stride == phases).nonzero()
    return (rows, steps[rows]) if len(rows) else (np.arange(len(phases)), phases)
