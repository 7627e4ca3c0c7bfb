"""Where Kaldi's habits meet ours: configs, PLP, the forms of CMVN, marks, and the aligner's models."""

import json
import os
import re
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    SMALL_PASS,
    STORED,
    column,
    matrices,
    replace_feats,
    rows,
    summary,
    transform,
    write_matrices,
)
from test_warping import extract
from vowel_corpus import MEN_CM, PLANTED_WARPS, WOMEN_CM, say

from kaldi_vtln import FrontEnd, Model, Transforms, fit, warp_matrix
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.pipeline import cmvn_stats
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf


def computed(key, front_end):
    return extract(Extractor(front_end, Framing()), say(key)[0], [1.0])[0]


@pytest.fixture
def plp(recipe):
    """`recipe` with PLP features, and no config for them."""
    replace_feats({key: computed(key, FrontEnd.plp()) for key in rows("data/utt2spk")})
    os.remove("data/cmvn.scp")
    shutil.rmtree("data/conf", ignore_errors=True)
    Path("plp.conf").write_text("--sample-frequency=16000\n")


@pytest.mark.parametrize("options", [{}, {"use_energy": False, "cepstral_scale": 10.0, "htk_compat": True}])
def test_plp_gives_the_planted_warps(options):
    front_end = FrontEnd.plp(**options)
    men, women = (
        {key: [computed(f"{key}-{n}", front_end) for n in (1, 2, 3, 4)] for key in keys}
        for keys in (MEN_CM, WOMEN_CM)
    )
    assert fit(men, front_end).estimate(women).warps == pytest.approx(PLANTED_WARPS, abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        "--use-energy=false --htk-compat --cepstral-scale=10",
        "--lpc-order=16 --num-ceps=15 --compress-factor=0.25 --cepstral-lifter=0",
    ],
)
def test_plps_other_options_match_real_kaldi(kaldi, in_vowels, tmp_path, options):
    (tmp_path / "plp.conf").write_text("\n".join(["--dither=0", *options.split()]))
    command = f"ark:echo u audio/fann-1.wav | compute-plp-feats --config={tmp_path}/plp.conf"
    command += " --vtln-warp=%s scp:- ark:- |"
    plain, warped = (matrices(command % warp)["u"] for warp in (1, 0.9))
    extractor = read_feature_conf(tmp_path / "plp.conf", "plp")
    np.testing.assert_allclose(extract(extractor, say("fann-1")[0], [1, 0.9]), [plain, warped], atol=0.02)
    left = np.square(plain @ warp_matrix(extractor.front_end, 0.9).T - warped).sum()
    assert left < 0.25 * np.square(plain - warped).sum()


def test_plp_is_applied_by_matrix_and_from_the_audio(cli, plp):
    cli("train", "--plp-config=plp.conf", "data", "out")
    assert summary("out")["front_end"]["kind"] == "plp"
    for spectrum in ("stored", "fft"):
        cli("apply", f"--spectrum={spectrum}", "data", "out", spectrum)
    old, stored, fft = (matrices(f"scp:{name}/feats.scp")["fann-1"] for name in ("data", "stored", "fft"))
    assert (stored - fft).var(0).sum() < 0.4 * (old - fft).var(0).sum()


@pytest.mark.parametrize(
    "saved, why", [("mfcc plp", "saved with the data"), ("", "the recipe's"), ("mfcc", "the recipe's")]
)
def test_the_features_say_which_config_made_them(cli, plp, saved, why):
    shutil.copy("plp.conf", "conf")
    os.mkdir("data/conf")
    for kind in saved.split():
        shutil.copy(f"conf/{kind}.conf", "data/conf")
    err = cli("train", "--train-iters=1", "data", "out").err
    assert summary("out")["front_end"]["kind"] == "plp"
    assert re.search(f"for PLP made by .*plp.conf, which .*{why}.* unlike .*mfcc.conf", err)


def test_an_older_plp_config_does_not_make_mfccs_plp(cli, recipe):
    os.makedirs("data/conf", exist_ok=True)
    for kind in ("mfcc", "plp", "fbank"):
        shutil.copy("conf/mfcc.conf", f"data/conf/{kind}.conf")
    cli("estimate", *SMALL_PASS, "data", "out")
    assert summary("out")["front_end"]["kind"] == "mfcc"


def test_plp_with_no_config_for_it_is_asked_about(cli, plp):
    assert re.search("seem to be PLP.*--plp-config", cli("train", "data", "out", status=1).err)
    assert "looks like PLP" in cli("estimate", *SMALL_PASS, "--mfcc-config=conf/mfcc.conf", "data", "out").err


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


