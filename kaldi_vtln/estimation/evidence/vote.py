"""Per-sentence voting (the training paper's section III A): the warp that most sentences choose."""

from collections.abc import Iterable

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import curve_peaked_at
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.solver import Solver
from kaldi_vtln.speech.utterances import Speaker


def most_voted(grid: Array, warps: Array, weights: Array) -> float:
    """Each warp votes for its nearest on the grid. A tie goes to the one nearest their weighted mean."""
    votes = np.bincount(np.abs(warps[:, None] - grid).argmin(1), minlength=len(grid))
    tied = grid[votes == votes.max()]
    return float(tied[np.abs(tied - np.average(warps, weights=weights)).argmin()])


class Vote:
    """The uncertainty is that of the sentences' mean, widened by how far they disagree."""

    def __init__(self, whole: Estimator) -> None:
        own = whole.solver
        solver = Solver(
            own.features, own.target, own.options.warp_only(), own.space, own.family, own.frame_weight
        )
        self._estimator = Estimator(solver, whole.scoring)

    def __call__(self, speaker: Speaker) -> Array | None:
        sentences: Iterable[Speaker] = (speaker.only([utterance]) for utterance in speaker.utterances())
        found = [
            np.array([batch.warps, batch.frames, batch.uncertainties])[:, batch.changed]
            for batch in self._estimator.estimate(sentences)
        ]
        warps, frames, uncertainties = np.concatenate([np.zeros((3, 0)), *found], axis=1)
        if not len(warps):
            return None
        grid, prior = self._estimator.grid, self._estimator.options.warp_prior
        winner = most_voted(grid, warps, frames)
        variance = 1 / (uncertainties**-2).sum() + np.square(warps - winner).mean() / len(warps)
        return curve_peaked_at(grid, winner, np.sqrt(variance), prior=prior)
