"""Judging a speaker's stretches: which are their speech, and whether those agree on one voice.

Every route decides this here, before any frames are pooled, so that nothing wins by being plentiful. In
turn, a stretch is dropped if it is not speech, if its pitch is raised, if it is faint, or if its warp lies
far from all the others'.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from statistics import median, median_high, median_low
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.speech.bursts import Loudness
from kaldi_vtln.speech.sample import Piece, Reservoir
from kaldi_vtln.speech.scorer_network import UNHEARD, SoundKind
from kaldi_vtln.speech.stretches import STEADY_RANGE, Section, Stretch

SURVEY_FRAMES = 60_000  # of a speaker's stretches stand for them all, which bounds the memory

# These were set by hand on the tuning data that docs/methods.md lists; docs/accuracy.md measures them on
# other speakers and sounds. Frames are counted at the usual shift.

# How plainly a stretch must be speech, as the scorer's log odds. Speech mostly has 5 to 20, and noise has
# less than 0.
_LEAST_ODDS = -3.0  # for a lone stretch, such as a child's word, which gets the benefit of the doubt
_USUAL_ODDS = 1.5  # for a speaker with `_MANY` stretches or more, who can spare the doubtful ones
_MANY = 12
_ODDS_PER_DROPPED = 1.2  # are added for each natural log of all the sound's length over the speech's
_TAIL_SHARE = 0.2  # if less of the sound than this passes, it is only the scorer's mistakes on the rest,
_TAIL_ODDS = 2.0  # unless its median passes by these odds,
_TAIL_FRAMES = 50  # and it is as long as a word with its margins
_WORD_ODDS = 1.0  # are taken from an utterance in which nothing stood out as a burst,
_STEADY_ODDS = 5.0  # or these, if its level is as steady as a noise's

# Which pitch is raised. These pitches are those of a `Guess`, scaled to the average adult's vocal tract.
_RAISED_HZ = 290.0  # above this, the likelihood takes harmonics for formants
_LOW_CUT_PITCH = 0.3  # in log pitch: how much too high it may seem once a telephone has cut its fundamental
_CALM_HZ = 250.0  # raised stretches are dropped only if there is enough speech below this:
_CALM_FRAMES = 500  # so many frames,
_CALM_SHARE = 0.15  # or this share of it all. Less may be raised speech whose pitch was misjudged
_CALM_LOG_WARPS = (math.log(0.92), math.log(1.08))  # those of a usual woman and a usual man
_CALM_PITCHES_HZ = (195.0, 128.0)  # and their pitches; a child's is like a woman's

# Which warp is an outlier.
_STRAY = 0.02  # in log warp: the least by which one person's stretches vary
_OUTLIER_SCALES = 4.0  # times the scale of a guess, with that added, is the furthest from the median warp

# Which stretches are two voices. A separation is the gap between two groups over the deviation within them.
_PITCH_WEIGHT = 0.25  # of log pitch against log warp, on the axis along which the stretches are split
_LEAST_SHARE = 0.12  # of the stretches, and at least two, are in each group
_LEAST_GAP = 0.06  # in log warp between the groups,
_GAP_PER_STRAIN = 0.25  # and so much more for the `strain` of the higher one, as one person's shouting has
_LEAST_SEPARATION = 4.5  # of the warps and the pitches together,
_BY_CHANCE = 2.0  # and so much more over the root of the smaller group's size
_MOST_PITCH_SEPARATION = 4.0  # that counts, so that pitch alone is never enough
_PITCH_DEVIATION = 0.08  # in log pitch: the least that is assumed between one person's stretches


class Fate(str, Enum):
    """This says whether a stretch was used, or why not. Its value is what summary.json holds."""

    USED = "used"
    NOISE = "noise"  # rustling, breath, bangs and whatever else is no voice
    WHISPER = "whisper"
    CRY = "cry"  # an infant's cry, or a sound like one
    RAISED = "raised"  # speech at a very high pitch, from a speaker who has calmer speech too
    FAINT = "faint"  # speech far below the speaker's usual level, as the other side of a call is
    OUTLIER = "outlier"  # speech whose warp is far from that of all the rest

    @property
    def is_speech(self) -> bool:
        """Whether a stretch with this fate was voiced speech, and so has a warp of its own."""
        return self not in _FATE_OF_KIND.values()


_FATE_OF_KIND: dict[int, Fate] = {
    SoundKind.WHISPER: Fate.WHISPER,
    SoundKind.CRY: Fate.CRY,
    SoundKind.NOISE: Fate.NOISE,
}


def _speech_odds(stretch: Stretch) -> float:
    """Give the log odds that a stretch is speech. They are lower for one in which nothing stood out."""
    if not stretch.burst or stretch.burst.loud_frames:
        return stretch.guess.speech_odds
    return stretch.guess.speech_odds - (_STEADY_ODDS if _is_steady(stretch) else _WORD_ODDS)


def _is_steady(stretch: Stretch) -> bool:
    """Tell whether a stretch is a whole utterance whose level hardly changes."""
    return bool(stretch.burst and not stretch.burst.loud_frames and stretch.burst.height < STEADY_RANGE)


def _kind_if_not_speech(stretch: Stretch) -> int:
    """Give the `SoundKind` of a stretch that is not speech. No whisper or cry is steady, as a hiss is."""
    return SoundKind.NOISE if _is_steady(stretch) else int(stretch.guess.otherwise)


def pitch_bias(band: Band | None) -> float:
    """Give the most by which the scorer may put the log pitch too high, in recordings with this band."""
    return _LOW_CUT_PITCH if band and band.first else 0.0


def raised_hz(band: Band | None) -> float:
    """Give the pitch of a `Guess` above which a voice counts as raised, in recordings with this band."""
    return _RAISED_HZ * math.exp(pitch_bias(band))


def _is_whisper(stretch: Stretch) -> bool:
    """Tell whether a stretch is likelier to be a whisper than a cry or a noise."""
    return _kind_if_not_speech(stretch) == SoundKind.WHISPER


class Rule(NamedTuple):
    """A rule says which stretches of one speaker count. The default takes all that may be speech."""

    least_odds: float = _LEAST_ODDS
    highest_hz: float = np.inf  # of the pitch
    loudness: Loudness = Loudness()
    log_warp: float | None = None  # from which outliers are measured, if the stretches are one voice's
    takes_whispers: bool = False  # as it does if most of the sound is whispers, and none is speech

    def fate(self, stretch: Stretch) -> Fate:
        """Say whether a stretch is used, or else give the first reason against it."""
        guess = stretch.guess
        if _speech_odds(stretch) < self.least_odds and not (self.takes_whispers and _is_whisper(stretch)):
            return _FATE_OF_KIND[_kind_if_not_speech(stretch)]
        if guess.pitch_hz > self.highest_hz:
            return Fate.RAISED
        if stretch.burst and not self.loudness.owns(stretch.burst):
            return Fate.FAINT
        if self.log_warp is not None and (
            abs(guess.log_warp - self.log_warp) > _OUTLIER_SCALES * math.hypot(guess.scale, _STRAY)
        ):
            return Fate.OUTLIER
        return Fate.USED

    def used(self, stretches: Iterable[Stretch]) -> list[Stretch]:
        """Keep the stretches that count."""
        return [each for each in stretches if self.fate(each) is Fate.USED]


class Guesses(NamedTuple):
    """These are the scorer's guesses for S stretches, with an array `(S,)` for each field of a `Guess`."""

    log_warp: Array
    scale: Array
    pitch_hz: Array
    speech_odds: Array

    @classmethod
    def of(cls, stretches: Iterable[Stretch]) -> "Guesses":
        """Gather the guesses of some stretches, without those that the scorer did not hear."""
        heard = [each.guess[:4] for each in stretches if each.guess != UNHEARD]
        return cls(*np.array(heard).reshape(-1, 4).T)

    @property
    def size(self) -> int:
        """The number of stretches, S."""
        return len(self.scale)

    @property
    def usual_pitch_hz(self) -> float:
        """The geometric mean of the pitches, or 0 if there are none."""
        return math.exp(np.log(self.pitch_hz).sum() / self.size) if self.size else 0.0

    @property
    def usual_odds(self) -> float:
        """The median of the log odds of speech."""
        return median(self.speech_odds.tolist())

    @property
    def log_pitch(self) -> Array:
        """The log of each stretch's pitch as it was spoken."""
        return np.log(self.pitch_hz) - self.log_warp

    @property
    def strain(self) -> float:
        """The log of the pitch over that of calm speakers with the same warp. Shouting gives 0.2 or more."""
        calm_hz = np.interp(self.log_warp.sum() / self.size, _CALM_LOG_WARPS, _CALM_PITCHES_HZ)
        return math.log(self.usual_pitch_hz / calm_hz)