def test_the_mark_follows_the_features_and_not_the_directory(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    plain, marked = (Path(data, "feats.scp").read_text().splitlines(True) for data in ("data", "new"))
    mixed = shutil.copytree("data", "mixed")
    os.symlink(recipe / "new/feats.ark", "link.ark")
    key, place = marked[-1].split()
    for last in (marked[-1], f"{key} link.ark:{place.split(':')[1]}[0:99]", f"{key} copy-matrix {place} - |"):
        Path(mixed, "feats.scp").write_text("".join([*plain[:-1], last]))
        assert "already warped" in cli("apply", mixed, "out", "twice", status=1).err
    mark = json.loads(Path("new/vtln_applied.json").read_text())
    Path("new/vtln_applied.json").write_text(json.dumps({"data": "data", "transforms": "out"}))  # of format 1
    assert "already warped" in cli("apply", "new", "out", "twice", status=1).err
    Path("new/vtln_applied.json").write_text(json.dumps(mark))
    for archive in ("raw_mfcc_new.1.ark", "feats.ark"):
        write_matrices(f"ark,scp:new/{archive},new/feats.scp", matrices("scp:data/feats.scp"))
        cli("apply", "new", "out", "once")


def test_utterances_need_no_speakers(cli, recipe, male_reference):
    os.mkdir("bare")
    shutil.copy("data/feats.scp", "bare")
    assert "--per-utt" in cli("estimate", "--vtln-dir", male_reference, "bare", "out", status=1).err
    cli("estimate", "--per-utt", "--vtln-dir", male_reference, "bare", "out")
    assert np.median(column("out")) == pytest.approx(np.median(list(PLANTED_WARPS.values())), abs=0.03)
    cli("apply", "bare", "out", "new")
    assert rows("new/utt2spk") == {key: [key] for key in rows("bare/feats.scp")}


def test_alignments_fit_features_whose_edges_are_not_snipped(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "snipped")
    replace_feats(
        {key: np.pad(each, ((1, 1), (0, 0)), "edge") for key, each in matrices("scp:data/feats.scp").items()}
    )
    Path("all.conf").write_text("--use-energy=false\n--snip-edges=false\n")
    cli("estimate", *SMALL_PASS, "--mfcc-config=all.conf", "data", "out")
    np.testing.assert_allclose(column("out"), column("snipped"), atol=2e-4)
    assert "its alignment has" in cli("estimate", *SMALL_PASS, "data", "out", status=1).err


def test_a_model_of_the_montreal_forced_aligner_is_read(cli, recipe):
    lda, labels = STORED / "exp/lda", f"--ali=ark:{STORED}/exp/lda/first_pass/ali.1.gz"
    cli("estimate", f"--ali-dir={lda}", "--lang=lang", labels, "data", "expected")
    os.mkdir("mfa")
    for source, name in (
        (lda / "final.mdl", "final.mdl"),
        (lda / "final.mat", "lda.mat"),
        ("lang/phones.txt", "phones.txt"),
    ):
        shutil.copyfile(source, f"mfa/{name}")
    context = int(re.search(r"left-context=(\d)", (lda / "splice_opts").read_text())[1])
    features = {"high_frequency": 8000, "snip_edges": True, "uses_splices": False}
    features |= {"splice_left_context": context, "splice_right_context": context}
    Path("mfa/meta.json").write_text(json.dumps({"features": features, "optional_silence_phone": "SIL"}))
    command = (
        "estimate",
        "--ali-dir=mfa",
        "--lang=mfa",
        labels,
        "--mfcc-config=mfa/meta.json",
        "data",
        "out",
    )
    cli(*command)
    assert Path("out/trans.ark").read_bytes() == Path("expected/trans.ark").read_bytes()
    os.remove("mfa/lda.mat")
    error = cli(*command, status=1).err
    assert "final.mat is missing" in error and "pitch" not in error


@pytest.mark.parametrize("lacking", ["", "phones.txt"])
def test_the_aligners_model_needs_no_other_flag(cli, recipe, lacking):
    lda, names = (
        STORED / "exp/lda",
        [line.split()[0] for line in Path("lang/phones.txt").read_text().splitlines()],
    )
    cli("estimate", "--target=model", f"--model-dir={lda}", "--lang=lang", "data", "expected")
    context = int(re.search(r"left-context=(\d)", (lda / "splice_opts").read_text())[1])
    features = {
        "high_frequency": 8000,
        "snip_edges": True,
        "splice_left_context": context,
        "splice_right_context": context,
    }
    meta = {
        "features": features,
        "optional_silence_phone": "SIL",
        "phones": [name for name in names[2:] if name[0] != "#"],
    }
    with zipfile.ZipFile("model.zip", "w") as archive:
        archive.writestr("men/meta.json", json.dumps(meta))
        for source, name in (
            (lda / "final.mdl", "final.mdl"),
            (lda / "final.mat", "lda.mat"),
            ("lang/phones.txt", "phones.txt"),
        ):
            if name != lacking:
                archive.write(source, f"men/{name}")
    shutil.unpack_archive("model.zip", "unzipped")
    shutil.rmtree("conf")
    for model in ("model.zip", "unzipped", "unzipped/men"):
        cli("estimate", "--target=model", f"--model-dir={model}", "data", "out")
        assert Path("out/trans.ark").read_bytes() == Path("expected/trans.ark").read_bytes()
    os.remove("data/feats.scp")
    cli("estimate", "--target=model", "--model-dir=model.zip", "data", "out")
    assert column("out") == pytest.approx(column("expected"), abs=0.01)
    assert Model("model.zip").front_end.high_freq_hz == 8000
    Path("model.zip").write_bytes(Path("model.zip").read_bytes()[:999])
    assert (
        "zip file" in cli("estimate", "--target=model", "--model-dir=model.zip", "data", "out", status=1).err
    )
