"""Estimation towards a Kaldi system's own Gaussians, with no labels."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from kaldi_vtln.arrays import Array, compose, inverted, with_offset
from kaldi_vtln.estimation.bands import EstimatorPerBand
from kaldi_vtln.estimation.checks import USUAL_FIT, FitCheck
from kaldi_vtln.estimation.estimator import BandScoring, CurveSource, Estimator
from kaldi_vtln.estimation.evidence.fixed_band import BandGaussians, FixedBand
from kaldi_vtln.estimation.evidence.scorer import Scorer
from kaldi_vtln.estimation.fmllr import Fmllr
from kaldi_vtln.estimation.solver import Estimates, Solver
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.feature_maps import ModelMap
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets.gaussians import SelectedUbm, Target, Ubm
from kaldi_vtln.targets.gmm import Gmm, clustered, clusters
from kaldi_vtln.targets.spaces import space_of

_WARP_GAUSSIANS, _BAND_GAUSSIANS, _CLUSTERS = 128, 64, 100


class ModelSpeech(NamedTuple):
    """A system's Gaussians for speech, each set as one mixture."""

    pdfs: Gmm  # one for each pdf, for features that have not been adapted
    detailed: Gmm  # all of them, for adapted features
    merged: Gmm  # in the place of each of those, its pdf as one Gaussian

    def rounds(self) -> list[Target]:
        """Of fMLLR. A pdf's many Gaussians absorb the speaker, so frames first go to the pdf as a whole."""
        grouping = clusters(self.detailed, _CLUSTERS)
        merged, detailed = (
            SelectedUbm(self.detailed, grouping, each) for each in (self.merged, self.detailed)
        )
        return [merged, merged, detailed]


def _projected(gmm: Gmm, projection: Array, centre: Array) -> Gmm:
    """About `centre`. A Gaussian keeps some of its variance, so that nothing is infinitely likely."""
    variances = np.maximum(gmm.variances @ np.square(projection).T, 0.1 * gmm.variances)
    return Gmm(gmm.weights, centre + (gmm.means - centre) @ projection.T, variances)


class ModelEstimator(EstimatorPerBand):
    """If the system normalises variances, `spreads` `(D,)` has the standard deviations of usual speech."""

    def __init__(
        self,
        speech: ModelSpeech,
        front_end: FrontEnd,
        pipeline: Pipeline,
        options: Options,
        make_search: Callable[[Estimator], CurveSource | None],
        speech_share: float = TrainOptions.speech_share,
        spreads: Array | None = None,
    ) -> None:
        self._speech, self._front_end, self._pipeline, self._options = speech, front_end, pipeline, options
        self._make_search, self._share, whole = make_search, speech_share, Ubm(speech.pdfs)
        self.space = space_of(pipeline, whole)
        self._covariance = self.space.raw_covariance(whole)
        self._centre = speech.pdfs.weights @ speech.pdfs.means
        steady = pipeline.matrix.reshape(-1, pipeline.width, pipeline.dim).sum(1)
        weights = np.diag(whole.covariance) ** -0.5
        self._speech_mean = np.linalg.lstsq(steady * weights[:, None], self._centre * weights, rcond=None)[0]
        self._gaussians = self._band_gaussians(whole.covariance, spreads)
        self._scorer = Scorer(self._gaussians, options)
        super().__init__(self._features_in(front_end.whole_band))

    def _band_gaussians(self, covariance: Array, spreads: Array | None) -> BandGaussians:
        blocks, unknown = self.space.recover(self._pipeline.first_deltas(self._pipeline.dim))
        if spreads is not None:
            own = np.sqrt(
                np.diag(blocks[0] @ covariance @ blocks[0].T + (0 if unknown is None else unknown[0]))
            )
            scales = np.where(self._pipeline.normalised, spreads / own, 1)[:, None]
            blocks, unknown = scales * blocks, None if unknown is None else scales * unknown * scales.T
        return BandGaussians.of(
            clustered(self._speech.pdfs, _BAND_GAUSSIANS), self._front_end, blocks, unknown
        )

    def _features_in(self, band: Band) -> ModelMap:
        return ModelMap(self._pipeline, self._front_end, band, self._share, self._speech_mean)

    def _make(self, band: Band) -> tuple[Estimator, CurveSource | None]:
        features, speech, options, space = self._features_in(band), self._speech, self._options, self.space
        if features.is_narrow:
            projection = space.full(space.lift(with_offset(features.inside)))[:, :-1]
            speech = ModelSpeech(*(_projected(each, projection, self._centre) for each in speech))
        target = Ubm(clustered(speech.pdfs, _WARP_GAUSSIANS), speech.pdfs.covariance())
        family = replace(options.family(self._front_end, self._pipeline, self._covariance), band=band)
        solver = Solver(features, target, options, space, family, self._front_end.frame_weight)
        fixed_band = FixedBand(self._gaussians, features.spectral.cepstra, options)
        check = FitCheck(fixed_band, features.spectral.cepstra, None, USUAL_FIT)
        scoring = BandScoring(fixed_band, check, self._scorer)
        rounds, inside = (
            speech.rounds() if options.form.full else (),
            features.inside if features.is_narrow else None,
        )
        estimator = Estimator(solver, scoring, Fmllr.after_warps_of(solver, rounds, inside))
        return estimator, self._make_search(estimator)

    def _as_scored(self, speaker: Speaker) -> Speaker:
        """As if CMVN had not seen their long pauses. The transform then makes up for that."""
        return replace(speaker, moments=self.features.conditions(speaker).unpaused)

    def estimate(self, speakers: Iterable[Speaker]) -> Iterator[Estimates]:
        for found, band, batch in self.batches(speakers):
            features = cast(ModelMap, self.for_band(band)[0].features)
            before = np.array([self._undoing(features, each, self._as_scored(each)) for each in batch])
            yield replace(self._after(found, before), moments=[each.moments for each in batch], band=band)

    def _undoing(self, features: ModelMap, given: Speaker, unpaused: Speaker) -> Array:
        """`(D, D+1)`: from features after the user's CMVN to those that were scored, on average."""
        pipeline, heard = self._pipeline, features.conditions(given)
        moved = pipeline.shift(given.moments) - pipeline.shift(unpaused.moments)
        if self._options.norm_type != "none":
            moved += heard.clean_mean - heard.mean + features.correction(unpaused)
        scale = pipeline.scale(unpaused.moments)
        return with_offset(np.diag(scale / pipeline.scale(given.moments)), scale * moved)

    def _after(self, found: Estimates, before: Array) -> Estimates:
        def both(second: Array, first: Array) -> Array:
            return np.where(found.changed[:, None, None], compose(second, first), np.eye(*first.shape[1:]))

        whole = self.space.full(self.space.lift(before))
        return replace(
            found,
            raw=both(found.raw, before),
            full=None if found.full is None else both(found.full, whole),
            raw_for_means=None
            if found.raw_for_means is None
            else both(inverted(before), found.raw_for_means),
        )
