"""Which recordings there are, and who speaks in them: in a corpus as it ships, or a directory's `wav.scp`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.by_path import names_of, unique_keys
from kaldi_vtln.formats.annotations.listing import Listing, walk
from kaldi_vtln.formats.annotations.rules import AUTO, FOLDER, Layout, find_layout
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.kaldi.archive_marks import archives_of, is_marked_audio
from kaldi_vtln.formats.kaldi.data_dir import DataDir, read_data_dir, speaker_facts
from kaldi_vtln.formats.kaldi.text import read_table, words
from kaldi_vtln.formats.kaldi.wav_scp import Segment, open_recording
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.sound_files import is_sound_file
from kaldi_vtln.keys import by_speaker, kaldi_sorted
from kaldi_vtln.progress import log

RULE_KEY = "speakers_from"  # in summary.json


@dataclass(frozen=True)
class Recordings:
    """Those of a data directory."""

    data: DataDir
    sources: Mapping[str, str | Path]  # by recording: entries of wav.scp, or plain files
    segments: dict[str, Segment]  # of each utterance that has audio
    facts: dict[str, dict[str, Any]]  # by speaker

    @cached_property
    def utterances(self) -> dict[str, list[str]]:
        """Of each recording that has any."""
        return by_speaker({key: segment.recording for key, segment in self.segments.items()})

    @property
    def header(self) -> dict[str, Any]:
        """What summary.json records of them."""
        return {}

    def channel_of(self, key: str, configured: int) -> int | None:
        """As in Kaldi: the first, unless the segment or the config names another. None is their mix."""
        named = self.segments[key].channel
        return max(configured, 0) if named is None else named

    @contextmanager
    def opened(self, key: str, configured: int = -1) -> Iterator[tuple[Sound, int | None]]:
        """An utterance's recording, and its channel. A command or a mix may have left only one."""
        segment, channel = self.segments[key], self.channel_of(key, configured)
        with open_recording(self.sources[segment.recording]) as sound:
            if sound.channels == 1 and segment.channel is not None:
                channel = 0
            if (channel or 0) >= sound.channels:
                raise UnreadableSound(f"{sound.name} has no channel {channel}")
            yield sound, channel

    def are_warped(self) -> bool:
        return is_marked_audio(archives_of(map(str, self.sources.values()), "(?:wav|flac)"))


@dataclass(frozen=True)
class FolderRecordings(Recordings):
    """Those of a folder, a manifest or one file."""

    listing: Listing
    turns: dict[str, SpeakerTurn]  # by utterance
    rule: str

    @property
    def header(self) -> dict[str, Any]:
        return {RULE_KEY: self.rule}

    def channel_of(self, key: str, configured: int) -> int | None:
        is_named = configured >= 0 or self.segments[key].channel is not None
        return super().channel_of(key, configured) if is_named else None

    def are_warped(self) -> bool:
        return is_marked_audio(map(Path, self.sources.values()))


def is_audio_data_dir(path: Path) -> bool:
    return os.path.exists(path / "wav.scp") and not os.path.exists(path / "feats.scp")


def is_folder(path: Path) -> bool:
    """Whether it is anything but a data directory: a file, or a folder that may have recordings."""
    if not os.path.isdir(path):
        return os.path.exists(path)
    if os.path.exists(path / "feats.scp") or os.path.exists(path / "wav.scp"):
        return False
    return not os.path.exists(path / "utt2spk") or any(map(is_sound_file, walk(path)))


def recorded_rule(header: dict[str, Any]) -> str:
    """How an estimate found its speakers. Before format 3 there were only folders."""
    return str(header.get(RULE_KEY, AUTO if header["format_version"] > 2 else FOLDER))


def _utterance_names(recording: str, turn: SpeakerTurn) -> list[str]:
    name = recording + f"-ch{(turn.channel or 0) + 1}" * (turn.channel is not None)
    if turn.start or turn.end < np.inf:
        name += f"-{round(1000 * turn.start):08}" + f"-{round(1000 * min(turn.end, 1e9)):08}" * (
            turn.end < np.inf
        )
    return [name, f"{name}-{turn.speaker}", f"{name}-{turn.speaker}-{turn.start!r}-{turn.end!r}"]


def folder_recordings(path: Path, layout: Layout) -> FolderRecordings:
    """A file's stem is its id, if no other file has it."""
    listing, files = layout.listing, list(dict.fromkeys(turn.file for turn in layout.turns))
    ids = dict(zip(files, unique_keys(list(map(names_of, files))), strict=True))
    keys = unique_keys([_utterance_names(ids[turn.file], turn) for turn in layout.turns])
    turns = dict(zip(keys, layout.turns, strict=True))
    segments = {
        key: Segment(ids[each.file], each.start, each.end if each.end < np.inf else -1, each.channel)
        for key, each in turns.items()
    }
    utt2spk = {key: turn.speaker for key, turn in turns.items()}
    data = DataDir(path, utt2spk, by_speaker(utt2spk))
    sexes = {turn.speaker: turn.sex for turn in layout.turns if turn.sex}
    facts = speaker_facts(data.spk2utt, sexes, {turn.speaker: turn.age for turn in layout.turns if turn.age})
    sources = {key: listing.root / file for file, key in ids.items()}
    return FolderRecordings(data, sources, segments, facts, listing, turns, layout.rule)


def _sides(data: DataDir) -> dict[str, int]:
    """The recordings that `reco2file_and_channel` puts in the second channel of a call."""
    rows = data.optional_table("reco2file_and_channel").items()
    return {recording: 1 for recording, row in rows if words(row)[1:2] in (["B"], ["b"], ["2"])}


def data_dir_recordings(path: Path) -> Recordings:
    table, sources = path / "segments", read_table(path / "wav.scp")
    data = read_data_dir(path, needs_speakers=False, index=table.name if table.exists() else "wav.scp")
    if table.exists():
        listed = {key: Segment.parse(key, row, table) for key, row in read_table(table).items()}
    else:
        listed = {key: Segment(key) for key in sources}
    if strays := kaldi_sorted(listed.keys() - data.utt2spk.keys()):
        log.warning(
            "ignoring %d utterances of %s that have no speaker, such as %s", len(strays), path, strays[0]
        )
    sides = _sides(data)
    segments = {
        key: each._replace(channel=sides.get(each.recording)) if each.channel is None else each
        for key, each in listed.items()
        if key in data.utt2spk and each.recording in sources
    }
    return Recordings(data, sources, segments, data.facts())


def find_recordings(path: Path, rule: str = AUTO) -> Recordings:
    """`rule` is a value of `--speakers`. A data directory has its own."""
    if not os.path.exists(path):
        raise VtlnError(f"{path}: no such data directory, folder or file")
    if (path / "wav.scp").exists():
        return data_dir_recordings(path)
    return folder_recordings(path, find_layout(path, rule))
