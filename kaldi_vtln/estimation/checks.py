"""The one place that decides how far a warp can be trusted: its flags, its uncertainty, and the warnings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import Peaks, widest_uncertainty
from kaldi_vtln.estimation.evidence.fixed_band import CLEAR_MARGIN, BandCurve, band_curve_in
from kaldi_vtln.estimation.evidence.scorer import warp_from_adults
from kaldi_vtln.estimation.evidence.whole_band import Evidence
from kaldi_vtln.features.front_end import FrontEnd, hz_to_mel, mel_to_hz
from kaldi_vtln.progress import first_few, log
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.selection import Fate, Guesses, Selection, pitch_bias, raised_hz
from kaldi_vtln.targets.target import Target, TargetView

if TYPE_CHECKING:
    from kaldi_vtln.estimation.results import Result


class Flag(str, Enum):
    """A reason to doubt a warp. Its value is what summary.json and `Transform.flags` hold."""

    NO_SPEECH = "no_speech"
    POOR_FIT = "poor_fit"
    HALF_RATE = "half_rate"
    UNUSUAL_VOICE = "unusual_voice"
    AT_LIMIT = "at_limit"
    SEVERAL_VOICES = "several_voices"


EXPLANATIONS = {
    Flag.NO_SPEECH: "no usable frames, so the transform is the identity",
    Flag.POOR_FIT: "does not fit the target as speech does, so the transform is the identity",
    Flag.HALF_RATE: "fits better if the features were made at half the sample rate that the config says",
    Flag.UNUSUAL_VOICE: "hardly sounds like ordinary speech, and may whisper, wail or cry; any warp is rough",
    Flag.AT_LIMIT: "the warp is at a limit; see `min_warp` and `max_warp`",
    Flag.SEVERAL_VOICES: "seems to be several people, so the warp suits none of them",
}
UNMEASURED = frozenset({Flag.NO_SPEECH, Flag.POOR_FIT})  # with these, the warp is 1 and is no measurement

# Thresholds on `Match.fit`, in nats per frame and dimension. They lie below what was observed: 0.1 to 0.25
# for clean speech, and about 0 in poor conditions (docs/recordings.md). The corpus is not recorded.
WEAK_FIT = 0.05  # clean speech is above this
_POOR_FIT = -0.2  # a poor fit is below this,
_BELOW_USUAL = 0.3  # and also this far below the fit of the target's own speakers

# Thresholds on a speaker's standard deviations over the target's, in the fixed band's cepstra (the shapes of
# the spectrum) and their deltas (its changes). Noise was observed at about a third in shapes, and musical
# notes at a seventh in changes. Speech has 0.7 or more in both, a single word about 0.5, and features in
# decibels 3 or more. The recordings are not named.
_LEAST_SHAPES = 0.43
_MOST_SHAPES = 2.5
_LEAST_OF_A_VOWEL = 0.2  # takes the place of `_LEAST_SHAPES` for what the scorer finds plainly to be speech,
_VOWEL_FRAMES = [40, 100]  # up to the first of these frames at the usual shift, and gives way by the second
_LEAST_CHANGES = 0.35  # as a share of the speaker's own figure for shapes

# These widen the uncertainty. Each pair of lists gives the points of a piecewise linear function. No tuning
# of them is recorded; docs/accuracy.md measures how well the resulting uncertainty is calibrated.
# The worse the fit, the less the curve is to be trusted.
_FITS = [_POOR_FIT, 0.0, WEAK_FIT]
_WIDENING = [2.0, 1.25, 1.0]  # factors on the uncertainty
# More frames do not settle which of two peaks is right, so a second peak sets a least uncertainty.
_LEADS = [0.3, 0.6]  # `Match.lead`, in nats per frame
_LEAST_BY_LEAD = [0.1, 0.0]  # in warp
_MARGINS = [CLEAR_MARGIN / 2, CLEAR_MARGIN]  # `Match.margin`, in nats per frame
_LEAST_BY_MARGIN = [0.07, 0.0]  # in warp
_AT_LIMIT = 0.05  # in warp: the least uncertainty at an end of the grid, as the peak may lie beyond

# The check for half the sample rate. No tuning is recorded; it misses 6 of AN4's 24 women.
_HALF_RATE_BELOW = 0.72  # only a warp below this is suspected
_HALF_RATE_FRAMES = 200  # the fewest frames of speech, at the usual shift, that are checked
_HALF_RATE_MARGIN = 0.02  # nats per frame and dimension by which the fit must improve
_ADULT_WARPS = np.geomspace(0.8, 1.25, 13)  # the warps that are tried at half the rate

# What the stretches add. These were set by hand on the tuning data that docs/methods.md lists.
_STRAINS = [0.05, 0.25, 0.4]  # `Guesses.strain`
_STRAIN_ERRORS = [0.0, 0.05, 0.07]  # in log warp
_PITCH_DEVIATIONS = [0.09, 0.2]  # of the stretches' log pitch
_LIVELY_ERRORS = [0.0, 0.04]  # in log warp
_PLAIN_ODDS = 2.0  # the scorer's log odds of speech; a voice whose median is below these is unusual
_UNUSUAL = 0.08  # in warp: the least uncertainty of such a voice

WIDE_UNCERTAINTY = 0.05  # in warp; above this a speaker counts as doubtful, though they have no flag

_MOST_LISTED = 5  # speakers who are named in one warning, and narrow bands that get a warning
_MOST_ADVISED = 10  # speakers who each get a warning that they seem to be several people


class FitCheck(NamedTuple):
    """How well one speaker fits the target, and what follows from that."""

    fit: float = np.inf  # infinite where it is not measured
    flags: tuple[Flag, ...] = ()
    least_uncertainty: float = 0.0


class Verdicts(NamedTuple):
    """The warps of N speakers, and how far each can be trusted."""

    warps: Array  # `(N,)`; 1 for those with a flag in `UNMEASURED`
    uncertainties: Array
    flags: list[tuple[Flag, ...]]
    is_measured: Array  # `(N,)`; false for those with a flag in `UNMEASURED`
    fits: Array | None  # `(N,)`; None if the speech has labels
    advice: Sequence[str]  # on how to separate a speaker who seems to be several; otherwise empty


def judge(view: TargetView, batch: Sequence[Evidence], peaks: Peaks, frames: Array) -> Verdicts:
    """Run the checks on the peaks of N speakers, and decide each one's warp, uncertainty and flags.

    `frames` `(N,)` counts their usable frames. With no frames or a poor fit, the warp is 1 and its
    uncertainty is the widest.
    """
    options = view.target.options
    grid, widest = options.grid, widest_uncertainty(options.grid, options.warp_prior)
    checks = [
        check_fit(view.target, each.speech, band_curve_in(each.curves)) if count else _unusable(each.speech)
        for each, count in zip(batch, frames, strict=True)
    ]
    rows = [
        _verdict(check, each, warp, uncertainty, grid)
        for check, each, warp, uncertainty in zip(
            checks, batch, *(each.tolist() for each in peaks), strict=True
        )
    ]
    is_measured = np.array([not check.flags for check in checks])
    return Verdicts(
        warps=np.where(is_measured, peaks.warps, 1.0),
        uncertainties=np.where(is_measured, np.minimum([width for _, width in rows], widest), widest),
        flags=[flags for flags, _ in rows],
        is_measured=is_measured,
        fits=np.nan_to_num([check.fit for check in checks], posinf=0) if view.target.spectral_model else None,
        advice=[_way_to_separate(view.target, each.speech) for each in batch],
    )


def _verdict(
    check: FitCheck, evidence: Evidence, warp: float, width: float, grid: Array
) -> tuple[tuple[Flag, ...], float]:
    """Give one speaker's flags and uncertainty, from their fit, their stretches and their peak's `width`."""
    flags, least, selection = list(check.flags), check.least_uncertainty, evidence.speech.selection
    width *= float(np.interp(check.fit, _FITS, _WIDENING))
    if (curve := band_curve_in(evidence.curves)) and not any(each.decides for each in evidence.curves):
        width *= math.sqrt(curve.kept_share / curve.match.worth)  # unless its weight has been lowered already
    if not check.flags and selection and selection.guesses.size and (band := evidence.speech.band):
        guesses = selection.guesses
        width = math.hypot(width, warp * _error_of_manner(guesses, pitch_bias(band)))
        if guesses.usual_odds < _PLAIN_ODDS:
            least = max(least, _UNUSUAL)
        if guesses.usual_odds < _PLAIN_ODDS or guesses.usual_pitch_hz > raised_hz(band):
            flags.append(Flag.UNUSUAL_VOICE)
    if not check.flags and not grid[0] + 1e-4 <= warp <= grid[-1] - 1e-4:
        flags.append(Flag.AT_LIMIT)
        least = max(least, _AT_LIMIT)
    if selection and (voices := selection.two_voices):
        flags.append(Flag.SEVERAL_VOICES)
        least = max(least, warp * (voices[1] - voices[0]) / 2)
    return tuple(flags), max(width, least)


def _error_of_manner(guesses: Guesses, misjudged: float) -> float:
    """Estimate, in log warp, how far emotion may have moved a warp from that of the speaker's calm speech.

    Anger, fear and joy open the mouth, which raises the formants in every stretch alike. They show in a pitch
    that is high for the vocal tract, or that changes much from one stretch to the next. The scorer
    may have put the log pitch too high by `misjudged`.
    """
    of_strain = np.interp(guesses.strain - misjudged, _STRAINS, _STRAIN_ERRORS)
    return math.hypot(of_strain, np.interp(guesses.log_pitch.std(), _PITCH_DEVIATIONS, _LIVELY_ERRORS))


def is_doubtful(verdicts: Verdicts, index: int) -> bool:
    """Tell whether one of the speakers has a flag or a wide uncertainty."""
    return bool(verdicts.flags[index] or verdicts.uncertainties[index] > WIDE_UNCERTAINTY)


def _unusable(speech: AnalysedSpeech) -> FitCheck:
    """Say why a speaker has no usable frames."""
    frames = speech.selection.frames if speech.selection and speech.conditions else None
    if frames and frames[Fate.WHISPER] + frames[Fate.CRY] > frames[Fate.NOISE]:
        return FitCheck(flags=(Flag.POOR_FIT, Flag.UNUSUAL_VOICE))
    return FitCheck(flags=(Flag.NO_SPEECH,))


def _way_to_separate(target: Target, speech: AnalysedSpeech) -> str:
    """Say how to separate a speaker whose stretches seem to be several people's, or give an empty string."""
    if not (speech.selection and speech.selection.two_voices):
        return ""
    parts, remedy = "stretches", "a speaker id for each person"
    if way := speech.speaker.info.way_to_separate:
        parts, remedy = way(list(dict.fromkeys(each.utterance for each in speech.selection.stretches)))
    low, high = np.exp(speech.selection.two_voices) * (warp_from_adults(target) or 1.0)
    return f"its {parts} have warps near {low:.2f} and {high:.2f}; separate them with {remedy}"


