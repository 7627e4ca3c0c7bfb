"""From a reference's cepstra back to the stored features."""

from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array, compose, repeated, with_offset
from kaldi_vtln.estimation.reference_model import Habits
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.families.family import WarpFamily
from kaldi_vtln.features.maps import CepstralMap
from kaldi_vtln.features.pipeline import Moments, Pipeline


def _squares(
    cepstra: CepstralMap, stored: WarpFamily, warps: Array, transforms: Array
) -> tuple[Array, Array]:
    """All the columns are warped. What was fitted beyond that acts on the first cepstra only."""
    plain, fixed = stored.applied(warps), ~stored.movable
    beyond = transforms[..., :-1] - replace(stored, front_end=cepstra.cepstra, band=None).applied(warps)
    square = plain + cepstra.expansion @ beyond @ cepstra.reduction
    square[:, fixed] = np.eye(len(fixed))[fixed]
    return plain, square


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def expanded(
    cepstra: CepstralMap,
    stored: WarpFamily,
    found: Estimates,
    *,
    fits_offset: bool = True,
    heard: tuple[Habits, Array, list[Moments]] | None = None,
) -> Estimates:
    """With raw transforms for the features that `stored` warps, after its CMVN.

    `heard` has the reference's habits, and each speaker's mean of speech and moments without long pauses.
    The transform then undoes what the pauses did to CMVN, and puts the speech where the training speech lay.
    """
    pipeline, (means, variances) = stored.pipeline, np.array(found.moments).transpose(1, 0, 2)
    habits, speech, unpaused = heard or (
        Habits(0 * means[0], 0 * means[0], np.ones(pipeline.dim)),
        means,
        found.moments,
    )
    pivots = np.array([each.mean for each in unpaused])
    before, after = (np.array([pipeline.scale(each) for each in side]) for side in (found.moments, unpaused))
    after = after * np.where(pipeline.normalised & pipeline.norm_vars, habits.pause_scale, 1)

    def convert(transforms: Array) -> tuple[Array, Array]:
        plain, square = _squares(cepstra, stored, found.warps, transforms)
        moved = _times(square, means - pivots)
        levels = np.stack([_times(plain, pivots) + moved, _times(plain, pivots) - habits.pause_shift], 1)
        missing = (habits.speech_mean - _times(square, speech - pivots)) @ cepstra.reduction.T
        fitted = (transforms[..., -1] + missing) @ cepstra.expansion.T * stored.movable
        # The reference knows nothing of the level, so a column that is not centred keeps the speaker's own.
        kept = pipeline.remaining(Moments(levels[:, 0], variances))
        centred = moved + habits.pause_shift + fits_offset * fitted
        offsets = np.where(pipeline.normalised & (not pipeline.reverse), centred, kept)
        offsets -= _times(square, pipeline.remaining(Moments(means, variances)))
        raw = with_offset(square * after[..., None] / before[:, None], offsets * after)
        raw[found.unchanged], levels[found.unchanged] = np.eye(*raw.shape[1:]), means[found.unchanged, None]
        return raw, levels

    raw, levels = convert(found.raw)
    for_means = None if found.raw_for_means is None else convert(found.raw_for_means)[0]
    full = None
    if found.full is not None and _filters(pipeline) == _filters(cepstra.pipeline):
        inward = with_offset(cepstra.reduction / before[:, None], 0.0)
        inward[..., -1] = ([pipeline.shift(each) for each in found.moments] - speech) @ cepstra.reduction.T
        outward = cepstra.expansion * (after * stored.movable * ~found.unchanged[:, None])[..., None]
        blocks = pipeline.delta_order + 1
        beyond = found.full - repeated(found.raw, blocks)
        full = repeated(raw, blocks) + compose(
            repeated(with_offset(outward), blocks), compose(beyond, repeated(inward, blocks))
        )
    return replace(found, raw=raw, raw_for_means=for_means, levels=levels, full=full)


def _filters(pipeline: Pipeline) -> tuple[int, ...]:
    return (pipeline.delta_order, pipeline.delta_window) if pipeline.lda is None else ()
