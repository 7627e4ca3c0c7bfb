"""Moving the times in a corpus's annotations, as `--audio-method=resample` has moved the sound."""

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

_LETTERS = {"A": 0, "B": 1}  # the channels of a call's two sides

# These three decide whether a table's times fit a unit. They were chosen by hand; no measurement is recorded.
_SLACK_SECONDS = 0.5  # by which a time may pass the end of its recording, and still count as inside
_LEAST_INSIDE = 0.6  # the share of the times that must lie inside their recordings
_LEAST_REACH = 0.2  # the share of its recording that some time must reach, in a unit other than seconds


class Timing(NamedTuple):
    """How the times of one recording moved when it was warped."""

    rate: int  # in Hz
    seconds: float  # its length before it was warped
    maps: list[TimeMap]  # for each channel, or one for all

    def moved(self, time: float, channel: int | None) -> float:
        """Give the new time, in seconds, of an old one. With no channel, it is the latest in any channel."""
        own = self.maps if channel is None else [self.maps[channel % len(self.maps)]]
        return max(each.moved(time) for each in own)


# Gives each stamp the timing of its recording, or None if that was not written, and its channel.
Locate = Callable[[list[Stamp]], Iterable[tuple[Timing | None, int | None]]]


def channels_of(stamps: list[Stamp], source: Path) -> list[int | None]:
    """Give each stamp's channel, numbered as for the tables of speakers, or None for all channels.

    A or B names its channel even if the file uses no other.
    """
    turns = with_channels(
        [SpeakerTurn(each.name) for each in stamps], [each.channel for each in stamps], source
    )
    return [
        _LETTERS.get(each.channel.upper(), turn.channel) for each, turn in zip(stamps, turns, strict=True)
    ]


def in_folder(listing: Listing, timings: Mapping[str, Timing], source: Path) -> Locate:
    """Make the function that finds the recordings of the stamps in `source`, a file within a corpus.

    `timings` has the recordings' timings by their paths in the listing.
    """

    def locate(stamps: list[Stamp]) -> list[tuple[Timing | None, int | None]]:
        names = [stamp.name or source.stem for stamp in stamps]
        find = file_finder(listing, source, set(names))
        # A name may have a suffix too many, as the stem of talk.en.srt has for talk.wav.
        found = {
            name: next(filter(None, map(timings.get, find(name) or find(stem_of(name)))), None)
            for name in set(names)
        }
        has_sides = any(each and each.maps[1:] for each in found.values())
        channels = channels_of(stamps, source) if has_sides else [None] * len(stamps)
        return list(zip(map(found.get, names), channels, strict=True))

    return locate


def _written_like(old: str, value: float, unit: float) -> str:
    """Write a time of `value` seconds in a file's unit, and in the style of the `old` text."""
    if unit != 1:
        return str(round(value / unit))
    if ":" in old:
        minutes, milliseconds = divmod(round(1000 * value), 60_000)
        text = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
    else:
        text = f"{value:.6f}".rstrip("0")
    if text.endswith("."):
        text += "0"
    return text.replace(".", ",") if "," in old else text


class _Located(NamedTuple):
    """A time in a file, with the timing of the recording that it is in."""

    time: Time
    value: float  # as it is written
    timing: Timing


def _true_unit(times: list[_Located]) -> float | None:
    """Guess whether times are in seconds, milliseconds or samples, since tables do not say.

    It is the first of those units in which they fit their recordings. If none does, they are of something
    else, and the result is None.
    """
    for unit in (1.0, 1e-3, SAMPLES):
        ends = [(each.value * (unit or 1 / each.timing.rate), each.timing.seconds) for each in times]
        shares = np.array([end / (seconds + _SLACK_SECONDS) for end, seconds in ends if end])
        if not len(shares) or (
            np.mean(shares <= 1) > _LEAST_INSIDE and (unit == 1 or shares.max() > _LEAST_REACH)
        ):
            return unit
    return None


def _changes(source: Path, text: str, locate: Locate) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield the span of characters and the new text of each time in a file that must move."""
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
            origin = start if time.kind == "duration" else 0.0
            moved = timing.moved(origin + value * unit, channel) - timing.moved(origin, channel)
            yield time.span, _written_like(text[slice(*time.span)], moved, unit)


def retimed(source: Path, text: str, locate: Locate) -> str | None:
    """Give a file's text with its times moved, or None, with a warning, if they cannot be made true.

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