def check_fit(target: Target, speech: AnalysedSpeech, curve: BandCurve | None) -> FitCheck:
    """Tell speech from noise, and from features that are not what their config says, by the fixed band."""
    if not curve:
        return FitCheck()
    match = curve.match
    shapes, changes = np.median(match.spreads[[0, -1], 1:], axis=1)
    is_like_speech = (
        _least_shapes(target, speech) <= shapes <= _MOST_SHAPES and changes >= _LEAST_CHANGES * shapes
    )
    if match.fit < min(_POOR_FIT, target.usual_fit - _BELOW_USUAL) or not is_like_speech:
        return FitCheck(match.fit, (Flag.POOR_FIT,))
    if target.doubts_rate and _is_at_half_rate(speech, curve):
        return FitCheck(match.fit, (Flag.POOR_FIT, Flag.HALF_RATE))
    least = np.interp(match.lead, _LEADS, _LEAST_BY_LEAD), np.interp(match.margin, _MARGINS, _LEAST_BY_MARGIN)
    return FitCheck(match.fit, (), float(max(least)))


def _least_shapes(target: Target, speech: AnalysedSpeech) -> float:
    """Give the least that a speaker's spectrum must vary. That of one short vowel hardly does."""
    guesses, frames = cast(Selection, speech.selection).guesses, cast(Sample, speech.sample).total
    if not guesses.size or guesses.usual_odds < _PLAIN_ODDS:
        return _LEAST_SHAPES
    return float(np.interp(frames * target.frame_weight, _VOWEL_FRAMES, [_LEAST_OF_A_VOWEL, _LEAST_SHAPES]))


