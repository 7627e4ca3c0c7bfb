"""RTTM, as diarisers write it: `SPEAKER <recording> <channel> <start> <duration> <NA> <NA> <name> ...`."""

from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.text_files import check_size, text_lines
from kaldi_vtln.formats.annotations.turns import SpeakerTurn, seconds, with_channels

_NOT_GIVEN = "<NA>"


def read_rttm(path: Path) -> list[SpeakerTurn]:
    """Read the turns in an RTTM file's `SPEAKER` lines. Lines of other types are passed over.

    A name may have spaces, if the line has all its ten fields.
    """
    check_size(path)
    turns, channels = [], []
    for number, line in enumerate(text_lines(path), 1):
        fields, where = line.split(), f"{path}, line {number}"
        if not fields or fields[0].upper() != "SPEAKER":
            continue
        if len(fields) < 8:
            raise VtlnError(f"{where}: it has {len(fields)} fields, and the speaker should be the eighth")
        first = next((n for n in range(5, len(fields) - 2) if fields[n : n + 2] == [_NOT_GIVEN] * 2), 5)
        name = fields[first + 2 : max(first + 3, len(fields) - 2)]
        start, length = (seconds(each, where) for each in fields[first - 2 : first])
        if length:
            turns.append(
                SpeakerTurn(" ".join(fields[1 : first - 3]), " ".join(name), None, start, start + length)
            )
            channels.append(fields[first - 3].replace(_NOT_GIVEN, ""))
    return with_channels(turns, channels, path)
