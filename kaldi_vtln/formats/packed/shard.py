"""What every kind of shard offers: rows that each have a sound and a record, and a copy with new sounds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError

Record = dict[str, Any]  # by column, or by a member's suffix: texts, numbers, and lists and records of those

MOST_ROWS = 5_000_000  # of one shard, or members of one archive
MOST_SOUND_BYTES = 2**31 - 2**16  # of one recording, which is held in memory
# A shard may unpack to this many times its size, or else to `_ALWAYS_ALLOWED_BYTES`. Speech shrinks to about
# a half, and to a tenth if it is padded with zeros.
_MOST_EXPANSION = 100
_ALWAYS_ALLOWED_BYTES = 2**30


class Row(NamedTuple):
    """What a shard says of one recording."""

    name: str  # the path that the shard gives its sound, if any; it is never used to open or write a file
    record: Record


class NewRow(NamedTuple):
    """What becomes of a row in a shard's copy.

    Attributes:
        sound: A temporary file with its new sound, which the shard deletes when it has taken it.
        renamed: Gives the new sound's name for the old one's.
        edited: Gives those values of its record, or of part of it, that change.
    """

    sound: Path
    renamed: Callable[[str], str]
    edited: Callable[[Record], Record]


@dataclass(frozen=True)
class Shard(ABC):
    """One file of recordings, whose rows are counted from 0.

    Attributes:
        path: Its file.
        description: What it was taken for, as in "a WebDataset shard".
        sound_field: What it calls the place of its sounds, such as the column `audio`.
        unread: The columns or members that are in no record, as in "the column mel".
        other_sounds: The columns or members with more audio, which is neither read nor warped.
    """

    path: Path
    description: str
    sound_field: str
    unread: tuple[str, ...]
    other_sounds: tuple[str, ...]

    @property
    def holds_files(self) -> bool:
        """Whether its sounds are files, and not bare samples."""
        return True

    @abstractmethod
    def run_of(self, row: int) -> range:
        """Give the rows, this one among them, that can only be read in order and from the first."""

    @abstractmethod
    def sounds(self, run: range) -> Iterator[bytes]:
        """Yield the sound file of each row of a run. It is empty where a row has none."""

    @abstractmethod
    def write(self, stream: BinaryIO, new_row: Callable[[int], NewRow | None]) -> None:
        """Write a copy, in which all is as it was except what `new_row` gives for each row."""


def check_unpacked_size(path: Path, packed_bytes: int, unpacked_bytes: int) -> None:
    """Refuse a shard that unpacks to far more than any audio does."""
    if unpacked_bytes > max(_MOST_EXPANSION * packed_bytes, _ALWAYS_ALLOWED_BYTES):
        raise VtlnError(
            f"{path} unpacks to over {_MOST_EXPANSION} times its size, which is the limit; "
            "if it is a true shard, store it without compression"
        )


def damage_error(path: Path, cause: object) -> VtlnError:
    """Make the error for a shard that cannot be read to its end."""
    return VtlnError(f"{path} is damaged or cut short ({cause}); fetch it again, or move it away")
