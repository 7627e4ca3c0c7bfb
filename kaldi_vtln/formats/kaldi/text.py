"""Kaldi's text files as people save them: any line ending, a BOM, tabs, blank lines, any order."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.scanner import scan, without_bom
from kaldi_vtln.keys import decode, encode, kaldi_sorted

_PLAIN = bytes(range(32, 127)) + b"\t\n"  # a file of only these bytes can be split in bulk


def _contents(source: str | Path) -> bytes:
    """Read a whole text file, and refuse a binary one."""
    with scan(source) as scanner:
        raw = scanner.rest()
    if b"\0" in raw:
        raise VtlnError(f"{source} is not a text file: it holds NUL bytes (UTF-16 needs a byte-order mark)")
    return raw


def _lines(raw: bytes, source: str | Path) -> Iterator[tuple[int, bytes]]:
    """Split a file's bytes into numbered lines, as `read_lines` gives them."""
    for number, line in enumerate(raw.splitlines(), 1):
        if line.startswith(b"\xef"):  # files joined by cat have a mark at each seam
            line = without_bom(line, source)
        if stripped := line.strip():
            yield number, stripped


def read_lines(source: str | Path) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the stripped bytes of each line of a file that is not blank."""
    return _lines(_contents(source), source)


def read_table(source: str | Path, *, allow_empty: bool = False) -> dict[str, str]:
    """Read a text table, in which each line has a key and then its value.

    A key that comes twice is an error. So is one with no value, unless `allow_empty` is set.
    """
    raw = _contents(source)
    if not raw.translate(None, _PLAIN):  # the usual case, in bulk
        rows = [row for line in raw.decode().split("\n") if (row := line.rstrip().split(None, 1))]
        with suppress(ValueError):
            if len(table := dict(rows)) == len(rows):
                return table
    table = {}
    for number, line in _lines(raw, source):
        first, *rest = line.split(None, 1)
        key = decode(first)
        if key in table:
            raise VtlnError(f"{source}, line {number}: duplicate key {key}")
        if not rest and not allow_empty:
            raise VtlnError(f"{source}, line {number}: {key} has no value")
        table[key] = decode(rest[0]) if rest else ""
    return table


def words(text: str) -> list[str]:
    """Split a text at ASCII white space only, as Kaldi does."""
    return [decode(word) for word in encode(text).split()]


def write_table(path: Path, table: Mapping[str, str]) -> None:
    """Write a text table, with its keys in Kaldi's order."""
    with open(path, "wb") as stream:
        stream.writelines(encode(f"{key} {table[key]}".rstrip(" ") + "\n") for key in kaldi_sorted(table))
