"""A model with a warp in its weights, held to Kaldi's own programs on warped features, and run by Vosk."""

import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import FrontEnd, VtlnError, warp_matrix, warp_model
from tests.support.constants import LANG, TRI
from tests.support.helpers import matrices, put, read, rows, write_matrices
from tests.support.neural_models import (
    DIM,
    EXTRACTOR,
    IVECTOR_DIM,
    NETWORK,
    as_online,
    as_vosk,
    extractor_conf,
    make_network,
    read_matrix,
    run,
    stats_with_pitch,
    write_matrix,
)

pytestmark = pytest.mark.usefixtures("in_neural_recipe")
FRONT_END = FrontEnd.mfcc(use_energy=False, num_mel_bins=DIM, num_ceps=DIM, high_freq_hz=-400)
WARP = 0.8


def write_features(front_end=FRONT_END, **options):
    """Write `plain.ark`, with noise in any further columns, and `warped.ark`. Give the warp's matrix."""
    matrix, noise = warp_matrix(front_end, WARP, **options), np.random.default_rng(0)
    plain = {
        key: np.hstack([feats, noise.normal(size=(len(feats), front_end.dim - DIM))])
        for key, feats in matrices("ark:feats.ark").items()
    }
    write_matrices("ark:plain.ark", {key: feats.astype("f") for key, feats in plain.items()})
    write_matrices("ark:warped.ark", {key: (feats @ matrix.T).astype("f") for key, feats in plain.items()})
    put({"ivectors.txt": "".join(f"{key} [ {'0.5 ' * IVECTOR_DIM}]\n" for key in plain)})
    return matrix


def computed(command):
    """Run a program whose last argument is a table to write, and give all its rows."""
    run(f"{command} ark:computed.ark")
    return np.concatenate(list(matrices("ark:computed.ark").values()))


def outputs(network, feats):
    return computed(f"nnet3-compute --use-gpu=no --ivectors=ark:ivectors.txt {network} 'ark:{feats}'")


def ivectors(config, feats):
    return computed(f"ivector-extract-online2 --config={config} ark:spk2utt ark:{feats}")


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean(0))


@pytest.mark.parametrize(
    ("start", "binary", "pitch_dims"),
    [
        ("lda", True, 0),
        ("lda", False, 3),
        ("idct+batchnorm+delta", True, 3),
        ("idct+batchnorm", False, 0),
        ("batchnorm", True, 0),
        ("delta", True, 0),
        ("affine", True, 0),
        ("range", False, 0),
    ],
)
def test_the_copy_computes_what_the_original_does_on_warped_features(start, binary, pitch_dims):
    make_network(NETWORK, start, dim=DIM + pitch_dims, binary=binary)
    write_features(replace(FRONT_END, pitch_dims=pitch_dims))
    warp_model(NETWORK.parent, "copy", WARP)
    expected = outputs(NETWORK, "warped.ark")
    assert distance(outputs("copy/final.mdl", "plain.ark"), expected) < 1e-4
    assert distance(outputs(NETWORK, "plain.ark"), expected) > 0.1
    assert Path("copy/final.mdl").read_bytes().startswith(b"\0B") == binary


def test_a_filterbank_with_energy_and_another_method():
    front_end = FrontEnd.fbank(num_mel_bins=DIM - 1, use_energy=True)
    put({NETWORK.parent / "conf/fbank.conf": f"--num-mel-bins={DIM - 1}\n--use-energy=true\n"})
    write_features(front_end, method="lilt", function="paper")
    warp_model(NETWORK.parent, "copy", WARP, method="lilt", function="paper")
    assert distance(outputs("copy/final.mdl", "plain.ark"), outputs(NETWORK, "warped.ark")) < 1e-4


def test_plp_after_each_speakers_own_mean_is_removed():
    config = f"--num-ceps={DIM}\n--lpc-order={DIM}\n"
    put({NETWORK.parent / "conf/plp.conf": config, NETWORK.parent / "cmvn_opts": "--norm-vars=false\n"})
    write_features(FrontEnd.plp(num_ceps=DIM, lpc_order=DIM))
    warp_model(NETWORK.parent, "copy", WARP)
    centred = "compute-cmvn-stats ark:{0} ark:- | apply-cmvn ark:- ark:{0} ark:- |".format
    expected = outputs(NETWORK, centred("warped.ark"))
    assert distance(outputs("copy/final.mdl", centred("plain.ark")), expected) < 1e-4


