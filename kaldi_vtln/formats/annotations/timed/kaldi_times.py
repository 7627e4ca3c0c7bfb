"""Kaldi's tables of times: `segments`, `utt2dur` and `reco2dur`. They name no speakers."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.field_lines import (
    Fields,
    Row,
    has_fields,
    read_field_lines,
    rows_of,
    time_in,
)
from kaldi_vtln.formats.annotations.turns import SpeakerTurn


def _segment(fields: Fields) -> Row | None:
    """Parse a line of `segments`. An end of -1 is the recording's end, and a fifth field is the channel."""
    if not has_fields(fields, "utterance, recording, start, end"):
        return None
    label = fields[4][0] if len(fields) > 4 else ""
    channel = int(label) if label.isdecimal() and len(label) < 4 else None
    times = fields[2:3] if fields[3][0].rstrip("0").rstrip(".") == "-1" else fields[2:4]
    return Row(
        fields[1][0], fields[1].span(), "", [time_in(each)._replace(channel=channel) for each in times]
    )


def _segments_beside(path: Path) -> dict[str, SpeakerTurn]:
    """Find where each utterance starts, by the `segments` in a file's folder, if there is one."""

    def parse(fields: Fields) -> Row | None:
        if not (row := _segment(fields)):
            return None
        start = row.stamps[0]
        return row._replace(name=fields[0][0], turn=SpeakerTurn(row.name, "", start.channel, start.seconds))

    segments = path.with_name("segments")
    return {row.name: row.turn for row in rows_of(segments, parse) if row.turn} if segments.is_file() else {}


def _duration(segments: Mapping[str, SpeakerTurn], fields: Fields) -> Row | None:
    """Parse a line of durations. That of one of the `segments` counts from its start in its recording."""
    if not has_fields(fields, "name, duration"):
        return None
    if segment := segments.get(fields[0][0]):
        stamp = time_in(fields[1], segment.start)._replace(channel=segment.channel)
        return Row(segment.file, None, "", [stamp])
    return Row(fields[0][0], fields[0].span(), "", [time_in(fields[1])])


def read(path: Path, hints: Hints) -> Document | None:
    """Read one of the three tables, as its name or suffix says."""
    kind = path.name.rpartition(".")[2].lower()
    if kind == "segments":
        return read_field_lines(path, "Kaldi's segments", _segment)
    segments = _segments_beside(path) if kind == "utt2dur" else {}
    return read_field_lines(path, "Kaldi's table of durations", partial(_duration, segments))
