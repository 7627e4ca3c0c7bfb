"""Kaldi's model files, read and written."""

import gzip
import re

import numpy as np
import pytest

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.lvtln import read_lvtln, write_lvtln
from kaldi_vtln.formats.kaldi.models import read_model, write_model
from tests.support.constants import STORED, TUPLES_MODEL
from tests.support.helpers import transitions


def dumped_mixtures(system):
    """The Gaussians in the text that `gmm-copy --binary=false` wrote."""
    text = gzip.decompress((STORED / f"exp/{system}/final.txt.gz").read_bytes()).decode()
    weights, scaled_means, precisions = (
        [np.loadtxt(block.splitlines(), ndmin=2) for block in re.findall(rf"<{tag}>\s+\[([^]]*)]", text)]
        for tag in ("WEIGHTS", "MEANS_INVVARS", "INV_VARS")
    )
    return {
        "weights": np.hstack(weights)[0],
        "means": np.vstack(scaled_means) / np.vstack(precisions),
        "variances": 1 / np.vstack(precisions),
        "first_gaussian": np.cumsum([0, *map(len, precisions)]),
    }


@pytest.mark.parametrize(
    "system, name", [("tri", "final.mdl"), ("tri", "final.txt.gz"), ("lda", "final.mdl")]
)
def test_models_match_kaldis_own_dump(system, name):
    model = read_model(STORED / "exp" / system / name)
    for field, expected in dumped_mixtures(system).items():
        np.testing.assert_allclose(getattr(model.mixtures, field), expected, rtol=1e-4, atol=1e-5)
    assert np.array_equal(model.transitions.pdf[1:], transitions(system)[1][1:])


def test_a_written_model_is_kaldis_up_to_rounding(in_vowels, tmp_path):
    model = read_model("exp/tri/final.mdl")
    write_model(str(tmp_path / "a.mdl"), model)
    ours, theirs = (tmp_path / "a.mdl").read_bytes(), (in_vowels / "exp/tri/final.mdl").read_bytes()
    end = theirs.index(b"<GCONSTS>") + 18
    assert len(ours) == len(theirs) and ours[:end] == theirs[:end]
    np.testing.assert_allclose(
        np.frombuffer(ours, "f4", 3, end), np.frombuffer(theirs, "f4", 3, end), rtol=1e-5
    )
    np.testing.assert_allclose(read_model(tmp_path / "a.mdl").mixtures.means, model.mixtures.means, rtol=1e-6)


def test_tuples_in_text_and_binary(tmp_path):
    (tmp_path / "a.txt").write_text(TUPLES_MODEL)
    write_model(str(tmp_path / "a.mdl"), read_model(tmp_path / "a.txt"))
    for name in ("a.txt", "a.mdl"):
        model = read_model(tmp_path / name)
        assert model.transitions.pdf[1:].tolist() == [1, 0, 1, 2]
        assert model.transitions.phone[1:].tolist() == [1, 1, 2, 2]
        assert model.mixtures.means[0].tolist() == [1, 2]


def test_a_neural_model_is_refused_by_name(tmp_path):
    (tmp_path / "a").write_text(TUPLES_MODEL.partition("<DIMENSION>")[0] + "<Nnet3> input-node")
    with pytest.raises(VtlnError, match="neural model"):
        read_model(tmp_path / "a")


def test_lvtln_files(in_vowels, tmp_path):
    tiny = read_lvtln("lvtln/tiny_text.lvtln")
    assert tiny.default_class == 1 and np.array_equal(tiny.matrices, [np.eye(3)] * 3)
    trained = read_lvtln("lvtln/final.lvtln")
    np.testing.assert_allclose(trained.warps, np.linspace(0.87, 1.03, 17), atol=1e-6)
    write_lvtln(str(tmp_path / "a"), trained)
    assert (tmp_path / "a").read_bytes() == (in_vowels / "lvtln/final.lvtln").read_bytes()
