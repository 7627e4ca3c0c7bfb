"""References, training states and accumulators on disk: `.npz` files of plain arrays and one JSON text."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.atomic import new_file
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.formants import FormantModel
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.hierarchy import Hierarchy
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.estimation.reference import Voice
from kaldi_vtln.kaldi.scanner import MAX_VALUES
from kaldi_vtln.kaldi.streams import open_file
from kaldi_vtln.warping.frontend import FrontEnd

FORMAT_VERSION = 1
REFERENCE_FILE = "reference.npz"
_MODELS: dict[str, Any] = {"ubm": Gmm, "pdfs": Gmm, "formants": FormantModel, "hierarchy": Hierarchy}


def check_version(meta: dict[str, Any], path: Path) -> None:
    if meta["format_version"] != FORMAT_VERSION:
        raise VtlnError(
            f"{path} has format version {meta['format_version']}, and this kaldi-vtln reads "
            f"version {FORMAT_VERSION}; upgrade it"
        )


def save(path: Path, kind: str, meta: dict[str, Any], arrays: dict[str, Array]) -> None:
    text = json.dumps({"kind": kind, "format_version": FORMAT_VERSION, **meta})
    contents: dict[str, Any] = {"meta": np.frombuffer(text.encode(), np.uint8), **arrays}
    with new_file(path) as stream:
        np.savez(stream, **contents)


@contextmanager
def load(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Whatever goes wrong in the block, as it makes objects of the contents, is blamed on the file."""
    with open_file(path) as stream:
        try:
            with np.load(stream, allow_pickle=False) as archive:
                if sum(member.file_size for member in archive.zip.infolist()) > 8 * MAX_VALUES:
                    raise VtlnError(f"{path} claims more than the limit of {8 * MAX_VALUES} bytes")
                arrays = dict(archive)
            meta = json.loads(arrays.pop("meta").tobytes())
            if meta["kind"] != kind:
                raise VtlnError(f"{path} is a kaldi-vtln {meta['kind']}, not a {kind}")
            check_version(meta, path)
            yield meta, arrays
        except VtlnError:
            raise
        except Exception as error:  # zipfile and numpy raise a dozen kinds for a damaged file
            raise VtlnError(f"{path} is truncated or corrupt, or not a kaldi-vtln {kind}") from error


def pack_voice(voice: Voice) -> tuple[dict[str, Any], dict[str, Array]]:
    meta = {
        "front_end": asdict(voice.front_end),
        "options": asdict(voice.options),
        "train_options": asdict(voice.train_options),
        "tree_signature": voice.tree_signature,
        "history": voice.history,
    }
    models = {name: getattr(voice, name) for name in _MODELS if getattr(voice, name)}
    arrays = {
        f"{name}.{f.name}": getattr(model, f.name) for name, model in models.items() for f in fields(model)
    }
    return meta, arrays | ({} if voice.covariance is None else {"covariance": voice.covariance})


def unpack_voice(meta: dict[str, Any], arrays: dict[str, Array]) -> Voice:
    models = {
        name: kind(*(arrays[f"{name}.{item.name}"] for item in fields(kind)))
        for name, kind in _MODELS.items()
        if f"{name}.weights" in arrays
    }
    voice = Voice(
        FrontEnd(**meta["front_end"]),
        Options(**meta["options"]),
        TrainOptions(**meta["train_options"]),
        tree_signature=meta["tree_signature"],
        history=meta["history"],
        covariance=arrays["covariance"] if "ubm" in models else None,
        **models,
    )
    for model in (voice.ubm, voice.pdfs, voice.hierarchy):
        if model and not (
            model.means.shape
            == model.variances.shape
            == (*model.weights.shape, len(voice.view().pipeline.matrix))
            and np.isfinite(model.means + model.variances + model.weights[..., None]).all()
            and (model.variances > 0).all()
        ):
            raise ValueError("a model is not a mixture of Gaussians")
    return voice


def save_voice(path: Path, voice: Voice, *, incidental: bool = False) -> None:
    """An `incidental` one, which `estimate` made for want of a target, may be replaced by the next such."""
    meta, arrays = pack_voice(voice)
    save(path, "reference", meta | {"incidental": incidental}, arrays)


def holds_trained_reference(directory: Path) -> bool:
    if not (directory / REFERENCE_FILE).exists():
        return False
    with load(directory / REFERENCE_FILE, "reference") as (meta, _):
        return not meta.get("incidental")


def load_voice(path: Path) -> Voice:
    """From a file, or from the directory that `train` wrote."""
    if path.is_dir():
        if not (path / REFERENCE_FILE).exists():
            raise VtlnError(f"{path} has no {REFERENCE_FILE}; make one with `kaldi-vtln train`")
        path = path / REFERENCE_FILE
    with load(path, "reference") as contents:
        voice = unpack_voice(*contents)
        if voice.ubm is None:
            raise ValueError("it has no UBM")
        return voice
