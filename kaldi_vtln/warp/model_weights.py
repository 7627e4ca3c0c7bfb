"""A warp as new weights for a neural model, which then takes plain features for warped ones.

The decoder computes the features and their CMVN before any weight is used. Removing a mean commutes with the
warp's matrix, so the matrix can go after it: into the network, and into the extractor's `final.mat`. No
offset goes with it, because the extractor applies that one matrix to features with and without their mean.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.formats.kaldi.ivector_extractor import IvectorExtractor, read_lda
from kaldi_vtln.formats.kaldi.model_copy import NewWeights, write_model_copy
from kaldi_vtln.formats.kaldi.nnet3 import RecordedWarp
from kaldi_vtln.formats.kaldi.online_cmvn import Cmvn, read_global_stats
from kaldi_vtln.formats.kaldi.online_model import OnlineModel
from kaldi_vtln.progress import log
from kaldi_vtln.warp.family import band_matrix, conjugate, keep_variances
from kaldi_vtln.warp.methods import METHODS

# The damping of the global mean's change, in standard deviations. On Vosk's small Korean model, at warps from
# 0.55 to 1.3, this moves a column by at most about 2 deviations. A thousandth of it moves some by 100, and
# removes under a third of the error that is left.
_RIDGE = 1e-3
_LEAST_VARIANCE = 1e-10  # a floor, for a column that is constant
_WARP_THE_AUDIO = "warp the audio instead, with `kaldi-vtln apply --audio`"


def _mean_and_deviation(stats: Array) -> tuple[Array, Array]:
    """Give the mean and the standard deviation `(D,)` of CMVN statistics `(2, D+1)`."""
    mean, square = stats[:, :-1] / stats[0, -1]
    return mean, np.sqrt(np.maximum(square - mean**2, _LEAST_VARIANCE))


def stats_before_warp(stats: Array, matrix: Array) -> Array:
    """Move global CMVN statistics `(2, D+1)` to the mean that `matrix` takes to their own.

    Online CMVN starts each utterance from that mean, which belongs to the model's training speakers, and so
    to speech after the warp. In a warped model it is subtracted before the matrix. A warp squeezes a part of
    the band and loses detail there, so the matrix has no inverse, and the mean is found by damped least
    squares. The variances are kept.
    """
    mean, deviation = _mean_and_deviation(stats)
    scaled, shortfall = conjugate(matrix, 1 / deviation), (mean - matrix @ mean) / deviation
    change = deviation * np.linalg.solve(scaled.T @ scaled + _RIDGE * np.eye(len(mean)), scaled.T @ shortfall)
    moved = stats.copy()
    moved[:, :-1] += stats[0, -1] * np.array([change, change * (2 * mean + change)])
    return moved


def _check_skipped_columns(matrix: Array, cmvn: Cmvn, model: OnlineModel) -> None:
    """Raise an error if the warp mixes columns that keep their mean with columns that lose it."""
    skipped = np.isin(np.arange(len(matrix)), cmvn.skip_dims)
    if matrix[skipped[:, None] != skipped].any():
        raise VtlnError(
            f"the CMVN of {model.directory} skips some columns of the spectrum but not all, and no weights "
            f"can warp such features; {_WARP_THE_AUDIO}"
        )


def _after_variance_normalisation(matrix: Array, stats: Array, front_end: FrontEnd) -> Array:
    """Adapt a warp's matrix to features that were divided by their deviations.

    Each speaker has their own deviations, and the global ones in `stats` stand in for those. The warped
    features should have unit variances too, which can be arranged where the columns are nearly uncorrelated.
    """
    deviation = np.ones(len(matrix))  # of any pitch that the statistics lack, which the matrix leaves alone
    deviation[: stats.shape[1] - 1] = _mean_and_deviation(stats)[1]
    scaled = conjugate(matrix, 1 / deviation)
    return keep_variances(scaled, np.eye(len(matrix))) if front_end.is_cepstral else scaled


def _for_network(model: OnlineModel, matrix: Array) -> tuple[Array, Array | None]:
    """Give the matrix that goes after the network's input, and new global statistics if its CMVN has any."""
    cmvn = model.input_cmvn
    if cmvn is None:
        return matrix, None
    _check_skipped_columns(matrix, cmvn, model)
    stats = read_global_stats(cmvn.global_stats) if cmvn.global_stats else None
    moved = None if stats is None else stats_before_warp(stats, matrix)
    if not cmvn.norm_vars:
        return matrix, moved
    if stats is None and model.extractor:
        stats = read_global_stats(model.extractor.global_stats)
    if stats is None:
        raise VtlnError(
            f"the network in {model.directory} takes features with normalised variances, and no file says "
            f"what those usually are; {_WARP_THE_AUDIO}"
        )
    return _after_variance_normalisation(matrix, stats, model.front_end), moved


def _for_extractor(model: OnlineModel, extractor: IvectorExtractor, matrix: Array) -> tuple[Array, Array]:
    """Give the extractor's new `final.mat`, which warps each spliced frame, and its new global statistics."""
    matrix = matrix[: extractor.feature_dim, : extractor.feature_dim]
    stats = read_global_stats(extractor.global_stats)
    moved = stats_before_warp(stats, matrix)
    if extractor.cmvn.norm_means:
        _check_skipped_columns(matrix, extractor.cmvn, model)
    if extractor.cmvn.norm_vars and not extractor.takes_cmvn:
        raise VtlnError(
            f"{extractor.lda} is applied to features both with and without their variances normalised, as "
            f"{extractor.cmvn_config} asks, and no one matrix can warp both; {_WARP_THE_AUDIO}"
        )
    if extractor.cmvn.norm_vars:
        matrix = _after_variance_normalisation(matrix, stats, model.front_end)
    lda, width = read_lda(extractor.lda), extractor.num_spliced * extractor.feature_dim
    lda[:, :width] = lda[:, :width] @ np.kron(np.eye(extractor.num_spliced), matrix)
    return lda, moved


def warped_weights(model: OnlineModel, matrix: Array) -> NewWeights:
    """Work out all that must change in a model for it to warp its features by `matrix`, `(D, D)`."""
    input_matrix, input_stats = _for_network(model, matrix)
    lda = extractor_stats = None
    if model.extractor:
        lda, extractor_stats = _for_extractor(model, model.extractor, matrix)
    if any(cmvn and cmvn.norm_vars for cmvn in (model.input_cmvn, model.extractor and model.extractor.cmvn)):
        log.warning(
            "%s normalises each speaker's variances, which fixed weights cannot follow, so the warp is only "
            "approximate; compare it with warping the audio",
            model.directory,
        )
    return NewWeights(input_matrix, input_stats, lda, extractor_stats)


def write_warped_copy(
    model: OnlineModel,
    new_dir: Path,
    record: RecordedWarp,
    band: Band,
    notes: Mapping[str, Any],
    *,
    as_links: bool = False,
) -> None:
    """Write a copy of a model whose weights apply the warp in `record` to a band of its channels.

    `notes` and `as_links` are as for `write_model_copy`.
    """
    matrix = band_matrix(model.front_end, band, record.warp, METHODS[record.method], record.function)
    write_model_copy(model, new_dir, warped_weights(model, matrix), record, notes, as_links=as_links)
