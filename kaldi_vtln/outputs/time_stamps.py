"""Where the times stand in the text of a corpus's tables, turns and labels, so that they can be moved."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.speakers.row_tables import (
    COLUMNS,
    columns_of,
    has_json_rows,
    json_row,
    plain_name,
    table_form,
)
from kaldi_vtln.speakers.turns import seconds

SAMPLES = 0.0  # as a unit: one sample of the recording
_NUMBER = r"\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?|\.\d+"
_PARTS = {"n": r"(?P<name>\S+)", "c": r"(?P<channel>\S+)", "x": r"\S+"}
_PARTS |= {kind[0]: rf"(?P<{kind}>{_NUMBER})" for kind in ("start", "end", "duration")}
_UNITS = {  # by a column's name: its kind, and the seconds in its unit
    plain_name(name) + suffix: (kind, unit)
    for kind in ("start", "end", "duration")
    for name in COLUMNS[kind].split()
    for suffix, unit in (("", 1.0), ("ms", 1e-3))
} | {"numsamples": ("duration", SAMPLES)}


class Time(NamedTuple):
    kind: str  # "start", "end" or "duration"
    span: tuple[int, int]  # of characters
    unit: float = 1.0  # in seconds


class Stamp(NamedTuple):
    """The times of one row. Its duration counts from its first start. With no name, its file's stem is it."""

    times: list[Time]
    name: str = ""
    channel: str = ""


def _matches(pattern: str, path: Path, text: str, unit: float = 1.0) -> Iterator[Stamp]:
    for match in re.finditer(pattern, text, re.MULTILINE):
        found = match.groupdict("")
        times = [Time(kind, match.span(kind), unit) for kind in ("start", "end", "duration") if kind in found]
        yield Stamp(times, found.get("name", ""), found.get("channel", ""))


def _fields(letters: str) -> str:
    """The pattern of a line that starts with these of `_PARTS`."""
    return r"^\ufeff?[ \t]*(?!;;)" + r"[ \t]+".join(map(_PARTS.__getitem__, letters)) + r"(?!\S)"


def _textgrid(path: Path, text: str) -> Iterator[Stamp]:
    """In the long form and the short one, every number is a time but the third of a run, which is a count."""
    tokens = re.finditer(r'"(?:[^"]|"")*"|(?<!\S)(-?[\d.]+(?:[eE][-+]?\d+)?)(?!\S)', text)
    for is_number, run in groupby(tokens, lambda token: bool(token[1])):
        if is_number:
            yield Stamp([Time("end", token.span()) for place, token in enumerate(run) if place != 2])


def _labels(path: Path, text: str) -> Iterator[Stamp]:
    """TIMIT's in samples, HTK's in tenths of a microsecond, and Audacity's. Most have only words."""
    if re.match(r"\ufeff?\d+[.,]\d+\s+\d+[.,]\d+\s", text):
        yield from _matches(_fields("se"), path, text)
    elif re.match(r"\ufeff?\s*\d+\s+\d{4,}\s", text):
        yield from _matches(_fields("se"), path, text, 1e-7 if path.suffix.lower() == ".lab" else SAMPLES)


def _delimited(path: Path, text: str) -> Iterator[Stamp]:
    if not (form := table_form(path, ("start", "end", "duration", "duration_ms"))):
        return
    plain, delimiter = rf"[^{re.escape(form.delimiter)}\r\n]*", re.escape(form.delimiter)
    quoted = '(?: *"(?:[^"]|"")*")?' * form.quoted
    cell = re.compile(rf"({quoted}{plain})({delimiter}|\r\n?|\n|\Z)")
    start = next(islice(re.finditer(r"\r\n?|\n|\Z", text), form.skipped - 1, None)).end()
    columns, row = columns_of(tuple(form.names)), []
    units = {place: _UNITS[name] for place, name in enumerate(map(plain_name, form.names)) if name in _UNITS}
    for match in cell.finditer(text, start):
        row.append(match)
        if match[2] == form.delimiter:
            continue
        cells = {kind: _unquoted(row[place][1]) for kind, place in columns.items() if place < len(row)}
        times = [
            Time(kind, number.span(), unit)
            for place, (kind, unit) in units.items()
            if place < len(row) and _is_time(_unquoted(row[place][1]))
            if (number := re.compile(r'[^\s"]+').search(text, *row[place].span(1)))
        ]
        if cells.get("file"):
            yield Stamp(times, cells["file"], cells.get("channel", ""))
        row = []


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].replace('""', '"') if cell[:1] == cell[-1:] == '"' else cell


def _is_time(text: str) -> bool:
    with suppress(VtlnError):
        return seconds(text, "") >= 0
    return False


def _json(path: Path, text: str) -> Iterator[Stamp]:
    """Rows that name their files, or one object about the file beside it, such as Whisper's segments."""
    keyed = re.compile(rf'"((?:[^"\\]|\\.)*)"(?:\s*:\s*"?({_NUMBER.replace("[.,]", "[.]")})(?=["\s,}}])"?)?')
    decode, has_rows, end = json.JSONDecoder().raw_decode, has_json_rows(path), 0
    while (start := text.find("{", end)) >= 0:
        try:
            item, end = decode(text, start)
        except (ValueError, RecursionError):
            return
        found = (
            (_UNITS.get(plain_name(each[1])), each) for each in keyed.finditer(text, start, end) if each[2]
        )
        row = json_row(item) if has_rows else {}
        times = [Time(unit[0], each.span(2), unit[1]) for unit, each in found if unit]
        yield Stamp(times, row.get("file", ""), row.get("channel", ""))


_RTTM = _fields("xncsd").replace(_PARTS["n"], r"(?P<name>\S[^\r\n]*?)") + rf"(?![ \t]+(?:{_NUMBER})[ \t])"
_CUE = r"(?P<start>\d[\d:]+[.,]\d+) --> (?P<end>\d[\d:]+[.,]\d+)"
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
    return path.name.rpartition(".")[2].lower()


def may_have_times(path: Path) -> bool:
    return _kind(path) in _FINDERS


def find_stamps(path: Path, text: str) -> list[Stamp]:
    """In the order of the text."""
    return [stamp for stamp in _FINDERS[_kind(path)](path, text) if stamp.times]
