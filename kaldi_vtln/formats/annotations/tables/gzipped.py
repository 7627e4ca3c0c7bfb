"""Gzipped tables, which are read by the module for the name that they have without `.gz`."""

import importlib
from pathlib import Path

from kaldi_vtln.formats.annotations import tables
from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.tables.table_text import inner_name

_NOT_TEXT = ("gzipped", "parquet_tables")


def read(path: Path, hints: Hints) -> Document | None:
    """Read a gzipped table of text, or give None if the file is something else."""
    name = inner_name(path)
    for module in tables.READERS.get(name) or tables.READERS.get(Path(name).suffix, ()):
        if module not in _NOT_TEXT:
            document: Document | None = importlib.import_module(f"{tables.__name__}.{module}").read(
                path, hints
            )
            if document:
                return document
    return None
