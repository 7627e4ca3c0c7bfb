"""The text of an annotation, with the places of its parts, so that a few can change and the rest stay."""

import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.text_files import open_text
from kaldi_vtln.formats.kaldi.streams import open_file

MOST_BYTES = 2**27  # of a file that is parsed whole; a day of annotated speech has some 10 MB
_MOST_UNKNOWN_BYTES = 2**24  # a larger `.txt` is a table of a whole corpus

Span = tuple[int, int]  # where some characters start and end in a text
Edit = tuple[Span, str]  # some characters, and what replaces them

# Files that were joined have a byte-order mark at each seam, and DOS ended a file with Ctrl-Z.
_LINE = re.compile(r"\ufeff*([^\r\n]*)(?:\r{0,2}\n|\r|\Z)")


class Line(NamedTuple):
    """One line of a text, without its ending."""

    number: int  # from 1
    start: int  # the place of its first character in the whole text
    text: str

    def span(self, match: re.Match[str], group: int | str = 0) -> Span:
        """Give the place in the whole text of something that was matched in this line."""
        return self.start + match.start(group), self.start + match.end(group)


class Source(NamedTuple):
    """A whole text file, with what is needed to write it back byte for byte."""

    path: Path
    text: str
    encoding: str
    errors: str  # the codec's way with bytes that are not text

    def lines(self) -> Iterator[Line]:
        """Yield every line, whichever of the three usual endings it has."""
        for number, match in enumerate(_LINE.finditer(self.text), 1):
            if match[0]:
                yield Line(number, match.start(1), match[1].rstrip("\x1a"))

    def filled_lines(self) -> list[Line]:
        """List the lines that are not blank."""
        return [line for line in self.lines() if line.text.strip()]

    def error(self, place: int, cause: str) -> VtlnError:
        """Make an error that names the file, and the line of the character at `place`."""
        number = 1 + len(re.findall(r"\r{0,2}\n|\r", self.text[:place]))
        return VtlnError(f"{self.path}, line {number}: {cause}")

    def edited(self, edits: Iterable[Edit]) -> bytes:
        """Give the file's bytes after some edits."""
        return encoded(spliced(self.text, edits), self.encoding, self.errors)


def check_size(path: Path) -> None:
    """Refuse a file that is too large to be parsed whole."""
    with open_file(path) as stream:
        if stream.seek(0, io.SEEK_END) > MOST_BYTES:
            raise VtlnError(
                f"{path} is over the limit of {MOST_BYTES >> 20} MB for one recording's annotation"
            )


def read_source(path: Path) -> Source:
    """Read a whole text file, if it is within the limits of size."""
    check_size(path)
    return _read(path)


def _read(path: Path) -> Source:
    """Read a whole text file."""
    with open_text(path) as stream:
        return Source(path, stream.read(), stream.encoding, stream.errors or "strict")


def read_if_small(path: Path) -> Source | None:
    """Read a file whose suffix does not tell its format, or give None if it is too large for a transcript."""
    with open_file(path) as stream:
        is_small = stream.seek(0, io.SEEK_END) <= _MOST_UNKNOWN_BYTES
    return _read(path) if is_small else None


def spliced(text: str, edits: Iterable[Edit]) -> str:
    """Make some edits, which must not overlap, to a text."""
    parts, done = [], 0
    for (start, end), new in sorted(edits):
        parts += [text[done:start], new]
        done = end
    return "".join(parts) + text[done:]


def encoded(text: str, encoding: str, errors: str) -> bytes:
    """Encode a text as its file was, or raise a `VtlnError` if a new name has letters that it lacks."""
    try:
        return text.encode(encoding, errors)
    except UnicodeEncodeError as error:
        letters = text[error.start : error.end]
        raise VtlnError(f"{letters!r} cannot be written in {encoding}; save the file as UTF-8") from error
