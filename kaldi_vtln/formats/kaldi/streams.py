"""Kaldi's extended filenames: a path, `-`, `path:offset`, `command |` and `| command`."""

import gzip
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from kaldi_vtln.atomic import new_file
from kaldi_vtln.errors import VtlnError

_SIGPIPE = 13
_WITH_OFFSET = re.compile(r"(.+):([0-9]{1,18})", re.DOTALL)


def split_offset(rxfilename: str) -> tuple[str, int]:
    """Split `path:offset` into the path and the offset in bytes, which is 0 if there is none."""
    match = _WITH_OFFSET.fullmatch(rxfilename)
    return (match[1], int(match[2])) if match else (rxfilename, 0)


def open_file(path: str | Path) -> IO[bytes]:
    """Open a plain file to read, or raise an error that says why it cannot be read."""
    try:
        return open(path, "rb")
    except (OSError, ValueError) as error:
        hint = ""
        if isinstance(error, FileNotFoundError) and not Path(path).is_absolute():
            hint = (
                " (a relative path starts at the current directory: run from the recipe's directory, "
                "or from the top of the corpus)"
            )
        raise VtlnError(f"cannot read {path}: {getattr(error, 'strerror', error)}{hint}") from error


@contextmanager
def _command(command: str, *, writing: bool) -> Iterator[IO[bytes]]:
    """Run a command that the user wrote, and yield its output or, if `writing`, its input.

    The failure of any part of its pipeline is an error.
    """
    import subprocess

    if "\0" in command:
        raise VtlnError(f"a command holds a NUL byte: {command!r}")
    bash = shutil.which("bash")
    process = subprocess.Popen(
        [bash, "-o", "pipefail", "-c", command] if bash else command,
        shell=not bash,
        stdin=subprocess.PIPE if writing else None,
        stdout=None if writing else subprocess.PIPE,
    )
    stream: Any = process.stdin or process.stdout
    cut_off = (128 + _SIGPIPE, -_SIGPIPE)  # by `head` in the pipeline, or by our stopping early

    def finish() -> None:
        """Close the pipe, wait for the command, and raise an error if it failed."""
        with suppress(BrokenPipeError):
            stream.close()
        if process.wait() != 0 and (writing or process.returncode not in cut_off):
            raise VtlnError(f"the command '{command.strip()}' failed with status {process.returncode}")

    try:
        yield stream
        if writing:
            stream.flush()
    except BrokenPipeError:
        if not writing:
            raise
        finish()
        raise VtlnError(f"the command '{command.strip()}' stopped reading its input") from None
    except VtlnError:
        if not writing and not stream.read(1):  # the output ended early: a failed command is the cause
            finish()
        raise
    else:
        finish()
    finally:
        if process.poll() is None:
            process.kill()
            process.wait()
        with suppress(OSError):
            stream.close()


@contextmanager
def open_input(rxfilename: str | Path) -> Iterator[IO[bytes]]:
    """Open an extended filename to read. A `Path` is always a plain file. Gzipped files are unpacked."""
    path, offset = rxfilename, 0
    if isinstance(rxfilename, str):
        name = rxfilename.strip()
        if name in ("", "-"):
            yield sys.stdin.buffer
            return
        if name.endswith("|"):
            with _command(name[:-1], writing=False) as stream:
                yield stream
            return
        path, offset = split_offset(name)
    with ExitStack() as stack:
        stream = stack.enter_context(open_file(path))
        if stream.seekable():
            packed = not offset and stream.read(2) == b"\x1f\x8b"
            try:
                stream.seek(offset)
            except OSError as error:
                raise VtlnError(f"cannot read {rxfilename}: {error.strerror}") from error
            if packed:
                stream = stack.enter_context(gzip.open(stream))  # type: ignore[arg-type]
        yield stream


@contextmanager
def open_output(wxfilename: str) -> Iterator[IO[bytes]]:
    """Open an extended filename to write. A plain file appears only if the block succeeds."""
    name = wxfilename.strip()
    if name in ("", "-"):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif name.startswith("|"):
        with _command(name[1:], writing=True) as stream:
            yield stream
    else:
        with new_file(Path(name)) as file:
            yield file
