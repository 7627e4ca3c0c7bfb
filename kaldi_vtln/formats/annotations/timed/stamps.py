"""A time as it stands in a document's text, and the ways to write a new time in the style of the old."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from kaldi_vtln.formats.annotations.document import OWN_RECORDING
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Span

NUMBER = r"(?:[0-9]{1,18}(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"  # the pattern of an unsigned one
SLACK_SECONDS = 0.5  # by which a time may pass the end of its recording; chosen by hand
_CLOCK_PARTS = re.compile(r"([0-9]+(?::[0-9]+){1,2})(?:([.,:])([0-9]+))?")
_PERIOD = re.compile(r"PT?(?:([0-9]{1,6})H)?(?:([0-9]{1,6})M)?(?:([0-9]{1,9}(?:\.[0-9]+)?)S)?")

Spelling = Callable[[str, float], str]  # gives the text of a new time in seconds, from that of the old one


def number(text: str) -> float:
    """Parse a text that matches `NUMBER`, with a decimal point or comma."""
    return float(text.replace(",", "."))


def clock_seconds(text: str) -> float:
    """Parse a time that is known to be in the form of a clock, such as `1:02:03,5` or `02:03`.

    A third colon stands for the decimal point, as it does in some captions.
    """
    if text.count(":") == 3:
        text = ".".join(text.rsplit(":", 1))
    return sum(number(part) * 60**power for power, part in enumerate(reversed(text.split(":"))))


def as_seconds(old: str, seconds: float) -> str:
    """Write a time in seconds, to a microsecond, with a decimal comma if the old text has one."""
    text = f"{seconds:.6f}".rstrip("0")
    if text.endswith("."):
        text += "0"
    return text.replace(".", ",") if "," in old else text


def as_count(per_second: float) -> Spelling:
    """Make the spelling of a time as a whole number of samples, milliseconds or the like."""
    return lambda old, seconds: str(round(seconds * per_second))


as_milliseconds = as_count(1000)


def as_clock(old: str, seconds: float, *, has_room_for_hours: bool = True) -> str:
    """Write a time as a clock shows it, with the old text's fields, widths and number of decimals.

    Hours are added to minutes and seconds only when they are needed, and the format has room for them.
    """
    match = _CLOCK_PARTS.match(old)
    whole, mark, decimals = match.groups("") if match else ("00:00", "", "")
    fields = whole.split(":")
    total, fraction = divmod(round(seconds * 10 ** len(decimals)), 10 ** len(decimals))
    values = list(divmod(total, 60))
    if len(fields) > 2 or (values[0] >= 60 and has_room_for_hours):
        values[:1] = divmod(values[0], 60)
    text = ":".join([str(values[0]).zfill(min(len(fields[0]), 2)), *(f"{each:02}" for each in values[1:])])
    return text + mark + str(fraction).zfill(len(decimals)) if decimals else text


def as_period(old: str, seconds: float) -> str:
    """Write a time as ISO 8601 writes a period of seconds, with the old text's `P` or `PT`."""
    return f"{'PT' if old.startswith('PT') else 'P'}{as_seconds('', seconds)}S"


def period_seconds(text: str) -> float | None:
    """Parse a period such as `PT1M2.5S`, or give None if the text is something else."""
    if not (match := _PERIOD.fullmatch(text)) or not any(match.groups()):
        return None
    hours, minutes, seconds = map(float, match.groups("0"))
    return 3600 * hours + 60 * minutes + seconds


class Stamp(NamedTuple):
    """One time or duration in a text.

    Attributes:
        span: Where it is written.
        seconds: The value that is written there.
        spelling: How to write another value in its place.
        origin: The moment of the recording, in seconds, from which it counts. A duration's is its start.
        name: Its recording, if that is not the document's own.
        channel: The channel that it is in, from 0, if the document says.
        owner: The name of the tier that it is in, if any. That may decide the channel.
    """

    span: Span
    seconds: float
    spelling: Spelling = as_seconds
    origin: float = 0.0
    name: str = OWN_RECORDING
    channel: int | None = None
    owner: str = ""


def moved(text: str, stamps: Iterable[Stamp], new_time: Callable[[float, Stamp], float]) -> Iterator[Edit]:
    """Yield the edits that move the stamps of a text. A time that has not changed stays as it is written.

    `new_time` gives the new time of a moment in the recording of a stamp. What lies before the recording's
    start keeps its distance from it.
    """

    def new(moment: float, stamp: Stamp) -> float:
        return new_time(moment, stamp) if moment > 0 else moment

    for stamp in stamps:
        seconds = new(stamp.origin + stamp.seconds, stamp) - new(stamp.origin, stamp)
        if abs(seconds - stamp.seconds) > 1e-9:
            yield stamp.span, stamp.spelling(text[slice(*stamp.span)], seconds)
