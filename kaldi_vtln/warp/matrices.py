"""A warp as the matrix `F T B`, where `T` interpolates the log mel channels."""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.warp.methods import DEFAULT_METHOD, METHODS, PLAIN_METHODS, Method
from kaldi_vtln.warp.warp_functions import DEFAULT_WARP_FUNCTION, warped_edges_mel


def warp_matrix(
    front_end: FrontEnd,
    warp: Array | float,
    *,
    method: str = DEFAULT_METHOD,
    function: str = DEFAULT_WARP_FUNCTION,
) -> Array:
    """Make the matrix that stands in for Kaldi's `--vtln-warp` on stored features.

    Args:
        front_end: What made the features.
        warp: From 0.5 to 2, or an array of such. Warp 1 gives exactly the identity.
        method: "bli" or "lilt".
        function: The shape of the warp: "kaldi" or "paper".

    Returns:
        `(dim, dim)`, or `(..., dim, dim)` for an array of warps.

    Example:
        warped = feats @ kaldi_vtln.warp_matrix(front_end, 0.9).T
    """
    if not isinstance(front_end, FrontEnd):
        raise VtlnError(f"a warp matrix needs a FrontEnd, not a {type(front_end).__name__}")
    if method not in PLAIN_METHODS:
        raise VtlnError(f"a warp matrix is made by {' or '.join(PLAIN_METHODS)}, not {method!r}")
    return band_matrix(front_end, front_end.whole_band, warp, METHODS[method], function)


def band_matrix(front_end: FrontEnd, band: Band, warp: Array | float, method: Method, function: str) -> Array:
    """The same for a warp function that ends where `band` does. Other channels are neither moved nor read."""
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
