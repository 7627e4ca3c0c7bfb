"""`apply --audio`: the recordings again, with each speaker's warp."""

import os
import shutil
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from kaldi_vtln.api.output_dir import OutputDir
from kaldi_vtln.atomic import new_files
from kaldi_vtln.audio.envelope import Turn
from kaldi_vtln.audio.sound_files import UnreadableSound, is_sound_file, write_warped
from kaldi_vtln.corpus.tally import Tally
from kaldi_vtln.corpus.workers import forked_map
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.inputs.recordings import Recordings, find_recordings
from kaldi_vtln.kaldi.archive_marks import MARK_FILE, marked_audio, unchanged_audio, write_audio_mark
from kaldi_vtln.kaldi.data_dir import DataDirWriter, write_data_dir
from kaldi_vtln.kaldi.wav_scp import open_recording
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.outputs.copied_tables import check_new_dir, copy_tables, replaceable_files
from kaldi_vtln.progress import log, progress

_AUDIO_DIR = "wav"
_SHORTEST_OVERLAP = 0.05  # seconds; rounded times overlap by less


class _Copy(NamedTuple):
    """One new file. A recording gets several if people with different warps speak at once."""

    key: str  # in the new wav.scp
    recording: str
    turns: dict[str, Turn]  # by utterance


def _clash(one: Turn, other: Turn) -> bool:
    same_channel = None in (one.channel, other.channel) or one.channel == other.channel
    overlap = min(one.end, other.end) - max(one.start, other.start)
    return same_channel and one.warp != other.warp and overlap > _SHORTEST_OVERLAP


def _copies(recording: str, keys: list[str], recordings: Recordings, stored: OutputDir) -> Iterator[_Copy]:
    settings, turns = stored.settings, {}
    for key in keys:
        facts = stored.warp_facts(key if settings.per_utt else recordings.data.utt2spk[key])
        _, start, end, channel = recordings.segments[key]
        turns[key] = Turn(settings.audio_warp(facts), start, np.inf if end == -1 else end, channel)
    layers: list[tuple[dict[str, Turn], list[Turn]]] = []  # each with the turns that have not ended
    for key, turn in sorted(turns.items(), key=lambda item: item[1].start):
        for _, going in layers:
            going[:] = [other for other in going if other.end > turn.start]
        free = next((layer for layer in layers if not any(_clash(turn, other) for other in layer[1])), None)
        if free is None:
            layers.append(free := ({}, []))
        free[0][key] = turn
        free[1].append(turn)
    for number, (own, _) in enumerate(layers, 1):
        key = f"{recording}-vtln{number}" if number > 1 else recording
        while number > 1 and key in recordings.sources:
            key += "_"
        yield _Copy(key, recording, own)


def _within(recordings: Recordings, keys: Iterable[str], length: int, rate: int) -> Tally:
    """Which segments a recording with so many samples holds."""
    tally = Tally()
    for key in keys:
        try:
            recordings.segments[key].rows(key, length, rate)
            tally.used.add(key)
        except UnreadableSound as error:
            tally.bad[key] = str(error)
    return tally


def _planned(recordings: Recordings, stored: OutputDir, tally: Tally) -> Iterator[_Copy]:
    lacking = kaldi_sorted(recordings.data.utt2spk.keys() - recordings.segments.keys())
    tally.absorb(Tally(missing=dict.fromkeys(lacking, "it has no audio")))
    for recording, keys in recordings.utterances.items():
        try:
            yield from _copies(recording, keys, recordings, stored)
        except VtlnError:  # a warp is missing, which is in order if the estimate could not read that either
            try:
                with open_recording(recordings.sources[recording]) as sound:
                    found = _within(recordings, keys, sum(map(len, sound.blocks())), sound.rate)
            except UnreadableSound as error:
                found = Tally(bad=dict.fromkeys(keys, str(error)))
            tally.absorb(Tally(bad=found.bad))
            yield from _copies(recording, kaldi_sorted(found.used), recordings, stored)


def _names(copies: list[_Copy], recordings: Recordings) -> list[Path]:
    """Each file keeps its stem where that is its own, and in a folder its place."""
    choices = []
    for copy in copies:
        source = Path(recordings.sources[copy.recording])
        if recordings.root:
            choices.append(
                (source.relative_to(recordings.root).with_suffix(""), source.relative_to(recordings.root))
            )
        else:
            by_key = Path(
                _AUDIO_DIR, quote(copy.key, safe="+@,=", errors="surrogateescape").replace("..", "%2E%2E")
            )
            is_plain = (
                os.path.isfile(source) and source.stem.split() == [source.stem] and copy.key == copy.recording
            )
            choices.append((Path(_AUDIO_DIR, source.stem) if is_plain else by_key, by_key))
    counts = Counter(name for own in choices for name in set(own))
    names = [first if counts[first] == 1 or second.suffix == ".wav" else second for first, second in choices]
    names = [Path(f"{name}.wav") for name in names]
    if len(set(names)) < len(names):
        raise VtlnError(
            f"two recordings would be written to {Counter(names).most_common(1)[0][0]}; rename one"
        )
    return names


