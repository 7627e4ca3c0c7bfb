"""Bringing the names and the times in shards' records up to date with their warped sounds."""

import copy
import posixpath
from dataclasses import replace
from typing import NamedTuple

from kaldi_vtln.datasets.folder.retiming import Timing
from kaldi_vtln.datasets.packed.packed_rows import PackedRows
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, SoundFacts
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix
from kaldi_vtln.formats.annotations.tables.column_report import remedy_for_times
from kaldi_vtln.formats.annotations.tables.nested_table import RecordEditor
from kaldi_vtln.formats.packed.shard import Record
from kaldi_vtln.formats.packed.shard_table import SOUND_COLUMN, ShardTable, table_row, without_columns
from kaldi_vtln.formats.packed.turn_lists import unzipped


class WarpedRow(NamedTuple):
    """What became of one row's sound."""

    name: str  # of the row
    suffix: str  # of the new sound, or "" if its name stays
    timing: Timing | None  # if its times have moved

    def renamed(self, name: str) -> str:
        """Give a name of the row's sound its new suffix. A name that has no sound's suffix stays."""
        if not self.suffix or not has_sound_suffix(name) or name.lower().endswith(self.suffix):
            return name
        return posixpath.splitext(name)[0] + self.suffix


class _RowChanges:
    """The `Changes` of one row at a time, which is `row`. Doubts are collected in `doubts`."""

    def __init__(self, rows: PackedRows, *, moves_times: bool) -> None:
        self._rows, self.moves_times = rows, moves_times
        self.row = WarpedRow("", "", None)
        self.doubts: list[str] = []

    def sound(self, name: str = OWN_RECORDING) -> SoundFacts | None:
        """Describe a row's old sound."""
        if name == self.row.name and (timing := self.row.timing):
            return SoundFacts(timing.rate, timing.seconds, len(timing.maps))
        return self._rows.facts(name)

    def note(self, text: str) -> None:
        """Drop a note, since `inspect` gives the same."""

    def doubt(self, text: str) -> None:
        """Record that some times may not be true."""
        self.doubts.append(text)

    def leave_unmoved(self, cause: str) -> None:
        """Record that some times are as they were."""
        self.doubt(cause)

    def time(self, seconds: float, name: str = OWN_RECORDING, channel: int | None = None) -> float:
        """Move a time in the row's sound."""
        return self.row.timing.true_time(seconds, channel) if self.row.timing else seconds

    def name(self, name: str) -> str:
        """Rename the row's own sound, under any folders. Any other name, such as its source's, stays."""
        stem, suffix = posixpath.splitext(name.replace("\\", "/").rpartition("/")[2])
        own_stem, own_suffix = posixpath.splitext(posixpath.basename(self.row.name))
        is_own = stem in (own_stem, own_stem.rpartition("~")[0]) and suffix.lower() == own_suffix.lower()
        return self.row.renamed(name) if is_own else name


class RowEditor:
    """An editor of the records of one table's shards.

    Attributes:
        untrue: Sentences that name the times which cannot be moved in any of the shards.
    """

    def __init__(self, table: ShardTable, rows: PackedRows, *, moves_times: bool) -> None:
        self._hints = table.hints
        self._names, self._times = _RowChanges(rows, moves_times=False), _RowChanges(rows, moves_times=True)
        self._renamer, self._mover = RecordEditor(table, self._names), None
        self.untrue = self._times.doubts
        if moves_times:
            try:
                self._mover = RecordEditor(self._without_unknown_times(table), self._times)
            except VtlnError as error:
                self.untrue.append(f"none of its times is moved, as {error}")

    def _without_unknown_times(self, table: ShardTable) -> ShardTable:
        """Name the columns whose times are not understood, and leave them out, so that the rest can move."""
        if table.unplaced:
            self.untrue.append(f"the times in {table.unplaced} are not moved, as they do not fit the sounds")
        sheets = []
        for sheet in table.sheets:
            meaning = table.meaning(sheet, self._times)
            if places := meaning.likely_times:
                self.untrue.append(
                    f"any times in {meaning.names(places)} stay; {remedy_for_times(meaning, places)}"
                )
            sheets.append(without_columns(sheet, places))
        return replace(table, sheets=sheets)

    def edited(self, row: WarpedRow, faults: dict[str, str], record: Record) -> Record:
        """Give the values of a record that change. If its times cannot move, `faults` gets the cause."""
        self._names.row = self._times.row = row

        def by(editor: RecordEditor) -> Record:
            (new,) = editor.edited(0, table_row(row.name, copy.deepcopy(record), self._hints))
            del new[SOUND_COLUMN]
            values = zip(record.items(), unzipped(new, record, self._hints).values(), strict=True)
            return {
                key: value for (key, old), value in values if repr(value) != repr(old)
            }  # as NaN is not NaN

        if self._mover:
            try:
                return by(self._mover)
            except VtlnError as error:
                faults[row.name] = str(error.__cause__ or error)
        return by(self._renamer)
