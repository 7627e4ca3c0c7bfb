"""Tables with a row for each interval of each tier, as Praat and ELAN export their annotations."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from kaldi_vtln.formats.annotations.document import Surroundings
from kaldi_vtln.formats.annotations.tables.cells import Cells, Row
from kaldi_vtln.formats.annotations.tables.columns import IGNORE, TIERS, Column
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.timed.tiers import Interval, Tier, read_tiers
from kaldi_vtln.formats.annotations.timed.timed_text import listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_NO_TEXT = "speech"  # the label of an interval in a table that has no texts, so that it is not a pause


def with_a_row_for_each_tier(meaning: Meaning, rows: Iterable[Row]) -> tuple[Meaning, Iterator[Row]]:
    """Turn a table with a column for each tier into one with a column of tiers, and one of their texts."""
    columns = meaning.columns
    tiers = {place: columns.each[place].name for place in meaning.tiers}
    for place in (*tiers, *columns.places("text")):
        columns = columns.changed(place, IGNORE)
    columns = columns._replace(each=(*columns.each, Column("tier", "speaker", TIERS), Column("text", "text")))

    def split(cells: Cells) -> list[Cells]:
        return [[*cells, name, cells[place]] for place, name in tiers.items() if cells[place]]

    sample = [each for cells in meaning.sample for each in split(cells)]
    new_rows = ((line, each) for line, cells in rows for each in split(cells))
    return replace(meaning, columns=columns, sample=sample), new_rows


def turns_of_tiers(rows: Iterable[SpeakerTurn], surroundings: Surroundings) -> Iterator[SpeakerTurn]:
    """Yield the people's turns among rows whose `speaker` is a tier, which is judged as in a TextGrid."""
    files: dict[str, dict[str, list[Interval]]] = defaultdict(lambda: defaultdict(list))
    has_texts = False
    for row in rows:
        has_texts = row.text is not None
        files[row.file][row.speaker].append(
            Interval(row.start, row.end, _NO_TEXT if row.text is None else row.text)
        )
    notes, overlapping = [], []
    for file, tiers in files.items():
        reading = read_tiers([Tier(name, intervals) for name, intervals in tiers.items()])
        notes += reading.notes
        if reading.are_one_speech:
            overlapping += [turn.speaker for turn in reading.turns]
            continue
        yield from (turn._replace(file=file, text=turn.text if has_texts else None) for turn in reading.turns)
    for note in dict.fromkeys(notes):
        surroundings.note(note)
    if overlapping:
        surroundings.doubt(
            f"the tiers {listed(overlapping)} cover the same time, so they are not taken for speakers"
        )
