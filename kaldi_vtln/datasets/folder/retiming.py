"""The times that go with recordings, moved as `--audio-method=resample` moved their sound."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.by_table import file_finder
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.time_stamps import SAMPLES, Stamp, Time, find_stamps
from kaldi_vtln.formats.annotations.turns import SpeakerTurn, seconds, with_channels
from kaldi_vtln.progress import log
from kaldi_vtln.warp.speed_change import TimeMap

_LETTERS = {"A": 0, "B": 1}
_SLACK_SECONDS = 0.5
_MOST_INSIDE, _LEAST_REACH = 0.6, 0.2  # share of a table's times; how far into a recording one must lie


class Timing(NamedTuple):
    """Of one recording."""

    rate: int
    seconds: float  # that it lasted before
    maps: list[TimeMap]  # for each channel, or one for all

    def moved(self, time: float, channel: int | None) -> float:
        """With no channel, it is when the last of them gets there."""
        own = self.maps if channel is None else [self.maps[channel % len(self.maps)]]
        return max(each.moved(time) for each in own)


Locate = Callable[[list[Stamp]], Iterable[tuple[Timing | None, int | None]]]  # with the channel of each


def channels_of(stamps: list[Stamp], source: Path) -> list[int | None]:
    """As the speakers' tables number them. A letter names its channel even if no other is used."""
    turns = with_channels(
        [SpeakerTurn(each.name) for each in stamps], [each.channel for each in stamps], source
    )
    return [
        _LETTERS.get(each.channel.upper(), turn.channel) for each, turn in zip(stamps, turns, strict=True)
    ]


def in_folder(listing: Listing, timings: Mapping[str, Timing], source: Path) -> Locate:
    """For a file among the recordings. `timings` are by their names in the listing."""

    def locate(stamps: list[Stamp]) -> list[tuple[Timing | None, int | None]]:
        names = [stamp.name or source.stem for stamp in stamps]
        find = file_finder(listing, source, set(names))
        found = {
            name: next(filter(None, map(timings.get, find(name) or find(stem_of(name)))), None)  # talk.en.srt
            for name in set(names)
        }
        has_sides = any(each and each.maps[1:] for each in found.values())
        channels = channels_of(stamps, source) if has_sides else [None] * len(stamps)
        return list(zip(map(found.get, names), channels, strict=True))

    return locate


def _written_like(old: str, value: float, unit: float) -> str:
    if unit != 1:
        return str(round(value / unit))
    if ":" in old:
        minutes, milliseconds = divmod(round(1000 * value), 60_000)
        text = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
    else:
        text = f"{value:.6f}".rstrip("0")
    return (text + "0" * text.endswith(".")).replace(".", "," if "," in old else ".")


class _Located(NamedTuple):
    time: Time
    value: float  # as it is written
    timing: Timing


def _true_unit(times: list[_Located]) -> float | None:
    """Tables do not say if their seconds are milliseconds or samples. None if they are of something else."""
    for unit in (1.0, 1e-3, SAMPLES):
        ends = [(each.value * (unit or 1 / each.timing.rate), each.timing.seconds) for each in times]
        shares = np.array([end / (seconds + _SLACK_SECONDS) for end, seconds in ends if end])
        if not len(shares) or (
            np.mean(shares <= 1) > _MOST_INSIDE and (unit == 1 or shares.max() > _LEAST_REACH)
        ):
            return unit
    return None


def _changes(source: Path, text: str, locate: Locate) -> Iterator[tuple[tuple[int, int], str]]:
    stamps, rows = find_stamps(source, text), []
    for stamp, (timing, channel) in zip(stamps, locate(stamps), strict=True):
        if timing:
            olds = (text[slice(*time.span)] for time in stamp.times)
            values = (float(old) if old.isdecimal() else seconds(old, "a time") for old in olds)
            rows.append(
                ([_Located(*each, timing) for each in zip(stamp.times, values, strict=True)], channel)
            )
    guessed = [each for row, _ in rows for each in row if each.time.unit == 1]
    units = {
        own: _true_unit([each for each in guessed if (each.time.kind == "duration") == own])
        for own in (True, False)
    }
    if stamps and (not rows or None in units.values()):
        log.warning("times in %s are not moved, as they lie in none of the new recordings", source)
    for row, channel in rows:
        own = (
            (each, units[each.time.kind == "duration"] if each.time.unit == 1 else each.time.unit)
            for each in row
        )
        known = [(each, unit or 1 / each.timing.rate) for each, unit in own if unit is not None]
        start = next((each.value * unit for each, unit in known if each.time.kind == "start"), 0.0)
        for (time, value, timing), unit in known:
            if channel is None and timing.maps[1:] and (start or time.kind == "end"):
                raise VtlnError("its recording's channels now have different speeds, and it names none")
            origin = start * (time.kind == "duration")
            moved = timing.moved(origin + value * unit, channel) - timing.moved(origin, channel)
            yield time.span, _written_like(text[slice(*time.span)], moved, unit)


def retimed(source: Path, text: str, locate: Locate) -> str | None:
    """The same text but for its times. None, with a warning, if they cannot be made true.

    Rows about recordings that were not written stay as they are.
    """
    try:
        changes = sorted(_changes(source, text, locate))
    except VtlnError as error:
        log.warning("leaving out %s, whose times cannot be moved: %s", source, error)
        return None
    parts, done = [], 0
    for (first, end), new in changes:
        parts += [text[done:first], new]
        done = end
    return "".join(parts) + text[done:]
