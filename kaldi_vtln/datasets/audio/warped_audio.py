"""The steps of `apply --audio` that folders and data directories share: giving each turn its warp."""

import os
import shutil
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.data_dir.copied_tables import check_new_dir
from kaldi_vtln.datasets.data_dir.normalised_dir import ApplyOptions
from kaldi_vtln.datasets.find_recordings import find_recordings, recorded_rule
from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings, as_estimated
from kaldi_vtln.datasets.folder.retiming import Timing
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import UnchangedFiles, was_edited_late
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.writing import Encoding
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.options import check_workers
from kaldi_vtln.progress import log, map_with_progress
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.user_edits import back_up, files_below, have_same_bytes
from kaldi_vtln.warp.audio_methods import AudioMethod, audio_method_of
from kaldi_vtln.warp.envelope import Turn
from kaldi_vtln.warp.speed_change import time_maps
from kaldi_vtln.warp.warped_file import write_warped


class NewFile(NamedTuple):
    """A warped sound file that is to be written."""

    name: Path  # within the new directory
    recording: str  # the id of the recording that it is made from
    turns: dict[str, Turn]  # by utterance
    timing: Timing | None = None  # once it is written, if its times have moved


def open_inputs(
    path: Path, out_dir: Path, new_dir: Path, options: ApplyOptions
) -> tuple[OutputDir, Recordings]:
    """Open the estimate in `out_dir` and the recordings at `path`, and check that `new_dir` may be used.

    The speakers are found as the estimate found them, unless the options give another rule.
    """
    stored = OutputDir(out_dir)
    rule, hints = (
        options.speakers or recorded_rule(stored.settings),
        options.hints(stored.settings.provenance),
    )
    recordings = find_recordings(path, rule, hints)
    if isinstance(recordings, FolderRecordings) and not stored.settings.per_utt:
        recordings = as_estimated(recordings, stored.entries, stored.totals.get("utterances_used", 0))
    if recordings.are_warped():
        raise VtlnError(f"{path} has audio that is already warped; use the original")
    check_new_dir(recordings.data, out_dir, new_dir)
    if options.audio and ((form := stored.settings.options.form).full or form.shift_basis):
        log.warning("audio gets only the warp of --method=%s", stored.settings.options.method)
    return stored, recordings


def _turns(keys: Iterable[str], recordings: Recordings, stored: OutputDir) -> dict[str, Turn]:
    """Give each of these utterances its warp and its place in its recording."""
    settings, turns = stored.settings, {}
    for key in keys:
        warp = stored.audio_warp(key if settings.per_utt else recordings.data.utt2spk[key])
        _, start, end, channel = recordings.segments[key]
        turns[key] = Turn(warp, start, np.inf if end == -1 else end, channel)
    return turns


def _within(recordings: Recordings, keys: Collection[str], length: int, sound: Sound) -> Tally:
    """Tally which of these utterances lie within a recording of `length` samples, and in its channels."""
    tally = Tally()
    for key in keys:
        try:
            segment = recordings.segments[key]
            segment.rows(key, length, sound.rate)
            if (segment.channel or 0) >= sound.channels > 1:
                raise UnreadableSound(f"{sound.name} has no channel {segment.channel}")
            tally.used.add(key)
        except UnreadableSound as error:
            tally.bad[key] = str(error)
    return tally


def planned_turns(
    recordings: Recordings, stored: OutputDir, tally: Tally
) -> Iterator[tuple[str, dict[str, Turn]]]:
    """Yield each recording that has turns to warp, with those turns by utterance.

    Utterances that have no audio go into `tally`. So do those that have bad audio and no warp.
    """
    lacking = kaldi_sorted(recordings.data.utt2spk.keys() - recordings.segments.keys())
    tally.absorb(Tally(missing=dict.fromkeys(lacking, "it has no audio")))
    for recording, keys in recordings.utterances.items():
        try:
            turns = _turns(keys, recordings, stored)
        except VtlnError:  # a warp is missing, which is no error if that utterance's audio is bad
            try:
                with recordings.open(recording) as sound:
                    found = _within(recordings, keys, sum(map(len, sound.blocks())), sound)
            except UnreadableSound as error:
                found = Tally(bad=dict.fromkeys(keys, str(error)))
            tally.absorb(Tally(bad=found.bad))
            turns = _turns(kaldi_sorted(found.used), recordings, stored)
        if turns:
            yield recording, turns


