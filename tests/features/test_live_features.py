"""Features from sound that is still arriving."""

import numpy as np
import pytest

from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR
from kaldi_vtln.features.live_features import LiveFeatures
from kaldi_vtln.features.resampling import resampled


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_they_are_those_of_the_whole_sound_each_time(rate):
    samples = np.random.default_rng(0).normal(0, 1000, rate + 77)
    feats, fine = DEFAULT_EXTRACTOR.compute_with_fine(np.concatenate(list(resampled([samples], rate, 16000))))
    live = LiveFeatures(DEFAULT_EXTRACTOR, rate, 1)
    for chunks in (2, 17):
        blocks = [block for chunk in np.array_split(samples[:, None], chunks) for block in live.accept(chunk)]
        np.testing.assert_allclose(np.concatenate(blocks + live.finish()), np.c_[feats, fine[:]], atol=0.01)
