"""The numbers and strings of a Praat file, one after another, from its text form or its binary form."""

import re
import struct
from pathlib import Path
from typing import Protocol

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.timed.source_text import Source
from kaldi_vtln.formats.annotations.timed.stamps import NUMBER, Stamp, number

BINARY_MARK = b"ooBinaryFile"
_LATEST_SECONDS = 1e9  # a time beyond this is damage
# Praat reads only strings, flags and numbers that stand alone. The rest, such as `xmin =` and `item [1]:`,
# is for people, and so is whatever follows `!` on a line.
_TOKEN = re.compile(
    rf'"(?P<string>[^"]*(?:""[^"]*)*)"|![^\r\n]*|\[[^\]\r\n"]{{0,20}}\]|<(?P<flag>\w+)>|'
    rf'(?<![^\s=])(?P<number>[-+]?{NUMBER})(?![^\s!"])|(?P<stray>")'
)


class Values(Protocol):
    """A file that is being read. Each method takes its next value, and raises a `VtlnError` if it cannot."""

    def time(self) -> Stamp:
        """Take a time in seconds."""

    def count(self) -> int:
        """Take a whole number."""

    def string(self) -> str:
        """Take a name or a label."""

    def kind(self) -> str:
        """Take the name of a class, such as IntervalTier."""

    def exists(self) -> bool:
        """Take the flag that says whether something follows."""


class TextValues:
    """The `Values` of a file in any of Praat's text forms."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._tokens = (token for token in _TOKEN.finditer(source.text) if token.lastgroup)
        self._next = next(self._tokens, None)

    @property
    def is_at_end(self) -> bool:
        """Whether every value has been taken."""
        return self._next is None

    def error(self, cause: str) -> VtlnError:
        """Make an error that names the line of the next value."""
        place = self._next.start() if self._next else len(self._source.text.rstrip())
        return self._source.error(place, f"{cause}, so it is truncated, or is not a TextGrid")

    def _take(self, kind: str) -> re.Match[str]:
        """Take the next token, which must be of this kind."""
        if (token := self._next) is None or token.lastgroup != kind:
            raise self.error(f"a {kind} is missing")
        self._next = next(self._tokens, None)
        return token

    def time(self) -> Stamp:
        """Take a time in seconds."""
        token = self._take("number")
        if abs(seconds := number(token[0])) > _LATEST_SECONDS:
            raise self.error(f"{token[0]} is not a time")
        return Stamp(token.span(), seconds)

    def count(self) -> int:
        """Take a whole number."""
        if not (text := self._take("number")[0]).isdecimal():
            raise self.error(f"{text} is not a count")
        return int(text)

    def string(self) -> str:
        """Take a name or a label, in which a quotation mark is written twice."""
        return self._take("string")["string"].replace('""', '"').replace("\r\n", "\n")

    def kind(self) -> str:
        """Take the name of a class."""
        return self.string()

    def exists(self) -> bool:
        """Take the flag `<exists>` or `<absent>`."""
        return self._take("flag")["flag"] == "exists"


class BinaryValues:
    """The `Values` of a file in Praat's binary form, which is big-endian. A stamp's span counts bytes."""

    def __init__(self, path: Path, content: bytes) -> None:
        self._path, self._content, self._place = path, content, len(BINARY_MARK)

    def _error(self) -> VtlnError:
        """Make the error for a value that is cut short or cannot be true."""
        return VtlnError(
            f"{self._path} is truncated or damaged at byte {self._place}; save it again in Praat"
        )

    def _take(self, size: int) -> bytes:
        """Take some bytes."""
        if self._place + size > len(self._content):
            raise self._error()
        self._place += size
        return self._content[self._place - size : self._place]

    def _whole(self, size: int) -> int:
        """Take an unsigned number of `size` bytes."""
        return int.from_bytes(self._take(size), "big")

    def time(self) -> Stamp:
        """Take a time in seconds."""
        (seconds,) = struct.unpack(">d", self._take(8))
        if not abs(seconds) <= _LATEST_SECONDS:
            raise self._error()
        return Stamp((self._place - 8, self._place), seconds, as_double)

    def count(self) -> int:
        """Take a whole number."""
        return self._whole(4)

    def string(self) -> str:
        """Take a name or a label. A length of 0xFFFF announces UTF-16, whose own length counts characters."""
        if (length := self._whole(2)) != 0xFFFF:
            return self._take(length).decode("latin-1")
        units = []
        for _ in range(self._whole(2)):
            units.append(self._take(2))
            if 0xD8 <= units[-1][0] <= 0xDB:  # the first of a pair of surrogates
                units.append(self._take(2))
        return b"".join(units).decode("utf-16-be", "replace")

    def kind(self) -> str:
        """Take the name of a class."""
        return self._take(self._whole(1)).decode("latin-1")

    def exists(self) -> bool:
        """Take a flag of one byte."""
        return bool(self._whole(1))


def as_double(old: str, seconds: float) -> str:
    """Write a time as the eight bytes of the binary form, each as the character of its value."""
    return struct.pack(">d", seconds).decode("latin-1")
