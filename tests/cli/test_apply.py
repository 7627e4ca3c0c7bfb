"""`apply` and `adapt-model` on a Kaldi data directory and its model."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.formats.kaldi.models import read_model
from tests.support.constants import SMALL_PASS, STORED
from tests.support.helpers import (
    after_cmvn,
    column,
    matrices,
    read_alignments,
    replace_feats,
    rows,
    subset,
    summary,
    transform,
    transitions,
    write_matrices,
)


@pytest.mark.parametrize("cmvn", ["norm_means=True", "norm_vars=True", "norm_means=False"])
@pytest.mark.parametrize("per_utt", [False, True])
def test_apply_then_cmvn_is_cmvn_then_the_transform(cli, recipe, male_reference, cmvn, per_utt):
    name, value = cmvn.split("=")
    Path("exp/cmvn_opts").write_text(f"--{cmvn}\n")
    cli("estimate", "--vtln-dir", male_reference, "--model-dir=exp", f"--per-utt={per_utt}", "data", "out")
    cli("apply", "data", "out", "new")
    raw, new = matrices("ark:out/raw_trans.ark"), after_cmvn("new", **{name: value == "True"})
    for key, feats in after_cmvn("data", **{name: value == "True"}).items():
        np.testing.assert_allclose(new[key], transform(raw[key if per_utt else key[:4]], feats), atol=2e-3)
    assert not {"spk2warp", "utt2warp"} & set(os.listdir("new"))
    for table in ("text", "utt2spk", "spk2utt", "wav.scp", "spk2gender"):
        assert Path("new", table).read_text() == Path("data", table).read_text()


@pytest.mark.parametrize("from_alignments", [False, True])
def test_apply_gives_each_utterance_its_own_matrix_however_many_are_held(
    cli, recipe, male_reference, monkeypatch, from_alignments
):
    target = SMALL_PASS if from_alignments else ("--vtln-dir", male_reference)
    cli("estimate", *target, "--per-utt", "data", "out")
    cli("apply", "data", "out", "whole")
    monkeypatch.setattr("kaldi_vtln.datasets.data_dir.new_features._VALUES_AT_ONCE", 4 * 23**2)
    assert all(len(keys) > 4 and len(keys) % 4 for keys in rows("data/spk2utt").values())
    cli("apply", "data", "out", "new")
    raw, new, whole = matrices("ark:out/raw_trans.ark"), after_cmvn("new"), matrices("scp:whole/feats.scp")
    for key, feats in after_cmvn("data").items():
        np.testing.assert_allclose(new[key], transform(raw[key], feats), atol=2e-3)
    for key, feats in matrices("scp:new/feats.scp").items():
        np.testing.assert_allclose(feats, whole[key], atol=1e-4)


def test_whatever_the_cmvn_options_the_stored_features_move_alike(cli, recipe, male_reference):
    results = []
    for options in ("", "--norm-vars=true", "--norm-means=false"):
        Path("exp/cmvn_opts").write_text(options)
        cli("estimate", "--vtln-dir", male_reference, "--model-dir=exp", "data", "out")
        cli("apply", "data", "out", "new")
        if not options:
            shutil.copyfile("out/raw_trans.ark", "offset.ark")
        results.append(matrices("scp:new/feats.scp")["fann-2"])
    np.testing.assert_allclose(results[1], results[0], atol=2e-3)
    offset = matrices("ark:offset.ark")["fann"][:, -1]  # which a system that removes no means does not get
    np.testing.assert_allclose(results[2] + offset, results[0], atol=2e-3)


@pytest.mark.parametrize(
    "name, kind", [("energy", "mfcc"), ("htk_compat", "mfcc"), ("hires", "mfcc"), ("fbank", "fbank")]
)
def test_other_front_ends_with_pitch_recover_kaldis_true_warps(cli, tmp_path, monkeypatch, name, kind):
    monkeypatch.chdir(tmp_path)
    source, random = STORED / "front_ends" / name, np.random.default_rng(0)
    for warp in ("1.00", "0.90"):
        table = matrices(source / f"warp_{warp}.ark")
        table = {
            f"{key}-{copy:02}": np.c_[value, random.normal(size=(len(value), 3))].astype("f4")
            for key, value in table.items()
            for copy in range(20)  # enough frames for a reference of several Gaussians
        }
        os.mkdir(warp)
        write_matrices(f"ark,scp:{warp}.ark,{warp}/feats.scp", table)
        Path(warp, "utt2spk").write_text("".join(f"{key} all\n" for key in table))
    config = f"--{kind}-config={source}/{kind}.conf"
    cli("train", config, "1.00", "vtln")
    cli("estimate", config, "--vtln-dir=vtln", "0.90", "out")
    assert column("out") == pytest.approx(1 / 0.9, abs=0.02)
    cli("apply", "0.90", "out", "new")
    new, plain, old = (matrices(f"scp:{data}/feats.scp")["mdan-clip-00"] for data in ("new", "1.00", "0.90"))
    fixed = [-3, -2, -1, *[0] * (name == "energy")]
    assert np.array_equal(new[:, fixed], old[:, fixed])
    assert np.square(new - plain)[:, :-3].mean() < 0.4 * np.square(old - plain)[:, :-3].mean()


@pytest.mark.parametrize("compress", [False, True])
def test_apply_after_fft_writes_kaldis_warped_features(cli, recipe, compress):
    data = subset(recipe / "data", recipe / "one", ["fann"])
    cli(
        "estimate",
        *SMALL_PASS,
        "--method=fft",
        "--min-warp=0.8",
        "--max-warp=0.80001",
        "--max-utts=1",
        data,
        "out",
    )
    cli("apply", f"--compress={compress}", data, "out", "new")
    expected = matrices(STORED / "front_ends/standard/warp_0.80.ark")["fann-clip"]
    np.testing.assert_allclose(
        matrices("scp:new/feats.scp")["fann-clip"], expected, atol=1 if compress else 0.02
    )


def test_the_lpc_front_end_warps_all_frames_or_vowels_only(cli, recipe):
    data = subset(recipe / "data", recipe / "one", ["fann"], most=3)
    cli("estimate", *SMALL_PASS, data, "out")
    feats = {}
    for which in ("none", "vowels", "all"):
        cli("apply", "--spectrum=lpc", "--warp-frames", which, *SMALL_PASS, data, "out", which)
        feats[which] = np.concatenate(list(matrices(f"scp:{which}/feats.scp").values()))
    warped, plain = (np.isclose(feats["vowels"], feats[which], atol=1e-3).all(1) for which in ("all", "none"))
    alignments = read_alignments("exp/ali/ali.1.gz")
    phones = transitions("tri")[0][np.concatenate([alignments[key] for key in rows("one/utt2spk")])]
    assert (warped ^ plain).all() and np.array_equal(warped, ~np.isin(phones, ["SIL", "R", "W", "Y"]))
    stored = np.concatenate(list(matrices("scp:one/feats.scp").values()))
    # The synthesiser has one spectral tilt, so c3 is the first cepstrum that tells its sounds apart.
    assert np.corrcoef(stored[:, 3], feats["none"][:, 3])[0, 1] > 0.95
    by_matrix = feats["none"] @ warp_matrix(FrontEnd(use_energy=False), column("out")[0]).T
    assert np.square(by_matrix - feats["all"]).mean() < 0.3 * np.square(feats["none"] - feats["all"]).mean()


def test_fake_cmvn_statistics_mean_no_normalisation(cli, recipe, male_reference):
    Path("exp/cmvn_opts").write_text("--norm-means=false")
    cli("estimate", "--vtln-dir", male_reference, "--model-dir=exp", "data", "expected")
    fake = np.array([[0] * 13 + [1], [1] * 13 + [0]], "f4")
    write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", dict.fromkeys(rows("data/spk2utt"), fake))
    cli("estimate", "--vtln-dir", male_reference, "data", "out")
    np.testing.assert_allclose(
        *(matrices(f"ark:{out}/trans.ark")["fann"] for out in ("out", "expected")), atol=1e-3
    )
    cli("apply", "data", "out", "new")
    assert np.array_equal(matrices("scp:new/cmvn.scp")["fann"], fake)


def test_apply_leaves_a_bad_utterance_out_of_every_table(cli, recipe):
    feats = matrices("scp:data/feats.scp")
    feats["fann-3"][3, 3] = np.nan
    replace_feats(feats)
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    for table in ("feats.scp", "text", "utt2spk", "wav.scp"):
        assert list(rows(f"new/{table}")) == [key for key in feats if key != "fann-3"]


def test_adapt_model_matches_gmm_transform_means(cli, recipe):
    cli("estimate", *SMALL_PASS, "--method=cox", "data", "out")
    eta = summary("out")["speakers"]["fann"]["cox"]["means"]["eta"]
    assert len(eta) == 4 and min(eta) > 0  # a man's means move up to fit a woman
    write_matrices("ark:out/mean_trans.ark", matrices(f"ark:{STORED}/lvtln/offset_0.trans"))
    cli("adapt-model", "out", "fann", STORED / "exp/lda/final.mdl", "fann.mdl")
    expected = read_model(STORED / "lvtln/means_transformed.mdl").mixtures
    np.testing.assert_allclose(read_model("fann.mdl").mixtures.means, expected.means, atol=1e-4)


def test_a_later_script_may_normalise_the_variances_of_what_apply_wrote(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    feats = np.concatenate(
        [value for key, value in after_cmvn("new", norm_vars=True).items() if "fcat" in key]
    )
    np.testing.assert_allclose(feats.var(0), 1, atol=1e-3)
