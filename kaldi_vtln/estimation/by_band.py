"""Estimation against a reference with no labels, where each speaker is scored on the band that they have."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.expansion import expanded
from kaldi_vtln.estimation.fit import judged
from kaldi_vtln.estimation.half_rate import BUILT_IN_MARGIN, at_half_rate
from kaldi_vtln.estimation.members import Chooser
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.reference_model import ReferenceModel
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.features.conditions import Conditions
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.features.maps import SpeechMap
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.features.utterances import Speaker

_MOST_BANDS = 32  # whose estimators are kept


class BandEstimator:
    """`chooser_for` makes a search's chooser from an estimator, and the reference for its band."""

    def __init__(
        self,
        reference: ReferenceModel,
        options: Options,
        chooser_for: Callable[[Estimator, ReferenceModel], Chooser | None] | None = None,
        *,
        knows_rate: bool = False,
    ) -> None:
        self._knows_rate = knows_rate
        self.reference, self.options, self._chooser_for = reference, options, chooser_for
        self.features = reference.features()
        self._made: dict[Band, tuple[SpeechMap, Estimator, Chooser | None]] = {}
        self.for_band(reference.band)

    def for_band(self, band: Band) -> tuple[SpeechMap, Estimator, Chooser | None]:
        band = self.reference.scored_band(band)
        if band not in self._made:
            if len(self._made) == _MOST_BANDS:
                self._made.clear()
            reference = self.reference.within(band)
            estimator = reference.estimator(self.options)
            choose = self._chooser_for(estimator, reference) if self._chooser_for else None
            self._made[band] = reference.features(), estimator, choose
        return self._made[band]

    def batches(
        self, speakers: Iterable[Speaker], start: Mapping[str, float] | None = None
    ) -> Iterator[tuple[Estimates, list[Conditions]]]:
        """Of cepstra. The speakers of a batch share a band."""
        heard: dict[str, Conditions] = {}

        def band_of(speaker: Speaker) -> Band:
            heard[speaker.key] = self.features.conditions(speaker)
            return heard[speaker.key].band

        for band, group in groupby(speakers, band_of):
            _, estimator, choose = self.for_band(band)
            for found in estimator.estimate(group, choose=choose, start=start):
                yield (
                    self.judged(found, band),
                    [heard.pop(key) for key in found.keys],
                )

    def judged(self, found: Estimates, band: Band) -> Estimates:
        features, estimator, _ = self.for_band(band)
        if self._knows_rate:
            return judged(estimator, found, self.reference.usual_fit)
        margin = BUILT_IN_MARGIN * bool(self.reference.voice)
        misread = partial(at_half_rate, features, self.for_band, least_margin=margin)
        return judged(estimator, found, self.reference.usual_fit, misread)

    def estimate(self, speakers: Iterable[Speaker], pipeline: Pipeline) -> Iterator[Estimates]:
        """Of the stored features, after `pipeline`'s CMVN."""
        for found, conditions in self.batches(speakers):
            speech, unpaused = (
                np.array([each.mean for each in conditions]),
                [each.unpaused for each in conditions],
            )
            yield self.finish(found, conditions[0].band, speech, unpaused, pipeline)

    def finish(
        self, found: Estimates, band: Band, speech: Array, unpaused: list[Moments], pipeline: Pipeline
    ) -> Estimates:
        front_end, features = self.reference.front_end, self.for_band(band)[0]
        stored = replace(self.options.family(front_end, pipeline), band=band)
        heard = self.reference.habits, speech, unpaused
        return expanded(
            features,
            stored,
            replace(found, band=band),
            fits_offset=self.options.norm_type != "none" and not self.reference.voice,
            heard=heard,
        )
