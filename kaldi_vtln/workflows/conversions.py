"""Matrices for given warps, with no features and no audio; and a speaker's adapted model."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array, affine
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.families import WarpFamily
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.pipeline import Moments, Pipeline
from kaldi_vtln.estimation.spaces import Space, space_of
from kaldi_vtln.kaldi.lvtln import LinearVtln, write_lvtln
from kaldi_vtln.kaldi.models import read_model, write_model
from kaldi_vtln.kaldi.records import read_matrix, read_scalar
from kaldi_vtln.kaldi.system import System, silence_phones
from kaldi_vtln.kaldi.tables import read_archives, read_in_order
from kaldi_vtln.kaldi.writers import open_writer
from kaldi_vtln.progress import log
from kaldi_vtln.workflows.labelling import system_pipeline
from kaldi_vtln.workflows.labels import model_target
from kaldi_vtln.workflows.results import read_summary
from kaldi_vtln.workflows.sources import FrontEndSource


@dataclass(frozen=True)
class Warper:
    family: WarpFamily
    space: Space | None  # None without a model
    moments: dict[str, Moments]  # by speaker, where the matrices depend on them


def open_warper(
    source: FrontEndSource, options: Options, *, model_dir: Path | None, lang: Path | None, cmvn: str | None
) -> Warper:
    """Variances can be kept only with a model, which is where their covariance comes from."""
    front_end = replace(source.read().front_end, pitch_dims=source.pitch_dims or 0)
    if model_dir is None:
        if lang or cmvn:
            raise VtlnError("--lang and --cmvn need --model-dir")
        return Warper(WarpFamily(front_end, Pipeline(front_end.dim), options, None), None, {})
    system = System(model_dir)
    model = system.model()
    pipeline = system_pipeline(system, front_end.dim, model)
    target = model_target(model, silence_phones(lang) if lang else [], Options(), pipeline.constant)
    space = space_of(pipeline, target)
    family = WarpFamily(
        front_end, pipeline, options, space.raw_covariance(target) if options.normalize_var else None
    )
    moments = {}
    if family.depends_on_speaker:
        for speaker, stats in read_in_order(cmvn, read_matrix) if cmvn else ():
            if stats.shape != (2, front_end.dim + 1) or not np.isfinite(stats).all():
                raise VtlnError(f"{cmvn}: {speaker} does not have CMVN statistics of {front_end.dim} columns")
            moments[speaker] = Moments.from_stats(stats)
        if not moments:
            raise VtlnError(
                f"with the cmvn_opts of {model_dir}, a warp depends on the features' means and variances; "
                "give them with --cmvn=scp:data/train/cmvn.scp"
            )
    return Warper(family, space, moments)


def make_lvtln(warper: Warper, lvtln_out: str) -> None:
    """Kaldi's search fits the offset, so the file holds only square matrices, for an average speaker."""
    assert warper.space is not None
    options, space = warper.family.options, warper.space
    average = [Moments(*np.mean(list(warper.moments.values()), axis=0))] if warper.moments else []
    lifted = space.lift(warper.family.at(options.grid[None], average)[0])
    matrices = space.model_transform(space.restore_variances(lifted) if options.normalize_var else lifted)[
        ..., :-1
    ]
    logdets = np.maximum(np.linalg.slogdet(matrices)[1], -1e3)
    write_lvtln(
        lvtln_out, LinearVtln(matrices, logdets, options.grid, int(np.abs(options.grid - 1).argmin()))
    )
    log.info("wrote %d matrices of %d dimensions to %s", *matrices.shape[:2], lvtln_out)


def warp_to_trans(
    warper: Warper, warps: str, trans_out: str, *, raw: bool, utt2spk: dict[str, list[str]]
) -> None:
    count = 0
    with open_writer(trans_out) as write:
        for key, warp in read_in_order(warps, read_scalar):
            speaker = (utt2spk.get(key) or [key])[0]
            if warper.moments and speaker not in warper.moments:
                raise VtlnError(f"--cmvn has no statistics for {speaker}; for an utt2warp, give --utt2spk")
            try:
                matrix: Array = warper.family.at(
                    warp[None, None], [warper.moments[speaker]] if warper.moments else []
                )[0, 0]
            except VtlnError as error:
                raise VtlnError(f"{warps}, key {key}: {error}") from error
            if warper.space and not raw:
                matrix = warper.space.model_transform(warper.space.lift(matrix))
            write(key, matrix.astype(np.float32))
            count += 1
        if not count:
            raise VtlnError(f"{warps} has no warps")
    log.info("wrote %d transforms", count)


def adapt_model(out_dir: Path, speaker: str, model_in: str, model_out: str) -> None:
    """`gmm-transform-means`, with a speaker's matrix from `mean_trans.ark`."""
    ark = out_dir / "mean_trans.ark"
    if read_summary(out_dir)["options"].get("method") != "cox":
        raise VtlnError(f"{out_dir} has no mean_trans.ark; estimate with --method=cox")
    matrix = next((matrix for key, matrix in read_archives([ark], read_matrix) if key == speaker), None)
    if matrix is None:
        raise VtlnError(f"{ark} has no transform for {speaker}")
    if Path(model_in).resolve() == Path(model_out).resolve() and model_in != "-":
        raise VtlnError(f"{model_out} is the input model; name another file")
    model = read_model(model_in)
    means = model.mixtures.means
    if matrix.shape != (means.shape[1], means.shape[1] + 1):
        raise VtlnError(f"{ark} is for {len(matrix)} dimensions but {model_in} has {means.shape[1]}")
    write_model(model_out, replace(model, mixtures=replace(model.mixtures, means=affine(matrix, means))))
