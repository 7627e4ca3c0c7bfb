"""Estimation towards a reference: on its cepstra, and from those back to the stored features."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from kaldi_vtln.arrays import Array, compose, repeated, with_offset
from kaldi_vtln.estimation.bands import EstimatorPerBand
from kaldi_vtln.estimation.checks import FitCheck
from kaldi_vtln.estimation.estimator import BandScoring, CurveSource, Estimator
from kaldi_vtln.estimation.evidence.fixed_band import BandGaussians, FixedBand
from kaldi_vtln.estimation.evidence.scorer import Scorer
from kaldi_vtln.estimation.fmllr import Fmllr
from kaldi_vtln.estimation.solver import Estimates, Solver
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.options import Options
from kaldi_vtln.speech.feature_maps import CepstralMap
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets.reference_model import CmvnOffsets, ReferenceModel
from kaldi_vtln.warp.family import WarpFamily

_UBM_ROUNDS, _UBM_PRIOR = 3, 4  # of fMLLR against a UBM, whose few Gaussians say less than a model's

SearchMaker = Callable[[Estimator, ReferenceModel], CurveSource | None]


def _fmllr(solver: Solver) -> Fmllr | None:
    rounds, prior = (_UBM_ROUNDS, _UBM_PRIOR) if solver.target.needs_iteration else (1, 1)
    return Fmllr.after_warps_of(solver, [solver.target] * rounds, prior_factor=prior)


def estimate_by_labels(
    reference: ReferenceModel,
    options: Options,
    pipeline: Pipeline,
    make_search: SearchMaker,
    speakers: Iterable[Speaker],
) -> Iterator[Estimates]:
    """Against its Gaussian for each pdf. The transforms are for the stored features, after their CMVN."""
    solver, stored = reference.solver(options, labelled=True), options.family(reference.front_end, pipeline)
    estimator = Estimator(solver, fmllr=_fmllr(solver))
    for found in estimator.estimate(speakers, make_search(estimator, reference)):
        yield _for_stored_features(reference.labelled_features(), stored, found)


class ReferenceEstimator(EstimatorPerBand):
    """Against its UBM, with no labels. With `knows_rate`, the features were made here, at a certain rate."""

    def __init__(
        self,
        reference: ReferenceModel,
        options: Options,
        make_search: SearchMaker | None = None,
        *,
        knows_rate: bool = False,
    ) -> None:
        self.reference, self._options, self._make_search = reference, options, make_search
        self._knows_rate, features = knows_rate, reference.features()
        blocks = np.eye(len(features.pipeline.matrix)).reshape(
            -1, features.cepstra.dim, len(features.pipeline.matrix)
        )
        self.gaussians = BandGaussians.of(reference.ubm, features.cepstra, blocks[:2])
        self._scorer = Scorer(self.gaussians, options)
        super().__init__(features)

    def for_band(self, band: Band) -> tuple[Estimator, CurveSource | None]:
        return super().for_band(self.reference.scored_band(band))

    def _make(self, band: Band) -> tuple[Estimator, CurveSource | None]:
        reference = self.reference.within(band)
        solver, cepstra = reference.solver(self._options), reference.features().spectral.cepstra
        fixed_band = FixedBand(self.gaussians, cepstra, self._options)
        check = FitCheck(
            fixed_band, cepstra, None if self._knows_rate else reference.front_end, reference.usual_fit
        )
        scoring = BandScoring(fixed_band, check, self._scorer, reference.is_legacy, reference.tuning)
        estimator = Estimator(solver, scoring, _fmllr(solver))
        return estimator, self._make_search(estimator, reference) if self._make_search else None

    def estimate(self, speakers: Iterable[Speaker], pipeline: Pipeline) -> Iterator[Estimates]:
        """For the stored features, after `pipeline`'s CMVN."""
        for found, band, batch in self.batches(speakers):
            heard = list(map(self.features.conditions, batch))
            speech, unpaused = np.array([each.mean for each in heard]), [each.unpaused for each in heard]
            yield self.for_stored(found, band, speech, unpaused, pipeline)

    def for_stored(
        self, found: Estimates, band: Band, speech: Array, unpaused: list[Moments], pipeline: Pipeline
    ) -> Estimates:
        """From the estimates of one of `batches`, the means of their speech, and their moments."""
        reference, options, cepstra = self.reference, self._options, self.for_band(band)[0].features
        return _for_stored_features(
            cast(CepstralMap, cepstra),
            replace(options.family(reference.front_end, pipeline), band=band),
            replace(found, band=band),
            fits_offset=options.norm_type != "none" and not reference.voice,
            heard=(reference.offsets, speech, unpaused),
        )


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


