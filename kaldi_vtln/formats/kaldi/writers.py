"""Writing a table to wherever a Kaldi wspecifier says."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.records import Write, archive_writer, write_record
from kaldi_vtln.formats.kaldi.specifiers import parse_wspecifier
from kaldi_vtln.formats.kaldi.streams import open_output
from kaldi_vtln.formats.kaldi.text import read_table


@contextmanager
def open_writer(wspecifier: str | None) -> Iterator[Write]:
    """Yield a function that writes to the table that a wspecifier names.

    As in Kaldi, an empty wspecifier discards what it is given.
    """
    if not wspecifier:
        yield lambda key, value: None
        return
    spec = parse_wspecifier(wspecifier)
    if spec.ark is not None:
        with ExitStack() as stack:
            scp = stack.enter_context(open_output(spec.scp)) if spec.scp is not None else None
            ark = stack.enter_context(open_output(spec.ark))
            yield archive_writer(ark, scp, spec.ark, text=spec.text, flush=spec.flush)
        return
    destinations = read_table(spec.scp or "-")

    def write_to_own_file(key: str, value: Array) -> None:
        if key in destinations:
            with open_output(destinations[key]) as stream:
                write_record(stream, value, text=spec.text)
        elif not spec.permissive:
            raise VtlnError(f"{spec.scp} does not say where to write {key}")

    yield write_to_own_file
