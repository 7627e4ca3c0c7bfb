"""Kaldi's tables in a folder of audio, and transcripts in the same form, such as LibriSpeech's.

`utt2spk` gives the turns, with what the tables beside it say. An utterance's id is taken for its file's stem,
unless `segments` or `wav.scp` leads to another file.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from sys import intern
from typing import BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix
from kaldi_vtln.formats.annotations.tables.row_edits import renamed
from kaldi_vtln.formats.annotations.tables.table_text import inner_name, table_lines, text_writer
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.kaldi.wav_scp import Segment

_ROW = re.compile(r"([\ufeff \t]*)([^ \t\r\n\x1a]*)([ \t]*)")  # the key, and the spaces round it
_TRANSCRIPTS = re.compile(r"text|transcripts\.txt|.*\.trans\.txt")
_BESIDE_UTT2SPK = ("spk2utt", "spk2gender", "spk2age", "utt2lang", "utt2uniq")


def _pairs(path: Path) -> Iterator[tuple[int, str, str]]:
    """Yield the number, the key and the value of each line that is not blank."""
    for number, line in enumerate(table_lines(path), 1):
        if fields := line.strip("\ufeff\x1a").split(None, 1):
            yield number, fields[0], fields[1].rstrip() if fields[1:] else ""


def _table(path: Path, *, needs_values: bool = False) -> dict[str, str]:
    """Read a table by its keys, none of which may come twice. One that is not there is empty."""
    table: dict[str, str] = {}
    for number, key, value in _pairs(path) if path.is_file() else ():
        if key in table:
            raise VtlnError(f"{path}, line {number}: duplicate key {key}")
        if needs_values and not value:
            raise VtlnError(f"{path}, line {number}: {key} has no value")
        table[intern(key)] = value
    return table


def _files_beside(path: Path) -> dict[str, str]:
    """Read the recordings' paths in any `wav.scp` beside a table. Commands are never run."""
    table = _table(path.with_name("wav.scp"))
    return {key: value for key, value in table.items() if value and not value.endswith("|")}


class _Places:
    """Where the utterances of a table lie, by the `segments` and `wav.scp` beside it."""

    def __init__(self, path: Path) -> None:
        self._path = path.with_name("segments")
        self._segments, self._files = _table(self._path), _files_beside(path)

    def of(self, key: str) -> Segment:
        """Find the part of a recording that a key stands for, with the recording's path if that is known."""
        part = Segment.parse(key, self._segments[key], self._path) if key in self._segments else Segment(key)
        return part._replace(recording=self._files.get(part.recording, part.recording))

    def turn(self, key: str, speaker: str, text: str | None, sex: str = "", age: str = "") -> SpeakerTurn:
        """Make the turn of an utterance."""
        recording, start, end, channel = self.of(key)
        end = end if end > 0 else math.inf
        return SpeakerTurn(intern(recording), intern(speaker), channel, start, end, text, sex, age)


@dataclass(frozen=True)
class KaldiList(Document):
    """A table with a key and a value on each line, of which nothing changes but the names of sound files."""

    def new_value(self, key: str, value: str, changes: Changes) -> str:
        """Give the new value of a key."""
        return value

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the table with its keys and values brought up to date, and its spacing as it was."""
        with text_writer(stream, self.path) as write:
            for line in table_lines(self.path):
                row = line.rstrip(" \t\r\n\x1a")
                before, key, gap, value = _ROW.split(row, maxsplit=1)[1:]
                after = line[len(row) :]
                new_key = renamed(key, changes) if has_sound_suffix(key) else key
                if re.search(r"\s", new_key):
                    raise VtlnError(f"its keys cannot hold a space, and the new path {new_key!r} has one")
                write(before + new_key + gap + (value and self.new_value(key, value, changes)) + after)


@dataclass(frozen=True)
class Utt2Spk(KaldiList):
    """Kaldi's table of each utterance's speaker."""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Yield each utterance, with its times, text, sex and age from the tables beside this one."""
        texts, sexes, ages = (_table(self.path.with_name(name)) for name in ("text", "spk2gender", "spk2age"))
        places = _Places(self.path)
        for key, speaker in _table(self.path, needs_values=True).items():
            yield places.turn(key, speaker, texts.get(key), sexes.get(speaker, ""), ages.get(speaker, ""))


@dataclass(frozen=True)
class Transcripts(KaldiList):
    """A table of each utterance's words."""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Yield each utterance with its text, and no speaker."""
        places = _Places(self.path) if self.path.name == "text" else None
        for _, key, text in _pairs(self.path):
            yield places.turn(key, "", text) if places else SpeakerTurn(key, text=text)


@dataclass(frozen=True)
class WavScp(KaldiList):
    """Kaldi's table of each recording's path, or of a command that reads it."""

    def new_value(self, key: str, value: str, changes: Changes) -> str:
        """Rename a path. A command is written for one format, so it is an error if its file is renamed."""
        if not value.endswith("|"):
            return renamed(value, changes)
        words = (word.strip("'\"") for word in value.removesuffix("|").split())
        if any(has_sound_suffix(word) and changes.name(word) != word for word in words):
            raise VtlnError(f"its command for {key} reads a recording that now has another name")
        return value


def read(path: Path, hints: Hints) -> Document | None:
    """Recognise one of Kaldi's tables by its name, or give None."""
    name = inner_name(path)
    if name.endswith("utt2spk"):
        return Utt2Spk(path, "Kaldi's table of speakers")
    if _TRANSCRIPTS.fullmatch(name):
        return Transcripts(path, "a list of transcripts")
    if name == "wav.scp":
        return WavScp(path, "Kaldi's table of recordings")
    if name in _BESIDE_UTT2SPK:
        return KaldiList(path, f"Kaldi's {name}")
    return None
