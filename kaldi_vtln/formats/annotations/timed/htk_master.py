"""HTK's master label files (`.mlf`): the labels of many recordings, each under its quoted name."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.timed.htk_labels import ALTERNATIVE, htk_words
from kaldi_vtln.formats.annotations.timed.label_kinds import is_pause
from kaldi_vtln.formats.annotations.timed.label_lines import HTK_UNITS_PER_SECOND, labels_in, stamps_of
from kaldi_vtln.formats.annotations.timed.source_text import Line, Source, read_source
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_count
from kaldi_vtln.formats.annotations.timed.timed_text import Mention, TimedText, joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_MARK = "#!MLF!#"
_PATTERN = re.compile(r'\s*"(?:\*[/\\]?)?([^"]*?)(?:\.\w+)?"\s*(?P<elsewhere>[-=]>.*)?')
_START_ONLY = re.compile(r"\s*([0-9]{1,18})\s+(?![0-9]+(?:\s|$))[^\s-]")


@dataclass(frozen=True, kw_only=True)
class MasterLabels(TimedText):
    """A master label file, whose cues are the transcripts of whole recordings."""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give a turn with no speaker for each recording that has words."""
        return self.cues

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give None, since the words are those of many recordings."""
        return None


def _entries(source: Source) -> Iterator[tuple[Mention, list[Line]]]:
    """Yield each recording's name, without the wildcard and the suffix, and the lines of its labels."""
    lines = iter(source.filled_lines())
    for line in lines:
        if line.text.strip() == _MARK:
            continue
        if not (match := _PATTERN.fullmatch(line.text)):
            raise source.error(line.start, 'it should be the name of a file in quotes, such as "*/talk.lab"')
        if not match["elsewhere"]:
            own = list(takewhile(lambda each: each.text.strip() != ".", lines))
            yield Mention(line.span(match, 1), match[1], partial(_without_suffix, match[1])), own


def _without_suffix(old: str, new: str) -> str:
    """Take off any suffix that a recording's new name has gained, since that of the labels follows."""
    return posixpath.splitext(new)[0] if posixpath.splitext(new)[0] == old else new


def _counts(line: Line) -> list[Stamp]:
    """Find a line's start and end, or its start alone, as they are written."""
    if labels := labels_in([line]):
        return stamps_of(labels)
    return [Stamp(line.span(match, 1), int(match[1]))] if (match := _START_ONLY.match(line.text)) else []


def _words(lines: list[Line]) -> str | None:
    """Give the words of a recording's first transcription, whose lines may have times or not."""
    first = list(takewhile(lambda line: line.text.strip() != ALTERNATIVE, lines))
    if labels := labels_in(first):
        return htk_words(labels)
    words = (line.text.split()[len(_counts(line)) :][:1] for line in first)
    return joined(word for own in words for word in own if not is_pause(word)) or None


def read(path: Path, hints: Hints) -> Document | None:
    """Read a master label file, or give None if it does not start as one."""
    source = read_source(path)
    if not source.text.lstrip("\ufeff \r\n").startswith(_MARK):
        return None
    entries, spelling = list(_entries(source)), as_count(HTK_UNITS_PER_SECOND)
    stamps = [
        Stamp(count.span, count.seconds / HTK_UNITS_PER_SECOND, spelling, name=mention.name)
        for mention, lines in entries
        for line in lines
        for count in _counts(line)
    ]
    return MasterLabels(
        path,
        "HTK's master label file",
        has_times=bool(stamps),
        is_for_one_recording=False,
        is_sidecar=False,
        source=source,
        stamps=stamps,
        mentions=[mention for mention, _ in entries],
        cues=[
            SpeakerTurn(mention.name, text=words) for mention, lines in entries if (words := _words(lines))
        ],
    )
