"""Some of a speaker's frames of speech, standing for them all. Neighbouring frames say much the same."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.conditions import SURVEY_FRAMES


class Sample(NamedTuple):
    feats: Array  # `(T, M)`, as in `Frames`
    phases: Array  # `(T,)`: counted from each burst's loudest frame, so order and pauses do not matter
    total: int  # of the frames that they stand for

    @classmethod
    def joined(cls, pieces: Iterable[Array], dim: int) -> "Sample":
        """Of the first that a survey would look at. The rest are only read."""
        held, count = [np.zeros((0, dim), np.float32)], 0
        for piece in pieces:
            if count < SURVEY_FRAMES:
                held.append(piece)
                count += len(piece)
        return cls(np.concatenate(held), np.concatenate([np.arange(len(piece)) for piece in held]), count)

    def thinned(self, most: int) -> "Sample":
        """And stored by columns, on which a mixture's arithmetic is quicker."""
        rows, phases = thinning(self.phases, most)
        feats = self.feats if len(rows) == len(self.feats) else self.feats.T.take(rows, 1).T
        return Sample(np.asfortranarray(feats), phases, self.total)


def thinning(phases: Array, most: int) -> tuple[Array, Array]:
    """The places of every second, third or later frame, so that about `most` are left; and their phases."""
    stride = max(1, math.ceil(len(phases) / most))
    steps = phases // stride  # numpy divides far quicker than it finds remainders
    (rows,) = (steps * stride == phases).nonzero()
    return (rows, steps[rows]) if len(rows) else (np.arange(len(phases)), phases)