def _write(recordings: Recordings, stage: Path, job: tuple[_Copy, Path]) -> Tally:
    """Kaldi reads only 16 bits."""
    (copy, name), for_kaldi, tally = job, not recordings.root, Tally()
    (stage / name).parent.mkdir(parents=True, exist_ok=True)
    try:
        with open_recording(recordings.sources[copy.recording]) as sound:
            length = write_warped(sound, list(copy.turns.values()), stage / name, sixteen_bits=for_kaldi)
        tally = _within(recordings, copy.turns, length, sound.rate)
    except UnreadableSound as error:
        tally.bad = dict.fromkeys(copy.turns, str(error))
    if not tally.used:
        (stage / name).unlink(missing_ok=True)
    return tally


def _write_all(
    recordings: Recordings, jobs: list[tuple[_Copy, Path]], stage: Path, tally: Tally, workers: int
) -> list[tuple[_Copy, Path]]:
    """Those that could be read."""
    written, counts = [], forked_map(partial(_write, recordings, stage), jobs, workers)
    for job, own in zip(jobs, progress(counts, total=len(jobs), what="warping"), strict=True):
        tally.absorb(own)
        written += [job] * bool(own.used)
    tally.check(str(recordings.data.path))
    return written


def _keep_others(
    new_dir: Path, folders: set[str], stage: Path, ours: Collection[str], stale: Collection[str]
) -> None:
    """The folders are replaced whole, so what else is in them, such as transcripts, is carried over."""
    for top in (new_dir / name for name in folders):
        for file in top.rglob("*") if top.is_dir() else [top]:
            name = file.relative_to(new_dir)
            if (stage / name).is_file() and file.exists() and str(name) not in ours:
                raise VtlnError(f"{file} is not from `apply --audio`; remove it or name another directory")
            if (
                (file.is_file() or file.is_symlink())
                and not (stage / name).exists()
                and str(name) not in stale
            ):
                (stage / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(file, stage / name, follow_symlinks=False)


def _index(new: DataDirWriter, new_dir: Path, written: list[tuple[_Copy, Path]]) -> None:
    """Point the tables at the new files."""
    new.tables["wav.scp"] = {copy.key: str(new_dir.resolve() / name) for copy, name in written}
    by_recording = [table for name, table in new.tables.items() if name.startswith("reco2")]
    for copy in (copy for copy, _ in written if copy.key != copy.recording):
        for table in by_recording:
            table |= {copy.key: table[copy.recording]} if copy.recording in table else {}
        for key in copy.turns.keys() & new.tables["segments"].keys():
            new.tables["segments"][key] = copy.key + new.tables["segments"][key].removeprefix(copy.recording)


def _check_folder(new_dir: Path) -> None:
    if is_sound_file(new_dir) and not new_dir.is_dir():
        raise VtlnError(f"the result is a folder, so do not call it {new_dir}; `warp-audio` writes one file")
    is_ours = marked_audio(new_dir) and not (new_dir / "wav.scp").exists()
    if not is_ours and new_dir.is_dir() and any(new_dir.glob("[!.]*")):
        raise VtlnError(
            f"{new_dir} is not empty, and is not a folder that `apply --audio` made; name another"
        )


def write_warped_audio(path: Path, out_dir: Path, new_dir: Path, num_workers: int = 1) -> None:
    """A folder like the one that was given, or from a data directory one that has no features."""
    if (path / "feats.scp").exists() and not (path / "wav.scp").exists():
        raise VtlnError(f"{path} has no wav.scp, and --audio needs the audio")
    stored, recordings, tally = OutputDir(out_dir), find_recordings(path), Tally()
    if recordings.are_warped():
        raise VtlnError(f"{path} has audio that is already warped; use the original")
    check_new_dir(recordings.data, out_dir, new_dir)
    if (form := stored.settings.options.form).full or form.shift_basis:
        log.warning("audio gets only the warp of --method=%s", stored.settings.options.method)
    copies = list(_planned(recordings, stored, tally))
    jobs = list(zip(copies, _names(copies, recordings), strict=True))
    ours, folders = unchanged_audio(new_dir), {name.parts[0] for _, name in jobs}
    record = {"data": str(path), "transforms": str(out_dir)}
    if recordings.root:
        _check_folder(new_dir)
        with new_files(new_dir, owned=folders, marker=MARK_FILE, claim=MARK_FILE) as stage:
            written = _write_all(recordings, jobs, stage, tally, num_workers)
            _keep_others(new_dir, folders, stage, ours, stale=())
            write_audio_mark(stage, [name for _, name in written], record, earlier=ours)
    else:
        owned = [*replaceable_files(new_dir, recordings.data, audio=True), *folders]
        with write_data_dir(new_dir, owned=owned, claim=MARK_FILE, marker="wav.scp") as new:
            written = _write_all(recordings, jobs, new.stage, tally, num_workers)
            _keep_others(new_dir, folders, new.stage, ours, stale=ours)
            write_audio_mark(new.stage, [name for _, name in written], record, earlier={})
            copy_tables(recordings.data, new, tally.used)
            _index(new, new_dir, written)
    log.info("wrote %s, with the audio of %s", new_dir, tally)
