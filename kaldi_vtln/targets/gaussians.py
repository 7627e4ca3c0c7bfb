"""A target's Gaussians, and the ways of finding each frame's posteriors over them.

T counts frames, G Gaussians, and M the dimensions of the features that the Gaussians score.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, ranges, starts_of
from kaldi_vtln.speech.feature_maps import Frames
from kaldi_vtln.targets.gmm import Gmm, clusters, powers

_MIN_POSTERIOR = 1e-3  # `Ubm.shares` prunes smaller posteriors
_LOG_RANGE = 50.0  # nats to each side of 0; keeps float32 finite, and out of its slow subnormal range

# Gaussian selection for fMLLR. These two trade accuracy for speed, and no measurement of that is recorded.
_CLUSTERS = 100  # clusters that a model's Gaussians are grouped into
_BEST_CLUSTERS = 5  # clusters whose Gaussians are scored for each frame


class Shares(NamedTuple):
    """Sparse posteriors: E entries, each of one frame and one Gaussian, in order of frame."""

    rows: Array  # `(E,)`: the frame
    gaussians: Array  # `(E,)`
    weights: Array  # `(E,)`: the posterior, times any weight of the frame


def sum_by_frame(gmm: Gmm, shares: Shares) -> tuple[Array, Array, Array]:
    """Sum the Gaussians' parameters over each frame's posteriors.

    Returns:
        The frames that have entries, their expected precisions, and their expected precision-weighted means.
    """
    first = np.flatnonzero(np.diff(shares.rows, prepend=-1))
    weights = shares.weights[:, None].astype(np.float32)
    return (
        shares.rows[first],
        np.add.reduceat(weights * gmm.precisions[shares.gaussians], first),
        np.add.reduceat(weights * gmm.scaled_means[shares.gaussians], first),
    )


class Gaussians(ABC):
    """A model of a target's speech, with a rule for finding each frame's posteriors.

    `gmm.weights` says how often each Gaussian is expected in speech.

    Neighbouring frames and a frame's deltas are far from independent, so log-likelihoods overstate what is
    known about a warp. They are multiplied by `evidence_scale` where they meet a prior or give an
    uncertainty.
    """

    # A factor on log-likelihoods. Its calibration is the scatter of utterances' warps about their speaker's,
    # on AN4's test set and speechocean762's adults ("Warps" in docs/accuracy.md).
    evidence_scale = 0.04
    needs_iteration = True  # whether the posteriors depend on the transform
    rewards_shrinking = False  # if so, warps are scored with each speaker's own variances kept

    def __init__(self, gmm: Gmm, covariance: Array | None = None) -> None:
        """Keep a mixture and the covariance `(M, M)` of all speech.

        By default that is the mixture's own, though a small mixture of diagonal Gaussians implies a poor one.
        """
        self.gmm = gmm
        self.covariance = gmm.covariance() if covariance is None else covariance

    @abstractmethod
    def shares(self, frames: Frames) -> Shares:
        """Find the frames' posteriors over the Gaussians, in sparse form."""

    @abstractmethod
    def log_likelihood(self, frames: Frames) -> float:
        """Compute the total log-likelihood of the frames."""

    def expectations(self, frames: Frames) -> tuple[Array, Array]:
        """Give each frame's expected precision and expected precision-weighted mean, both `(T, M)`."""
        return sum_by_frame(self.gmm, self.shares(frames))[1:]

    def _log_densities(self, feats: Array, gaussians: Array) -> Array:
        """Score each row of `feats` under its own entry of `gaussians`, with no mixture weight."""
        distances = np.square(feats - self.gmm.means[gaussians]) * self.gmm.precisions[gaussians]
        return self.gmm.log_norms[gaussians] - 0.5 * distances.sum(1)


def frame_weights(frames: Frames) -> Array:
    """Give the weight `(T,)` of each frame, which is 1 unless its label came with a posterior."""
    return np.ones(len(frames.feats), np.float32) if frames.weights is None else frames.weights


