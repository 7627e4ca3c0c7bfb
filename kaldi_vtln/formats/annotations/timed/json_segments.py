"""One recording's segments or words in JSON, as recognisers, diarisers and their services write them.

Whisper, WhisperX, whisper.cpp, Vosk, pyannote, AssemblyAI, Deepgram, AWS and others all write lists of
objects that have a start and an end, so one reader takes them by that shape. JSON whose rows name their
recordings is a manifest, which `tables/` reads.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.json_text import load_json, printable, write_json
from kaldi_vtln.formats.annotations.timed.json_times import (
    SAMPLES,
    JsonTime,
    counts_characters,
    is_other_measure,
    looks_like_time,
    times_of,
    words_of_name,
)
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody, is_role
from kaldi_vtln.formats.annotations.timed.timed_text import joined, listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_SPEAKER_KEYS = (
    "speaker",
    "speaker_label",
    "speaker_name",
    "speaker_id",
    "speakerLabel",
    "speakerTag",
    "speakerId",
    "speakerName",
    "Speaker",
    "spk",
    "spk_id",
)
_TEXT_KEYS = (
    "text",
    "transcript",
    "sentence",
    "punctuated_word",
    "word",
    "words",
    "content",
    "value",
    "Text",
)
_CHANNEL_KEYS = ("channel", "channel_label", "channelTag")
_WORD_LISTS = {"words", "word_segments", "items", "tokens", "result", "elements", "phones", "chars"}
_NO_SPEAKER = {"", "?", "unknown", "uu", "none", "null"}
_FILE_KEY = re.compile(r"(?:audio|wav|file|path|recording|clip|media|utt)(?:file|path|name|url|id)*|source")
_SOUND_NAME = re.compile(
    r"\.(?:wav|flac|mp[34]|m4a|ogg|opus|sph|webm|mkv|mov|aac|aiff?|wma|amr)$", re.IGNORECASE
)
_WHISPER_WINDOW_SECONDS = 30.0  # a recogniser may let its last segment run on this far past the recording
_LONGEST_GAP_SECONDS = 0.3  # between the words of one turn; chosen by hand
_LEAST_REACH = 0.2  # the share of a recording that times must reach in samples to be in doubt; chosen by hand


class _Item(NamedTuple):
    """An object of the file, with what it takes from those that it lies in."""

    fields: dict[str, Any]
    place: tuple[str, ...]  # the keys that lead to it, with an empty one for each list
    times: list[JsonTime]
    start: JsonTime | None  # its own, or that of the nearest object round it that has one
    speaker: str
    channel: str  # as it is written

    def time(self, role: str) -> JsonTime | None:
        """Give its own first time of this role, if it has one."""
        return next((each for each in self.times if each.role == role), None)

    @property
    def is_word(self) -> bool:
        """Whether it is a word or less, and not a segment."""
        return "word" in self.fields or not _WORD_LISTS.isdisjoint(self.place[-2:])

    @property
    def text(self) -> str:
        """What is said in it. AWS keeps that in the first of some alternatives."""
        others = self.fields.get("alternatives")
        fields = (
            others[0] if isinstance(others, list) and others and isinstance(others[0], dict) else self.fields
        )
        return printable(
            next((fields[key] for key in _TEXT_KEYS if isinstance(fields.get(key), str)), "").strip()
        )


def _label(fields: dict[str, Any], keys: Sequence[str]) -> str | None:
    """Give the first of some fields that is a name or a number, as a text."""
    values = (fields[key] for key in keys if type(fields.get(key)) in (str, int))
    return next((printable(str(value)).strip() for value in values), None)


def _items(value: Any, place: tuple[str, ...], outer: _Item) -> Iterator[_Item]:
    """Yield every object in a value. Deepgram's channels are known only by their order in a list."""
    if isinstance(value, list):
        for index, each in enumerate(value):
            own = outer._replace(channel=str(index)) if place[-1:] == ("channels",) else outer
            yield from _items(each, (*place, ""), own) if isinstance(each, dict | list) else ()
    elif isinstance(value, dict):
        times, speaker, label = times_of(value), _label(value, _SPEAKER_KEYS), _label(value, ("label",)) or ""
        if speaker is None:
            speaker = label if is_role(label) else outer.speaker
        if speaker.lower() in _NO_SPEAKER or is_nobody(speaker):
            speaker = ""
        start = next((each for each in times if each.role == "start"), outer.start)
        item = _Item(value, place, times, start, speaker, _label(value, _CHANNEL_KEYS) or outer.channel)
        yield item
        taken = {id(each.holder) for each in times}
        for key, each in value.items():
            if isinstance(each, dict | list) and id(each) not in taken:
                yield from _items(each, (*place, key), item)


def _all_items(value: Any) -> list[_Item]:
    """List the objects of a whole file."""
    return list(_items(value, (), _Item({}, (), [], None, "", "")))


def _file_keys(item: _Item) -> list[str]:
    """List an object's fields that name a recording."""
    return [
        key
        for key, value in item.fields.items()
        if isinstance(value, str) and _FILE_KEY.fullmatch("".join(words_of_name(key)))
        if key != "source" or _SOUND_NAME.search(value)
    ]


