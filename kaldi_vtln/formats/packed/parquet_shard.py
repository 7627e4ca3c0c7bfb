"""A Parquet file with audio inside, as Hugging Face's `datasets` writes it, through pyarrow.

It is read a few rows at a time, however large its row groups are.
"""

import io
import json
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.kaldi.streams import open_file
from kaldi_vtln.formats.packed.parquet_audio import AudioColumn, is_list
from kaldi_vtln.formats.packed.shard import (
    MOST_ROWS,
    NewRow,
    Record,
    Row,
    Shard,
    check_unpacked_size,
    damage_error,
)
from kaldi_vtln.formats.packed.turn_lists import name_of_items
from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.formats.sound.sound_files import open_sound

_BUFFER_BYTES = 2**20  # read from the file at a time
_BATCH_BYTES = 2**23  # of rows that are decoded at a time, going by their mean size
_MOST_BATCH_ROWS = 64  # since the mean hides rows that share one sound in a dictionary
_RECORD_ROWS = 1024  # that are decoded at a time without their audio
_GROUP_BYTES = 2**26  # at which a row group of the copy is ended early, to bound the memory
_PAGE_ROWS = 8  # after which the writer may start a new page; its default puts 1,024 sounds in one
_SNIFFED_ROWS = 8  # that are opened, to see whether a column of bytes is audio
_MOST_DEPTH = 16  # of lists and structs within one another; a deeper column is not read
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}  # as a file names them: as the writer does


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    """Turn the errors of reading a file into one that names it."""
    try:
        yield
    except VtlnError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError) as error:
        raise damage_error(path, str(error).strip().partition("\n")[0].rstrip(".")) from error


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a Parquet file. pyarrow is given no path, which it might take for an address."""
    with open_file(path) as stream:
        with _damage_named(path):
            file = pq.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        yield file


def _batches(path: Path, file: Any, group: int, columns: list[str] | None, rows: int = 0) -> Iterator[Any]:
    """Yield a row group in batches: of so many `rows`, or else of as many as suit their size."""
    with _damage_named(path):
        facts, count = file.metadata.row_group(group), 0
        fitting = _BATCH_BYTES * facts.num_rows // max(facts.total_byte_size, 1)
        size = rows or min(max(fitting, 1), _MOST_BATCH_ROWS)
        for batch in file.iter_batches(size, [group], columns, use_threads=False):
            batch.validate(full=True)
            if (count := count + batch.num_rows) > facts.num_rows:
                break
            yield batch
        if count != facts.num_rows:
            raise ValueError("a row group has not as many rows as it claims")


def _records(batch: Any, columns: tuple[str, ...]) -> list[Record]:
    """Give some columns of a batch as a record for each row."""
    values = {name: batch.column(name).to_pylist() for name in columns}
    return [{name: own[row] for name, own in values.items()} for row in range(batch.num_rows)]


@dataclass(frozen=True)
class ParquetShard(Shard):
    """A Parquet file with a column of audio.

    Attributes:
        audio: That column.
        columns: The columns that make up a row's record.
        starts: The first row of each row group, and then the number of rows.
    """

    audio: AudioColumn
    columns: tuple[str, ...]
    starts: tuple[int, ...]

    @property
    def holds_files(self) -> bool:
        return self.audio.holds_files

    def rows(self) -> Iterator[Row]:
        """Yield the rows, without reading their audio. The number of a `ClassLabel` becomes its name."""
        if not (wanted := [*self.audio.path_column, *self.columns]):
            yield from (Row("", {}) for _ in range(self.starts[-1]))
            return
        with _opened(self.path) as file:
            labels = {
                name: dict(enumerate(feature["names"]))
                for name, feature in _features(file.schema_arrow).items()
                if name in self.columns and isinstance(feature.get("names"), list)
            }
            for group in range(len(self.starts) - 1):
                for batch in _batches(self.path, file, group, wanted, _RECORD_ROWS):
                    for name, record in zip(
                        self.audio.names(batch), _records(batch, self.columns), strict=True
                    ):
                        numbered = (each for each in labels if isinstance(record[each], int))
                        yield Row(name, record | {each: labels[each].get(record[each]) for each in numbered})

    def run_of(self, row: int) -> range:
        group = bisect_right(self.starts, row) - 1
        return range(self.starts[group], self.starts[group + 1])

    def sounds(self, run: range) -> Iterator[bytes]:
        with _opened(self.path) as file:
            for batch in _batches(
                self.path, file, bisect_right(self.starts, run.start) - 1, [self.audio.name]
            ):
                yield from self.audio.sounds(batch)

    def write(self, stream: BinaryIO, new_row: Callable[[int], NewRow | None]) -> None:
        with _opened(self.path) as file:
            schema, codec = file.schema_arrow, file.metadata.row_group(0).column(0).compression
            options = {"compression": _CODECS.get(codec, codec), "write_batch_size": _PAGE_ROWS}
            with pq.ParquetWriter(stream, schema, **options) as writer:
                for group in range(len(self.starts) - 1):
                    for batches in self._new_groups(file, group, new_row):
                        writer.write_table(pa.Table.from_batches(batches, schema), MOST_ROWS)

    def _new_groups(
        self, file: Any, group: int, new_row: Callable[[int], NewRow | None]
    ) -> Iterator[list[Any]]:
        """Yield the batches of each row group that one of the old ones becomes: one, unless it is large."""
        held, held_bytes, first = [], 0, self.starts[group]
        for batch in _batches(self.path, file, group, None):
            held.append(self._new_batch(batch, [new_row(first + row) for row in range(batch.num_rows)]))
            first, held_bytes = first + batch.num_rows, held_bytes + held[-1].nbytes
            if held_bytes > _GROUP_BYTES or first == self.starts[group + 1]:
                yield held
                held, held_bytes = [], 0

    def _new_batch(self, batch: Any, new_rows: list[NewRow | None]) -> Any:
        """Give a batch with its new sounds and values. A column that does not change is passed on."""
        records = _records(batch, self.columns)
        edits = [new.edited(record) if new else {} for new, record in zip(new_rows, records, strict=True)]
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        try:
            for name in set().union(*edits):
                values = [own.get(name, record[name]) for own, record in zip(edits, records, strict=True)]
                columns[name] = pa.array(
                    [_fitted(each, columns[name].type) for each in values], columns[name].type
                )
        except (pa.ArrowException, OverflowError) as error:
            raise VtlnError(
                f"the column {name} of {self.path} cannot hold its new values ({error}); "
                f"give it a wider type, or leave it as it is with `columns={name}:ignore`"
            ) from error
        columns[self.audio.name] = self.audio.replaced(batch, new_rows)
        return pa.RecordBatch.from_arrays(list(columns.values()), schema=batch.schema)


def _fitted(value: Any, kind: Any) -> Any:
    """Round the numbers in a value where its type has whole ones, which pyarrow would round down."""
    if isinstance(value, dict):
        return {field.name: _fitted(value[field.name], field.type) for field in kind}
    if isinstance(value, list):
        return [_fitted(each, kind.value_type) for each in value]
    return round(value) if isinstance(value, float) and pa.types.is_integer(kind) else value


def _features(schema: Any) -> dict[str, dict[str, Any]]:
    """Give what `datasets` has recorded of each column, if anything."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return {name: feature for name, feature in features.items() if isinstance(feature, dict)}
    return {}


