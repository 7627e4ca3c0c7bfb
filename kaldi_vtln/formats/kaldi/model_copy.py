"""Writing a copy of a neural model with new weights, in the layout of the original.

Every file of a user's copy is a new one, never a link, so that nothing done to it can reach the original.
"""

import hashlib
import io
import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.atomic import new_directory
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import KINDS
from kaldi_vtln.formats.kaldi import experiment_dir
from kaldi_vtln.formats.kaldi.ivector_extractor import EXTRACTOR_FILES, WARP_RECORD, IvectorExtractor
from kaldi_vtln.formats.kaldi.model_files import ModelFiles, list_model_files
from kaldi_vtln.formats.kaldi.nnet3 import RecordedWarp, read_network
from kaldi_vtln.formats.kaldi.online_conf import ONLINE_CONF, OnlineConf
from kaldi_vtln.formats.kaldi.online_model import Layout, OnlineModel
from kaldi_vtln.formats.kaldi.records import write_record
from kaldi_vtln.keys import encode
from kaldi_vtln.progress import log

# The files of a copy, by their paths in it. Each is the bytes to write, or a file to copy.
_Contents = dict[Path, bytes | Path]

_EXTRACTOR_FOLDERS = {
    Layout.VOSK: Path("ivector"),
    Layout.ONLINE: Path("ivector_extractor"),
    Layout.EXPERIMENT: Path(experiment_dir.OWN_EXTRACTOR),
}
# Where an online copy keeps the file that each option names, wherever the original had it.
_ONLINE_PLACES = {
    **{f"{kind}-config": Path(f"conf/{kind}.conf") for kind in KINDS},
    "online-pitch-config": Path("conf/online_pitch.conf"),
    "cmvn-config": Path("conf/online_cmvn.conf"),
    "global-cmvn-stats": Path("global_cmvn.stats"),
    "ivector-extraction-config": Path("conf/ivector_extractor.conf"),
}
_EXTRACTOR_PLACES = {
    **{option: _EXTRACTOR_FOLDERS[Layout.ONLINE] / name for option, name in EXTRACTOR_FILES.items()},
    "splice-config": Path("conf/splice.conf"),
}


class NewWeights(NamedTuple):
    """All that differs in a copy. What the model does not have is None."""

    input_matrix: Array  # `(D, D)`, which follows the network's input node
    input_stats: Array | None  # `(2, D+1)`, for the online CMVN of that input
    lda: Array | None  # the extractor's final.mat
    extractor_stats: Array | None  # the extractor's global_cmvn.stats


def _matrix_file(matrix: Array) -> bytes:
    """Encode a matrix as a binary file, at its own precision."""
    buffer = io.BytesIO()
    write_record(buffer, matrix)
    return buffer.getvalue()


def _repointed(
    conf: OnlineConf, place: Path, places: Mapping[str, Path], copied: Sequence[Path], new_dir: Path
) -> _Contents:
    """Give the files that a config's options name, at their `places`, and at `place` the config for those.

    Any other option that names one of the `copied` files follows it too.
    """
    contents: _Contents = {}
    moved = {}
    names = {(conf.model_dir / name).resolve(): name for name in copied}
    for option, value in conf.options.items():
        if option in places:
            if source := conf.find(option):
                contents[places[option]], moved[option] = source, new_dir / places[option]
        elif "/" in value:
            with suppress(VtlnError):  # it may not be a file's name at all
                if (source := conf.find(option)) and source.resolve() in names:
                    moved[option] = new_dir / names[source.resolve()]
    return contents | {place: conf.with_paths(moved)}


def _online_files(model: OnlineModel, copied: Sequence[Path], new_dir: Path) -> _Contents:
    """Give an online directory's configs and the files that they name, with paths that lead to the copy."""
    absolute = new_dir.resolve()
    if re.search(r"[#\n\r]", str(absolute)):
        raise VtlnError(
            f"Kaldi's configs cannot name files in {str(absolute)!r}, as a # or a line break ends a path "
            "there; name another directory"
        )
    conf = OnlineConf.read(model.directory / ONLINE_CONF, model.directory)
    contents = _repointed(conf, ONLINE_CONF, _ONLINE_PLACES, copied, absolute)
    if model.extractor and (path := conf.find("ivector-extraction-config")):
        own, place = OnlineConf.read(path, model.directory), _ONLINE_PLACES["ivector-extraction-config"]
        contents |= _repointed(own, place, _EXTRACTOR_PLACES, copied, absolute)
    return contents


def _own_extractor(extractor: IvectorExtractor, new_id: bytes) -> _Contents:
    """Give what Kaldi's scripts need of an extractor, for the copy of an experiment to have its own."""
    splicing = f"--left-context={extractor.left_context} --right-context={extractor.right_context}\n"
    files: dict[str, bytes | Path] = {
        "final.dubm": extractor.ubm,
        "final.ie": extractor.projections,
        "online_cmvn.conf": extractor.cmvn_config,
        "splice_opts": splicing.encode(),
        experiment_dir.EXTRACTOR_ID: new_id,
    }
    if extractor.takes_cmvn:
        files["online_cmvn_iextractor"] = b""
    return {_EXTRACTOR_FOLDERS[Layout.EXPERIMENT] / name: source for name, source in files.items()}


