"""The files of an online i-vector extractor, and how it prepares features for its UBM."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.conf import read_options, typed_options
from kaldi_vtln.formats.kaldi.online_cmvn import Cmvn, cmvn_from, read_global_stats
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.scanner import scan_object
from kaldi_vtln.formats.kaldi.streams import open_file

WARP_RECORD = "vtln_warp.json"  # lies at the top of a warped copy of a model, and beside its `final.mat`
# The usual name of each of an extractor's files, by the option that names it to Kaldi.
EXTRACTOR_FILES = {
    "lda-matrix": "final.mat",
    "diag-ubm": "final.dubm",
    "ivector-extractor": "final.ie",
    "global-cmvn-stats": "global_cmvn.stats",
    "cmvn-config": "online_cmvn.conf",
    "splice-config": "splice.conf",
}
_DEFAULT_CONTEXT = 4  # frames on each side, which Kaldi splices where the config does not say


@dataclass(frozen=True)
class IvectorExtractor:
    """An extractor as it lies on disk.

    Its UBM scores features after `cmvn`, splicing and the matrix `lda`. The statistics of the i-vector come
    from the same steps without the CMVN, unless `takes_cmvn`, which is Kaldi's `--online-cmvn-iextractor`.
    """

    ubm: Path  # final.dubm
    lda: Path  # final.mat, which may have an offset as its last column
    projections: Path  # final.ie
    global_stats: Path  # global_cmvn.stats
    cmvn_config: Path
    splice_config: Path
    cmvn: Cmvn
    left_context: int
    right_context: int
    takes_cmvn: bool
    feature_dim: int  # of one frame. It leaves out any pitch, unless the extractor was trained with it

    @property
    def num_spliced(self) -> int:
        return self.left_context + 1 + self.right_context

    @property
    def is_warped(self) -> bool:
        """Whether it belongs to a warped copy of a model."""
        return self.lda.with_name(WARP_RECORD).exists()


def read_lda(path: Path) -> Array:
    """Read an extractor's `final.mat`."""
    with scan_object(path) as scanner:
        matrix = read_matrix(scanner).astype(float)
    if not matrix.size or not np.isfinite(matrix).all():
        raise VtlnError(f"{path} is empty or holds what is not a number; copy it from the model again")
    return matrix


def _check_is_whole(path: Path, closing_token: bytes) -> None:
    """Raise an error unless a file ends with this token. That finds a cut without reading a large file."""
    with open_file(path) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 256))
        if closing_token not in file.read():
            raise VtlnError(f"{path} is truncated, or is not what its name says; copy or download it again")


def usual_extractor_files(directory: Path) -> dict[str, Path]:
    """Name the files of an extractor that are all in one directory, by their options.

    Kaldi's recipes keep the splicing in `splice_opts`, and Vosk keeps it in `splice.conf`.
    """
    files = {option: directory / name for option, name in EXTRACTOR_FILES.items()}
    if not files["splice-config"].exists() and (directory / "splice_opts").exists():
        files["splice-config"] = directory / "splice_opts"
    return files


def read_extractor(files: Mapping[str, Path], *, takes_cmvn: bool) -> IvectorExtractor:
    """Describe the extractor that has these files, by the options of `EXTRACTOR_FILES`, and check them."""
    for path in files.values():
        if not path.is_file():
            raise VtlnError(f"the i-vector extractor has no {path}; copy or download the whole model again")
    splice_config, cmvn_config = files["splice-config"], files["cmvn-config"]
    lda, stats = files["lda-matrix"], files["global-cmvn-stats"]
    sides = {"left-context": int, "right-context": int}
    context = typed_options(read_options(splice_config, one_per_line=False), sides, splice_config)
    left, right = (context.get(side, _DEFAULT_CONTEXT) for side in sides)
    feature_dim = read_global_stats(stats).shape[1] - 1
    columns = read_lda(lda).shape[1]
    if min(left, right) < 0 or columns - (left + 1 + right) * feature_dim not in (0, 1):
        raise VtlnError(
            f"{lda} has {columns} columns, but {splice_config} splices {left + 1 + right} frames and {stats} "
            f"gives each {feature_dim}; these files must all come from one extractor"
        )
    _check_is_whole(files["diag-ubm"], b"</DiagGMM>")
    _check_is_whole(files["ivector-extractor"], b"</IvectorExtractor>")
    return IvectorExtractor(
        ubm=files["diag-ubm"],
        lda=lda,
        projections=files["ivector-extractor"],
        global_stats=stats,
        cmvn_config=cmvn_config,
        splice_config=splice_config,
        cmvn=cmvn_from(read_options(cmvn_config), cmvn_config, stats),
        left_context=left,
        right_context=right,
        takes_cmvn=takes_cmvn,
        feature_dim=feature_dim,
    )
