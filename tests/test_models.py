import gzip
import re
from dataclasses import astuple

import kaldi_native_io as kio
import numpy as np
import pytest
from helpers import STORED, matrices, rows, transitions

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.pipeline import Moments, Pipeline, cmvn_stats
from kaldi_vtln.formats.kaldi.lvtln import read_lvtln, write_lvtln
from kaldi_vtln.formats.kaldi.models import read_model, read_ubm, write_model
from kaldi_vtln.formats.kaldi.records import read_matrix
from kaldi_vtln.formats.kaldi.tables import read_in_order
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.kaldi_system import System

GMM = "<DiagGMM> <WEIGHTS> [ 1 ] <MEANS_INVVARS> [ 2 4 ] <INV_VARS> [ 2 2 ] </DiagGMM>\n"
TUPLES_MODEL = f"""<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 2 </ForPhones>
<State> 0 <ForwardPdfClass> 0 <SelfLoopPdfClass> 1 <Transition> 0 0.5 <Transition> 1 0.5 </State>
<State> 1 </State> </TopologyEntry> </Topology>
<Tuples> 2 1 0 0 1 2 0 2 1 </Tuples> <LogProbs> [ 0 -0.7 -0.7 -0.7 -0.7 ] </LogProbs> </TransitionModel>
<DIMENSION> 2 <NUMPDFS> 3 {GMM * 3}"""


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


def test_ubm_likelihoods_match_kaldis(in_vowels):
    gmm = Gmm(*astuple(read_ubm("ubm/final.dubm"))[:3])
    with kio.RandomAccessFloatVectorReader("ark:ubm/frame_loglikes.ark") as expected:
        for key, feats in matrices("ark:pipeline/lda.ark").items():
            np.testing.assert_allclose(gmm.posteriors(feats)[1], expected[key], atol=1e-3)


def test_lvtln_files(in_vowels, tmp_path):
    tiny = read_lvtln("lvtln/tiny_text.lvtln")
    assert tiny.default_class == 1 and np.array_equal(tiny.matrices, [np.eye(3)] * 3)
    trained = read_lvtln("lvtln/final.lvtln")
    np.testing.assert_allclose(trained.warps, np.linspace(0.87, 1.03, 17), atol=1e-6)
    write_lvtln(str(tmp_path / "a"), trained)
    assert (tmp_path / "a").read_bytes() == (in_vowels / "lvtln/final.lvtln").read_bytes()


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
