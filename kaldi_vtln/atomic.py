"""Outputs that appear whole or not at all."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from kaldi_vtln.errors import VtlnError


@contextmanager
def _scratch(directory: Path, name: str) -> Iterator[Path]:
    """A hidden directory in `directory`. It is locked, so the next run can tell one that a kill left."""
    prefix = f".{name}.partial-"
    for entry in os.scandir(directory):
        if entry.name.startswith(prefix):
            with suppress(OSError), open(Path(entry) / "lock", "rb+") as abandoned:
                fcntl.flock(abandoned, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(entry, ignore_errors=True)
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=directory))
    try:
        with open(scratch / "lock", "wb") as lock:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX)
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise VtlnError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` if the block succeeds. Devices and FIFOs are written directly."""
    with _writing(path):
        if path.exists() and not path.is_file():
            with open(path, "wb") as stream:
                yield stream
            return
        target = path.resolve()
        with _scratch(target.parent, target.name) as scratch:
            with open(scratch / "file", "wb") as stream:
                yield stream
            os.replace(scratch / "file", target)


@contextmanager
def new_files(directory: Path, *, owned: Collection[str], marker: str, claim: str = "") -> Iterator[Path]:
    """Yield a place to write files that, if the block succeeds, replace the `owned` ones in `directory`.

    Other files in `directory` stay. `marker` says that the set is finished: it goes first and comes last.
    `claim` says whose the directory is, even after a kill: it comes first and never goes.
    """
    with _writing(directory):
        target = directory.resolve()
        if target.exists() and not target.is_dir():
            raise VtlnError(f"cannot write {directory}: it is a file, not a directory")
        target.parent.mkdir(parents=True, exist_ok=True)
        with _scratch(target if target.exists() else target.parent, target.name) as scratch:
            stage = scratch / "files"
            stage.mkdir()
            yield stage
            if not target.exists():
                stage.rename(target)
                return
            for name in (marker, *owned):
                if name != claim and os.path.lexists(target / name):
                    (target / name).rename(scratch / f"old-{name}")
            for file in sorted(stage.iterdir(), key=lambda file: (file.name == marker, file.name != claim)):
                os.replace(file, target / file.name)
