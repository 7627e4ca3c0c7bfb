"""What some shards say of their rows, as a table whose columns are understood as any other table's are."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.columns import IGNORE
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.tables.nested_rows import ABOVE
from kaldi_vtln.formats.annotations.tables.nested_table import NestedTable, sheets_of
from kaldi_vtln.formats.annotations.tables.row_sample import values_at
from kaldi_vtln.formats.annotations.tables.row_turns import seconds_at, turns_of_rows
from kaldi_vtln.formats.annotations.tables.table import Sheet
from kaldi_vtln.formats.annotations.tables.time_units import Placement
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.packed.shard import Record
from kaldi_vtln.formats.packed.turn_lists import zipped

SOUND_COLUMN = "the row's sound"  # which is added to each record, with the name of its recording
# By this much a row's end may pass that of its sound, and still be a time in that sound. Chosen by hand.
_SLACK_SECONDS = 0.5


def table_row(name: str, record: Record, hints: Hints) -> list[Record]:
    """Give the record of the recording `name` as the value that a table takes."""
    return [{SOUND_COLUMN: name} | zipped(record, hints)]


def _lines(file: IO[bytes], span: range) -> Iterator[tuple[int, object]]:
    """Yield the number and the value of each row in a span of a temporary file's bytes."""
    place, number = span.start, 0
    while place < span.stop:
        file.seek(place)
        line = file.readline()
        place, number = place + len(line), number + 1
        yield number, json.loads(line)


def without_columns(sheet: Sheet, places: Iterable[int]) -> Sheet:
    """Copy a sheet, with some of its columns ignored."""
    columns = sheet.columns
    for place in places:
        columns = columns.changed(place, IGNORE)
    return sheet._replace(columns=columns)


@dataclass(frozen=True, kw_only=True)
class ShardTable(NestedTable):
    """The records of some shards. Its first sheet has the rows themselves.

    Attributes:
        file: A temporary file with the records, so that the shards are read only once.
        span: The bytes of that file that are this table's.
        unplaced: The columns of starts and ends that do not fit the rows' sounds, if any, for a message.
    """

    file: IO[bytes] = field(repr=False)
    span: range
    unplaced: str = ""

    @classmethod
    def of(
        cls, path: Path, rows: Iterable[tuple[str, Record]], hints: Hints, file: IO[bytes]
    ) -> "ShardTable":
        """Make the table of some recordings' names and records. `path` is what messages call it."""
        roles = {name: IGNORE if role == "file" else role for name, role in hints.columns.items()}
        hints = hints._replace(columns=roles | {SOUND_COLUMN: "file"})
        start = file.seek(0, os.SEEK_END)
        for name, record in rows:
            file.write(json.dumps(table_row(name, record, hints)).encode() + b"\n")
        span = range(start, file.tell())
        sheets = sheets_of(path, _lines(file, span), hints)
        return cls(path, "shards", sheets=sheets, hints=hints, file=file, span=span)

    def records(self) -> Iterator[tuple[int, object]]:
        return _lines(self.file, self.span)

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        raise VtlnError(f"{self.path} is written only with its audio")

    def fitted(self, surroundings: Surroundings) -> "ShardTable":
        """Give the table without those starts and ends of which it is not clear where they lie.

        A row has been cut from a longer recording far more often than it is a part of its own sound. The
        lists in such a row may count from its start in that recording, or from its own.
        """
        sheets, unplaced, are_parts = [], [], False
        for sheet in self.sheets:
            meaning = self.meaning(sheet, surroundings)
            edges = [each for each in sheet.columns.places("start", "end") if values_at(sheet.sample, each)]
            is_cut = bool(edges) and not sheet.keys and meaning.timing.placement is Placement.SOURCE
            if edges and not (is_cut or _has_own_turns(sheet) or _lie_inside(meaning, edges)):
                unplaced.append(meaning.names(edges) + (f" of its {sheet.keys[-1]}" if sheet.keys else ""))
                sheet = without_columns(sheet, edges)
                if not sheet.keys:
                    surroundings.doubt(
                        f"the times in {unplaced[-1]} do not all lie in the rows' sounds, so each row is "
                        f"used whole; give `time_unit`, or say {meaning.flag(edges[0], IGNORE)}"
                    )
            elif not sheet.keys:
                are_parts = bool(edges) and not is_cut
            if len(sheet.keys) == 1 and not are_parts:  # so that they are not compared with the row's start
                sheet = without_columns(sheet, sheet.columns.places(IGNORE))
            sheets.append(sheet)
        return replace(self, sheets=sheets, unplaced=" and ".join(unplaced))

    def spoken_sheets(self) -> Sequence[Sheet]:
        """Give any lists within the rows that have speakers and times of their own, and then the rows."""
        return [*filter(_has_own_turns, super().spoken_sheets()), self.sheets[0]]

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Yield the turns that rows list within themselves, and one for each of the other rows."""
        spoken, done = self.spoken_sheets(), set[str]()
        for sheet in self.sheets:
            if not any(sheet is each for each in spoken):
                surroundings.note(f"no turns are taken from its {'.'.join(sheet.keys)}")
        for sheet in spoken:
            found = turns_of_rows(self.path, self.meaning(sheet, surroundings), self.rows(sheet))
            turns = [turn for turn in found if turn.file not in done]
            if sheet.keys:
                named = [turn for turn in turns if turn.speaker]
                if lost := len(turns) - len(named):
                    surroundings.doubt(
                        f"{lost} turns in its {sheet.keys[-1]} have no speaker, and are left out"
                    )
                turns = named
                done.update(turn.file for turn in turns)
            yield from turns


def _has_own_turns(sheet: Sheet) -> bool:
    """Tell whether a list within the rows says who speaks when, and does not inherit the row's speaker."""
    speakers = (sheet.columns.each[place] for place in sheet.columns.places("speaker"))
    has_speakers = any(not column.name.startswith(ABOVE) for column in speakers)
    return bool(sheet.keys) and has_speakers and "start" in sheet.columns.roles


def _lie_inside(meaning: Meaning, edges: list[int]) -> bool:
    """Tell whether some columns' times lie inside their sounds, in all the rows that were measured."""
    try:
        return not any(
            sound.seconds + _SLACK_SECONDS < seconds_at(meaning, cells, place, cells[0]) < math.inf
            for cells, sound in meaning.measured
            for place in edges
        )
    except VtlnError:  # a cell is no time, or the unit is ambiguous
        return False