def _is_at_half_rate(speech: AnalysedSpeech, curve: BandCurve) -> bool:
    """Tell whether features were made at half the sample rate that their config says.

    Such features look like a very small child's. Only the shape of the mel scale gives them away.
    """
    stored, sample = speech.features.spectra.cepstra.stored, cast(Sample, speech.sample)
    if stored.band_hz[1] < 4 * stored.band_hz[0]:
        return False
    if curve.match.warp > _HALF_RATE_BELOW or sample.total < stored.in_frames(_HALF_RATE_FRAMES):
        return False
    return half_rate_lead(stored, sample, curve) > _HALF_RATE_MARGIN


def half_rate_lead(stored: FrontEnd, sample: Sample, curve: BandCurve) -> float:
    """Find how much a sample's fit improves if it is read as an adult's at half the stated sample rate.

    The filters are taken to lie where half the rate would have put them.
    """
    matcher, (low, high) = curve.matcher, hz_to_mel(np.array(stored.band_hz))
    halved = np.interp(
        matcher.front_end.edges_mel[[0, -1]], [low, high], [low, hz_to_mel(stored.band_hz[1] / 2)]
    )
    low_hz, high_hz = mel_to_hz(halved).tolist()
    misread = replace(matcher.front_end, low_freq_hz=low_hz, high_freq_hz=high_hz)
    readings = matcher.gaussians.window.readings(misread, _ADULT_WARPS)
    return matcher.best_fit(sample, readings, len(sample.phases)) - curve.match.fit


