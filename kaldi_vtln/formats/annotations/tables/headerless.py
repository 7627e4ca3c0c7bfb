"""Tables with no header, as from LJSpeech, VITS, FLEURS, LibriTTS, wav2letter and ELAN, and lists of files.

Their columns are called 1, 2 and so on, which is how `Hints.columns` names them.
"""

import math
import re
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix, time_in
from kaldi_vtln.formats.annotations.tables.column_values import is_prose, mostly
from kaldi_vtln.formats.annotations.tables.columns import HINTED, Columns, columns_of
from kaldi_vtln.formats.annotations.tables.delimited import has_quoted_cells, split_line
from kaldi_vtln.formats.annotations.tables.table import traits_of
from kaldi_vtln.formats.annotations.tables.table_text import head_lines, inner_name
from kaldi_vtln.formats.annotations.tables.text_table import SPACES, Layout, TextTable, sheet_of

_JUDGED_LINES = 50
_ANY = "a table with no header"
_Kind = tuple[str, list[str]]  # a description, and a usual name for each column; "?" is not understood
# LibriTTS's times are those in LibriVox's chapters, from which its clips were cut.
_BY_ENDING: dict[str, _Kind] = {
    ".trans.tsv": ("LibriTTS's transcripts", ["file", "original_text", "normalized_text"]),
    ".book.tsv": ("LibriTTS's list of a chapter's sentences", ["source"] * 7),
}
_FLEURS = ["index", "file", "raw_transcription", "transcription", "chars", "num_samples", "gender"]


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Split some lines, and give them only if all have as many cells."""
    rows = [split_line(line, delimiter) if delimiter in ",;" else line.split(delimiter) for line in lines]
    return [[cell.strip() for cell in row] for row in rows] if len(set(map(len, rows))) == 1 else []


def _usual_name(values: list[str]) -> str:
    """Name a column for what its values plainly are."""
    values = [value for value in values if value]
    if mostly(has_sound_suffix, values):
        return "file"
    return "text" if is_prose(values) else "?"


def _with_bars(names: list[str], columns: list[list[str]]) -> _Kind | None:
    """Recognise the lists of speech synthesis, whose first column is the recording.

    LJSpeech has the text and then its normalised form. VITS and Coqui have a text and a speaker, in either
    order.
    """
    is_doubled = names[1:] == ["text", "text"] or columns[1:] == [columns[1]] * 2
    if names[0] != "file" and (
        not (is_doubled or "text" in names) or any(" " in each for each in columns[0])
    ):
        return None
    if is_doubled or names[1:] == ["text"]:
        return "a list in LJSpeech's form", ["file", "raw_text", "text"][: len(names)]
    if sorted(names[1:]) == ["?", "text"]:
        return "a list in VITS's form", ["file", *("speaker" if name == "?" else name for name in names[1:])]
    return _ANY, ["file", *names[1:]]


def _elan_names(columns: list[list[str]]) -> list[str] | None:
    """Name the columns of ELAN's export: the tier, the participant, the times and the annotation.

    The start, the end and perhaps the duration each come in up to three forms, of which a clock is the first.
    """
    times = columns[2:-1]
    if not times or any(math.isnan(time_in(value)) for values in times for value in values):
        return None
    clocks = sum(":" in values[0] for values in times)
    roles = ["start", "end", "duration"][: clocks or len(times)]
    if len(roles) < 2 or len(times) % len(roles) or mostly(has_sound_suffix, columns[0]):
        return None
    if any(not math.isnan(time_in(value)) for value in (*columns[0], *columns[1])):
        return None
    if not clocks and any(columns[1]):  # it could be any table, such as one of files and speakers
        return None
    forms = len(times) // len(roles)
    units = ["_s" if re.search("[:.]", values[0]) else "_ms" for values in times]
    names = [roles[place // forms] + unit for place, unit in enumerate(units)]
    return ["tier", "participant" if all(columns[1]) else "source", *names, "annotation"]


def _kind(path: Path, rows: list[list[str]], delimiter: str) -> _Kind | None:
    """Recognise a table from its first rows, which are all as wide."""
    columns = [list(values) for values in zip(*rows, strict=True)]
    names = list(map(_usual_name, columns))
    for ending, kind in _BY_ENDING.items():
        if inner_name(path).endswith(ending) and len(kind[1]) == len(names):
            return kind
    if len(names) == len(_FLEURS) and names[1] == "file" and mostly(str.isdecimal, columns[5]):
        return "a table of FLEURS", _FLEURS
    if delimiter in "\t," and (elan := _elan_names(columns)):
        return "a table exported from ELAN", elan
    if delimiter == "|":
        return _with_bars(names, columns)
    return (_ANY, names) if "file" in names else None


def _spaced_kind(lines: list[str]) -> _Kind | None:
    """Recognise a list whose columns are parted by spaces, and whose last may be a text."""
    rows = [line.split() for line in lines]
    if all(len(row) > 2 and has_sound_suffix(row[1]) and not math.isnan(time_in(row[2])) for row in rows):
        return "a list of wav2letter's", ["index", "file", "duration", "text"]
    if all(has_sound_suffix(row[0]) and len(row) > 1 for row in rows):
        return _ANY, ["file", "text" if any(len(row) > 2 for row in rows) else "?"]
    return None


def numbered_columns(usual_names: list[str], hints: Hints) -> Columns:
    """Make columns that are called 1, 2 and so on, with the roles of some usual names unless hints differ."""
    numbers = [str(number) for number in range(1, len(usual_names) + 1)]
    pairs = zip(columns_of(numbers, hints).each, columns_of(usual_names).each, strict=True)
    return Columns(
        tuple(own if own.rank == HINTED else usual._replace(name=own.name) for own, usual in pairs)
    )


def _recognised(path: Path, lines: list[str], hints: Hints) -> tuple[str, _Kind] | None:
    """Find the delimiter and the kind of a table from its first lines."""
    is_hinted = any(map(str.isdecimal, hints.columns)) and inner_name(path).endswith((".csv", ".tsv"))
    if (kind := _spaced_kind(lines)) and kind[0] != _ANY:
        return SPACES, kind
    for delimiter in "\t|,;":
        if (rows := _rows(lines, delimiter)) and len(rows[0]) > 1:
            if found := _kind(path, rows, delimiter):
                return delimiter, found
            if is_hinted:
                return delimiter, (_ANY, ["?"] * len(rows[0]))
    if kind:
        return SPACES, kind
    return ("\t", ("a list of recordings", ["file"])) if all(map(has_sound_suffix, lines)) else None


def read(path: Path, hints: Hints) -> TextTable | None:
    """Read the layout of a table whose first line is a row, or give None if the file is no such table."""
    lines = [line.strip(" ") for line in head_lines(path, _JUDGED_LINES) if line.strip()]
    if not lines or not (found := _recognised(path, lines, hints)):
        return None
    delimiter, (description, usual_names) = found
    columns = numbered_columns(usual_names, hints)
    names = tuple(column.name for column in columns.each)
    ends_in_text = columns.each[-1].role == "text" or (delimiter == SPACES and len(names) == 2)
    layout = Layout(delimiter, names, 0, has_quoted_cells(path, delimiter, len(names), 0), ends_in_text)
    sheets = [sheet_of(path, layout, columns)]
    return TextTable(path, description, sheets=sheets, hints=hints, layout=layout, **traits_of(path, sheets))
