"""HTK's label files: `<start> <end> <name> [<score>] [<word> ...]`, with times in units of 100 ns."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.label_kinds import is_pause
from kaldi_vtln.formats.annotations.timed.label_lines import (
    HTK_UNIT,
    HTK_UNITS_PER_SECOND,
    CountedLabels,
    Label,
    counted_labels,
    stamps_of,
    words_of,
)
from kaldi_vtln.formats.annotations.timed.source_text import read_if_small
from kaldi_vtln.formats.annotations.timed.timed_text import joined

ALTERNATIVE = "///"  # a line of its own, between transcriptions of the same speech
_SCORE = re.compile(r"-?[0-9]+\.[0-9]+(?:[eE][-+]?[0-9]+)?")
_IN_CONTEXT = re.compile(r"\S+-\S+\+\S+")  # a triphone, or one of HTS's full-context labels


def htk_words(labels: Sequence[Label]) -> str | None:
    """Give the words of some labels, without scores.

    An alignment of phones has each word after the score of its first phone.
    """
    rows = [label.text.split() for label in labels]
    if rows and all(len(row) > 1 and _SCORE.fullmatch(row[1]) for row in rows):
        if words := [row[2] for row in rows if len(row) > 2]:
            return joined(word for word in words if not is_pause(word)) or None
        labels = [label._replace(text=row[0]) for label, row in zip(labels, rows, strict=True)]
    if any(_IN_CONTEXT.fullmatch(label.text) for label in labels):
        return None
    return words_of(labels, HTK_UNITS_PER_SECOND)


def read(path: Path, hints: Hints) -> Document | None:
    """Read a file of HTK's labels, or give None if its lines have no times."""
    if not (source := read_if_small(path)):
        return None
    lines = source.filled_lines()
    if not (labels := counted_labels([line for line in lines if line.text.strip() != ALTERNATIVE])):
        return None
    first = list(takewhile(lambda line: line.text.strip() != ALTERNATIVE, lines))
    return CountedLabels(
        path,
        "HTK's timed labels",
        source=source,
        stamps=stamps_of(labels),
        words=htk_words(labels[: len(first)]),
        labels=labels[: len(first)],
        usual_unit=HTK_UNIT,
        given_unit=hints.time_unit,
    )
