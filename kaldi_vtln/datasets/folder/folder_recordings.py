"""Reading a corpus as it ships: a folder of audio, a manifest or one sound file."""

import os
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_vtln.datasets.audio.computed_features import computed_dataset
from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.folder.origins import channels_take_turns, way_to_separate
from kaldi_vtln.datasets.request import Request
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.by_path import names_of, unique_keys
from kaldi_vtln.formats.annotations.by_table import claims_among, listed_lengths
from kaldi_vtln.formats.annotations.document import NO_HINTS, Hints
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.manifest_files import listing_of_file
from kaldi_vtln.formats.annotations.merging import Claim, merged
from kaldi_vtln.formats.annotations.rules import (
    AUTO,
    FOLDER,
    PATH_RULES,
    by_named_table,
    completed_turns,
    names_of_tables,
)
from kaldi_vtln.formats.annotations.tier_names import without_other_tiers
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.kaldi.archive_marks import is_marked_audio
from kaldi_vtln.formats.kaldi.data_dir import DataDir
from kaldi_vtln.formats.kaldi.wav_scp import Segment
from kaldi_vtln.formats.sound.sound import Sound
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.keys import by_speaker, table_key
from kaldi_vtln.progress import counted, log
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
            return self._way_without_channels(keys)

        return way

    def _way_without_channels(self, keys: Sequence[str]) -> tuple[str, str]:
        """Say how to split a speaker's utterances, where their channels do not tell the people apart."""
        return way_to_separate(self.turns[key].file for key in keys)

    def open(self, recording: str) -> AbstractContextManager[Sound]:
        return open_sound(Path(self.sources[recording]), str(self.sources[recording]))

    def channel_of(self, key: str, configured: int) -> int | None:
        """Give None, for the mix of all channels, unless the turn or the config names one."""
        named = self.segments[key].channel
        return configured if named is None and configured >= 0 else named

    def listed_seconds(self) -> Mapping[str, float]:
        lengths = listed_lengths(self.listing, self.hints)
        self.listing.forget_index()
        files = ((self.segments[key].recording, self.turns[key].file) for key in self.segments if lengths)
        return {recording: lengths[file] for recording, file in files if file in lengths}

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


def _claims(
    path: Path, listing: Listing, rows: list[SpeakerTurn], rule: str, hints: Hints, account: Account
) -> list[Claim]:
    """Account for a corpus's other files, and give the claims that the rule follows, if any.

    `rows` are those of the manifest at `path`, if it is one. They come before its recordings' own files.
    """
    names = [
        name for name in listing.others if not (rows and listing.root / name == Path(os.path.abspath(path)))
    ]
    are_followed = rule == AUTO and not rows
    claims = claims_among(listing, names, hints, account, are_followed=are_followed)
    if are_followed:
        return without_other_tiers(claims, account)
    is_guess = rule == AUTO and not any(row.speaker for row in rows)
    for claim in claims:
        if is_guess:
            account.doubt(
                claim.path, "its speakers are passed over; to follow it, give its folder and no manifest"
            )
        else:
            account.note(claim.path, "its speakers are not used, as they come from elsewhere")
    return [Claim(path, rows)] if rule == AUTO and not is_guess else []


def _find_turns(
    path: Path, rule: str, hints: Hints, account: Account
) -> tuple[Listing, list[SpeakerTurn], str]:
    """List the files of a corpus, account for them, and find who speaks in them by `rule`.

    Returns the listing, the turns, and the rule that would find the same speakers again.
    """
    listing, rows = (Listing.of_folder(path), []) if path.is_dir() else listing_of_file(path, hints, account)
    if not listing.sounds:
        raise VtlnError(f"{path} has no feats.scp, no wav.scp and no sound files")
    kind, _, argument = rule.partition(":")
    if rule != AUTO and not (kind in PATH_RULES and (kind in (FOLDER, "regex") or not argument)):
        account.source = rule.removeprefix("table:")
        return listing, *by_named_table(listing, rule, hints, account)
    if (rows or listing.others) and (claims := _claims(path, listing, rows, rule, hints, account)):
        account.source = names_of_tables(claims)
        return listing, completed_turns(listing, merged(claims, account), account.source), rule
    if rule == AUTO:
        kind = rule = "file" if rows else FOLDER
    account.source = _WORDS[kind]
    if rows:
        unnamed = merged([Claim(path, [row._replace(speaker="") for row in rows])], account)
    else:
        unnamed = list(map(SpeakerTurn, listing.sounds))
    return listing, PATH_RULES[kind](listing.root, unnamed, argument), rule