class SingleGaussians(Gaussians):
    """One Gaussian for each pdf, for labelled frames.

    This is the default because a pdf's mixture absorbs the speaker, which pulls warps towards 1.
    """

    needs_iteration = False

    def shares(self, frames: Frames) -> Shares:
        return Shares(np.arange(len(frames.feats)), frames.pdfs, frame_weights(frames))

    def expectations(self, frames: Frames) -> tuple[Array, Array]:
        precisions, scaled = (
            self.gmm.precisions.take(frames.pdfs, 0),
            self.gmm.scaled_means.take(frames.pdfs, 0),
        )
        if frames.weights is None:
            return precisions, scaled
        return precisions * frames.weights[:, None], scaled * frames.weights[:, None]

    def log_likelihood(self, frames: Frames) -> float:
        return float(frame_weights(frames) @ self._log_densities(frames.feats, frames.pdfs))


class PdfMixtures(Gaussians):
    """A mixture for each pdf, for labelled frames.

    A pdf's Gaussians run from `first_gaussian[pdf]` up to `first_gaussian[pdf + 1]`.
    """

    def __init__(self, gmm: Gmm, first_gaussian: Array) -> None:
        super().__init__(gmm)
        self._first, self._sizes = first_gaussian, np.diff(first_gaussian)
        totals = np.repeat(np.add.reduceat(gmm.weights, first_gaussian[:-1]), self._sizes)
        self._log_weights = np.log(np.maximum(gmm.weights / totals, 1e-30))

    def _posteriors(self, frames: Frames) -> tuple[Shares, Array]:
        """Find each frame's posteriors within its own pdf, and its log-likelihood `(T,)`."""
        sizes = self._sizes[frames.pdfs]
        rows, first = np.repeat(np.arange(len(sizes)), sizes), starts_of(sizes)[:-1]
        gaussians = ranges(self._first[frames.pdfs], sizes)
        scores = self._log_weights[gaussians] + self._log_densities(frames.feats[rows], gaussians)
        totals = np.logaddexp.reduceat(scores, first)
        weights = np.exp(np.maximum(scores - totals[rows], -60)) * frame_weights(frames)[rows]
        return Shares(rows, gaussians, weights), totals

    def shares(self, frames: Frames) -> Shares:
        return self._posteriors(frames)[0]

    def log_likelihood(self, frames: Frames) -> float:
        return float(frame_weights(frames) @ self._posteriors(frames)[1])


class Ubm(Gaussians):
    """A universal background model: one mixture for all speech, which needs no labels.

    With no labels, frames that shrink towards the middle always find Gaussians that they fit better. A
    speaker unlike the average, as in noise, would be given whichever warp shrinks them most.
    """

    # The statistics treat the posteriors as known, which overstates the evidence further. The factor was
    # calibrated against the scatter of utterances' warps, which "Warps" in docs/accuracy.md gives for AN4's
    # test set and speechocean762's children.
    evidence_scale = 0.025
    rewards_shrinking = True

    def shares(self, frames: Frames) -> Shares:
        shares = self.gmm.posteriors(frames.feats)[0].T
        rows, gaussians = np.nonzero(shares > min(_MIN_POSTERIOR, 0.5 / shares.shape[1]))
        return Shares(rows, gaussians, shares[rows, gaussians])

    def expectations(self, frames: Frames) -> tuple[Array, Array]:
        shares = self.gmm.posteriors(frames.feats)[0]
        return (self.gmm.precisions.T @ shares).T, (self.gmm.scaled_means.T @ shares).T

    def log_likelihood(self, frames: Frames) -> float:
        return self.gmm.log_likelihood(frames.feats)


class SelectedUbm(Ubm):
    """A model's Gaussians as one mixture, made fast by scoring each frame against a few clusters of them.

    Args:
        scored: The mixture that gives the posteriors.
        grouping: Its clusters, as `clusters` gives them.
        gmm: The Gaussians that frames are drawn towards, one for each Gaussian of `scored`.
    """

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


class ModelSpeech(NamedTuple):
    """A Kaldi system's Gaussians for speech, with silence left out, as three mixtures."""

    pdfs: Gmm  # one Gaussian for each pdf, for features that have not been adapted
    detailed: Gmm  # every Gaussian of every pdf, for adapted features
    merged: Gmm  # like `detailed`, but with each Gaussian replaced by the merged Gaussian of its pdf

    def fmllr_rounds(self) -> list[Gaussians]:
        """Give each of the three rounds of fMLLR its Gaussians.

        A pdf's many Gaussians absorb the speaker, so the first two rounds draw frames towards the pdf as a
        whole.
        """
        grouping = clusters(self.detailed, _CLUSTERS)
        merged, detailed = (
            SelectedUbm(self.detailed, grouping, each) for each in (self.merged, self.detailed)
        )
        return [merged, merged, detailed]