def _for_stored_features(
    cepstra: CepstralMap,
    stored: WarpFamily,
    found: Estimates,
    *,
    fits_offset: bool = True,
    heard: tuple[CmvnOffsets, Array, list[Moments]] | None = None,
) -> Estimates:
    """With raw transforms for the features that `stored` warps, after its CMVN.

    `heard` has the reference's offsets, and each speaker's mean of speech and moments without long pauses.
    The transform then undoes what the pauses did to CMVN, and puts the speech where the training speech lay.
    """
    pipeline, (means, variances) = stored.pipeline, np.array(found.moments).transpose(1, 0, 2)
    usual, speech, unpaused = heard or (
        CmvnOffsets.none(pipeline.dim),
        means,
        found.moments,
    )
    pivots = np.array([each.mean for each in unpaused])
    before, after = (np.array([pipeline.scale(each) for each in side]) for side in (found.moments, unpaused))
    after = after * np.where(pipeline.normalised & pipeline.norm_vars, usual.pause_scale, 1)

    def convert(transforms: Array) -> tuple[Array, Array]:
        plain, square = _squares(cepstra, stored, found.warps, transforms)
        moved = _times(square, means - pivots)
        levels = np.stack([_times(plain, pivots) + moved, _times(plain, pivots) - usual.pause_shift], 1)
        missing = (usual.speech_mean - _times(square, speech - pivots)) @ cepstra.reduction.T
        fitted = (transforms[..., -1] + missing) @ cepstra.expansion.T * stored.movable
        # The reference knows nothing of the level, so a column that is not centred keeps the speaker's own.
        kept = pipeline.remaining(Moments(levels[:, 0], variances))
        centred = moved + usual.pause_shift + fits_offset * fitted
        offsets = np.where(pipeline.normalised & (not pipeline.reverse), centred, kept)
        offsets -= _times(square, pipeline.remaining(Moments(means, variances)))
        raw = with_offset(square * after[..., None] / before[:, None], offsets * after)
        raw[~found.changed], levels[~found.changed] = np.eye(*raw.shape[1:]), means[~found.changed, None]
        return raw, levels

    raw, levels = convert(found.raw)
    for_means = None if found.raw_for_means is None else convert(found.raw_for_means)[0]
    full = None
    if found.full is not None and _filters(pipeline) == _filters(cepstra.pipeline):
        inward = with_offset(cepstra.reduction / before[:, None], 0.0)
        inward[..., -1] = ([pipeline.shift(each) for each in found.moments] - speech) @ cepstra.reduction.T
        outward = cepstra.expansion * (after * stored.movable * found.changed[:, None])[..., None]
        blocks = pipeline.delta_order + 1
        beyond = found.full - repeated(found.raw, blocks)
        full = repeated(raw, blocks) + compose(
            repeated(with_offset(outward), blocks), compose(beyond, repeated(inward, blocks))
        )
    return replace(found, raw=raw, raw_for_means=for_means, levels=levels, full=full)


def _filters(pipeline: Pipeline) -> tuple[float, ...]:
    return (
        (pipeline.delta_order, pipeline.delta_window, pipeline.delta_spacing) if pipeline.lda is None else ()
    )
