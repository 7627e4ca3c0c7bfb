"""A table of nested objects, as JSON and Parquet hold: its sheets, its turns and its changes."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.cells import Cells, Row, has_sound_suffix, time_in
from kaldi_vtln.formats.annotations.tables.column_values import may_be_speakers
from kaldi_vtln.formats.annotations.tables.columns import IGNORE, UNKNOWN, Column, Columns, columns_of
from kaldi_vtln.formats.annotations.tables.nested_rows import ABOVE, Node, Walker, cell_of
from kaldi_vtln.formats.annotations.tables.row_edits import TimeMover, renamed
from kaldi_vtln.formats.annotations.tables.row_sample import RowSampler, values_at
from kaldi_vtln.formats.annotations.tables.table import Sheet, Table, at_line
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

MOST_COLUMNS = 1000  # of all the sheets of a table; beyond this, the keys are data and not names
Record = tuple[int, Any]  # a value that is parsed on its own, with the number of its line or row
_FINER_THAN_TURNS = re.compile("word|phone|token|char|syllable|align|event|vad|noise", re.IGNORECASE)
_INHERITED_RANK = 10_000  # which puts an inherited column after all of a row's own
_EARLY_SHARE = 0.5  # of its parent's start; a row that starts before this must count from that start


class TooManyKeys(VtlnError):
    """The keys in a file are too many to be the names of columns."""


def _cells(node: Node, places: dict[str, int]) -> Cells:
    """Give a row's cells, in the order of the columns' `places`."""
    cells = [""] * len(places)
    for name, (holder, key) in node.slots.items():
        if name in places:
            cells[places[name]] = cell_of(holder[key])
    return cells


def _places(sheet: Sheet) -> dict[str, int]:
    """Give the index of each of a sheet's columns, by its name."""
    return {column.name: place for place, column in enumerate(sheet.columns.each)}


def _columns(names: Iterable[str], hints: Hints) -> Columns:
    """Find the roles of a sheet's columns. An inherited start is only there to be compared with."""
    names = list(names)
    own = columns_of((name for name in names if not name.startswith(ABOVE)), hints)
    found = iter(own.each)

    def column_of(name: str) -> Column:
        if not name.startswith(ABOVE):
            return next(found)._replace(name=name)
        column = columns_of([name.removeprefix(ABOVE)], hints).each[0]._replace(name=name)
        if column.role == "start":
            return column._replace(role=IGNORE, unit="start")
        return column if column.role == "file" else column._replace(rank=column.rank + _INHERITED_RANK)

    return own._replace(each=tuple(map(column_of, names)))


def sheets_of(path: Path, records: Iterable[Record], hints: Hints) -> list[Sheet]:
    """Find the sheets in all of a table's records, and take a sample of each."""
    walker, count = Walker(hints), 0
    found: dict[tuple[str, ...], tuple[dict[str, int], RowSampler]] = {}
    for _, value in records:
        for node in walker.nodes(value):
            places, sampler = found.get(node.keys) or found.setdefault(node.keys, ({}, RowSampler()))
            if not node.slots.keys() <= places.keys():
                for name in [name for name in node.slots if name not in places]:
                    sampler.watch(places.setdefault(name, len(places)))
                    count += 1
            if count + len(found) > MOST_COLUMNS:
                raise TooManyKeys(
                    f"{path} has over {MOST_COLUMNS} different keys, which is the limit for a table"
                )
            sampler.add(_cells(node, places))
    return [
        Sheet.of(_columns(places, hints), sampler.rows(len(places)), keys)
        for keys, (places, sampler) in found.items()
    ]


def _own_roles(sheet: Sheet) -> set[str]:
    """Give the roles of those columns of a sheet that have values and are not inherited."""
    own = (each for each in sheet.columns.each if not each.name.startswith(ABOVE))
    return {column.role for column in own if sheet.values(column.role)}


def _claim(sheet: Sheet) -> int:
    """Rank a sheet as the one whose rows are turns. The highest wins, and 0 is none."""
    roles = _own_roles(sheet)
    if sheet.keys and _FINER_THAN_TURNS.search(sheet.keys[-1]):
        return 0
    if "speaker" in roles and ("start" in roles or not sheet.keys or sheet.names_recordings):
        return 5 if "start" in roles else 3
    if {"start", "text"} <= roles:
        return 4
    return 2 if sheet.names_recordings and "file" in roles else int(not sheet.keys)


