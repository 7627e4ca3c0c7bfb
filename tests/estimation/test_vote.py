"""`--search=vote`, which takes the warp that most sentences choose."""

from dataclasses import replace

import numpy as np

from kaldi_vtln import Reference
from kaldi_vtln.estimation.evidence.vote import most_voted
from kaldi_vtln.options import Options
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.targets.voices import built_in
from tests.support.helpers import column
from tests.support.synthetic_speech import MFCC, everyone, write_data


def test_votes_count_sentences_and_ties_go_to_the_mean():
    grid = Options().grid
    assert most_voted(grid, np.array([0.801, 0.799, 1.1]), np.array([1, 1, 99])) == 0.8
    assert most_voted(grid, np.array([0.8, 0.9, 1.0]), np.array([1, 1, 9])) == 1.0


def test_a_tuning_is_applied_once_to_the_warp_that_wins(cli, in_tmp_path):
    tuning = Tuning(centre=1.15, strength=0.5, known_from=1.15, known_to=1.15)
    Reference(replace(built_in("adults", MFCC), tuning=tuning)).save("tuned")
    write_data("data", everyone(["fann", "mdan"]))
    cli("estimate", "--search=vote", "--target=adults", "data", "plain")
    cli("estimate", "--search=vote", "--vtln-dir=tuned", "data", "out")
    once = tuning.applied(column("plain"))
    assert np.abs(tuning.applied(once) - once).min() > 0.01
    np.testing.assert_array_equal(column("out", "measured_warp"), column("plain"))
    np.testing.assert_array_equal(column("out"), once)
