"""The table of what `train`, `estimate` and `apply` take as their data."""

import importlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.inputs.config_options import is_cut_manifest
from kaldi_vtln.inputs.recordings import is_audio


class InputKind(NamedTuple):
    """Functions are named as "module:function", so that only those that are used are imported."""

    recognises: Callable[[Path], bool]
    open: str  # with the arguments of `open_data_dir`
    apply: str  # with those of `apply_to_data_dir`
    has_audio: bool = True  # that `find_recordings` can find


def is_shar_dir(path: Path) -> bool:
    """Whether it has lhotse's numbered shards, or the archives that lhotse writes with no `shard_size`."""
    if not os.path.isdir(path) or any(os.path.exists(path / name) for name in ("utt2spk", "feats.scp")):
        return False
    unsharded = any(os.path.exists(path / f"{field}.tar") for field in ("features", "recording"))
    return any(path.glob("cuts.[0-9]*.jsonl*")) or (unsharded and any(path.glob("cuts.jsonl*")))


INPUT_KINDS = [  # the first that recognises a path takes it
    InputKind(is_cut_manifest, "lhotse.manifests:open_manifest", "lhotse.manifests:apply_to_manifest", False),
    InputKind(is_shar_dir, "lhotse.manifests:open_manifest", "lhotse.manifests:apply_to_manifest", False),
    InputKind(is_audio, "inputs.from_audio:open_audio", "outputs.dir_from_audio:apply_to_audio"),
    InputKind(bool, "inputs.from_data_dir:open_data_dir", "outputs.normalised_dir:apply_to_data_dir"),
]


def kind_of(path: Path) -> InputKind:
    return next(kind for kind in INPUT_KINDS if kind.recognises(path))


def imported(function: str) -> Any:
    module, name = function.split(":")
    try:
        return getattr(importlib.import_module(f"kaldi_vtln.{module}"), name)
    except ImportError as error:  # of an extra, which says how to install it
        raise VtlnError(str(error)) from error
