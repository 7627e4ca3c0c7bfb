"""A warp as a matrix on features, and the families of such matrices that estimation searches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.warp.envelope import PASSBAND, AudioWarp
from kaldi_vtln.warp.methods import Method
from kaldi_vtln.warp.warp_functions import warped_edges_mel


class Family(Protocol):
    """A family gives an affine transform of features for any warp. Estimation searches among those."""

    @property
    def depends_on_speaker(self) -> bool:
        """Whether the transforms depend on a speaker's moments, as well as on the warp."""

    @property
    def movable(self) -> Array:
        """A mask `(D,)` of the columns that may be scaled and offset."""

    def at(self, warps: Array, speakers: Sequence[Moments]) -> Array:
        """Make the transforms `(N or 1, W, D, D+1)` at warps `(N or 1, W)`, for N speakers' moments."""

    def shifts(self, num_bands: int) -> Array:
        """Give a basis `(J, D, D)` of what may be added to the identity after the warp. J may be 0."""


def band_matrix(front_end: FrontEnd, band: Band, warp: Array | float, method: Method, function: str) -> Array:
    """Make the matrices `(..., D, D)` of some warps: `F T B`, where `T` interpolates the log mel channels.

    The warp function ends where `band` does. Other channels are neither moved nor read.
    """
    inside = front_end.within(band)
    size = band.size
    centres = warped_edges_mel(inside, warp, function=function)[..., 1:-1]
    change = method.interpolate(inside.positions(centres), size) - np.eye(size)
    change[np.asarray(warp) == 1] = 0
    moved = front_end.from_channels[:, band.channels] @ change @ front_end.to_channels[band.channels]
    return np.eye(front_end.dim) + moved


def keep_variances(matrices: Array, covariance: Array) -> Array:
    """Scale each row of `(..., D, D)` so that features with this covariance keep their variances."""
    after = ((matrices @ covariance) * matrices).sum(-1)
    before = np.diag(covariance)
    return matrices * np.sqrt(before / np.maximum(after, 1e-6 * before))[..., None]


def conjugate(matrices: Array, scales: Array) -> Array:
    """Adapt matrices `(..., D, D)` to features that have been multiplied by `scales`, `(..., D)`."""
    return matrices * (scales[..., :, None] / scales[..., None, :])


@dataclass(frozen=True, eq=False)
class WarpFamily:
    """This family warps by LILT or BLI, and is for features after a pipeline's CMVN.

    Given the features' `covariance`, it scales the rows of each matrix so that they keep their variances.
    """

    front_end: FrontEnd
    pipeline: Pipeline
    method: Method
    function: str
    covariance: Array | None = None
    band: Band | None = None  # the channels that are moved; None for all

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
        """Make the matrices `(..., D, D)` of the warps alone, for features as they are stored."""
        return band_matrix(
            self.front_end, self.band or self.front_end.whole_band, warps, self.method, self.function
        )

    def applied(self, warps: Array) -> Array:
        """Make the matrices of `plain`, or identities if the method's transforms leave the warp out."""
        return self.plain(warps if self.method.warps else np.ones_like(warps))

    def on_audio(self, warp: float) -> AudioWarp:
        """Give the same warp for sound: over the band of the matrices, short of any recorder's filter."""
        low, high = self.front_end.within(self.band or self.front_end.whole_band).band_hz
        return AudioWarp(warp, (low, min(high, PASSBAND * self.front_end.sample_rate_hz / 2)), self.function)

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
    """This family interpolates linearly in a table of matrices, such as Kaldi's LVTLN trains.

    There is one of the `matrices` `(W, M, M)` for each of the `warps`, which rise.
    """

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
