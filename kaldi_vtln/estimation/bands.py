"""Speech with no labels, where each speaker is scored and warped on the band that their recordings have."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import groupby

from kaldi_vtln.estimation.estimator import CurveSource, Estimator
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.speech.feature_maps import UnlabelledMap
from kaldi_vtln.speech.utterances import Speaker

_MOST_BANDS = 32  # whose estimators are kept


class EstimatorPerBand(ABC):
    """`features` finds each speaker's speech and band."""

    def __init__(self, features: UnlabelledMap) -> None:
        self.features = features
        self._made: dict[Band, tuple[Estimator, CurveSource | None]] = {}
        self.for_band(features.band)  # so that a search that cannot be made fails before any work

    @abstractmethod
    def _make(self, band: Band) -> tuple[Estimator, CurveSource | None]: ...

    def _as_scored(self, speaker: Speaker) -> Speaker:
        return speaker

    def band_of(self, speaker: Speaker) -> Band:
        return self.features.conditions(speaker).band

    def for_band(self, band: Band) -> tuple[Estimator, CurveSource | None]:
        if band not in self._made:
            if len(self._made) == _MOST_BANDS:
                self._made.clear()
            self._made[band] = self._make(band)
        return self._made[band]

    def batches(self, speakers: Iterable[Speaker]) -> Iterator[tuple[Estimates, Band, list[Speaker]]]:
        """Of the features that are scored. The speakers of a batch share a band."""
        waiting: dict[str, Speaker] = {}

        def scored(speaker: Speaker) -> Speaker:
            waiting[speaker.key] = speaker
            return self._as_scored(speaker)

        for band, group in groupby(map(scored, speakers), self.band_of):
            estimator, search = self.for_band(band)
            for found in estimator.estimate(group, search):
                yield found, band, [waiting.pop(key) for key in found.keys]
