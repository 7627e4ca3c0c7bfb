"""The learned scorer: a small network that tells the warp from a word or two, as one more curve.

The likelihood must take the speaker's mean from the speech itself, and that of a few sounds is mostly the
sounds. The network instead knows what microphones and rooms do. It errs by about as much however long it
listens, so it gives way to the likelihood as the speech grows. egs/networks/train_scorer.py makes its
weights, and NOTICE credits the speech that they were trained on.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, rectified
from kaldi_vtln.estimation.curves import Curve, find_peaks, prior_curve
from kaldi_vtln.estimation.evidence.fixed_band import BandGaussians, BandMatcher, band_gaussians
from kaldi_vtln.features.front_end import Band, FrontEnd, hz_to_mel
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import OPENING_FRAMES, AnalysedSpeech
from kaldi_vtln.speech.band_and_noise import flat_spectrum
from kaldi_vtln.speech.bursts import levels
from kaldi_vtln.speech.conditions import Conditions
from kaldi_vtln.speech.feature_maps import FeatureMap
from kaldi_vtln.speech.repetition import novel_share
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.sound_classes import traits
from kaldi_vtln.speech.utterances import Utterance
from kaldi_vtln.targets.target import Target, TargetView
from kaldi_vtln.warp.interpolation import bli

WEIGHTS_FILE = Path(__file__).with_name("scorer.npz")
# The probe is some frames of the average adult, which the weights file holds in this front end.
PROBE_FRONT_END = FrontEnd.mfcc(num_mel_bins=40, num_ceps=24, cepstral_lifter=0.0, use_energy=False)

# The network was trained with the constants in this block, on the speakers of LibriSpeech, speechocean762 and
# AN4 that egs/training_speakers.py lists. A change needs new weights. No comparison of other values is
# recorded.
DEGREES = 5  # degrees of freedom of the Student's t that its errors follow
FULL_COUNT = 32  # the most frames that it pooled in training; it is told of no higher count
NUM_POINTS = 64  # the first columns of its input: the spectrum at `POINTS_HZ`
NUM_CHANGES = 32  # the next columns: half for the change from before, and half for the change to after
_LOW_HZ = 70.0
_HIGH_HZ = 7400.0
_BREAK_HZ = 500.0  # the break of the points' mel-like scale; the lowest points resolve a man's harmonics
POINTS_HZ = np.geomspace(_LOW_HZ + _BREAK_HZ, _HIGH_HZ + _BREAK_HZ, NUM_POINTS) - _BREAK_HZ
_POINTS_MEL = hz_to_mel(POINTS_HZ)
IS_MIDDLE = (POINTS_HZ > 300) & (POINTS_HZ < 3400)  # the mean of these points is subtracted from the spectrum
_REACH = 3  # frames to each side, at the usual shift, over which the change is taken
_WIDEST = 12.0  # in natural log of power: each input is clipped at so much to each side of 0

# No tuning is recorded for these. "Little speech" in docs/accuracy.md measures the errors and uncertainties
# that they give, on speakers whom the network was not trained on.
LEAST_STRIDE = 2  # frames, at the usual shift, from one that the network is given to the next
_MOST_FRAMES = 48  # frames that it is given
_FADING_FRAMES = (300, OPENING_FRAMES)  # frames of speech between which its curve's weight falls from 1 to 0
# A factor on the scale of its errors. It is too sure of new speakers, and errs partly as the likelihood does.
_WIDENING = 1.4

# Features with less than this are too unlike its training, and it is biased. No measurement is recorded.
_FEWEST_CHANNELS = 10
_LOWEST_TOP_HZ = 2500.0  # the centre of the highest usable channel

# The probe's fit, in nats per frame and dimension, above which a target was trained on varied speech. It lies
# between the 0.13 of a reference of sentences and the -0.07 of one of a word; their corpora are not recorded.
_LEAST_VARIED_FIT = 0.02


class _Reading(NamedTuple):
    """The matrices and constants that turn one front end's features into the network's inputs."""

    spectrum: Array  # `(D, NUM_POINTS)`
    flat: Array  # `(NUM_POINTS,)`: what `spectrum` gives for white noise
    change: Array  # `(D, NUM_CHANGES / 2)`: a coarser spectrum, for the changes
    traits: Array  # what the network is told of the front end, and of the band's two edges


@lru_cache(64)
def _reading(stored: FrontEnd, band: Band, is_fine: bool) -> _Reading:
    """Make the `_Reading` for a band of the stored features, or of their finer channels with `is_fine`."""
    front_end, places = stored.finer if is_fine else stored, stored.positions(_POINTS_MEL)
    inside, size = (places > band.first - 0.75) & (places < band.end - 0.5), front_end.num_mel_bins
    rows, middle = bli(front_end.positions(_POINTS_MEL).clip(-0.5, size - 1), size), inside & IS_MIDDLE
    rows = inside[:, None] * (rows - rows[middle].sum(0) / max(middle.sum(), 1))
    spectrum = (front_end.to_log_power * rows @ front_end.to_channels).T
    change = spectrum.reshape(len(spectrum), NUM_CHANGES // 2, -1).mean(2)
    told = np.r_[traits(front_end), inside.argmax() / 8, inside[::-1].argmax() / 8]
    parts = (spectrum, rows @ flat_spectrum(front_end), change, told)
    return _Reading(*(each.astype(np.float32) for each in parts))


def scorer_inputs(utterance: Utterance, rows: Array, stored: FrontEnd, band: Band, stride: int = 1) -> Array:
    """Make the network's inputs for every `stride`th of the `rows` of speech, counted from the loudest.

    The columns are the spectrum, its change from before and to after, the level, and the front end's traits.
    Outside `band`, the spectrum and its changes are zero.
    """
    feats = utterance.feats if utterance.fine is None else utterance.fine
    reading = _reading(stored, band, utterance.fine is not None)
    level = levels(utterance.feats, stored)[rows]
    chosen = slice(level.argmax() % stride, None, stride)
    around = rows[chosen] + stored.in_frames(_REACH) * np.array([[0], [-1], [1]])
    now, before, after = feats.take(around, 0, mode="clip").astype(np.float32, copy=False)
    columns = (
        now @ reading.spectrum - reading.flat,
        (now - before) @ reading.change,
        (after - now) @ reading.change,
        level[chosen, None] - level.mean(),
        np.broadcast_to(reading.traits, (len(now), len(reading.traits))),
    )
    return np.concatenate(columns, axis=1).clip(-_WIDEST, _WIDEST)


class Guess(NamedTuple):
    """The network's estimate of the log warp against the built-in adults, as a Student's t distribution."""

    mean: float
    scale: float


@cache
def _weights() -> dict[str, Array]:
    with np.load(WEIGHTS_FILE, allow_pickle=False) as file:
        return {key: file[key].astype(np.float32) for key in file.files}


def guess(inputs: Array) -> Guess:
    """Run the network on rows of `scorer_inputs`.

    Each frame gives a log warp and a weight for it. A last layer corrects their weighted mean, and gives the
    scale of its error.
    """
    net = _weights()
    state = rectified(inputs @ net["first"], net["first_bias"])
    for weights, bias in zip(net["hidden"], net["hidden_bias"], strict=True):
        state += rectified(state @ weights, bias)
    outputs = state @ net["frames"] + net["frames_bias"]
    trust = outputs[:, 2] - 2 * outputs[:, 1]
    shares = np.exp((trust - trust.max()).clip(-60, 0))
    shares /= shares.sum()
    pooled = shares @ outputs
    spread = shares @ np.square(outputs[:, 0] - pooled[0])
    told = [math.log(spread + 1e-4) / 2, math.log(min(len(inputs), FULL_COUNT))]
    hidden = rectified(np.append(pooled, told) @ net["pooled"], net["pooled_bias"])
    correction, log_scale = hidden @ net["last"] + net["last_bias"]
    return Guess(float(pooled[0] + correction), math.exp(min(max(log_scale, -5), 1)))


class Placement(NamedTuple):
    """The warp and the fit that the probe has against a target."""

    warp: float
    fit: float  # as in `Match`


def place(gaussians: BandGaussians, probe: Array) -> Placement:
    """Estimate the warp of a probe against a target, by the fixed band and with no prior.

    The probe `(T, 2 * D)` has frames of `PROBE_FRONT_END` and their deltas.
    """
    options = Options(min_warp=0.6, max_warp=1.8, warp_prior=0.0)
    sample = Sample(probe[:, :0], np.asfortranarray(probe), np.arange(len(probe)), len(probe))
    match = BandMatcher(gaussians, PROBE_FRONT_END, options).match(sample)
    return Placement(float(find_peaks(options.grid, match.curve[None], prior=0.0).warps[0]), match.fit)


def stride_for(count: int, front_end: FrontEnd) -> int:
    """Give the step between the frames that the network is given, out of `count` frames of speech."""
    return max(front_end.in_frames(LEAST_STRIDE), math.ceil(count / _MOST_FRAMES))


@lru_cache(8)
def _placement(gaussians: BandGaussians) -> Placement:
    """Place the shipped probe against a target, so that warps against the adults can be converted to it."""
    return place(gaussians, _weights()["probe"])


def can_score(target: Target, features: FeatureMap) -> bool:
    """Tell whether the scorer serves this target and these features. On unfamiliar features it is biased."""
    model = target.spectral_model
    if not (model and target.options.scorer and band_gaussians(model).places_voices) or target.is_legacy:
        return False
    stored, band = features.spectra.cepstra.stored, features.spectra.cepstra.band
    return stored.num_mel_bins >= _FEWEST_CHANNELS and stored.centres_hz[band.end - 1] >= _LOWEST_TOP_HZ


def _weight_for(usual_frames: float) -> float:
    """Give the weight of the scorer's curve, from 1 to 0, for so many frames of speech at the usual shift."""
    return float(np.interp(usual_frames, _FADING_FRAMES, (1, 0)))


