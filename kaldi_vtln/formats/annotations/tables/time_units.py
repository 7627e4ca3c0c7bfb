"""Settling the unit of a table's times, from their names, each other and the recordings' lengths."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from kaldi_vtln.formats.annotations.document import TIME_UNITS, SoundFacts
from kaldi_vtln.formats.annotations.tables.cells import Cells, time_in, unit_in
from kaldi_vtln.formats.annotations.tables.columns import TIME_ROLES, Columns
from kaldi_vtln.formats.annotations.tables.row_sample import values_at

# These decide whether times fit a unit. They were chosen by hand; no measurement is recorded.
_SLACK_SECONDS = 0.5  # by which a time may pass the end of its recording, and still count as inside
SAME_SECONDS = 0.06  # by which two lengths may differ and be the same; an MP3's padding is less
_SAME_SHARE = 0.02  # and by which share of their length, besides
_LEAST_SHARE = 0.6  # of the rows, which must agree, or lie inside their recordings in seconds
_LEAST_INSIDE = 0.9  # the share of the rows that must lie inside in any other unit
_LEAST_REACH = 0.2  # the share of its recording that some time must reach, in a unit other than seconds
_FULL_REACH = 0.9  # the share at which times fit so closely that long turns are believed
_LONG_TURN_SECONDS = 30.0  # a typical turn that is longer than this may be in a finer unit
_VERY_LONG_TURN_SECONDS = 120.0  # likewise, for whole numbers that fit as seconds


class Placement(Enum):
    """Where a table's starts and ends lie."""

    INSIDE = "in the recordings"
    SOURCE = "in a longer recording, from which each clip was cut"
    OUTSIDE = "beyond the ends of the recordings"


class Timing(NamedTuple):
    """How a table's times are to be read.

    Attributes:
        units: The unit of each column of times, by its index. It is empty where that stays ambiguous.
        placement: Where the starts and ends lie.
        lengths: The indices of the columns whose durations are those of whole recordings, and not of turns.
    """

    units: dict[int, str]
    placement: Placement = Placement.INSIDE
    lengths: frozenset[int] = frozenset()


def per_second(unit: str, rate: int) -> float:
    """Give how many of a unit make a second, in a recording at `rate` Hz."""
    return {"seconds": 1.0, "milliseconds": 1000.0, "samples": float(rate)}[unit]


class _Evidence:
    """Some rows of a table, each with the facts of its recording. Empty cells are NaN."""

    def __init__(self, rows: Sequence[tuple[Cells, SoundFacts]]) -> None:
        self._rows = rows
        self.lengths = np.array([sound.seconds for _, sound in rows])

    def seconds(self, place: int | None, unit: str) -> np.ndarray:
        """Read a column in a unit. No column is all NaN."""
        if place is None:
            return np.full(len(self._rows), np.nan)
        return np.array([time_in(cells[place]) / per_second(unit, sound.rate) for cells, sound in self._rows])

    def share_inside(self, ends: np.ndarray) -> float:
        """Give the share of the times above 0 that lie inside their recordings. With none, it is 1."""
        inside = (ends <= self.lengths + _SLACK_SECONDS)[ends > 0]
        return float(inside.mean()) if len(inside) else 1.0

    def reach(self, ends: np.ndarray) -> float:
        """Give the largest share of its recording that any time reaches."""
        return float(np.max((ends / (self.lengths + _SLACK_SECONDS))[ends > 0], initial=0.0))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two sets of lengths in seconds are the same, in most of the rows that have both."""
    both = np.isfinite(one) & np.isfinite(other)
    one, other = one[both], other[both]
    tolerance = np.minimum(SAME_SECONDS + _SAME_SHARE * other, other / 2)
    return bool(both.any() and np.mean(np.abs(one - other) <= tolerance) > _LEAST_SHARE)


def _typical(starts: np.ndarray, ends: np.ndarray) -> float:
    """Give the median length of some turns, or NaN if none has a length."""
    lengths = (ends - starts)[ends > starts]
    return float(np.median(lengths)) if len(lengths) else np.nan


def _fitting_unit(spans: dict[str, tuple[np.ndarray, np.ndarray]], evidence: _Evidence) -> str:
    """Choose the unit in which starts and ends fit their recordings, or give "" if that is ambiguous.

    `spans` has them in seconds, as each unit would make them. Whatever fits in one unit also fits in a finer
    one, so a finer unit is believed only if the times then reach well into a recording.
    """
    starts, ends = spans["seconds"]
    typical = _typical(starts, ends)
    if evidence.share_inside(ends) > _LEAST_SHARE:
        are_whole = not np.any(ends % 1 > 0)
        may_be_finer = are_whole and typical > _VERY_LONG_TURN_SECONDS and evidence.reach(ends) < _FULL_REACH
        return "" if may_be_finer else "seconds"
    if typical < _LONG_TURN_SECONDS and _typical(*spans["milliseconds"]) < typical / 2:
        return "seconds"  # in any finer unit, the turns would be too short to hold a word
    for unit in ("milliseconds", "samples"):
        starts, ends = spans[unit]
        if evidence.share_inside(ends) > _LEAST_INSIDE:
            reach, are_long = evidence.reach(ends), _typical(starts, ends) > _LONG_TURN_SECONDS
            may_be_finer = unit != "samples" and are_long and len(ends) > 1 and reach < _FULL_REACH
            return unit if reach > _LEAST_REACH and not may_be_finer else ""
    return ""


def _unit_alone(place: int, evidence: _Evidence) -> str:
    """Choose the unit in which one column of times fits the recordings, or give "" if that is ambiguous."""
    times = {unit: evidence.seconds(place, unit) for unit in TIME_UNITS}
    return _fitting_unit({unit: (own, own) for unit, own in times.items()}, evidence)


class _Turns:
    """The start, end and duration of each row of the evidence, whose units are sought."""

    def __init__(self, columns: Columns, evidence: _Evidence) -> None:
        self._evidence = evidence
        self.start, self.end, self.duration = map(columns.place, ("start", "end", "duration"))

    def spans(self, unit: str, duration_unit: str = "") -> tuple[np.ndarray, np.ndarray]:
        """Give the starts and the ends in seconds. With no end, that is found from any duration."""
        starts, ends = (self._evidence.seconds(place, unit) for place in (self.start, self.end))
        durations = self._evidence.seconds(self.duration, duration_unit or unit)
        return starts, np.where(np.isnan(ends), starts + np.nan_to_num(durations), ends)

    def agreeing_units(self, unit: str, duration_unit: str) -> list[tuple[str, str]]:
        """List the units of starts and of durations in which each duration leads from its start to its end.

        A unit that is given is the only one tried.
        """
        seconds = self._evidence.seconds
        return [
            (one, other)
            for one in ([unit] if unit else TIME_UNITS)
            for other in ([duration_unit] if duration_unit else TIME_UNITS)
            if _agree(seconds(self.end, one) - seconds(self.start, one), seconds(self.duration, other))
        ]

    def placement(self, unit: str, duration_unit: str) -> Placement:
        """Find where the turns lie, if they are in these units."""
        starts, ends = self.spans(unit, duration_unit)
        inside = self._evidence.share_inside(ends)
        if inside < 1 and _agree(ends - starts, self._evidence.lengths):
            return Placement.SOURCE
        return Placement.INSIDE if self._evidence.share_inside(starts) or inside else Placement.OUTSIDE


def _unit_of_lengths(place: int | None, unit: str, evidence: _Evidence) -> str:
    """Find the unit, if any, in which a column has the recordings' lengths. A given one is tried alone."""
    units = [unit] if unit else TIME_UNITS
    return next((each for each in units if _agree(evidence.seconds(place, each), evidence.lengths)), "")


