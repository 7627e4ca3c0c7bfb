"""CSV, TSV and their kin: tables with a header, whose cells are parted by one of a few delimiters."""

import csv
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix, time_in
from kaldi_vtln.formats.annotations.tables.column_values import is_prose
from kaldi_vtln.formats.annotations.tables.columns import IGNORE, TIME_ROLES, UNKNOWN, Columns, columns_of
from kaldi_vtln.formats.annotations.tables.table import traits_of
from kaldi_vtln.formats.annotations.tables.table_text import head_lines, inner_name, table_lines
from kaldi_vtln.formats.annotations.tables.text_table import SPACES, Layout, TextTable, sheet_of

_TITLE_LINES = 20  # lines that are searched for the header, since titles may come before it
_LONGEST_NAME = 60  # characters in a column's name
_DELIMITERS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", SPACES: "spaces"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".psv")  # a file with any other suffix must show that it is a table


class _Header(NamedTuple):
    """A line that may be the header, as one delimiter splits it."""

    number: int
    delimiter: str
    names: list[str]
    columns: Columns

    @property
    def roles(self) -> set[str]:
        """The roles, such as file and speaker, that its names have."""
        return self.columns.roles - {UNKNOWN, IGNORE}

    @property
    def score(self) -> tuple[int, int, int]:
        """How much it looks like a header: by its roles, then by its known names, then by its width."""
        return len(self.roles), len(self.names) - len(self.columns.unknown), len(self.names)


def split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells, any of which may be quoted. A line that cannot be split has none."""
    if delimiter == SPACES:
        return line.split()
    with suppress(csv.Error):
        cells = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    return []


def _is_data(cells: list[str]) -> bool:
    """Tell whether a line has the name of a sound file or mostly numbers, as no header does."""
    numbers = sum(not math.isnan(time_in(cell)) for cell in cells)
    return any(map(has_sound_suffix, cells)) or 2 * numbers > len(cells)


def _headers(lines: list[str], hints: Hints) -> Iterator[_Header]:
    """Yield each way to read a line as the header, until one is plainly a header or a row."""
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        splits = {each: split_line(line, each) for each in _DELIMITERS if each in line}
        if len(splits) > 1:
            splits.pop(SPACES, None)
        found = [
            _Header(number, delimiter, names, columns_of(names, hints))
            for delimiter, names in (splits or {",": split_line(line, ",")}).items()
            if any(names) and not _is_data(names)
        ]
        rows = [row for row in lines[number:] if row.strip()][:1]
        yield from (each for each in found if each.delimiter != SPACES or _heads_spaced_rows(each, rows))
        if any(len(each.roles) > 1 and each.delimiter != SPACES for each in found):
            return
        if any(len(cells) > 1 and _is_data(cells) for each, cells in splits.items() if each != SPACES):
            return


def _heads_spaced_rows(header: _Header, rows: list[str]) -> bool:
    """Tell a header of words parted by spaces from a sentence: its names are known, and a row follows."""
    is_known = len(header.roles) > 1 and 2 * len(header.columns.unknown) < len(header.names)
    return is_known and any(_is_data(row.split()) or "file" in header.roles for row in rows)


def _is_believed(header: _Header, lines: list[str], path: Path) -> bool:
    """Tell whether a file is a table with this header. One that is not named as a table needs more proof."""
    rows = [split_line(line, header.delimiter) for line in lines[header.number :] if line.strip()][:1]
    is_as_wide = any(len(row) == len(header.names) for row in rows)
    names_sounds = is_as_wide and any(map(has_sound_suffix, rows[0]))
    if len(header.roles) > 1 and header.roles & {"file", *TIME_ROLES}:
        has_times = any(not math.isnan(time_in(cell)) for row in rows for cell in row)
        has_rows = has_times or ("file" in header.roles and any(len(row) > 1 for row in rows))
        return has_rows or inner_name(path).endswith(_TABLE_SUFFIXES)
    if max(map(len, header.names)) > _LONGEST_NAME:
        return False
    if inner_name(path).endswith(_TABLE_SUFFIXES) and header.delimiter != "|":  # LJSpeech's has no header
        return header.score[1] > 0 or (is_as_wide and len(header.names) > 1 and not is_prose(header.names))
    return (names_sounds or (is_as_wide and header.delimiter == "|" and "file" in header.roles)) and len(
        header.names
    ) > 1


def has_quoted_cells(path: Path, delimiter: str, width: int, skipped: int) -> bool:
    """Tell whether quotes enclose cells in a file, or are just text.

    Common Voice and LJSpeech have stray quotes. So where tabs or bars part the cells, and every line is a
    whole row, quotes are taken for text.
    """
    if delimiter in ",;" or delimiter == SPACES:
        return delimiter != SPACES
    with suppress(VtlnError):  # which comes again when the rows are read
        rows = islice(table_lines(path), skipped, None)
        return any(line.count(delimiter) + 1 != width for line in rows if '"' in line)
    return False


def read(path: Path, hints: Hints) -> TextTable | None:
    """Read the layout of a table that has a header, or give None if the file has none."""
    lines = head_lines(path, _TITLE_LINES + 2)
    headers = [header for header in _headers(lines, hints) if _is_believed(header, lines, path)]
    if any(map(str.isdecimal, hints.columns)):  # the user says that some table has no header
        headers = [header for header in headers if "file" in header.roles or len(header.roles) > 1]
    if not headers:
        return None
    number, delimiter, names, columns = max(headers, key=lambda header: header.score)
    quoted = has_quoted_cells(path, delimiter, len(names), number)
    layout = Layout(delimiter, tuple(names), number, quoted, columns.each[-1].role == "text")
    sheets = [sheet_of(path, layout, columns)]
    description = f"a table parted by {_DELIMITERS[delimiter]}"
    return TextTable(path, description, sheets=sheets, hints=hints, layout=layout, **traits_of(path, sheets))
