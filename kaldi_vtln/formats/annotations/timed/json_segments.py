"""One recording's segments or words in JSON, as recognisers, diarisers and their services write them.

Whisper, WhisperX, whisper.cpp, Vosk, pyannote, AssemblyAI, Deepgram, AWS and others all write lists of
objects that have a start and an end, so one reader takes them by that shape. JSON whose rows name their
recordings is a manifest, which `tables/` reads.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.json_text import load_json, write_json
from kaldi_vtln.formats.annotations.timed.json_items import (
    SOUND_NAME,
    Item,
    all_items,
    channel_numbers,
    file_keys,
    is_manifest,
    possible_speakers,
    texts_with_times,
    timed_lists,
    unknown_times,
    unusual_lists,
)
from kaldi_vtln.formats.annotations.timed.json_times import (
    SAMPLES,
    JsonTime,
)
from kaldi_vtln.formats.annotations.timed.timed_text import joined, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_WHISPER_WINDOW_SECONDS = 30.0  # a recogniser may let its last segment run on this far past the recording
_LONGEST_GAP_SECONDS = 0.3  # between the words of one turn; chosen by hand
_LEAST_REACH = 0.5  # the share of a recording that times must reach to settle their unit; chosen by hand


def _as_turns(words: Sequence[SpeakerTurn]) -> list[SpeakerTurn]:
    """Join one speaker's words that follow each other closely."""
    turns: list[SpeakerTurn] = []
    for word in words:
        if (
            turns
            and turns[-1][:3] == word[:3]
            and word.start >= turns[-1].start
            and word.start - turns[-1].end <= _LONGEST_GAP_SECONDS
        ):
            last = turns.pop()
            word = last._replace(end=max(last.end, word.end), text=joined([last.text, word.text]) or None)
        turns.append(word)
    return turns


class _Clock(NamedTuple):
    """The units of one file's times."""

    unstated: float  # how many of the unit are in a second, where a time does not say
    rate: float  # of the recording, in Hz
    last: float  # the latest start or end whose unit is not stated

    def per_second(self, time: JsonTime, item: Item) -> float:
        """Count a time's unit in a second. AssemblyAI has the whole duration in seconds, the rest in ms."""
        if time.per_second:
            return self.rate if time.per_second == SAMPLES else time.per_second
        is_whole_duration = time.role == "duration" and "" not in item.place
        return 1.0 if is_whole_duration and time.value < self.last / 100 else self.unstated

    def seconds(self, time: JsonTime, item: Item) -> float:
        """Give a time in seconds."""
        return time.value / self.per_second(time, item)


