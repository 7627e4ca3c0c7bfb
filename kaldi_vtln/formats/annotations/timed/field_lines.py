"""What the formats of NIST and Kaldi share: lines of fields, of which one names the recording.

Such a file may cover a whole corpus, so it is read and written a line at a time.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Document, Surroundings
from kaldi_vtln.formats.annotations.text_files import check_size, open_text
from kaldi_vtln.formats.annotations.timed.source_text import Span, encoded, spliced
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, as_clock, as_seconds, moved
from kaldi_vtln.formats.annotations.turns import SpeakerTurn, seconds, with_channels

_FIELD = re.compile(r"[^\s\ufeff\x1a]+")
_SIDES = {"A": 0, "B": 1}  # of a call
_SECOND_CHANNEL = ("2", "B")

Fields = list[re.Match[str]]


class Row(NamedTuple):
    """What one line says. Its spans count from the start of the line."""

    name: str  # of its recording
    name_span: Span | None  # None if the line does not hold that name
    channel: str  # as it is written, or empty
    stamps: Sequence[Stamp]
    turn: SpeakerTurn | None = None


# It gives None for a line that is about no recording, and raises a `VtlnError` for a damaged one.
RowParser = Callable[[Fields], Row | None]


def time_in(field: re.Match[str], origin: float = 0.0) -> Stamp:
    """Parse a field as a time in seconds, which counts from `origin`. NIST stars a time that is a guess."""
    text = field[0].removesuffix("*")
    span = field.start(), field.start() + len(text)
    return Stamp(span, seconds(text, "one of its fields"), as_clock if ":" in text else as_seconds, origin)


def has_fields(fields: Fields, layout: str) -> bool:
    """Tell whether a line is a row, and not a heading, and check that it has each field that is named."""
    if not any(character.isdecimal() for field in fields for character in field[0]):
        return False
    if len(fields) < len(layout.split(",")):
        raise VtlnError(f"it has {len(fields)} fields, and should start with these: {layout}")
    return True


def _row(path: Path, number: int, line: str, parse: RowParser) -> Row | None:
    """Parse one line, unless it is blank or a comment."""
    fields = list(_FIELD.finditer(line))
    if not fields or fields[0][0].startswith(";;") or fields[0][0] == "#":
        return None
    try:
        return parse(fields)
    except VtlnError as error:
        cause = str(error).removeprefix("one of its fields: ")
        raise VtlnError(f"{path}, line {number}: {cause}") from error


def rows_of(path: Path, parse: RowParser) -> Iterator[Row]:
    """Yield the rows of a file."""
    check_size(path)
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            if row := _row(path, number, line, parse):
                yield row


@dataclass(frozen=True, kw_only=True)
class FieldLines(Document):
    """A file of lines of fields.

    Attributes:
        parse: Its format's parser of one line.
        labels: Each pair of a recording's name and a channel's label that it has.
    """

    parse: RowParser
    labels: Sequence[tuple[str, str]]

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the turns of the rows that have any.

        Diarisers write channel 1 whatever they heard, so a recording's only label means all its channels,
        unless it names the second of several.
        """
        rows = [row for row in rows_of(self.path, self.parse) if row.turn]
        channels = self._channels(list(dict.fromkeys((row.name, row.channel) for row in rows)))
        for (name, label), channel in channels.items():
            if channel is None and label.upper() in _SECOND_CHANNEL:
                sound = surroundings.sound(name)
                channels[name, label] = 1 if sound and sound.channels > 1 else None
        return [row.turn._replace(channel=channels[row.name, row.channel]) for row in rows if row.turn]

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write each line with its times moved and its recording renamed."""
        channels = self._channels_to_move()

        def new_time(row: Row, moment: float, stamp: Stamp) -> float:
            channel = channels.get((row.name, row.channel), stamp.channel)
            return changes.time(moment, row.name, channel)

        with open_text(self.path) as source:
            for number, line in enumerate(source, 1):
                edits = []
                if row := _row(self.path, number, line, self.parse):
                    if row.name_span and (new := changes.name(row.name)) != row.name:
                        edits.append((row.name_span, new))
                    if changes.moves_times:
                        edits += moved(line, row.stamps, partial(new_time, row))
                stream.write(encoded(spliced(line, edits), source.encoding, source.errors or "strict"))

    def _channels(self, labels: Sequence[tuple[str, str]]) -> dict[tuple[str, str], int | None]:
        """Number the channel of each pair of a recording and a label."""
        turns = with_channels(
            [SpeakerTurn(name) for name, _ in labels], [own for _, own in labels], self.path
        )
        return {pair: turn.channel for pair, turn in zip(labels, turns, strict=True)}

    def _channels_to_move(self) -> Mapping[tuple[str, str], int]:
        """Number the channels that the labels name. A or B names its side, even if no other is used.

        Labels that cannot be understood name none, which matters only if the channels differ in speed.
        """
        try:
            numbered = self._channels(self.labels)
        except VtlnError:
            return {}
        lone = _SIDES | dict.fromkeys(_SECOND_CHANNEL, 1)
        found = {pair: lone.get(pair[1].upper()) if own is None else own for pair, own in numbered.items()}
        return {pair: own for pair, own in found.items() if own is not None}


def labels_of(path: Path, parse: RowParser) -> list[tuple[str, str]]:
    """Check every line of a file, and list the pairs of a recording and a channel's label that have times."""
    return list(dict.fromkeys((row.name, row.channel) for row in rows_of(path, parse) if row.stamps))


def read_field_lines(path: Path, description: str, parse: RowParser, is_sidecar: bool = False) -> FieldLines:
    """Read a file whose lines are parsed by `parse`."""
    labels = labels_of(path, parse)
    return FieldLines(path, description, bool(labels), is_sidecar=is_sidecar, parse=parse, labels=labels)
