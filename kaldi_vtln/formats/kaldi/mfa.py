"""A model of the Montreal Forced Aligner: Kaldi's files, with `lda.mat` and `meta.json`."""

import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.text import read_lines

META_FILE = "meta.json"
_NEEDED = (META_FILE, "final.mdl", "final.alimdl", "lda.mat", "phones.txt")
_LARGEST_BYTES = 2**31  # of one file that is unpacked
# The aligner's default context, to each side. It splices whenever there is an lda.mat, whatever
# `uses_splices` says.
_SPLICED_FRAMES = 3
_OPTIONS = {  # by the aligner's name for each option: Kaldi's name, and the aligner's default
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


def unpack(archive: Path, directory: Path) -> None:
    """Copy the few files that are needed from a zipped model, whichever of its folders has them."""
    try:
        with zipfile.ZipFile(archive) as opened:
            members = {each.filename.replace("\\", "/"): each for each in opened.infolist()}
            metas = [name for name in members if name.rpartition("/")[2] == META_FILE]
            if len(metas) != 1 or (folder := metas[0].removesuffix(META_FILE)) + "final.mdl" not in members:
                raise VtlnError(
                    f"{archive} does not hold one acoustic model of the Montreal Forced Aligner 2 or later, "
                    f"with a {META_FILE} and a final.mdl"
                )
            for name in (name for name in _NEEDED if folder + name in members):
                if members[folder + name].file_size > _LARGEST_BYTES:
                    raise VtlnError(f"the {name} in {archive} is over the limit of 2 GB")
                with opened.open(members[folder + name]) as source, open(directory / name, "wb") as target:
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise VtlnError(f"{archive} is not a directory, or a zip file that can be read: {error}") from error


def model_folder(path: Path) -> Path:
    """Find the folder that has a model's files: `path`, or the one below it that unzipping made."""
    inner = [file.parent for file in path.glob(f"*/{META_FILE}") if file.with_name("final.mdl").exists()]
    return inner[0] if len(inner) == 1 and not any(path.glob("final.*")) else path


def _meta(path: Path) -> dict[str, Any]:
    """Read a model's `meta.json`, which must describe its features."""
    try:
        meta = json.loads(b"\n".join(line for _, line in read_lines(path)))
        return meta | {"features": dict(meta["features"])}
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, VtlnError):
            raise
        raise VtlnError(f"{path} is not the meta.json of a Montreal Forced Aligner model") from error


def feature_conf(path: Path) -> dict[str, str]:
    """Read the front end in a model's `meta.json`, as the options of Kaldi's `mfcc.conf`."""
    features = _meta(path)["features"]
    return {name: str(features.get(theirs, default)) for theirs, (name, default) in _OPTIONS.items()}


def pipeline_options(path: Path | None, *, has_lda: bool) -> dict[str, Any]:
    """Read the CMVN and splicing in a model's `meta.json`, named as in `System.feature_options`.

    With no `path`, they are the aligner's defaults. The aligner appends any pitch after CMVN, so only the
    cepstra are centred.
    """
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
    """Find the ids of the silence and noise phones that a model's `meta.json` names.

    `names` has each phone's name by its id, as in `phones.txt`.
    """
    meta = _meta(path)
    silent = (
        meta.get("optional_silence_phone", "sil"),
        meta.get("oov_phone", "spn"),
        meta.get("other_noise_phone"),
    )
    return [phone for phone, name in names.items() if re.sub("_[BEIS]$", "", name) in silent]


def first_phones(path: Path, count: int) -> list[int]:
    """Infer the ids of the silence phones of a model that has `count` phones and no `phones.txt`.

    Silence comes first. The phones that `meta.json` lists come last, once each or in all four word positions.
    """
    phones = _meta(path).get("phones")
    spoken = len(phones) if isinstance(phones, list) else 0
    if not 0 < spoken < count:
        raise VtlnError(f"{path} does not list the model's phones, and there is no phones.txt beside it")
    return list(range(1, 1 + count - spoken * (4 if 4 * spoken < count else 1)))
