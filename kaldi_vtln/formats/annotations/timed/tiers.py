"""Deciding which tiers of an annotation are people, and which are words, phones, events or notes."""

import re
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from kaldi_vtln.formats.annotations.document import OWN_RECORDING
from kaldi_vtln.formats.annotations.roles import are_codes, is_person
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody, is_pause
from kaldi_vtln.formats.annotations.timed.timed_text import joined, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# Tiers with these names hold what is said, in larger or smaller pieces.
_SAID = (
    r"words?|turns?|utterances?|utts?|sentences?|phrases?|text|tx|transcri(?:pt(?:ion)?s?|ção|pción)|speech|"
    r"ipus?|ort(?:ho(?:graph(?:y|ic|e))?)?|ort-mau|trn|tokens?|(?-i:[Mm]ots?|MOTS)|palabras?|wort|wörter|woorden|parole"
)
# These divide the same speech in other ways, or say something of it.
_ABOUT_SPEECH = (
    r"phon(?:es?|s|emes?|emic|etics?|o)?|syll?(?:ables?|abes?|s)?|seg(?:ments?|s)?|vowels?|consonants?|ipa|"
    r"(?:kan-)?mau|kan|mas|morph(?:s|emes?|ology)?|pos|lemmas?|translations?|gloss(?:es)?|ft|ref|tones?|"
    r"breaks?|stress|accents?|pitch|f0|prosody|intonation|tobi|vot|closures?|bursts?|formants?|creak|"
    r"disfluenc(?:y|ies)|errors?|language|emotions?|vcm|lex|mwu|xds"
)
# These mark anything else: events, gestures, the parts of an experiment, and the annotator's own work.
_OTHER = (
    r"notes?|comments?|remarks?|misc|silences?|pauses?|noises?|events?|labels?|default|sounds?|music|vad|"
    r"laugh(?:s|ter)?|overlaps?|background|gestures?|gaze|actions?|activity|topics?|tasks?|trials?|blocks?|"
    r"items?|targets?|fillers?|carriers?|frames?|primes?|prompts?|stimul(?:us|i)|responses?|conditions?|"
    r"keywords?|repetitions?|questions?|answers?|sections?|chunks?|contexts?|codes?|code_num|on_off|"
    r"annotations?|tiers?|intervals?"
)
# "anna - words" and "words@anna" are levels of Anna's speech. A bare level may have a number.
_LEVEL = re.compile(
    rf"['\"]?(?:(?P<before>.+?)(?: - |[-_@.]|(?P<space> |(?-i:(?<=[a-z])(?=[A-Z])))))??"
    rf"(?:(?P<said>{_SAID})|(?P<about>{_ABOUT_SPEECH})|{_OTHER})"
    r"(?:[ _-]?[0-9]{1,2}|(?: - |[-_@. ])(?P<after>.+))?['\"]?",
    re.IGNORECASE,
)
_SPEAKER_TIERS = {"speaker", "speakers", "turns", "diarization", "diarisation"}  # whose labels are the names

# These were chosen by hand; no measurement is recorded.
_MOST_OVERLAP = 0.7  # share of a tier's time; speakers take turns, but levels of the same speech overlap
_LONGEST_GAP_SECONDS = 0.3  # between the words of one turn
_MOST_SPEAKERS = 20  # different labels in a tier whose labels are the speakers' names
_MOST_NAME_WORDS = 4  # in one of those labels
_SHORTEST_SECONDS = 0.12  # of a speaker's median interval; shorter ones mark bursts, closures and the like


class Interval(NamedTuple):
    """A labelled stretch of a tier, in seconds."""

    start: float
    end: float
    label: str


class Tier(NamedTuple):
    """One tier of intervals.

    Attributes:
        name: Its name.
        intervals: In any order.
        participant: The person whom the file itself says that it belongs to, if any.
        has_pauses: Whether the time between its annotations has intervals too. If not, an interval with no
            label is speech that nobody has transcribed yet.
    """

    name: str
    intervals: Sequence[Interval]
    participant: str = ""
    has_pauses: bool = True


