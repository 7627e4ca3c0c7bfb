"""A table with a row on each line: splitting its rows into cells, and writing it with some cells changed.

The standard library parses quoted cells. Its writer would quote every row in one style, so the cells that
change are put in their places in the old text.
"""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes
from kaldi_vtln.formats.annotations.tables.cells import Cells, Row
from kaldi_vtln.formats.annotations.tables.columns import TIME_ROLES, UNKNOWN, Columns
from kaldi_vtln.formats.annotations.tables.row_edits import Edits, TimeMover, new_names
from kaldi_vtln.formats.annotations.tables.row_sample import SAMPLE_ROWS, RowSampler
from kaldi_vtln.formats.annotations.tables.table import Sheet, Table, at_line
from kaldi_vtln.formats.annotations.tables.table_text import table_lines, text_writer
from kaldi_vtln.formats.annotations.timed.prose_times import fits, mentioned_times

SPACES = " "  # as a delimiter: any run of spaces and tabs, as in Kaldi's tables
_SPACES = re.compile(r"[ \t]+")
# A row as it is written: the number of its line, its text and its cells. Titles and blank lines have none.
_Record = tuple[int, str, Cells | None]
_MARKS = "\ufeff\x1a"  # a byte-order mark, which joined files have at each seam, and DOS's end of a file


class Layout(NamedTuple):
    """How the lines of a file make a table."""

    delimiter: str
    names: tuple[str, ...]  # of the columns, as any header has them
    skipped: int = 0  # lines before the first row, any header among them
    quoted: bool = False  # whether quotes enclose cells, or are just text
    ends_in_text: bool = False  # whether the last column may hold delimiters that are not quoted


def unquoted(cell: str) -> str:
    """Remove the quotes round a cell, if it is quoted as in a CSV file."""
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in cell[1:-1].replace('""', "")
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def _quoted_record(first: str, lines: Iterator[str], delimiter: str) -> tuple[list[str], list[str]]:
    """Split a row that has quotes, and so may go on in the following lines. Give its cells and its lines."""
    used = [first]

    def source() -> Iterator[str]:
        yield first.strip(_MARKS)
        for line in lines:
            used.append(line)
            yield line
        raise csv.Error("the file ends in the row")

    return next(csv.reader(source(), delimiter=delimiter, skipinitialspace=True)), used


def _fitted(cells: list[str], layout: Layout) -> list[str]:
    """Make a row as wide as the header, or raise an error if it has too many values."""
    width = len(layout.names)
    while len(cells) > width and not cells[-1].strip():
        cells.pop()
    if len(cells) > width and not layout.ends_in_text:
        raise VtlnError("it has more columns than the header; quote its text")
    if len(cells) > width:
        cells[width - 1 :] = [layout.delimiter.join(cells[width - 1 :])]
    return cells + [""] * (width - len(cells))


def _records(path: Path, layout: Layout) -> Iterator[_Record]:
    """Yield every line of a file as part of some record."""
    lines, number = table_lines(path), 0
    delimiter, width, header = layout.delimiter, len(layout.names), [name.strip() for name in layout.names]
    for number, text in enumerate(islice(lines, layout.skipped), 1):
        yield number, text, None
    for text in lines:
        number += 1
        first = number
        try:
            if delimiter == SPACES:
                cells = _SPACES.split(text.strip(_MARKS).strip(), width - 1 if layout.ends_in_text else 0)
            elif '"' not in text:
                cells = text.strip(_MARKS).split(delimiter)
            elif layout.quoted:
                cells, used = _quoted_record(text, lines, delimiter)
                text, number = "".join(used), number + len(used) - 1
            else:
                cells = [unquoted(cell.strip()) for cell in text.strip(_MARKS).split(delimiter)]
            cells = list(map(str.strip, cells if len(cells) == width else _fitted(cells, layout)))
        except csv.Error as error:
            raise VtlnError(f"{path}, line {first}: {error}; is a quote left open?") from error
        except VtlnError as error:
            raise VtlnError(f"{path}, line {first}: {error}") from error
        yield first, text, cells if any(cells) and (cells != header or not layout.skipped) else None


