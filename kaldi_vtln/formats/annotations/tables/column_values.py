"""Judging a column by its values, where its name says nothing or misleads."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import combinations, pairwise

from kaldi_vtln.formats.annotations.roles import is_no_word, is_role
from kaldi_vtln.formats.annotations.tables import people_columns
from kaldi_vtln.formats.annotations.tables.cells import Cells, has_sound_suffix, is_channel, time_in
from kaldi_vtln.formats.annotations.tables.column_names import MEASURE_WORDS, SHORT_SPANS
from kaldi_vtln.formats.annotations.tables.columns import (
    HINTED,
    IGNORE,
    TIME_ROLES,
    UNKNOWN,
    Columns,
    columns_of,
    plain_name,
)
from kaldi_vtln.formats.annotations.tables.row_sample import values_at

# These tell kinds of values apart. They were chosen by hand; no measurement is recorded.
_MOST_SHARE = 0.8  # of a column's values, for them to be taken as all of one kind
_LONGEST_NAME_WORDS = 3  # a text with more words is no one's name
_LONGEST_NAME = 130  # characters; Common Voice's client_id has 128
_LARGEST_GRADE = 10  # whole numbers up to this, which repeat, are votes or grades
_LEAST_DISTINCT = 20  # values, for a column in which none repeats to be taken for the rows' own ids

_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?(?:$|[T ])|\d\d?[-/.]\d\d?[-/.]\d{4}")
_NUMBER = r"\d+(?:[.,]\d+)?"
_TIMES_IN_TEXT = re.compile(
    rf"\d+:\d\d|{_NUMBER} ?(?:s|ms|sec)$|\d+\.\d+ ?[-_ ] ?\d+\.\d+$|[\[({{].*\d\.\d.*[,:].*\d|\[\[.*\d, ?\d|"
    r".{0,60}\d\.\d+[ ,:|]+\d+\.\d"
)
_SPAN_IN_TEXT = re.compile(rf"[\[(]?{_NUMBER} ?[-,_ ] ?{_NUMBER}[\])]?$")
_TIME_IN_NAME = re.compile(
    r"time|start|begin|onset|offset|stop|dur|stamp|span|interval|second|milli|frame|sample|"
    r"(?<![a-z])(?:end|len|length|secs?|ms|ts|t|from|to|pos)(?![a-z])"
)
_SPEAKER_IN_NAME = re.compile(r"speaker|spk|talker|voice|person|participant|child|name")
_NUMBERED_ITEM = re.compile(r"S\d+")  # in a column of any name, this may as well be a sentence or a session
_MEASURES = frozenset(MEASURE_WORDS.split())
_LIST = re.compile(r"""\[(?:["']|\d+,)""")
_KINDS_OF_TURN = ("source", "type", "category")  # harmless, unless nothing else tells turns apart
_FLAGS = {"true", "false", "yes", "no"}


def mostly(test: Callable[[str], object], values: Sequence[str]) -> bool:
    """Tell whether there are values, and nearly all of them pass a test."""
    return sum(bool(test(value)) for value in values) > _MOST_SHARE * len(values)


def is_prose(values: Sequence[str]) -> bool:
    """Tell whether a column's values are, on average, too long to be names."""
    words, characters = sum(value.count(" ") + 1 for value in values), sum(map(len, values))
    return words > _LONGEST_NAME_WORDS * len(values) or characters > _LONGEST_NAME * len(values)


def are_diarised(values: Sequence[str]) -> bool:
    """Tell whether values are such as SPEAKER_00 or CHI, which are other people in each recording."""
    return mostly(lambda value: is_no_word(value) and not _NUMBERED_ITEM.fullmatch(value), values)


def are_roles(values: Sequence[str]) -> bool:
    """Tell whether values are such as those, or such as "child" and "mother"."""
    return are_diarised(values) or mostly(is_role, values)


def _is_time(value: str) -> bool:
    """Tell whether a value could be a time."""
    return not math.isnan(time_in(value))


def _is_number(value: str) -> bool:
    """Tell whether a value is a number, which may be negative."""
    return _is_time(value.removeprefix("-"))


def _are_speakers(role: str, values: Sequence[str], lacks_speakers: bool) -> bool:
    """Tell whether a column's values are people. More are believed in a table of turns that has no others."""
    if lacks_speakers and role in (UNKNOWN, "text") and len(set(values)) > 1:
        return are_diarised(values) if role == "text" else are_roles(values)
    return role in (UNKNOWN, IGNORE) and are_diarised(values)


def _with_short_spans(columns: Columns, sample: Sequence[Cells]) -> Columns:
    """Take a pair such as `t0` and `t1` for the start and the end, in a table that has no others."""
    places = {plain_name(columns.each[place].name): place for place in columns.places(UNKNOWN)}
    pairs = [(places[start], places[end]) for start, end in SHORT_SPANS if start in places and end in places]
    if len(pairs) != 1 or columns.roles & {"start", "end"}:
        return columns
    start, end = pairs[0]
    spans = [(time_in(cells[start]), time_in(cells[end])) for cells in sample if cells[start] and cells[end]]
    if all(first <= last for first, last in spans) and any(first < last for first, last in spans):
        return columns.changed(start, "start").changed(end, "end")
    return columns


def _names_people(columns: Columns, place: int, values: Sequence[str]) -> bool:
    """Tell whether a column such as `label` has the speakers, in a table that has no other for them."""
    column = columns.each[place]
    is_named_so = (
        column.role == UNKNOWN and plain_name(column.name.rpartition(".")[2]) in people_columns.NAMES
    )
    return is_named_so and "speaker" not in columns.roles and people_columns.are_people(values)


def corrected(columns: Columns, sample: Sequence[Cells]) -> Columns:
    """Change the roles that the values in a sample plainly contradict or supply. Hints are left alone."""
    columns = _with_short_spans(columns, sample)
    for place, column in enumerate(columns.each):
        if column.rank == HINTED or not (values := values_at(sample, place)):
            continue
        role = column.role
        lacks_speakers = "start" in columns.roles and "speaker" not in columns.roles
        if lacks_speakers and role == IGNORE and plain_name(column.name) in _KINDS_OF_TURN:
            role = UNKNOWN
        if role in (UNKNOWN, IGNORE, "text") and mostly(has_sound_suffix, values):
            role = "file"
        elif _are_speakers(role, values, lacks_speakers) or _names_people(columns, place, values):
            role = "speaker"
        elif role == "text" and all(value.startswith("[") for value in values):
            role = UNKNOWN if mostly(_TIMES_IN_TEXT.match, values) else role
        elif (role in ("file", "speaker") and mostly(_LIST.match, values)) or (
            role == "channel" and not any(map(is_channel, values))
        ):
            role = UNKNOWN
        elif role in TIME_ROLES and mostly(_DATE.match, values):
            role = IGNORE
        elif role == "duration" and not any(re.search(r"\d", value) for value in values):
            role = UNKNOWN
        is_presumed = column.unit == "milliseconds" and not columns_of([column.name]).each[0].unit
        if role == column.role and is_presumed and any(time_in(value) % 1 for value in values):
            columns = columns.changed(
                place, role
            )  # ChildProject's milliseconds are whole, so this is not its
        if role != column.role:
            new = column._replace(role=role, unit="", rank=max(each.rank for each in columns.each) + 1)
            columns = columns._replace(each=(*columns.each[:place], new, *columns.each[place + 1 :]))
    return columns


def _words_in(name: str) -> list[str]:
    """Split a column's name into its words, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _are_grades(values: Sequence[str]) -> bool:
    """Tell whether numbers are small, whole and repeated, as votes, grades and classes are."""
    is_small = all(value.isdecimal() and time_in(value) <= _LARGEST_GRADE for value in values)
    return is_small and 2 * len(set(values)) <= len(values)


def _are_spans(sample: Sequence[Cells], first: int, second: int, file: int | None) -> bool:
    """Tell whether two columns of numbers behave as starts and ends, or as starts and durations.

    They do if a recording has several rows, and few of those overlap.
    """
    rows = sorted(
        ("" if file is None else cells[file], start, other)
        for cells in sample
        if not math.isnan((start := time_in(cells[first])) + (other := time_in(cells[second])))
    )
    pairs = [(one, two) for one, two in pairwise(rows) if one[0] == two[0]]
    ends_fit = sum(one[1] < one[2] <= two[2] for one, two in pairs)
    durations_fit = sum(one[1] < one[1] + one[2] <= 1.01 * two[1] for one, two in pairs)
    return max(ends_fit, durations_fit) > _MOST_SHARE * len(pairs)


def likely_times(columns: Columns, sample: Sequence[Cells], file: int | None) -> list[int]:
    """Find the columns that are not understood, and whose names or values look like times."""
    found, numeric = set(), []
    for place in columns.places(UNKNOWN):
        values = values_at(sample, place)
        name = " ".join(_words_in(columns.each[place].name))
        is_named_so = _TIME_IN_NAME.search(name) and not re.search("rate|count|per |speed", name)
        if mostly(_TIMES_IN_TEXT.match, values) or (is_named_so and mostly(_SPAN_IN_TEXT.match, values)):
            found.add(place)
        elif mostly(_is_time, values):
            found.update([place] if is_named_so else [])
            numeric += [place] if may_be_times(name, values) else []
    if "start" not in columns.roles:
        for pair in combinations(numeric[:_LEAST_DISTINCT], 2):
            found.update(pair if _are_spans(sample, *pair, file) else ())
    return sorted(found)


def may_be_times(name: str, values: Sequence[str]) -> bool:
    """Tell whether nothing in a column's name or values rules out that they are times."""
    if not _MEASURES.isdisjoint(_words_in(name)):
        return False
    is_count = all(value == str(number) for number, value in enumerate(values, int("0" not in values[:1])))
    is_constant = len(values) > 1 and len(set(values)) == 1
    return mostly(_is_time, values) and not (is_count or is_constant or _are_grades(values))


def tier_columns(columns: Columns, sample: Sequence[Cells]) -> list[int]:
    """Find the columns that are each a tier, with the words of whoever speaks in a row.

    ELAN exports such tables. Any other is taken for one if few of its rows fill more than one such column.
    """
    if "start" not in columns.roles or "speaker" in columns.roles:
        return []
    places = [
        place
        for place in columns.places(UNKNOWN)
        if columns.each[place].name
        and (values := values_at(sample, place))
        and not mostly(_is_number, values)
    ]
    is_from_elan = any(column.name.startswith("Begin Time - ") for column in columns.each)
    single = sum(sum(bool(cells[place]) for place in places) == 1 for cells in sample)
    return places if is_from_elan or (len(places) > 1 and single > _MOST_SHARE * len(sample)) else []


def may_be_speakers(name: str, values: Sequence[str]) -> bool:
    """Tell whether nothing in a column's values rules out that they are speakers."""
    distinct = set(values)
    if not values or is_prose(values) or {value.lower() for value in distinct} <= _FLAGS:
        return False
    if mostly(_DATE.match, values) or mostly(lambda value: "://" in value, values):
        return False
    if mostly(lambda value: _is_number(value) and not value.removesuffix(".0").isdecimal(), values):
        return False
    tells_none_apart = len(distinct) == 1 < len(values) or len(distinct) == len(values) >= _LEAST_DISTINCT
    return not tells_none_apart or bool(_SPEAKER_IN_NAME.search(name.lower()))
