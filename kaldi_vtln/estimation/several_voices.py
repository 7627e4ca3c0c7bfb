"""Checking whether one "speaker" is two people, whose files, folders or channels peak at different warps.

The parts are compared with a built-in voice, whatever the target is. This costs several times as much as the
warp itself, so it is done only for speakers whose names were guessed from the layout of a dataset.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import check_fit
from kaldi_vtln.estimation.evidence.fixed_band import FixedBand
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import AnalysedSpeech, Analysis, analyse
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.utterances import Origins, Speaker, SpeakerInfo, Utterance
from kaldi_vtln.targets.reference_target import reference_target
from kaldi_vtln.targets.target import Target
from kaldi_vtln.targets.voices import VOICES, built_in

# No tuning of these is recorded. benchmarks/pools.py measures them together, on single speakers and on pools
# of a man and a woman from AN4, speechocean762 and other corpora; docs/corpora.md has the counts.
_STRAY = 0.025  # in log warp: the standard deviation of one person's warp between recordings
_LEAST_GAP = 0.1  # in log warp: how far apart the warps of two people must lie
_ODD_FRAMES = (50, 150, 600)  # frames of speech in a part
_ODD_SHARES = (0.2, 0.03, 0.002)  # the share of parts of each such length whose curve is an outlier
_SHARES = (0.15, 0.5, 0.85)  # the shares of the parts that the first voice may have
LEAST_ODDS = 2.0  # the natural log of the odds of two voices at which a speaker is flagged
_CLEAR_ODDS = -0.5  # the log odds below which the first parts settle that there is one voice
_FIRST_PARTS = 8  # parts that are scored at first; more follow only if those leave doubt
_MOST_PARTS = 32  # parts that are scored in all
_PART_FRAMES = 500  # frames, at the usual shift, in each part that a long utterance is cut into
_SCORED_FRAMES = 200  # frames that are sampled from each part's speech
_FEWEST_FRAMES = 25  # frames of speech that a part needs in order to count


class TwoVoices(NamedTuple):
    """The two warps that best explain a speaker's parts, and the log odds of those against one warp."""

    log_odds: float
    warps: tuple[float, float]


def two_voices(grid: Array, curves: Array, frames: Array) -> TwoVoices:
    """Compare the best mixture of two warps with the best single warp, as models of a speaker's parts.

    The N parts have `curves` `(N, W)`, and `frames` `(N,)` of speech, counted at the usual shift.
    """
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


class _Part(NamedTuple):
    """The fixed band's curve for one part of a speaker, and its frames of speech at the usual shift."""

    curve: Array
    frames: float


def _spread(count: int) -> list[int]:
    """Order the indices below `count` so that the first few, however many, are spread evenly."""
    return np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1, kind="stable").tolist()


def _compared(parts: Sequence[_Part]) -> TwoVoices:
    """Run `two_voices` on some parts. Fewer than two count as one voice."""
    if len(parts) < 2:
        return TwoVoices(-np.inf, (1.0, 1.0))
    curves, frames = zip(*parts, strict=True)
    return two_voices(Options().grid, np.array(curves), np.array(frames))


class _PartScorer:
    """Scores short parts of speech alone, in the fixed band, against the built-in adults."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._target = reference_target(built_in(VOICES[0], front_end), Options(), doubts_rate=False)
        self._analysis = cast(Analysis, self._target.analysis)._replace(sample_frames=_SCORED_FRAMES)
        self._fixed_band = lru_cache(32)(lambda band: FixedBand(self._target.view(band)))

    def __call__(self, feats: Array, highest_hz: float) -> _Part | None:
        """Give the curve of some features, unless they have too little speech or do not fit."""
        if len(feats) < _FEWEST_FRAMES:
            return None
        moments, info = Moments.from_stats(cmvn_stats(feats)), SpeakerInfo(highest_hz=highest_hz)
        speech = analyse(Speaker("", moments, lambda: [Utterance("", feats)], info=info), self._analysis)
        if (frames := cast(Sample, speech.sample).total * self._target.frame_weight) < _FEWEST_FRAMES:
            return None
        curve = self._fixed_band(speech.features.band)(speech, ())
        if not curve or check_fit(self._target, speech, curve).flags:
            return None
        return _Part(curve.scores, frames)


@lru_cache(4)
def _part_scorer(front_end: FrontEnd) -> _PartScorer | None:
    """Make the scorer of parts for a front end, or give None if there can be none."""
    try:
        return _PartScorer(front_end)
    except VtlnError:  # the built-in voice does not serve this front end
        return None


def _pieces(origins: Origins, size: int) -> list[tuple[str, Array]]:
    """Cut out pieces of about `size` frames that are spread over a speaker's utterances, and through each."""
    keys, cut = origins.utterances, []
    for key in (keys[place] for place in _spread(len(keys))[:_MOST_PARTS]):
        if (feats := origins.feats(key)) is not None:
            pieces = np.array_split(feats, max(1, len(feats) // size))
            cut.append([(key, pieces[place].copy()) for place in _spread(len(pieces))[:_MOST_PARTS]])
    in_turn = (own[number] for number in range(_MOST_PARTS) for own in cut if number < len(own))
    return list(islice(in_turn, 2 * _MOST_PARTS))


def several_voices(speech: AnalysedSpeech, target: Target) -> str:
    """Compare the parts of a speaker, and if they seem to be several people, say how to separate them.

    The result is that advice with its reason, or an empty string for one voice.
    """
    origins, highest_hz = speech.speaker.info.origins, speech.speaker.info.highest_hz
    front_end = target.front_end
    if not (origins and front_end and (score := _part_scorer(front_end))):
        return ""
    for sides in origins.sides() if origins.sides else ():
        voices = _compared([part for feats in sides if (part := score(feats, highest_hz))])
        if voices.log_odds > 0:
            return _advice(voices, "channels", "`speakers=channel`")
    pieces = _pieces(origins, front_end.in_frames(_PART_FRAMES))
    if len(pieces) < 2:
        return ""
    scored = ((key, part) for key, feats in pieces if (part := score(feats, highest_hz)))
    parts = list(islice(scored, _FIRST_PARTS))
    if _compared([part for _, part in parts]).log_odds < _CLEAR_ODDS:
        return ""
    parts += islice(scored, _MOST_PARTS - _FIRST_PARTS)
    if (voices := _compared([part for _, part in parts])).log_odds < LEAST_ODDS:
        return ""
    return _advice(voices, *origins.way_to_separate([key for key, _ in parts]))


def _advice(voices: TwoVoices, parts: str, remedy: str) -> str:
    low, high = voices.warps
    return f"its {parts} have warps near {low:.2f} and {high:.2f}; separate them with {remedy}"
