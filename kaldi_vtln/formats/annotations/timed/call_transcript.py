"""The LDC's transcripts of calls, such as Fisher's and CallHome's: `<start> <end> <side>: <words>`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.timed.source_text import Edit, read_if_small
from kaldi_vtln.formats.annotations.timed.speaker_channels import speaker_channels
from kaldi_vtln.formats.annotations.timed.stamps import Stamp, moved
from kaldi_vtln.formats.annotations.timed.timed_text import Mention, TimedText, joined
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_TURN = re.compile(r"\s*([0-9]{1,6}\.[0-9]+)\s+([0-9]{1,6}\.[0-9]+)\s+([AB][0-9]?):(?:\s+(.*))?")
_HEADER = re.compile(r"#\s*(\S+\.(?:sph|wav|flac|mp3))\s*")
# Noises, and the marks round doubtful words, asides and names.
_CODES = re.compile(r"\[\[[^\]]*\]\]|\[[^\]]*\]|\{[^}]*\}|\(\(|\)\)|(?<!\S)[%&](?=\w)")


@dataclass(frozen=True, kw_only=True)
class CallTranscript(TimedText):
    """A call, whose sides may each have a channel. The `owner` of each of its stamps is a speaker."""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give the turns, each in its speaker's channel if they have one."""
        channels = self._channels(surroundings)
        return [turn._replace(channel=channels.get(turn.speaker)) for turn in super().turns(surroundings)]

    def _channels(self, surroundings: Surroundings) -> dict[str, int]:
        """Find each speaker's channel by listening. A comes first, for where the sound does not tell."""
        return speaker_channels(sorted(self.lasting_cues, key=lambda cue: cue.speaker), surroundings)

    def _moved(self, changes: Changes) -> Iterable[Edit]:
        """Give an edit for each time that has changed, at the speed of its speaker's channel."""
        channels = self._channels(changes)
        return moved(
            self.source.text,
            self.stamps,
            lambda moment, stamp: changes.time(moment, OWN_RECORDING, channels.get(stamp.owner)),
        )


def read(path: Path, hints: Hints) -> Document | None:
    """Read a call's transcript, or give None if any line is neither a turn nor a comment."""
    if not (source := read_if_small(path)):
        return None
    cues, stamps, mentions = [], [], []
    for line in source.filled_lines():
        if line.text.startswith("#"):
            if header := _HEADER.fullmatch(line.text):
                mentions.append(Mention(line.span(header, 1), header[1]))
        elif match := _TURN.fullmatch(line.text):
            start, end = (
                Stamp(line.span(match, group), float(match[group]), owner=match[3]) for group in (1, 2)
            )
            words = joined([_CODES.sub(" ", match[4] or "")])
            cues.append(SpeakerTurn(OWN_RECORDING, match[3], None, start.seconds, end.seconds, words))
            stamps += [start, end]
        else:
            return None
    if not cues:
        return None
    lost = sum(cue.end <= cue.start for cue in cues)
    return CallTranscript(
        path,
        "a transcript of a call",
        media=mentions[0].name if mentions else "",
        source=source,
        stamps=stamps,
        mentions=mentions,
        cues=cues,
        doubts=[f"{lost} of its turns do not end after their starts, and are left out"] if lost else [],
    )
