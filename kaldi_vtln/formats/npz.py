"""The package's own `.npz` files, which hold plain arrays and one JSON text, and their format version."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.atomic import new_file
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.scanner import MAX_VALUES
from kaldi_vtln.formats.kaldi.streams import open_file

FORMAT_VERSION = 3


def check_version(meta: dict[str, Any], path: Path) -> None:
    """Refuse a file whose `format_version` this release cannot read."""
    if meta["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise VtlnError(
            f"{path} has format version {meta['format_version']}, and this kaldi-vtln reads "
            f"versions up to {FORMAT_VERSION}; upgrade it"
        )


def save_npz(path: Path, kind: str, meta: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Write arrays and a JSON text to one file. `kind` says what they are, for `load_npz` to check."""
    text = json.dumps({"kind": kind, "format_version": FORMAT_VERSION, **meta})
    contents: dict[str, Any] = {"meta": np.frombuffer(text.encode(), np.uint8), **arrays}
    with new_file(path) as stream:
        np.savez(stream, **contents)


@contextmanager
def load_npz(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Read a file that `save_npz` wrote with this `kind`, and yield its JSON and its arrays.

    Any error in the `with` block, where the caller makes objects of the contents, is reported as damage to
    the file.
    """
    with open_file(path) as stream:
        try:
            with np.load(stream, allow_pickle=False) as archive:
                if sum(member.file_size for member in archive.zip.infolist()) > 8 * MAX_VALUES:
                    raise VtlnError(f"{path} claims more than the limit of {8 * MAX_VALUES} bytes")
                arrays = dict(archive)
            meta = json.loads(arrays.pop("meta").tobytes())
            if meta["kind"] != kind:
                raise VtlnError(f"{path} is a kaldi-vtln {meta['kind']}, not a {kind}")
            check_version(meta, path)
            yield meta, arrays
        except VtlnError:
            raise
        except Exception as error:  # zipfile and numpy raise a dozen kinds for a damaged file
            raise VtlnError(f"{path} is truncated or corrupt, or not a kaldi-vtln {kind}") from error
