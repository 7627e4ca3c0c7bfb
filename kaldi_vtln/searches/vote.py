"""Per-sentence voting (the training paper's section III A): the warp that most sentences choose."""

from collections.abc import Iterable

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.solver import Choice
from kaldi_vtln.features.utterances import Speaker


def most_voted(grid: Array, warps: Array, weights: Array) -> float:
    """Each warp votes for its nearest on the grid. A tie goes to the one nearest their weighted mean."""
    votes = np.bincount(np.abs(warps[:, None] - grid).argmin(1), minlength=len(grid))
    tied = grid[votes == votes.max()]
    return float(tied[np.abs(tied - np.average(warps, weights=weights)).argmin()])


class Vote:
    def __init__(self, whole: Estimator) -> None:
        options = whole.options.warp_only()
        self._estimator = Estimator(whole.features, whole.target, options, whole.space, whole.family)

    def __call__(self, speaker: Speaker) -> Choice | None:
        sentences: Iterable[Speaker] = (speaker.only([utterance]) for utterance in speaker.utterances())
        found = [(batch.warps, batch.frames) for batch in self._estimator.estimate(sentences)]
        warps, frames = np.concatenate(found, axis=1) if found else np.zeros((2, 0))
        if not frames.any():
            return None
        return Choice(most_voted(self._estimator.grid, warps[frames > 0], frames[frames > 0]))
