"""The training speakers' analysed speech, kept between passes so that their features are read only once."""

from collections.abc import Iterable, Iterator

from kaldi_vtln.speech.analysis import AnalysedSpeech, Analysis, analyse_each
from kaldi_vtln.speech.feature_maps import FeatureMap
from kaldi_vtln.speech.utterances import Speaker


class AnalysedOnce:
    """A replacement for `analyse_each` that remembers its results.

    It holds a bounded sample of each speaker's frames, and nothing of labelled speech.
    """

    def __init__(self) -> None:
        self._known: dict[tuple[str, int], AnalysedSpeech] = {}  # by the speaker and the size of their sample

    def each(self, speakers: Iterable[Speaker], analysis: Analysis | FeatureMap) -> Iterator[AnalysedSpeech]:
        """Give each speaker's speech, and analyse it again only if the band that is scored has changed."""
        if isinstance(analysis, FeatureMap):
            yield from analyse_each(speakers, analysis)
            return

        def if_known(speaker: Speaker) -> Speaker | AnalysedSpeech:
            speech = self._known.get((speaker.key, analysis.sample_frames))
            if speech and speech.band and speech.features.band == analysis.features_for(speech.band).band:
                return speech
            return speaker

        for speech in analyse_each(map(if_known, speakers), analysis):
            self._known[speech.speaker.key, analysis.sample_frames] = speech
            yield speech
