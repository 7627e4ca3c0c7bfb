"""The roles that a table's columns may have, as far as their names and the user's hints tell."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables import column_names

TIME_ROLES = ("start", "end", "duration", "time")  # a "time" is any other moment in the recording
IGNORE = "ignore"  # the role of a column that holds no speakers or times
UNKNOWN = ""  # the role of a column that is not understood
_COUNTED_CHANNELS = {"channel0": "channel 0", "channel1": "channel 1"}  # these say where the count starts
# What `Hints.columns` may say of a column.
ROLES = ("file", "speaker", "text", *TIME_ROLES, "channel", *_COUNTED_CHANNELS, "sex", "age", IGNORE)
TIERS = "tiers"  # as the unit of a column of speakers: its values are tiers, which need not be people
HINTED = -1  # the rank of a column whose role the user gave


class Column(NamedTuple):
    """One column of a table.

    Attributes:
        name: As the header has it. A value within a JSON object has a name with dots, such as `wav.start`.
        role: One of `ROLES`, or `UNKNOWN`.
        unit: For a time, one of `TIME_UNITS`. For a channel, the number of the first. Empty if not known.
            For speakers, it may be `TIERS`.
        rank: Of several columns with one role, that of the lowest rank is used.
    """

    name: str
    role: str = UNKNOWN
    unit: str = ""
    rank: int = 0


class Columns(NamedTuple):
    """The columns of a table in their order, with any remarks on how its kind of table is read."""

    each: tuple[Column, ...]
    remarks: tuple[str, ...] = ()

    def places(self, *roles: str) -> list[int]:
        """Give the indices of the columns that have one of these roles, with the likeliest first."""
        found = [place for place, column in enumerate(self.each) if column.role in roles]
        return sorted(found, key=lambda place: self.each[place].rank)

    def place(self, role: str) -> int | None:
        """Give the index of the likeliest column with a role, or None if there is none."""
        return next(iter(self.places(role)), None)

    @property
    def roles(self) -> set[str]:
        """The roles that the columns have."""
        return {column.role for column in self.each}

    @property
    def unknown(self) -> list[str]:
        """The names that are not understood."""
        return [column.name for column in self.each if column.role == UNKNOWN]

    def changed(self, place: int, role: str, unit: str = "") -> "Columns":
        """Give a copy in which one column has another role or unit."""
        new = self.each[place]._replace(role=role, unit=unit)
        return self._replace(each=(*self.each[:place], new, *self.each[place + 1 :]))


@lru_cache(4096)
def plain_name(name: str) -> str:
    """Reduce a column's name to its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", name.lower())


def plain_names(names: str) -> list[str]:
    """Split a list of names at its spaces, and reduce each as `plain_name` does."""
    return list(map(plain_name, names.split()))


_BY_NAME = dict.fromkeys(plain_names(column_names.HARMLESS_NAMES), (IGNORE, 0)) | {
    name: (role, rank)
    for role, names in column_names.NAMES.items()
    for rank, name in enumerate(plain_names(names))
}
_TIME_WORDS = {word: role for role, words in column_names.TIME_WORDS.items() for word in plain_names(words)}
_UNIT_WORDS = {word: unit for unit, words in column_names.UNIT_WORDS.items() for word in plain_names(words)}
_DURATIONS = {plain_name(name): unit for name, unit in column_names.OTHER_DURATIONS.items()}
_VAGUE = frozenset(plain_names(column_names.VAGUE_FILE_NAMES))
_OCCASIONS = frozenset(plain_names(column_names.OCCASION_NAMES))
_TIME_NAME = re.compile(
    f"(?P<prefix>{'|'.join(plain_names(column_names.TIME_PREFIXES))}|sample|ms)??"
    f"(?P<word>{'|'.join(_TIME_WORDS)})(?:time(?:stamp|code)?)?(?:(?:in)?(?P<unit>{'|'.join(_UNIT_WORDS)}))?"
)


def is_vague(column: Column) -> bool:
    """Tell whether a column has a name such as `id`, which need not be that of a recording."""
    return column.rank != HINTED and plain_name(column.name.rpartition(".")[2]) in _VAGUE


