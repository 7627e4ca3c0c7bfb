"""RTTM, as diarisers write it: `SPEAKER <recording> <channel> <start> <duration> <NA> <NA> <name> ...`.

Lines of the other types, such as `LEXEME` and `NOSCORE`, give no turns, but their times move too.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.timed.field_lines import (
    FieldLines,
    Fields,
    Row,
    has_fields,
    rows_of,
    time_in,
)
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody
from kaldi_vtln.formats.annotations.timed.timed_text import listed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_NOT_GIVEN = "<NA>"
_SEXES = {"adult_male": "male", "adult_female": "female"}  # the subtypes of `SPKR-INFO`


def _parse(fields: Fields) -> Row | None:
    """Parse one line. A recording's or a speaker's name may have spaces, if the line has all ten fields."""
    words = [field[0] for field in fields]
    kind = words[0].upper()
    if kind == "SPEAKER" and len(words) < 8:
        raise VtlnError(f"it has {len(words)} fields, and the speaker should be the eighth")
    if kind not in ("SPEAKER", "SPKR-INFO") and not has_fields(
        fields, "type, file, channel, start, duration"
    ):
        return None
    if len(words) < 5:
        return None
    after = 5  # the index of the field after the duration
    if kind == "SPEAKER":
        after = next((n for n in range(5, len(words) - 2) if words[n : n + 2] == [_NOT_GIVEN] * 2), 5)
    name, channel = " ".join(words[1 : after - 3]), words[after - 3].replace(_NOT_GIVEN, "")
    speaker = " ".join(words[after + 2 : max(after + 3, len(words) - 2)])
    row = Row(name, (fields[1].start(), fields[after - 4].end()), channel, [])
    if kind == "SPKR-INFO":
        return row._replace(turn=SpeakerTurn(name, speaker, sex=_SEXES.get("".join(words[6:7]), "")))
    if kind != "SPEAKER" and _NOT_GIVEN in words[3:5]:
        return row._replace(stamps=[] if words[3] == _NOT_GIVEN else [time_in(fields[3])])
    start = time_in(fields[after - 2])
    length = time_in(fields[after - 1], start.seconds)
    turn = SpeakerTurn(name, speaker, None, start.seconds, start.seconds + length.seconds)
    is_turn = kind == "SPEAKER" and turn.start < turn.end
    return row._replace(stamps=[start, length], turn=turn if is_turn else None)


def _parse_without_facts(fields: Fields) -> Row | None:
    """Parse one line, and give no turn for what `SPKR-INFO` says of a speaker."""
    row = _parse(fields)
    return row._replace(turn=None) if row and not row.stamps else row


@dataclass(frozen=True, kw_only=True)
class Rttm(FieldLines):
    """An RTTM file, with the `sexes` that it gives, by the names of a recording and a speaker."""

    sexes: dict[tuple[str, str], str]

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the turns of people. A voice type classifier lays SPEECH over those, and it is nobody."""
        turns = list(super().turns(surroundings))
        if classes := sorted(filter(is_nobody, {turn.speaker for turn in turns})):
            surroundings.note(f"these labels are kinds of sound, and no speakers: {listed(classes)}")
        return [
            turn._replace(sex=self.sexes.get((turn.file, turn.speaker), ""))
            for turn in turns
            if turn.speaker not in classes
        ]


def read(path: Path, hints: Hints) -> Document | None:
    """Read an RTTM file."""
    labels, sexes = {}, {}
    for row in rows_of(path, _parse):
        if row.stamps:
            labels[row.name, row.channel] = True
        elif row.turn:
            sexes[row.name, row.turn.speaker] = row.turn.sex
    return Rttm(
        path,
        "an RTTM file",
        has_times=bool(labels),
        is_sidecar=True,
        parse=_parse_without_facts,
        labels=list(labels),
        sexes=sexes,
    )
