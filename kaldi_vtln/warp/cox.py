"""Cox's tridiagonal shift of the channels, as matrices on the features."""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd


def band_of_channel(front_end: FrontEnd, num_bands: int) -> Array:
    """Give the number of each channel's band, `(num_mel_bins,)`.

    The bands have nearly equal numbers of channels, as in Cox's section 4.2.
    """
    size = front_end.num_mel_bins
    if not 1 <= num_bands <= size:
        raise VtlnError(f"`num_bands` is {num_bands}; it must be from 1 to the {size} mel channels")
    return np.arange(size) * num_bands // size


def shift_basis(front_end: FrontEnd, num_bands: int) -> Array:
    """Make the matrices `(3 * num_bands, dim, dim)` that each band's alpha, beta and gamma multiply.

    Channel k becomes `alpha x[k-1] + beta x[k] + gamma x[k+1]` (Cox's equations 6 and 12). The edge channels
    are repeated where Cox pads with zeros, which would turn a change of level into a change of shape.
    """
    channels = np.arange(front_end.num_mel_bins)
    neighbours = np.eye(len(channels))[np.clip(channels + np.array([[-1], [0], [1]]), 0, channels[-1])]
    in_band = band_of_channel(front_end, num_bands) == np.arange(num_bands)[:, None]
    shifts = (front_end.from_channels * in_band[:, None, None, :]) @ (neighbours @ front_end.to_channels)
    return shifts.reshape(-1, front_end.dim, front_end.dim)