class Reading(NamedTuple):
    """How the tiers of one annotation were taken."""

    turns: list[SpeakerTurn]
    words: str | None  # None if there are none, or if they are just those of the turns
    owners: dict[str, str]  # the speaker of each tier that has one, by the tier's name
    notes: list[str]
    are_one_speech: bool = False  # whether the speakers' tiers cover the same time, as levels of one voice do


def _level(name: str) -> re.Match[str] | None:
    """Split a tier's name into a level and its owner. A role is no level, though `Target_Child` looks it."""
    return None if is_person(name) else _LEVEL.fullmatch(name)


def level_of(name: str) -> str:
    """Tell what a tier's name says that it holds: what is "said", something "about" that, or "other" things.

    The result is empty if the name says nothing of the kind, as a person's does not.
    """
    if not (level := _level(name)):
        return ""
    return "said" if level["said"] else "about" if level["about"] else "other"


def _spoken(tier: Tier) -> Tier:
    """Put a tier's intervals in order, without its pauses."""
    own = (Interval(start, end, label.strip()) for start, end, label in tier.intervals if max(start, 0) < end)
    return tier._replace(
        intervals=sorted(each for each in own if not (tier.has_pauses and is_pause(each.label)))
    )


def _as_turns(intervals: Sequence[Interval]) -> list[Interval]:
    """Join intervals that follow each other closely, such as words, into turns."""
    turns = [[intervals[0]]]
    for interval in intervals[1:]:
        if interval.start - turns[-1][-1].end > _LONGEST_GAP_SECONDS:
            turns.append([])
        turns[-1].append(interval)
    return [
        Interval(own[0].start, max(each.end for each in own), joined(each.label for each in own))
        for own in turns
    ]


def _overlap(one: Sequence[Interval], other: Sequence[Interval]) -> float:
    """Measure the share of the shorter tier's time that the other tier covers too."""
    spans, edges = (np.array([each[:2] for each in own]) for own in (one, other))
    covered = np.cumsum(np.diff(edges.ravel(), prepend=edges[0, 0]) * (np.arange(edges.size) % 2))
    both = np.diff(np.interp(spans, edges.ravel(), covered)).sum()
    return float(both / max(min(np.diff(spans).sum(), covered[-1]), 1e-9))


def owner_of(tier: Tier) -> str:
    """Name the person whom a tier belongs to, or give an empty name if it is nobody's."""
    if tier.participant:
        return tier.participant
    if level := _level(tier.name):
        is_named_after = level["said"] or "@" in tier.name  # "vowel quality" is nobody's
        person = level["before"] or (level["after"] if is_named_after else None) or ""
        is_adjective = level["space"] is not None and person.islower() and not is_person(person)  # "key word"
        return "" if is_adjective or _level(person) or is_nobody(person) else person
    return "" if is_nobody(tier.name) else tier.name.rstrip("*")  # some labs star the tiers that matter most


def _rank(tier: Tier) -> int:
    """Rank a tier as a record of when its owner speaks: 0 for words, 1 for phones and such, 2 if none."""
    if tier.name != tier.participant and (level := level_of(tier.name)):
        return ("said", "about", "other").index(level)
    are_turns = median(each.end - each.start for each in tier.intervals) >= _SHORTEST_SECONDS
    return 0 if are_turns else 2


def _has_names(tier: Tier) -> bool:
    """Tell whether a tier's labels are the names of the speakers."""
    labels = {each.label for each in tier.intervals if each.label and not is_nobody(each.label)}
    if tier.name.lower() in _SPEAKER_TIERS:
        are_short = all(len(label.split()) <= _MOST_NAME_WORDS for label in labels)
        return 0 < len(labels) <= _MOST_SPEAKERS and are_short
    is_of_speech = level_of(tier.name) in ("said", "about") or is_person(tier.name) or tier.participant
    return len(labels) > 1 and are_codes(labels) and min(map(len, labels)) > 1 and not is_of_speech


