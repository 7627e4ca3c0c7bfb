"""Whether features fit a reference better if they were made at half the sample rate that their config says.

Such features are still speech, and fit fairly well at a low warp. Only the comparison gives them away.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.fit import fit_of
from kaldi_vtln.families.interpolation import bli
from kaldi_vtln.features.front_end import Band, hz_to_mel
from kaldi_vtln.features.maps import SpeechMap

_WARPS = np.array([[0.8, 0.9, 1.0, 1.1]])
_FRAMES = 200  # are needed, and are enough
_SUSPECT, _LOWEST = 0.92, 0.72  # warps: such features get one below the first, and few voices the second
_GOOD_FIT, _SURE_FRAMES = 0.05, 500
_MARGIN, _MARGIN_AT_LOWEST = 0.055, 0.015  # of the fit; a small child gains up to 0.03
BUILT_IN_MARGIN = 0.07  # at any warp: against a built-in voice, a small child gains up to 0.05


def at_half_rate(
    features: SpeechMap,
    for_band: Callable[[Band], tuple[SpeechMap, Estimator, Any]],
    sample: Array,
    warp: float,
    fit: float,
    least_margin: float = 0.0,
) -> bool:
    """`sample` has frames of `features`, and `for_band` gives the reference's estimator for a band."""
    stored, own, (low, high) = features.stored, features.cepstra, features.stored.band_hz
    if len(sample) < _FRAMES or (warp > _SUSPECT and fit > _GOOD_FIT) or high < 4 * low:
        return False
    centres = np.linspace(hz_to_mel(low), hz_to_mel(high / 2), stored.num_mel_bins + 2)[1:-1]
    positions = (stored.edges_mel[1:-1] - centres[features.band.first]) / (centres[1] - centres[0])
    (known,) = np.nonzero((positions > -0.5) & (positions < own.num_mel_bins - 0.5))
    if 2 * len(known) < stored.num_mel_bins:
        return False
    theirs, estimator, _ = for_band(Band(int(known[0]), int(known[-1]) + 1))
    matrix = (
        theirs.cepstra.from_channels
        @ bli(positions[theirs.band.channels], own.num_mel_bins)
        @ own.to_channels
    )
    matrix[0, 0] += own.use_energy
    margin = _MARGIN_AT_LOWEST if warp <= _LOWEST and len(sample) >= _SURE_FRAMES else _MARGIN
    sample = sample[:: len(sample) // _FRAMES]
    feats = (sample.reshape(-1, own.dim) @ matrix.T.astype(np.float32)).reshape(len(sample), -1)
    fits = (
        fit_of(estimator.target, estimator.space.apply(each, feats))
        for each in estimator.candidates(_WARPS, [])[0]
    )
    return max(fits) - fit > max(margin, least_margin)
