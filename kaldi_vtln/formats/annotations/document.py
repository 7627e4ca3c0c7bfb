"""What every format of annotation offers: a parsed document, which gives its turns and writes itself anew.

Each format has one module, in `timed/` or `tables/`, with a `Reader` that makes its `Document`. A document
knows nothing of the corpus round it. It asks a `Surroundings` about the recordings that it names, and tells
it what it did not understand.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol

from kaldi_vtln.formats.annotations.turns import SpeakerTurn

OWN_RECORDING = ""  # as a name: the recording that a document belongs to, where its rows name none
PLAIN_TEXT = "plain text"  # the description of a transcript in no format, which any prose might pass for
TIME_UNITS = ("seconds", "milliseconds", "samples")


class Hints(NamedTuple):
    """What the user has said of a corpus's tables, where their own headers do not tell."""

    columns: Mapping[str, str] = {}  # by a column's name: its role, such as "speaker", "start" or "ignore"
    time_unit: str = ""  # one of `TIME_UNITS`, for times whose unit their format does not fix


NO_HINTS = Hints()


class SoundFacts(NamedTuple):
    """What a recording's header says of it."""

    rate: int  # in Hz
    seconds: float  # infinite if the header does not say
    channels: int
    path: Path | None = None  # its file, where a document may listen for who is in which channel


class Surroundings(Protocol):
    """The corpus, as one of its documents sees it. Recordings are named as the document names them."""

    def sound(self, name: str = OWN_RECORDING) -> SoundFacts | None:
        """Describe a recording, or give None if the name fits none. This opens it, so ask for few."""

    def note(self, text: str) -> None:
        """Record, for `inspect`, how some part of the document was taken: "the tier words is no speaker"."""

    def doubt(self, text: str) -> None:
        """Warn that some part was passed over or guessed at, and say which flag would settle it."""


class Changes(Surroundings, Protocol):
    """What became of a corpus's recordings, for a document that is written anew beside their copies."""

    @property
    def moves_times(self) -> bool:
        """Whether any recording has changed in speed. If not, every time stays as it is written."""

    def time(self, seconds: float, name: str = OWN_RECORDING, channel: int | None = None) -> float:
        """Give the new time of a moment in a recording. To move a duration, subtract its moved start.

        It raises a `VtlnError` if no time would be true, and the document is then left out with a warning.
        """

    def leave_unmoved(self, cause: str) -> None:
        """Record, in the log and in the new folder, that some times in the copy are as they were."""

    def name(self, name: str) -> str:
        """Give the name by which the copy must call a recording. Any other name comes back as it is."""


@dataclass(frozen=True)
class Document(ABC):
    """One parsed file of annotations. A large one may hold only its layout, and read its rows when asked.

    Attributes:
        path: Its file.
        description: What it was taken for, as in "a CHAT transcript".
        has_times: Whether it holds times or durations, which a change of speed would make false.
        is_for_one_recording: Whether its rows name no recording, so that all are about its own.
        media: The recording that such a document names in its header, as CHAT's `@Media` does, if any.
        is_sidecar: Whether its format names speakers afresh in each recording, as a diariser does.
    """

    path: Path
    description: str
    has_times: bool = False
    is_for_one_recording: bool = False
    media: str = ""
    is_sidecar: bool = False

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give who speaks when, in seconds. A turn may have only a text, with no speaker.

        A turn's `file` is as the document names it, or `OWN_RECORDING`. Tiers of words, phones or events give
        no turns.
        """
        return ()

    def transcript(self, surroundings: Surroundings) -> str | None:
        """Give all the words of a document for one recording, without times, or None if it has no words."""
        return None

    def lengths(self, surroundings: Surroundings) -> Iterable[tuple[str, float]]:
        """Give the name and the length in seconds of each recording whose length it states."""
        return ()

    @abstractmethod
    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the document with its times moved and its recordings renamed, and all else as it was.

        It raises a `VtlnError` if a time that must move cannot be, as in a column whose unit is not known.
        """


# It gives None if the file is not of its format, and raises a `VtlnError` if it is, but is damaged.
Reader = Callable[[Path, Hints], Document | None]
