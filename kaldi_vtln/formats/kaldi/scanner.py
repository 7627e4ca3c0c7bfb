"""Tokens, numbers and exact runs of bytes from a Kaldi stream, binary or text."""

import codecs
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.streams import open_input
from kaldi_vtln.keys import decode

MAX_VALUES = 2**28  # in one matrix, vector or list: a header that claims more is refused unread
_MAX_TOKEN_BYTES = 4096  # of a key or a token; a longer one is damage
_MAX_READ_BYTES = 2**24  # in one read, so that memory is taken only for bytes that exist
_TOKEN = re.compile(rb"\s*(\S*)")
_INT = struct.Struct("<bi")


def without_bom(raw: bytes, name: str | Path) -> bytes:
    """Convert a text file's bytes to UTF-8 if they have a byte-order mark, and remove the mark."""
    for marks, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if raw.startswith(marks):
            try:
                return raw.decode(encoding).encode()
            except UnicodeError as error:
                raise VtlnError(f"{name} starts as {encoding} but is not: save it as UTF-8") from error
    return raw.removeprefix(codecs.BOM_UTF8)


class Scanner:
    """A buffered reader of the tokens and numbers in a Kaldi stream.

    `fetch(n)` returns up to n bytes of the stream, and none at its end. Errors start with `name`. The
    attribute `binary` says whether the current object is in binary form.
    """

    def __init__(self, fetch: Callable[[int], bytes], name: str, *, block_bytes: int = 2**16) -> None:
        self.name = name
        self.binary = False
        self._fetch, self._block_bytes = fetch, block_bytes
        self._buffer, self._at = b"", 0

    def error(self, cause: str) -> VtlnError:
        """Make an error that names the stream, for the caller to raise."""
        return VtlnError(f"{self.name}: {cause}")

    def _fill(self, size: int) -> bool:
        """Try to have `size` unread bytes in the buffer, and tell whether the stream had that many."""
        missing = size - (len(self._buffer) - self._at)
        if missing <= 0:
            return True
        parts = [self._buffer[self._at :]]
        try:
            while missing > 0 and (
                part := self._fetch(min(max(missing, self._block_bytes), _MAX_READ_BYTES))
            ):
                parts.append(part)
                missing -= len(part)
        except (OSError, EOFError, zlib.error) as error:
            raise self.error(f"unreadable, truncated or corrupt ({error})") from error
        self._buffer, self._at = b"".join(parts), 0
        return missing <= 0

    def peek(self, size: int) -> bytes:
        """Give up to `size` bytes, and leave them unread."""
        if self._at + size > len(self._buffer):
            self._fill(size)
        return self._buffer[self._at : self._at + size]

    def take(self, size: int) -> bytes:
        """Read exactly `size` bytes."""
        if self._at + size > len(self._buffer) and not self._fill(size):
            raise self.error("truncated: it ends in the middle of a record")
        self._at += size
        return self._buffer[self._at - size : self._at]

    def rest(self) -> bytes:
        """Read all that is left of the stream."""
        self._fill(2**62)
        return self.take(len(self._buffer) - self._at)

    def until(self, end: bytes, *, or_eof: bool = False) -> bytes:
        """Read the bytes before the next `end`, and skip that. With `or_eof`, the stream may end first."""
        while (found := self._buffer.find(end, self._at)) < 0:
            waiting = len(self._buffer) - self._at
            if waiting > 4 * MAX_VALUES:
                raise self.error(f"a text record is longer than the limit of {4 * MAX_VALUES} bytes")
            if not self._fill(2 * waiting + 1) and end not in self._buffer:
                if not or_eof:
                    raise self.error(f"truncated: no closing {decode(end)}")
                return self.rest()
        return self.take(found + len(end) - self._at)[: -len(end)]

    def word(self) -> bytes:
        """Read the next run of bytes that are not white space. It is empty at the end of the stream."""
        while True:
            match: Any = _TOKEN.match(self._buffer, self._at)  # the pattern matches anywhere
            word = match[1]
            if len(word) > _MAX_TOKEN_BYTES:
                raise self.error("corrupt, or not a Kaldi file")
            if match.end() < len(self._buffer):
                self._at = match.end()
                return word
            self._at = match.start(1)
            if not self._fill(len(word) + 1):
                return self.take(len(word))

    def skip_bom(self) -> None:
        """Skip any byte-order mark, and convert the stream to UTF-8 if the mark says that it is not."""
        start = self.peek(4)
        if start.startswith(codecs.BOM_UTF8):
            self.take(3)
        elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
            self._buffer, self._at = without_bom(self.rest(), self.name), 0

    def start_object(self) -> None:
        """Set `binary` by whether Kaldi's mark of a binary object comes next, and skip that mark."""
        self.binary = self.peek(2) == b"\0B"
        if self.binary:
            self._at += 2

    def token(self) -> str:
        """Read a token such as `<DiagGMM>`, as Kaldi's `ReadToken` does."""
        word = self.word()
        if not word:
            raise self.error("truncated: it ends where more was expected")
        if self.binary:
            self.take(1)
        return decode(word)

    def expect(self, *tokens: str) -> str:
        """Read a token that must be one of these, and give it."""
        found = self.token()
        if found not in tokens:
            raise self.error(f"expected {' or '.join(tokens)}, found {found[:30]!a}")
        return found

    def integer(self) -> int:
        """Read a 32-bit integer."""
        if not self.binary:
            return self.to_integer(self.token())
        size, value = _INT.unpack(self.take(5))
        if size != 4:
            raise self.error("corrupt: expected a 32-bit integer")
        return value

    def to_integer(self, token: str) -> int:
        """Convert a text token to an integer, which must fit in 32 bits."""
        if not re.fullmatch(r"[-+]?[0-9]{1,10}", token) or not -(2**31) <= int(token) < 2**31:
            raise self.error(f"expected an integer, found {token[:30]!a}")
        return int(token)

    def real(self) -> float:
        """Read a floating-point number of either precision."""
        if not self.binary:
            token = self.token()
            try:
                return float(token)
            except ValueError:
                raise self.error(f"expected a number, found {token[:30]!a}") from None
        size = self.take(1)[0]
        if size not in (4, 8):
            raise self.error("corrupt: expected a floating-point number")
        return struct.unpack("<f" if size == 4 else "<d", self.take(size))[0]

    def checked_size(self, *dims: int) -> int:
        """Give the number of values in a header's one or two dimensions, unless it is beyond belief."""
        size = dims[0] * dims[-1] if len(dims) == 2 else dims[0]
        if min(dims) < 0 or max(size, *dims) > MAX_VALUES:
            claim = " by ".join(map(str, dims))
            raise self.error(
                f"corrupt or too large: a header claims {claim} values; the limit is {MAX_VALUES}"
            )
        return size

    def count(self) -> int:
        """Read the length of a list, which must be from 0 to `MAX_VALUES`."""
        return self.checked_size(self.integer())


@contextmanager
def scan(rxfilename: str | Path) -> Iterator[Scanner]:
    """Open an extended filename, and yield a scanner at its start."""
    with open_input(rxfilename) as stream:
        scanner = Scanner(getattr(stream, "read1", stream.read), str(rxfilename))
        scanner.skip_bom()
        yield scanner


@contextmanager
def scan_object(rxfilename: str | Path) -> Iterator[Scanner]:
    """Yield a scanner at the start of a file that holds one object, such as a model."""
    with scan(rxfilename) as scanner:
        scanner.start_object()
        yield scanner
        scanner.rest()  # lets a command finish, and gzip check its sum
