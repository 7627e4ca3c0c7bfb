"""The mean and variance normalisation of a neural model's features, as its files describe it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.conf import typed_options
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.scanner import scan_object

_OPTIONS: dict[str, type] = {
    "cmn-window": int,
    "global-frames": int,
    "speaker-frames": int,
    "norm-means": bool,
    "norm-vars": bool,
    "skip-dims": str,
}


@dataclass(frozen=True)
class Cmvn:
    """How features are normalised. The defaults are those of Kaldi's `apply-cmvn-online`.

    Online CMVN takes the mean of the last `cmn_window` frames. Until there are that many, it makes them up
    with at most `speaker_frames` of the speaker's earlier utterances, and then `global_frames` of the global
    statistics. Where `global_stats` is None it is not online: `apply-cmvn` uses each speaker's own.
    """

    global_stats: Path | None
    norm_means: bool = True
    norm_vars: bool = False
    cmn_window: int = 600
    speaker_frames: int = 600
    global_frames: int = 200
    skip_dims: tuple[int, ...] = ()


def cmvn_from(options: Mapping[str, str], source: Path, global_stats: Path | None) -> Cmvn:
    """Describe the CMVN that some options ask for. `source` is the file that they were read from."""
    values = typed_options(options, _OPTIONS, source)
    skipped = values.pop("skip-dims", "")
    if not re.fullmatch(r"([0-9]{1,9}(:[0-9]{1,9})*)?", skipped):
        raise VtlnError(f"{source}: --skip-dims must be columns with colons between them, not {skipped!r}")
    return Cmvn(
        global_stats,
        skip_dims=tuple(int(column) for column in skipped.split(":") if column),
        **{name.replace("-", "_"): value for name, value in values.items()},
    )


def read_global_stats(path: Path) -> Array:
    """Read a `global_cmvn.stats` as `(2, D+1)`: the sums and then the count, over the sums of squares."""
    with scan_object(path) as scanner:
        stats = read_matrix(scanner).astype(float)
    if len(stats) != 2 or stats.shape[1] < 2 or not np.isfinite(stats).all() or stats[0, -1] <= 0:
        raise VtlnError(f"{path} does not hold CMVN statistics of any frames; copy it from the model again")
    return stats
