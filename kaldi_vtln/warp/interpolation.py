"""LILT and BLI: weights `(..., size)` on the log mel channels, for a filter at each of some positions."""

from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import cosine_basis


@lru_cache(16)
def _dct(size: int) -> Array:
    return cosine_basis(np.arange(size), size).T


def lilt(positions: Array, size: int) -> Array:
    """The LILT paper's equation 7: a line through the two nearest channels, extended past the ends."""
    left = np.clip(np.floor(positions), 0, size - 2)[..., None]
    share = positions[..., None] - left
    channels = np.arange(size)
    return (channels == left) * (1 - share) + (channels == left + 1) * share


def bli(positions: Array, size: int) -> Array:
    """The channels' cosine series at the new positions.

    This is band-limited like the paper's equation 5, but needs no half filters at zero and Nyquist.
    """
    return cosine_basis(positions, size) @ _dct(size)
