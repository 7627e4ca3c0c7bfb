"""LILT and BLI, the two ways to interpolate between log mel channels.

Each takes the positions of some filters, in channels, and gives each filter's weights `(..., size)` on the
`size` channels. "The paper" is Variani and Schaaf's.
"""

from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import cosine_basis


@lru_cache(16)
def _dct(size: int) -> Array:
    return cosine_basis(np.arange(size), size).T


def lilt(positions: Array, size: int) -> Array:
    """Weight the two nearest channels so as to follow a line through them, even past the ends.

    This is the paper's equation 7.
    """
    left = np.clip(np.floor(positions), 0, size - 2)[..., None]
    share = positions[..., None] - left
    channels = np.arange(size)
    return (channels == left) * (1 - share) + (channels == left + 1) * share


def bli(positions: Array, size: int) -> Array:
    """Weight the channels so as to evaluate their cosine series at the new positions.

    This is band-limited like the paper's equation 5, but needs no half filters at zero and Nyquist.
    """
    return cosine_basis(positions, size) @ _dct(size)
