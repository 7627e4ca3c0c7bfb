"""Finding where the times stand in the text of a corpus's annotations, so that they can be rewritten."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.row_tables import (
    COLUMNS,
    columns_of,
    has_json_rows,
    json_row,
    offset_is_end,
    plain_name,
    table_form,
    unquoted,
)
from kaldi_vtln.formats.annotations.turns import seconds

SAMPLES = 0.0  # as a unit: one sample of the recording
_NUMBER = r"\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?|\.\d+"
# The patterns of a line's fields, by letter: name, channel, x for anything, start, end and duration.
_PARTS = {"n": r"(?P<name>\S+)", "c": r"(?P<channel>\S+)", "x": r"\S+"}
_PARTS |= {kind[0]: rf"(?P<{kind}>{_NUMBER})" for kind in ("start", "end", "duration")}
_UNITS = {  # by a column's name: its kind, and the seconds in its unit
    plain_name(name) + suffix: (kind, unit)
    for kind in ("start", "end", "duration")
    for name in COLUMNS[kind].split()
    for suffix, unit in (("", 1.0), ("ms", 1e-3))
} | {"numsamples": ("duration", SAMPLES), "stop": ("end", 1.0)}


class Time(NamedTuple):
    """One time or duration in the text of a file."""

    kind: str  # "start", "end" or "duration"
    span: tuple[int, int]  # where its characters start and end in the text
    unit: float = 1.0  # in seconds, or `SAMPLES`


class Stamp(NamedTuple):
    """The times of one row of a file, with the name and the channel of the recording that they are in.

    A duration counts from the row's first start. With no `name`, the recording is the one that has the file's
    own stem.
    """

    times: list[Time]
    name: str = ""
    channel: str = ""


def _matches(pattern: str, path: Path, text: str, unit: float = 1.0) -> Iterator[Stamp]:
    """Yield a stamp for each match of a pattern, whose named groups are the times, name and channel."""
    for match in re.finditer(pattern, text, re.MULTILINE):
        found = match.groupdict("")
        times = [Time(kind, match.span(kind), unit) for kind in ("start", "end", "duration") if kind in found]
        yield Stamp(times, found.get("name", ""), found.get("channel", ""))


def _fields(letters: str) -> str:
    """Make the pattern of a line that starts with these fields, given by their letters in `_PARTS`."""
    return r"^\ufeff?[ \t]*(?!;;)" + r"[ \t]+".join(map(_PARTS.__getitem__, letters)) + r"(?!\S)"


def _textgrid(path: Path, text: str) -> Iterator[Stamp]:
    """Yield the times in a TextGrid of the long form or the short one.

    In both, every number is a time except the third of a run of numbers, which is a count.
    """
    tokens = re.finditer(r'"(?:[^"]|"")*"|(?<!\S)(-?[\d.]+(?:[eE][-+]?\d+)?)(?!\S)', text)
    for is_number, run in groupby(tokens, lambda token: bool(token[1])):
        if is_number:
            yield Stamp([Time("end", token.span()) for place, token in enumerate(run) if place != 2])


def _labels(path: Path, text: str) -> Iterator[Stamp]:
    """Yield the times in a label file: TIMIT's in samples, HTK's in 100 ns, or Audacity's in seconds.

    Most `.lab` and `.txt` files have only words, which may start with numbers. So every line must have a
    start and an end, and a lone line must be as TIMIT or Audacity writes it.
    """
    is_decimal, lines = re.match(r"\W*\d+[.,]\d", text), [line for line in text.splitlines() if line.strip()]
    unit_of_integers = 1e-7 if path.suffix.lower() == ".lab" else SAMPLES
    unit = 1.0 if is_decimal else unit_of_integers
    stamps = list(_matches(_fields("se"), path, text, unit))
    spans = [[float(text[slice(*time.span)].replace(",", ".")) for time in each.times] for each in stamps]
    if not spans or len(spans) < len(lines) or any(start > end for start, end in spans):
        return
    is_usual = re.match(r"\ufeff?(?:0\s+\d{4,}\s|\S+\t\S+(?:\t|\s*$))", text)
    if (is_decimal or spans[-1][1] >= 1000) and (is_usual or len(spans) > 1):
        yield from stamps


def _delimited(path: Path, text: str) -> Iterator[Stamp]:
    """Yield the times in each row of a CSV or TSV file.

    A table with no column of files is about the recording beside it.
    """
    if not (form := table_form(path, ("start", "end", "duration", "duration_ms"), needs_files=False)):
        return
    plain, delimiter = rf"[^{re.escape(form.delimiter)}\r\n]*", re.escape(form.delimiter)
    quoted = '(?: *"(?:[^"]|"")*")?' if form.quoted else ""
    cell = re.compile(rf"({quoted}{plain})({delimiter}|\r\n?|\n|\Z)")
    start = next(islice(re.finditer(r"\r\n?|\n|\Z", text), form.skipped - 1, None)).end()
    columns, units, row = columns_of(tuple(form.names)), _units(form.names), []
    for match in cell.finditer(text, start):
        row.append(match)
        if match[2] == form.delimiter:
            continue
        cells = {kind: unquoted(row[place][1].strip()) for kind, place in columns.items() if place < len(row)}
        times = [
            Time(kind, number.span(), unit)
            for place, (kind, unit) in units.items()
            if place < len(row) and _is_time(unquoted(row[place][1].strip()))
            if (number := re.compile(r'[^\s"]+').search(text, *row[place].span(1)))
        ]
        yield Stamp(times, cells.get("file", ""), cells.get("channel", ""))
        row = []


def _units(names: Iterable[str]) -> dict[int, tuple[str, float]]:
    """Find which of these column names are of times, and give the kind and unit of each by its index.

    If there is an `onset`, an `offset` is the end.
    """
    plain = list(map(plain_name, names))
    known = _UNITS | ({"offset": ("end", 1.0)} if offset_is_end(plain) else {})
    return {place: known[name] for place, name in enumerate(plain) if name in known}


def _is_time(text: str) -> bool:
    """Tell whether a text can be read as a time."""
    with suppress(VtlnError):
        return seconds(text, "") >= 0
    return False


def _json(path: Path, text: str) -> Iterator[Stamp]:
    """Yield the times in each object of a JSON file.

    They are in the recording that the object names, or that an enclosing object names, or else in the one
    beside the file.
    """
    decode, has_rows = json.JSONDecoder().raw_decode, has_json_rows(path)
    opened: list[tuple[dict[str, str], list[re.Match[str]]]] = []
    for token in _JSON_TOKEN.finditer(text):
        if token[0] == "{":
            try:
                item = decode(text, token.start())[0]
            except (ValueError, RecursionError):
                return
            row = json_row(item)
            if "file" not in row or (row["file"] == str(item.get("id")) and (opened or not has_rows)):
                row = opened[-1][0] if opened else {}
            opened.append((row, []))
        elif opened and token[2]:
            opened[-1][1].append(token)
        elif opened and token[0] == "}":
            row, numbers = opened.pop()
            units = _units(each[1] for each in numbers).items()
            times = [Time(kind, numbers[place].span(2), unit) for place, (kind, unit) in units]
            yield Stamp(times, row.get("file", ""), row.get("channel", ""))


# A brace, or a string with any number that is its value.
_JSON_TOKEN = re.compile(
    r'[{}]|"((?:[^"\\]|\\.)*)"(?:\s*:\s*"?(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)(?=["\s,}])"?)?'
)
_RTTM = _fields("xncsd").replace(_PARTS["n"], r"(?P<name>\S[^\r\n]*?)") + rf"(?![ \t]+(?:{_NUMBER})[ \t])"
_CLOCK = r"\d+:[\d:]+[.,]\d+"
_CUE = rf"(?P<end>{_CLOCK}(?= -->)|(?<=--> ){_CLOCK}|(?<=<){_CLOCK}(?=>))"  # a time in subtitles
_FINDERS: dict[str, Callable[[Path, str], Iterator[Stamp]]] = {  # by suffix, or by the whole name
    "rttm": partial(_matches, _RTTM),
    "ctm": partial(_matches, _fields("ncsd")),
    "stm": partial(_matches, _fields("ncxse")),
    "uem": partial(_matches, _fields("ncse")),
    "segments": partial(_matches, _fields("xnse")),
    **dict.fromkeys(("utt2dur", "reco2dur"), partial(_matches, _fields("nd"))),
    **dict.fromkeys(("phn", "wrd"), partial(_matches, _fields("se"), unit=SAMPLES)),
    **dict.fromkeys(("srt", "vtt"), partial(_matches, _CUE)),
    "eaf": partial(_matches, r'TIME_VALUE="(?P<end>\d+)"', unit=1e-3),
    "cha": partial(_matches, r"\x15(?P<start>\d+)_(?P<end>\d+)\x15", unit=1e-3),
    "textgrid": _textgrid,
    **dict.fromkeys(("lab", "txt"), _labels),
    **dict.fromkeys(("csv", "tsv"), _delimited),
    **dict.fromkeys(("json", "jsonl"), _json),
}


def _kind(path: Path) -> str:
    """Give a file's key in `_FINDERS`: its suffix, or its whole name if it has none."""
    return path.name.rpartition(".")[2].lower()


def may_have_times(path: Path) -> bool:
    """Tell by a file's name whether it is of a kind in which `find_stamps` can find times."""
    return _kind(path) in _FINDERS


def find_stamps(path: Path, text: str) -> list[Stamp]:
    """Find the rows that have times in a file's `text`. The file must pass `may_have_times`."""
    return [stamp for stamp in _FINDERS[_kind(path)](path, text) if stamp.times]
