"""Some of a speaker's frames of speech, standing for them all. Neighbouring frames say much the same."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array


class Sample(NamedTuple):
    """Its frames are stored by columns, on which a mixture's arithmetic is quicker."""

    feats: Array  # `(T, M)`, as in `Frames`
    spectra: Array  # `(T, B * D)`: the same frames as plain cepstra and deltas, less the mean of the speech
    phases: Array  # `(T,)`: counted from each burst's loudest frame, so order and pauses do not matter
    total: int  # of the frames that they stand for

    @classmethod
    def empty(cls, feats_dim: int, spectra_dim: int) -> "Sample":
        return cls(
            np.zeros((0, feats_dim), np.float32),
            np.zeros((0, spectra_dim), np.float32),
            np.zeros(0, np.intp),
            0,
        )

    @classmethod
    def joined(cls, samples: Sequence["Sample"]) -> "Sample":
        feats, spectra, phases, totals = zip(*samples, strict=True)
        frames = [np.asfortranarray(np.concatenate(each)) for each in (feats, spectra)]
        return cls(frames[0], frames[1], np.concatenate(phases), sum(totals))

    def part(self, rows: Array | slice) -> "Sample":
        """Some of the frames, standing only for themselves."""
        chosen = np.arange(len(self.phases))[rows]
        return Sample(
            _take(self.feats, chosen), _take(self.spectra, chosen), self.phases[chosen], len(chosen)
        )

    def thinned(self, most: int) -> "Sample":
        rows, phases = thinning(self.phases, most)
        return self.part(rows)._replace(phases=phases, total=self.total)

    def feats_of(self, most: int) -> Array:
        return _take(self.feats, thinning(self.phases, most)[0])

    def spectra_of(self, most: int) -> Array:
        return _take(self.spectra, thinning(self.phases, most)[0])


def _take(frames: Array, rows: Array) -> Array:
    return frames if len(rows) == len(frames) else frames.T.take(rows, 1).T


def thinning(phases: Array, most: int) -> tuple[Array, Array]:
    """The places of every second, third or later frame, so that about `most` are left; and their phases."""
    stride = max(1, math.ceil(len(phases) / most))
    steps = phases // stride  # numpy divides far quicker than it finds remainders
    (rows,) = (steps * stride == phases).nonzero()
    return (rows, steps[rows]) if len(rows) else (np.arange(len(phases)), phases)