class Doubts:
    """Collects the speakers who were flagged or whose band is narrow, so as to warn of each kind once."""

    def __init__(self, front_end: FrontEnd | None) -> None:
        self._full_bands = (None, front_end and front_end.whole_band)
        self._flagged: dict[Flag, list[str]] = {flag: [] for flag in Flag}
        self._narrow: dict[tuple[int, int], list[str]] = {}  # by the band in Hz
        self._advice: dict[str, str] = {}

    def add(self, result: "Result") -> None:
        """Note the flags, the band and the advice of one result."""
        for flag in result.flags:
            self._flagged[flag].append(result.key)
        if result.band_hz and result.band not in self._full_bands:
            self._narrow.setdefault(result.band_hz, []).append(result.key)
        if result.advice:
            self._advice[result.key] = result.advice

    def warn(self) -> None:
        """Log the warnings for all the results that were added."""
        for key, advice in islice(self._advice.items(), _MOST_ADVISED):
            log.warning("%s seems to be several speakers: %s", key, advice)
        if len(self._advice) > _MOST_ADVISED:
            log.warning("so do %d more, who have the flag several_voices", len(self._advice) - _MOST_ADVISED)
        for band, keys in sorted(self._narrow.items(), key=lambda item: -len(item[1]))[:_MOST_LISTED]:
            log.warning(
                "%s: the usable band is %d to %d Hz, so only that is scored and warped",
                first_few(keys, _MOST_LISTED),
                *band,
            )
        for flag, keys in self._flagged.items():
            if keys and flag is not Flag.SEVERAL_VOICES:
                log.warning("%s: %s", first_few(keys, _MOST_LISTED), EXPLANATIONS[flag])
