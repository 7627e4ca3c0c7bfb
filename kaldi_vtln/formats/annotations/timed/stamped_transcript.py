"""A transcript in plain text with time stamps, as Otter, Zoom, Teams, Rev and typists write it.

A stamp is a clock's time in brackets, at the start of a line, or after a name on a line of its own. One in
the middle of a sentence, as in "we met at 10:30", is something that was said.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.roles import is_person
from kaldi_vtln.formats.annotations.timed.caption_voices import with_named_speakers
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Line, read_if_small
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, clock_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText, joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_CLOCK = r"[0-9]{1,3}(?::[0-5][0-9]){1,2}(?:[.,][0-9]{1,3})?"
_ANY_CLOCK = re.compile(rf"(?<![0-9:]){_CLOCK}(?![0-9])")
_RANGE = rf"{_CLOCK}(?:\s*(?:--?>|[-\u2013,\t ])\s*{_CLOCK})?"
# The f4 program writes #00:01:02-5#, with tenths of a second, which stay as they are.
_BRACKETED = re.compile(
    rf"[\[(<{{](?:(?:inaudible|crosstalk|unintelligible) )?{_RANGE}[\])>}}]|#{_CLOCK}-[0-9]#"
)
_HEADING = re.compile(rf"\s*\[?(?P<name>[^\W\d_][^\[\]:!?]{{0,60}}?)\]?:?\s+[\[(]?{_RANGE}[\])]?:?\s*")
_NAME_THEN_STAMP = re.compile(rf"\s*(?P<name>[^\W\d_][^\[\]():!?]{{0,60}}?)\s*[\[(]{_RANGE}[\])]:")
_LEADING = re.compile(rf"\s*[\[(]?{_RANGE}[\])]?(?![0-9])(?:\s*[-\u2013:|](?!\S))?")
_DELIMITERS = ("\t", ";", r"\|", r",(?! )")
_OTTER_FOOTER = "Transcribed by http"
_MOST_NAME_WORDS = 5
_LEAST_STAMPED = 0.1  # the share of lines with stamps, where each alone might be speech; chosen by hand
_SLACK_SECONDS = 2.0  # by which a stamp, which may have only whole seconds, may pass the recording's end
_NOT_ITS_CLOCK = "its stamps pass the end of its recording, so they may be times of day; count them from 0:00"


def _opening(line: Line) -> tuple[str, int] | None:
    """Give the speaker and the length of the part of a line that says when a turn starts, if it has one."""
    match = _NAME_THEN_STAMP.match(line.text) or _HEADING.fullmatch(line.text)
    if match and len(words := match["name"].split()) <= _MOST_NAME_WORDS:
        may_be_sentence = len(words) > 1 and any(map(str.islower, words)) and not is_person(" ".join(words))
        if not may_be_sentence or _is_beyond_doubt(line, match.end()):
            return " ".join(words), match.end()
    return ("", match.end()) if (match := _LEADING.match(line.text)) else None


def _is_beyond_doubt(line: Line, length: int) -> bool:
    """Tell whether a line's opening could not be speech, as "John 3:16" or "10:30 is late" could."""
    opening = line.text[:length]
    return (
        bool(re.search(r"[\[(\t]|\S  +[0-9]|:[0-9]{2}[:.,][0-9]", opening)) or line.text[length:][:1] == "\t"
    )


def _openings(lines: Sequence[Line]) -> dict[Line, tuple[str, int]]:
    """Find the openings of turns. Those that could be speech count only if several rise with the lines."""
    openings = {line: opening for line in lines if (opening := _opening(line))}
    if any(_is_beyond_doubt(line, length) for line, (_, length) in openings.items()):
        return openings
    starts = [_stamps(line, length)[0].seconds for line, (_, length) in openings.items()]
    are_stamps = len(starts) > max(1, _LEAST_STAMPED * len(lines)) and starts == sorted(starts)
    return openings if are_stamps else {}


def _is_table(lines: Sequence[Line]) -> bool:
    """Tell whether all lines have the same number of cells, and that is three or more."""
    counts = ({len(re.findall(delimiter, line.text)) for line in lines} for delimiter in _DELIMITERS)
    return len(lines) > 1 and any(len(own) == 1 and min(own) > 1 for own in counts)


@dataclass(frozen=True, kw_only=True)
class StampedTranscript(TimedText):
    """A transcript whose stamps may count from the start of its recording, or from midnight."""

    def _fits(self, surroundings: Surroundings) -> bool:
        """Tell whether every stamp lies within the recording, as far as is known."""
        sound = surroundings.sound()
        return not sound or max(stamp.seconds for stamp in self.stamps) <= sound.seconds + _SLACK_SECONDS

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the turns, each of which lasts until the next, unless the stamps are times of day."""
        turns = super().turns(surroundings)
        if turns and not self._fits(surroundings):
            surroundings.doubt(_NOT_ITS_CLOCK)
            return []
        return turns

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Give an edit for each stamp that has changed, at the precision that it had."""
        if not self._fits(changes):
            raise VtlnError(_NOT_ITS_CLOCK)
        return super()._moved(changes)


def _stamps(line: Line, opening_length: int) -> list[Stamp]:
    """Find the stamps in a line's opening, and in brackets after that."""
    places = [(0, opening_length), *(each.span() for each in _BRACKETED.finditer(line.text, opening_length))]
    clocks = (match for place in places for match in _ANY_CLOCK.finditer(line.text, *place))
    return [Stamp(line.span(match), clock_seconds(match[0]), as_clock) for match in clocks]


def _until_the_next(cues: Sequence[SpeakerTurn]) -> list[SpeakerTurn]:
    """End each cue that has no end where the next starts."""
    starts = [cue.start for cue in cues[1:]] + [math.inf]
    return [
        cue._replace(end=end) if cue.end == math.inf else cue for cue, end in zip(cues, starts, strict=False)
    ]


def read(path: Path, hints: Hints) -> Document | None:
    """Read a transcript with stamps, or give None if it has none."""
    if not (source := read_if_small(path)) or not _ANY_CLOCK.search(source.text):
        return None
    lines = [line for line in source.filled_lines() if not line.text.startswith(_OTTER_FOOTER)]
    if _is_table(lines):
        return None
    openings = _openings(lines)
    stamps: list[Stamp] = []
    heads, texts, stray = [], [[""]], 0
    for line in lines:
        speaker, length = openings.get(line, ("", 0))
        stamps += (own := _stamps(line, length))
        rest = _BRACKETED.sub(" ", line.text[length:])
        if times := [stamp.seconds for stamp in own if stamp.span[1] <= line.start + length]:
            heads.append(SpeakerTurn(OWN_RECORDING, speaker, None, times[0], [*times, math.inf][1]))
            texts.append([])
        texts[-1].append(rest)
        stray = stray or (line.number if re.search(r"[0-9]:[0-9]{2}[:.][0-9]{2}", rest) else 0)
    if not stamps:
        return None
    cues = [head._replace(text=joined(own)) for head, own in zip(heads, texts[1:], strict=True)]
    cues, doubts = with_named_speakers(_until_the_next(cues))
    has_title = any(cue.speaker for cue in cues)  # what stands before the first speaker was not said
    return StampedTranscript(
        path,
        "a transcript with time stamps",
        source=source,
        stamps=stamps,
        cues=cues,
        words=joined([*([] if has_title else texts[0]), *(cue.text for cue in cues)]),
        doubts=doubts,
        obstacle=f"line {stray} has a time in a place where none is understood" if stray else "",
    )