def _settled_turns(turns: _Turns, unit: str, duration_unit: str, evidence: _Evidence) -> tuple[str, str]:
    """Give the unit of the starts and ends, and that of the durations, of which either may be known."""
    pairs = turns.agreeing_units(unit, duration_unit)
    if len(pairs) == 1:
        return pairs[0]
    if not unit:
        cut_from = (each for each in TIME_UNITS if turns.placement(each, duration_unit) is Placement.SOURCE)
        spans = {each: turns.spans(each, duration_unit) for each in TIME_UNITS}
        fitting = _fitting_unit(spans, evidence)
        unit = fitting or next(cut_from, "") if turns.end is None else next(cut_from, fitting)
        is_contradicted = turns.end is not None and turns.duration is not None and not pairs
        if unit == "samples" and is_contradicted and not duration_unit:
            unit = ""  # they may count samples at another rate than the recordings now have
    return unit, duration_unit or (unit if pairs or turns.end is None else "")


def settle_units(
    columns: Columns, sample: Sequence[Cells], rows: Sequence[tuple[Cells, SoundFacts]], hint: str = ""
) -> Timing:
    """Find the unit of each column of times.

    Args:
        columns: The table's columns, whose names may give units.
        sample: A sample of its rows.
        rows: Some of those, each with the facts of its recording. With none, seconds are assumed.
        hint: The unit that the user gave. A duration has it only if nothing shows that it has another.
    """
    units = {place: columns.each[place].unit for place in columns.places(*TIME_ROLES)}
    units |= {
        place: "seconds"
        for place in units
        if any(":" in each or unit_in(each) for each in values_at(sample, place))
    }
    if not rows:
        return Timing({place: unit or hint or "seconds" for place, unit in units.items()})
    evidence = _Evidence(rows)
    turns = _Turns(columns, evidence)
    lengths = {place: _unit_of_lengths(place, units[place], evidence) for place in columns.places("duration")}
    units |= {place: unit for place, unit in lengths.items() if unit}
    if turns.end is None and np.any(evidence.seconds(turns.start, "seconds") > 0):
        lengths.pop(-1 if turns.duration is None else turns.duration, "")  # some rows are turns, if few
    placement = Placement.INSIDE
    if turns.start is not None:
        edges = [turns.start] if turns.end is None else [turns.start, turns.end]
        stated = next((units[place] for place in edges if units[place]), hint)
        own = "" if turns.duration is None else units[turns.duration]
        unit, duration_unit = _settled_turns(turns, stated, own, evidence)
        units |= {place: units[place] or unit for place in edges}
        if turns.duration is not None:
            units[turns.duration] = duration_unit
        if unit and len({units[place] for place in edges}) == 1:
            placement = turns.placement(unit, duration_unit)
    for place, unit in units.items():
        if not unit and (turns.start is None or place not in (turns.start, turns.end)):
            units[place] = hint or _unit_alone(place, evidence)
    return Timing(units, placement, frozenset(place for place, unit in lengths.items() if unit))
