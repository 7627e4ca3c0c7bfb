"""A Kaldi system's own Gaussians as the target, with no labels."""

import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import FrontEnd, Model, Speech, StreamingWarper, Transforms, VtlnError
from kaldi_vtln.formats.kaldi.models import read_model, write_model
from tests.support.an4_speech import takes
from tests.support.constants import LANG, MODEL, STORED, TRI
from tests.support.helpers import after_cmvn, column, deltas, matrices, rows, subset, summary, transform
from tests.support.synthetic_speech import MFCC, NOT_SPEECH, everyone, features, speech, write_data
from tests.vowel_corpus import PLANTED_WARPS, WOMEN_CM

PLANTED = list(PLANTED_WARPS.values())
METHODS = ["bli", "bli+fmllr"]


@pytest.fixture(scope="module")
def model():
    return Model(TRI, MFCC, LANG)


@pytest.mark.parametrize("option", ["--method=bli", "--method=lilt", "--search=vote", "--method=fft"])
def test_it_finds_the_planted_warps(in_vowels, cli, tmp_path, option):
    cli("estimate", *MODEL, option, "data/female", tmp_path)
    assert column(tmp_path) == pytest.approx(PLANTED, abs=0.03)
    assert summary(tmp_path)["target"] == "model" and not (tmp_path / "reference.npz").exists()
    assert not column(tmp_path, "flags").size


def test_each_utterance_can_have_its_own(in_vowels, cli, tmp_path):
    cli("estimate", *MODEL, "--per-utt", "data/female", tmp_path)
    planted = [PLANTED_WARPS[speaker] for speaker in column(tmp_path, "speaker")]
    assert np.abs(column(tmp_path) - planted).mean() < 0.025