def _labels_of_turns(sheet: Sheet) -> list[str]:
    """Name the unknown columns that may be speakers, in an inner sheet whose rows may be turns."""
    if not sheet.keys or _FINER_THAN_TURNS.search(sheet.keys[-1]) or "start" not in _own_roles(sheet):
        return []
    names = {place: sheet.columns.each[place].name for place in sheet.columns.places(UNKNOWN)}
    return [name for place, name in names.items() if may_be_speakers(name, values_at(sheet.sample, place))]


def _check_not_relative(sheet: Sheet) -> None:
    """Refuse a sheet whose times count from the start of the object that holds them."""
    start = sheet.columns.place("start")
    above = [place for place in sheet.columns.places(IGNORE) if sheet.columns.each[place].unit == "start"]
    if start is None:
        return
    pairs = [(time_in(cells[start]), time_in(cells[place])) for cells in sheet.sample for place in above]
    is_lhotses = sheet.keys[-1:] == ("supervisions",)  # which count from the start of their cut
    if any(outer > 0 and (is_lhotses or own < _EARLY_SHARE * outer) for own, outer in pairs):
        raise VtlnError(f"the times in its {sheet.keys[-1]} count from another start than the recording's")


def _renamed_within(value: Any, changes: Changes) -> Any:
    """Copy a value, with a new name in each string or key that has a sound file's suffix."""
    if isinstance(value, str):
        return renamed(value, changes) if has_sound_suffix(value) else value
    if isinstance(value, dict):
        return {_renamed_within(key, changes): _renamed_within(each, changes) for key, each in value.items()}
    return [_renamed_within(each, changes) for each in value] if isinstance(value, list) else value


class RecordEditor:
    """A maker of new records for a table, with their names and times brought up to date."""

    def __init__(self, table: Table, changes: Changes) -> None:
        self._walker, self._changes, self._sheets = Walker(table.hints), changes, {}
        for sheet in table.sheets:
            if changes.moves_times:
                _check_not_relative(sheet)
            meaning = table.meaning(sheet, changes)
            self._sheets[sheet.keys] = _places(sheet), TimeMover(meaning, changes), sheet.columns

    def edited(self, line: int, value: Any) -> Any:
        """Give the new value of one record. The old one is used up."""
        try:
            for node in list(self._walker.nodes(value)) if self._changes.moves_times else ():
                places, mover, columns = self._sheets[node.keys]
                for place, text in mover.moved(_cells(node, places)).items():
                    holder, key = node.slots[columns.each[place].name]
                    holder[key] = text if isinstance(holder[key], str) else _number_in(text)
        except VtlnError as error:
            raise at_line(line, error) from error
        return _renamed_within(value, self._changes)


def _number_in(text: str) -> float:
    """Parse a time as a whole number if it is written as one."""
    return int(text) if text.isdecimal() else float(text)


@dataclass(frozen=True)
class NestedTable(Table):
    """A table whose rows are objects, which may hold more objects."""

    @abstractmethod
    def records(self) -> Iterator[Record]:
        """Yield the values in the file, one at a time."""

    def rows(self, sheet: Sheet) -> Iterator[Row]:
        """Yield the rows of a sheet. In a file that is one value, they are numbered in their order."""
        walker, places, count = Walker(self.hints), _places(sheet), 0
        for line, value in self.records():
            for node in walker.nodes(value):
                if node.keys == sheet.keys:
                    count += 1
                    yield line or count, _cells(node, places)

    def spoken_sheets(self) -> Sequence[Sheet]:
        """Give the sheets whose rows are turns: the outermost with speakers and times, or the next best."""
        ranks = [(_claim(sheet), -len(sheet.keys)) for sheet in self.sheets]
        best = max(ranks, default=None)
        return [sheet for sheet, rank in zip(self.sheets, ranks, strict=True) if rank == best and rank[0]]

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Yield the turns of the sheets that have them, and name the other sheets."""
        spoken = self.spoken_sheets()
        for sheet in self.sheets:
            if any(sheet is each for each in spoken):
                try:
                    _check_not_relative(sheet)
                except VtlnError as error:
                    surroundings.doubt(f"{error}, so no turns are taken from it")
                    return
            elif not spoken and sheet.values("speaker"):
                surroundings.doubt("it names speakers, but no recordings or turns that are understood")
            elif not any(each.values("speaker") for each in spoken) and (labels := _labels_of_turns(sheet)):
                surroundings.doubt(
                    f"the field {labels[0]} of its {sheet.keys[-1]} may name speakers, and went unread; "
                    f"say so with `columns={labels[0]}:speaker`, or `columns={labels[0]}:ignore`"
                )
            elif sheet.keys:
                surroundings.note(f"no turns are taken from its {'.'.join(sheet.keys)}")
        yield from super().turns(surroundings)
