"""From stored features to a model's: CMVN, then deltas or splicing and LDA."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError

_MAX_CONTEXT = 50
_VARIANCE_FLOOR = 1e-20  # apply-cmvn's
_ONES = np.ones(2048, np.float32)


class Moments(NamedTuple):
    """The mean and variance `(D,)` of a speaker's stored features."""

    mean: Array
    variance: Array

    @classmethod
    def from_stats(cls, stats: Array) -> "Moments":
        count = stats[0, -1] if stats[0, -1] > 0 else 1.0
        mean = stats[0, :-1] / count
        return cls(mean, np.maximum(stats[1, :-1] / count - mean**2, _VARIANCE_FLOOR))

    def stats(self, count: float) -> Array:
        return count * np.array([[*self.mean, 1], [*(self.variance + self.mean**2), 0]])


def cmvn_stats(feats: Array) -> Array:
    """`compute-cmvn-stats`: `(2, D+1)`, sums and the count above sums of squares."""
    stats = np.zeros((2, feats.shape[1] + 1))
    stats[0, :-1], stats[0, -1] = feats.sum(0, dtype=float), len(feats)
    stats[1, :-1] = np.einsum("td,td->d", feats, feats, dtype=float)
    return stats


def add_cmvn_stats(stats: Array, feats: Array) -> None:
    """The same, added to `stats`. It is several times quicker, with float32's precision in each block."""
    for start in range(0, len(feats), len(_ONES)):
        block = feats[start : start + len(_ONES)]
        ones = _ONES[: len(block)]
        stats[0, :-1] += ones.dot(block)
        stats[1, :-1] += ones.dot(block * block)
    stats[0, -1] += len(feats)


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Kaldi's options, with Kaldi's defaults, for stored features of `dim` columns.

    With an `lda` matrix the frames are spliced; without one they get deltas. Those are taken as if frames lay
    `delta_spacing` rows apart, for a model that was trained at another frame shift.
    """

    dim: int
    norm_means: bool = True
    norm_vars: bool = False
    delta_order: int = 2
    delta_window: int = 2
    left_context: int = 4
    right_context: int = 4
    lda: Array | None = None
    skip_dims: Sequence[int] = ()
    reverse: bool = False
    delta_spacing: float = 1.0

    def __post_init__(self) -> None:
        if self.norm_vars and not self.norm_means:
            raise VtlnError("variances cannot be normalised without the means, as in apply-cmvn")
        if not all(0 <= column < self.dim for column in self.skip_dims):
            raise VtlnError(f"skip-dims names a column that features of {self.dim} do not have")
        if self.delta_order < 0 or self.delta_window < 1 or min(self.context) < 0:
            raise VtlnError("a delta order, delta window or splicing context is negative or empty")
        if max(self.context) > _MAX_CONTEXT:
            raise VtlnError(f"deltas or splicing reach more than the limit of {_MAX_CONTEXT} frames")
        spliced = self.width * self.dim
        if self.lda is not None and self.lda.shape[1] not in (spliced, spliced + 1):
            raise VtlnError(
                f"final.mat has {self.lda.shape[1]} columns, but {self.width} spliced frames of {self.dim} "
                f"make {spliced}; check splice_opts, and that these are the features it was trained on"
            )

    @property
    def context(self) -> tuple[int, int]:
        if self.lda is None:
            return (math.ceil(self.delta_order * self.delta_window * self.delta_spacing),) * 2
        return self.left_context, self.right_context

    @property
    def width(self) -> int:
        return sum(self.context) + 1

    @cached_property
    def _delta_filters(self) -> Array:
        """`(delta_order + 1, width)`. As in `add-deltas`, each is over the statics, not deltas of deltas."""
        ramp = np.arange(-self.delta_window, self.delta_window + 1.0)
        filters = [np.ones(1)]
        for _ in range(self.delta_order):
            filters.append(np.convolve(filters[-1], ramp / (ramp @ ramp)))
        reach, rows = self.delta_order * self.delta_window, np.arange(self.width) - self.width // 2
        between = np.maximum(1 - np.abs(np.arange(-reach, reach + 1)[:, None] * self.delta_spacing - rows), 0)
        return np.array([np.pad(taps, reach - len(taps) // 2) for taps in filters]) @ between

    def first_deltas(self, dim: int) -> "Pipeline":
        """Features of `dim` columns with their deltas, as far as this one's output tells of those."""
        window = self.delta_window if self.lda is None else min(self.delta_window, *self.context)
        order = min(1, window, self.delta_order)
        return Pipeline(dim, delta_order=order, delta_window=max(window, 1), delta_spacing=self.delta_spacing)

    @cached_property
    def matrix(self) -> Array:
        """`(M, width * dim)`: spliced frames to the model's features."""
        if self.lda is not None:
            return self.lda[:, : self.width * self.dim]
        return np.kron(self._delta_filters, np.eye(self.dim))

    @property
    def constant(self) -> Array:
        """`(M,)`: the offset of an affine LDA matrix. `expand` leaves it out."""
        if self.lda is not None and self.lda.shape[1] > self.matrix.shape[1]:
            return self.lda[:, -1]
        return np.zeros(len(self.matrix))

    @cached_property
    def normalised(self) -> Array:
        """`(dim,)`: the columns that CMVN acts on."""
        return ~np.isin(np.arange(self.dim), self.skip_dims) & self.norm_means

    @cached_property
    def centres(self) -> bool:
        """Whether every column comes out with a mean of 0."""
        return bool(self.normalised.all()) and not self.reverse

    def scale(self, moments: Moments) -> Array:
        if not self.norm_vars:
            return np.ones(self.dim)
        return np.where(self.normalised, moments.variance ** (0.5 if self.reverse else -0.5), 1)

    def shift(self, moments: Moments) -> Array:
        """CMVN subtracts this, and then multiplies by `scale`."""
        return self.normalised * (-moments.mean / self.scale(moments) if self.reverse else moments.mean)

    def remaining(self, moments: Moments) -> Array:
        """The mean after CMVN, before its scaling."""
        return moments.mean - self.shift(moments)

    def normalise(self, feats: Array, moments: Moments) -> Array:
        """`apply-cmvn`."""
        if self.norm_means:
            feats = feats - self.shift(moments).astype(np.float32)
        return feats * self.scale(moments).astype(np.float32) if self.norm_vars else feats

    def splice(self, feats: Array) -> Array:
        """`splice-feats`, as a float32 view `(T, width * dim)`. The edge frames are repeated."""
        (left, right), count = self.context, len(feats)
        padded = np.empty((left + count + right, self.dim), np.float32)
        padded[:left], padded[left : left + count], padded[left + count :] = feats[0], feats, feats[-1]
        return np.ndarray((count, self.width * self.dim), np.float32, padded, strides=padded.strides)

    @cached_property
    def _transposed(self) -> Array:
        return np.ascontiguousarray(self.matrix.T, np.float32)

    def expand(self, spliced: Array, rows: Array) -> Array:
        """The model's features `(len(rows), M)` of some frames."""
        return spliced[rows] @ self._transposed

    def expand_by_columns(self, feats: Array, rows: Array) -> Array:
        """The same from features `(T, dim)`, and stored by columns. It is quicker for scattered rows."""
        if self.lda is not None:
            return np.asfortranarray(self.expand(self.splice(feats), rows))
        left, right = self.context
        around = np.ascontiguousarray(feats, np.float32).take(
            np.arange(-left, right + 1)[:, None] + rows, 0, mode="clip"
        )
        deltas = self._delta_filters.astype(np.float32) @ around.reshape(self.width, -1)
        columns = np.ascontiguousarray(deltas.reshape(-1, len(rows), self.dim).swapaxes(1, 2))
        return columns.reshape(-1, len(rows)).T
