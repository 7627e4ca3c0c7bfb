"""Tiers in JSON, as the Montreal Forced Aligner and praatio write a TextGrid: `[start, end, label]`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.json_text import json_text_of, parse_json, printable, write_json
from kaldi_vtln.formats.annotations.timed.json_times import JsonTime, looks_like_time, time_at
from kaldi_vtln.formats.annotations.timed.source_text import Source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp
from kaldi_vtln.formats.annotations.timed.tiered_text import TieredText, tiered_text
from kaldi_vtln.formats.annotations.timed.tiers import Interval, Tier
from kaldi_vtln.formats.annotations.timed.timed_text import listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_EDGES = ("start", "end", "xmin", "xmax")


def _tiers(grid: Any) -> list[tuple[str, dict[str, Any]]]:
    """List a grid's tiers with their names, or none if the value is no grid."""
    tiers = grid.get("tiers") if isinstance(grid, dict) else None
    if isinstance(tiers, list):
        named = [(str(tier.get("name", "")) if isinstance(tier, dict) else "", tier) for tier in tiers]
    else:
        named = list(tiers.items()) if isinstance(tiers, dict) else []
    is_grid = all(isinstance(tier, dict) and isinstance(tier.get("entries"), list) for _, tier in named)
    return [(printable(name), tier) for name, tier in named] if is_grid else []


def _entry_times(path: Path, name: str, entry: Any) -> list[JsonTime]:
    """Give the two times of an interval, or the one of a point."""
    places = range(len(entry) - 1) if isinstance(entry, list) and len(entry) in (2, 3) else range(0)
    times = [time for place in places for time in time_at(entry, place, "moment")]
    if not times or len(times) < len(places):
        raise VtlnError(f"{path}: an entry of the tier {name} is not a start, an end and a label")
    return times


def _times(path: Path, grid: dict[str, Any]) -> Iterator[tuple[str, JsonTime]]:
    """Yield every time in a grid, with the name of its tier."""
    for name, holder in [("", grid), *_tiers(grid)]:
        yield from (
            (name, time) for key in _EDGES if key in holder for time in time_at(holder, key, "moment")
        )
        for entry in holder["entries"] if holder is not grid else ():
            yield from ((name, time) for time in _entry_times(path, name, entry))


@dataclass(frozen=True, kw_only=True)
class JsonTiers(Document):
    """A grid in JSON. Its `tiers` have no stamps, and serve to find its speakers and their channels."""

    tiers: TieredText

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the turns of the tiers that are people."""
        return self.tiers.turns(surroundings)

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give the words."""
        return self.tiers.transcript(surroundings)

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the grid with its times moved."""
        grid = parse_json(self.tiers.source.text, self.path)
        if changes.moves_times:
            fields = (
                pair for holder in (grid, *(tier for _, tier in _tiers(grid))) for pair in holder.items()
            )
            known = (*_EDGES, "entries")
            if unknown := [key for key, value in fields if key not in known and looks_like_time(key, value)]:
                raise VtlnError(
                    f"its fields {listed(unknown)} may be times, but are not understood; remove them"
                )
            new_time = self.tiers.new_times(changes)
            for name, time in list(_times(self.path, grid)):
                if time.value > 0:
                    new = new_time(time.value, Stamp((0, 0), time.value, owner=name))
                    time.holder[time.key] = (
                        time.written(new, 1) if new != time.value else time.holder[time.key]
                    )
        write_json(stream, self.path, grid)


def read(path: Path, hints: Hints) -> Document | None:
    """Read a grid in JSON, or give None if the file is other JSON."""
    try:
        text = json_text_of(path)
        grid: Any = parse_json(text, path) if '"tiers"' in text else None
    except VtlnError:  # it may be JSON lines; if it is damaged, the reader of tables says where
        return None
    if not (named := _tiers(grid)):
        return None
    tiers = []
    for name, tier in named:
        entries = [(_entry_times(path, name, entry), printable(str(entry[-1]))) for entry in tier["entries"]]
        intervals = [Interval(own[0].value, own[1].value, label) for own, label in entries if len(own) == 2]
        tiers.append(Tier(name, intervals))
    end = next(
        (time.value for key in ("end", "xmax") if key in grid for time in time_at(grid, key, "end")), None
    )
    found = tiered_text(Source(path, text, "utf-8", "strict"), "tiers in JSON", tiers, [], end=end)
    return JsonTiers(path, found.description, True, is_for_one_recording=True, is_sidecar=True, tiers=found)