def _is_plain(name: str, kind: Any, hints: Hints, depth: int = 0) -> bool:
    """Tell whether a column has only texts and numbers, and is not an array such as a spectrogram."""
    if depth > _MOST_DEPTH:
        return False
    if pa.types.is_struct(kind):
        names = [field.name for field in kind]
        return len(set(names)) == len(names) and all(
            _is_plain("", field.type, hints, depth + 1) for field in kind
        )
    if is_list(kind):
        inner = kind.value_type
        is_array = is_list(inner) or pa.types.is_floating(inner) or pa.types.is_integer(inner)
        if is_array and not depth and not name_of_items(name, hints):
            return False
        return _is_plain(name, inner, hints, depth + 1)
    if pa.types.is_dictionary(kind):
        return _is_plain(name, kind.value_type, hints, depth + 1)
    is_text = str(kind) in ("string", "large_string", "string_view")
    return is_text or pa.types.is_integer(kind) or str(kind) in ("float", "double", "bool", "null")


def _holds_audio(path: Path, file: Any, column: AudioColumn, feature: dict[str, Any]) -> bool:
    """Tell whether a column that could hold audio does: by what `datasets` says, or by its first rows."""
    if feature.get("_type") in ("Image", "Video", "Pdf"):
        return False
    if feature.get("_type") == "Audio" or not column.holds_files:
        return True
    group = next(n for n in range(file.num_row_groups) if file.metadata.row_group(n).num_rows)
    for contents in column.sounds(next(_batches(path, file, group, [column.name], _SNIFFED_ROWS))):
        with suppress(UnreadableSound), open_sound(io.BytesIO(contents), column.name):
            return True
    return False


def read_parquet(path: Path, hints: Hints) -> tuple[Shard, Iterator[Row]] | None:
    """Open a Parquet file, or give None if it has no rows with audio inside.

    Of several columns of audio, that is read which `hints` call the file, or else `audio`, or else the first.
    """
    with _opened(path) as file:
        with _damage_named(path):
            schema, groups = file.schema_arrow, list(map(file.metadata.row_group, range(file.num_row_groups)))
            kinds = {field.name: field.type for field in schema}
            candidates = [column for name in kinds if (column := AudioColumn.of(name, kinds[name]))]
            plain = [name for name in kinds if _is_plain(name, kinds[name], hints)]
        starts = (0, *accumulate(max(group.num_rows, 0) for group in groups))
        if not starts[-1] or not candidates:
            return None
        if starts[-1] > MOST_ROWS:
            raise VtlnError(f"{path} has over {MOST_ROWS:,} rows, which is the limit; split it")
        if len(kinds) < len(schema):
            raise VtlnError(f"{path} has two columns of one name; rename one")
        check_unpacked_size(path, path.stat().st_size, sum(group.total_byte_size for group in groups))
        features = _features(schema)
        sounds = [each for each in candidates if _holds_audio(path, file, each, features.get(each.name, {}))]
    if not sounds:
        return None
    sounds.sort(key=lambda each: (hints.columns.get(each.name) != "file", each.name != "audio"))
    others = [name for name in kinds if name not in {each.name for each in sounds}]
    dates = [name for name in others if pa.types.is_timestamp(kinds[name]) or pa.types.is_date(kinds[name])]
    unread = [name for name in others if name not in (*plain, *dates) and hints.columns.get(name) != "ignore"]
    shard = ParquetShard(
        path,
        "Parquet with the audio inside",
        sounds[0].name,
        tuple(f"the column {name}" for name in unread),
        tuple(f"the column {each.name}" for each in sounds[1:]),
        sounds[0],
        tuple(name for name in others if name in plain),
        starts,
    )
    return shard, shard.rows()
