"""LRC, in which each line of text starts with the times at which it is shown: `[01:02.50] so`."""

import math
import re
from functools import partial
from pathlib import Path

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.caption_voices import captions
from kaldi_vtln.formats.annotations.timed.source_text import read_source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, as_milliseconds, clock_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_CLOCK = r"[0-9]{1,6}(?::[0-9]{1,2}){1,2}(?:[.,][0-9]{1,9})?"
_TIME = re.compile(
    rf"[\[<](?P<length>length:\s*)?(?P<clock>{_CLOCK})\s*[\]>]"
)  # of a line, a word or the whole
_OFFSET = re.compile(
    r"\[offset:\s*([-+]?[0-9]{1,9})\s*\]", re.IGNORECASE
)  # in ms by which all is shown sooner
_as_minutes = partial(as_clock, has_room_for_hours=False)


def read(path: Path, hints: Hints) -> Document | None:
    """Read an LRC file, or give None if it has no times. Each line lasts until the next."""
    source = read_source(path)
    offset = _OFFSET.search(source.text)
    origin = -int(offset[1]) / 1000 if offset else 0.0
    stamps, shown = [], []
    for line in source.filled_lines():
        for match in _TIME.finditer(line.text):
            seconds = clock_seconds(match["clock"])
            stamps.append(
                Stamp(line.span(match, "clock"), seconds, _as_minutes, 0 if match["length"] else origin)
            )
            if match[0].startswith("[") and not match["length"]:
                shown.append((origin + seconds, joined([_TIME.sub("", line.text)])))
    if not shown:
        return None
    if offset and origin > 0:
        stamps.append(Stamp(offset.span(1), origin, lambda old, seconds: as_milliseconds(old, -seconds)))
    shown.sort(key=lambda each: each[0])
    ends = [start for start, _ in shown[1:]] + [math.inf]
    cues = [
        SpeakerTurn(OWN_RECORDING, "", None, start, end, text)
        for (start, text), end in zip(shown, ends, strict=True)
        if text
    ]
    return captions(source, "LRC captions", cues, stamps)
