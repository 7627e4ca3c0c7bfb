"""Arrays that wait on disk, not in memory."""

import math
import os
import tempfile
from contextlib import suppress
from typing import Any

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.portable import pread


class Spool:
    """An unnamed temporary file of arrays, or tuples of them. Forked workers can read it at once."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by close)

    def put(self, value: Any) -> int:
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
        def take(size: int) -> bytes:
            nonlocal offset
            offset += size
            return pread(self._file.fileno(), size, offset - size)

        arrays = []
        for dtype, *sizes in map(str.split, take(int.from_bytes(take(4), "little")).decode().split(";")):
            shape = [int(size) for size in sizes]
            arrays.append(np.ndarray(shape, dtype, take(math.prod(shape) * np.dtype(dtype).itemsize)))
        return arrays[0] if len(arrays) == 1 else tuple(arrays)

    def close(self) -> None:
        with suppress(OSError):  # the full disk that `put` has reported
            self._file.close()
