"""Opening a shard of either kind."""

import os
from collections.abc import Iterable
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import NO_HINTS, Hints
from kaldi_vtln.formats.kaldi.streams import open_file
from kaldi_vtln.formats.packed.shard import Row, Shard

_LFS_POINTER = b"version https://git-lfs"


def read_shard(path: Path, hints: Hints) -> tuple[Shard, Iterable[Row]] | None:
    """Open a file that is named like a shard, and give its rows, or give None if it has no audio inside."""
    if not os.path.isfile(path):
        raise VtlnError(f"{path} is a broken link, or not a regular file; fetch it again, or move it away")
    with open_file(path) as file:
        if file.read(len(_LFS_POINTER)) == _LFS_POINTER:
            raise VtlnError(f"{path} is only Git LFS's pointer to a shard; fetch that with `git lfs pull`")
    if path.suffix.lower() != ".parquet":
        from kaldi_vtln.formats.packed.tar_shard import read_tar

        return read_tar(path, hints)
    try:
        from kaldi_vtln.formats.packed.parquet_shard import read_parquet
    except ImportError as error:
        raise VtlnError(
            f"{path} is Parquet, which needs pyarrow ({error}); run `pip install 'kaldi-vtln[parquet]'`"
        ) from error
    return read_parquet(path, hints)


def may_hold_audio(path: Path) -> bool:
    """Tell quickly whether a file that is named like a shard may be one, and is not a manifest."""
    return path.suffix.lower() != ".parquet" or read_shard(path, NO_HINTS) is not None
