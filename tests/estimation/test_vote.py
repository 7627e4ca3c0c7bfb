"""`--search=vote`, which takes the warp that most sentences choose."""

import numpy as np

from kaldi_vtln.estimation.evidence.vote import most_voted
from kaldi_vtln.options import Options


def test_votes_count_sentences_and_ties_go_to_the_mean():
    grid = Options().grid
    assert most_voted(grid, np.array([0.801, 0.799, 1.1]), np.array([1, 1, 99])) == 0.8
    assert most_voted(grid, np.array([0.8, 0.9, 1.0]), np.array([1, 1, 9])) == 1.0
