"""A finished output directory, opened to transform features."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.pipeline import Pipeline
from kaldi_vtln.kaldi.records import read_matrix
from kaldi_vtln.kaldi.tables import ArchiveTable, read_archives
from kaldi_vtln.warping.frontend import FrontEnd
from kaldi_vtln.warping.spectra import Framing
from kaldi_vtln.workflows.results import SUMMARY_FILE, read_summary


class StoredTransforms:
    """The archive is read directly, not through its scp, so the directory may have been moved."""

    def __init__(self, out_dir: Path, stack: ExitStack) -> None:
        self.path, summary = out_dir, read_summary(out_dir)
        if summary["front_end"] is None:
            raise VtlnError(
                f"{out_dir} came from --lvtln, whose matrices act on a model's features, not stored ones; "
                "use its trans.ark with transform-feats"
            )
        try:
            self.front_end, self.options = FrontEnd(**summary["front_end"]), Options(**summary["options"])
            self.pipeline = Pipeline(self.front_end.dim, **summary["cmvn"])
            self.framing = Framing(**summary["framing"]) if summary.get("framing") else None
        except (TypeError, VtlnError) as error:
            raise VtlnError(f"{out_dir / SUMMARY_FILE} is corrupt: {error}") from error
        self.per_utt: bool = summary["per_utt"]
        self._warps: dict[str, float] = {key: facts["warp"] for key, facts in summary["speakers"].items()}
        ark = out_dir / "raw_trans.ark"
        self._matrices = stack.enter_context(
            ArchiveTable(read_archives([ark], read_matrix), str(ark), reread=True)
        )

    def warp(self, key: str) -> float:
        if key not in self._warps:
            kind = "utterance" if self.per_utt else "speaker"
            raise VtlnError(f"{self.path} has no transform for {kind} {key}; run `estimate` on this data")
        return self._warps[key]

    def matrix(self, key: str) -> Array:
        """`(D, D+1)`, for features after `pipeline.normalise`."""
        self.warp(key)
        matrix, dim = self._matrices.get(key), self.front_end.dim
        if matrix is None or matrix.shape != (dim, dim + 1) or not np.isfinite(matrix).all():
            raise VtlnError(
                f"{self._matrices.name} has no valid transform for {key}, which its summary lists"
            )
        return matrix
