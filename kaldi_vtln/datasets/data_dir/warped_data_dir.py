"""`apply --audio` on a data directory: another one, with warped recordings and no features."""

import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.datasets.audio.warped_audio import (
    NewFile,
    distinct_names,
    keep_others,
    method_of,
    open_inputs,
    planned_turns,
    write_all,
)
from kaldi_vtln.datasets.data_dir.copied_tables import copy_tables, replaceable_files
from kaldi_vtln.datasets.data_dir.normalised_dir import ApplyOptions
from kaldi_vtln.datasets.data_dir.retimed_tables import move_times
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import (
    MARK_FILE,
    UnchangedFiles,
    unchanged_files,
    write_audio_mark,
)
from kaldi_vtln.formats.kaldi.data_dir import DataDirWriter, write_data_dir
from kaldi_vtln.formats.sound.writing import KALDI_WAV
from kaldi_vtln.progress import log
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.user_edits import recorded_names
from kaldi_vtln.warp.envelope import Turn

_AUDIO_DIR = "wav"
# Turns that overlap by no more than this are taken to meet, as their times are rounded.
# Chosen by hand; no measurement is recorded.
_SHORTEST_OVERLAP_SECONDS = 0.05


def _clash(one: Turn, other: Turn) -> bool:
    """Tell whether two turns need different warps at the same time in the same channel."""
    same_channel = None in (one.channel, other.channel) or one.channel == other.channel
    overlap = min(one.end, other.end) - max(one.start, other.start)
    return same_channel and one.warp != other.warp and overlap > _SHORTEST_OVERLAP_SECONDS


def _copies(
    recording: str, turns: dict[str, Turn], recordings: Recordings
) -> Iterator[tuple[str, dict[str, Turn]]]:
    """Share out a recording's turns among copies of it, and yield each copy's `wav.scp` key and turns.

    There is more than one copy only if people with different warps speak at once.
    """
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
        yield key, own


def _names(key: str, recording: str, recordings: Recordings) -> tuple[Path, Path]:
    """Give the two names that a new sound file could have: by its source's stem, and by its key.

    The stem serves only for the first copy of a plain file with no spaces in its name. Otherwise both names
    are by the key.
    """
    source, escaped = Path(recordings.sources[recording]), quote(key, safe="+@,=", errors="surrogateescape")
    by_key = Path(_AUDIO_DIR, escaped.replace("..", "%2E%2E") + ".wav")
    is_plain = os.path.isfile(source) and source.stem.split() == [source.stem] and key == recording
    return Path(_AUDIO_DIR, f"{source.stem}.wav") if is_plain else by_key, by_key


def _index(new: DataDirWriter, new_dir: Path, written: dict[str, NewFile]) -> None:
    """Point `wav.scp` at the new files, and add any further copies to `segments` and the `reco2` tables."""
    new.tables["wav.scp"] = {key: str(new_dir.resolve() / file.name) for key, file in written.items()}
    by_recording = [table for name, table in new.tables.items() if name.startswith("reco2")]
    for key, (_, recording, turns, _) in written.items():
        if key == recording:
            continue
        for table in by_recording:
            table |= {key: table[recording]} if recording in table else {}
        for utterance in turns.keys() & (segments := new.tables["segments"]).keys():
            segments[utterance] = key + segments[utterance].removeprefix(recording)


def write_warped_data_dir(path: Path, out_dir: Path, new_dir: Path, options: ApplyOptions) -> None:
    """Write a copy of the data directory at `path`, with its audio warped as `out_dir` says."""
    if os.path.isdir(path) and not (path / "wav.scp").exists():
        raise VtlnError(f"{path} has no wav.scp, and --audio needs the audio")
    if options.audio_format != ApplyOptions.audio_format:
        raise VtlnError("Kaldi reads only WAV files, so --audio-format is for a folder, not a data directory")
    stored, recordings = open_inputs(path, out_dir, new_dir, options)
    tally = Tally()
    method = method_of(stored, options)
    copies = [
        (key, recording, own)
        for recording, turns in planned_turns(recordings, stored, tally)
        for key, own in _copies(recording, turns, recordings)
    ]
    names = distinct_names([_names(key, recording, recordings) for key, recording, _ in copies])
    keys = {name: key for name, (key, _, _) in zip(names, copies, strict=True)}
    files = [NewFile(name, *copy[1:]) for name, copy in zip(names, copies, strict=True)]
    owned = [*replaceable_files(new_dir, recordings.data, audio=True), _AUDIO_DIR]
    owned += recorded_names(new_dir, MARK_FILE)  # so that the copies of files that the input has lost go too
    with write_data_dir(
        new_dir, owned=owned, claim=MARK_FILE, marker="wav.scp", unguarded=[_AUDIO_DIR]
    ) as new:
        written = write_all(
            recordings, files, new.stage, tally, lambda _: KALDI_WAV, method, options.num_threads
        )
        earlier = unchanged_files(new_dir)
        keep_others(new_dir, {_AUDIO_DIR}, new.stage, earlier, stale=earlier.audio)
        audio = [file.name.as_posix() for file in written]
        write_audio_mark(new.stage, audio, [], UnchangedFiles({}, {}, {}), stored.record_for(path))
        copy_tables(recordings.data, new, tally.used)
        _index(new, new_dir, by_key := {keys[file.name]: file for file in written})
        if method.moves_times:
            move_times(path, new, by_key, options.hints(stored.settings.provenance))
    log.info("wrote %s, with the audio of %s", new_dir, tally)
