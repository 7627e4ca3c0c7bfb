"""PLP features, and telling them from MFCCs."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import FrontEnd, fit, warp_matrix
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from tests.support.constants import SMALL_PASS
from tests.support.helpers import matrices, replace_feats, rows, summary
from tests.support.kaldi_features import extract
from tests.vowel_corpus import MEN_CM, PLANTED_WARPS, WOMEN_CM, say


def computed(key, front_end):
    return extract(Extractor(front_end, Framing()), say(key)[0], [1.0])[0]


@pytest.fixture
def plp(recipe):
    """`recipe` with PLP features, and no config for them."""
    replace_feats({key: computed(key, FrontEnd.plp()) for key in rows("data/utt2spk")})
    os.remove("data/cmvn.scp")
    shutil.rmtree("data/conf", ignore_errors=True)
    Path("plp.conf").write_text("--sample-frequency=16000\n")


@pytest.mark.slow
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


@pytest.mark.slow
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
