"""The objects in one recording's JSON, each with its times, its speaker, its channel and its text."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from kaldi_vtln.formats.annotations.document import SoundFacts
from kaldi_vtln.formats.annotations.roles import is_no_word, is_person
from kaldi_vtln.formats.annotations.tables.column_values import is_prose
from kaldi_vtln.formats.annotations.tables.json_text import printable
from kaldi_vtln.formats.annotations.timed.caption_voices import split_name
from kaldi_vtln.formats.annotations.timed.json_times import (
    JsonTime,
    counts_characters,
    is_other_measure,
    looks_like_time,
    times_of,
    words_of_name,
)
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody
from kaldi_vtln.formats.annotations.timed.prose_times import fits, is_comment, marked_times, mentioned_times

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
    "spkr",
    "talker",
    "participant",
    "who",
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
    "w",
)
_CHANNEL_KEYS = ("channel", "channel_label", "channelTag")
_WORD_LISTS = {"words", "word_segments", "items", "tokens", "result", "elements", "phones", "chars"}
_NAME_OF_LIST = re.compile("segment|word|utterance|turn|sentence|paragraph|diari|chunk|result", re.IGNORECASE)
_NOT_SPEAKERS = re.compile("lang|^type$|emotion|sentiment|case|status", re.IGNORECASE)
_NO_SPEAKER = {"", "?", "unknown", "uu", "none", "null"}
_FILE_KEY = re.compile(r"(?:audio|wav|file|path|recording|clip|media|utt)(?:file|path|name|url|id)*|source")
SOUND_NAME = re.compile(
    r"\.(?:wav|flac|mp[34]|m4a|ogg|opus|sph|webm|mkv|mov|aac|aiff?|wma|amr)$", re.IGNORECASE
)


class Item(NamedTuple):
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
        return "word" in self.fields or "w" in self.fields or not _WORD_LISTS.isdisjoint(self.place[-2:])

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
    """Give the first of some fields that is a name, a number or an object that has one, as a text."""
    for value in map(fields.get, keys):
        if isinstance(value, dict):
            value = value.get("name") or value.get("id")
        if type(value) in (str, int):
            return printable(str(value)).strip()
    return None


def _items(value: Any, place: tuple[str, ...], outer: Item) -> Iterator[Item]:
    """Yield every object in a value. Deepgram's channels are known only by their order in a list."""
    if isinstance(value, list):
        for index, each in enumerate(value):
            own = outer._replace(channel=str(index)) if place[-1:] == ("channels",) else outer
            yield from _items(each, (*place, ""), own) if isinstance(each, dict | list) else ()
    elif isinstance(value, dict):
        times, speaker = times_of(value), _label(value, _SPEAKER_KEYS)
        if speaker is None:
            label = _label(value, ("label", "role", "name")) or ""
            if times and not label and is_no_word(prefix := split_name(_label(value, ("text",)) or "")[0]):
                label = prefix
            speaker = label if is_person(label) else outer.speaker
        if speaker.lower() in _NO_SPEAKER or is_nobody(speaker):
            speaker = ""
        start = next((each for each in times if each.role == "start"), outer.start)
        item = Item(value, place, times, start, speaker, _label(value, _CHANNEL_KEYS) or outer.channel)
        yield item
        taken = {id(each.holder) for each in times}
        for key, each in value.items():
            if isinstance(each, dict | list) and id(each) not in taken:
                if is_no_word(key):  # each speaker has a list, and together those are one list of turns
                    yield from _items(each, (*place, "speakers"), item._replace(speaker=key))
                else:
                    yield from _items(each, (*place, key), item)


def all_items(value: Any) -> list[Item]:
    """List the objects of a whole file."""
    return list(_items(value, (), Item({}, (), [], None, "", "")))


def file_keys(item: Item) -> list[str]:
    """List an object's fields that name a recording."""
    return [
        key
        for key, value in item.fields.items()
        if isinstance(value, str) and _FILE_KEY.fullmatch("".join(words_of_name(key)))
        if key != "source" or SOUND_NAME.search(value)
    ]


