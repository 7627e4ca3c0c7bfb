"""The turn, which every reader of annotations gives, and the steps that those readers share."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.errors import VtlnError

MOST_TURNS = 100_000  # of one recording
# The share of a recording's speech on which two tables may disagree, since their turns differ a little at the
# edges. Chosen by hand; no measurement is recorded.
_MOST_DISPUTED = 0.1
_CHANNEL_NAMES = {"left": 0, "l": 0, "right": 1, "r": 1, **dict(zip("abcdefgh", range(8), strict=True))}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")
# Diarisers and transcribers give these names afresh in each recording.
_LOCAL_NAME = re.compile(
    r"(?:speaker|spkr?|sp|s|talker|voice|person|channel|ch)?[ _-]?(?:\d{1,2}|[a-z])|speaker|unknown|<na>|"
    r"(?:child|chi|mother|mot|father|fat|parent|adult|interviewer|interviewee|inv|participant|par|subject|"
    r"experimenter|teacher|student|doctor|patient|agent|caller|customer|host|guest|male|female)[ _-]?\d?",
    re.IGNORECASE,
)


class SpeakerTurn(NamedTuple):
    """A stretch of a sound file, with who speaks in it and what they say.

    Times are in seconds. Channels count from 0, and a turn with no `channel` is in all of them. An empty
    `speaker` is one who is not known.
    """

    file: str  # as its table names it; once it has been found, its path within the corpus
    speaker: str = ""
    channel: int | None = None
    start: float = 0.0
    end: float = np.inf
    text: str | None = None
    sex: str = ""
    age: str = ""

    @property
    def is_whole(self) -> bool:
        """Whether the turn is the whole of its file, in every channel."""
        return self.channel is None and not self.start and self.end == np.inf


def seconds(text: str, where: str) -> float:
    """Parse a time in seconds, with a decimal point or comma, or as a clock shows it (`1:02:03.5`).

    `where` names the place in an error.
    """
    plain = text.strip().replace(",", ".")
    try:
        parts = clock.groups("0") if (clock := _CLOCK.fullmatch(plain)) else [plain]
        value = sum(float(part) * 60**power for power, part in enumerate(reversed(parts)))
    except ValueError:
        value = np.nan
    if not -1e-3 < value < 1e9:
        raise VtlnError(f"{where}: {text!r} is not a time in seconds")
    return max(value, 0.0)


def with_channels(turns: list[SpeakerTurn], labels: list[str], where: Path) -> list[SpeakerTurn]:
    """Give each turn its channel, from its label in the table `where`.

    The labels may count from 0, 1 or A, or be left and right. If a recording's turns all have one label, they
    are taken to be in all its channels.
    """
    used: dict[str, set[str]] = defaultdict(set)
    for turn, label in zip(turns, labels, strict=True):
        used[turn.file].add(label)
    from_zero = any("0" in own for own in used.values() if len(own) > 1)

    def number(label: str) -> int:
        if label.isdecimal() and len(label) < 4:
            return int(label) if from_zero else int(label) - 1
        if label.lower() in _CHANNEL_NAMES:
            return _CHANNEL_NAMES[label.lower()]
        raise VtlnError(f"{where}: {label!r} is not a channel; write 1 and 2, or A and B")

    return [
        turn._replace(channel=number(label)) if label and len(used[turn.file]) > 1 else turn
        for turn, label in zip(turns, labels, strict=True)
    ]


def with_own_names(turns: list[SpeakerTurn]) -> list[SpeakerTurn]:
    """Put the recording's name before speakers' names such as SPEAKER_00 that are in several recordings.

    SPEAKER_00 of one recording is not SPEAKER_00 of the next.
    """
    files: dict[str, set[str]] = defaultdict(set)
    for turn in turns:
        files[turn.speaker].add(turn.file)
    local = {name for name, own in files.items() if len(own) > 1 and _LOCAL_NAME.fullmatch(name)}
    return [
        turn._replace(speaker=f"{turn.file.rsplit('.', 1)[0]}-{turn.speaker}")
        if turn.speaker in local
        else turn
        for turn in turns
    ]


def reconciled(file: str, claims: Iterable[tuple[Path, list[SpeakerTurn]]]) -> list[SpeakerTurn]:
    """Merge one recording's turns from each table that has any. What two tables say alike is kept once."""
    kept: list[SpeakerTurn] = []
    sources: list[Path] = []
    for table, turns in claims:
        turns = list({turn[:5]: turn for turn in turns}.values())
        if len(turns) > MOST_TURNS:
            raise VtlnError(f"{table} has over {MOST_TURNS} turns in {file}, which is the limit; split it")
        if len(wholes := [turn.speaker for turn in turns if turn.is_whole]) > 1:
            raise VtlnError(f"{table} gives {file} to both {wholes[0]} and {wholes[1]}, with no times")
        new = _not_among(kept, sources, turns, table) if kept else turns
        kept, sources = kept + new, sources + [table] * len(new)
    return kept


def _not_among(
    kept: list[SpeakerTurn], sources: list[Path], turns: list[SpeakerTurn], table: Path
) -> list[SpeakerTurn]:
    """Pick out the `turns` of a `table` that lie where none of the `kept` ones does.

    Two turns lie in the same place if they share over half of the shorter. It is an error if too many such
    pairs have different speakers. `sources` has the table of each kept turn, for that message.
    """
    starts, ends, channels = np.array([(each.start, min(each.end, 1e9), _index(each)) for each in kept]).T
    speakers = np.array([each.speaker for each in kept])
    new, disputed, total, example = [], 0.0, 0.0, ""
    for turn in turns:
        end = min(turn.end, 1e9)
        overlaps = np.minimum(ends, end) - np.maximum(starts, turn.start)
        meets = overlaps > np.minimum(ends - starts, end - turn.start) / 2
        meets &= (channels == _index(turn)) | (channels < 0) | (turn.channel is None)
        rivals = np.flatnonzero(meets & (speakers != turn.speaker))
        total += end - turn.start
        if not meets.any():
            new.append(turn)
        elif len(rivals) == meets.sum() or (len(rivals) and turn.is_whole):
            disputed += end - turn.start
            other = f"{sources[rivals[0]]} and {table} disagree on who speaks in {turn.file}"
            example = example or f"{other}: {speakers[rivals[0]]} or {turn.speaker}"
    if disputed > _MOST_DISPUTED * total:
        raise VtlnError(f"{example}; name the one to follow with `speakers=FILE`")
    return new


def _index(turn: SpeakerTurn) -> int:
    """Give a turn's channel as a number, with -1 for all channels."""
    return -1 if turn.channel is None else turn.channel
