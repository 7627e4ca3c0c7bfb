"""Opening any side file as a `Document`, by the readers that `timed/` and `tables/` list for its name."""

import importlib
import os
from collections.abc import Iterable
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations import tables, timed
from kaldi_vtln.formats.annotations.document import Document, Hints, Reader
from kaldi_vtln.formats.annotations.text_files import open_text

_ANY_TEXT = f"{timed.__name__}.plain_transcript"  # it would take a table too, so it is tried last
# For a file whose name says nothing: the suffixes whose readers know their format by its contents.
_SNIFFED = (".jsonl", ".csv")
_SNIFFED_IF_NAMED = (".textgrid", ".eaf", ".cha", ".vtt", *_SNIFFED, ".rttm")


def _modules(keys: Iterable[str]) -> list[str]:
    """List the modules that are registered under any of these names or suffixes, in the order to try them."""
    modules = [
        f"{package.__name__}.{module}"
        for key in keys
        for package in (timed, tables)
        for module in package.READERS.get(key, ())
    ]
    return sorted(modules, key=lambda module: module == _ANY_TEXT)


def _keys(path: Path) -> list[str]:
    """List what a file may be registered under: its whole name, and then its suffixes from the longest."""
    parts = path.name.lower().split(".")
    return [".".join(parts), *("." + ".".join(parts[first:]) for first in range(1, len(parts)))]


def _read(module: str, path: Path, hints: Hints) -> Document | None:
    """Try one module's reader on a file. The module is imported only now."""
    read: Reader = importlib.import_module(module).read
    return read(path, hints)


def has_reader(path: Path) -> bool:
    """Tell whether a file's name is that of a format of annotation."""
    return bool(_modules(_keys(path)))


def is_text(path: Path) -> bool:
    """Tell whether a file starts as text does, in any of the usual encodings."""
    with open_text(path) as stream:
        return "\0" not in stream.read(4096)


def open_document(path: Path, hints: Hints, *, is_named: bool = False) -> Document | None:
    """Parse a file by the first reader that knows it, or give None if none does.

    A text whose name says nothing may still be a table. One that the user has named, as `is_named` says, may
    be of any format that its contents show.

    Raises:
        VtlnError: If the file cannot be read, or is of a known format but damaged.
    """
    if not os.path.isfile(path):
        raise VtlnError(f"{path} is a broken link, or not a regular file")
    modules = [each for each in _modules(_keys(path)) if not (is_named and each == _ANY_TEXT)]
    for module in modules:
        if document := _read(module, path, hints):
            return document
    if (modules and not is_named) or not is_text(path):
        return None
    for module in dict.fromkeys(_modules(_SNIFFED_IF_NAMED if is_named else _SNIFFED)):
        try:
            if module not in modules and (document := _read(module, path, hints)):
                return document
        except VtlnError:  # nothing said that it was of this format, so it is not a damaged one
            continue
    return None
