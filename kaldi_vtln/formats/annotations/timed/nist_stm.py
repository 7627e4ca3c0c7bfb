"""STM, the reference for scoring: `<recording> <channel> <speaker> <start> <end> [<labels>] <words>`."""

import re
from pathlib import Path

from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.timed.field_lines import (
    Fields,
    Row,
    has_fields,
    read_field_lines,
    time_in,
)
from kaldi_vtln.formats.annotations.timed.label_kinds import is_nobody
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_LABELS = re.compile(r"<(?:[^<>]*,[^<>]*|[oO]|NA|)>")  # such as <o,f0,male>, where <unk> is a word
_UNSCORED = "ignore_time_segment_in_scoring"


def _parse(fields: Fields) -> Row | None:
    """Parse one line. A gap between speakers, or a stretch that is not to be scored, is no turn."""
    if not has_fields(fields, "file, channel, speaker, start, end"):
        return None
    name, channel, speaker, _, _, *words = (field[0] for field in fields)
    start, end = time_in(fields[3]), time_in(fields[4])
    labels = words.pop(0).lower().strip("<>").split(",") if words and _LABELS.fullmatch(words[0]) else []
    sex = next((label for label in labels if label in ("male", "female")), "")
    text = " ".join(words)
    turn = SpeakerTurn(name, speaker, None, start.seconds, end.seconds, text or None, sex)
    is_turn = turn.start < turn.end and not is_nobody(speaker) and text.lower() != _UNSCORED
    return Row(name, fields[0].span(), channel, [start, end], turn if is_turn else None)


def read(path: Path, hints: Hints) -> Document | None:
    """Read an STM file."""
    return read_field_lines(path, "an STM transcript", _parse, is_sidecar=True)
