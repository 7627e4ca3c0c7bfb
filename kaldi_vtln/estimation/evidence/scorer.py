"""The learned scorer's curve, from its guesses for the stretches that are used.

The likelihood must take the speaker's mean from the speech itself, and that of a few sounds is mostly the
sounds. The scorer instead knows what microphones and rooms do. It errs by about as much however long it
listens, so the likelihood's curve soon becomes the sharper. speech/scorer_network.py has the network.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import Curve, find_peaks, prior_curve
from kaldi_vtln.estimation.evidence.fixed_band import BandGaussians, BandMatcher, band_gaussians
from kaldi_vtln.estimation.evidence.worth import Circumstances
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.scorer_network import DEGREES, weights
from kaldi_vtln.speech.selection import Guesses
from kaldi_vtln.targets.target import Target, TargetView

# The probe is some frames of the average adult, which the weights file holds in this front end.
PROBE_FRONT_END = FrontEnd.mfcc(num_mel_bins=40, num_ceps=24, cepstral_lifter=0.0, use_energy=False)

# These were set by hand on the tuning data that docs/methods.md lists.
_WIDENING = (
    1.25  # a factor on the scale of its errors, since it is too sure of speakers that it has not heard
)
_SHARED_ERROR = 0.5  # the share of its errors' variance that all a speaker's stretches have in common
_STRAINS = (0.05, 0.3)  # `Guesses.strain`, between which it comes to take shouting for a smaller voice
_STRAIN_ERRORS = (0.0, 0.035)  # in log warp

_PRECISE_FRAMES = 1200  # at the usual shift; on less speech, the whole band could not improve on its peak


def _as_sample(probe: Array) -> Sample:
    """Make a sample of a probe `(T, 2 * D)`, which has frames of `PROBE_FRONT_END` and their deltas."""
    count = len(probe)
    return Sample(probe[:, :0], np.asfortranarray(probe), np.arange(count), count, np.zeros(count, np.intp))


def probe_warp(gaussians: BandGaussians, probe: Array) -> float:
    """Estimate the warp of a probe against a target, by the fixed band and with no prior."""
    options = Options(min_warp=0.6, max_warp=1.8, warp_prior=0.0)
    match = BandMatcher(gaussians, PROBE_FRONT_END, options).match(_as_sample(probe), Circumstances())
    return float(find_peaks(options.grid, match.curve[None], prior=0.0).warps[0])


def probe_fit(gaussians: BandGaussians, voice: float) -> float:
    """Measure a target's `Match.fit` to the shipped probe, in a voice with this warp against the adults."""
    sample, warp = _as_sample(weights()["probe"]), np.array([weights()["probe_warp"] / voice])
    readings = gaussians.window.readings(PROBE_FRONT_END, warp)
    return BandMatcher(gaussians, PROBE_FRONT_END, Options()).best_fit(sample, readings, sample.total)


@lru_cache(8)
def _from_adults(gaussians: BandGaussians) -> float:
    """Compare the shipped probe's warp against a target with its warp against the built-in adults."""
    return probe_warp(gaussians, weights()["probe"]) / float(weights()["probe_warp"])


def warp_from_adults(target: Target) -> float | None:
    """Give the factor that turns a warp against the built-in adults into one against a target.

    It is None for labelled speech, and for a target with too few Gaussians to place the probe.
    """
    model = target.spectral_model
    return _from_adults(band_gaussians(model)) if model and band_gaussians(model).places_voices else None


def pooled(guesses: Guesses) -> tuple[float, float]:
    """Combine some stretches' guesses into one log warp against the adults, with the scale of its error."""
    precisions = guesses.scale**-2
    shrinking = math.sqrt(_SHARED_ERROR + (1 - _SHARED_ERROR) / guesses.size)
    of_strain = np.interp(guesses.strain, _STRAINS, _STRAIN_ERRORS)
    scale = math.hypot(_WIDENING * shrinking / math.sqrt(precisions.mean()), of_strain)
    return float(precisions @ guesses.log_warp / precisions.sum()), scale


class Scorer:
    """The source of evidence that pools the learned scorer's guesses."""

    def __init__(self, view: TargetView) -> None:
        target, options = view.target, view.target.options
        self._grid, self._frame_weight = options.grid, target.frame_weight
        self._factor = warp_from_adults(target) if options.scorer and not target.is_legacy else None
        # A guess already allows for how common each voice is, so it replaces the usual prior.
        self._prior = prior_curve(
            self._grid, options.warp_prior and max(options.warp_prior, Options.warp_prior)
        )

    def __call__(self, speech: AnalysedSpeech, earlier: Sequence[Curve]) -> Curve | None:
        factor, selection, sample = self._factor, speech.selection, speech.sample
        if not (factor and selection and sample and sample.total and selection.guesses.size):
            return None
        if any(each.decides for each in earlier):
            return None
        mean, scale = pooled(selection.guesses)
        distances = (np.log(self._grid / factor) - mean) / scale
        scores = -(DEGREES + 1) / 2 * np.log1p(distances**2 / DEGREES) - self._prior
        return Curve(scores, is_precise=sample.total * self._frame_weight < _PRECISE_FRAMES)
