"""Every form of Kaldi's CMVN, with the transforms that follow it."""

import os
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import FrontEnd, Transforms, warp_matrix
from kaldi_vtln.features.pipeline import cmvn_stats
from tests.support.helpers import column, matrices, replace_feats, rows, transform, write_matrices
from tests.vowel_corpus import WOMEN_CM


def kaldi_cmvn(data, skip=(), norm_vars=False, reverse=False):
    """`apply-cmvn`, literally."""
    stats, speakers, found = matrices(f"scp:{data}/cmvn.scp"), rows(f"{data}/utt2spk"), {}
    for key, feats in matrices(f"scp:{data}/feats.scp").items():
        sums = stats[speakers[key][0]].astype(float)
        mean, square = sums[:, :-1] / sums[0, -1]
        deviation = np.sqrt(square - mean**2) if norm_vars else np.ones(len(mean))
        mean[list(skip)], deviation[list(skip)] = 0, 1
        found[key] = feats * deviation + mean if reverse else (feats - mean) / deviation
    return found


CMVN_FORMS = {
    "--skip-dims=0": {"skip": [0]},
    "--skip-dims=0:3:12 --norm-vars=true --verbose=1": {"skip": [0, 3, 12], "norm_vars": True},
    "--reverse=true --norm-vars=true --utt2spk=ark:old --print-args=false": {
        "reverse": True,
        "norm_vars": True,
    },
}


@pytest.mark.parametrize("options", CMVN_FORMS)
def test_with_any_cmvn_the_transform_is_the_warp_of_the_stored_features(cli, recipe, options):
    Path("exp/cmvn_opts").write_text(options)
    warps = ("--raw", "--normalize-var=false", "--cmvn=scp:data/cmvn.scp", "ark:echo fann 0.9 |", "ark:raw")
    cli("warp-to-trans", "--model-dir=exp", *warps)
    found = transform(matrices("ark:raw")["fann"], kaldi_cmvn("data", **CMVN_FORMS[options])["fann-1"])
    matrix, stats = warp_matrix(FrontEnd(use_energy=False), 0.9), matrices("scp:data/cmvn.scp")["fann"]
    mean, square = stats[:, :-1].astype(float) / stats[0, -1]
    stats[:, :-1] = stats[0, -1] * np.array([matrix @ mean, square - mean**2 + (matrix @ mean) ** 2])
    replace_feats({"fann-1": (matrices("scp:data/feats.scp")["fann-1"] @ matrix.T).astype("f4")})
    write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", {"fann": stats})
    np.testing.assert_allclose(
        found, kaldi_cmvn("data", **CMVN_FORMS[options])["fann-1"], atol=0.02, rtol=1e-4
    )


@pytest.mark.parametrize("options", CMVN_FORMS)
def test_with_any_cmvn_apply_agrees_with_the_transform(cli, recipe, male_reference, options):
    Path("exp/cmvn_opts").write_text(options)
    cli("estimate", "--vtln-dir", male_reference, "--model-dir=exp", "data", "out")
    cli("apply", "data", "out", "new")
    old, new = (kaldi_cmvn(data, **CMVN_FORMS[options])["fann-1"] for data in ("data", "new"))
    np.testing.assert_allclose(
        new, transform(matrices("ark:out/raw_trans.ark")["fann"], old), atol=0.02, rtol=1e-4
    )


@pytest.mark.parametrize("options", CMVN_FORMS)
def test_the_oracle_for_cmvn_is_real_kaldis(kaldi, recipe, options):
    command = (
        f"ark:apply-cmvn {options} --utt2spk=ark:data/utt2spk scp:data/cmvn.scp scp:data/feats.scp ark:- |"
    )
    expected = kaldi_cmvn("data", **CMVN_FORMS[options])["fann-1"]
    np.testing.assert_allclose(matrices(command)["fann-1"], expected, atol=1e-2, rtol=1e-4)


@pytest.mark.parametrize("spectrum", ["stored", "fft"])
def test_fake_dims_act_as_skip_dims_and_stay_fake(cli, recipe, male_reference, spectrum):
    Path("exp/cmvn_opts").write_text("--skip-dims=0:5")
    cli("estimate", "--vtln-dir", male_reference, "--model-dir=exp", "data", "skipped")
    stats = matrices("scp:data/cmvn.scp")
    for each in stats.values():
        each[0, [0, 5]], each[1, [0, 5]] = 0, each[0, -1]
    write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", stats)
    cli("estimate", "--vtln-dir", male_reference, "data", "out")
    np.testing.assert_allclose(
        *(matrices(f"ark:{out}/raw_trans.ark")["fann"] for out in ("out", "skipped")), atol=2e-3
    )
    cli("apply", f"--spectrum={spectrum}", "data", "out", "new")
    np.testing.assert_allclose(
        matrices("scp:new/cmvn.scp")["fann"][:, [0, 5, 13]], stats["fann"][:, [0, 5, 13]]
    )
    feats, found = matrices("scp:data/feats.scp")["fann-1"], Transforms.load("out")["fann"]
    np.testing.assert_allclose(
        found.transform(feats, subtract_mean=True)[:, 0] + found.level[0],
        transform(matrices("ark:out/raw_trans.ark")["fann"], kaldi_cmvn("data")["fann-1"])[:, 0],
        atol=2e-3,
    )


@pytest.mark.parametrize("told", ["at estimate", "at apply", "by fake statistics"])
def test_a_system_that_removes_no_means_gets_features_at_their_level(cli, recipe, male_reference, told):
    feats = matrices("scp:data/feats.scp")
    replace_feats({key: np.vstack([each, np.resize(each[:5], (600, 13))]) for key, each in feats.items()})
    os.remove("data/cmvn.scp")
    Path("exp/cmvn_opts").write_text("--norm-means=false" * (told == "at estimate"))
    cli("estimate", "--vtln-dir", male_reference, "--model-dir=exp", "data", "out")
    if told == "by fake statistics":
        fake = np.array([[0] * 13 + [1], [1] * 13 + [0]], "f4")
        write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", dict.fromkeys(WOMEN_CM, fake))
    cli("apply", *["--norm-means=false"] * (told == "at apply"), "data", "out", "new")
    new, old = matrices("scp:new/feats.scp"), feats["fann-1"]
    plain = old @ warp_matrix(FrontEnd(use_energy=False), column("out")[0]).T
    assert new["fann-1"][: len(old), 0].mean() == pytest.approx(plain[:, 0].mean(), abs=0.3)  # 0.3 dB
    if told != "by fake statistics":
        true = sum(cmvn_stats(each) for key, each in new.items() if key.startswith("fann"))
        np.testing.assert_allclose(matrices("scp:new/cmvn.scp")["fann"], true, rtol=1e-4)
