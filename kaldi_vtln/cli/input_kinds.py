"""The table of what `train`, `estimate`, `apply` and `evaluate` take as their data."""

import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_vtln.datasets.audio.recordings import is_audio_data_dir, is_folder
from kaldi_vtln.datasets.request import is_cut_manifest
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.row_tables import has_json_rows
from kaldi_vtln.formats.annotations.rules import AUTO


class InputKind(NamedTuple):
    """Functions are named as "module:function", so that only those that are used are imported."""

    recognises: Callable[[Path], bool]
    open: str  # with the arguments of `open_data_dir`
    apply: str  # with those of `apply_to_data_dir`
    apply_audio: str | None  # with those of `write_warped_folder`
    clips: str = "evaluation.clips:clips_of_recordings"  # for `evaluate`
    has_speakers: bool = True  # of its own, so that `--speakers` has no part


def _is_cuts(path: Path) -> bool:
    """NeMo's manifests have the same suffixes."""
    return is_cut_manifest(path) and not (os.path.isfile(path) and has_json_rows(path))


def is_shar_dir(path: Path) -> bool:
    """Whether it has lhotse's numbered shards, or the archives that lhotse writes with no `shard_size`."""
    if not os.path.isdir(path) or any(os.path.exists(path / name) for name in ("utt2spk", "feats.scp")):
        return False
    unsharded = any(os.path.exists(path / f"{field}.tar") for field in ("features", "recording"))
    return any(path.glob("cuts.[0-9]*.jsonl*")) or (unsharded and any(path.glob("cuts.jsonl*")))


_CUTS = (
    "lhotse.manifests:open_manifest",
    "lhotse.manifests:apply_to_manifest",
    None,
    "lhotse.cut_clips:clips_of_cuts",
)
_AUDIO = "datasets.audio.computed_features:open_audio", "datasets.audio.apply_to_audio:apply_to_audio"
_FEATURES = (
    "datasets.data_dir.stored_features:open_data_dir",
    "datasets.data_dir.normalised_dir:apply_to_data_dir",
)
_WARPED_DATA_DIR = "datasets.data_dir.warped_data_dir:write_warped_data_dir"
INPUT_KINDS = [  # the first that recognises a path takes it
    InputKind(_is_cuts, *_CUTS),
    InputKind(is_shar_dir, *_CUTS),
    InputKind(is_audio_data_dir, *_AUDIO, _WARPED_DATA_DIR),
    InputKind(is_folder, *_AUDIO, "datasets.folder.warped_folder:write_warped_folder", has_speakers=False),
    InputKind(bool, *_FEATURES, _WARPED_DATA_DIR),
]


def kind_of(path: Path, speakers: str | None = None) -> InputKind:
    """`speakers` is the value of `--speakers`."""
    kind = next(kind for kind in INPUT_KINDS if kind.recognises(path))
    if kind.has_speakers and speakers not in (None, AUTO) and os.path.exists(path):
        raise VtlnError(f"{path} says who speaks itself; `speakers` is for a folder of audio with no wav.scp")
    return kind


def imported(function: str) -> Any:
    module, name = function.split(":")
    try:
        return getattr(importlib.import_module(f"kaldi_vtln.{module}"), name)
    except ImportError as error:  # of an extra, which says how to install it
        raise VtlnError(str(error)) from error
