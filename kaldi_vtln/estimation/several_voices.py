"""Whether the parts of one "speaker" are two people, from the parts' curves."""

from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array

# In log warp: how far one person's warp strays between recordings, and how far two people's must lie apart.
_STRAY, _LEAST_GAP = 0.025, 0.1
_ODD_SHARES, _ODD_FRAMES = (
    (0.2, 0.03, 0.002),
    (50, 150, 600),
)  # of parts whose curve says nothing of the voice
_SHARES = (0.15, 0.5, 0.85)  # that the first voice may have of the parts
LEAST_ODDS = 2.0  # as a natural log


class TwoVoices(NamedTuple):
    log_odds: float  # against one voice
    warps: tuple[float, float]


def two_voices(grid: Array, curves: Array, frames: Array) -> TwoVoices:
    """For parts with curves `(N, W)` and so many frames of speech, at the usual shift."""
    distances = np.log(grid[:, None] / grid)
    blur = np.exp(-0.5 * (distances / _STRAY) ** 2)
    likelihoods = np.exp(curves - curves.max(1, keepdims=True)) @ blur
    odd = np.exp(np.interp(np.log(frames), np.log(_ODD_FRAMES), np.log(_ODD_SHARES)))[:, None]
    likelihoods = odd + likelihoods / likelihoods.max(1, keepdims=True)
    low, high = np.nonzero(distances < -_LEAST_GAP)
    if not len(low):
        return TwoVoices(-np.inf, (1.0, 1.0))
    mixed = [
        np.log(each * likelihoods[:, low] + (1 - each) * likelihoods[:, high]).sum(0) for each in _SHARES
    ]
    best = (scores := np.max(mixed, axis=0)).argmax()
    log_odds = float(scores[best] - np.log(likelihoods).sum(0).max())
    return TwoVoices(log_odds, (float(grid[low[best]]), float(grid[high[best]])))
