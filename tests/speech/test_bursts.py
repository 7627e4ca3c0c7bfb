"""Finding the bursts of sound in an utterance, and their loudest frames."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln.speech.bursts import find_bursts, loudest_rows


def test_digital_silence_is_never_speech():
    assert loudest_rows(np.array([0, 0, 0, 0, 0, 0, 5, 6.0]), 0.7).tolist() == [6, 7]
    assert loudest_rows(np.arange(10.0), 0.7).tolist() == list(range(3, 10))


@given(st.lists(st.integers(1, 900), min_size=1, max_size=4), st.integers(0, 99))
def test_an_utterances_bursts_do_not_depend_on_its_neighbours(lengths, seed):
    random = np.random.default_rng(seed)
    levels = [
        (random.normal(0, 3, n).repeat(25)[:n] + random.normal(0, 0.3, n)).astype("f4") for n in lengths
    ]
    assert find_bursts(levels) == [find_bursts([level])[0] for level in levels]
