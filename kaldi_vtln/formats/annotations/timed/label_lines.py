"""What the label files of TIMIT, HTK and Audacity share: a start, an end and a label on each line."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, SoundFacts, Surroundings
from kaldi_vtln.formats.annotations.roles import are_codes
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody, is_pause
from kaldi_vtln.formats.annotations.timed.label_speakers import speakers_in
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Line
from kaldi_vtln.formats.annotations.timed.stamps import (
    NUMBER,
    SLACK_SECONDS,
    Stamp,
    as_count,
    as_seconds,
    moved,
    number,
)
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

HTK_UNIT, HTK_UNITS_PER_SECOND = "units of 100 ns", 1e7
USUAL_RATE = 16000  # in Hz; TIMIT's, which is near enough to any other to tell phones, words and turns apart
NO_SPEAKERS = "its labels are words or events, and no speakers"
_LABEL_LINE = re.compile(rf"\s*(-?{NUMBER})\s+(-?{NUMBER})(?:\s+(.*))?")

# These were chosen by hand; no measurement is recorded.
_LEAST_LONE_END = 1000  # of a count of samples or of 100 ns; smaller numbers may be words
_LONGEST_PHONE_SECONDS = 0.15  # the median of a file whose labels are phones
_LONGEST_PHONE_LETTERS = 3
_SURE_REACH = 0.5  # the share of the recording that labels must reach for their usual unit to be beyond doubt
_FULL_REACH = 0.9  # the share that they must reach in another unit for that to be taken instead
_LEAST_REACH = 0.01  # below this share, the usual unit is not believed


class Label(NamedTuple):
    """One line. The `seconds` of its two stamps are as written, whatever their unit."""

    start: Stamp
    end: Stamp
    text: str


def labels_in(lines: Iterable[Line]) -> list[Label] | None:
    """Parse lines that each have a start and an end, or give None if one of them does not."""
    labels = []
    for line in lines:
        if not (match := _LABEL_LINE.fullmatch(line.text)):
            return None
        start, end = (Stamp(line.span(match, group), number(match[group])) for group in (1, 2))
        if start.seconds > end.seconds:
            return None
        labels.append(Label(start, end, (match[3] or "").strip()))
    return labels


def counted_labels(lines: Sequence[Line]) -> list[Label] | None:
    """Parse lines whose times are whole numbers, or give None if they are only words that start with numbers.

    A lone line must start at 0, as a TIMIT sentence does, or have tabs.
    """
    if not (labels := labels_in(lines)):
        return None
    if max(label.end.seconds for label in labels) < _LEAST_LONE_END:
        has_words = any(character.isalpha() for label in labels for character in label.text)
        return labels if len(labels) > 1 and has_words else None
    return labels if len(labels) > 1 or not labels[0].start.seconds or "\t" in lines[0].text else None


def words_of(labels: Sequence[Label], per_second: float) -> str | None:
    """Join the labels that are not pauses, or give None if they are so short that they must be phones."""
    said = [label for label in labels if not is_pause(label.text)]
    if len(said) > 2 and all(len(label.text) <= _LONGEST_PHONE_LETTERS for label in said):
        lengths = (label.end.seconds - label.start.seconds for label in said)
        if median(lengths) / per_second < _LONGEST_PHONE_SECONDS:
            return None
    return joined(label.text for label in sorted(said, key=lambda label: label.start.seconds)) or None


def cues_of(labels: Iterable[Label], per_second: float) -> list[SpeakerTurn]:
    """Give each label that lasts some time as a turn with a text and no speaker, in seconds."""
    return [
        SpeakerTurn(
            OWN_RECORDING, "", None, max(start.seconds, 0) / per_second, end.seconds / per_second, text
        )
        for start, end, text in labels
        if max(start.seconds, 0) < end.seconds
    ]


def stamps_of(labels: Iterable[Label]) -> list[Stamp]:
    """List the starts and ends of some labels."""
    return [stamp for label in labels for stamp in (label.start, label.end)]


@dataclass(frozen=True, kw_only=True)
class CountedLabels(TimedText):
    """Labels whose times are counts, in a unit that the file does not state. Its stamps hold the counts.

    Attributes:
        labels: Its lines, unless its suffix says that they are words or phones.
        usual_unit: That of its format: "samples" or `HTK_UNIT`.
        given_unit: The unit that the user has named, if any.
    """

    labels: Sequence[Label]
    usual_unit: str
    given_unit: str = ""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give turns if the labels are names. The recording is opened only if they seem to be."""
        if not self._seem_names() or not (sound := surroundings.sound()):
            surroundings.note(NO_SPEAKERS)
            return []
        turns, doubts = speakers_in(cues_of(self.labels, self._per_second(sound, surroundings)))
        for text in doubts:
            surroundings.doubt(text)
        return turns

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give the words, which are none if the labels are only names."""
        if self._seem_names() and (turns := list(self.turns(surroundings))):
            return joined(turn.text for turn in turns) or None
        return self.words

    def _seem_names(self) -> bool:
        """Tell whether the labels are speakers' codes, or would be taken for names in the usual unit."""
        usual = HTK_UNITS_PER_SECOND if self.usual_unit == HTK_UNIT else USUAL_RATE
        names = {each.text for each in self.labels if not is_pause(each.text) and not is_nobody(each.text)}
        return are_codes(names) or bool(speakers_in(cues_of(self.labels, usual))[0])

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Give an edit for each time that has changed, in the unit that fits the recording."""
        if not (sound := changes.sound()):
            raise VtlnError("no recording of its name was found, so the unit of its times is not known")
        per_second = self._per_second(sound, changes)
        spelling = as_seconds if per_second == 1 else as_count(per_second)
        stamps = (each._replace(seconds=each.seconds / per_second, spelling=spelling) for each in self.stamps)
        return moved(self.source.text, stamps, lambda moment, _: changes.time(moment))

    def _per_second(self, sound: SoundFacts, surroundings: Surroundings) -> float:
        """Choose the unit by how far the last label reaches into the recording, and count it in a second."""
        units = {"samples": sound.rate, HTK_UNIT: HTK_UNITS_PER_SECOND, "milliseconds": 1e3, "seconds": 1}
        last = max((stamp.seconds for stamp in self.stamps), default=0)
        reaches = {
            unit: last / count / max(sound.seconds, 1e-9)
            for unit, count in units.items()
            if last / count <= sound.seconds + SLACK_SECONDS
        }
        usual = reaches.get(self.usual_unit, 0)
        if usual >= _SURE_REACH or not last or sound.seconds == float("inf"):
            return units[self.usual_unit]
        if self.given_unit in reaches:
            return units[self.given_unit]
        best = max(reaches, key=reaches.__getitem__, default=self.usual_unit)
        is_usual_plausible = usual >= _LEAST_REACH
        if reaches.get(best, 0) >= (_FULL_REACH if is_usual_plausible else _LEAST_REACH):
            unit = best
        elif is_usual_plausible or (self.usual_unit in reaches and best == self.usual_unit):
            unit = self.usual_unit
        else:
            raise VtlnError("its times fit its recording in no unit that is known; name one with `time_unit`")
        if {unit, best} != {self.usual_unit}:
            surroundings.doubt(f"its times are taken to be in {unit}; if they are not, pass `time_unit`")
        return units[unit]
