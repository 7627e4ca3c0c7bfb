"""The labels of xwaves, Festival and Buckeye: a header up to `#`, then lines of `<end> <colour> <label>`."""

import re
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.label_lines import Label, words_of
from kaldi_vtln.formats.annotations.timed.source_text import read_if_small
from kaldi_vtln.formats.annotations.timed.stamps import NUMBER, Stamp, number
from kaldi_vtln.formats.annotations.timed.timed_text import TimedText

_ROW = re.compile(rf"\s*({NUMBER})\s+-?[0-9]+(?:\s+([^;]*).*)?")  # a label's later fields follow semicolons
_MOST_HEADER_LINES = 30


def read(path: Path, hints: Hints) -> Document | None:
    """Read a file of xwaves labels, or give None if it has no such header and rows."""
    if not (source := read_if_small(path)) or "#" not in source.text:
        return None
    lines = source.filled_lines()
    header = [line.text.strip() for line in lines[:_MOST_HEADER_LINES]]
    rows = lines[header.index("#") + 1 :] if "#" in header else []
    if not rows or not _ROW.fullmatch(rows[0].text):
        return None
    labels, start = [], Stamp((0, 0), 0.0)
    for line in rows:
        if not (match := _ROW.fullmatch(line.text)):
            raise source.error(line.start, "it should have a time, a colour's number and a label")
        end = Stamp(line.span(match, 1), number(match[1]))
        labels.append(Label(start, end, (match[2] or "").strip()))
        start = end
    said = [label for label in labels if not label.text.startswith(("<", "{"))]  # Buckeye's noises and marks
    return TimedText(
        path,
        "xwaves labels",
        source=source,
        stamps=[label.end for label in labels],
        words=None if path.suffix.lower() == ".phones" else words_of(said, 1),
    )