@dataclass(frozen=True, eq=False)
class Selection:
    """A selection says what became of one speaker's stretches.

    Attributes:
        rule: What decided.
        stretches: Those that were judged, in order. Of a long speaker, they are a random part.
        positions: The speaker's frames before each, with their utterances laid end to end.
        fates: What became of each.
        is_whole: Whether these are all the speaker's stretches.
        two_voices: The two log warps against the adults, if the speech seems to be several people's.
        frames: The frames of all the speaker's stretches, by their fate.
        num_frames: The frames of all their utterances.
    """

    rule: Rule
    stretches: Sequence[Stretch]
    positions: Sequence[int]
    fates: Sequence[Fate]
    is_whole: bool
    two_voices: tuple[float, float] | None
    frames: Mapping[Fate, float]
    num_frames: int

    @cached_property
    def guesses(self) -> Guesses:
        """The scorer's guesses for the stretches that are used, as far as it heard them."""
        return Guesses.of(
            each for each, fate in zip(self.stretches, self.fates, strict=True) if fate is Fate.USED
        )


class Candidates:
    """This collects one speaker's stretches in bounded memory, and then selects among them.

    Those that are plainly not speech are kept apart, so that they can never crowd the speech out.
    """

    def __init__(self, most_frames: int = SURVEY_FRAMES) -> None:
        self.likely, self._unlikely = Reservoir(most_frames), Reservoir(most_frames)
        self.num_frames = 0

    def add(self, section: Section, stretches: Iterable[Stretch]) -> None:
        """Take the next section of the speaker's utterances, with its stretches."""
        for stretch in stretches:
            is_likely = _speech_odds(stretch) >= _LEAST_ODDS or _is_whisper(stretch)
            reservoir = self.likely if is_likely else self._unlikely
            reservoir.add(Piece.of(section, stretch, self.num_frames, with_frames=is_likely))
        self.num_frames += len(section.level)

    @property
    def amounts(self) -> Array:
        """The frames `(2,)` of all the stretches that are likely to be speech, and of all the others."""
        return np.array([self.likely.given_frames, self._unlikely.given_frames])

    def copy(self) -> "Candidates":
        """Make a collection with the same stretches, which can take more without changing this one."""
        other = Candidates()
        other.likely, other._unlikely = self.likely.copy(), self._unlikely.copy()
        other.num_frames = self.num_frames
        return other

    def select(
        self, frame_weight: float, rule: Rule | None = None, *, band: Band | None = None
    ) -> tuple[Selection, list[Piece]]:
        """Judge the stretches, whose frames each count for `frame_weight`, and give the used pieces too.

        The rule is found from the stretches themselves, unless one is given. It allows for the
        `pitch_bias` of the recordings' `band`, if that is known.
        """
        two_voices = None
        if rule is None:
            dropped = self._unlikely.given_frames / self.likely.weight
            likely = [piece.stretch for piece in self.likely]
            rule, two_voices = _rule_for(likely, dropped, frame_weight, raised_hz(band))
        weighted = ((piece, own.weight) for own in (self.likely, self._unlikely) for piece in own)
        ordered = sorted(weighted, key=lambda each: each[0].position)
        pieces = [piece for piece, _ in ordered]
        fates, frames = [rule.fate(piece.stretch) for piece in pieces], dict.fromkeys(Fate, 0.0)
        for (piece, weight), fate in zip(ordered, fates, strict=True):
            frames[fate] += weight * _length([piece.stretch])
        selection = Selection(
            rule,
            stretches=[piece.stretch for piece in pieces],
            positions=[piece.position for piece in pieces],
            fates=fates,
            is_whole=self.likely.weight == self._unlikely.weight == 1,
            two_voices=two_voices,
            frames=frames,
            num_frames=self.num_frames,
        )
        return selection, [piece for piece, fate in zip(pieces, fates, strict=True) if fate is Fate.USED]


