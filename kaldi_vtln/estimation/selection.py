"""A model's Gaussians as one mixture, made fast by scoring each frame against a few clusters of them."""

import numpy as np

from kaldi_vtln.arrays import Array, starts_of
from kaldi_vtln.estimation.gmm import Gmm, powers
from kaldi_vtln.estimation.targets import Ubm, frame_weights
from kaldi_vtln.features.maps import Frames

_ITERS = 15
_BEST_CLUSTERS = 5
_LOG_RANGE = 50.0  # keeps float32 finite, and out of its slow subnormal range


def clusters(gmm: Gmm, count: int) -> tuple[Array, Array]:
    """At most `count`, by k-means: an order of the Gaussians, and where in it each cluster starts."""
    if len(gmm.weights) <= count:
        return np.arange(len(gmm.weights)), np.arange(len(gmm.weights) + 1)
    points = gmm.means / np.sqrt(np.average(gmm.variances, 0, gmm.weights))
    centres = points[np.linspace(0, len(points) - 1, count).astype(int)]
    for _ in range(_ITERS):
        nearest = (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)
        used, sizes = np.unique(nearest, return_counts=True)
        members = (nearest == used[:, None]) * gmm.weights
        centres = members @ points / members.sum(1, keepdims=True)
    return np.argsort(nearest, kind="stable"), starts_of(sizes)


def clustered(gmm: Gmm, count: int) -> Gmm:
    order, first = clusters(gmm, count)
    return gmm.subset(order).merged(first)


class SelectedUbm(Ubm):
    """Frames are shared out by `scored`, and drawn towards the Gaussians in the same places of `gmm`."""

    def __init__(self, scored: Gmm, grouping: tuple[Array, Array], gmm: Gmm) -> None:
        order, self._first = grouping
        super().__init__(gmm.subset(order))
        self._scored = scored.subset(order)
        self._clusters = self._scored.merged(self._first)
        ones = np.ones((len(order), 1), np.float32)
        self._values = np.hstack([self.gmm.precisions, self.gmm.scaled_means, ones])

    def expectations(self, frames: Frames) -> tuple[Array, Array]:
        (count, dim), terms = frames.feats.shape, powers(frames.feats)
        rough = terms @ self._clusters.coefficients.T
        ranked = np.sort(rough)
        best, chosen = ranked[:, -1:], (rough >= ranked[:, -_BEST_CLUSTERS:][:, :1]).T
        sums = np.zeros((count, 2 * dim + 1), np.float32)
        for cluster, (start, end) in enumerate(zip(self._first[:-1], self._first[1:], strict=True)):
            rows = np.flatnonzero(chosen[cluster])
            scores = terms[rows] @ self._scored.coefficients[start:end].T - best[rows]
            sums[rows] += np.exp(scores.clip(-_LOG_RANGE, _LOG_RANGE)) @ self._values[start:end]
        sums *= frame_weights(frames)[:, None] / sums[:, -1:]
        return sums[:, :dim], sums[:, dim:-1]