def _opening_inputs(speech: AnalysedSpeech, conditions: Conditions, *, is_repeated: bool) -> Array:
    """Make the network's inputs from frames that are spread over the opening of the speech."""
    opening, stored = speech.opening(), conditions.front_end
    stride = stride_for(sum(len(rows) for _, rows in opening), stored)
    # Counted from each take's loudest frame, a stride would find the same sound of the word in them all.
    within, across = (1, stride) if is_repeated else (stride, 1)
    inputs = [scorer_inputs(utterance, rows, stored, conditions.band, within) for utterance, rows in opening]
    return np.concatenate(inputs)[::across]


class Scorer:
    """The source of evidence that asks the network, if the speech is short or repeats itself."""

    def __init__(self, view: TargetView) -> None:
        options, model = view.target.options, view.target.spectral_model
        self._gaussians = band_gaussians(model) if model and can_score(view.target, view.features) else None
        self._grid, self._frame_weight = options.grid, view.target.frame_weight
        # A guess already allows for how common each voice is, so it replaces the usual prior.
        self._prior = prior_curve(
            self._grid, options.warp_prior and max(options.warp_prior, Options.warp_prior)
        )

    def __call__(self, speech: AnalysedSpeech, earlier: Sequence[Curve]) -> Curve | None:
        gaussians, sample, conditions = self._gaussians, speech.sample, speech.conditions
        if not (gaussians and conditions and sample and sample.total) or any(
            each.decides for each in earlier
        ):
            return None
        share = novel_share(sample, speech.features.spectra.front_end)
        # A target that was trained on one word fits the probe badly. Its likelihood suits that word better
        # than the network does, so repetition does not count against it.
        if share < 1 and _placement(gaussians).fit <= _LEAST_VARIED_FIT:
            share = 1.0
        if not (weight := _weight_for(share * sample.total * self._frame_weight)):
            return None
        inputs = speech.scorer_inputs
        if inputs is None:
            inputs = _opening_inputs(speech, conditions, is_repeated=share < 1)
        mean, scale = guess(inputs)
        log_warps = np.log(self._grid * _weights()["probe_warp"] / _placement(gaussians).warp)
        distances = (log_warps - mean) / (_WIDENING * scale)
        scores = -(DEGREES + 1) / 2 * np.log1p(distances**2 / DEGREES) - self._prior
        return Curve(scores, weight, novel_share=share, is_precise=True)
