"""What one cell of a table may hold: nothing, a time, a channel or the name of a recording."""

import math
import re
from collections.abc import Sequence

from kaldi_vtln.formats.sound.sound_files import SOUND_SUFFIXES

Cells = Sequence[str]  # a row's texts, one for each column, without the spaces round them
Row = tuple[int, Cells]  # with the number of its line, or of its record

# What a cell with no value may hold.
MISSING = frozenset(
    spelling
    for word in ("", "nan", "NaN", "na", "n/a", "#n/a", "<na>", "null", "none")
    for spelling in (word, word.upper(), word.title())
)
_CLOCK = re.compile(r"(?:(\d{1,9}):)?(\d{1,9}):(\d{1,9}(?:\.\d*)?)")
_WITH_UNIT = re.compile(r"(\d{1,12}(?:[.,]\d+)?)( ?(?:(ms|msecs?)|s|secs?|seconds?))")
_LARGEST_TIME = 1e12  # in any unit; a year has fewer samples at 16 kHz
_ROUNDING = 1e-3  # by which a time may lie below 0
_CHANNELS = {"left": 0, "l": 0, "right": 1, "r": 1, **dict(zip("abcdefgh", range(8), strict=True))}
_ALL_CHANNELS = re.compile(r"average|mono|stereo|both|all|mix|mixed|-1|\[.*,.*\]", re.IGNORECASE)
_DATA_ROOT = re.compile(r"(?:\$\w+|\$?\{\w+\})[/\\]+")  # SpeechBrain fills this in when it loads a manifest


def unit_in(cell: str) -> str:
    """Give the unit that is written after a time, as in `1.5s` and `1500 ms`, or "" if there is none."""
    match = _WITH_UNIT.fullmatch(cell)
    return "" if not match else "milliseconds" if match[3] else "seconds"


def time_in(cell: str) -> float:
    """Parse a time with a decimal point or comma, or as a clock shows it. Any other text gives NaN.

    One that is written with its unit is given in seconds.
    """
    try:
        value = float(plain := cell.replace(",", "."))
    except ValueError:
        if match := _WITH_UNIT.fullmatch(plain):
            return float(match[1]) / (1000 if match[3] else 1)
        if not (clock := _CLOCK.fullmatch(plain)):
            return math.nan
        hours, minutes, seconds = map(float, clock.groups("0"))
        value = 3600 * hours + 60 * minutes + seconds
    return max(value, 0.0) if -_ROUNDING < value < _LARGEST_TIME else math.nan


def is_open_end(cell: str) -> bool:
    """Tell whether an end or a duration is -1, by which Kaldi and others mean the end of the recording."""
    return cell in ("-1", "-1.0")


def time_like(old: str, value: float, unit: str, decimal_mark: str = ".") -> str:
    """Write a time in the style of the `old` text. Whole milliseconds or samples stay whole."""
    if match := _WITH_UNIT.fullmatch(old):
        return time_like(match[1], value * (1000 if match[3] else 1), unit_in(old), decimal_mark) + match[2]
    if ":" in old:
        minutes, milliseconds = divmod(round(1000 * value), 60_000)
        has_hours = old.count(":") > 1
        first = f"{minutes // 60 if has_hours else minutes:0{old.index(':')}}"
        text = first + (f":{minutes % 60:02}" if has_hours else "") + f":{milliseconds / 1000:06.3f}"
    elif unit != "seconds" and old.isdecimal():
        return str(round(value))
    else:
        decimals = {"seconds": 6, "milliseconds": 3, "samples": 0}[unit]
        text = f"{round(value, decimals):.6f}".rstrip("0")
        text += "0" if text.endswith(".") else ""
    return text.replace(".", "," if "," in old else decimal_mark)


def is_channel(label: str) -> bool:
    """Tell whether a label names one channel of a recording, or all of them."""
    return means_all_channels(label) or channel_in(label, 0) is not None


def means_all_channels(label: str) -> bool:
    """Tell whether a cell in a column of channels singles out none."""
    return label in MISSING or bool(_ALL_CHANNELS.fullmatch(label))


def channel_in(label: str, first: int) -> int | None:
    """Give the index of the channel that a label names, where numbers count from `first`, or else None."""
    if match := re.fullmatch(r"\[?(?:ch(?:annel)?[ _]?)?([0-9]{1,3})(?:\.0)?\]?", label, re.IGNORECASE):
        return int(match[1]) - first if int(match[1]) >= first else None
    return _CHANNELS.get(label.lower())


def has_sound_suffix(cell: str) -> bool:
    """Tell whether a text ends as the name of a sound file does."""
    return cell[cell.rfind(".") :].lower() in SOUND_SUFFIXES


def split_root(name: str) -> tuple[str, str]:
    """Split a path into any leading `{data_root}/` or `$data_root/`, and the rest."""
    if name.startswith(("$", "{")) and (root := _DATA_ROOT.match(name)):
        return root[0], name[root.end() :]
    return "", name