def warp_stats(source, matrix, target):
    """Write global statistics whose mean is that of `source` after the matrix."""
    stats = read_matrix(source)
    stats[0, :-1] = matrix @ stats[0, :-1]
    write_matrix(target, stats)


@pytest.mark.parametrize("cmvn", [None, ""])
def test_the_ivectors_are_those_of_warped_features(cmvn):
    """They are exact but for the global mean, which has detail that no warped features can have."""
    matrix, config = write_features(), "conf/ivector_extractor.conf"
    warp_model(as_online("online", cmvn=cmvn), "copy", WARP)
    found, expected = ivectors(f"copy/{config}", "plain.ark"), ivectors(f"online/{config}", "warped.ark")
    assert distance(found, expected) < 0.2 * distance(ivectors(f"online/{config}", "plain.ark"), expected)
    stats = "ivector_extractor/global_cmvn.stats"
    warp_stats(f"copy/{stats}", matrix, f"online/{stats}")
    assert distance(found, ivectors(f"online/{config}", "warped.ark")) < 1e-3


def test_an_extractor_that_was_trained_with_pitch():
    make_network(NETWORK, dim=DIM + 3)
    write_matrix(EXTRACTOR / "global_cmvn.stats", stats_with_pitch(3))
    lda = np.random.default_rng(0).normal(0, 0.02, (10, 4 * (DIM + 3)))
    write_matrix(EXTRACTOR / "final.mat", lda)
    matrix = write_features(replace(FRONT_END, pitch_dims=3))
    warp_model(NETWORK.parent, "copy", WARP)
    warp_stats("copy/extractor/global_cmvn.stats", matrix, EXTRACTOR / "global_cmvn.stats")
    put({"splice.conf": "--left-context=2\n--right-context=1\n"})
    put(
        {
            "old": extractor_conf(EXTRACTOR, "splice.conf"),
            "new": extractor_conf("copy/extractor", "splice.conf"),
        }
    )
    assert distance(ivectors("new", "plain.ark"), ivectors("old", "warped.ark")) < 1e-3


def after_online_cmvn(directory, feats, stats=None):
    cmvn = (
        f"apply-cmvn-online --config={directory}/conf/online_cmvn.conf {stats or directory}/global_cmvn.stats"
    )
    return outputs(f"{directory}/final.mdl", f"{cmvn} ark:{feats} ark:- |")


def test_online_cmvn_starts_from_a_mean_that_suits_the_warp():
    make_network(NETWORK, dim=DIM + 3)
    matrix = write_features(replace(FRONT_END, pitch_dims=3))
    warp_model(as_online("online", cmvn="--skip-dims=20:21:22\n", pitch=True), "copy", WARP)
    found, expected = after_online_cmvn("copy", "plain.ark"), after_online_cmvn("online", "warped.ark")
    with_the_old_mean = after_online_cmvn("copy", "plain.ark", stats="online")
    assert distance(found, expected) < 0.3 * distance(with_the_old_mean, expected)
    warp_stats("copy/global_cmvn.stats", matrix, "online/global_cmvn.stats")
    assert distance(found, after_online_cmvn("online", "warped.ark")) < 1e-4


def test_normalised_variances_give_an_approximate_warp_and_a_warning(caplog):
    write_features()
    warp_model(as_online("online", cmvn="--norm-vars=true\n"), "copy", WARP)
    assert "only approximate" in caplog.text
    for measure in (
        after_online_cmvn,
        lambda own, feats: ivectors(f"{own}/conf/ivector_extractor.conf", feats),
    ):
        expected = measure("online", "warped.ark")
        unwarped = distance(measure("online", "plain.ark"), expected)
        assert distance(measure("copy", "plain.ark"), expected) < 0.4 * unwarped


