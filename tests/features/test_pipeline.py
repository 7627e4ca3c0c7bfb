"""CMVN, deltas, splicing and LDA, against Kaldi's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln.features.pipeline import Moments, Pipeline, cmvn_stats
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.tables import read_in_order
from kaldi_vtln.targets.kaldi_system import System
from tests.support.helpers import matrices, rows


@pytest.mark.parametrize("name", ["deltas", "normvars_order3_window3", "lda"])
def test_feature_pipelines_match_kaldis(in_vowels, name):
    pipeline = {
        "deltas": System(in_vowels / "exp/tri/first_pass").pipeline(13),
        "normvars_order3_window3": Pipeline(13, norm_vars=True, delta_order=3, delta_window=3),
        "lda": System(in_vowels / "exp/lda/first_pass").pipeline(13),
    }[name]
    stats = dict(read_in_order("scp:data/female/cmvn.scp", read_matrix))["fann"]
    stored = dict(read_in_order("scp:data/female/feats.scp", read_matrix))
    computed = sum(cmvn_stats(stored[key]) for key in rows("data/female/spk2utt")["fann"])
    np.testing.assert_allclose(computed, stats, rtol=1e-4)
    text = dict(read_in_order("ark:pipeline/raw.txt.gz", read_matrix))
    for key, expected in matrices(f"ark:pipeline/{name}.ark").items():
        np.testing.assert_allclose(stored[key], text[key], atol=1e-4)
        spliced = pipeline.splice(pipeline.normalise(stored[key], Moments.from_stats(stats)))
        np.testing.assert_allclose(pipeline.expand(spliced, np.arange(len(spliced))), expected, atol=1e-4)


@given(st.integers(1, 30), st.integers(0, 3), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_scattered_frames_get_the_features_that_they_have_among_all(count, order, window, has_lda, seed):
    random = np.random.default_rng(seed)
    lda = random.normal(size=(4, 9 * 5)) if has_lda else None
    pipeline = Pipeline(5, delta_order=order, delta_window=window, lda=lda)
    feats, chosen = random.normal(size=(count, 5)).astype("f4"), random.integers(count, size=7)
    found = pipeline.expand_by_columns(np.asfortranarray(feats), chosen)
    np.testing.assert_allclose(found, pipeline.expand(pipeline.splice(feats), chosen), atol=1e-5)
    assert found.flags.f_contiguous and found.dtype == np.float32