@dataclass(frozen=True, kw_only=True)
class JsonSegments(Document):
    """JSON about one recording.

    Attributes:
        items: Its objects, of which the first is the whole file's unless that is a list.
        given_unit: The unit that the user has named, if any.
    """

    items: Sequence[Item]
    given_unit: str = ""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the segments of the coarsest list that has speakers. Channels with no speakers are people."""
        channels, lists = channel_numbers(self.items), timed_lists(self.items)
        named = [own for own in lists if any(item.speaker for item in own)]
        if not (named := named or [own for own in lists if any(item.channel in channels for item in own)]):
            whole = self.items[0]
            if lists and not lists[0][0].is_word and (keys := possible_speakers(lists[0])):
                surroundings.doubt(
                    f"its field {keys[0]} may name speakers, and went unread; "
                    f"say so with `columns={keys[0]}:speaker`, or `columns={keys[0]}:ignore`"
                )
            elif keys := unusual_lists(lists):
                surroundings.doubt(
                    f"its lists {listed(keys)} are not taken for speakers; "
                    "if they are, give each entry a field called speaker"
                )
            return (
                [SpeakerTurn(OWN_RECORDING, whole.speaker, text=whole.text or None)] if whole.speaker else []
            )
        clock, turns = self._clock(surroundings), []
        for item in named[0]:
            start, end, length = item.time("start"), item.time("end"), item.time("duration")
            if start and (other := end or length):
                first = clock.seconds(start, item)
                last = clock.seconds(other, item) + (0 if end else first)
                channel = channels.get(item.channel)
                turns.append(
                    SpeakerTurn(OWN_RECORDING, item.speaker, channel, max(first, 0), last, item.text or None)
                )
        if len({(turn.speaker, turn.channel) for turn in turns}) > len({turn.speaker for turn in turns}):
            turns = _named_by_channel(turns)
        name = next(filter(None, reversed(named[0][0].place)), "outermost")
        surroundings.note(f"the speakers' turns are the entries of its list {name}")
        if lost := len(named[0]) - len(turns):
            is_usual = turns and named[0][0].is_word  # an aligner gives no time to numerals and punctuation
            tell = surroundings.note if is_usual else surroundings.doubt
            tell(f"{lost} entries of its list {name} lack a start or an end, and are left out")
        return [
            turn for turn in (_as_turns(turns) if named[0][0].is_word else turns) if turn.start < turn.end
        ]

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give the file's whole text, or else the texts of its coarsest list."""
        if not self.items[0].place and self.items[0].text:
            return joined([self.items[0].text])
        return next(
            filter(None, (joined(item.text for item in own) for own in timed_lists(self.items))), None
        )

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the JSON with its times moved and its recording renamed."""
        items = all_items(value := load_json(self.path))
        if changes.moves_times:
            if unknown := unknown_times(items):
                raise VtlnError(
                    f"its fields {listed(unknown)} may be times, but are not understood; remove them"
                )
            if keys := texts_with_times(items, changes.sound()):
                changes.leave_unmoved(
                    f"the times within the texts of its fields {listed(keys)} stay as they were"
                )
            self._move(items, changes)
        for item in items:
            for key in file_keys(item):
                item.fields[key] = changes.name(item.fields[key])
        write_json(stream, self.path, value)

    def _move(self, items: Sequence[Item], changes: Changes) -> None:
        """Put the new times in place of the old. A duration counts from its object's start."""
        clock, channels = self._clock(changes), channel_numbers(items)

        def new(moment: float, item: Item) -> float:
            if moment <= 0:
                return moment
            if channels and "" not in item.place:  # the whole recording lasts as long as its longest channel
                return max(changes.time(moment, OWN_RECORDING, each) for each in set(channels.values()))
            return changes.time(moment, OWN_RECORDING, channels.get(item.channel))

        for item in items:
            for time in item.times:
                origin = clock.seconds(item.start, item) if time.role == "duration" and item.start else 0.0
                old, per_second = clock.seconds(time, item), clock.per_second(time, item)
                if abs((seconds := new(origin + old, item) - new(origin, item)) - old) > 1e-9:
                    time.holder[time.key] = time.written(seconds * per_second, per_second)

    def _clock(self, surroundings: Surroundings) -> _Clock:
        """Find the units. Fractions are seconds, and whole numbers are in the first unit that fits."""
        times = [time for item in self.items for time in item.times]
        bare = [time for time in times if not time.per_second]
        values = [time.value for time in bare if time.role != "duration"] or [time.value for time in bare]
        last, is_whole = max(values, default=0), all(value == round(value) for value in values)
        are_seconds = last <= _WHISPER_WINDOW_SECONDS or not (is_whole or self.given_unit)
        needs_rate = any(time.per_second == SAMPLES for time in times)
        if are_seconds and not needs_rate:
            return _Clock(1.0, SAMPLES, last)
        if not (sound := surroundings.sound()):
            if needs_rate or self.given_unit == "samples":
                raise VtlnError(f"{self.path} counts samples, and no recording of its name was found")
            return _Clock(1e3 if self.given_unit == "milliseconds" else 1.0, SAMPLES, last)
        units = {"seconds": 1.0, "milliseconds": 1e3, "samples": sound.rate}
        slack = {"seconds": _WHISPER_WINDOW_SECONDS}
        fitting = [
            unit for unit, count in units.items() if last / count <= sound.seconds + slack.get(unit, 2)
        ]
        if are_seconds or self.given_unit in fitting:
            return _Clock(1.0 if are_seconds else units[self.given_unit], sound.rate, last)
        if not fitting:
            raise VtlnError(f"{self.path} has times that pass the end of its recording in every unit")
        if fitting[0] != "seconds" and last / units[fitting[0]] < _LEAST_REACH * sound.seconds:
            surroundings.doubt(
                f"its times are taken to be in {fitting[0]}; if they are not, pass `time_unit`"
            )
        elif fitting[0] != "seconds":
            surroundings.note(f"its times are in {fitting[0]}")
        return _Clock(units[fitting[0]], sound.rate, last)


def _named_by_channel(turns: Sequence[SpeakerTurn]) -> list[SpeakerTurn]:
    """Number the speakers anew, where each channel has its own speaker 0, or nobody is named."""
    is_any_named = any(turn.speaker for turn in turns)
    pairs = sorted({(turn.channel or 0, turn.speaker) for turn in turns if turn.speaker or not is_any_named})
    names = {pair: f"speaker_{number}" for number, pair in enumerate(pairs)}
    return [turn._replace(speaker=names.get((turn.channel or 0, turn.speaker), "")) for turn in turns]


def read(path: Path, hints: Hints) -> Document | None:
    """Read JSON about one recording. Give None if it has no times, is a manifest, or is not one value."""
    try:
        items = all_items(load_json(path))
    except VtlnError:  # it may be JSON lines; if it is damaged, the reader of tables says where
        return None
    if not any(item.times for item in items) or is_manifest(items):
        return None
    whole = None if items[0].place else items[0]
    if not timed_lists(items) and not (whole and whole.start and not file_keys(whole)):  # a clip's facts
        return None
    if any(key in hints.columns for item in items for key in item.fields):
        return None
    names = [whole.fields[key] for key in file_keys(whole)] if whole else []
    return JsonSegments(
        path,
        "timed segments in JSON",
        has_times=True,
        is_for_one_recording=True,
        media=next(filter(SOUND_NAME.search, names), ""),
        is_sidecar=bool(timed_lists(items)),  # the speaker of a whole clip is one of its corpus
        items=items,
        given_unit=hints.time_unit,
    )
