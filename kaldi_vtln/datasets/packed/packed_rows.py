"""The rows of a corpus's shards, each under a name that is the shard's path and then the sound's own."""

import io
import posixpath
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.samples import scratch_file
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Hints, SoundFacts
from kaldi_vtln.formats.packed.shard import Record, Row, Shard
from kaldi_vtln.formats.packed.shard_files import read_shard
from kaldi_vtln.formats.packed.shard_table import ShardTable
from kaldi_vtln.formats.packed.sound_store import SoundStore
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.progress import progress


@dataclass(frozen=True)
class PackedRows:
    """All the rows of a corpus, numbered in the order of its shards.

    Attributes:
        root: The corpus's folder.
        shards: Its shards.
        starts: The number of each shard's first row.
        numbers: The number of each row by its name, in their order.
    """

    root: Path
    shards: list[Shard]
    starts: list[int]
    numbers: dict[str, int]

    @cached_property
    def _store(self) -> SoundStore:
        return SoundStore(self.shards)

    def place_of(self, name: str) -> tuple[int, int]:
        """Give the index of a row's shard, and the row's own within that."""
        shard = bisect_right(self.starts, number := self.numbers[name]) - 1
        return shard, number - self.starts[shard]

    def name_of(self, shard: Shard) -> str:
        """Give a shard's path within the corpus."""
        return shard.path.relative_to(self.root).as_posix()

    def own_name(self, name: str) -> str:
        """Give the part of a row's name that follows its shard's path."""
        return name[len(self.name_of(self.shards[self.place_of(name)[0]])) + 1 :]

    def open(self, name: str) -> AbstractContextManager[Sound]:
        """Open a row's sound."""
        if not (contents := self._store.read(*self.place_of(name))):
            raise UnreadableSound(f"{self.root / name} has no audio inside its shard")
        return open_sound(io.BytesIO(contents), str(self.root / name))

    def facts(self, name: str) -> SoundFacts | None:
        """Read the header of a row's sound, or give None if there is no such row or it cannot be read."""
        if name not in self.numbers:
            return None
        try:
            with self.open(name) as sound:
                return SoundFacts(sound.rate, sound.claimed / sound.rate or np.inf, sound.channels)
        except UnreadableSound:  # this is reported later, when the samples are read
            return None


class RowSurroundings:
    """The `Surroundings` of a table of shards, whose recordings are their rows."""

    def __init__(self, table: ShardTable, rows: PackedRows, account: Account) -> None:
        self._path, self._rows, self._account = table.path, rows, account

    def sound(self, name: str = OWN_RECORDING) -> SoundFacts | None:
        """Describe a row's sound."""
        return self._rows.facts(name)

    def note(self, text: str) -> None:
        """Record how some part of the shards was taken."""
        self._account.note(self._path, text)

    def doubt(self, text: str) -> None:
        """Record that some part of the shards was passed over or guessed at."""
        self._account.doubt(self._path, text)


def _row_name(shard: str, number: int, row: Row, taken: dict[str, int]) -> str:
    """Name a row by its sound's path. If it has none, or another row has the same, its number is used."""
    parts = [part for part in row.name.replace("\\", "/").split("/") if part not in ("", ".", "..")]
    if not parts:
        parts = [f"{posixpath.basename(shard).partition('.')[0]}-{number:06}"]
    name = "/".join([shard, *parts]).strip()
    while name in taken:
        name = f"~{number}".join(posixpath.splitext(name))
    return name


def _account_for(shard: Shard, account: Account) -> None:
    """Record what a shard was taken for, and what in it is not read."""
    account.add_parsed(shard.path, shard.description)
    if shard.unread:
        account.doubt(
            shard.path,
            f"nothing is read from {', '.join(shard.unread)}; "
            "`columns=NAME:ignore` says that a column or a suffix has no speakers or times",
        )
    if shard.other_sounds:
        account.doubt(
            shard.path,
            f"only one sound of each row is read and warped, and not {', '.join(shard.other_sounds)}; "
            "choose it by its column or its suffix, with `columns=NAME:file`",
        )


def _kind_and_folder(name: str) -> tuple[bool, str]:
    """Give what the shards of one table have in common."""
    return name.lower().endswith(".parquet"), posixpath.dirname(name)


@contextmanager
def read_rows(
    root: Path, files: list[str], hints: Hints, account: Account
) -> Iterator[tuple[PackedRows, dict[int, ShardTable]]]:
    """Read those of the `files` below `root` that have audio inside, and yield their rows and their tables.

    The shards of one folder make one table, which is given by the index of its first shard. Its rows can be
    read only during the block.
    """
    shards: list[Shard] = []
    starts: list[int] = []
    numbers: dict[str, int] = {}

    def records(names: list[str]) -> Iterator[tuple[str, Record]]:
        for name in progress(names, total=len(names), what="reading shards"):
            if next((root / name).parent.glob("cuts.*jsonl*"), None):
                raise VtlnError(f"{root / name} belongs to lhotse's Shar; give the folder that it is in")
            if found := read_shard(root / name, hints):
                shards.append(found[0])
                starts.append(len(numbers))
                _account_for(found[0], account)
                for number, row in enumerate(found[1]):
                    numbers[own := _row_name(name, number, row, numbers)] = len(numbers)
                    yield own, row.record

    with scratch_file() as file:
        tables = {}
        for _, group in groupby(sorted(files, key=_kind_and_folder), _kind_and_folder):
            names, first = list(group), len(shards)
            path = root / names[0]
            path = path.with_name(f"*{path.suffix}") if names[1:] else path
            if (table := ShardTable.of(path, records(names), hints, file)).sheets:
                tables[first] = table
        yield PackedRows(root, shards, starts, numbers), tables
