"""A Kaldi experiment directory: its model, its feature options and its alignments."""

import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.formats.kaldi import mfa
from kaldi_vtln.formats.kaldi.conf import parse_value, read_options, typed_options
from kaldi_vtln.formats.kaldi.models import AcousticModel, Mixtures, read_model, read_ubm
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.scanner import scan_object
from kaldi_vtln.formats.kaldi.text import read_lines, read_table
from kaldi_vtln.keys import decode
from kaldi_vtln.progress import log
from kaldi_vtln.targets.gaussians import Gaussians, ModelSpeech, PdfMixtures, SingleGaussians
from kaldi_vtln.targets.gmm import Gmm

_OPTION_FILES: dict[str, dict[str, type]] = {
    "cmvn_opts": {"norm-means": bool, "norm-vars": bool, "skip-dims": str, "reverse": bool},
    "delta_opts": {"delta-order": int, "delta-window": int},
    "splice_opts": {"left-context": int, "right-context": int},
}
_SILENCE_WEIGHT = 1e-12  # the mixture weight of a silence pdf: negligible, yet safe to divide by
_NO_EFFECT = ("utt2spk", "verbose", "print-args")  # Kaldi's scripts give their own utt2spk after these


@dataclass(frozen=True)
class System:
    """A Kaldi system, read from a model, alignment or decode directory.

    A file that the directory lacks is taken from its parent, as Kaldi's decoding scripts do.
    """

    path: Path
    is_ubm: bool = False  # whether the model is its final.dubm and not its final.mdl
    unpacked: "TemporaryDirectory[str] | None" = None  # keeps an unzipped `path` alive as long as this object

    @classmethod
    def open(cls, path: Path) -> "System":
        """Open a Kaldi directory, or a model of the Montreal Forced Aligner, zipped or not."""
        if not path.is_file():
            return cls(mfa.model_folder(path))
        scratch = TemporaryDirectory(prefix="vtln-")
        (directory := Path(scratch.name, path.name)).mkdir()
        mfa.unpack(path, directory)
        return cls(directory, unpacked=scratch)

    @property
    def aligner_meta(self) -> Path | None:
        """The file that describes the front end, if this is a model of the Montreal Forced Aligner."""
        return meta if (meta := self.path / mfa.META_FILE).exists() else None

    def __post_init__(self) -> None:
        if not self.path.is_dir():
            raise VtlnError(f"{self.path}: no such directory or file")

    @property
    def model_dir(self) -> Path:
        """The directory that holds the model: `path` or its parent."""
        if self.is_ubm:
            return self.path
        for directory in (self.path, self.path.absolute().parent, self.path.resolve().parent):
            if (directory / "final.mdl").exists():
                return directory
        raise VtlnError(f"neither {self.path} nor its parent has a final.mdl")

    def _find(self, name: str) -> Path | None:
        """Look for a file in `path` and then beside the model. Options may also lie in the parent."""
        places = [self.path, self.model_dir]
        if self.model_dir == self.path and name.endswith("_opts"):
            places.append(self.path.absolute().parent)
        return next((place / name for place in places if (place / name).exists()), None)

    @property
    def model_path(self) -> Path:
        """The file of the model that scores unadapted features.

        An SAT system's `final.mdl` expects adapted features, so its `final.alimdl` is preferred.
        """
        if self.is_ubm:
            return self.path / "final.dubm"
        return self._find("final.alimdl") or self.model_dir / "final.mdl"

    @cached_property
    def model(self) -> AcousticModel:
        """The acoustic model in `model_path`."""
        return read_model(self.model_path)

    @cached_property
    def mixtures(self) -> Mixtures:
        """The Gaussians in `model_path`, whether that holds an acoustic model or a UBM."""
        return read_ubm(self.model_path) if self.is_ubm else self.model.mixtures

    @property
    def checksum(self) -> str:
        """A checksum of the model's means, which keeps jobs against different models from being merged."""
        return f"{zlib.crc32(self.mixtures.means.tobytes()):08x}"

    @property
    def is_sat(self) -> bool:
        """Whether the system had speaker adaptive training, as its `final.alimdl` shows."""
        return self.model_path.name == "final.alimdl"

    def pipeline(self, dim: int) -> Pipeline:
        """Make the pipeline from stored features of `dim` columns to the model's, and check that it fits."""
        options, lda, model_dim = self.feature_options(), self._lda(), self.mixtures.means.shape[1]
        if centred := options.pop("centred_dims", 0):
            if dim == centred:
                raise VtlnError(
                    "this model takes pitch, which is not computed here; "
                    "give it features with pitch, or normalise the audio with `target=adults`"
                )
            options["skip_dims"] = list(range(centred, dim))
        try:
            pipeline = Pipeline(dim, lda=lda, **options)
        except VtlnError as error:
            raise VtlnError(f"{self.path}: {error}") from error
        if len(pipeline.matrix) != model_dim:
            other_cause = ", or its final.mat is missing" if lda is None else ""
            raise VtlnError(
                f"{self.model_path} has {model_dim} dimensions, but features of {dim} "
                f"columns have {len(pipeline.matrix)} after {'deltas' if lda is None else 'LDA'}; "
                f"it was trained on other features{other_cause}"
            )
        return pipeline

    def _gaussians(self, pipeline: Pipeline, silence: Collection[int], *, adapted: bool) -> tuple[Gmm, Array]:
        """Give all the model's Gaussians as one mixture, and the index at which each pdf's Gaussians start.

        The means lack the constant that `Pipeline.expand` leaves out. A model does not store how often its
        pdfs occur. Kaldi gives more Gaussians to the frequent ones, so their number serves as a pdf's weight,
        and the pdfs of `silence` get almost none. `adapted` asks for an SAT system's `final.mdl`.
        """
        mixtures = self.mixtures
        if self.is_ubm:
            gmm = Gmm(
                np.maximum(mixtures.weights, 1e-8), mixtures.means - pipeline.constant, mixtures.variances
            )
            return gmm, np.arange(len(gmm.weights) + 1)
        if adapted and self.is_sat:
            mixtures = read_model(self.model_dir / "final.mdl").mixtures
            if (len(mixtures.first_gaussian), mixtures.means.shape[1]) != (
                len(self.mixtures.first_gaussian),
                self.mixtures.means.shape[1],
            ):
                raise VtlnError(f"{self.model_path} does not belong to the final.mdl beside it; remove it")
        first, transitions = mixtures.first_gaussian, self.model.transitions
        sizes = np.diff(first)
        is_speech = np.bincount(transitions.pdf, transitions.is_speech(silence), len(sizes)) > 0
        if not is_speech.any():
            raise VtlnError("every phone of the model is listed as silence; check phones/silence.csl")
        weights = mixtures.weights * np.repeat(np.where(is_speech, sizes, _SILENCE_WEIGHT), sizes)
        return Gmm(weights / weights.sum(), mixtures.means - pipeline.constant, mixtures.variances), first

    def pdfs(
        self, pipeline: Pipeline, silence: Collection[int] = (), *, merge: bool = True, adapted: bool = False
    ) -> Gaussians:
        """Give the Gaussians that score frames which are labelled with their pdfs.

        With `merge`, each pdf's mixture becomes one Gaussian. `adapted` asks for an SAT system's `final.mdl`.
        """
        gmm, first = self._gaussians(pipeline, silence, adapted=adapted)
        return SingleGaussians(gmm.merged(first)) if merge else PdfMixtures(gmm, first)

    def speech(self, pipeline: Pipeline, silence: Collection[int], *, adapted: bool) -> ModelSpeech:
        """Give the Gaussians that score speech with no labels: those of all phones but `silence`."""
        pdfs = self.pdfs(pipeline, silence).gmm
        gmm, first = self._gaussians(pipeline, silence, adapted=adapted)
        merged = gmm.merged(first).subset(np.repeat(np.arange(len(first) - 1), np.diff(first)))
        kept = gmm.weights > 10 * _SILENCE_WEIGHT
        return ModelSpeech(
            pdfs.subset(pdfs.weights > 10 * _SILENCE_WEIGHT),
            gmm.subset(kept),
            replace(merged, weights=gmm.weights).subset(kept),
        )

    def feature_options(self) -> dict[str, Any]:
        """Read the options of `apply-cmvn`, `add-deltas` and `splice-feats`, named with underscores."""
        is_mfa = not any(map(self._find, _OPTION_FILES))
        has_lda = is_mfa and bool(self._find("lda.mat")) and not self._find("final.mat")
        options = mfa.pipeline_options(self._find("meta.json") if is_mfa else None, has_lda=has_lda)
        for name, kinds in _OPTION_FILES.items():
            if path := self._find(name):
                given = read_options(path, one_per_line=False)
                given = (read_options(Path(given.pop("config"))) if "config" in given else {}) | given
                options |= typed_options({k: v for k, v in given.items() if k not in _NO_EFFECT}, kinds, path)
        if "skip-dims" in options:
            columns = options["skip-dims"].strip("'\"").split(":") if options["skip-dims"] else []
            options["skip-dims"] = [
                parse_value(each, int, name=f"{self.path}: --skip-dims") for each in columns
            ]
        return {name.replace("-", "_"): value for name, value in options.items()}

    def _lda(self) -> Array | None:
        """Read the system's LDA matrix, if it has one."""
        path = self._find("final.mat") or self._find("lda.mat")
        if path is None:
            return None
        with scan_object(path) as scanner:
            matrix = read_matrix(scanner).astype(float)
        if not matrix.size or not np.isfinite(matrix).all():
            raise VtlnError(f"{path} is empty or holds a value that is not a number")
        return matrix

    def alignment_files(self) -> list[Path]:
        """List the alignment archives, `ali.1.gz` to `ali.N.gz`.

        N comes from `num_jobs` where that exists, since a rerun with fewer jobs leaves stale files.
        """
        matches = (re.fullmatch(r"ali\.([0-9]+)\.gz", file.name) for file in self.path.iterdir())
        files = {int(match[1]): self.path / match[0] for match in matches if match}
        if not files:
            raise VtlnError(
                f"{self.path} has no ali.*.gz; align the data first, or give lattice posteriors with --post"
            )
        last = max(files)
        if (self.path / "num_jobs").exists():
            stated = _numbers(self.path / "num_jobs")
            last = stated[0] if stated and stated[0] else last
            for job in range(1, last + 1):
                if job not in files:
                    raise VtlnError(f"{self.path}/num_jobs says {last}, but there is no ali.{job}.gz")
        return [files[job] for job in sorted(files) if job <= last]


