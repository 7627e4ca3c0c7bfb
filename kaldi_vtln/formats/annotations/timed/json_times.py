"""Finding the times in recognisers' and diarisers' JSON, and the fields that only look like times."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from kaldi_vtln.formats.annotations.tables.column_names import SHORT_SPANS
from kaldi_vtln.formats.annotations.timed.stamps import (
    NUMBER,
    as_clock,
    as_period,
    as_seconds,
    clock_seconds,
    number,
    period_seconds,
)

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+")
_CLOCK = re.compile(r"[0-9]{1,6}(?::[0-9]{1,2}){1,2}(?:[.,][0-9]{1,9})?")
_NUMBER = re.compile(rf"(-?{NUMBER})(s?)")
_LARGEST = 1e18  # a number beyond this is no time
# The name of a time has one of these, with any of `_FILLERS` and a word for its unit.
_ROLES = {
    **dict.fromkeys(("start", "begin", "onset", "from", "ts", "start from"), "start"),
    **dict.fromkeys(("end", "stop", "to", "end ts", "end at"), "end"),
    **dict.fromkeys(("duration", "dur"), "duration"),
    **{"start offset": "start", "end offset": "end", "offset": "offset", "": "moment"},
}
_FILLERS = {"time", "timestamp", "in", "t", "audio", "result", "segment", "word", "speech"}
_UNITS = {  # how many of each are in a second; the recording decides that of samples
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e3),
    **dict.fromkeys(("sample", "samples"), math.inf),
    "ticks": 1e7,
}
SAMPLES, UNSTATED = math.inf, 0.0  # as a time's `per_second`
# Whisper's window, and whisper.cpp's moment of a token, count frames of 10 ms.
_OWN_NAMES = {
    "seek": ("moment", 100.0),
    "t_dtw": ("moment", 100.0),
    "t0": ("start", UNSTATED),
    "t1": ("end", UNSTATED),
}
# Short names that are times only beside each other: a start, and then an end or a duration.
_PAIRS = [(start, end, "end") for start, end in SHORT_SPANS] + [("s", "d", "duration")]
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "offsets", "onsets", "durations", "starts", "ends"}
_TIME_WORDS |= {"start", "begin", "onset", "offset", "end", "stop", "duration", "dur", "length", "ts", "at"}
_TIME_WORDS |= {"frame", "frames", "position", "pos", "boundaries", *_UNITS}
# With one of these words, a name is of something other than the recording's clock.
_OTHER_WORDS = {
    "rate",
    "processing",
    "elapsed",
    "inference",
    "billed",
    "billing",
    "created",
    "updated",
    "spk",
}
_OTHER_WORDS |= {
    "completed",
    "char",
    "character",
    "text",
    "token",
    "index",
    "prob",
    "probability",
    "confidence",
}
_OTHER_WORDS |= {"score", "ratio", "logprob", "temperature", "conf", "id", "speaker", "channel", "threshold"}
_OTHER_WORDS |= {"content", "word", "label", "name", "transcript", "value", "p", "bits", "max", "min"}


class JsonTime(NamedTuple):
    """One time or duration, as the item `key` of a list or an object."""

    holder: Any
    key: str | int
    role: str  # "start", "end", "duration" or "moment"
    value: float  # in its own unit
    per_second: float  # how many of that unit are in a second, or `SAMPLES`, or `UNSTATED`

    def written(self, value: float, per_second: float) -> Any:
        """Give a new value the type and style of the old. A second has `per_second` of its unit."""
        old = self.holder[self.key]
        is_count = per_second > 1 and self.value == round(self.value)
        if not isinstance(old, str):
            return type(old)(round(value)) if is_count else round(value, 6)
        if ":" in old:
            return as_clock(old, value)
        if old.startswith("P"):
            return as_period(old, value)
        text = str(round(value)) if is_count else as_seconds(old, value)
        return f"{text}s" if old.endswith("s") else text


@lru_cache(4096)
def words_of_name(key: str) -> tuple[str, ...]:
    """Split a field's name into its words in lower case, however they are joined."""
    return tuple(word.lower() for word in _WORD.findall(key))


@lru_cache(4096)
def _meaning(key: str) -> tuple[str, float] | None:
    """Give the role and the unit of the time that a name stands for, or None if it is no known time."""
    if key in _OWN_NAMES:
        return _OWN_NAMES[key]
    words = words_of_name(key)
    per_second = _UNITS.get(words[-1], UNSTATED) if words else UNSTATED
    role = _ROLES.get(
        " ".join(word for word in (words[:-1] if per_second else words) if word not in _FILLERS)
    )
    if role == "moment" and not {"time", "timestamp"}.intersection(words):
        return None
    return (role, per_second) if role else None


