"""The document that most formats for one recording give: a text, with the places of its times and names.

It is written back by replacing only those places. Everything else, understood or not, keeps its bytes.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Document, Surroundings
from kaldi_vtln.formats.annotations.timed.prose_times import whisper_stamps
from kaldi_vtln.formats.annotations.timed.source_text import Edit, Source, Span
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, moved
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.progress import first_few


class Mention(NamedTuple):
    """A recording's name in a text."""

    span: Span
    name: str  # without the format's quotes and escapes
    spelling: Callable[[str], str] = str  # gives the text that stands for another name


@dataclass(frozen=True, kw_only=True)
class TimedText(Document):
    """A parsed text about one recording.

    Attributes:
        source: Its text.
        stamps: Every time in it.
        mentions: Every name of a recording in it.
        cues: Its stretches of speech, in any order, with speakers or without.
        words: Its transcript, where that is not just the texts of the cues.
        notes: How its parts were taken.
        doubts: What in it was passed over or guessed at.
        unmoved: Its parts that speak of time but are not on the recording's clock, and so stay as they are.
        obstacle: Why its times cannot be moved, if they cannot.
    """

    source: Source
    stamps: Sequence[Stamp] = ()
    mentions: Sequence[Mention] = ()
    cues: Sequence[SpeakerTurn] = ()
    words: str | None = None
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    unmoved: str = ""
    obstacle: str = ""
    has_times: bool = True
    is_for_one_recording: bool = True
    is_sidecar: bool = True

    @property
    def lasting_cues(self) -> list[SpeakerTurn]:
        """The cues that last some time, without any part before the recording's start."""
        return [cue._replace(start=max(cue.start, 0.0)) for cue in self.cues if max(cue.start, 0) < cue.end]

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the cues that last some time, or none if no cue has a speaker."""
        for text in self.notes:
            surroundings.note(text)
        for text in self.doubts:
            surroundings.doubt(text)
        return self.lasting_cues if any(cue.speaker for cue in self.cues) else []

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give the words in the order in which they are said."""
        if self.words is not None:
            return self.words
        return joined(cue.text for cue in sorted(self.cues, key=lambda cue: cue.start)) or None

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the text with its times moved and its recordings renamed."""
        edits = list(self._renamed(changes))
        if changes.moves_times:
            if self.obstacle:
                raise VtlnError(self.obstacle)
            edits += self._moved(changes)
            tokens = {stamp.span for stamp in whisper_stamps(self.source.text)}
            if tokens and not tokens <= {stamp.span for stamp in self.stamps}:
                changes.leave_unmoved(
                    "the time tokens in its texts are as they were before the change of speed"
                )
            if self.unmoved:
                changes.leave_unmoved(f"its {self.unmoved} are as they were before the change of speed")
        stream.write(self.source.edited(edits))

    def _renamed(self, changes: Changes) -> Iterator[Edit]:
        """Yield an edit for each mention of a recording whose name has changed."""
        for mention in self.mentions:
            if (new := changes.name(mention.name)) != mention.name:
                yield mention.span, mention.spelling(new)

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Give an edit for each time that has changed."""
        return moved(
            self.source.text,
            self.stamps,
            lambda moment, stamp: changes.time(moment, stamp.name, stamp.channel),
        )


def joined(texts: Iterable[str | None]) -> str:
    """Join some texts into one line, with one space between words."""
    return " ".join(word for text in texts if text for word in text.split())


def listed(names: Iterable[str], most: int = 5) -> str:
    """Name the first few of some things for a message, each once, and count the rest."""
    return first_few(dict.fromkeys(names), most)
