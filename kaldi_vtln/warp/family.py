"""Families of transforms with one parameter, the warp."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.warp.matrices import band_matrix, keep_variances
from kaldi_vtln.warp.methods import Method


class Family(Protocol):
    @property
    def depends_on_speaker(self) -> bool: ...

    @property
    def movable(self) -> Array:
        """`(D,)`: the columns that may be scaled and offset."""

    def at(self, warps: Array, speakers: Sequence[Moments]) -> Array:
        """Raw transforms `(N or 1, W, D, D+1)` for warps `(N or 1, W)`."""

    def shifts(self, num_bands: int) -> Array:
        """`(J, D, D)`: what may be added to the identity after the warp."""


def conjugate(matrices: Array, scales: Array) -> Array:
    """`(..., D, D)` as they must be for features that have been multiplied by `scales`, `(..., D)`."""
    return matrices * (scales[..., :, None] / scales[..., None, :])


@dataclass(frozen=True, eq=False)
class WarpFamily:
    """LILT or BLI, for features after a pipeline's CMVN. With a `covariance`, variances are kept."""

    front_end: FrontEnd
    pipeline: Pipeline
    method: Method
    function: str
    covariance: Array | None = None
    band: Band | None = None  # None for all the channels

    @property
    def depends_on_speaker(self) -> bool:
        return self.pipeline.norm_vars or not self.pipeline.centres

    @property
    def movable(self) -> Array:
        return self.front_end.spectral

    def shifts(self, num_bands: int) -> Array:
        basis, dim = self.method.shift_basis, self.front_end.dim
        return basis(self.front_end, num_bands) if basis else np.zeros((0, dim, dim))

    def plain(self, warps: Array) -> Array:
        """`(..., D, D)`: the warps alone, for features as stored."""
        return band_matrix(
            self.front_end, self.band or self.front_end.whole_band, warps, self.method, self.function
        )

    def applied(self, warps: Array) -> Array:
        """The same, as far as the method's transforms include them."""
        return self.plain(warps if self.method.warps else np.ones_like(warps))

    def at(self, warps: Array, speakers: Sequence[Moments]) -> Array:
        plain, pipeline = self.plain(warps), self.pipeline
        if not self.depends_on_speaker:
            return with_offset(plain if self.covariance is None else keep_variances(plain, self.covariance))
        moments = Moments(*np.array(speakers).transpose(1, 0, 2)[:, :, None])
        scales = pipeline.scale(moments)
        scaled = conjugate(plain, scales) if pipeline.norm_vars else plain
        scaled = scaled if self.covariance is None else keep_variances(scaled, self.covariance)
        # The rows are scaled about the mean, which ends where CMVN would leave the warped mean.
        warped = moments._replace(mean=(plain @ moments.mean[..., None])[..., 0])
        before, after = (scales * pipeline.remaining(each) for each in (moments, warped))
        offsets = after - (scaled @ before[..., None])[..., 0]
        return with_offset(np.broadcast_to(scaled, (*offsets.shape, offsets.shape[-1])), offsets)


@dataclass(frozen=True, eq=False)
class TabulatedFamily:
    """Matrices `(W, M, M)` at rising `warps`, as Kaldi trains them, with straight lines between."""

    warps: Array
    matrices: Array
    depends_on_speaker = False

    @property
    def movable(self) -> Array:
        return np.ones(self.matrices.shape[1], bool)

    def shifts(self, num_bands: int) -> Array:
        return self.matrices[:0]

    def at(self, warps: Array, speakers: Sequence[Moments]) -> Array:
        position = np.interp(warps, self.warps, np.arange(len(self.warps)))
        left = np.minimum(position.astype(int), len(self.warps) - 2)
        share = (position - left)[..., None, None]
        return with_offset((1 - share) * self.matrices[left] + share * self.matrices[left + 1])
