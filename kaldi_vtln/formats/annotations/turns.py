"""The turn, which every reader of annotations gives, and the steps that those readers share."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.errors import VtlnError

_CHANNEL_NAMES = {"left": 0, "l": 0, "right": 1, "r": 1, **dict(zip("abcdefgh", range(8), strict=True))}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")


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
