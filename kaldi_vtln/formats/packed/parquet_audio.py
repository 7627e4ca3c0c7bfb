"""The ways in which a column of Parquet holds audio: as files' bytes, or as samples beside their rate."""

import io
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kaldi_vtln.features.samples import RATES_HZ
from kaldi_vtln.formats.packed.shard import NewRow
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.formats.sound.writing import Encoding, write_sound

_BYTES, _PATH, _SAMPLES, _RATE = "bytes", "path", "array", "sampling_rate"  # as `datasets` names the fields


def is_binary(kind: Any) -> bool:
    """Tell whether a type of Arrow's holds bytes of any length."""
    return str(kind) in ("binary", "large_binary", "binary_view")


def is_list(kind: Any) -> bool:
    """Tell whether a type of Arrow's is any kind of list."""
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


class AudioColumn(NamedTuple):
    """A column whose type could hold audio.

    Attributes:
        name: The column's name.
        field: The field of its struct that has the audio, or "" if its cells are the bytes themselves.
        has_path: Whether its struct also names each sound.
    """

    name: str
    field: str = ""
    has_path: bool = False

    @classmethod
    def of(cls, name: str, kind: Any) -> "AudioColumn | None":
        """Describe a column of this type, or give None if it cannot hold audio."""
        if not pa.types.is_struct(kind):
            return cls(name) if is_binary(kind) else None
        fields = {each.name: each.type for each in kind}
        has_path = str(fields.get(_PATH)) in ("string", "large_string")
        if is_binary(fields.get(_BYTES)):
            return cls(name, _BYTES, has_path)
        if _RATE in fields and _SAMPLES in fields and is_list(samples := fields[_SAMPLES]):
            is_free = pa.types.is_floating(samples.value_type) and not pa.types.is_fixed_size_list(samples)
            return cls(name, _SAMPLES, has_path) if is_free else None
        return None

    @property
    def holds_files(self) -> bool:
        """Whether its sounds are files, and not bare samples."""
        return self.field != _SAMPLES

    @property
    def path_column(self) -> list[str]:
        """What to ask Parquet for, to read the sounds' names without the sounds."""
        return [f"{self.name}.{_PATH}"] if self.has_path else []

    def names(self, batch: Any) -> list[str]:
        """Give the name of each sound in a batch of rows, or "" where it has none."""
        if not self.has_path:
            return [""] * batch.num_rows
        return [name or "" for name in _fields(batch.column(self.name))[_PATH].to_pylist()]

    def sounds(self, batch: Any) -> Iterator[bytes]:
        """Yield each sound in a batch of rows as a file's bytes, which are empty where it has none."""
        column = batch.column(self.name)
        fields = _fields(column) if self.field else {"": column}
        for row, cell in enumerate(fields[self.field]):
            if not cell.is_valid:
                yield b""
            elif self.holds_files:
                yield cell.as_py()
            else:
                yield _as_wav(cell.values.to_numpy(zero_copy_only=False), fields[_RATE][row].as_py())

    def replaced(self, batch: Any, new_rows: Sequence[NewRow | None]) -> Any:
        """Give the column for a batch of rows, with their new sounds and names."""
        column = batch.column(self.name)
        fields = _fields(column) if self.field else {"": column}
        old = fields[self.field]
        cells = [self._taken(new, old.type) if new else old[row].as_py() for row, new in enumerate(new_rows)]
        fields[self.field] = pa.array(cells, old.type)
        if not self.field:
            return fields[""]
        if self.has_path:
            names = zip(fields[_PATH].to_pylist(), new_rows, strict=True)
            renamed = [new.renamed(name) if name and new else name for name, new in names]
            fields[_PATH] = pa.array(renamed, fields[_PATH].type)
        mask = column.is_null() if column.null_count else None
        return pa.StructArray.from_arrays(list(fields.values()), fields=list(column.type), mask=mask)

    def _taken(self, new: NewRow, kind: Any) -> Any:
        """Read a row's new sound as a cell of this type, and delete its file."""
        contents = new.sound.read_bytes()
        new.sound.unlink()
        if self.holds_files:
            return contents
        with open_sound(io.BytesIO(contents), new.sound.name) as sound:
            return np.concatenate(list(sound.blocks()))[:, 0].astype(f"f{kind.value_type.bit_width // 8}")


def _fields(column: Any) -> dict[str, Any]:
    """Split a column of structs into a column for each field."""
    return {field.name: values for field, values in zip(column.type, column.flatten(), strict=True)}


def _as_wav(samples: Any, rate: object) -> bytes:
    """Store bare samples as a WAV file of floats. With no believable rate, the result is empty."""
    if not isinstance(rate, int | float) or not RATES_HZ[0] <= rate <= RATES_HZ[1]:
        return b""
    write_sound(file := io.BytesIO(), [samples.astype(np.float32)], round(rate), 1, Encoding("WAV", "FLOAT"))
    return file.getvalue()
