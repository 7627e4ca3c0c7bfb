"""The text of a table, which may be gzipped: reading it within limits, and writing a copy like it."""

import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations import text_files
from kaldi_vtln.formats.kaldi.streams import open_file

_HEAD_BYTES = 2**20  # from which the encoding is guessed
_HEAD_CHARACTERS = 2**16  # from which the format is recognised
_LONGEST_LINE = 2**28  # characters; a whole JSON file may be on one line
_GZIP_LEVEL = 6  # gzip's own default


def is_gzipped(path: Path) -> bool:
    """Tell by its name whether a file is gzipped."""
    return path.name.lower().endswith(".gz")


def inner_name(path: Path) -> str:
    """Give a file's name in lower case, without any `.gz`."""
    return path.name.lower().removesuffix(".gz")


@contextmanager
def open_table(path: Path) -> Iterator[io.TextIOWrapper]:
    """Open a table as text, with its line endings and any byte-order mark left as they are."""
    try:
        with open_file(path) as file:
            stream: Any = gzip.GzipFile(fileobj=file) if is_gzipped(path) else file
            encoding = text_files.encoding_of(stream.read(_HEAD_BYTES))
            stream.seek(0)
            errors = "surrogateescape" if encoding in ("utf-8", "cp1252") else "replace"
            with io.TextIOWrapper(stream, encoding, errors, newline="") as text:
                yield text
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise VtlnError(f"{path} cannot be unzipped: {error}") from error


def table_lines(path: Path) -> Iterator[str]:
    """Yield a table's lines as they are written. It is an error if they pass the limits of a table."""
    with open_table(path) as stream:
        lines = characters = 0
        most_lines, most_characters = text_files.MOST_LINES, text_files.MOST_BYTES
        while line := stream.readline(_LONGEST_LINE):
            lines += 1
            characters += len(line)
            if lines > most_lines or characters > most_characters or len(line) == _LONGEST_LINE:
                raise VtlnError(
                    f"{path} is over the limit of {most_lines} lines, {most_characters / 2**30:g} GB, "
                    "or 256 MB in a line; split it"
                )
            yield line


def head_of(path: Path) -> str:
    """Read the start of a table, without any byte-order mark."""
    with open_table(path) as stream:
        return stream.read(_HEAD_CHARACTERS).lstrip("\ufeff")


def head_lines(path: Path, most: int) -> list[str]:
    """Read a table's first lines, without their endings or byte-order marks. A binary file has none."""
    head = head_of(path)
    if head.count("\0") > 1:
        return []
    lines = re.split(r"\r\n?|\n", head, maxsplit=most)
    is_cut = len(lines) > most or (len(head) >= _HEAD_CHARACTERS - 1 and len(lines) > 1)
    return [line.strip("\ufeff\x1a") for line in (lines[:-1] if is_cut else lines)]


@contextmanager
def text_writer(stream: BinaryIO, path: Path) -> Iterator[Callable[[str], None]]:
    """Yield a function that writes text to a stream, encoded and zipped as the file `path` is."""
    with open_table(path) as old:
        encoding, errors = old.encoding, old.errors or "strict"
    with ExitStack() as stack:
        target: Any = stream
        if is_gzipped(path):
            target = stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0))

        def write(text: str) -> None:
            try:
                target.write(text.encode(encoding, errors))
            except UnicodeEncodeError as error:
                raise VtlnError(
                    f"its encoding, {encoding}, lacks the {text[error.start]!r} of a new path; "
                    "save it as UTF-8, or give the new folder another name"
                ) from error

        yield write