class _Sources(Mapping[str, Path]):
    """The path of each recording, by its id. A path is made when it is asked for, as it takes much memory."""

    def __init__(self, root: Path, files: dict[str, str]) -> None:
        self._root, self._files = root, files

    def __getitem__(self, recording: str) -> Path:
        return self._root / self._files[recording]

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


def folder_recordings(path: Path, rule: str = AUTO, hints: Hints = NO_HINTS) -> FolderRecordings:
    """Read the recordings of a corpus, and find their speakers by `rule`, a value of `--speakers`.

    Whatever is passed over among its other files is named in a warning. A file's stem is its id, if no other
    file has that stem.
    """
    account = Account()
    try:
        listing, found, rule = _find_turns(path, rule, hints, account)
        if hints.columns:
            account.check_columns(path, [name for name, role in hints.columns.items() if role != "ignore"])
    finally:  # what was passed over may explain an error
        if account.doubts:
            account.warn()
    return recordings_of_turns(path, listing, found, rule, hints, account)


def recordings_of_turns(
    path: Path, listing: Listing, found: list[SpeakerTurn], rule: str, hints: Hints, account: Account
) -> FolderRecordings:
    """Give ids to the turns that were `found` in a corpus by `rule`, and to their recordings."""
    listing.forget_index()
    names = {name: table_key(name) for name in {turn.speaker for turn in found}}
    if any(name != key for name, key in names.items()):
        found = [turn._replace(speaker=names[turn.speaker]) for turn in found]
    log.info("%s, from %s", counted(len(names), "speaker"), account.source)
    found.sort(key=lambda turn: (turn.file, turn.start, turn.speaker))
    files = list(dict.fromkeys(turn.file for turn in found))
    ids = dict(zip(files, unique_keys(files, names_of), strict=True))
    parts = [Segment(ids[t.file], t.start, t.end if t.end < np.inf else -1, t.channel) for t in found]
    if len(parts) == len(files) and all(part == Segment(part.recording) for part in parts):
        keys = list(ids.values())  # each utterance is a whole file
    else:
        keys = unique_keys(found, lambda turn: _utterance_names(ids[turn.file], turn))
    turns, segments = dict(zip(keys, found, strict=True)), dict(zip(keys, parts, strict=True))
    utt2spk = {key: turn.speaker for key, turn in turns.items()}
    data = DataDir(path, utt2spk, by_speaker(utt2spk))
    sexes = {turn.speaker: turn.sex for turn in found if turn.sex}
    ages = {turn.speaker: turn.age for turn in found if turn.age}
    speakers = {name: speaker_info(sexes.get(name), ages.get(name)) for name in sexes | ages}
    sources = _Sources(listing.root, {key: file for file, key in ids.items()})
    return FolderRecordings(
        data, sources, segments, speakers, rule, hints, account, listing=listing, turns=turns
    )


def as_estimated(recordings: FolderRecordings, known: Container[str], utterances: int) -> FolderRecordings:
    """Call each role by its name among the `known` speakers of an estimate that had so many `utterances`.

    A role has its recording's name before it only if it is in several, so it loses that when the others are
    removed. Release 0.3 pooled a role's recordings; but a corpus that has grown has new people in its roles.
    """
    new, pooled = dict[str, str](), set[str]()
    for key, turn in recordings.turns.items():
        if turn.speaker not in known:
            prefix = table_key(f"{stem_of(turn.file)}-")
            role = turn.speaker.removeprefix(prefix)
            if prefix + role in known:
                new[key] = prefix + role
            elif role in known and len(recordings.turns) <= utterances:
                new[key] = role
                pooled.add(role)
    if not new:
        return recordings
    if pooled:
        log.warning(
            "the estimate has one warp for %s in all recordings, where each may be another person; "
            "run `kaldi-vtln estimate` again to give each their own",
            ", ".join(sorted(pooled)[:8]),
        )
    utt2spk = recordings.data.utt2spk | new
    turns = {key: turn._replace(speaker=utt2spk[key]) for key, turn in recordings.turns.items()}
    old = {utt2spk[key]: name for key, name in recordings.data.utt2spk.items() if utt2spk[key] not in pooled}
    speakers = {name: recordings.speakers[own] for name, own in old.items() if own in recordings.speakers}
    data = DataDir(recordings.data.path, utt2spk, by_speaker(utt2spk))
    return replace(recordings, data=data, turns=turns, speakers=speakers)


def open_folder(request: Request, scope: Scope, stack: ExitStack) -> Dataset:
    """Find the speakers of a corpus as it ships, and compute their features."""
    recordings = folder_recordings(request.data, request.speakers or AUTO, request.hints)
    return computed_dataset(recordings, request, scope, stack)