def target_system(model_dir: Path | None, lang: Path | None) -> tuple[System, list[int]]:
    """Open the system that is to be the target of speech with no labels, and list its silence phones."""
    if model_dir is None:
        raise VtlnError("`target=model` needs `model_dir`, the directory of a final.mdl or a final.dubm")
    if (model_dir / "final.dubm").exists() and not (lang and (model_dir / "final.mdl").exists()):
        if (model_dir / "final.ie").exists():
            log.warning(
                "%s is an i-vector extractor, and warps against its UBM alone can be far off and move voices "
                "that the network knows; name the neural model's own directory instead",
                model_dir,
            )
        return System(model_dir, is_ubm=True), []
    system = System.open(model_dir)
    if (meta := system.aligner_meta) and (lang is None or lang == model_dir):
        if not (system.path / "phones.txt").exists():
            return system, mfa.first_phones(meta, int(system.model.transitions.phone.max()))
        lang = system.path
    if lang is None:
        raise VtlnError(
            f"{system.model_path} needs `lang`, a lang or graph directory, to tell which phones are silence"
        )
    return system, silence_phones(lang)


def _numbers(path: Path) -> list[int]:
    """Read whole numbers that are separated by colons or white space, as in Kaldi's `.csl` files."""
    items = [
        item for _, line in read_lines(path) for item in line.partition(b"#")[0].replace(b":", b" ").split()
    ]
    for item in items:
        if not item.isdigit() or len(item) > 9:
            raise VtlnError(f"{path}: expected whole numbers, found {decode(item)[:30]!r}")
    return [int(item) for item in items]


def silence_phones(lang: Path) -> list[int]:
    """List the ids of the silence phones of a lang directory, or of a Montreal Forced Aligner's model."""
    listed = lang / "phones" / "silence.csl"
    if listed.exists() or not (lang / "meta.json").exists():
        return _numbers(listed)
    return mfa.silence_phones(lang / "meta.json", phone_names(lang))


def phone_names(lang: Path) -> dict[int, str]:
    """Read the `phones.txt` of a lang directory, as names by their ids."""
    table = read_table(lang / "phones.txt")
    for name, number in table.items():
        if not (number.isascii() and number.isdigit()):
            raise VtlnError(f"{lang / 'phones.txt'}: phone {name} has the number {number!r}")
    return {int(number): name for name, number in table.items()}
