"""What every table has in common, whatever its format: columns, a sample of its rows, and their turns."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.roles import is_person
from kaldi_vtln.formats.annotations.tables.cells import Cells, Row
from kaldi_vtln.formats.annotations.tables.column_values import corrected, likely_times
from kaldi_vtln.formats.annotations.tables.columns import TIME_ROLES, Columns, is_vague, plain_name
from kaldi_vtln.formats.annotations.tables.meaning import Meaning, filled_place, holds_tiers
from kaldi_vtln.formats.annotations.tables.row_sample import SAMPLE_ROWS, values_at
from kaldi_vtln.formats.annotations.tables.row_turns import seconds_at, turns_of_rows
from kaldi_vtln.formats.annotations.timed.caption_voices import split_name
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_CHILD_PROJECT_NAME = re.compile(r"(.+)_\d+_\d+\.csv")  # the recording, and the range that was annotated


class Sheet(NamedTuple):
    """One set of rows with the same columns. A CSV file has one, and JSON has one for each list of objects.

    Attributes:
        columns: The roles that their names and values give them.
        sample: Some of the rows, from all through the table.
        keys: The keys that lead to the rows in nested objects.
    """

    columns: Columns
    sample: Sequence[Cells]
    keys: tuple[str, ...] = ()

    @classmethod
    def of(cls, columns: Columns, sample: Sequence[Cells], keys: tuple[str, ...] = ()) -> "Sheet":
        """Make a sheet, with the roles of its columns corrected by their values."""
        return cls(corrected(columns, sample), sample, keys)

    def values(self, role: str) -> list[str]:
        """List the sample's values in the column that is used for a role."""
        return values_at(self.sample, filled_place(self.columns, self.sample, role))

    @property
    def has_times(self) -> bool:
        """Whether any column holds times, or looks as if it did."""
        if any(values_at(self.sample, place) for place in self.columns.places(*TIME_ROLES)):
            return True
        return bool(likely_times(self.columns, self.sample, self.columns.place("file")))

    @property
    def names_recordings(self) -> bool:
        """Whether a column has a name or values that can only be those of recordings."""
        for place in self.columns.places("file"):
            values = values_at(self.sample, place)
            are_repeated_names = len(set(values)) < len(values) and not all(map(str.isdecimal, values))
            if are_repeated_names or not is_vague(self.columns.each[place]):
                return True
        return False

    @property
    def has_tiers(self) -> bool:
        """Whether its column of speakers names tiers, which need not be people."""
        place = filled_place(self.columns, self.sample, "speaker")
        return place is not None and holds_tiers(self.columns.each[place])


def traits_of(path: Path, sheets: Sequence[Sheet]) -> dict[str, Any]:
    """Work out those attributes of a `Document` that follow from a table's sheets."""
    is_for_one = not any(sheet.names_recordings for sheet in sheets)
    has_turns = any("start" in sheet.columns.roles for sheet in sheets)
    names = {plain_name(column.name) for sheet in sheets for column in sheet.columns.each}
    converted = _CHILD_PROJECT_NAME.fullmatch(path.name) if "segmentonset" in names else None
    return {
        "has_times": any(sheet.has_times for sheet in sheets),
        "is_for_one_recording": is_for_one and (has_turns or all(len(each.sample) == 1 for each in sheets)),
        "media": converted[1] if converted and is_for_one else "",
        "is_sidecar": has_turns and is_for_one,
    }


@dataclass(frozen=True)
class Table(Document):
    """A table. It holds only its layout and a sample, and reads its rows from the file when asked.

    Attributes:
        sheets: Its sets of rows.
        hints: What the user has said of the corpus's tables.
    """

    sheets: Sequence[Sheet] = field(default=(), repr=False)
    hints: Hints = field(default_factory=Hints)

    @abstractmethod
    def rows(self, sheet: Sheet) -> Iterator[Row]:
        """Yield all the rows of a sheet, each with a cell for every column."""

    def spoken_sheets(self) -> Sequence[Sheet]:
        """Give the sheets whose rows are turns."""
        return self.sheets

    def aliases(self, surroundings: Surroundings) -> Mapping[str, str]:
        """Give the paths of recordings that the rows call by an id, where another file has them."""
        return {}

    def meaning(self, sheet: Sheet, surroundings: Surroundings) -> Meaning:
        """Find how a sheet is to be read in a corpus.

        A corpus may have only a few of the recordings that a table lists. If the sample has none of those,
        and a unit depends on them, their rows are sought out and added to it.
        """
        found = Meaning(sheet.columns, sheet.sample, surroundings, self.hints, self.aliases(surroundings))
        start = sheet.columns.place("start")
        if start is None or len(sheet.sample) < SAMPLE_ROWS or found.file is None or found.measured:
            return found
        named = ((cells, found.recording_of(cells)) for _, cells in self.rows(sheet))
        present = (cells for cells, name in named if name and surroundings.sound(name))
        return replace(found, sample=[*islice(present, SAMPLE_ROWS), *sheet.sample])

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Yield a turn for each row that names a recording, or that names a speaker in the table's own."""
        for sheet in self.spoken_sheets():
            yield from turns_of_rows(self.path, self.meaning(sheet, surroundings), self.rows(sheet))

    def lengths(self, surroundings: Surroundings) -> Iterable[tuple[str, float]]:
        """Yield the durations in a table whose rows are whole recordings."""
        for sheet in self.spoken_sheets():
            meaning, place = self.meaning(sheet, surroundings), sheet.columns.place("duration")
            if place is None or "start" in sheet.columns.roles or not meaning.timing.units[place]:
                continue
            for _, cells in self.rows(sheet):
                if (name := meaning.recording_of(cells)) is not None:
                    yield name, seconds_at(meaning, cells, place, name)

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Join the texts of a table that is about one recording, in the order of its rows."""
        for sheet in self.spoken_sheets() if self.is_for_one_recording else ():
            place = filled_place(sheet.columns, sheet.sample, "text")
            if place is not None and not sheet.has_tiers:
                speaker = filled_place(sheet.columns, sheet.sample, "speaker")
                rows = (cells for _, cells in self.rows(sheet) if cells[place])
                return " ".join(
                    _said(cells[place], "" if speaker is None else cells[speaker]) for cells in rows
                )
        return None


def _said(text: str, speaker: str) -> str:
    """Give a row's text without the speaker's name or role that it may start with."""
    name, rest = split_name(text)
    return rest if name == speaker or is_person(name) else text


def at_line(line: int, error: VtlnError) -> VtlnError:
    """Give an error that says in which line of a table another arose."""
    return VtlnError(f"line {line}: {error}")