def _length(stretches: Iterable[Stretch]) -> int:
    """Count the frames of some stretches."""
    return sum(each.end - each.start for each in stretches)


def _rule_for(
    likely: list[Stretch], dropped_frames: float, frame_weight: float, highest_hz: float
) -> tuple[Rule, tuple[float, float] | None]:
    """Find the rule for a speaker's likely stretches, beside which so many frames were plainly not speech.

    Each part of the rule is found from the stretches that the parts before it have left. The result also has
    `Selection.two_voices`.
    """
    rule = Rule(_least_odds(likely, dropped_frames, frame_weight))
    if not (speech := rule.used(likely)):
        whispered = _length(filter(_is_whisper, likely))
        return rule._replace(takes_whispers=2 * whispered > dropped_frames + _length(likely)), None
    calm = _length(each for each in speech if each.guess.pitch_hz <= _CALM_HZ)
    if calm >= min(_CALM_FRAMES / frame_weight, _CALM_SHARE * _length(speech)):
        rule = rule._replace(highest_hz=highest_hz)
        speech = [each for each in speech if each.guess.pitch_hz <= highest_hz]
    rule = rule._replace(loudness=Loudness.of([each.burst for each in speech if each.burst]))
    guesses = Guesses.of(rule.used(speech))
    if guesses.size < 3:
        return rule, None
    if voices := two_voices(guesses):
        return rule, voices
    return rule._replace(log_warp=median(guesses.log_warp.tolist())), None


