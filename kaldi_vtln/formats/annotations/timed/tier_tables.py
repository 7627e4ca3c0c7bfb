"""Tiers saved as a table: Praat's `tmin tier text tmax`, and the Montreal Forced Aligner's CSV."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.text_files import open_text
from kaldi_vtln.formats.annotations.timed.source_text import Source, read_source
from kaldi_vtln.formats.annotations.timed.stamps import NUMBER, Stamp, number
from kaldi_vtln.formats.annotations.timed.tiered_text import tiered_text
from kaldi_vtln.formats.annotations.timed.tiers import Interval, Tier

_PRAAT_COLUMNS = {"tmin", "text", "tmax"}  # it may have `line` and `tier` as well
_ALIGNER_COLUMNS = {"begin", "end", "label", "type", "speaker"}
_PRAAT_EMPTY = "?"
_LONGEST_HEADER = 200  # characters
_TIME = re.compile(rf'\s*"?(-?{NUMBER})"?\s*')


def _rows(source: Source, delimiter: str) -> Iterator[list[re.Match[str]]]:
    """Yield the cells of each row that is not blank. A cell's text is its match's first group."""
    cell = re.compile(rf'("[^"]*(?:""[^"]*)*"|[^{delimiter}\r\n]*)({delimiter}|\r\n?|\n|\Z)')
    row = []
    for match in cell.finditer(source.text):
        row.append(match)
        if match[2] != delimiter:
            if any(each[1].strip(" \x1a") for each in row):
                yield row
            row = []


def _unquoted(text: str) -> str:
    """Give what a cell holds."""
    text = text.strip("\ufeff \r\n")
    return text[1:-1].replace('""', '"') if len(text) > 1 and text[0] == text[-1] == '"' else text


def _time(source: Source, cell: re.Match[str], tier: str) -> Stamp:
    """Parse a cell as a time in seconds."""
    if not (match := _TIME.fullmatch(source.text, *cell.span(1))):
        raise source.error(cell.start(), f"{cell[1]!r} is not a time in seconds")
    return Stamp(match.span(1), number(match[1]), owner=tier)


def read(path: Path, hints: Hints) -> Document | None:
    """Read a table of tiers, or give None if it has other columns, or the user has said what they are."""
    with open_text(path) as stream:
        header = stream.readline(_LONGEST_HEADER)
    delimiter = max("\t,;", key=header.count)
    written = [_unquoted(name) for name in header.split(delimiter)]
    names = [name.lower() for name in written]
    is_praat = set(names) - {"line", "tier"} == _PRAAT_COLUMNS
    if not (is_praat or set(names) == _ALIGNER_COLUMNS) or any(
        name in hints.columns for name in written + names
    ):
        return None
    source, stamps = read_source(path), []
    intervals = defaultdict(list)
    for row in list(_rows(source, delimiter))[1:]:
        if len(row) != len(names):
            raise source.error(row[0].start(), f"it has {len(row)} cells, and the header has {len(names)}")
        cells = dict(zip(names, row, strict=True))
        texts = {name: _unquoted(cell[1]) for name, cell in cells.items()}
        if is_praat:
            tier, label = texts.get("tier", "text"), "" if texts["text"] == _PRAAT_EMPTY else texts["text"]
        else:
            tier, label = " - ".join(filter(None, (texts["speaker"], texts["type"]))), texts["label"]
        start, end = (
            _time(source, cells[key], tier) for key in (("tmin", "tmax") if is_praat else ("begin", "end"))
        )
        stamps += [start, end]
        intervals[tier, texts.get("speaker", "")].append(Interval(start.seconds, end.seconds, label))
    tiers = [Tier(name, own, speaker) for (name, speaker), own in intervals.items()]
    return tiered_text(
        source, "Praat's table of tiers" if is_praat else "an aligner's table of tiers", tiers, stamps
    )
