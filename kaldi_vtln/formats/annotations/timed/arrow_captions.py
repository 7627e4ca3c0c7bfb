"""SubRip (`.srt`), WebVTT (`.vtt`) and YouTube's `.sbv`: a line with two times, and then the cue's text.

Writers mix the three freely, so one parser takes them all. pysubs2 is not used: writing back with it loses
the cues' settings, identifiers and voices, and leaves the times within a cue as they were.
"""

import html
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.timed.caption_voices import captions
from kaldi_vtln.formats.annotations.timed.source_text import Line, read_if_small, read_source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, clock_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_CLOCK = r"[0-9]{1,6}(?::[0-9]{1,2}:[0-9]{1,2}:[0-9]{3}|(?::[0-9]{1,2}){1,2}(?:[.,][0-9]{1,9})?)"
_ARROW = r"(?:[-\u2013\u2014]{1,3} ?(?:>|&gt;)|\u2192)"
# Whisper prints the times in square brackets, with the text on the same line.
_TIMING = re.compile(rf"\s*\[?(?P<start>{_CLOCK})\s*{_ARROW}\s*(?P<end>{_CLOCK})(?:\](?P<text>.*)|\s.*)?")
_SBV_TIMING = re.compile(
    r"\s*(?P<start>{0}),(?P<end>{0})(?P<text>)\s*".format(r"[0-9]{1,6}:[0-9]{2}:[0-9]{2}\.[0-9]{1,3}")
)
_DAMAGED = re.compile(rf"[0-9]\s*{_ARROW}\s*-?[0-9]+[:.,][0-9]|[0-9]:[0-9.,]+\s*{_ARROW}")
_INLINE = re.compile(rf"<({_CLOCK})>")
_VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s+([^<>]*)>")
_MARKUP = re.compile(r"<rt>[^<]*</rt>|</?[A-Za-z0-9][^<>]*>|\{\\[^{}]*\}")
_DESCRIPTIONS = {".vtt": "WebVTT captions", ".sbv": "SBV captions"}


def _timing(line: Line) -> re.Match[str] | None:
    """Match a line that gives a cue's start and end."""
    return _TIMING.fullmatch(line.text) or _SBV_TIMING.fullmatch(line.text)


def _stamp(line: Line, match: re.Match[str], group: int | str) -> Stamp:
    """Make the stamp of a time that was matched in a line."""
    return Stamp(line.span(match, group), clock_seconds(match[group]), as_clock)


def _body(lines: list[Line], is_last: bool) -> Iterator[Line]:
    """Yield the text among the lines that follow a cue's times, which run up to those of the next cue.

    It ends at a blank line. Where that is missing, the next cue's number is not part of it.
    """
    for place, line in enumerate(lines):
        is_next_number = not is_last and place == len(lines) - 1 and line.text.strip().isdecimal()
        if is_next_number or (not line.text and place):
            return
        yield line


def read(path: Path, hints: Hints) -> Document | None:
    """Read captions, or give None for a file with no cues that does not claim to be WebVTT.

    A cue with several voices has no one speaker. YouTube's automatic captions show each line twice as they
    roll, and it is taken once.
    """
    read_text = read_if_small if path.suffix.lower() in (".txt", ".lab") else read_source
    if not (source := read_text(path)):
        return None
    lines = list(source.lines())
    timings = [(place, match) for place, line in enumerate(lines) if (match := _timing(line))]
    is_webvtt = source.text.lstrip("\ufeff \r\n").startswith("WEBVTT")
    if not timings and not is_webvtt:
        return None
    cues, stamps, rolls, shown = [], [], "</c>" in source.text and bool(_INLINE.search(source.text)), ""
    ends = [after for _, (after, _) in pairwise(timings)] + [len(lines)]
    for (place, match), after in zip(timings, ends, strict=False):
        start, end = _stamp(lines[place], match, "start"), _stamp(lines[place], match, "end")
        body = list(_body(lines[place + 1 : after], after == len(lines)))
        stamps += [start, end]
        raw = [match["text"] or "", *(line.text for line in body)]
        texts = [text for each in raw if (text := html.unescape(_MARKUP.sub("", each)).strip())]
        new = texts[1:] if rolls and texts[:1] == [shown] else texts
        shown = texts[-1] if texts else shown
        voices = {html.unescape(name).strip() for name in _VOICE.findall(" ".join(raw))}
        speaker = voices.pop() if len(voices) == 1 else ""
        cues.append(SpeakerTurn(OWN_RECORDING, speaker, None, start.seconds, end.seconds, joined(new)))
    stamps += [_stamp(line, match, 1) for line in lines for match in _INLINE.finditer(line.text)]
    damaged = [line.number for line in lines if _DAMAGED.search(line.text) and not _timing(line)]
    return captions(
        source,
        _DESCRIPTIONS.get(".vtt" if is_webvtt else path.suffix.lower(), "SubRip captions"),
        cues,
        stamps,
        obstacle=f"the times in line {damaged[0]} are not understood; mend them" if damaged else "",
    )