def _least_odds(likely: Sequence[Stretch], dropped_frames: float, frame_weight: float) -> float:
    """Find how plainly a stretch must be speech. The more of the sound is not speech, the plainer it must be.

    Otherwise the scorer's few mistakes on an hour of rustling would outweigh a minute of speech.
    """
    if not likely:
        return _LEAST_ODDS
    total = dropped_frames + _length(likely)
    count = len(likely) * total / _length(likely)
    least = usual = _LEAST_ODDS + (_USUAL_ODDS - _LEAST_ODDS) * min(math.log(count, _MANY), 1)
    while kept := _length(each for each in likely if _speech_odds(each) >= least):
        if (needed := usual + _ODDS_PER_DROPPED * math.log(total / kept)) <= least:
            break
        least = needed
    if not 0 < kept < _TAIL_SHARE * total:
        return least
    passed = median(odds for odds in map(_speech_odds, likely) if odds >= least)
    return least if passed >= least + _TAIL_ODDS and kept * frame_weight >= _TAIL_FRAMES else np.inf


def two_voices(guesses: Guesses) -> tuple[float, float] | None:
    """Split some stretches into two groups, and give their log warps if those seem to be two people's.

    The split is the one that best separates warp and pitch together. The groups are two voices if their warps
    lie well apart, and if each is tight beside the gap between them.
    """
    count, fewest = guesses.size, max(2, round(_LEAST_SHARE * guesses.size))
    if count < 2 * fewest:
        return None
    log_warp, log_pitch = guesses.log_warp, guesses.log_pitch
    axis = log_warp - _PITCH_WEIGHT * log_pitch
    order, sizes = axis.argsort(), np.arange(fewest, count - fewest + 1)
    sums = (axis[order] - axis.sum() / count).cumsum()[sizes - 1]
    size = sizes[(sums**2 / (sizes * (count - sizes))).argmax()]  # Otsu's threshold
    higher, lower = order[:size], order[size:]
    # Each median is taken on the side of the other group, so that neither is an outlier's.
    warps = median_high(log_warp[higher].tolist()), median_low(log_warp[lower].tolist())
    if (gap := warps[1] - warps[0]) < _LEAST_GAP:
        return None
    if gap < _LEAST_GAP + _GAP_PER_STRAIN * Guesses(*(each[higher] for each in guesses)).strain:
        return None
    of_warps = _separation(log_warp[lower], log_warp[higher], float(guesses.scale.mean()))
    of_pitches = _separation(log_pitch[higher], log_pitch[lower], _PITCH_DEVIATION)
    needed = _LEAST_SEPARATION + _BY_CHANCE / math.sqrt(min(size, count - size))
    return warps if of_warps + min(of_pitches, _MOST_PITCH_SEPARATION) >= needed else None


def _separation(above: Array, below: Array, least_deviation: float) -> float:
    """Divide the gap between two groups' medians by the robust deviation within them."""
    distances = sum(float(np.abs(each - median(each.tolist())).sum()) for each in (above, below))
    deviation = math.sqrt(math.pi / 2) * distances / (len(above) + len(below) - 2)  # as for a Gaussian
    return (median_low(above.tolist()) - median_high(below.tolist())) / max(deviation, least_deviation)
