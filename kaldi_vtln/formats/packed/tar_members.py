"""Reading the members of a tar file, plain or gzipped, in order and within limits. None is ever extracted."""

import gzip
import tarfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.streams import open_file
from kaldi_vtln.formats.packed.shard import MOST_ROWS, MOST_SOUND_BYTES, check_unpacked_size, damage_error

_MOST_HEADER_BYTES = 2**20  # of a member's long name or extended header
_BLOCK_BYTES = 2**20  # read at a time after the last member
_DAMAGE = (tarfile.TarError, OSError, EOFError, zlib.error, ValueError, IndexError, OverflowError)


def is_gzipped_tar(path: Path) -> bool:
    """Tell by its first bytes whether an archive is gzipped, since a download may have been unzipped."""
    with open_file(path) as file:
        return file.read(2) == b"\x1f\x8b"


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    """Turn the errors of reading an archive into one that names it."""
    try:
        yield
    except VtlnError:
        raise
    except RecursionError as error:
        raise damage_error(path, "its headers are nested without end") from error
    except _DAMAGE as error:
        raise damage_error(path, error) from error


class TarStream:
    """The bytes of an open archive, unzipped if need be. Going back in a gzipped one starts it again."""

    def __init__(self, path: Path, stream: Any) -> None:
        self._path, self._stream = path, stream
        self.seek, self.tell = stream.seek, stream.tell
        self._last = b""

    def read(self, size: int) -> bytes:
        """Read a header for `tarfile`, which would itself believe any size that the header before claims."""
        if not 0 <= size <= _MOST_HEADER_BYTES:
            raise tarfile.ReadError(f"a header claims {size} bytes")
        self._last = self._stream.read(size)
        return self._last

    def read_at(self, offset: int, size: int) -> bytes:
        """Read a member's contents."""
        with _damage_named(self._path):
            self._stream.seek(offset)
            if len(contents := self._stream.read(size)) < size:
                raise EOFError("it ends within a member")
        return contents

    def members(self) -> Iterator[tuple[tarfile.TarInfo, Callable[[], bytes]]]:
        """Yield each member, with a function that reads its contents."""
        packed_bytes, source = self._path.stat().st_size, self
        with _damage_named(self._path):
            archive: Any = tarfile.TarFile(fileobj=source, encoding="utf-8")  # type: ignore[arg-type]
            for count, member in enumerate(iter(archive.next, None)):
                archive.members.clear()  # or it would keep them all
                self._check(member, count)
                check_unpacked_size(self._path, packed_bytes, archive.offset)
                yield member, partial(self.read_at, member.offset_data, member.size if member.isreg() else 0)
            self._check_end(packed_bytes)

    def _check(self, member: tarfile.TarInfo, count: int) -> None:
        """Refuse a member that is beyond the limits."""
        if count >= MOST_ROWS:
            raise VtlnError(f"{self._path} has over {MOST_ROWS:,} members, which is the limit; split it")
        if not 0 <= member.size <= MOST_SOUND_BYTES:
            raise VtlnError(f"{self._path} has {member.name}, which is over the limit of 2 GB; unpack it")
        if member.issparse():
            raise VtlnError(f"{self._path} has the sparse file {member.name}; pack it without tar's -S")

    def _check_end(self, packed_bytes: int) -> None:
        """Check that only zeros follow the members. `tarfile` takes a cut or a bad header for the end."""
        if len(block := self._last) < tarfile.BLOCKSIZE:
            raise EOFError("it lacks the zeros that end an archive")
        while block:
            if block.strip(b"\0"):
                raise tarfile.ReadError("something else follows its last good member")
            check_unpacked_size(self._path, packed_bytes, self.tell())
            block = self._stream.read(_BLOCK_BYTES)


@contextmanager
def open_tar(path: Path) -> Iterator[TarStream]:
    """Open an archive for reading."""
    with open_file(path) as file:
        yield TarStream(path, gzip.GzipFile(fileobj=file) if is_gzipped_tar(path) else file)
