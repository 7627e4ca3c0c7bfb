"""Gaussian mixtures with diagonal covariances: scoring, training by EM, and clustering.

G counts the Gaussians, M their dimensions, and T the frames.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_vtln.arrays import Array, starts_of

_LOG_FLOOR = -60.0  # nats below a frame's best Gaussian; keeps posteriors out of float32's slow subnormals
_FRAMES_AT_ONCE = 2048  # frames in one block of the E step

# No measurement is recorded for these settings of training.
_VARIANCE_FLOOR = 0.01  # as a share of the data's variance
_ITERS_PER_SPLIT = 4  # iterations of EM after each split but the last
_FINAL_ITERS = 8  # iterations of EM after the last split
_CLUSTER_ITERS = 15  # iterations of k-means


@dataclass(frozen=True, eq=False)
class Gmm:
    """A mixture of diagonal Gaussians, with weights `(G,)`, and means and variances `(G, M)`."""

    weights: Array
    means: Array
    variances: Array

    @cached_property
    def precisions(self) -> Array:
        """The inverse variances `(G, M)`, in float32."""
        return (1 / self.variances).astype(np.float32)

    @cached_property
    def scaled_means(self) -> Array:
        """The precision-weighted means `(G, M)`, in float32."""
        return (self.means / self.variances).astype(np.float32)

    @cached_property
    def log_norms(self) -> Array:
        """The log of each Gaussian's density at its own mean `(G,)`, without its weight."""
        return -0.5 * np.log(2 * np.pi * self.variances).sum(1)

    @cached_property
    def coefficients(self) -> Array:
        """The matrix `(G, 2M+1)` that turns a frame's `powers` into each Gaussian's weighted log density."""
        constant = np.log(np.maximum(self.weights, 1e-30)) + self.log_norms
        constant -= 0.5 * (self.means**2 / self.variances).sum(1)
        return np.column_stack([self.scaled_means, -0.5 * self.precisions, constant]).astype(np.float32)

    def _densities(self, terms: Array) -> tuple[Array, Array]:
        """Compute the weighted densities of frames from their `powers`, in a form that cannot overflow.

        Returns:
            Each density `(G, T)` divided by its frame's highest, and the log of that highest `(T,)`.
        """
        scores = self.coefficients @ terms.T
        best = scores.max(0)
        scores -= best
        return np.exp(scores.clip(_LOG_FLOOR, 0, out=scores), out=scores), best

    def posteriors_of(self, terms: Array) -> tuple[Array, Array]:
        """Do as `posteriors` does, for frames whose `powers` have been computed already."""
        shares, best = self._densities(terms)
        total = shares.sum(0)
        shares *= 1 / total
        return shares, best + np.log(total)

    def posteriors(self, feats: Array) -> tuple[Array, Array]:
        """Give each Gaussian's posterior for each frame `(G, T)`, and the frames' log-likelihoods `(T,)`."""
        return self.posteriors_of(powers(feats))

    def log_likelihood(self, feats: Array) -> float:
        """Compute the total log-likelihood of frames `(T, M)`."""
        densities, best = self._densities(powers(feats))
        return float((best + np.log(densities.sum(0))).sum(dtype=float))

    def covariance(self) -> Array:
        """Compute the full covariance `(M, M)` of the whole mixture."""
        weights = self.weights / self.weights.sum()
        spread = self.means - weights @ self.means
        return spread.T * weights @ spread + np.diag(weights @ self.variances)

    def subset(self, rows: Array) -> "Gmm":
        """Select or reorder Gaussians, by index or by mask, and rescale their weights to sum to 1."""
        return Gmm(self.weights[rows] / self.weights[rows].sum(), self.means[rows], self.variances[rows])

    def merged(self, first: Array) -> "Gmm":
        """Merge the Gaussians from each `first[i]` up to `first[i + 1]` into one with the same moments."""
        weights = np.add.reduceat(self.weights, first[:-1])
        shares = (self.weights / np.repeat(weights, np.diff(first)))[:, None]
        means = np.add.reduceat(shares * self.means, first[:-1])
        spread = self.means - np.repeat(means, np.diff(first), axis=0)
        return Gmm(weights, means, np.add.reduceat(shares * (self.variances + spread**2), first[:-1]))


def powers(feats: Array) -> Array:
    """Expand each frame x to x, x squared and 1: `(T, 2M+1)`.

    Weighted sums of these rows are a Gaussian's sufficient statistics. They are stored column by column, so
    that numpy works on long contiguous runs.
    """
    dim = feats.shape[1]
    out = np.empty((2 * dim + 1, len(feats)), np.float32)
    out[:dim], out[-1] = feats.T, 1
    np.square(out[:dim], out=out[dim:-1])
    return out.T