@pytest.mark.parametrize("method", METHODS)
def test_a_ubm_needs_no_lang(in_vowels, cli, tmp_path, method):
    os.mkdir(ubm := tmp_path / "ubm")
    for name in ("ubm/final.dubm", "exp/lda/final.mat", "exp/lda/splice_opts"):
        shutil.copy(STORED / name, ubm)
    for sex in ("female", "male"):
        cli(
            "estimate",
            "--target=model",
            f"--model-dir={ubm}",
            f"--method={method}",
            f"data/{sex}",
            tmp_path / sex,
        )
    assert column(tmp_path / "female").max() < column(tmp_path / "male").mean() - 0.02
    assert matrices(tmp_path / "female/trans.ark")["fann"].shape == (20, 21)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_jobs_and_python_give_the_commands_transforms(in_vowels, cli, tmp_path, model, method):
    options = (*MODEL, f"--method={method}")
    cli("estimate", *options, "data/female", tmp_path / "whole")
    for job, speakers in enumerate((["fann"], ["fbea", "fcat"])):
        cli(
            "estimate",
            "--part",
            *options,
            subset(Path("data/female"), tmp_path / f"d{job}", speakers),
            tmp_path / f"{job}",
        )
    cli("merge", tmp_path / "merged", tmp_path / "0", tmp_path / "1")
    feats = matrices("scp:data/female/feats.scp")
    speakers = {key: [feats[utt] for utt in utts] for key, utts in rows("data/female/spk2utt").items()}
    model.estimate(speakers, method=method, num_workers=2).save(tmp_path / "python")
    merged, loaded = matrices(tmp_path / "merged/trans.ark"), Transforms.load(tmp_path / "python")
    for key, expected in matrices(tmp_path / "whole/trans.ark").items():
        np.testing.assert_allclose(merged[key], expected, atol=1e-3)
        np.testing.assert_allclose(loaded[key].trans, expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, most",
    [("pauses", 0.006), ("hum", 0.01), ("slams", 0.006), ("upsampled", 0.03), ("telephone", 0.04)],
)
def test_the_recording_does_not_move_the_warp(model, change, most):
    tight, found = (model.estimate(everyone(WOMEN_CM, each)) for each in ("tight", change))
    assert found.warps == pytest.approx(tight.warps, abs=most)
    assert not any(each.flags for each in found.values())
    assert (found["fann"].band_hz[1] < 4500) == (most > 0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cmvn", ["", "--norm-vars=true", "--norm-means=false"])
def test_pauses_do_not_change_what_the_model_is_given(cli, tmp_path, monkeypatch, method, cmvn):
    monkeypatch.chdir(tmp_path)
    os.mkdir("system")
    model = read_model(TRI / "final.mdl")
    scale = np.tile(np.concatenate(speech("mdan")).std(0) if "vars" in cmvn else np.ones(13), 3)
    scaled = replace(
        model.mixtures, means=model.mixtures.means / scale, variances=model.mixtures.variances / scale**2
    )
    write_model("system/final.mdl", replace(model, mixtures=scaled))
    Path("system/cmvn_opts").write_text(cmvn)
    given = {}
    for change in ("tight", "pauses"):
        own = speech("fann", change)
        write_data(change, {"fann": own})
        cli("estimate", *MODEL, "--model-dir=system", f"--method={method}", change, f"{change}_out")
        assert column(f"{change}_out") == pytest.approx(PLANTED_WARPS["fann"], abs=0.04)
        whole = np.concatenate(own)
        plain = (own[0] - whole.mean(0) * ("means" not in cmvn)) / (whole.std(0) if "vars" in cmvn else 1)
        given[change] = transform(matrices(Path(f"{change}_out/trans.ark"))["fann"], deltas(plain))[:150]
    assert np.std(given["pauses"] - given["tight"]) < 0.1 * np.std(given["tight"])


@pytest.mark.parametrize("method", METHODS)
def test_what_is_not_speech_is_left_as_it_is(model, method):
    for name, (make, _) in NOT_SPEECH.items():
        found = model.estimate(features(make()), method=method)
        assert found.warp == 1 and found.flags, name
        np.testing.assert_array_equal(found.trans, np.eye(39, 40))


def test_an_sat_system_gets_its_warp_from_the_alimdl(in_vowels, cli, tmp_path):
    os.mkdir(sat := tmp_path / "sat")
    shutil.copy(TRI / "final.mdl", sat / "final.alimdl")
    shutil.copy(STORED / "exp/mono/final.mdl", sat)
    cli("estimate", *MODEL, "data/female", tmp_path / "plain")
    cli("estimate", *MODEL, f"--model-dir={sat}", "data/female", tmp_path / "out")
    assert column(tmp_path / "out").tolist() == column(tmp_path / "plain").tolist()
    error = cli(
        "estimate",
        *MODEL,
        f"--model-dir={sat}",
        "--method=bli+fmllr",
        "data/female",
        tmp_path / "x",
        status=1,
    )
    assert "does not belong to the final.mdl" in error.err


@pytest.mark.parametrize("method", METHODS)
def test_apply_gives_what_raw_trans_does(in_vowels, cli, tmp_path, method):
    cli("estimate", *MODEL, f"--method={method}", "data/female", tmp_path / "out")
    cli("apply", "data/female", tmp_path / "out", tmp_path / "data")
    cli("report", tmp_path / "out")
    raw, written = matrices(tmp_path / "out/raw_trans.ark"), after_cmvn(tmp_path / "data")
    for key, feats in after_cmvn("data/female").items():
        np.testing.assert_allclose(written[key], transform(raw[key[:4]], feats), atol=0.01)


@pytest.mark.parametrize(
    "options, message",
    [
        (MODEL[:1], "--target=model needs --model-dir"),
        (MODEL[:2], "needs --lang"),
        (MODEL[1:], "add --target=model"),
        ((*MODEL, "--ali-dir=exp/tri/first_pass"), "leave out --ali-dir"),
        ((*MODEL, "--vtln-dir=exp"), "leave out --ali-dir and --vtln-dir"),
        ((*MODEL, "--search=hierarchical"), "needs a reference"),
        ((*MODEL, "--model-dir=conf"), "has a final.mdl"),
    ],
)
def test_what_is_missing_is_named(in_vowels, cli, tmp_path, options, message):
    assert message in cli("estimate", *options, "data/female", tmp_path / "out", status=1).err
    assert not (tmp_path / "out").exists()


def test_python_refuses_what_a_model_cannot_take(model):
    feats = speech("fann")[0]
    with pytest.raises(VtlnError, match="no labels"):
        model.estimate(Speech(feats, labels=np.zeros(len(feats), int)))
    with pytest.raises(VtlnError, match="trained on other features"):
        Model(TRI, FrontEnd.fbank(), LANG)


def test_features_of_another_config_are_named(an4, caplog):
    feats, model = matrices("scp:data/test/feats.scp"), Model("exp/tri_all", MFCC, "data/lang")
    speakers = {key: [feats[utt] for utt in utts] for key, utts in rows("data/test/spk2utt").items()}
    model.estimate(speakers)
    assert "do not fit" not in caplog.text
    model.estimate({key: [each[:, [0, *range(12, 0, -1)]] for each in own] for key, own in speakers.items()})
    assert "do not fit the target" in caplog.text


def test_jobs_against_different_models_are_not_merged(in_vowels, cli, tmp_path):
    for speaker, system in (("fann", "tri"), ("fbea", "mono")):
        data = subset(Path("data/female"), tmp_path / speaker, [speaker])
        assert (
            f"{system}/final.mdl"
            in cli("estimate", *MODEL, f"--model-dir=exp/{system}", data, tmp_path / system).err
        )
    assert (
        "model_checksum" in cli("merge", tmp_path / "out", tmp_path / "tri", tmp_path / "mono", status=1).err
    )


def test_a_stream_towards_a_model_can_be_pickled(an4):
    model = Model("exp/tri_male", MFCC, lang="data/lang")
    warper, samples = StreamingWarper(16000, target=model), np.concatenate(takes("fash")[:4])
    warper.process(samples[:60000])
    twin = pickle.loads(pickle.dumps(warper))
    assert np.array_equal(twin.process(samples[60000:]), warper.process(samples[60000:])) and twin.warp < 0.92
