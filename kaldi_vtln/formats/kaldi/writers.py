"""Writing Kaldi's tables."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.records import write_record
from kaldi_vtln.formats.kaldi.specifiers import parse_wspecifier
from kaldi_vtln.formats.kaldi.streams import open_output
from kaldi_vtln.formats.kaldi.text import read_table
from kaldi_vtln.keys import encode

Write = Callable[[str, Array], None]

_BUFFER_BYTES = 2**18


def _archive_writer(
    ark: IO[bytes], scp: IO[bytes] | None, ark_name: str, *, flush: bool = False, **form: bool
) -> Write:
    if scp and ("\n" in ark_name or "\r" in ark_name):
        raise VtlnError(f"an scp file cannot point to {ark_name!r}, which holds a line break")

    def write(key: str, value: Array) -> None:
        ark.write(encode(key) + b" ")
        if scp:
            scp.write(encode(f"{key} {ark_name}:{ark.tell()}\n"))
        write_record(ark, value, **form)
        if flush:
            ark.flush()

    return write


@contextmanager
def staged_archive(
    stage: Path, name: str, *, final_dir: Path | None = None, compress: bool = False
) -> Iterator[Write]:
    """Write `name.ark` in `stage`; with `final_dir`, also a `name.scp` that points to it there."""
    with ExitStack() as stack:
        ark = stack.enter_context(open(stage / f"{name}.ark", "wb", _BUFFER_BYTES))
        scp = stack.enter_context(open(stage / f"{name}.scp", "wb")) if final_dir else None
        yield _archive_writer(
            ark, scp, str(final_dir.resolve() / f"{name}.ark") if final_dir else "", compress=compress
        )


@contextmanager
def open_writer(wspecifier: str | None) -> Iterator[Write]:
    """A writer for a wspecifier. As in Kaldi, an empty one discards what it is given."""
    if not wspecifier:
        yield lambda key, value: None
        return
    spec = parse_wspecifier(wspecifier)
    if spec.ark is not None:
        with ExitStack() as stack:
            scp = stack.enter_context(open_output(spec.scp)) if spec.scp is not None else None
            ark = stack.enter_context(open_output(spec.ark))
            yield _archive_writer(ark, scp, spec.ark, text=spec.text, flush=spec.flush)
        return
    destinations = read_table(spec.scp or "-")

    def write_to_own_file(key: str, value: Array) -> None:
        if key in destinations:
            with open_output(destinations[key]) as stream:
                write_record(stream, value, text=spec.text)
        elif not spec.permissive:
            raise VtlnError(f"{spec.scp} does not say where to write {key}")

    yield write_to_own_file