def from_stats(stats: Array, *, prior_frames: float = 1e-3) -> Gmm:
    """Run the M step: make a mixture from each Gaussian's weighted sum of `powers` `(G, 2M+1)`.

    Each Gaussian is smoothed with `prior_frames` frames that have the moments of all the data.
    """
    dim = stats.shape[1] // 2
    overall = stats.sum(0) / stats[:, -1].sum()
    stats = stats + prior_frames * overall
    moments = stats / stats[:, -1:]
    floor = np.maximum(_VARIANCE_FLOOR * (overall[dim:-1] - overall[:dim] ** 2), 1e-6)
    variances = np.maximum(moments[:, dim:-1] - moments[:, :dim] ** 2, floor)
    return Gmm(stats[:, -1] / stats[:, -1].sum(), moments[:, :dim], variances)


def _powers_in_blocks(feats: Array) -> Iterator[Array]:
    return (powers(feats[start : start + _FRAMES_AT_ONCE]) for start in range(0, len(feats), _FRAMES_AT_ONCE))


def _expected_stats(gmm: Gmm, blocks: Iterable[Array]) -> tuple[Array, float]:
    """Run the E step on blocks of `powers`."""
    stats, total = np.zeros(gmm.coefficients.shape), 0.0
    for terms in blocks:
        shares, log_likelihoods = gmm.posteriors_of(terms)
        stats += shares @ terms
        total += log_likelihoods.sum(dtype=float)
    return stats, total


def expected_stats(gmm: Gmm, feats: Array) -> tuple[Array, float]:
    """Run the E step: give the statistics for `from_stats`, and the frames' total log-likelihood."""
    return _expected_stats(gmm, _powers_in_blocks(feats))


def _split_heaviest(gmm: Gmm, count: int, random: "np.random.Generator") -> Gmm:
    """Split each of the `count` heaviest Gaussians into two, whose means move apart at random."""
    chosen = np.argsort(-gmm.weights, kind="stable")[:count]
    nudge = 0.2 * np.sqrt(gmm.variances[chosen]) * random.standard_normal(gmm.means[chosen].shape)
    weights, means = gmm.weights.copy(), gmm.means.copy()
    weights[chosen] /= 2
    means[chosen] -= nudge
    return Gmm(
        np.concatenate([weights, weights[chosen]]),
        np.concatenate([means, means[chosen] + 2 * nudge]),
        np.concatenate([gmm.variances, gmm.variances[chosen]]),
    )


def fit_gmm(feats: Array, size: int, *, seed: int = 0) -> Gmm:
    """Fit `size` Gaussians to frames `(T, M)`, by splitting from one, with EM after each split."""
    random = np.random.default_rng(seed)
    gmm = from_stats(powers(feats).sum(0, dtype=float)[None])
    blocks = list(_powers_in_blocks(feats))
    while (have := len(gmm.weights)) < size:
        gmm = _split_heaviest(gmm, min(have, size - have), random)
        for _ in range(_ITERS_PER_SPLIT if len(gmm.weights) < size else _FINAL_ITERS):
            gmm = from_stats(_expected_stats(gmm, blocks)[0])
    return gmm


def clusters(gmm: Gmm, count: int) -> tuple[Array, Array]:
    """Group a mixture's Gaussians into at most `count` clusters, by k-means on their means.

    Returns:
        An order of the Gaussians in which each cluster is one run, and the runs' bounds, as `Gmm.merged`
            takes them.
    """
    if len(gmm.weights) <= count:
        return np.arange(len(gmm.weights)), np.arange(len(gmm.weights) + 1)
    points = gmm.means / np.sqrt(np.average(gmm.variances, 0, gmm.weights))
    centres = points[np.linspace(0, len(points) - 1, count).astype(int)]
    for _ in range(_CLUSTER_ITERS):
        nearest = (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)
        used, sizes = np.unique(nearest, return_counts=True)
        members = (nearest == used[:, None]) * gmm.weights
        centres = members @ points / members.sum(1, keepdims=True)
    return np.argsort(nearest, kind="stable"), starts_of(sizes)


def clustered(gmm: Gmm, count: int) -> Gmm:
    """Reduce a mixture to at most `count` Gaussians, by merging each of its `clusters`."""
    order, first = clusters(gmm, count)
    return gmm.subset(order).merged(first)
