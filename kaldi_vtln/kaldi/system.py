"""A Kaldi experiment directory: its model, its feature options and its alignments."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.targets import PdfMixtures, SingleGaussians, Target
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.kaldi import mfa
from kaldi_vtln.kaldi.conf import parse_value, read_options, typed_options
from kaldi_vtln.kaldi.models import AcousticModel, read_model
from kaldi_vtln.kaldi.records import read_matrix
from kaldi_vtln.kaldi.scanner import scan_object
from kaldi_vtln.kaldi.text import read_lines, read_table
from kaldi_vtln.keys import decode

_OPTION_FILES: dict[str, dict[str, type]] = {
    "cmvn_opts": {"norm-means": bool, "norm-vars": bool, "skip-dims": str, "reverse": bool},
    "delta_opts": {"delta-order": int, "delta-window": int},
    "splice_opts": {"left-context": int, "right-context": int},
}
_NO_EFFECT = ("utt2spk", "verbose", "print-args")  # Kaldi's scripts give their own utt2spk after these


@dataclass(frozen=True)
class System:
    """An alignment or decode directory. What it lacks is taken from its parent, as in a decode."""

    path: Path

    def __post_init__(self) -> None:
        if not self.path.is_dir():
            raise VtlnError(f"{self.path}: no such directory")

    @property
    def model_dir(self) -> Path:
        for directory in (self.path, self.path.absolute().parent, self.path.resolve().parent):
            if (directory / "final.mdl").exists():
                return directory
        raise VtlnError(f"neither {self.path} nor its parent has a final.mdl")

    def _find(self, name: str) -> Path | None:
        places = [self.path, self.model_dir]
        if self.model_dir == self.path and name.endswith("_opts"):
            places.append(self.path.absolute().parent)
        return next((place / name for place in places if (place / name).exists()), None)

    @property
    def model_path(self) -> Path:
        """An SAT system's `final.mdl` expects adapted features, so its `final.alimdl` comes first."""
        return self._find("final.alimdl") or self.model_dir / "final.mdl"

    @cached_property
    def model(self) -> AcousticModel:
        return read_model(self.model_path)

    def pipeline(self, dim: int) -> Pipeline:
        """How it takes stored features of `dim` columns."""
        options, lda, model_dim = self.feature_options(), self._lda(), self.model.mixtures.means.shape[1]
        if centred := options.pop("centred_dims", 0):
            options["skip_dims"] = list(range(centred, dim))
        try:
            pipeline = Pipeline(dim, lda=lda, **options)
        except VtlnError as error:
            raise VtlnError(f"{self.path}: {error}") from error
        if len(pipeline.matrix) != model_dim:
            raise VtlnError(
                f"{self.model_path} has {model_dim} dimensions, but features of {dim} "
                f"columns have {len(pipeline.matrix)} after {'deltas' if lda is None else 'LDA'}; "
                f"it was trained on other features{', or its final.mat is missing' * (lda is None)}"
            )
        return pipeline

    def target(self, pipeline: Pipeline, silence: Collection[int] = (), *, merge: bool = True) -> Target:
        """The model's Gaussians, less the constant that `Pipeline.expand` leaves out.

        A model does not store how often its pdfs occur. Kaldi gives more Gaussians to the frequent ones, so
        their number serves as a pdf's weight.
        """
        mixtures, transitions = self.model.mixtures, self.model.transitions
        first, sizes = mixtures.first_gaussian, np.diff(mixtures.first_gaussian)
        is_speech = np.bincount(transitions.pdf, transitions.is_speech(silence), len(sizes)) > 0
        if not is_speech.any():
            raise VtlnError("every phone of the model is listed as silence; check phones/silence.csl")
        weights = mixtures.weights * np.repeat(np.where(is_speech, sizes, 1e-12), sizes)
        gmm = Gmm(weights / weights.sum(), mixtures.means - pipeline.constant, mixtures.variances)
        return SingleGaussians(gmm.merged(first)) if merge else PdfMixtures(gmm, first)

    def feature_options(self) -> dict[str, Any]:
        """The options of `apply-cmvn`, `add-deltas` and `splice-feats`, with underscores."""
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
        path = self._find("final.mat") or self._find("lda.mat")
        if path is None:
            return None
        with scan_object(path) as scanner:
            matrix = read_matrix(scanner).astype(float)
        if not matrix.size or not np.isfinite(matrix).all():
            raise VtlnError(f"{path} is empty or holds a value that is not a number")
        return matrix

    def alignment_files(self) -> list[Path]:
        """`ali.1.gz` to `ali.N.gz`. `num_jobs` gives N, since a rerun with fewer jobs leaves stale files."""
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


def _numbers(path: Path) -> list[int]:
    items = [
        item for _, line in read_lines(path) for item in line.partition(b"#")[0].replace(b":", b" ").split()
    ]
    for item in items:
        if not item.isdigit() or len(item) > 9:
            raise VtlnError(f"{path}: expected whole numbers, found {decode(item)[:30]!r}")
    return [int(item) for item in items]


def silence_phones(lang: Path) -> list[int]:
    listed = lang / "phones" / "silence.csl"
    if listed.exists() or not (lang / "meta.json").exists():
        return _numbers(listed)
    return mfa.silence_phones(lang / "meta.json", phone_names(lang))


def phone_names(lang: Path) -> dict[int, str]:
    table = read_table(lang / "phones.txt")
    for name, number in table.items():
        if not (number.isascii() and number.isdigit()):
            raise VtlnError(f"{lang / 'phones.txt'}: phone {name} has the number {number!r}")
    return {int(number): name for name, number in table.items()}
