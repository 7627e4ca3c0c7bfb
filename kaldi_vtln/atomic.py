"""Writing files and sets of files so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.user_edits import RECORD_SUFFIX, EditGuard


@contextmanager
def _scratch(directory: Path, name: str) -> Iterator[Path]:
    """Yield a hidden directory inside `directory`, and remove it afterwards.

    It is locked while in use. One that is not locked was left by a run that was killed, and is removed first.
    """
    prefix = f".{name}.partial-"
    for entry in os.scandir(directory):
        if entry.name.startswith(prefix):
            with suppress(OSError), open(Path(entry) / "lock", "rb+") as abandoned:
                if try_lock(abandoned):
                    shutil.rmtree(entry, ignore_errors=True)
    scratch = Path(tempfile.mkdtemp(prefix=prefix, dir=directory))
    try:
        with open(scratch / "lock", "wb") as lock:
            try_lock(lock)
            yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block, other than a broken pipe, into a `VtlnError` that names `path`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        culprit = error.filename2 or error.filename
        where = f" ({culprit})" if culprit and ".partial-" not in str(culprit) else ""
        raise VtlnError(f"cannot write {path}: {error.strerror or error}{where}") from error


@contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` if the block succeeds. Devices and FIFOs are written directly."""
    with _writing(path):
        if str(path).startswith(("/dev/std", "/dev/fd/")) or (path.exists() and not path.is_file()):
            with open(path, "ab") as stream:
                yield stream
            return
        target = path.resolve()
        with _scratch(target.parent, target.name) as scratch:
            with open(scratch / "file", "wb") as stream:
                yield stream
            os.replace(scratch / "file", target)


@contextmanager
def new_directory(directory: Path) -> Iterator[Path]:
    """Yield a place to write files that, if the block succeeds, become `directory`.

    That must be new or empty, so that nothing of the user's is replaced.
    """
    with _writing(directory):
        target = Path(os.path.realpath(directory))
        is_there = os.path.lexists(target)
        abandoned = f".{target.name}.partial-"
        if is_there and not (target.is_dir() and all(n.startswith(abandoned) for n in os.listdir(target))):
            raise VtlnError(f"{directory} already exists, and is never replaced; remove it, or name another")
        target.parent.mkdir(parents=True, exist_ok=True)
        with _scratch(target if is_there else target.parent, target.name) as scratch:
            stage = scratch / "files"
            stage.mkdir()
            yield stage
            if is_there:  # it may be a mount point or the current directory, so it stays and is filled
                _move_all([(stage / name, target / name) for name in os.listdir(stage)], keep=target)
            else:
                stage.rename(target)


@contextmanager
def new_files(
    directory: Path,
    *,
    owned: Collection[str],
    marker: str,
    claim: str = "",
    unguarded: Collection[str] = (),
    recomputed: Collection[str] = (),
    is_routine_change: Callable[[Path, Path], bool] | None = None,
) -> Iterator[Path]:
    """Yield a place to write files that, if the block succeeds, replace the `owned` ones in `directory`.

    Other files in `directory` stay. The new files' checksums are recorded beside them, and it is an error
    to replace a file that has been edited since.

    Args:
        directory: Where the files go. It is made if need be.
        owned: The names of the earlier files and folders that go, whether or not they are written again.
        marker: The file that says that the set is finished. It goes first and comes last.
        claim: The file that says whose the directory is, even after a kill. It comes first and never goes.
        unguarded: The names that are not checked for edits, being scratch or checked by the caller.
        recomputed: Patterns of the files that other programs compute again, as `EditGuard` takes them.
        is_routine_change: Recognises other programs' changes to the remaining files, for `EditGuard`.
    """
    record = f".{(claim or marker).lstrip('.')}{RECORD_SUFFIX}"
    guard = EditGuard(
        directory,
        record,
        is_exclusive=bool(claim),
        recomputed=recomputed,
        is_routine_change=is_routine_change,
    )
    with _writing(directory):
        target = directory.resolve()
        if target.exists() and not target.is_dir():
            raise VtlnError(f"cannot write {directory}: it is a file, not a directory")
        target.parent.mkdir(parents=True, exist_ok=True)
        with _scratch(target if target.exists() else target.parent, target.name) as scratch:
            stage = scratch / "files"
            stage.mkdir()
            yield stage
            written = os.listdir(stage)
            overwritten = [name for name in written if not (target / name).is_dir()]
            old = [
                name
                for name in dict.fromkeys((marker, *owned, *overwritten, record))
                if name != claim and os.path.lexists(target / name)
            ]
            exempt = {claim, record, *unguarded}
            guard.protect(stage, outgoing=set(old) - exempt, incoming=set(written) - exempt)
            if not target.exists():
                stage.rename(target)
                return
            # The record leaves after its files and arrives before them, so that it is true after a kill too.
            old.sort(key=lambda name: name == record)
            new = sorted(os.listdir(stage), key=lambda name: (name == marker, name != claim, name != record))
            moves = [(target / name, scratch / f"old-{name}") for name in old]
            _move_all(moves + [(stage / name, target / name) for name in new], keep=target / claim)


def _move_all(moves: list[tuple[Path, Path]], *, keep: Path) -> None:
    """Rename each source to its destination, in order.

    After an error or an interrupt, the moves that were made are undone, except the one to `keep`.
    """
    try:
        for source, destination in moves:
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(moves):
            if destination != keep and os.path.lexists(destination) and not os.path.lexists(source):
                os.replace(destination, source)
        raise


def try_lock(file: IO[bytes]) -> bool:
    """Try to lock a file for as long as it is open, and tell whether that worked.

    It fails if the file is locked already, or if the system has no locks.
    """
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False