def _experiment_files(model: OnlineModel, record: RecordedWarp) -> _Contents:
    """Give what an experiment directory leaves to its recipe, so that the copy is complete.

    The extractor gets a new id, by which Kaldi's scripts refuse i-vectors from the original's.
    """
    contents: _Contents = {}
    if model.feature_config:
        contents[Path(f"conf/{model.front_end.kind}.conf")] = model.feature_config
    if (model.directory / "cmvn_opts").exists():
        options = experiment_dir.read_cmvn_options(model.directory)
        words = [f"--{name}={value}" if value else f"--{name}" for name, value in options.items()]
        contents[Path("cmvn_opts")] = encode(" ".join(words) + "\n")
    if model.extractor:
        new_id = hashlib.sha256(record.component_name.encode()).hexdigest()[:32].encode() + b"\n"
        contents |= _own_extractor(model.extractor, new_id) | {Path(experiment_dir.EXTRACTOR_ID): new_id}
    return contents


def _weight_files(
    model: OnlineModel, copied: Sequence[Path], weights: NewWeights, record: RecordedWarp, notes: bytes
) -> _Contents:
    """Give the files that hold the new weights, and the `notes` that say what they are.

    If the extractor's files are also among the `copied` ones under other names, they change there too.
    """
    network = model.network.relative_to(model.directory)
    contents: _Contents = {
        network: read_network(model.network).with_warp(weights.input_matrix, record),
        Path(WARP_RECORD): notes,
    }
    if weights.input_stats is not None:
        contents[network.with_name("global_cmvn.stats")] = _matrix_file(weights.input_stats)
    if model.extractor and weights.lda is not None and weights.extractor_stats is not None:
        folder = _EXTRACTOR_FOLDERS[model.layout]
        contents[folder / WARP_RECORD] = notes
        for usual_name, original, matrix in (
            ("final.mat", model.extractor.lda, weights.lda.astype(np.float32)),
            ("global_cmvn.stats", model.extractor.global_stats, weights.extractor_stats),
        ):
            others = [name for name in copied if (model.directory / name).samefile(original)]
            contents |= dict.fromkeys([folder / usual_name, *others], _matrix_file(matrix))
    return contents


def _check_is_outside(new_dir: Path, model: OnlineModel, listed: ModelFiles) -> None:
    """Raise an error if the copy would be written into the original, by whatever links lead there."""
    folders = [model.directory, *(model.directory / name for name in listed.folders)]
    if model.extractor:
        folders.append(model.extractor.lda.parent)
    for folder in folders:
        if Path(os.path.realpath(new_dir)).is_relative_to(folder.resolve()):
            raise VtlnError(
                f"{new_dir} is or lies in {folder}, and the original model is never written to; "
                "name a new directory beside it"
            )


def _log_omissions(directory: Path, listed: ModelFiles) -> None:
    """Name what the copy lacks. Files that differ only in a number, such as checkpoints, are counted."""
    groups: dict[str, list[Path]] = {}
    for name in listed.leftovers:
        groups.setdefault(re.sub(r"(?<![^.])[0-9]+(?![^.])", "N", str(name)), []).append(name)
    if groups:
        names = (f"{shape} ({len(own)})" if len(own) > 1 else str(own[0]) for shape, own in groups.items())
        log.info("left out of the copy, as recognition does not need them: %s", ", ".join(names))
    if listed.unreadable:
        log.warning(
            "could not copy these from %s, as they are broken or circular links, or not files: %s",
            *(directory, ", ".join(map(str, listed.unreadable))),
        )


def write_model_copy(
    model: OnlineModel,
    new_dir: Path,
    weights: NewWeights,
    record: RecordedWarp,
    notes: Mapping[str, Any],
    *,
    as_links: bool = False,
) -> None:
    """Write a copy of a model with new weights. It appears whole or not at all.

    Args:
        model: The original.
        new_dir: Where the copy goes. It must be new or empty.
        weights: What differs in the copy.
        record: What goes into the network's own file, to say that it is warped.
        notes: What goes into `WARP_RECORD`, for people to read.
        as_links: Whether to link the files that do not change, for a scratch copy that no user will see.
    """
    is_experiment = model.layout is Layout.EXPERIMENT
    own_extractor = _EXTRACTOR_FOLDERS[model.layout] if is_experiment and model.extractor else None
    listed = list_model_files(model.directory, without=own_extractor)
    _check_is_outside(new_dir, model, listed)
    contents: _Contents = {name: model.directory / name for name in listed.files}
    if is_experiment:
        contents |= _experiment_files(model, record)
    elif model.layout is Layout.ONLINE:
        contents |= _online_files(model, listed.files, new_dir)
    text = json.dumps(notes, indent=1) + "\n"
    contents |= _weight_files(model, listed.files, weights, record, text.encode())
    for source in contents.values():
        if isinstance(source, Path) and not os.access(source, os.R_OK):
            raise VtlnError(f"cannot read {source}, which the copy needs; change its permissions")
    with new_directory(new_dir) as stage:
        for folder in {*listed.folders, *(name.parent for name in contents)}:
            (stage / folder).mkdir(parents=True, exist_ok=True)
        for name, source in contents.items():
            if isinstance(source, bytes):
                (stage / name).write_bytes(source)
            elif as_links:
                (stage / name).symlink_to(source.resolve())
            else:
                shutil.copyfile(source, stage / name)
                (stage / name).chmod((stage / name).stat().st_mode | source.stat().st_mode & 0o111)
    _log_omissions(model.directory, listed)
