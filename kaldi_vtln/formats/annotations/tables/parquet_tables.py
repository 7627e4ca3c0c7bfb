"""Parquet tables that name sound files, as Hugging Face's `metadata.parquet` does.

They need the extra `parquet`. pyarrow writes the copy with the same schema, metadata and compression, though
its bytes need not be the same.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations import text_files
from kaldi_vtln.formats.annotations.document import Changes, Hints
from kaldi_vtln.formats.annotations.tables.nested_table import NestedTable, Record, RecordEditor, sheets_of
from kaldi_vtln.formats.annotations.tables.table import traits_of
from kaldi_vtln.formats.kaldi.streams import open_file

_BATCH_ROWS = 4096  # that are turned into Python's objects at a time


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a Parquet file, and turn any fault that pyarrow finds in it into an error that names it."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError as error:
        raise VtlnError(f"reading {path} needs pyarrow: pip install 'kaldi-vtln[parquet]'") from error
    try:
        with open_file(path) as stream:
            yield pyarrow.parquet.ParquetFile(stream)
    except VtlnError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise VtlnError(f"{path} cannot be read as Parquet: {str(error).strip()}") from error


def _records(path: Path) -> Iterator[Record]:
    """Yield each row as an object, with its number."""
    with _opened(path) as file:
        rows = (row for batch in file.iter_batches(_BATCH_ROWS) for row in batch.to_pylist())
        yield from enumerate(([row] for row in rows), 1)


def _column_like(old: Any, values: list[Any]) -> Any:
    """Make a column of the `old` one's type, or of a wider one if whole seconds have become fractions."""
    import pyarrow

    try:
        if (same := pyarrow.array(values, old.type)).to_pylist() == values or "int" not in str(old.type):
            return same
    except (pyarrow.ArrowException, OverflowError):
        pass
    return pyarrow.array(values)


@dataclass(frozen=True)
class ParquetTable(NestedTable):
    """A table in Parquet."""

    def records(self) -> Iterator[Record]:
        """Yield each row as an object."""
        return _records(self.path)

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the table with new names and times. The other columns are passed on as they were read."""
        editor = RecordEditor(self, changes)
        with _opened(self.path) as file:
            import pyarrow.parquet

            table = file.read()
            rows = [editor.edited(line, value)[0] for line, value in self.records()]
            for place, field in enumerate(table.schema):
                values = [row[field.name] for row in rows]
                if repr(values) != repr(table[place].to_pylist()):  # in which NaN is the same as NaN
                    column = _column_like(table[place], values)
                    table = table.set_column(place, field.with_type(column.type), column)
            group = file.metadata.row_group(0) if file.metadata.num_row_groups else None
            codec = group.column(0).compression.replace("UNCOMPRESSED", "NONE") if group else "NONE"
            pyarrow.parquet.write_table(table, stream, compression=codec.removesuffix("_RAW"))


def _holds_bytes(file: Any) -> bool:
    """Tell whether any column holds raw bytes, as those with the audio inside do."""
    leaves = (file.schema.column(place) for place in range(len(file.schema)))
    return any(each.physical_type == "BYTE_ARRAY" and each.logical_type.type == "NONE" for each in leaves)


def read(path: Path, hints: Hints) -> ParquetTable | None:
    """Read the layout of a Parquet table, or give None if it holds raw bytes, such as the audio itself."""
    with _opened(path) as file:
        if _holds_bytes(file):
            return None
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        size = sum(group.total_byte_size for group in groups)
        if file.metadata.num_rows > text_files.MOST_LINES or size > text_files.MOST_BYTES:
            raise VtlnError(f"{path} is over the limit of {text_files.MOST_LINES} rows for a table; split it")
    sheets = sheets_of(path, _records(path), hints)
    return ParquetTable(path, "a table in Parquet", sheets=sheets, hints=hints, **traits_of(path, sheets))
