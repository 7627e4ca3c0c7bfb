"""`apply --audio` on a corpus as it ships: the same tree, with warped recordings."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import cast

from kaldi_vtln.atomic import new_files
from kaldi_vtln.datasets.audio.warped_audio import (
    NewFile,
    distinct_names,
    keep_others,
    method_of,
    open_inputs,
    planned_turns,
    write_all,
)
from kaldi_vtln.datasets.data_dir.normalised_dir import ApplyOptions
from kaldi_vtln.datasets.folder.companions import Renamer, companions_of
from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE, marked_audio, unchanged_files, write_audio_mark
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.sound_files import is_sound_file, open_sound
from kaldi_vtln.formats.sound.writing import LOSSLESS, Encoding
from kaldi_vtln.progress import log
from kaldi_vtln.speech.tally import Tally


def _encoding(audio_format: str, sound: Sound) -> Encoding:
    """Choose the format of a recording's warped copy, by the value of `--audio-format`."""
    if audio_format == "same":
        return Encoding.of(sound, sound.container if sound.container in LOSSLESS else "WAV")
    return Encoding.of(sound, audio_format.upper())


def _names(root: Path, file: str, audio_format: str) -> tuple[Path, Path]:
    """Give the two names that a recording's warped copy could have.

    The first has the new suffix in place of the old. The second, for when two files share a stem, has it
    after the old.
    """
    name, suffix = Path(file), ".flac" if audio_format == "flac" else ".wav"
    if audio_format == "same":
        with suppress(UnreadableSound), open_sound(root / file, file) as sound:
            suffix = name.suffix if sound.container in LOSSLESS else suffix
    if name.suffix == suffix:
        return name, name
    return name.with_suffix(suffix), name.with_name(name.name + suffix)


def _check_folder(new_dir: Path) -> None:
    """Refuse a new folder that is named like a sound file, or is neither empty nor an earlier result."""
    if not new_dir.is_dir() and is_sound_file(new_dir):
        raise VtlnError(f"the result is a folder, so do not call it {new_dir}; `warp-audio` writes one file")
    is_ours = marked_audio(new_dir) and not (new_dir / "wav.scp").exists()
    if not is_ours and new_dir.is_dir() and any(new_dir.glob("[!.]*")):
        raise VtlnError(
            f"{new_dir} is not empty, and is not a folder that `apply --audio` made; name another"
        )


def _unclaimed(companions: dict[str, Path], new_dir: Path, ours: dict[str, str]) -> dict[str, Path]:
    """Leave out of the files to copy any that the user has put in `new_dir`, or has changed there.

    `ours` has the earlier copies that are unchanged, and so may be replaced.
    """
    theirs = [name for name in companions if name not in ours and os.path.lexists(new_dir / name)]
    if theirs:
        log.warning(
            "keeping %d files that you put in %s or changed, such as %s", len(theirs), new_dir, theirs[0]
        )
    return {name: companions[name] for name in companions.keys() - theirs}


def write_warped_folder(path: Path, out_dir: Path, new_dir: Path, options: ApplyOptions) -> None:
    """Write a copy of the corpus at `path`, with its audio warped as `out_dir` says.

    Transcripts, tables and all else among the recordings are copied, with the new names in them.
    """
    stored, found = open_inputs(path, out_dir, new_dir, options)
    tally, audio_format = Tally(), options.audio_format
    recordings = cast(FolderRecordings, found)
    _check_folder(new_dir)
    listing, planned = recordings.listing, dict(planned_turns(recordings, stored, tally))
    old = {recording: recordings.turns[next(iter(turns))].file for recording, turns in planned.items()}
    names = distinct_names([_names(listing.root, file, audio_format) for file in old.values()])
    files = [NewFile(name, *each) for name, each in zip(names, planned.items(), strict=True)]
    companions = companions_of(listing, path)
    tops = {name.parts[0] for name in names} | {name.split("/")[0] for name in companions}
    with new_files(new_dir, owned=tops, marker=MARK_FILE, claim=MARK_FILE, unguarded=tops) as stage:
        encoding, method = partial(_encoding, audio_format), method_of(stored, options)
        written = write_all(recordings, files, stage, tally, encoding, method, options.num_threads)
        earlier = unchanged_files(new_dir)  # only now, so that an edit made during the warping counts too
        companions = _unclaimed(companions, new_dir, earlier.copied)
        renamer = Renamer(listing, {old[file.recording]: file.name.as_posix() for file in written}, new_dir)
        timings = {old[file.recording]: file.timing for file in written if file.timing}
        left_out = {
            name for name, source in companions.items() if not renamer.copy(source, stage, name, timings)
        }
        keep_others(new_dir, tops, stage, earlier, stale=left_out)
        audio = [file.name.as_posix() for file in written]
        write_audio_mark(stage, audio, companions.keys() - left_out, earlier, stored.record_for(path))
    if audio_format == "wav" and any(file.lower().endswith(".flac") for file in old.values()):
        log.info("FLAC files have become WAV files; `audio_format=same` keeps them")
    log.info(
        "wrote %s, with the audio of %s, and %d other files", new_dir, tally, len(companions) - len(left_out)
    )
