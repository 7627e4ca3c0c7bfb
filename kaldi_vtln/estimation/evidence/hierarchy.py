"""Selection among GMMs of unwarped features (the training paper's section IV): no feature is warped."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import polynomial_weights
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.search import SearchModel, TrainedSoFar
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets.gaussians import Ubm
from kaldi_vtln.targets.gmm import Gmm, from_stats, powers
from kaldi_vtln.targets.reference_model import ReferenceModel

NUM_GROUPS = 3
NUM_SENTENCES = 4
_FILL_FRAMES = 1000.0  # of filled-in data for each Gaussian, against which a warp's own speakers count


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A GMM for each of W warps: weights `(W, G)`, means and variances `(W, G, M)`."""

    warps: Array
    weights: Array
    means: Array
    variances: Array

    @cached_property
    def models(self) -> list[Gmm]:
        return [Gmm(*parts) for parts in zip(self.weights, self.means, self.variances, strict=True)]

    def group_model(self, members: Array) -> Gmm:
        """Gaussian g is the same sound in every model, so merging those by moments models the group."""
        size = self.weights.shape[1]
        parts = (
            part[members].swapaxes(0, 1) for part in (self.weights / len(members), self.means, self.variances)
        )
        stacked = Gmm(*(part.reshape(size * len(members), *part.shape[2:]) for part in parts))
        return stacked.merged(np.arange(size + 1) * len(members))


def _stats(trained: TrainedSoFar, speakers: Iterable[Speaker]) -> dict[str, Array]:
    """By Gaussian of the UBM: the unwarped frames of each warp's speakers, and all normalised frames."""
    solver, ubm, grid = trained.solver, trained.reference.ubm, trained.solver.grid
    size, dim = ubm.means.shape
    own, normalised = np.zeros((len(grid), size, 2 * dim + 1)), np.zeros((size, (dim + 1) ** 2))
    for speaker in speakers:
        warp = trained.warps.get(speaker.key, 1.0)
        lifted = solver.candidates(np.array([[warp]]), [speaker.moments])[0, 0]
        for frames in solver.features.frames(speaker):
            moved = solver.space.apply(lifted, frames.feats)
            shares = ubm.posteriors(moved)[0]
            own[np.abs(grid - warp).argmin()] += shares @ powers(frames.feats)
            extended = np.column_stack([moved, np.ones(len(moved), np.float32)])
            normalised += shares @ (extended[:, :, None] * extended[:, None]).reshape(len(moved), -1)
    return {"own": own, "normalised": normalised.reshape(size, dim + 1, dim + 1)}


def _fit(trained: TrainedSoFar, stats: Mapping[str, Array]) -> Hierarchy:
    """A small corpus has no speaker for most warps, so each model also gets the normalised data, unwarped."""
    solver, normalised, models = trained.solver, stats["normalised"], []
    counts = normalised[:, -1, -1]
    inverse_warps = np.clip(1 / solver.grid, 0.5, 2)
    unwarps = solver.space.model_transform(solver.candidates(inverse_warps[None], [])[0])
    for unwarp, own in zip(unwarps, stats["own"], strict=True):
        moved = unwarp @ normalised
        filled = np.column_stack([moved[..., -1], (moved * unwarp).sum(-1), counts])
        models.append(from_stats(filled * _FILL_FRAMES / counts.mean() + own))
    return Hierarchy(
        solver.grid,
        *(np.array([getattr(m, n) for m in models]) for n in ("weights", "means", "variances")),
    )


HIERARCHY = SearchModel("hierarchy", Hierarchy, _stats, _fit)


class GmmSelection:
    """The best group of warps, then the best warp in it. With one group, every warp is scored.

    `models_scored` counts the work done.
    """

    def __init__(self, estimator: Estimator, reference: ReferenceModel, num_groups: int = NUM_GROUPS) -> None:
        self._hierarchy = hierarchy = reference.search_models[HIERARCHY.name]
        self._features, self._options = reference.features(), estimator.options
        everything = np.arange(len(hierarchy.warps))
        count = min(num_groups, len(everything) // 3)
        self._groups = np.array_split(everything, count)
        self._group_models = [hierarchy.group_model(group) for group in self._groups] if count > 1 else []
        self.models_scored = 0

    def _score(self, gmm: Gmm, pieces: list[Array]) -> float:
        self.models_scored += 1
        return sum(map(gmm.log_likelihood, pieces))

    def __call__(self, speaker: Speaker) -> Array | None:
        options, models, warps = self._options, self._hierarchy.models, self._hierarchy.warps
        sentences = list(islice(speaker.utterances(), options.max_utts or NUM_SENTENCES))
        pieces = [frames.feats for frames in self._features.frames(speaker.only(sentences))]
        if not pieces:
            return None
        group = self._groups[np.argmax([self._score(gmm, pieces) for gmm in self._group_models] or [0])]
        first, scores = group[0], [self._score(models[index], pieces) for index in group]
        # A peak at the group's edge is followed into the next group.
        while first > 0 and np.argmax(scores) == 0:
            first -= 1
            scores.insert(0, self._score(models[first], pieces))
        while first + len(scores) < len(warps) and np.argmax(scores) == len(scores) - 1:
            scores.append(self._score(models[first + len(scores)], pieces))
        places = np.interp(options.grid, warps, np.arange(len(warps))) - first
        scored = places.clip(0, len(scores) - 1)
        curve = polynomial_weights(scored, len(scores), 2) @ scores - np.abs(places - scored) * np.ptp(scores)
        return Ubm.evidence_scale * self._features.stored.frame_weight * curve