def sheet_of(path: Path, layout: Layout, columns: Columns) -> Sheet:
    """Take a sample of a file's rows. Only the first are read if no column needs to be judged by the rest.

    A damaged row ends the sample. Its error comes when the rows are used.
    """
    judged = columns.places(UNKNOWN, "channel", *TIME_ROLES)
    needs_all = judged != columns.places("duration") or len(columns.places("speaker")) > 1
    sampler = RowSampler([*judged, *columns.places("speaker")])
    rows = (cells for _, _, cells in _records(path, layout) if cells)
    with suppress(VtlnError):
        for cells in rows if needs_all else islice(rows, SAMPLE_ROWS):
            sampler.add(cells)
    return Sheet.of(columns, sampler.rows(len(layout.names)))


def _spans(text: str, layout: Layout) -> list[tuple[int, int]]:
    """Find where each cell of a row stands in its text, without the spaces round it."""
    start, end = len(text) - len(text.lstrip(_MARKS)), len(text.rstrip(_MARKS + "\r\n"))
    if layout.delimiter == SPACES:
        cells = list(re.compile(r"[^ \t]+").finditer(text, start, end))
    else:
        delimiter, quoted = re.escape(layout.delimiter), '(?: *"[^"]*(?:""[^"]*)*")?' if layout.quoted else ""
        cell, cells = re.compile(f"{quoted}[^{delimiter}]*"), []
        while start <= end and (match := cell.match(text, start, end)):
            cells.append(match)
            start = match.end() + 1
    spans = [match.span() for match in cells]
    if layout.ends_in_text and len(spans) > (width := len(layout.names)):
        spans[width - 1 :] = [(spans[width - 1][0], [span for span in spans if span[1] > span[0]][-1][1])]
    return [(b - len(text[a:b].lstrip()), a + len(text[a:b].rstrip())) for a, b in spans]


def _cell_like(old: str, new: str, layout: Layout, is_last: bool) -> str:
    """Write a cell's new value, in quotes if the `old` text has them or the value needs them."""
    if layout.delimiter == SPACES:
        if re.search(r"[\r\n]" if is_last and layout.ends_in_text else r"\s", new):
            raise VtlnError(f"its columns are parted by spaces, and the new path {new!r} has one")
        return new
    needs_quotes = re.search(f"[{re.escape(layout.delimiter)}\r\n]", new)
    if needs_quotes and not layout.quoted:
        raise VtlnError(f"its cells cannot be quoted, and {new!r} would then add a column or a row")
    if needs_quotes or unquoted(old) != old or (layout.quoted and '"' in new):
        return '"' + new.replace('"', '""') + '"'
    return new


def _edited(text: str, edits: Edits, layout: Layout) -> str:
    """Put new values in some cells of a row's text."""
    spans = _spans(text, layout)
    for place in sorted(edits, reverse=True):
        start, end = spans[place]
        new = _cell_like(text[start:end], edits[place], layout, place == len(layout.names) - 1)
        text = text[:start] + new + text[end:]
    return text


@dataclass(frozen=True)
class TextTable(Table):
    """A table whose cells are parted by a delimiter.

    Attributes:
        layout: How its lines make rows.
    """

    layout: Layout = Layout(",", ())

    def rows(self, sheet: Sheet) -> Iterator[Row]:
        """Yield the rows, passing over titles, blank lines and any repeated header."""
        return ((line, cells) for line, _, cells in _records(self.path, self.layout) if cells)

    def new_names(self, cells: Cells, file: int | None, changes: Changes) -> Edits:
        """Rename the recordings in one row."""
        return new_names(cells, file, changes)

    def new_title(self, text: str, changes: Changes) -> str:
        """Give the new text of a line that is no row."""
        return text

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the table with new names and times in its cells, and every other byte as it was."""
        meaning = self.meaning(self.sheets[0], changes)
        mover = TimeMover(meaning, changes)
        file, has_told = None if meaning.aliases else meaning.file, False
        with text_writer(stream, self.path) as write:
            for line, text, cells in _records(self.path, self.layout):
                if not cells:
                    if changes.moves_times and text.startswith("#") and not has_told:
                        has_told = any(time and fits(time, changes.sound()) for time in mentioned_times(text))
                        if has_told:
                            changes.leave_unmoved(f"the times in its comments stay, as in line {line}")
                    write(self.new_title(text, changes))
                    continue
                try:
                    edits = self.new_names(cells, file, changes) | mover.moved(cells)
                    write(_edited(text, edits, self.layout) if edits else text)
                except VtlnError as error:
                    raise at_line(line, error) from error
