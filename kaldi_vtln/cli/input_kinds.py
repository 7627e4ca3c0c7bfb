"""The table of the kinds of dataset that `train`, `estimate`, `apply` and `evaluate` take."""

import importlib
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_vtln.datasets.alignments import Alignments, open_alignments
from kaldi_vtln.datasets.request import FrontEndOptions, Request, is_cut_manifest
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.formats.annotations.listing import is_packed, walk
from kaldi_vtln.formats.annotations.rules import AUTO
from kaldi_vtln.formats.annotations.tables.json_heads import has_json_rows
from kaldi_vtln.formats.sound.sound_files import is_sound_file
from kaldi_vtln.speech.contents import Scope
from kaldi_vtln.speech.dataset import Dataset


class InputKind(NamedTuple):
    """How the commands recognise, read and write one kind of dataset.

    Functions are named as "module:function", so that only those that are used are imported.
    """

    recognises: Callable[[Path], bool]  # tells whether a path is of this kind
    open: str  # opens the dataset, with the arguments of `open_data_dir`
    apply: str  # writes normalised features, with those of `apply_to_data_dir`
    apply_audio: str | None  # writes warped audio, with those of `write_warped_folder`
    clips: str = "evaluation.clips:clips_of_recordings"  # cuts out transcribed utterances for `evaluate`
    has_speakers: bool = True  # whether the dataset says who speaks, so that `--speakers` does not apply


def _is_cuts(path: Path) -> bool:
    """Tell whether a path is a manifest of lhotse's cuts. NeMo's manifests have the same suffixes."""
    return is_cut_manifest(path) and not (os.path.isfile(path) and has_json_rows(path))


def is_shar_dir(path: Path) -> bool:
    """Tell whether a directory holds lhotse's Shar: numbered shards, or archives with no `shard_size`."""
    if not os.path.isdir(path) or any(os.path.exists(path / name) for name in ("utt2spk", "feats.scp")):
        return False
    unsharded = any(os.path.exists(path / f"{field}.tar") for field in ("features", "recording"))
    return any(path.glob("cuts.[0-9]*.jsonl*")) or (unsharded and any(path.glob("cuts.jsonl*")))


def is_audio_data_dir(path: Path) -> bool:
    """Tell whether a path is a Kaldi data directory that has audio and no features."""
    return os.path.exists(path / "wav.scp") and not os.path.exists(path / "feats.scp")


def is_folder(path: Path) -> bool:
    """Tell whether a path is a file, or a folder that may have recordings, and not a data directory."""
    if not os.path.isdir(path):
        return os.path.exists(path)
    if os.path.exists(path / "feats.scp") or os.path.exists(path / "wav.scp"):
        return False
    return not os.path.exists(path / "utt2spk") or any(map(is_sound_file, walk(path)))


_CUTS = (
    "lhotse.manifests:open_manifest",
    "lhotse.manifests:apply_to_manifest",
    None,
    "lhotse.cut_clips:clips_of_cuts",
)
_FROM_AUDIO = "datasets.audio.apply_to_audio:apply_to_audio"
_WARPED_DATA_DIR = "datasets.data_dir.warped_data_dir:write_warped_data_dir"
INPUT_KINDS = [  # the first that recognises a path takes it
    InputKind(_is_cuts, *_CUTS),
    InputKind(is_shar_dir, *_CUTS),
    InputKind(
        is_audio_data_dir, "datasets.data_dir.stored_audio:open_audio_data_dir", _FROM_AUDIO, _WARPED_DATA_DIR
    ),
    InputKind(
        is_packed,
        "datasets.packed.packed_recordings:open_packed",
        _FROM_AUDIO,
        "datasets.packed.warped_shards:write_warped_shards",
        has_speakers=False,
    ),
    InputKind(
        is_folder,
        "datasets.folder.folder_recordings:open_folder",
        _FROM_AUDIO,
        "datasets.folder.warped_folder:write_warped_folder",
        has_speakers=False,
    ),
    InputKind(
        bool,
        "datasets.data_dir.stored_features:open_data_dir",
        "datasets.data_dir.normalised_dir:apply_to_data_dir",
        _WARPED_DATA_DIR,
    ),
]


def kind_of(path: Path, speakers: str | None = None) -> InputKind:
    """Find which kind of dataset a path is, and check that the value of `--speakers` suits it."""
    kind = next(kind for kind in INPUT_KINDS if kind.recognises(path))
    if kind.has_speakers and speakers not in (None, AUTO) and os.path.exists(path):
        raise VtlnError(f"{path} says who speaks itself; `speakers` is for a folder of audio with no wav.scp")
    return kind


def has_own_front_end(path: Path, offered: FrontEndOptions) -> bool:
    """Tell whether a dataset says how its features were made, or has some that `offered` did not make."""
    if _is_cuts(path) or is_shar_dir(path):
        return True
    if not os.path.exists(path / "feats.scp"):
        return False
    return not imported("datasets.data_dir.finding_config:may_stand_in")(offered, path)


def imported(function: str) -> Any:
    """Import a function that is named as "module:function", with the module's path inside the package."""
    module, name = function.split(":")
    try:
        return getattr(importlib.import_module(f"kaldi_vtln.{module}"), name)
    except ImportError as error:  # an extra is missing, and the message says how to install it
        raise VtlnError(str(error)) from error


def open_dataset(
    request: Request, stack: ExitStack, *, reread: bool = False, vowels: list[str] | None = None
) -> tuple[Dataset, Alignments | None]:
    """Open the data of a request, whatever its kind, with any alignments as its labels.

    Close `stack` before publishing results, since that checks what was left unread.

    Args:
        request: What the command was told.
        stack: Takes the files that stay open.
        reread: Whether the labels will be read more than once.
        vowels: The classes of a formant model that the frames are to be labelled with.
    """
    scope, alignments = Scope(request.per_utt, request.options.max_utts, request.is_part), None
    if request.labels.ali_dir:
        search = search_of(request.options)
        if search.model and search.model.needs_vowels:
            vowels = vowels or []
        alignments = open_alignments(request.labels, stack, reread=reread or bool(search.make), vowels=vowels)
    open_kind = imported(kind_of(request.data, request.speakers).open)
    return open_kind(request, alignments.narrow(scope) if alignments else scope, stack), alignments
