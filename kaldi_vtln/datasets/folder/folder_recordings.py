"""Reading a corpus as it ships: a folder of audio, a manifest or one sound file."""

from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.datasets.audio.computed_features import computed_dataset
from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.folder.origins import channels_take_turns, way_to_separate
from kaldi_vtln.datasets.request import Request
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.by_path import names_of, unique_keys
from kaldi_vtln.formats.annotations.by_table import Claims, merged, reader_for, tables_beside
from kaldi_vtln.formats.annotations.document import NO_HINTS, Hints
from kaldi_vtln.formats.annotations.listing import Listing, walk
from kaldi_vtln.formats.annotations.rules import (
    AUTO,
    FOLDER,
    PATH_RULES,
    by_named_table,
    completed_turns,
    names_of_tables,
    read_manifest,
    with_sidecars,
)
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.kaldi.archive_marks import is_marked_audio
from kaldi_vtln.formats.kaldi.data_dir import DataDir
from kaldi_vtln.formats.kaldi.wav_scp import Segment
from kaldi_vtln.formats.sound.sound import Sound
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.keys import by_speaker, table_key
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.speech.utterances import speaker_info

# What the log calls each rule's source of speakers.
_WORDS = {FOLDER: "the folders", "file": "the files", "channel": "the channels", "regex": "the pattern"}


@dataclass(frozen=True, kw_only=True)
class FolderRecordings(Recordings):
    """The recordings of a corpus as it ships, with its files and the turns that were found in them."""

    listing: Listing
    turns: dict[str, SpeakerTurn]  # by utterance

    def way_to_separate(self, mixes: Container[str]) -> Callable[[Sequence[str]], tuple[str, str]] | None:
        def way(keys: Sequence[str]) -> tuple[str, str]:
            calls = (
                self.segments[key].recording for key in keys if key in mixes and self.turns[key].is_whole
            )
            if channels_take_turns(map(self.open, calls)):
                return "channels", "`speakers=channel`"
            return way_to_separate(self.turns[key].file for key in keys)

        return way

    def open(self, recording: str) -> AbstractContextManager[Sound]:
        return open_sound(Path(self.sources[recording]), str(self.sources[recording]))

    def channel_of(self, key: str, configured: int) -> int | None:
        """Give None, for the mix of all channels, unless the turn or the config names one."""
        named = self.segments[key].channel
        return configured if named is None and configured >= 0 else named

    def are_warped(self) -> bool:
        return is_marked_audio(map(Path, self.sources.values()))


def _utterance_names(recording: str, turn: SpeakerTurn) -> list[str]:
    """List the keys that a turn could have, from the shortest to one that is sure to be unique."""
    name = recording if turn.channel is None else f"{recording}-ch{turn.channel + 1}"
    if turn.start or turn.end < np.inf:
        name += f"-{round(1000 * turn.start):08}"
    if turn.end < np.inf:
        name += f"-{round(1000 * min(turn.end, 1e9)):08}"
    return [name, f"{name}-{turn.speaker}", f"{name}-{turn.speaker}-{turn.start!r}-{turn.end!r}"]


def _find_turns(path: Path, rule: str) -> tuple[Listing, list[SpeakerTurn], str]:
    """List the files of a corpus, and find who speaks in them by `rule`.

    Returns the listing, the turns, and the rule that would find the same speakers again.
    """
    rows = None
    if path.is_dir():
        listing = Listing.of_files(path, walk(path))
    elif reader_for(path.name):
        listing, rows = read_manifest(path)
    else:
        listing = with_sidecars(path.parent, [path], [])
    if not listing.sounds:
        raise VtlnError(f"{path} has no feats.scp, no wav.scp and no sound files")
    claims: Claims = {}
    if rule == AUTO:
        if rows is None and listing.others:
            claims = tables_beside(listing)
        elif rows and any(row.speaker for row in rows):
            claims = {path: rows}
        if not claims:
            rule = FOLDER if rows is None else "file"
    kind, _, argument = rule.partition(":")
    if claims:
        source = names_of_tables(claims)
        turns = completed_turns(listing, merged(claims), source)
    elif kind in PATH_RULES and (kind in (FOLDER, "regex") or not argument):
        unnamed = (
            merged({path: [row._replace(speaker="") for row in rows]})
            if rows
            else map(SpeakerTurn, listing.sounds)
        )
        turns, source = PATH_RULES[kind](listing.root, list(unnamed), argument), _WORDS[kind]
    else:
        source = rule
        turns, rule = by_named_table(listing, rule)
    turns = [turn._replace(speaker=table_key(turn.speaker)) for turn in turns]
    count = len({turn.speaker for turn in turns})
    log.info("%d speaker%s, from %s", count, "" if count == 1 else "s", source)
    return listing, sorted(turns, key=lambda turn: (turn.file, turn.start, turn.speaker)), rule


def folder_recordings(path: Path, rule: str = AUTO, hints: Hints = NO_HINTS) -> FolderRecordings:
    """Read the recordings of a corpus, and find their speakers by `rule`, a value of `--speakers`.

    A file's stem is its id, if no other file has that stem.
    """
    listing, found, rule = _find_turns(path, rule)
    files = list(dict.fromkeys(turn.file for turn in found))
    ids = dict(zip(files, unique_keys(list(map(names_of, files))), strict=True))
    keys = unique_keys([_utterance_names(ids[turn.file], turn) for turn in found])
    turns = dict(zip(keys, found, strict=True))
    segments = {
        key: Segment(ids[each.file], each.start, each.end if each.end < np.inf else -1, each.channel)
        for key, each in turns.items()
    }
    utt2spk = {key: turn.speaker for key, turn in turns.items()}
    data = DataDir(path, utt2spk, by_speaker(utt2spk))
    sexes = {turn.speaker: turn.sex for turn in found if turn.sex}
    ages = {turn.speaker: turn.age for turn in found if turn.age}
    speakers = {name: speaker_info(sexes.get(name), ages.get(name)) for name in sexes | ages}
    sources = {key: listing.root / file for file, key in ids.items()}
    return FolderRecordings(data, sources, segments, speakers, rule, hints, listing=listing, turns=turns)


def open_folder(request: Request, scope: Scope, stack: ExitStack) -> Dataset:
    """Find the speakers of a corpus as it ships, and compute their features."""
    recordings = folder_recordings(request.data, request.speakers or AUTO, request.hints)
    return computed_dataset(recordings, request, scope, stack)
