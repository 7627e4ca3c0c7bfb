"""Which recordings there are, and who speaks in them: in a folder, one file, or a directory's `wav.scp`."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from kaldi_vtln.audio.sound_files import is_sound_file
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi.archive_marks import archives_of, is_marked_audio, marked_audio
from kaldi_vtln.kaldi.data_dir import DataDir, read_data_dir
from kaldi_vtln.kaldi.text import read_table
from kaldi_vtln.kaldi.wav_scp import Segment
from kaldi_vtln.keys import by_speaker, kaldi_sorted, table_key
from kaldi_vtln.progress import log


@dataclass(frozen=True)
class Recordings:
    data: DataDir
    sources: dict[str, str] | dict[str, Path]  # by recording: entries of wav.scp, or a folder's files
    segments: dict[str, Segment]  # of each utterance that has audio
    root: Path | None = None  # of a folder's files

    @cached_property
    def utterances(self) -> dict[str, list[str]]:
        """Of each recording that has any."""
        return by_speaker({key: segment.recording for key, segment in self.segments.items()})

    def are_warped(self) -> bool:
        entries = list(map(str, self.sources.values()))
        return is_marked_audio(map(Path, entries) if self.root else archives_of(entries, "wav"))


def _sound_files(folder: Path, above: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Links are followed. Hidden files are passed over, and so is what an earlier run left among the rest."""
    if (real := os.path.realpath(folder)) in above:
        return
    try:
        entries = [entry for entry in os.scandir(folder) if not entry.name.startswith(".")]
    except OSError as error:
        log.warning("passing over %s: %s", folder, error.strerror)
        return
    for entry in entries:
        path = folder / entry.name
        if not os.path.isdir(path):
            yield from [path] * is_sound_file(path)
        elif marked_audio(path):
            log.info("passing over %s, which holds warped audio", path)
        else:
            yield from _sound_files(path, above | {real})


def is_audio(path: Path) -> bool:
    """Whether it has no features, and may have recordings."""
    if not os.path.isdir(path):
        return os.path.exists(path)
    if os.path.exists(path / "feats.scp"):
        return False
    return os.path.exists(path / "wav.scp") or not os.path.exists(path / "utt2spk") or any(_sound_files(path))


def _unique(choices: Sequence[Sequence[str]]) -> list[str]:
    """For each thing, the first of its names that no other thing has among its own."""
    keys = [[table_key(name) for name in names] for names in choices]
    counts = Counter(key for own in keys for key in set(own))
    chosen = [next((key for key in own if counts[key] == 1), own[-1]) for own in keys]
    if len(set(chosen)) < len(chosen):
        twice = Counter(chosen).most_common(1)[0][0]
        raise VtlnError(f"two names become {twice} when white space is written as in a URL; rename one")
    return chosen


def _in_folder(path: Path) -> Recordings:
    root, files = (path, sorted(_sound_files(path))) if path.is_dir() else (path.parent, [path])
    if not files:
        raise VtlnError(f"{path} has no feats.scp, no wav.scp and no sound files")
    names = [file.relative_to(root) for file in files]
    keys = _unique([(name.stem, str(name.with_suffix("")), str(name)) for name in names])
    tops = {name.parts[0]: len(name.parts) > 1 for name in names}
    speakers = _unique([[top] if is_folder else [Path(top).stem, top] for top, is_folder in tops.items()])
    if (
        len(tops) == 1
        and min(len(name.parts) for name in names) > 2
        and len({name.parts[1] for name in names}) > 1
    ):
        inner = root / names[0].parts[0]
        log.warning(
            "taking all of %s for one speaker; if its folders are the speakers, give %s itself", inner, inner
        )
    speaker_of = dict(zip(tops, speakers, strict=True))
    utt2spk = {key: speaker_of[name.parts[0]] for key, name in zip(keys, names, strict=True)}
    data = DataDir(path, utt2spk, by_speaker(utt2spk))
    return Recordings(data, dict(zip(keys, files, strict=True)), {key: Segment(key) for key in keys}, root)


def _in_data_dir(path: Path) -> Recordings:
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
    segments = {
        key: each for key, each in listed.items() if key in data.utt2spk and each.recording in sources
    }
    return Recordings(data, sources, segments)


def find_recordings(path: Path) -> Recordings:
    """In a folder, each sub-folder is a speaker, a loose file is its own, and a stem is an utterance's id."""
    if not os.path.exists(path):
        raise VtlnError(f"{path}: no such data directory, folder or file")
    return _in_data_dir(path) if (path / "wav.scp").exists() else _in_folder(path)
