"""From the sum of a speaker's curves to a warp, its uncertainty and its flags."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import find_peaks, widest_uncertainty
from kaldi_vtln.estimation.evidence.fixed_band import CLEAR_MARGIN, FixedBand, Match
from kaldi_vtln.features.front_end import FrontEnd, hz_to_mel, mel_to_hz
from kaldi_vtln.options import Options
from kaldi_vtln.speech.sample import Sample

FLAGS = {
    "no_speech": "no usable frames, so the transform is the identity",
    "poor_fit": "does not fit the target as speech does, so the transform is the identity",
    "half_rate": "fits better if the features were made at half the sample rate that the config says",
    "at_limit": "the warp is at a limit; see `min_warp` and `max_warp`",
    "several_voices": "seems to be several people, so the warp suits none of them",
}
USUAL_FIT = 0.14  # for a target that does not record its own
WEAK_FIT = 0.05  # clean speech is above this
_POOR, _BELOW_USUAL = -0.2, 0.3
# Against the target's standard deviations. Noise has about a third in the shape of its spectrum, and notes a
# seventh in how that changes. Speech has 0.7 or more in both, and a single word about 0.5.
_LEAST_SHAPES, _LEAST_CHANGES = 0.43, 0.35
_MOST_SHAPES = 2.5  # features in decibels have 3 or more
# The worse the fit, the less the curve is to be trusted.
_FITS, _WIDENING = [_POOR, 0.0, WEAK_FIT], [2.0, 1.25, 1.0]
# More frames do not settle which of two peaks is right, so a narrow lead sets a least uncertainty.
_LEADS, _WITH_A_RIVAL = [0.3, 0.6], [0.1, 0.0]
_MARGINS, _WITH_A_TWIN = [CLEAR_MARGIN / 2, CLEAR_MARGIN], [0.07, 0.0]
_AT_LIMIT = 0.05  # the least uncertainty of a warp whose peak lies somewhere beyond
_HALF_RATE_BELOW, _HALF_RATE_FRAMES, _HALF_RATE_MARGIN = 0.72, 200, 0.02  # a warp; least frames; of the fit
_ADULT_WARPS = np.geomspace(0.8, 1.25, 13)


class Fit(NamedTuple):
    """How well a speaker fits the target, and the flags that this earns."""

    value: float = np.inf  # where it is not measured
    flags: tuple[str, ...] = ()
    least_uncertainty: float = 0.0


class Decision(NamedTuple):
    """For N speakers."""

    warps: Array
    uncertainties: Array
    flags: list[tuple[str, ...]]


def decide(curves: Array, frames: Array, fits: Sequence[Fit], options: Options) -> Decision:
    """From the sums of curves `(N, W)`. With no frames or a poor fit, the warp is 1 and nothing is known."""
    grid, widest = options.grid, widest_uncertainty(options.grid, options.warp_prior)
    warps, widths = find_peaks(grid, curves, prior=options.warp_prior)
    flags = [fit.flags if count else ("no_speech",) for fit, count in zip(fits, frames, strict=True)]
    unchanged = np.array(list(map(bool, flags)))
    at_limit = ~unchanged & ((warps < grid[0] + 1e-4) | (warps > grid[-1] - 1e-4))
    least = np.maximum([fit.least_uncertainty for fit in fits], _AT_LIMIT * at_limit)
    widths = np.maximum(widths * np.interp([fit.value for fit in fits], _FITS, _WIDENING), least)
    return Decision(
        np.where(unchanged, 1.0, warps),
        np.where(unchanged, widest, np.minimum(widths, widest)),
        [("at_limit",) if raised else own for own, raised in zip(flags, at_limit, strict=True)],
    )


class FitCheck:
    """Tells speech from noise, and from features that are not what their config says.

    `front_end` is that of `Sample.spectra`. `stored` is that of the features, if its sample rate is only
    what a config says.
    """

    def __init__(
        self, fixed_band: FixedBand, front_end: FrontEnd, stored: FrontEnd | None, usual_fit: float
    ) -> None:
        self._fixed_band, self._poor = fixed_band, min(_POOR, usual_fit - _BELOW_USUAL)
        self._front_end, self._stored = front_end, stored

    def __call__(self, sample: Sample, match: Match) -> Fit:
        shapes, changes = np.median(match.spreads[[0, -1], 1:], axis=1)
        is_like_speech = _LEAST_SHAPES <= shapes <= _MOST_SHAPES and changes >= _LEAST_CHANGES * shapes
        if match.fit < self._poor or not is_like_speech:
            return Fit(match.fit, ("poor_fit",))
        flags = ("poor_fit", "half_rate") * self._is_at_half_rate(sample, match)
        least = np.interp(match.lead, _LEADS, _WITH_A_RIVAL), np.interp(match.margin, _MARGINS, _WITH_A_TWIN)
        return Fit(match.fit, flags, float(max(least)))

    def half_rate_lead(self, sample: Sample, match: Match) -> float:
        """How much better the frames fit as an adult's, if the filters lay where half the rate puts them."""
        stored, own = self._stored or self._front_end, self._front_end
        low, high = hz_to_mel(np.array(stored.band_hz))
        halved = np.interp(own.edges_mel[[0, -1]], [low, high], [low, hz_to_mel(stored.band_hz[1] / 2)])
        low_hz, high_hz = mel_to_hz(halved).tolist()
        misread = replace(own, low_freq_hz=low_hz, high_freq_hz=high_hz)
        readings = self._fixed_band.gaussians.window.readings(misread, _ADULT_WARPS)
        return self._fixed_band.best_fit(sample, readings, len(sample.phases)) - match.fit

    def _is_at_half_rate(self, sample: Sample, match: Match) -> bool:
        """Such features look like a very small child's. Only the shape of the mel scale gives them away."""
        if not self._stored or self._stored.band_hz[1] < 4 * self._stored.band_hz[0]:
            return False
        if match.warp > _HALF_RATE_BELOW or sample.total < self._stored.in_frames(_HALF_RATE_FRAMES):
            return False
        return self.half_rate_lead(sample, match) > _HALF_RATE_MARGIN
