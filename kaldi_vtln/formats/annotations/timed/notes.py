"""A README or other notes, where they give times in the corpus's recordings.

Notes are never set aside. The stamps in those about one recording move, and any other time that may be in a
recording puts the file on the list of those with unmoved times.
"""

import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Document
from kaldi_vtln.formats.annotations.listing import Listing, is_one_recording, stem_of
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix
from kaldi_vtln.formats.annotations.timed.prose_times import CLOCK, fits, mentioned_times
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Line, Source, read_if_small
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, clock_seconds
from kaldi_vtln.formats.annotations.timed.timed_text import Mention, TimedText

_RANGE = rf"{CLOCK}(?:\s*(?:--?>|[-\u2013|])\s*{CLOCK})?"
# A clock's time in brackets, or at the start of an item of a list, a row of a table or a heading.
_STAMP = re.compile(
    rf"\[{_RANGE}\]|^\s*[-*+#|][-*+#|\s`]*{_RANGE}(?![0-9]|:[0-9]| ?[ap]\.?m\b)", re.IGNORECASE
)
_CLOCK = re.compile(CLOCK)
_NAME = re.compile(r"[\w/-]+(?:\.[\w/-]+)*")
_NUMBERS = re.compile(r"\d\d|\d\W+\d")  # more than a lone digit
_MOST_NAME_PARTS = 8  # of a file's name, that are searched for a recording's
_STAY = "its notes mention times, which are as they were before the change of speed"


@dataclass(frozen=True, kw_only=True)
class Notes(TimedText):
    """Notes with times.

    Attributes:
        others: The times in seconds that are no stamps, each with the name of its recording.
    """

    others: Sequence[tuple[str, float]] = ()

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Move the stamps, unless some pass the recording's end and so all may be times of day."""
        are_true = all(fits(stamp.seconds, changes.sound()) for stamp in self.stamps)
        left = [*self.others, *((OWN_RECORDING, stamp.seconds) for stamp in self.stamps if not are_true)]
        if any(seconds and fits(seconds, changes.sound(name)) for name, seconds in left):
            changes.leave_unmoved(_STAY)
        return super()._moved(changes) if are_true else ()


def recording_in_name(listing: Listing, name: str) -> list[str]:
    """Find the recording that a file's path is about, as `v1_notes.md` and `v1/README` are about `v1.wav`."""
    folder, last = posixpath.split(stem_of(name))
    parts = list(re.finditer(r"[^\W_]+", last))[:_MOST_NAME_PARTS]
    runs = [last[first.start() : end.end()] for place, first in enumerate(parts) for end in parts[place:]]
    for run in (*sorted(runs, key=len, reverse=True), posixpath.basename(folder)):
        if run and is_one_recording(found := listing.find(run, folder)):
            return found
    return []


def _named_in(line: Line, listing: Listing) -> list[str]:
    """List the recordings that a line names. A plain word counts only where it heads the line."""
    return [
        word
        for place, word in enumerate(_NAME.findall(line.text))
        if not word.isdecimal() and (not word.isalpha() or (place == 0 and len(word) > 1))
        if listing.namesakes(word)
    ]


def _outside_examples(source: Source) -> Iterator[Line]:
    """Yield the lines that are not in Markdown's fences, where a README shows its formats."""
    is_inside = False
    for line in source.lines():
        is_inside ^= line.text.lstrip().startswith("```")
        if not is_inside:
            yield line


def _times_by_recording(source: Source, listing: Listing) -> list[tuple[str, float]]:
    """List the times that follow a recording's name, in its paragraph or in the section that it heads."""
    found, of_section, names = [], list[str](), list[str]()
    for line in _outside_examples(source):
        own = _named_in(line, listing)
        if line.text.startswith("#") or line.number == 1:
            of_section = own
        names = own or (names if line.text.strip() and not line.text.startswith("#") else of_section)
        found += [(name, seconds) for name in names[:1] for seconds in mentioned_times(line.text)]
    return found


def read_notes(path: Path, name: str, listing: Listing, *, may_be_transcript: bool) -> Document | None:
    """Read the notes at `path`, which a listing calls `name`, or give None if they have no recording's times.

    A file that `may_be_transcript` is read only if it has no numbers but a clock's times.
    """
    if not (source := read_if_small(path)) or not any(True for _ in mentioned_times(source.text)):
        return None
    if may_be_transcript and _NUMBERS.search(_CLOCK.sub("", source.text)):
        return None
    own = recording_in_name(listing, name) or listing.only_recording_in(posixpath.dirname(name))
    stamps: list[Stamp] = []
    others = [] if own else _times_by_recording(source, listing)
    lines = source.filled_lines() if own else []
    names_others = any(
        own[0] not in listing.namesakes(each) for line in lines for each in _named_in(line, listing)
    )
    for line in lines:
        for place in () if names_others else _STAMP.finditer(line.text):
            clocks = _CLOCK.finditer(line.text, *place.span())
            stamps += [Stamp(line.span(clock), clock_seconds(clock[0]), as_clock) for clock in clocks]
        rest = line.text if names_others else _STAMP.sub(" ", line.text)
        others += [(OWN_RECORDING, seconds) for seconds in mentioned_times(rest)]
    if not (stamps or others):
        return None
    return Notes(
        path,
        "notes that mention times",
        is_for_one_recording=bool(own),
        is_sidecar=False,
        media=own[0] if own else "",
        source=source,
        stamps=stamps,
        others=others,
        mentions=[
            Mention(each.span(), each[0]) for each in _NAME.finditer(source.text) if has_sound_suffix(each[0])
        ],
        doubts=["it may be a transcript, but no speakers or words are read from it"]
        if may_be_transcript
        else [],
    )
