"""SubStation Alpha's captions (`.ssa`, `.ass`), whose events have a field for the speaker's name."""

import re
from itertools import accumulate
from pathlib import Path

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.caption_voices import captions
from kaldi_vtln.formats.annotations.timed.source_text import Line, Source, read_source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, clock_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_USUAL_FIELDS = ("layer", "start", "end", "style", "name", "marginl", "marginr", "marginv", "effect", "text")
_EVENTS = ("dialogue", "comment", "picture", "sound", "movie", "command")
_CLOCK = re.compile(r"\s*([0-9]{1,6}:[0-9]{1,2}:[0-9]{1,2}(?:\.[0-9]{1,9})?)\s*")
_MARKUP = re.compile(r"\{[^{}]*\}")
_TIMED_EFFECT = re.compile(r"\\(?:[kK][fo]?[0-9]|t\(|fade?\(|move\()")


def _fields(line: Line, names: tuple[str, ...]) -> dict[str, Line]:
    """Split an event into its fields, each with its own place. Only the last may hold commas."""
    kind, _, rest = line.text.partition(":")
    texts = rest.split(",", len(names) - 1)
    starts = accumulate((len(text) + 1 for text in texts), initial=line.start + len(kind) + 1)
    return {
        name: Line(line.number, start, text) for name, start, text in zip(names, starts, texts, strict=False)
    }


def _time(source: Source, line: Line, field: Line | None) -> Stamp:
    """Parse an event's start or end."""
    if not field or not (match := _CLOCK.fullmatch(field.text)):
        raise source.error(line.start, "an event needs a start and an end, such as 0:01:02.50")
    return Stamp(field.span(match, 1), clock_seconds(match[1]), as_clock)


def read(path: Path, hints: Hints) -> Document | None:
    """Read the events of a script, or give None if it has no section of them."""
    source = read_source(path)
    if "[events]" not in source.text.lower():
        return None
    cues, stamps, section = [], [], ""
    names: tuple[str, ...] = _USUAL_FIELDS
    for line in source.filled_lines():
        kind, _, rest = line.text.strip().lower().partition(":")
        if kind.startswith("["):
            section = kind
        elif section == "[events]" and kind == "format":
            names = tuple(name.strip().replace("actor", "name") for name in rest.split(","))
        elif section == "[events]" and kind in _EVENTS:
            fields = _fields(line, names)
            start, end = _time(source, line, fields.get("start")), _time(source, line, fields.get("end"))
            stamps += [start, end]
            speaker, text = (fields[key].text.strip() if key in fields else "" for key in ("name", "text"))
            if kind == "dialogue":
                words = joined(re.split(r"\\[Nnh]", _MARKUP.sub("", text)))
                cues.append(SpeakerTurn(OWN_RECORDING, speaker, None, start.seconds, end.seconds, words))
    unmoved = "lengths of karaoke syllables and effects" if _TIMED_EFFECT.search(source.text) else ""
    return captions(source, "SubStation captions", cues, stamps, unmoved=unmoved)
