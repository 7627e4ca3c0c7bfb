"""Text as editors and spreadsheets save it, in any of the usual encodings."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.streams import open_file

# The limits of one table. Common Voice's largest tables have a few million rows of some 350 bytes.
MOST_LINES = 20_000_000
MOST_BYTES = 8 * 2**30
_BLOCK_BYTES = 2**20  # read at a time
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def encoding_of(head: bytes) -> str:
    """Guess a text file's encoding from its first bytes.

    The codec that is named leaves any byte-order mark to be read as a character.
    """
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    for name, zeros in (("utf-16-le", head[1:64:2]), ("utf-16-be", head[:64:2])):
        if len(zeros) > 1 and 2 * zeros.count(0) > len(zeros):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_text(path: Path) -> io.TextIOWrapper:
    """Open a text file in the encoding that it seems to have.

    Line endings are left as they are. In UTF-8 and Windows-1252, bytes that are not text survive a round
    trip.
    """
    stream = open_file(path)
    encoding = encoding_of(stream.read(_BLOCK_BYTES))
    stream.seek(0)
    errors = "surrogateescape" if encoding in ("utf-8", "cp1252") else "replace"
    return io.TextIOWrapper(stream, encoding, errors, newline="")


def text_lines(path: Path) -> Iterator[str]:
    """Yield a text file's lines, with their endings and without byte-order marks.

    Files that were joined have such a mark at each seam.
    """
    with open_text(path) as stream:
        while line := stream.readline(MOST_BYTES):
            yield line.lstrip("\ufeff").rstrip("\x1a")


def check_size(path: Path) -> None:
    """Refuse a table that has too many lines or bytes, before it is parsed."""
    with open_file(path) as stream:
        size = stream.seek(0, io.SEEK_END)
        stream.seek(0)
        blocks = iter(lambda: stream.read(_BLOCK_BYTES), b"")
        if size > MOST_BYTES or (
            size > MOST_LINES and sum(each.count(b"\n") for each in blocks) > MOST_LINES
        ):
            limits = f"{MOST_LINES} lines or {MOST_BYTES // 2**30} GB"
            raise VtlnError(f"{path} is over the limit of {limits} for a table; split it")
