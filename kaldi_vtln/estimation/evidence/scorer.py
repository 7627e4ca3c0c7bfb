"""The learned scorer: a small network that tells the warp from a word or two, as one more curve.

The likelihood must take the speaker's mean from the speech itself, and that of a few sounds is mostly the
sounds. The network instead knows what microphones and rooms do. It errs by about as much however long it
listens, so it gives way to the likelihood as the speech grows. egs/networks/train_scorer.py makes its
weights, and NOTICE credits the speech that they were trained on.
"""

import math
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import find_peaks, prior_curve
from kaldi_vtln.estimation.evidence.fixed_band import BandGaussians, FixedBand
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.options import Options
from kaldi_vtln.speech.feature_maps import LITTLE_FRAMES
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.sound_classes import rectified

WEIGHTS_FILE = Path(__file__).with_name("scorer.npz")
PROBE_FRONT_END = FrontEnd.mfcc(num_mel_bins=40, num_ceps=24, cepstral_lifter=0.0, use_energy=False)
DEGREES = 5  # of freedom of its errors, which follow Student's t
FULL_COUNT = 32  # frames beyond which it learned no more
LEAST_STRIDE, _MOST_FRAMES = 2, 48  # between the frames that it hears; and of those
_FADING_FRAMES = (300, LITTLE_FRAMES)  # of speech: it has all its say up to one, and none from the other
_FEWEST_CHANNELS, _LOWEST_TOP_HZ = 10, 2500.0
_LEAST_VARIED_FIT = 0.02  # a reference of sentences gives 0.13, and one of a word -0.07
_WIDENING = 1.4  # it is too sure of speakers it has not heard, and errs partly as the likelihood does


class Guess(NamedTuple):
    """Of the log of the warp towards the built-in adults."""

    mean: float
    scale: float


@cache
def _weights() -> dict[str, Array]:
    with np.load(WEIGHTS_FILE, allow_pickle=False) as file:
        return {key: file[key].astype(np.float32) for key in file.files}


def guess(inputs: Array) -> Guess:
    """From `scorer_inputs`. Each frame guesses and says how far to trust it; a head corrects their mean."""
    net = _weights()
    state = rectified(inputs @ net["first"], net["first_bias"])
    for weights, bias in zip(net["hidden"], net["hidden_bias"], strict=True):
        state += rectified(state @ weights, bias)
    said = state @ net["frames"] + net["frames_bias"]
    trust = said[:, 2] - 2 * said[:, 1]
    shares = np.exp((trust - trust.max()).clip(-60, 0))
    shares /= shares.sum()
    pooled = shares @ said
    spread = shares @ np.square(said[:, 0] - pooled[0])
    told = [math.log(spread + 1e-4) / 2, math.log(min(len(inputs), FULL_COUNT))]
    hidden = rectified(np.append(pooled, told) @ net["pooled"], net["pooled_bias"])
    correction, log_scale = hidden @ net["last"] + net["last_bias"]
    return Guess(float(pooled[0] + correction), math.exp(min(max(log_scale, -5), 1)))


class Placement(NamedTuple):
    warp: float
    fit: float  # as in `Match`


def place(gaussians: BandGaussians, probe: Array) -> Placement:
    """Against a target, some frames `(T, 2 * D)` of `PROBE_FRONT_END` and their deltas."""
    options = Options(min_warp=0.6, max_warp=1.8, warp_prior=0.0)
    sample = Sample(probe[:, :0], np.asfortranarray(probe), np.arange(len(probe)), len(probe))
    match = FixedBand(gaussians, PROBE_FRONT_END, options).match(sample)
    return Placement(float(find_peaks(options.grid, match.curve[None], prior=0.0).warps[0]), match.fit)


def is_familiar(front_end: FrontEnd, band: Band) -> bool:
    """Whether features are near enough to those that it learned from. On others it is biased."""
    return front_end.num_mel_bins >= _FEWEST_CHANNELS and front_end.centres_hz[band.end - 1] >= _LOWEST_TOP_HZ


def say_of(usual_frames: float) -> float:
    """From 1 to 0, for so much speech."""
    return float(np.interp(usual_frames, _FADING_FRAMES, (1, 0)))


def stride_for(count: int, front_end: FrontEnd) -> int:
    """Between the frames that it hears, of so many."""
    return max(front_end.in_frames(LEAST_STRIDE), math.ceil(count / _MOST_FRAMES))


class Scorer:
    """Towards one target, over the grid of `options`."""

    def __init__(self, gaussians: BandGaussians, options: Options) -> None:
        self._gaussians, self._grid = gaussians, options.grid
        # A guess already allows for how common each voice is, so it replaces the usual prior.
        self._prior = prior_curve(
            self._grid, options.warp_prior and max(options.warp_prior, Options.warp_prior)
        )

    @cached_property
    def _placement(self) -> Placement:
        """The file has frames of the built-in adults' average voice, to place the target by."""
        return place(self._gaussians, _weights()["probe"])

    @cached_property
    def _log_grid(self) -> Array:
        """Towards the built-in adults."""
        return np.log(self._grid * _weights()["probe_warp"] / self._placement.warp)

    @property
    def has_varied_target(self) -> bool:
        """One that learned a single word fits the probe badly, and knows that word better than this does."""
        return self._placement.fit > _LEAST_VARIED_FIT

    def curve(self, inputs: Array, usual_frames: float) -> Array:
        """`(W,)`, from some frames of so much speech."""
        mean, scale = guess(inputs)
        distances = (self._log_grid - mean) / (_WIDENING * scale)
        return say_of(usual_frames) * (-(DEGREES + 1) / 2 * np.log1p(distances**2 / DEGREES) - self._prior)
