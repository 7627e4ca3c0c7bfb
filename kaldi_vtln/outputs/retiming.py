"""The times that go with recordings, moved as `--audio-method=resample` moved their sound."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.audio.speed_change import TimeMap
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.outputs.time_stamps import Stamp, find_stamps
from kaldi_vtln.progress import log
from kaldi_vtln.speakers.by_table import file_finder
from kaldi_vtln.speakers.listing import Listing
from kaldi_vtln.speakers.turns import SpeakerTurn, seconds, with_channels


class Timing(NamedTuple):
    """Of one recording."""

    rate: int
    maps: list[TimeMap]  # for each channel, or one for all

    def moved(self, time: float, channel: int | None) -> float:
        """With no channel, it is when the last of them gets there."""
        own = self.maps if channel is None else [self.maps[channel % len(self.maps)]]
        return max(each.moved(time) for each in own)


Locate = Callable[[list[Stamp]], Sequence[tuple[Timing | None, int | None]]]  # with the channel of each


def in_folder(listing: Listing, timings: Mapping[str, Timing], source: Path) -> Locate:
    """For a file among the recordings. `timings` are by their names in the listing."""

    def locate(stamps: list[Stamp]) -> list[tuple[Timing | None, int | None]]:
        turns = [SpeakerTurn(stamp.name or source.stem) for stamp in stamps]
        find = file_finder(listing, source, {turn.file for turn in turns})
        if any(
            len(each.maps) > 1 for turn in turns for name in find(turn.file) if (each := timings.get(name))
        ):
            turns = with_channels(turns, [stamp.channel for stamp in stamps], source)
        return [(next(filter(None, map(timings.get, find(turn.file))), None), turn.channel) for turn in turns]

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


def _value(text: str) -> float:
    return float(text) if text.isdecimal() else seconds(text, "a time")


def retimed(source: Path, text: str, locate: Locate) -> str | None:
    """The same text but for its times. None, with a warning, if they cannot be made true.

    Rows about recordings that were not written stay as they are.
    """
    parts, done = [], 0
    try:
        stamps = find_stamps(source, text)
        places = locate(stamps)
        if stamps and not any(timing for timing, _ in places):
            log.warning("the times in %s are not moved: it names none of the new recordings", source)
        for stamp, (timing, channel) in zip(stamps, places, strict=True):
            if timing is None:
                continue
            units = [time.unit or 1 / timing.rate for time in stamp.times]
            olds = [text[slice(*time.span)] for time in stamp.times]
            times = list(zip(stamp.times, olds, units, strict=True))
            start = next((_value(old) * unit for time, old, unit in times if time.kind == "start"), 0.0)
            if channel is None and timing.maps[1:] and (start or any(t.kind == "end" for t in stamp.times)):
                raise VtlnError("its recording's channels now have different speeds, and it names none")
            for time, old, unit in times:
                origin = start * (time.kind == "duration")
                value = timing.moved(origin + _value(old) * unit, channel) - timing.moved(origin, channel)
                parts += [text[done : time.span[0]], _written_like(old, value, unit)]
                done = time.span[1]
    except VtlnError as error:
        log.warning("leaving out %s, whose times cannot be moved: %s", source, error)
        return None
    return "".join(parts) + text[done:]
