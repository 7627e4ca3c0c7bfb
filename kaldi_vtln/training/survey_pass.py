"""The first pass of training: the band that the reference covers, and where its speech lies after CMVN."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.lookalikes import likely_cause
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.targets.reference_model import CmvnOffsets
from kaldi_vtln.training.accumulators import Accumulator

# The share of the speakers who must have all of the reference's band, since only they are modelled. No
# measurement is recorded for it.
_SHARE_WITH_THE_BAND = 0.3


def survey_stats(speeches: Iterable[AnalysedSpeech]) -> Iterator[Accumulator]:
    """Give each speaker's moments and, if they have speech, their band and their `CmvnOffsets`."""
    for speech in speeches:
        yield {"moments": np.array(speech.speaker.moments)}
        if (heard := speech.conditions) and speech.sample and speech.sample.total:
            mean, variance = speech.speaker.moments
            unpaused = heard.unpaused
            sums = [
                heard.mean - unpaused.mean,
                unpaused.mean - mean,
                np.log(unpaused.variance / variance) / 2,
            ]
            yield {"bands": np.array([heard.band]), "offsets": np.array(sums)}


def band_and_offsets(total: Accumulator, front_end: FrontEnd) -> tuple[Band, CmvnOffsets]:
    """Choose the widest band that enough speakers have, and average their offsets.

    `total` is the merged result of `survey_stats`.
    """
    if "bands" not in total:
        cause = likely_cause(Moments(*total["moments"] / len(total["keys"])), front_end)
        raise VtlnError(f"too few frames of speech were found in the features to learn a reference: {cause}")
    counts = Counter(Band(*band) for band in total["bands"].tolist())
    count = len(total["bands"])

    def merit(band: Band) -> tuple[float, int, Band]:
        covering = sum(number for other, number in counts.items() if other.covers(band))
        return min(covering / count, _SHARE_WITH_THE_BAND), band.size, band

    speech_mean, pause_shift, log_scale = total["offsets"] / count
    return max(counts, key=merit), CmvnOffsets(speech_mean, pause_shift, np.exp(log_scale))
