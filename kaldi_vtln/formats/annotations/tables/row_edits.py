"""Working out which cells of a table change, when its recordings get new names and speeds."""

import math
import ntpath
import posixpath

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes
from kaldi_vtln.formats.annotations.tables.cell_texts import CellTexts
from kaldi_vtln.formats.annotations.tables.cells import (
    MISSING,
    Cells,
    has_sound_suffix,
    split_root,
    time_in,
    time_like,
)
from kaldi_vtln.formats.annotations.tables.column_report import remedy_for_times
from kaldi_vtln.formats.annotations.tables.columns import TIME_ROLES
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.tables.row_sample import values_at
from kaldi_vtln.formats.annotations.tables.row_turns import seconds_at
from kaldi_vtln.formats.annotations.tables.time_units import Placement

Edits = dict[int, str]  # the new text of each cell that changes, by its index


def renamed(name: str, changes: Changes) -> str:
    """Give a recording's new name. A leading `{data_root}` stays, unless the new path is a whole one."""
    root, rest = split_root(name)
    if (new := changes.name(rest)) == rest:
        return name
    return new if posixpath.isabs(new) or ntpath.isabs(new) else root + new


def new_names(cells: Cells, file: int | None, changes: Changes) -> Edits:
    """Rename the recordings in a row: that in the column `file`, and any other with a sound's suffix."""
    return {
        place: new
        for place, cell in enumerate(cells)
        if ("." in cell and has_sound_suffix(cell)) or (place == file and cell not in MISSING)
        if (new := renamed(cell, changes)) != cell
    }


class TimeMover:
    """A mover of the times in a table's rows.

    Making one raises a `VtlnError` if the table has times that must move and are not understood.
    """

    def __init__(self, meaning: Meaning, changes: Changes) -> None:
        self._meaning, self._changes = meaning, changes
        self._places = meaning.columns.places(*TIME_ROLES) if changes.moves_times else []
        self._texts = CellTexts(meaning, changes)
        if not changes.moves_times:
            return
        if times := meaning.likely_times:
            raise VtlnError(f"{meaning.names(times)} may hold times; {remedy_for_times(meaning, times)}")
        if (times := meaning.possible_times) and meaning.has_recordings:
            changes.leave_unmoved(
                f"the numbers in {meaning.names(times)} stay; {remedy_for_times(meaning, times)}"
            )
        self._start, self._channel = meaning.columns.place("start"), meaning.place("channel")
        if (placement := meaning.timing.placement) is not Placement.INSIDE:
            tell = changes.note if placement is Placement.SOURCE else changes.doubt
            tell(f"its starts and ends are not moved, as they lie {placement.value}")
            self._places, self._start = meaning.columns.places("duration"), None
        self._marks = {
            place: "," if any("," in value for value in values_at(meaning.sample, place)) else "."
            for place in self._places
        }

    def moved(self, cells: Cells) -> Edits:
        """Give the new times of one row."""
        meaning, edits = self._meaning, self._texts.moved(cells)
        places = [place for place in self._places if cells[place] not in MISSING]
        if not places:
            return edits
        if (recording := meaning.recording_of(cells)) is None:
            raise VtlnError("a row has times, but names no recording")
        channel = None if self._channel is None else meaning.channel(cells[self._channel])
        start = seconds_at(meaning, cells, self._start, recording)
        for place in places:
            if (old := seconds_at(meaning, cells, place, recording)) in (0, math.inf):
                continue
            origin = start if start > 0 and self._counts_from_start(place) else 0.0
            new = self._changes.time(origin + old, recording, channel)
            new -= self._changes.time(origin, recording, channel) if origin else 0.0
            if not math.isclose(new, old, rel_tol=0, abs_tol=1e-9):
                edits[place] = self._written(cells[place], place, new, old)
        return edits

    def _counts_from_start(self, place: int) -> bool:
        """Tell whether a column has the durations of turns, as against moments or recordings' lengths."""
        return (
            self._meaning.columns.each[place].role == "duration" and place not in self._meaning.timing.lengths
        )

    def _written(self, cell: str, place: int, new: float, old: float) -> str:
        """Write `new` seconds in the unit and the style of a cell that held `old` seconds."""
        return time_like(
            cell, new * time_in(cell) / old, self._meaning.timing.units[place], self._marks[place]
        )
