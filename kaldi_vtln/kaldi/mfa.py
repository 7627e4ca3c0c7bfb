"""An unpacked model of the Montreal Forced Aligner: Kaldi's files, with `lda.mat` and `meta.json`."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.kaldi.text import read_lines

_SPLICED_FRAMES = (
    3  # to each side. The aligner splices whenever there is a lda.mat, whatever `uses_splices` says
)
_OPTIONS = {  # its name: Kaldi's name, and its default
    "use_energy": ("use-energy", False),
    "raw_energy": ("raw-energy", False),
    "frame_shift": ("frame-shift", 10),
    "frame_length": ("frame-length", 25),
    "snip_edges": ("snip-edges", False),
    "low_frequency": ("low-freq", 20),
    "high_frequency": ("high-freq", 7800),
    "sample_frequency": ("sample-frequency", 16000),
    "allow_downsample": ("allow-downsample", True),
    "allow_upsample": ("allow-upsample", True),
    "dither": ("dither", 0),
    "energy_floor": ("energy-floor", 0),
    "num_coefficients": ("num-ceps", 13),
    "num_mel_bins": ("num-mel-bins", 23),
    "cepstral_lifter": ("cepstral-lifter", 22),
    "preemphasis_coefficient": ("preemphasis-coefficient", 0.97),
}


def _meta(path: Path) -> dict[str, Any]:
    try:
        meta = json.loads(b"\n".join(line for _, line in read_lines(path)))
        return meta | {"features": dict(meta["features"])}
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, VtlnError):
            raise
        raise VtlnError(f"{path} is not the meta.json of a Montreal Forced Aligner model") from error


def feature_conf(path: Path) -> dict[str, str]:
    features = _meta(path)["features"]
    return {name: str(features.get(theirs, default)) for theirs, (name, default) in _OPTIONS.items()}


def pipeline_options(path: Path | None, *, has_lda: bool) -> dict[str, Any]:
    """As `System.feature_options` names them. The aligner appends any pitch after CMVN."""
    features = _meta(path)["features"] if path else {}
    options: dict[str, Any] = {} if features.get("uses_cmvn", True) else {"norm-means": False}
    if features.get("use_pitch") or features.get("use_voicing"):
        options["centred-dims"] = features.get("num_coefficients", 13)
    for side in ("left", "right") if has_lda else ():
        options[f"{side}-context"] = features.get(f"splice_{side}_context") or _SPLICED_FRAMES
    if not all(isinstance(value, int) for value in options.values()):
        raise VtlnError(
            f"{path} has a splicing context or a number of coefficients that is not a whole number"
        )
    return options


def silence_phones(path: Path, names: Mapping[int, str]) -> list[int]:
    meta = _meta(path)
    silent = (
        meta.get("optional_silence_phone", "sil"),
        meta.get("oov_phone", "spn"),
        meta.get("other_noise_phone"),
    )
    return [phone for phone, name in names.items() if re.sub("_[BEIS]$", "", name) in silent]