def distinct_names(choices: list[tuple[Path, Path]]) -> list[Path]:
    """Choose each new file's name: the first of its two, unless another file could have that too."""
    counts = Counter(name for own in choices for name in set(own))
    names = [first if counts[first] == 1 else second for first, second in choices]
    if len(set(names)) < len(names):
        raise VtlnError(
            f"two recordings would be written to {Counter(names).most_common(1)[0][0]}; rename one"
        )
    return names


def method_of(stored: OutputDir, options: ApplyOptions) -> AudioMethod:
    """Choose how to warp the audio: as the options say, or else as the estimate recorded."""
    return audio_method_of(options.audio_method or stored.settings.audio_method)


def write_one(
    recordings: Recordings,
    stage: Path,
    encoding: Callable[[Sound], Encoding],
    method: AudioMethod,
    new: NewFile,
) -> tuple[Tally, Timing | None]:
    """Write one warped file, and give the tally of its utterances and, if its times moved, its timing.

    If none of its utterances can be used, no file is left.
    """
    (stage / new.name).parent.mkdir(parents=True, exist_ok=True)
    turns, timing = list(new.turns.values()), None
    try:
        with recordings.open(new.recording) as sound:
            length = write_warped(sound, turns, stage / new.name, encoding(sound), method)
        if not length:
            raise UnreadableSound(f"{sound.name} has no samples")
        tally = _within(recordings, new.turns, length, sound)
        tally.partial = {new.recording: sound.shortfall} if sound.shortfall else {}
        timing = (
            Timing(sound.rate, length / sound.rate, time_maps(turns, sound.channels))
            if method.moves_times
            else None
        )
    except UnreadableSound as error:
        tally = Tally(bad=dict.fromkeys(new.turns, str(error)))
    if not tally.used:
        (stage / new.name).unlink(missing_ok=True)
    return tally, timing


def write_all(
    recordings: Recordings,
    files: list[NewFile],
    stage: Path,
    tally: Tally,
    encoding: Callable[[Sound], Encoding],
    method: AudioMethod,
    num_workers: int,
) -> list[NewFile]:
    """Write warped files into `stage`, and give those that could be made, with their timings.

    `encoding` chooses the format of each. Their utterances are counted in `tally`, and it is an error if most
    are bad.
    """
    check_workers(num_workers)
    written, write = [], partial(write_one, recordings, stage, encoding, method)
    outcomes = map_with_progress(write, files, what="warping", num_workers=num_workers)
    for new, (own, timing) in zip(files, outcomes, strict=True):
        tally.absorb(own)
        if own.used:
            written.append(new._replace(timing=timing))
    tally.check(str(recordings.data.path))
    return written


def keep_others(
    new_dir: Path, folders: set[str], stage: Path, earlier: UnchangedFiles, stale: Collection[str]
) -> None:
    """Carry over to `stage` what else is in the folders that it will replace, such as transcripts.

    Only the files of an `earlier` run may be replaced, or dropped if they are `stale`. Any other that is in
    the way is an error. One that may have been edited, for all that its mark tells, is backed up.
    """
    doubtful = []
    for top in (new_dir / folder for folder in sorted(folders)):
        inside = [f"{top.name}/{each}" for each in os.listdir(top)] if top.is_dir() else [top.name]
        for name in files_below(new_dir, inside):
            old, new = new_dir / name, stage / name
            if not new.exists() and name not in stale:
                new.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(old, new, follow_symlinks=False)
            elif name in earlier.checksums or have_same_bytes(old, new):
                continue
            elif name in earlier.audio or name in earlier.copied:
                if was_edited_late(new_dir, name, new):
                    raise _in_the_way(old)
                doubtful.append(name)
            elif old.exists():
                raise _in_the_way(old)
    back_up(new_dir, doubtful)


def _in_the_way(file: Path) -> VtlnError:
    """Make the error for a file of the user's that a rerun would replace."""
    return VtlnError(
        f"{file} is not from `apply --audio`, or has been changed since; "
        "move it away, remove it, or name another directory"
    )
