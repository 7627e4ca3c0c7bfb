"""TIMIT's `.phn`, `.wrd` and `.txt`: the first sample, the last sample and a label on each line."""

from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.label_lines import (
    USUAL_RATE,
    CountedLabels,
    counted_labels,
    labels_in,
    stamps_of,
    words_of,
)
from kaldi_vtln.formats.annotations.timed.source_text import read_if_small


def read(path: Path, hints: Hints) -> Document | None:
    """Read a file of labels in samples. Give None for a `.txt` or `.wrd` that has only words."""
    if not (source := read_if_small(path)):
        return None
    lines, suffix = source.filled_lines(), path.suffix.lower()
    labels = counted_labels(lines) if suffix == ".txt" else labels_in(lines)
    if labels is None:
        if suffix != ".txt" and (bad := [line for line in lines if not labels_in([line])]) != lines:
            raise VtlnError(f"{path}, line {bad[0].number}: it should have a start, an end and a label")
        return None
    return CountedLabels(
        path,
        "timed phones" if suffix == ".phn" else "timed words",
        source=source,
        stamps=stamps_of(labels),
        words=None if suffix == ".phn" else words_of(labels, USUAL_RATE),
        labels=labels if suffix == ".txt" else [],
        usual_unit="samples",
        given_unit=hints.time_unit,
    )
