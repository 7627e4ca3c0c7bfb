"""CTM, a recogniser's or aligner's timed words: `<recording> <channel> <start> <duration> <word> ...`.

Its rows may as well be phones, and name no speakers, so it gives neither turns nor a transcript.
"""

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
    """Parse one line. Those that mark alternatives have stars for their times."""
    if not has_fields(fields, "file, channel, start, duration"):
        return None
    stamps = []
    if fields[2][0] != "*":
        stamps = [start := time_in(fields[2]), time_in(fields[3], start.seconds)]
    return Row(fields[0][0], fields[0].span(), fields[1][0], stamps)


def read(path: Path, hints: Hints) -> Document | None:
    """Read a CTM file."""
    return read_field_lines(path, "a CTM file of timed words", _parse)
