"""Estimation against a system's own Gaussians, with no labels."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, compose, inverted, with_offset
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.fit import USUAL_FIT, judged
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.members import Chooser
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.estimation.selection import SelectedUbm, clustered, clusters
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.spaces import space_of
from kaldi_vtln.estimation.targets import Target, Ubm
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.maps import ModelMap
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.features.utterances import Speaker

_WARP_GAUSSIANS, _CLUSTERS = 128, 100
_MOST_BANDS = 32  # whose estimators are kept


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


class ModelEstimator:
    def __init__(
        self,
        speech: ModelSpeech,
        front_end: FrontEnd,
        pipeline: Pipeline,
        options: Options,
        chooser_for: Callable[[Estimator], Chooser | None],
        speech_share: float = TrainOptions.speech_share,
    ) -> None:
        self._speech, self._front_end, self._pipeline, self._options = speech, front_end, pipeline, options
        self._chooser_for, self._share, whole = chooser_for, speech_share, Ubm(speech.pdfs)
        self.space = space_of(pipeline, whole)
        self._covariance = self.space.raw_covariance(whole)
        self._centre = speech.pdfs.weights @ speech.pdfs.means
        steady = pipeline.matrix.reshape(-1, pipeline.width, pipeline.dim).sum(1)
        weights = np.diag(whole.covariance) ** -0.5
        self._speech_mean = np.linalg.lstsq(steady * weights[:, None], self._centre * weights, rcond=None)[0]
        self._for_band = lru_cache(_MOST_BANDS)(self._make)
        self._features = self._for_band(front_end.whole_band)[0]

    def _make(self, band: Band) -> tuple[ModelMap, Estimator, Chooser | None]:
        features = ModelMap(self._pipeline, self._front_end, band, self._share, self._speech_mean)
        speech, options, space = self._speech, self._options, self.space
        if features.is_narrow:
            projection = space.full(space.lift(with_offset(features.inside)))[:, :-1]
            speech = ModelSpeech(*(_projected(each, projection, self._centre) for each in speech))
        target = Ubm(clustered(speech.pdfs, _WARP_GAUSSIANS), speech.pdfs.covariance())
        family = replace(options.family(self._front_end, self._pipeline, self._covariance), band=band)
        rounds, inside = (
            speech.rounds() if options.form.full else (),
            features.inside if features.is_narrow else None,
        )
        estimator = Estimator(features, target, options, space, family, rounds, inside)
        return features, estimator, self._chooser_for(estimator)

    def estimate(self, speakers: Iterable[Speaker]) -> Iterator[Estimates]:
        """As if CMVN had not seen their long pauses. The transform then makes up for that."""
        waiting: dict[str, tuple[Speaker, Speaker]] = {}

        def unpaused(speaker: Speaker) -> Speaker:
            waiting[speaker.key] = (
                speaker,
                replace(speaker, moments=self._features.conditions(speaker).unpaused),
            )
            return waiting[speaker.key][1]

        for band, group in groupby(
            map(unpaused, speakers), lambda each: self._features.conditions(each).band
        ):
            features, estimator, choose = self._for_band(band)
            for found in estimator.estimate(group, choose=choose):
                pairs = [waiting.pop(key) for key in found.keys]
                found = judged(estimator, found, USUAL_FIT, centre=self._centre)
                before = np.array([self._undoing(features, *pair) for pair in pairs])
                yield replace(
                    self._after(found, before), moments=[each.moments for each, _ in pairs], band=band
                )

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
            return np.where(found.unchanged[:, None, None], np.eye(*first.shape[1:]), compose(second, first))

        whole = self.space.full(self.space.lift(before))
        return replace(
            found,
            raw=both(found.raw, before),
            full=None if found.full is None else both(found.full, whole),
            raw_for_means=None
            if found.raw_for_means is None
            else both(inverted(before), found.raw_for_means),
        )
