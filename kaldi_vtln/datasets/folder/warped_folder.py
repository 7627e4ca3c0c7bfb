"""`apply --audio` on a corpus as it ships: the same tree, with warped recordings."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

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
from kaldi_vtln.datasets.folder.companions import Copier
from kaldi_vtln.datasets.folder.earlier_tree import EarlierTree, stale_files, unclaimed
from kaldi_vtln.datasets.folder.folder_recordings import FolderRecordings
from kaldi_vtln.datasets.folder.renaming import Renamer
from kaldi_vtln.datasets.folder.unmoved_times import UnmovedTimes
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.listing import Listing, is_packed
from kaldi_vtln.formats.annotations.plain_files import ARCHIVE_SUFFIXES, UNMOVED_LIST, UNMOVED_SUFFIX
from kaldi_vtln.formats.kaldi.archive_marks import (
    MARK_FILE,
    UnchangedFiles,
    marked_audio,
    unchanged_files,
    write_audio_mark,
)
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.sound_files import is_sound_file, open_sound
from kaldi_vtln.formats.sound.writing import LOSSLESS, Encoding
from kaldi_vtln.progress import counted, log
from kaldi_vtln.speech.tally import Tally

# These are left out, since they hold the unwarped speech or would have Kaldi warp it again.
_LEFT_SUFFIXES = (*ARCHIVE_SUFFIXES, ".ark", ".arrow")
_LEFT_NAMES = ("feats.scp", "cmvn.scp", "spk2warp", "utt2warp", MARK_FILE, UNMOVED_LIST)


def encoding_of_copy(audio_format: str, sound: Sound) -> Encoding:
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


def check_folder(new_dir: Path) -> None:
    """Refuse a new folder that is named like a sound file, or is neither empty nor an earlier result."""
    if not new_dir.is_dir() and is_sound_file(new_dir):
        raise VtlnError(f"the result is a folder, so do not call it {new_dir}; `warp-audio` writes one file")
    is_ours = marked_audio(new_dir) and not (new_dir / "wav.scp").exists()
    if not is_ours and new_dir.is_dir() and any(new_dir.glob("[!.]*")):
        raise VtlnError(
            f"{new_dir} is not empty, and is not a folder that `apply --audio` made; name another"
        )


def _is_left_out(root: Path, name: str) -> bool:
    """Tell whether a file may hold the unwarped speech, or would have Kaldi warp it again."""
    if not name.lower().endswith(".parquet"):
        return name.lower().endswith(_LEFT_SUFFIXES) or posixpath.basename(name) in _LEFT_NAMES
    try:
        return is_packed(root / name)
    except VtlnError:  # it cannot be opened, which was told when the corpus was read
        return True


def _companions(listing: Listing, data: Path) -> dict[str, Path]:
    """List the files to copy along with a corpus's recordings, by their paths in the new folder.

    `data` is the corpus as the user named it. If that is a manifest outside the tree of its files, it goes at
    the top.
    """
    left = {name for name in listing.others if _is_left_out(listing.root, name)}
    if left:
        log.info("leaving out %d archives, shards or files of features, such as %s", len(left), min(left))
    found = {name: listing.root / name for name in listing.others if name not in left}
    if (
        data.is_file()
        and data.name not in listing.sounds
        and not Path(os.path.abspath(data)).is_relative_to(os.path.abspath(listing.root))
    ):
        found.setdefault(data.name, data)
    return {name: file for name, file in found.items() if os.path.isfile(file)}


class NewTree(NamedTuple):
    """A corpus's copy while it is being made. Whoever writes its audio fills in the last three attributes.

    Attributes:
        stage: Where the files are written.
        companions: The other files to copy, by their paths in the new folder.
        audio: The paths of the files that hold warped audio.
        written: What became of each sound file of the listing.
        untrue: By the path of a file in `audio`: which of the times in it are no longer true.
    """

    stage: Path
    companions: dict[str, Path]
    audio: list[str]
    written: dict[str, NewFile]
    untrue: dict[str, str]


def _copy_companions(
    recordings: FolderRecordings, companions: dict[str, Path], new: NewTree, new_dir: Path
) -> list[str]:
    """Copy to the stage those `companions` that the user has not changed, and give their names there."""
    if not (new.companions or new.untrue):
        return []
    unmoved = UnmovedTimes(new.stage)
    for name, cause in new.untrue.items():
        unmoved.keep(recordings.listing.root / name, name, cause)
    renamer = Renamer(
        recordings.listing, {old: file.name.as_posix() for old, file in new.written.items()}, new_dir
    )
    timings = {old: file.timing for old, file in new.written.items() if file.timing}
    copier = Copier(recordings.listing, recordings.hints, renamer, timings, unmoved)
    for name in new.companions.keys() - companions.keys() if timings else ():
        unmoved.add_edited(name)
    copied = [copier.copy(source, name) for name, source in sorted(companions.items())]
    unmoved.account.warn(recordings.account)
    return copied + unmoved.write_list()


@contextmanager
def new_tree(
    recordings: FolderRecordings, stored: OutputDir, new_dir: Path, names: list[Path]
) -> Iterator[NewTree]:
    """Yield a place to write audio under some `names`, and then add the corpus's other files and the mark.

    If all succeeds, they replace what an earlier run made of the corpus in `new_dir`.
    """
    path = recordings.data.path
    companions, tree = _companions(recordings.listing, path), EarlierTree.read(new_dir, path)
    copy_names = {name + suffix for name in companions for suffix in ("", UNMOVED_SUFFIX)} | {UNMOVED_LIST}
    tops = {name.parts[0] for name in names} | {name.split("/")[0] for name in copy_names | tree.own}
    with new_files(new_dir, owned=tops, marker=MARK_FILE, claim=MARK_FILE, unguarded=tops) as stage:
        yield (new := NewTree(stage, companions, [], {}, {}))
        earlier = unchanged_files(new_dir)  # only now, so that an edit made during the warping counts too
        copied = _copy_companions(recordings, unclaimed(companions, new_dir, earlier.copied), new, new_dir)
        fresh = {*new.audio, *copied}
        stale = stale_files(new_dir, (tree.own | copy_names) - fresh, earlier, copy_names)
        keep_others(new_dir, tops, stage, earlier, stale)
        kept = UnchangedFiles(*({n: own[n] for n in own if n not in stale} for own in vars(earlier).values()))
        write_audio_mark(
            stage, new.audio, copied, kept, stored.record_for(path) | tree.record(new_dir, fresh | stale)
        )


def write_warped_folder(path: Path, out_dir: Path, new_dir: Path, options: ApplyOptions) -> None:
    """Write a copy of the corpus at `path`, with its audio warped as `out_dir` says.

    Transcripts, tables and all else among the recordings are copied, with the new names in them. What an
    earlier run made of files that the corpus no longer has is removed.
    """
    stored, found = open_inputs(path, out_dir, new_dir, options)
    tally, audio_format = Tally(), options.audio_format
    recordings = cast(FolderRecordings, found)
    check_folder(new_dir)
    listing, planned = recordings.listing, dict(planned_turns(recordings, stored, tally))
    old = {recording: recordings.turns[next(iter(turns))].file for recording, turns in planned.items()}
    names = distinct_names([_names(listing.root, file, audio_format) for file in old.values()])
    files = [NewFile(name, *each) for name, each in zip(names, planned.items(), strict=True)]
    with new_tree(recordings, stored, new_dir, names) as new:
        encoding, method = partial(encoding_of_copy, audio_format), method_of(stored, options)
        for file in write_all(recordings, files, new.stage, tally, encoding, method, options.num_threads):
            new.audio.append(file.name.as_posix())
            new.written[old[file.recording]] = file
    if audio_format == "wav" and any(file.lower().endswith(".flac") for file in old.values()):
        log.info("FLAC files have become WAV files; `audio_format=same` keeps them")
    others = counted(len(new.companions), "other file")
    log.info("wrote %s, with the audio of %s, and %s", new_dir, tally, others)
