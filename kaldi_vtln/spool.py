"""A temporary file for arrays that are needed again, but would not all fit in memory."""

import math
import os
import tempfile
from contextlib import suppress
from typing import Any

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.portable import pread


class Spool:
    """A spool keeps arrays, or tuples of them, in an unnamed temporary file.

    Several forked workers can read it at the same time.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by close)

    def put(self, value: Any) -> int:
        """Append an array or a tuple of arrays, and return the offset that `get` takes."""
        arrays = value if isinstance(value, tuple) else (value,)
        layout = ";".join(f"{array.dtype.str} {' '.join(map(str, array.shape))}" for array in arrays).encode()
        try:
            offset = self._file.seek(0, os.SEEK_END)
            self._file.writelines([len(layout).to_bytes(4, "little"), layout, *(a.tobytes() for a in arrays)])
            self._file.flush()
        except OSError as error:
            cause = f"{tempfile.gettempdir()}: {error.strerror}"
            raise VtlnError(f"cannot write a temporary file in {cause}; set TMPDIR") from error
        return offset

    def get(self, offset: int) -> Any:
        """Read back what `put` stored at this offset."""
        descriptor, arrays = self._file.fileno(), []
        length = int.from_bytes(pread(descriptor, 4, offset), "little")
        layout, offset = pread(descriptor, length, offset + 4).decode(), offset + 4 + length
        for dtype, *sizes in map(str.split, layout.split(";")):
            shape = [int(size) for size in sizes]
            length = math.prod(shape) * np.dtype(dtype).itemsize
            arrays.append(np.ndarray(shape, dtype, pread(descriptor, length, offset)))
            offset += length
        return arrays[0] if len(arrays) == 1 else tuple(arrays)

    def close(self) -> None:
        """Close the file, which deletes it."""
        with suppress(OSError):  # the full disk that `put` has reported
            self._file.close()