@pytest.mark.parametrize(
    ("options", "cause"), [("--norm-vars=true", "with and without"), ("--skip-dims=0", "skips some columns")]
)
def test_a_normalisation_that_no_weights_can_follow_is_refused(options, cause):
    put({as_vosk("vosk") / "ivector/online_cmvn.conf": options})
    with pytest.raises(VtlnError, match=f"{cause}.*warp the audio instead"):
        warp_model("vosk", "copy", WARP)
    assert not Path("copy").exists()


def decoded_online(directory):
    """Give the words of each utterance, and the log-likelihood per frame."""
    log = run(
        f"online2-wav-nnet3-latgen-faster '--config={directory}/conf/online.conf' --beam=6 --lattice-beam=1 "
        f"--word-symbol-table={LANG}/words.txt '{directory}/final.mdl' {TRI}/graph/HCLG.fst "
        "ark:spk2utt scp:wav.scp ark:/dev/null"
    )
    words = re.findall(r"^fann-\d (.+)$", log, re.MULTILINE)
    assert len(words) == 2
    return words, float(re.search(r"Overall likelihood per frame was (\S+)", log)[1])


def test_kaldis_online_decoder_runs_the_copy_without_the_original():
    make_network(NETWORK, "idct+delta", dim=DIM + 3)
    words, likelihood = decoded_online(as_online("online", cmvn="", pitch=True, relative=True))
    warp_model("online", "the same", 1)
    warp_model("online", "warped", WARP)
    shutil.rmtree("online")
    assert decoded_online("the same") == (words, pytest.approx(likelihood, abs=1e-4))
    assert decoded_online("warped")[0] != words


def test_what_kaldis_script_prepares_for_online_decoding():
    if "KALDI_ROOT" not in os.environ:
        pytest.skip("KALDI_ROOT is not set")
    for name in ("steps", "utils"):
        Path(name).symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5", name))
    put({"path.sh": "export PATH=$PWD/utils:$PATH LC_ALL=C\n"})
    run(f"cp {LANG}/phones.txt {TRI}/tree {NETWORK.parent}")
    warp_model(NETWORK.parent, "exp/chain/warped", WARP)
    prepare = f"steps/online/nnet3/prepare_online_decoding.sh --mfcc-config conf/mfcc_hires.conf {LANG}"
    run(f"{prepare} {EXTRACTOR} {NETWORK.parent} online")
    run(f"{prepare} exp/chain/warped/extractor exp/chain/warped warped_first")
    warp_model("online", "prepared_first", WARP)
    assert decoded_online("prepared_first") == decoded_online("warped_first") != decoded_online("online")


def heard_by_vosk(directory):
    import vosk

    model, texts = vosk.Model(str(directory)), []
    for (file,) in rows("wav.scp").values():
        recogniser = vosk.KaldiRecognizer(model, 16000)
        recogniser.AcceptWaveform(read(file).tobytes())
        texts.append(json.loads(recogniser.FinalResult())["text"])
    return texts


@pytest.mark.usefixtures("vosk_model")
def test_vosk_runs_the_older_layout_with_cmvn_and_pitch():
    make_network(NETWORK, "affine", dim=DIM + 3, binary=False)
    texts = heard_by_vosk(as_vosk("vosk", flat=True, cmvn=True, pitch=True))
    warp_model("vosk", "same", 1)
    warp_model("vosk", "warped", WARP)
    assert all(texts) and heard_by_vosk("same") == texts != heard_by_vosk("warped")


@pytest.mark.slow
def test_the_published_vosk_model_gives_the_same_words_at_warp_1(vosk_model):
    """It is given a narrow search, and no dither, which would change the words from run to run."""
    shutil.copytree(vosk_model / "conf", "original/conf")
    for name in ("am", "graph", "ivector"):
        Path("original", name).symlink_to(vosk_model / name)
    put({"original/conf/mfcc.conf": (vosk_model / "conf/mfcc.conf").read_text() + "--dither=0\n"})
    search = (vosk_model / "conf/model.conf").read_text() + "--min-active=20\n--max-active=100\n"
    put({"original/conf/model.conf": search})
    texts = heard_by_vosk("original")
    warp_model("original", "copy", 1)
    assert any(texts) and heard_by_vosk("copy") == texts
    shutil.rmtree("copy")  # a quarter of a gigabyte
