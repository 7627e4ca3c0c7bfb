"""Praat's TextGrids, in the long, short, chronological and binary forms.

praatio is not used: it reads neither of the last two forms, and what it writes is not the file that it read.
"""

from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.praat_values import BINARY_MARK, BinaryValues, TextValues, Values
from kaldi_vtln.formats.annotations.timed.source_text import Source, check_size, read_source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp
from kaldi_vtln.formats.annotations.timed.tiered_text import tiered_text
from kaldi_vtln.formats.annotations.timed.tiers import Interval, Tier
from kaldi_vtln.formats.annotations.timed.timed_text import listed
from kaldi_vtln.formats.kaldi.streams import open_file

_CHRONOLOGICAL = "Praat chronological TextGrid text file"


class _GridTier(NamedTuple):
    """A tier of intervals or of points, with every time in it."""

    name: str
    has_intervals: bool
    stamps: list[Stamp]
    intervals: list[Interval]


def _tier_head(path: Path, values: Values) -> _GridTier:
    """Read a tier's class, name, start and end."""
    if (kind := values.kind()) not in ("IntervalTier", "TextTier"):
        raise VtlnError(f"{path} has a tier of the class {kind!r}, so it is damaged, or is not a TextGrid")
    return _GridTier(values.string().strip(), kind == "IntervalTier", [values.time(), values.time()], [])


def _add_entry(tier: _GridTier, values: Values) -> None:
    """Read one interval or point into its tier."""
    times = [values.time() for _ in range(2 if tier.has_intervals else 1)]
    label = values.string()
    tier.stamps.extend(times)
    if tier.has_intervals:
        tier.intervals.append(Interval(times[0].seconds, times[1].seconds, label))


def _tier_by_tier(path: Path, values: Values) -> list[_GridTier]:
    """Read the tiers of the long, short or binary form."""
    tiers = []
    for _ in range(values.count() if values.exists() else 0):
        tiers.append(_tier_head(path, values))
        for _ in range(values.count()):
            _add_entry(tiers[-1], values)
    return tiers


def _in_order_of_time(path: Path, values: TextValues) -> list[_GridTier]:
    """Read the tiers of the chronological form, in which each entry starts with the number of its tier."""
    tiers = [_tier_head(path, values) for _ in range(values.count())]
    while not values.is_at_end:
        if not 1 <= (number := values.count()) <= len(tiers):
            raise values.error(f"it has no tier {number}")
        _add_entry(tiers[number - 1], values)
    return tiers


def _document(source: Source, edges: list[Stamp], tiers: list[_GridTier]) -> Document:
    """Make the document of a grid that starts and ends at its `edges`."""
    points = [tier.name for tier in tiers if not tier.has_intervals]
    return tiered_text(
        source,
        "a TextGrid",
        [Tier(tier.name, tier.intervals) for tier in tiers],
        edges + [stamp._replace(owner=tier.name) for tier in tiers for stamp in tier.stamps],
        end=edges[1].seconds,
        notes=[f"these tiers have points, and are no speakers: {listed(points)}"] if points else [],
    )


def _read_binary(path: Path, content: bytes) -> Document:
    """Read a grid in the binary form. Its source has a character for each byte."""
    values = BinaryValues(path, content)
    if (kind := values.kind()) != "TextGrid":
        raise VtlnError(f"{path} holds a Praat object of the class {kind!r}, and not a TextGrid")
    edges = [values.time(), values.time()]
    source = Source(path, content.decode("latin-1"), "latin-1", "strict")
    return _document(source, edges, _tier_by_tier(path, values))


def read(path: Path, hints: Hints) -> Document | None:
    """Read a TextGrid in any of its forms."""
    with open_file(path) as stream:
        if stream.read(len(BINARY_MARK)) == BINARY_MARK:
            check_size(path)
            return _read_binary(path, BINARY_MARK + stream.read())
    source = read_source(path)
    if not any(mark in source.text[:100] for mark in ("ooTextFile", _CHRONOLOGICAL)):
        raise VtlnError(f"{path} does not start as a TextGrid does; in Praat, choose 'Save as text file'")
    values = TextValues(source)
    is_chronological = values.string() == _CHRONOLOGICAL
    if not is_chronological and (kind := values.kind()) != "TextGrid":
        raise VtlnError(f"{path} holds a Praat object of the class {kind!r}, and not a TextGrid")
    edges = [values.time(), values.time()]
    tiers = _in_order_of_time(path, values) if is_chronological else _tier_by_tier(path, values)
    if not values.is_at_end:
        raise values.error("it has more entries than its sizes say")
    return _document(source, edges, tiers)