def _words(tiers: Sequence[Tier]) -> str | None:
    """Give the transcript of one speaker's tiers: the first tier of words or sentences, or the only tier."""
    for tier in tiers:
        is_only = len(tiers) == 1 and level_of(tier.name) != "about"
        if level_of(tier.name) == "said" or is_only:
            return joined(each.label for each in tier.intervals if not is_only or not is_nobody(each.label))
    return None


def _are_one_speech(people: dict[str, Tier]) -> bool:
    """Tell whether tiers that might be people cover the same time, so that they are levels of one speech."""
    tiers = sorted(people.values(), key=lambda own: -sum(each.end - each.start for each in own.intervals))
    if len(tiers) < 2 or are_codes(people) or all(tier.participant or is_person(tier.name) for tier in tiers):
        return False
    return all(_overlap(tiers[0].intervals, other.intervals) > _MOST_OVERLAP for other in tiers[1:])


def _without_remarks(people: dict[str, Tier]) -> dict[str, Tier]:
    """Leave out the tiers that lie over the speech of several roles' tiers, as those of gestures do."""
    roles = [tier for owner, tier in people.items() if is_person(owner)]
    if len(roles) < 2:
        return people
    spoken = _as_turns(sorted(each for tier in roles for each in tier.intervals))
    return {
        owner: tier
        for owner, tier in people.items()
        if is_person(owner) or tier.participant or _overlap(tier.intervals, spoken) <= _MOST_OVERLAP
    }


def _turns(owner: str, tier: Tier) -> list[SpeakerTurn]:
    """Give the turns in a person's tier. They have no text if its labels are phones or the like."""
    intervals = _as_turns(tier.intervals) if level_of(tier.name) else tier.intervals
    are_words = _rank(tier) == 0
    return [
        SpeakerTurn(OWN_RECORDING, owner, None, start, end, label if are_words and label else None)
        for start, end, label in intervals
    ]


def read_tiers(all_tiers: Sequence[Tier]) -> Reading:
    """Find the speakers and the words in an annotation's tiers.

    A tier with a name such as `speaker` has the speakers as its labels. Otherwise each person's turns are
    the labelled intervals of their first tier of speech.
    """
    tiers = [tier for tier in map(_spoken, all_tiers) if tier.intervals]
    if named := next(filter(_has_names, tiers), None):
        turns = [
            SpeakerTurn(OWN_RECORDING, label, None, start, end)
            for start, end, label in named.intervals
            if not is_nobody(label)
        ]
        others = [tier for tier in tiers if tier is not named]
        notes = [f"the labels of the tier {named.name} are the speakers", *_no_speakers(others)]
        return Reading(turns, _words(others) or None, {}, notes)
    people: dict[str, Tier] = {}
    for tier in sorted(tiers, key=_rank):
        if (owner := owner_of(tier)) and _rank(tier) < 2:
            people.setdefault(owner, tier)
    people = _without_remarks(people)
    turns = [turn for owner, tier in people.items() for turn in _turns(owner, tier)]
    owners = {tier.name: owner_of(tier) for tier in tiers if owner_of(tier) in people}
    notes = _no_speakers([tier for tier in tiers if tier is not people.get(owner_of(tier))])
    are_one_speech = _are_one_speech(people)
    words = None if len(people) > 1 and not are_one_speech else _words(tiers) or None
    return Reading(turns, words, owners, notes, are_one_speech)


def _no_speakers(tiers: Sequence[Tier]) -> list[str]:
    """Make the note that names the tiers that give no turns, if there are any."""
    return [f"these tiers are no speakers: {listed((tier.name for tier in tiers), 12)}"] if tiers else []
