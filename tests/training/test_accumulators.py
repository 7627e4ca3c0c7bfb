"""What a pass of training gathers does not depend on how the speakers are split."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln.training import accumulators


@given(st.permutations(range(8)), st.integers(0, 8))
def test_the_sample_is_the_same_for_any_order_and_split(monkeypatch, order, cut):
    monkeypatch.setattr(accumulators, "POOLED_FRAMES", 7)
    parts = [
        {"ranks": accumulators.frame_ranks(f"s{n}", 5), "sample": np.arange(5) + 5 * n, "n": np.array(n)}
        for n in range(8)
    ]
    shuffled = [parts[n] for n in order]
    merged = accumulators.merge([accumulators.merge(shuffled[:cut]), accumulators.merge(shuffled[cut:])])
    assert merged["n"] == 28
    assert np.array_equal(merged["sample"], np.concatenate([part["ranks"] for part in parts]).argsort()[:7])