def is_occasion(column: Column) -> bool:
    """Tell whether a column has a name such as `session`, and the user has given it no role."""
    return column.rank != HINTED and plain_name(column.name.rpartition(".")[2]) in _OCCASIONS


def is_plainly_speaker(column: Column) -> bool:
    """Tell whether a column of speakers can only say who speaks, as against `child_id` or `subject`."""
    return column.rank == HINTED or bool(re.search("speaker|spk|talker", column.name, re.IGNORECASE))


def _by_name(name: str, plain: str) -> Column:
    """Find the role and the unit that a plain name usually stands for."""
    if plain in _BY_NAME:
        role, rank = _BY_NAME[plain]
        return Column(name, role, TIERS if plain in plain_names(column_names.TIER_NAMES) else "", rank)
    if plain in _DURATIONS:
        return Column(name, "duration", _DURATIONS[plain], len(_TIME_WORDS))
    if match := _TIME_NAME.fullmatch(plain):
        unit = _UNIT_WORDS.get(match["unit"]) or _UNIT_WORDS.get(match["prefix"], "")
        return Column(name, _TIME_WORDS[match["word"]], unit, list(_TIME_WORDS).index(match["word"]))
    return Column(name)


@lru_cache(4096)
def _usual(name: str) -> Column:
    """Find what a name usually stands for. One with dots is tried whole, and then by its last parts."""
    parts = name.split(".")
    tails = ("".join(parts[first:]) for first in range(len(parts)))
    for depth, tail in enumerate(tails):
        if (column := _by_name(name, plain_name(tail))).role:
            is_nested = depth > 0 and column.role != IGNORE  # so it yields to a column of the row's own
            return column._replace(rank=column.rank + len(_BY_NAME)) if is_nested else column
    return Column(name)


def _with_meaning(column: Column, meaning: str) -> Column:
    """Give a column the role, and any unit, in a text such as "start milliseconds"."""
    role, _, unit = _COUNTED_CHANNELS.get(meaning, meaning).partition(" ")
    keeps_unit = role in TIME_ROLES and column.role in TIME_ROLES
    return column._replace(role=role, unit=unit or (column.unit if keeps_unit else ""))


def _with_offsets_as_ends(columns: list[Column]) -> list[Column]:
    """Take an offset for an end beside an onset, or beside a start that has neither an end nor a duration."""
    names = [plain_name(column.name) if column.role == "start" else "" for column in columns]
    has_onset = any("onset" in name for name in names)
    has_start = any(name and "offset" not in name for name in names)
    if not has_onset and (not has_start or any(column.role in ("end", "duration") for column in columns)):
        return columns
    return [
        column._replace(role="end") if "offset" in name and "fileoffset" not in name else column
        for column, name in zip(columns, names, strict=True)
    ]


def columns_of(names: Iterable[str], hints: Hints | None = None) -> Columns:
    """Find the role and the unit of each name in a header.

    A hint comes before the usual meaning of a name. `Hints.time_unit` is not applied here, since a table's
    own values may still tell a unit; see time_units.py.
    """
    columns = _with_offsets_as_ends([_usual(name.strip()) for name in names])
    plain, remarks = [plain_name(column.name) for column in columns], []
    for dialect in column_names.DIALECTS:
        if all(mark in plain for mark in plain_names(dialect.marks)):
            meanings = {plain_name(name): meaning for name, meaning in dialect.meanings.items()}
            for place, name in enumerate(plain):
                if name in meanings:
                    columns[place] = _with_meaning(columns[place], meanings[name])
            if dialect.remark:
                remarks.append(dialect.remark)
    hinted = {plain_name(name): role for name, role in (hints.columns if hints else {}).items()}
    for place, column in enumerate(columns):
        if role := hinted.get(plain[place]) or hinted.get(plain_name(column.name.rpartition(".")[2])):
            columns[place] = _with_meaning(column, role)._replace(rank=HINTED)
    return Columns(tuple(columns), tuple(remarks))
