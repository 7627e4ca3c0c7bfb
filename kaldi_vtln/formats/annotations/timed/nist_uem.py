"""UEM, the stretches that are to be scored: `<recording> <channel> <start> <end>`."""

from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.field_lines import (
    Fields,
    Row,
    has_fields,
    read_field_lines,
    time_in,
)


def _parse(fields: Fields) -> Row | None:
    """Parse one line."""
    if not has_fields(fields, "file, channel, start, end"):
        return None
    return Row(fields[0][0], fields[0].span(), fields[1][0], [time_in(fields[2]), time_in(fields[3])])


def read(path: Path, hints: Hints) -> Document | None:
    """Read a UEM file."""
    return read_field_lines(path, "a UEM file of scored stretches", _parse)
