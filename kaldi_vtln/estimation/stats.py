"""Sufficient statistics: given the posteriors, the log-likelihood is quadratic in the transform."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, starts_of, with_offset
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.speech.feature_maps import Frames
from kaldi_vtln.targets.spaces import Candidates

# The prior on an offset, in frames: with so many, the offset gets half its best value. A short utterance's
# offset would mostly reflect its phones. No measurement is recorded for the number.
OFFSET_PRIOR_FRAMES = 200.0


@cache
def _packing(size: int) -> tuple[list[int], Array]:
    """Lay out a symmetric matrix as its upper triangle, row by row.

    Returns:
        Where each row starts, and the index `(size, size)` at which each cell is stored.
    """
    places = np.zeros((size, size), np.intp)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return starts_of(np.arange(size, 0, -1)).tolist(), np.maximum(places, places.T)


def _side_by_side(values: Array, size: int) -> Array:
    """Rearrange `(T, B * size)` as `(size, B * T)`, so that each of the B blocks counts as further frames."""
    return values.T.reshape(-1, size, len(values)).transpose(1, 0, 2).reshape(size, -1)


@dataclass(frozen=True)
class Stats:
    """fMLLR's statistics for N speakers and a transform `(S, S+1)`.

    Row r of a transform, `w`, adds `w @ linear[n, r] - w @ quadratic[n, r] @ w / 2` to the log-likelihood.

    Deltas are transformed by the same matrix as the static features, with no offset. So they enter as
    further frames whose constant term is 0, and S is 13 where Kaldi has 39.
    """

    counts: Array  # `(N,)`
    linear: Array  # `(N, S, S+1)`
    packed: Array  # `(N, S, (S+1)(S+2)/2)`

    @classmethod
    def zeros(cls, count: int, size: int) -> "Stats":
        """Make empty statistics for `count` speakers and transforms of `size` rows."""
        cells = (size + 1) * (size + 2) // 2
        return cls(np.zeros(count), np.zeros((count, size, size + 1)), np.zeros((count, size, cells)))

    @property
    def size(self) -> int:
        return self.linear.shape[1]

    def quadratic(self) -> Array:
        """Unpack the quadratic statistics, as a symmetric matrix for each row: `(N, S, S+1, S+1)`."""
        return self.packed.take(_packing(self.size + 1)[1], axis=2)

    def clear(self, speaker: int) -> None:
        """Set one speaker's statistics to zero."""
        self.counts[speaker] = self.linear[speaker] = self.packed[speaker] = 0

    def scale(self, speaker: int, count: float) -> None:
        """Scale one speaker's statistics, so that the frames that were added stand for `count` frames."""
        factor, self.counts[speaker] = count / self.counts[speaker], count
        self.linear[speaker] *= factor
        self.packed[speaker] *= factor

    def add(self, speaker: int, feats: Array, precisions: Array, scaled_means: Array, count: float) -> None:
        """Add frames to one speaker's statistics, given what `Gaussians.expectations` found for them.

        The three arrays are `(T, M)` in float32, with M a multiple of S, and `count` is the frames' total
        weight. Products are taken in float32, and the totals are kept in float64.
        """
        size = self.size
        columns = np.zeros((size + 1, feats.size // size), np.float32)
        if feats.flags.c_contiguous:
            columns[:size], columns[size, :: feats.shape[1] // size] = feats.reshape(-1, size).T, 1
            precisions, scaled_means = precisions.reshape(-1, size), scaled_means.reshape(-1, size)
        else:  # stored by columns: the blocks then follow each other, not the frames
            columns[:size], columns[size, : len(feats)] = _side_by_side(feats, size), 1
            precisions, scaled_means = (_side_by_side(each, size).T for each in (precisions, scaled_means))
        starts = _packing(size + 1)[0]
        products = np.empty((starts[-1], columns.shape[1]), np.float32)
        for row in range(size + 1):
            np.multiply(columns[row:], columns[row], out=products[starts[row] : starts[row + 1]])
        self.packed[speaker] += (products @ precisions).T
        self.linear[speaker] += (columns @ scaled_means).T
        self.counts[speaker] += count


def transform_stats(quadratic: Array, linear: Array, transform: Array) -> tuple[Array, Array]:
    """Give the statistics that the features would have had after `transform` `(..., S, S+1)`."""
    size = transform.shape[-2]
    full = np.zeros((*transform.shape[:-2], size + 1, size + 1))
    full[..., :-1, :], full[..., -1, -1] = transform, 1
    transposed = full.swapaxes(-1, -2)
    return full[..., None, :, :] @ quadratic @ transposed[..., None, :, :], linear @ transposed


class RowTerms(NamedTuple):
    """The terms of the log-likelihood, for each row of each of W transforms: `(N, S, W)`.

    They are sums over frames, weighted by the target's precisions, in which y is the output of the row.
    """

    with_means: Array  # of y times the target's mean
    squares: Array  # of y squared
    sums: Array  # of y, over the static features

    @classmethod
    def of(cls, quadratic: Array, linear: Array, transforms: Array) -> "RowTerms":
        """Compute the terms of `transforms` `(N or 1, W, S, S+1)` from the speakers' statistics."""
        columns = np.ascontiguousarray(transforms.transpose(0, 2, 3, 1))
        pulled = quadratic @ columns
        squares = np.einsum("nrkw,nrkw->nrw", pulled, np.broadcast_to(columns, pulled.shape))
        return cls((linear[:, :, None] @ columns)[:, :, 0], squares, pulled[:, :, -1])

    @classmethod
    def of_identity(cls, quadratic: Array, linear: Array) -> "RowTerms":
        """Compute the terms `(N, S, 1)` of the identity transform."""
        rows = np.arange(linear.shape[1])
        return cls(
            linear[:, rows, rows, None], quadratic[:, rows, rows, rows, None], quadratic[:, rows, rows, -1:]
        )

    def scaled(self, scales: Array) -> "RowTerms":
        """Give the terms after each row's output is multiplied by its entry of `scales`."""
        return RowTerms(scales * self.with_means, scales**2 * self.squares, scales * self.sums)

    def total(self) -> Array:
        """Sum the rows to the log-likelihood `(N, W)`, less a constant and the Jacobian."""
        return self.with_means.sum(1) - 0.5 * self.squares.sum(1)

    def offset_slopes(self, linear: Array) -> Array:
        """Compute the slope `(N, S, W)` of the log-likelihood with respect to each row's offset."""
        return linear[:, :, -1:] - self.sums

    def spread(self, quadratic: Array) -> Array:
        """Compute each row's sum of squares about its mean, floored above zero for constant features."""
        weight = quadratic[:, :, -1, -1:] + 1e-30
        return np.maximum(self.squares - self.sums**2 / weight, 1e-5 * self.squares + 1e-9 * weight)


class Offsets:
    """Finds the best offset to add after a transform, in closed form. With `norm_type=none` it is zero."""

    def __init__(self, candidates: Candidates, norm_type: str) -> None:
        self._family, self._space = candidates.family, candidates.space
        movable, space = self._family.movable, self._space
        dim = len(movable)
        self._columns = np.zeros((dim, 0)) if norm_type == "none" else np.eye(dim)[movable].T  # `(D, K)`
        # `(K, D, D+1)`: a unit offset of each column that may have one.
        self.basis = with_offset(np.zeros((self._columns.shape[1], dim, dim)), self._columns.T)
        self._lifted = space.lift(self.basis)[..., -1].T if len(self.basis) else np.zeros((space.size, 0))

    def curvature(self, quadratic: Array) -> Array:
        """Give the curvature `(..., K, K)` of the log-likelihood with respect to the offsets."""
        return self._lifted.T * quadratic[..., None, :, -1, -1] @ self._lifted

    def best(self, quadratic: Array, counts: Array, slopes: Array) -> tuple[Array, Array]:
        """Find the raw offsets `(N, W, D)` and what they gain `(N, W)`, from `RowTerms.offset_slopes`."""
        shrinking = 1 + OFFSET_PRIOR_FRAMES / np.maximum(counts, 1e-3)
        curvature = self.curvature(quadratic) * shrinking[:, None, None]
        pull = self._lifted.T @ slopes
        best = np.linalg.solve(curvature + 1e-9 * np.eye(curvature.shape[-1]), pull)
        return (self._columns @ best).transpose(0, 2, 1), 0.5 * np.einsum("nkw,nkw->nw", pull, best)

    def transforms(self, stats: Stats, warps: Array, moments: Sequence[Moments], changed: Array) -> Array:
        """Make the warps' transforms `(N, D, D+1)` with their best offsets.

        Where `changed` is false, the transform is the identity.
        """
        raw, quadratic = self._family.at(warps[:, None], moments), stats.quadratic()
        slopes = RowTerms.of(quadratic, stats.linear, self._space.lift(raw)).offset_slopes(stats.linear)
        raw[..., -1] += self.best(quadratic, stats.counts, slopes)[0]
        raw[~changed] = np.eye(*raw.shape[2:])
        return raw[:, 0]


class Statistics(NamedTuple):
    """The statistics of a batch of N speakers, from which their transforms are built."""

    of_features: Stats
    of_means: Stats | None  # with the roles exchanged, for Cox's shift of the model's means
    likelihoods: Array  # `(N, W)`: each warp's total gain over no transform, with its best offset
    frames: Array  # `(N,)`: how many were usable
    held: Sequence[Sequence[Frames]]  # each speaker's frames that are still in memory, for fMLLR
