"""A Kaldi system as the target: its pdfs for labelled speech, and otherwise its Gaussians as one mixture."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import cast

import numpy as np

from kaldi_vtln.arrays import Array, compose, inverted, with_offset
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.formats.kaldi.lvtln import read_lvtln
from kaldi_vtln.speech.analysis import AnalysedSpeech, Analysis, sample_frames_for
from kaldi_vtln.speech.conditions import Conditions
from kaldi_vtln.speech.feature_maps import FeatureMap, UnlabelledModelMap
from kaldi_vtln.targets.gaussians import Gaussians, ModelSpeech, Ubm
from kaldi_vtln.targets.gmm import Gmm, clustered
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.targets.spaces import BlockSpace, Candidates, Space, space_of, warp_candidates
from kaldi_vtln.targets.target import FmllrPlan, Matrices, SpectralModel, Target, TargetView
from kaldi_vtln.targets.voices import usual_spreads
from kaldi_vtln.warp.family import TabulatedFamily

# No measurement is recorded for these three.
_WARP_GAUSSIANS = 128  # Gaussians that the pdfs are clustered into, to score the whole band
_BAND_GAUSSIANS = 64  # Gaussians that the pdfs are clustered into, to score the fixed band
_LEAST_VARIANCE_SHARE = 0.1  # share of its variance that a Gaussian keeps on a narrow band, to stay finite


@dataclass(frozen=True, eq=False, kw_only=True)
class LabelledModelTarget(Target):
    """A system's pdfs, for frames that its alignments or posteriors have labelled.

    Attributes:
        silence: The phones that are not speech.
        tabulated: Kaldi's own LVTLN matrices, if they are searched in place of the method's.
    """

    kind = "model"

    system: System
    silence: Collection[int]
    tabulated: TabulatedFamily | None = None

    @cached_property
    def analysis(self) -> FeatureMap:
        return FeatureMap(self.pipeline)

    @cached_property
    def _pdfs(self) -> Gaussians:
        return self.system.pdfs(self.pipeline, self.silence, merge=self.options.merge_mixtures)

    @cached_property
    def _candidates(self) -> Candidates:
        if self.tabulated:
            space = BlockSpace(len(self.pipeline.matrix), 1)
            return Candidates(self.tabulated, space, self.options.normalize_var)
        return warp_candidates(self.options, cast(FrontEnd, self.front_end), self.pipeline, self._pdfs)

    @property
    def space(self) -> Space:
        return self._candidates.space

    @property
    def spectral_model(self) -> None:
        return None

    def view(self, band: Band | None = None) -> TargetView:
        fmllr = self._fmllr_plan() if self.options.form.full else None
        return TargetView(self, self.analysis, self._pdfs, self._candidates, self.reference, fmllr)

    def _fmllr_plan(self) -> FmllrPlan:
        """Choose the Gaussians for each round of fMLLR.

        fMLLR would learn a first pass's errors, so only the first round uses the labels. With no prior there
        is just that round, on the pdfs' mixtures, as in Kaldi's `gmm-est-fmllr`.
        """
        system, pipeline, has_prior = self.system, self.pipeline, self.options.fmllr_prior > 0
        merge = self.options.merge_mixtures and has_prior
        rounds = [system.pdfs(pipeline, self.silence, merge=merge, adapted=True)]
        if has_prior:
            rounds += system.speech(pipeline, self.silence, adapted=True).fmllr_rounds()[1:]
        return FmllrPlan(rounds)

    def for_stored_features(
        self, matrices: Matrices, warps: Array, changed: Array, speeches: Sequence[AnalysedSpeech]
    ) -> Matrices:
        return matrices


def tabulated_family(path: Path, pipeline: Pipeline) -> TabulatedFamily:
    """Read the matrices of Kaldi's `final.lvtln`, and check that they suit a system's features."""
    lvtln, dim = read_lvtln(path), len(pipeline.matrix)
    if lvtln.matrices.shape[1] != dim:
        raise VtlnError(f"{path} has {lvtln.matrices.shape[1]} dimensions but the model has {dim}")
    order = np.argsort(lvtln.warps)
    warps = lvtln.warps[order].round(6)
    if len(warps) < 2 or not np.diff(warps).all():
        raise VtlnError(f"{path} has classes with the same warp, so it has not been trained")
    if pipeline.constant.any():
        raise VtlnError("`lvtln` does not support an LDA matrix with an offset column")
    return TabulatedFamily(warps, lvtln.matrices[order])


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelTarget(Target):
    """A system's Gaussians for speech, as one mixture, for speech with no labels.

    Attributes:
        speech: The system's Gaussians, without those of silence.
        speech_share: The share of each burst's frames that count as speech, as in `TrainOptions`.
    """

    kind = "model"

    front_end: FrontEnd
    speech: ModelSpeech
    speech_share: float

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(
            self._features_for, self.front_end, self.speech_share, sample_frames_for(self.options)
        )

    @lru_cache(32)  # noqa: B019 - it keeps a few targets alive, but unlike a cache in each, can be pickled
    def _features_for(self, band: Band) -> UnlabelledModelMap:
        return UnlabelledModelMap(self.pipeline, self.front_end, band, self._speech_mean)

    @cached_property
    def _all_speech(self) -> Ubm:
        return Ubm(self.speech.pdfs)

    @property
    def _centre(self) -> Array:
        """The mean `(M,)` of the system's speech."""
        return self.speech.pdfs.weights @ self.speech.pdfs.means

    @cached_property
    def _speech_mean(self) -> Array:
        """The place where the system's training speech lay after CMVN: `(D,)`, in the stored features."""
        steady = self.pipeline.matrix.reshape(-1, self.pipeline.width, self.pipeline.dim).sum(1)
        weights = np.diag(self._all_speech.covariance) ** -0.5
        return np.linalg.lstsq(steady * weights[:, None], self._centre * weights, rcond=None)[0]

    @cached_property
    def space(self) -> Space:
        return space_of(self.pipeline, self._all_speech)

    @cached_property
    def spectral_model(self) -> SpectralModel | None:
        pipeline, covariance = self.pipeline, self._all_speech.covariance
        blocks, unknown = self.space.recover(pipeline.first_deltas(pipeline.dim))
        if pipeline.norm_vars:  # CMVN has removed the features' scale, so that of usual speech is put back
            statics = blocks[0] @ covariance @ blocks[0].T + (0 if unknown is None else unknown[0])
            ratios = usual_spreads(self.front_end) / np.sqrt(np.diag(statics))
            scales = np.where(pipeline.normalised, ratios, 1)[:, None]
            blocks, unknown = scales * blocks, None if unknown is None else scales * unknown * scales.T
        return SpectralModel(clustered(self.speech.pdfs, _BAND_GAUSSIANS), self.front_end, blocks, unknown)

    def view(self, band: Band | None = None) -> TargetView:
        band = band or self.front_end.whole_band
        speech, space, options = self.speech, self.space, self.options
        features = self._features_for(band)
        if features.is_narrow:
            projection = space.full(space.lift(with_offset(features.inside)))[:, :-1]
            speech = ModelSpeech(*(_projected(each, projection, self._centre) for each in speech))
        ubm = Ubm(clustered(speech.pdfs, _WARP_GAUSSIANS), speech.pdfs.covariance())
        family = options.family(self.front_end, self.pipeline, space.raw_covariance(self._all_speech))
        candidates = Candidates(replace(family, band=band), space, options.normalize_var)
        fmllr = None
        if options.form.full:
            fmllr = FmllrPlan(speech.fmllr_rounds(), inside=features.inside if features.is_narrow else None)
        return TargetView(self, features, ubm, candidates, None, fmllr)

    def for_stored_features(
        self, matrices: Matrices, warps: Array, changed: Array, speeches: Sequence[AnalysedSpeech]
    ) -> Matrices:
        """Put before each transform the step from the user's CMVN to the features that were scored.

        The speech was scored without its noise and long pauses, and that step makes up for both.
        """

        def both(second: Array, first: Array) -> Array:
            return np.where(changed[:, None, None], compose(second, first), np.eye(*first.shape[1:]))

        before = np.array([self._to_scored(speech) for speech in speeches])
        raw, for_means, full, _ = matrices
        return Matrices(
            both(raw, before),
            None if for_means is None else both(inverted(before), for_means),
            None if full is None else both(full, self.space.full(self.space.lift(before))),
        )

    def _to_scored(self, speech: AnalysedSpeech) -> Array:
        """Find the transform `(D, D+1)` from features after the user's CMVN to those scored, on average."""
        pipeline, given = self.pipeline, speech.speaker.moments
        conditions = cast(Conditions, speech.conditions)
        moved = pipeline.shift(given) - pipeline.shift(conditions.unpaused)
        if self.options.norm_type != "none":
            correction = cast(UnlabelledModelMap, speech.features).correction(conditions)
            moved += conditions.clean_mean - conditions.mean + correction
        scale = pipeline.scale(conditions.unpaused)
        return with_offset(np.diag(scale / pipeline.scale(given)), scale * moved)


def _projected(gmm: Gmm, projection: Array, centre: Array) -> Gmm:
    """Apply a projection `(M, M)` to a mixture's Gaussians, keeping the point `centre` `(M,)` fixed."""
    variances = np.maximum(gmm.variances @ np.square(projection).T, _LEAST_VARIANCE_SHARE * gmm.variances)
    return Gmm(gmm.weights, centre + (gmm.means - centre) @ projection.T, variances)
