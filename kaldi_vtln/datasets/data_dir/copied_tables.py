"""Copying all but the features to a new data directory, and checking what may be replaced there."""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from kaldi_vtln.datasets.data_dir.stored_features import speakers_of
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE, marked_audio
from kaldi_vtln.formats.kaldi.data_dir import DataDir, DataDirWriter, is_split
from kaldi_vtln.formats.kaldi.text import read_table, words
from kaldi_vtln.progress import log

# The files that are written anew, and so are never copied.
_REMADE = ("feats.scp", "cmvn.scp", "feats.ark", "cmvn.ark", "utt2spk", "spk2utt", "spk2gender")


def check_new_dir(data: DataDir, out_dir: Path, new_dir: Path) -> None:
    """Refuse a new directory that is one of the inputs, or has warps that Kaldi would apply again."""
    if new_dir.resolve() in (data.path.resolve(), out_dir.resolve()):
        raise VtlnError(f"{new_dir} is an input, and inputs are never written to; name a new directory")
    if any((new_dir / name).exists() for name in ("spk2warp", "utt2warp")):
        raise VtlnError(
            f"{new_dir} has a spk2warp or utt2warp, which steps/make_mfcc.sh would apply; name another"
        )


def replaceable_files(new_dir: Path, data: DataDir, *, audio: bool = False) -> list[str]:
    """List what an earlier `apply` left in `new_dir`, with the splits that Kaldi has made of it.

    `audio` says whether this run is `apply --audio`. If the directory is not from the same kind of run, any
    file that would be in the way is an error.
    """
    names = os.listdir(new_dir) if new_dir.is_dir() else []
    ours = [name for name in names if _kind(name) or name in (*_REMADE, MARK_FILE, "conf") or is_split(name)]
    if MARK_FILE in names and bool(marked_audio(new_dir)) == audio:
        return ours
    if taken := ours + [name for name in names if (data.path / name).is_file()]:
        command = "`apply --audio`" if audio else "`apply`"
        raise VtlnError(
            f"{new_dir} has a {taken[0]} that {command} did not make; remove it or name another directory"
        )
    return []


def is_table(name: str) -> bool:
    """Tell whether a file of this name in a data directory is keyed by utterance, speaker or recording."""
    return _kind(name) is not None


def _kind(name: str) -> str | None:
    """Tell by a file's name whether it is keyed by "utterance", "speaker" or "recording", or is no table."""
    if Path(name).suffix not in ("", ".scp"):
        return None
    if name.startswith("utt2") or name in ("text", "segments", "vad.scp"):
        return "utterance"
    if name.startswith("spk2"):
        return "speaker"
    return "recording" if name.startswith("reco2") or name == "wav.scp" else None


def copy_tables(data: DataDir, new: DataDirWriter, utterances: Collection[str]) -> None:
    """Copy a data directory's tables to a new one, tidied, and cut down to these utterances.

    Its other files and its configs are copied as they are, except for archives and hidden files.
    """
    stage, speakers = new.stage, {data.utt2spk[utt] for utt in utterances}
    new.tables["utt2spk"] = {utt: data.utt2spk[utt] for utt in utterances}
    sexes = {name: info.sex for name, info in speakers_of(data).items() if info.sex}
    if speakers <= sexes.keys():
        new.tables["spk2gender"] = {speaker: sexes[speaker] for speaker in speakers}
    elif (data.path / "spk2gender").exists():
        log.warning("leaving out spk2gender: Kaldi's scripts need m or f for every speaker")
    segments = data.optional_table("segments")
    recordings = {word for utt in utterances for word in words(segments.get(utt, utt))[:1]}
    keys = {"utterance": utterances, "speaker": speakers, "recording": recordings}
    for file in data.path.iterdir():
        if file.name in (*_REMADE, MARK_FILE) or file.name.startswith(".") or file.suffix == ".ark":
            continue
        if file.is_file() and (kind := _kind(file.name)):
            table = read_table(file, allow_empty=True)
            tidy = str if file.suffix == ".scp" else lambda row: " ".join(words(row))
            new.tables[file.name] = {key: tidy(row) for key, row in table.items() if key in keys[kind]}
        elif file.is_file():
            shutil.copyfile(file, stage / file.name)
        elif file.name == "conf":
            (stage / "conf").mkdir()
            for config in file.glob("*.conf"):
                shutil.copyfile(config, stage / "conf" / config.name)