def _is_keyed_by_recording(items: Sequence[Item]) -> bool:
    """Tell whether a file is several lists of like turns, under keys that are no usual names of lists."""
    keys, rows = items[0].fields.keys(), [item for item in items if item.place[1:] == ("",)]
    are_lists = len(keys) > 1 and keys == {item.place[0] for item in rows if item.speaker}
    are_alike = are_lists and len({frozenset(row.fields) for row in rows}) == 1
    return are_alike and not any(map(_NAME_OF_LIST.search, keys))


def unusual_lists(lists: Sequence[Sequence[Item]]) -> list[str]:
    """Name a file's outermost timed lists if there are several with unusual names, which may be people's."""
    names = [own[0].place[0] for own in lists if own[0].place[1:] == ("",) and not own[0].is_word]
    unusual = [name for name in names if not (_NAME_OF_LIST.search(name) or is_nobody(name))]
    return unusual if len(unusual) > 1 else []


def possible_speakers(items: Sequence[Item]) -> list[str]:
    """Name the fields of some segments that have a few short labels, each more than once, as speakers do."""
    labels: dict[str, list[str]] = defaultdict(list)
    for item in items:
        for key, value in item.fields.items():
            if isinstance(value, str) and key not in _TEXT_KEYS and not _NOT_SPEAKERS.search(key):
                labels[key] += [] if is_nobody(value) else [value]
    return [key for key, own in labels.items() if 2 < 2 * len(set(own)) <= len(own) and not is_prose(own)]


def is_manifest(items: Sequence[Item]) -> bool:
    """Tell whether objects with times, or those round them, name their own recordings."""
    if _is_keyed_by_recording(items):
        return True
    timed = {item.place[:length] for item in items if item.times for length in range(1, len(item.place) + 1)}
    for item in items:
        key = item.fields.get("id", item.fields.get("key"))
        has_name = item.place == ("",) and isinstance(key, str) and not key.isdecimal()
        is_row = item.place in timed and item.place != ("metadata",)
        if is_row and (has_name or file_keys(item) or isinstance(item.fields.get("audio"), dict)):
            return True
    return False


def unknown_times(items: Sequence[Item]) -> list[str]:
    """Name the fields that are no known times but look like them, by name, shape or value.

    By value, they are fractions that always lie between their object's start and end, in several objects.
    Or they are numbers that rise through a list whose objects have no known times, and do not just count.
    """
    unknown, inside = [], defaultdict(list)
    series: dict[tuple[tuple[str, ...], str], list[float]] = defaultdict(list)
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
            elif not item.times and item.place[-1:] == ("",) and type(value) in (int, float):
                series[item.place, key] += [] if is_other_measure(key) else [value]
    for (_, key), values in series.items():
        steps = {second - first for first, second in pairwise(values)}
        unknown += [key] if steps and min(steps) >= 0 and not steps <= {0, 1} else []
    return unknown + [key for key, own in inside.items() if len(own) > 1 and all(own)]


def texts_with_times(items: Sequence[Item], sound: SoundFacts | None) -> list[str]:
    """Name the fields whose texts have times in them: marked ones in what is said, or any in a comment."""
    found = []
    for item in items:
        known = {each.key for each in item.times}
        for key, value in item.fields.items():
            if isinstance(value, str) and key not in known:
                times = mentioned_times(value) if is_comment(key) else marked_times(value)
                found += [key] if any(time and fits(time, sound) for time in times) else []
    return found


def timed_lists(items: Sequence[Item]) -> list[list[Item]]:
    """Group the objects by the kind of list that they are in, and keep the kinds that have starts.

    Segments come before words, those with text before those without, and the longer before the shorter.
    """
    groups = defaultdict(list)
    for item in items:
        groups[item.place].append(item)
    timed = [own for place, own in groups.items() if "" in place and any(item.time("start") for item in own)]
    return sorted(timed, key=lambda own: (own[0].is_word, not any(item.text for item in own), len(own)))


def channel_numbers(items: Sequence[Item]) -> dict[str, int]:
    """Number the channels from 0 by the order of their labels, if there are several."""
    numbers = {
        label: re.sub(r"\D", "", label) or label for label in {item.channel for item in items} if label
    }
    order = sorted(set(numbers.values()), key=lambda each: (len(each), each))
    return {label: order.index(own) for label, own in numbers.items()} if len(order) > 1 else {}