def _is_manifest(items: Sequence[_Item]) -> bool:
    """Tell whether objects with times, or those round them, name their own recordings."""
    timed = {item.place[:length] for item in items if item.times for length in range(1, len(item.place) + 1)}
    for item in items:
        key = item.fields.get("id", item.fields.get("key"))
        has_name = item.place == ("",) and isinstance(key, str) and not key.isdecimal()
        is_row = item.place in timed and item.place != ("metadata",)
        if is_row and (has_name or _file_keys(item) or isinstance(item.fields.get("audio"), dict)):
            return True
    return False


def _unknown_times(items: Sequence[_Item]) -> list[str]:
    """Name the fields that are no known times but look like them, by name, shape or value.

    By value, they are fractions that always lie between their object's start and end, in several objects.
    """
    unknown, inside = [], defaultdict(list)
    for item in items:
        known = {each.key if each.holder is item.fields else id(each.holder) for each in item.times}
        start, end = item.time("start"), item.time("end")
        for key, value in item.fields.items():
            if key in known or id(value) in known or counts_characters(item.fields, key):
                continue
            if looks_like_time(key, value):
                unknown.append(key)
            elif start and end and isinstance(value, float) and not is_other_measure(key):
                inside[key].append(start.value <= value <= end.value)
    return unknown + [key for key, own in inside.items() if len(own) > 1 and all(own)]


def _lists(items: Sequence[_Item]) -> list[list[_Item]]:
    """Group the objects by the kind of list that they are in, and keep the kinds that have starts.

    Segments come before words, those with text before those without, and the longer before the shorter.
    """
    groups = defaultdict(list)
    for item in items:
        groups[item.place].append(item)
    timed = [own for place, own in groups.items() if "" in place and any(item.time("start") for item in own)]
    return sorted(timed, key=lambda own: (own[0].is_word, not any(item.text for item in own), len(own)))


def _channel_numbers(items: Sequence[_Item]) -> dict[str, int]:
    """Number the channels from 0 by the order of their labels, if there are several."""
    numbers = {
        label: re.sub(r"\D", "", label) or label for label in {item.channel for item in items} if label
    }
    order = sorted(set(numbers.values()), key=lambda each: (len(each), each))
    return {label: order.index(own) for label, own in numbers.items()} if len(order) > 1 else {}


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

    def per_second(self, time: JsonTime, item: _Item) -> float:
        """Count a time's unit in a second. AssemblyAI has the whole duration in seconds, the rest in ms."""
        if time.per_second:
            return self.rate if time.per_second == SAMPLES else time.per_second
        is_whole_duration = time.role == "duration" and "" not in item.place
        return 1.0 if is_whole_duration and time.value < self.last / 100 else self.unstated

    def seconds(self, time: JsonTime, item: _Item) -> float:
        """Give a time in seconds."""
        return time.value / self.per_second(time, item)


@dataclass(frozen=True, kw_only=True)
class JsonSegments(Document):
    """JSON about one recording.

    Attributes:
        items: Its objects, of which the first is the whole file's unless that is a list.
        given_unit: The unit that the user has named, if any.
    """

    items: Sequence[_Item]
    given_unit: str = ""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the segments of the coarsest list that has speakers. Channels with no speakers are people."""
        channels, lists = _channel_numbers(self.items), _lists(self.items)
        named = [own for own in lists if any(item.speaker for item in own)]
        if not (named := named or [own for own in lists if any(item.channel in channels for item in own)]):
            whole = self.items[0]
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
        if not turns:
            surroundings.doubt(
                f"the entries of its list {name} have speakers but no ends, and are passed over"
            )
        else:
            surroundings.note(f"the speakers' turns are the entries of its list {name}")
        return [
            turn for turn in (_as_turns(turns) if named[0][0].is_word else turns) if turn.start < turn.end
        ]

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give the file's whole text, or else the texts of its coarsest list."""
        if not self.items[0].place and self.items[0].text:
            return joined([self.items[0].text])
        return next(filter(None, (joined(item.text for item in own) for own in _lists(self.items))), None)

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the JSON with its times moved and its recording renamed."""
        items = _all_items(value := load_json(self.path))
        if changes.moves_times:
            if unknown := _unknown_times(items):
                raise VtlnError(
                    f"its fields {listed(unknown)} may be times, but are not understood; remove them"
                )
            self._move(items, changes)
        for item in items:
            for key in _file_keys(item):
                item.fields[key] = changes.name(item.fields[key])
        write_json(stream, self.path, value)

    def _move(self, items: Sequence[_Item], changes: Changes) -> None:
        """Put the new times in place of the old. A duration counts from its object's start."""
        clock, channels = self._clock(changes), _channel_numbers(items)

        def new(moment: float, item: _Item) -> float:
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
        if fitting[0] == "milliseconds" and last / 1e3 < _LEAST_REACH * sound.seconds:
            surroundings.doubt("its times are taken to be in milliseconds; if they are not, pass `time_unit`")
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
        items = _all_items(load_json(path))
    except VtlnError:  # it may be JSON lines; if it is damaged, the reader of tables says where
        return None
    if not any(item.times for item in items) or _is_manifest(items):
        return None
    whole = None if items[0].place else items[0]
    if not _lists(items) and not (whole and whole.times and not _file_keys(whole)):
        return None
    if any(key in hints.columns for item in items for key in item.fields):
        return None
    names = [whole.fields[key] for key in _file_keys(whole)] if whole else []
    return JsonSegments(
        path,
        "timed segments in JSON",
        has_times=True,
        is_for_one_recording=True,
        media=next(filter(_SOUND_NAME.search, names), ""),
        is_sidecar=True,
        items=items,
        given_unit=hints.time_unit,
    )