def parsed(value: Any) -> tuple[float, float] | None:
    """Read a value as a time, with its unit if its form tells that, or give None if it is something else."""
    found = None
    if isinstance(value, int | float) and not isinstance(value, bool):
        found = value, UNSTATED
    elif isinstance(value, str) and (match := _NUMBER.fullmatch(value)):
        found = number(match[1]), 1.0 if match[2] else UNSTATED
    elif isinstance(value, str) and _CLOCK.fullmatch(value):
        found = clock_seconds(value), 1.0
    elif isinstance(value, str) and (seconds := period_seconds(value)) is not None:
        found = seconds, 1.0
    return found if found and abs(found[0]) < _LARGEST else None


def time_at(holder: Any, key: str | int, role: str, per_second: float = UNSTATED) -> Iterator[JsonTime]:
    """Yield the time that a list or an object has at `key`, if it has one there."""
    if found := parsed(holder[key]):
        yield JsonTime(holder, key, role, found[0], found[1] or per_second)


def times_of(item: dict[str, Any]) -> list[JsonTime]:
    """List an object's own times.

    An `offset` is its end if it has a start too. whisper.cpp keeps the times in an object of their own, and
    Hugging Face's pipeline in a pair. Beside Gentle's `case`, offsets count characters.
    """
    times: list[JsonTime] = []
    for key, value in item.items():
        if key in ("offsets", "timestamps") and isinstance(value, dict):
            unit = 1e3 if key == "offsets" else UNSTATED
            times += [each._replace(per_second=each.per_second or unit) for each in times_of(value)]
        elif key == "timestamp" and isinstance(value, list) and len(value) == 2:
            times += [*time_at(value, 0, "start"), *time_at(value, 1, "end")]
        elif (meaning := _meaning(key)) and not counts_characters(item, key):
            times += time_at(item, key, *meaning)
    for first, second, role in () if times else _PAIRS:
        if first in item and second in item and not times:
            pair = [*time_at(item, first, "start"), *time_at(item, second, role)]
            times = pair if pair[1:] and (role == "duration" or pair[0].value <= pair[1].value) else []
    offset_role = "end" if any(each.role == "start" for each in times) else "start"
    return [each._replace(role=offset_role) if each.role == "offset" else each for each in times]


def counts_characters(item: dict[str, Any], key: str) -> bool:
    """Tell whether a field is one of the Gentle aligner's places in its transcript."""
    return key in ("startOffset", "endOffset") and "case" in item


def _has_time(value: Any) -> bool:
    """Tell whether a value, or one in its lists or objects, could be a time other than zero."""
    if isinstance(value, list):
        return any(_has_time(each) for each in value if not isinstance(each, dict))
    return bool((found := parsed(value)) and found[0] > 0)


def _is_span(value: Any) -> bool:
    """Tell whether a value is a list with two rising numbers and little else, such as `[0.5, 1.2, "so"]`."""
    if not isinstance(value, list) or len(value) > 5:
        return False
    numbers = [each for each in value if isinstance(each, int | float)]
    return len(numbers) > 1 and 0 <= numbers[0] < numbers[1]


def looks_like_time(key: str, value: Any) -> bool:
    """Tell by its name or its shape whether a field that is no known time may be one all the same."""
    words = words_of_name(key)
    if isinstance(value, list) and value and all(map(_is_span, value)):
        return "embedding" not in key.lower()
    if isinstance(value, dict):  # such as {"seconds": 1, "nanos": 5}, whose own fields are judged in turn
        return False
    is_clock = isinstance(value, str) and value.count(":") == 2 and bool(_CLOCK.fullmatch(value))
    is_named_so = is_clock or key == "t" or not _TIME_WORDS.isdisjoint(words)
    return is_named_so and not is_other_measure(key) and _has_time(value)


def is_other_measure(key: str) -> bool:
    """Tell by its name whether a field is of something other than the recording's clock."""
    words = set(words_of_name(key))
    if not _TIME_WORDS.isdisjoint(words):  # a speaker's start and a word's onset are times
        words -= {"speaker", "word", "channel", "label", "token", "max", "min"}
    return not _OTHER_WORDS.isdisjoint(words)
