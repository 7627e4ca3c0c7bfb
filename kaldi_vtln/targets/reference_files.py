"""A reference on disk, as `reference.npz`, in today's format and the earlier ones."""

from dataclasses import asdict, astuple, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.formats.npz import load_npz, save_npz
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.feature_maps import USUAL_CEPS, ReferenceMap, cepstra_of
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.reference_model import USUAL_FIT, CmvnOffsets, ReferenceModel
from kaldi_vtln.targets.search_models import SEARCH_MODELS
from kaldi_vtln.targets.tuning import Tuning

_FORMAT_1_SHARE = 0.7  # its default, which kept about as much of tightly cut speech as today's does
_LEGACY_MIN_WARP = 0.7  # the default of formats 1 and 2
REFERENCE_FILE = "reference.npz"
_MODELS: dict[str, Any] = {"habits": CmvnOffsets, "ubm": Gmm, "pdfs": Gmm, **SEARCH_MODELS}


def pack_reference(reference: ReferenceModel) -> tuple[dict[str, Any], dict[str, Array]]:
    meta = {
        "front_end": asdict(reference.front_end),
        "options": asdict(reference.options),
        "train_options": asdict(reference.train_options),
        "band": reference.band,
        "usual_fit": reference.usual_fit,
        "tree_signature": reference.tree_signature,
        "history": reference.history,
        "voice": reference.voice,
        "trained_shift_ms": reference.trained_shift_ms,
        "is_legacy": reference.is_legacy,
        "num_ceps": reference.num_ceps,
        **({"tuning": asdict(reference.tuning)} if reference.tuning else {}),
    }
    dim = reference.front_end.dim
    models = {
        "habits": CmvnOffsets(*(np.broadcast_to(each, dim) for each in astuple(reference.offsets))),
        "ubm": reference.ubm,
        "pdfs": reference.pdfs,
        **reference.search_models,
    }
    arrays = {f"{name}.{f.name}": getattr(m, f.name) for name, m in models.items() if m for f in fields(m)}
    return meta, arrays | {"covariance": reference.covariance}


def unpack_reference(meta: dict[str, Any], arrays: dict[str, Array]) -> ReferenceModel:
    front_end, options = FrontEnd(**meta["front_end"]), Options(**meta["options"])
    models = {
        name: kind(*(arrays[f"{name}.{item.name}"] for item in fields(kind)))
        for name, kind in _MODELS.items()
        if f"{name}.{fields(kind)[0].name}" in arrays
    }
    band, num_ceps = Band(*meta.get("band", front_end.whole_band)), int(meta.get("num_ceps", USUAL_CEPS))
    for name, model in models.items():
        cepstra = cepstra_of(front_end, front_end.whole_band if name == "pdfs" else band, num_ceps)
        dim = len(ReferenceMap(cepstra).pipeline.matrix)
        if hasattr(model, "variances") and not (
            model.means.shape == model.variances.shape == (*model.weights.shape, dim)
            and np.isfinite(model.means + model.variances + model.weights[..., None]).all()
            and (model.variances > 0).all()
        ):
            raise ValueError("a model is not a mixture of Gaussians")
    train_options = TrainOptions(**meta["train_options"])
    if meta["format_version"] == 1:
        models, train_options = _from_format_1(models, train_options, front_end)
    if not all(
        np.isfinite(each).all() and each.shape == (front_end.dim,) for each in astuple(models["habits"])
    ):
        raise ValueError("its offsets do not fit its front end")
    learned = models.pop("habits"), models.pop("ubm"), arrays["covariance"], models.pop("pdfs", None)
    rest = meta["tree_signature"], models, meta["history"], float(meta.get("usual_fit", USUAL_FIT))
    shift, is_legacy = float(meta.get("trained_shift_ms", 0)), meta["format_version"] < 3
    if not 0 <= shift < np.inf:
        raise ValueError("its frame shift is not one")
    if is_legacy and options.min_warp == _LEGACY_MIN_WARP:
        options = replace(options, min_warp=Options.min_warp)
    more = str(meta.get("voice", "")), shift, is_legacy or bool(meta["is_legacy"]), num_ceps
    tuning = Tuning(**meta["tuning"]) if "tuning" in meta else None
    return ReferenceModel(front_end, options, train_options, band, *learned, *rest, *more, tuning)


def _from_format_1(
    models: dict[str, Any], options: TrainOptions, front_end: FrontEnd
) -> tuple[dict[str, Any], TrainOptions]:
    """Its mixtures are of features less the mean of whole utterances, and its share of speech is of those."""
    cepstra = cepstra_of(front_end, front_end.whole_band, USUAL_CEPS)

    def mean_of(model: Any) -> Array:
        statics = np.arange(model.means.shape[-1]) < cepstra.front_end.dim
        return model.weights[..., None, :] @ model.means * statics

    speech_mean = cepstra.expansion @ mean_of(models["ubm"])[0, : cepstra.front_end.dim]
    centred = {
        name: replace(model, means=model.means - mean_of(model))
        for name, model in models.items()
        if name != "pdfs" and hasattr(model, "variances")
    }
    offsets = CmvnOffsets(speech_mean, np.zeros(front_end.dim), np.ones(front_end.dim))
    share = min(1.0, round(options.speech_share * TrainOptions.speech_share / _FORMAT_1_SHARE, 4))
    return models | centred | {"habits": offsets}, replace(options, speech_share=share)


def save_reference(path: Path, reference: ReferenceModel, *, incidental: bool = False) -> None:
    """An `incidental` one, which `estimate` made for want of a target, may be replaced by the next such."""
    meta, arrays = pack_reference(reference)
    save_npz(path, "reference", meta | {"incidental": incidental}, arrays)


def holds_trained_reference(directory: Path) -> bool:
    if not (directory / REFERENCE_FILE).exists():
        return False
    with load_npz(directory / REFERENCE_FILE, "reference") as (meta, _):
        return not meta.get("incidental")


def load_reference(path: Path) -> ReferenceModel:
    """From a file, or from the directory that `train` wrote."""
    if path.is_dir():
        if not (path / REFERENCE_FILE).exists():
            raise VtlnError(
                f"{path} has no {REFERENCE_FILE}; make one with `kaldi-vtln train`, or finish its `evaluate`"
            )
        path = path / REFERENCE_FILE
    with load_npz(path, "reference") as contents:
        return unpack_reference(*contents)
