"""Tables with a row for each interval of each tier, as Praat and ELAN export their annotations."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from kaldi_vtln.formats.annotations.document import Surroundings
from kaldi_vtln.formats.annotations.timed.tiers import Interval, Tier, read_tiers
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_NO_TEXT = "speech"  # the label of an interval in a table that has no texts, so that it is not a pause


def turns_of_tiers(rows: Iterable[SpeakerTurn], surroundings: Surroundings) -> Iterator[SpeakerTurn]:
    """Yield the people's turns among rows whose `speaker` is a tier, which is judged as in a TextGrid."""
    files: dict[str, dict[str, list[Interval]]] = defaultdict(lambda: defaultdict(list))
    has_texts = False
    for row in rows:
        has_texts = row.text is not None
        files[row.file][row.speaker].append(
            Interval(row.start, row.end, row.text or ("" if has_texts else _NO_TEXT))
        )
    notes: dict[str, None] = {}
    doubts: dict[str, None] = {}
    for file, tiers in files.items():
        reading = read_tiers([Tier(name, intervals) for name, intervals in tiers.items()])
        notes |= dict.fromkeys(reading.notes)
        doubts |= dict.fromkeys(reading.doubts)
        yield from (turn._replace(file=file, text=turn.text if has_texts else None) for turn in reading.turns)
    for note in notes:
        surroundings.note(note)
    for doubt in doubts:
        surroundings.doubt(doubt)
