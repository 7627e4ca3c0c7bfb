"""`estimate` on a Kaldi data directory."""

import os
import re
import shutil
from pathlib import Path

import kaldi_native_io as kio
import numpy as np
import pytest

from tests.support.constants import SMALL_PASS, STORED
from tests.support.helpers import (
    after_cmvn,
    column,
    deltas,
    matrices,
    rows,
    snapshot,
    subset,
    summary,
    transform,
    write_matrices,
)
from tests.vowel_corpus import PLANTED_WARPS


def test_outputs_agree_with_each_other_and_inputs_stay(cli, recipe, tmp_path):
    before = snapshot(recipe)
    cli("estimate", *SMALL_PASS, "data", tmp_path / "out")
    assert snapshot(recipe) == before
    raw, final = matrices(tmp_path / "out/raw_trans.scp"), matrices(tmp_path / "out/trans.scp")
    assert raw["fann"].shape == (13, 14) and final["fann"].shape == (39, 40)
    feats = after_cmvn("data")["fann-2"]
    np.testing.assert_allclose(
        deltas(transform(raw["fann"], feats)), transform(final["fann"], deltas(feats)), atol=1e-3
    )
    warps = [float(warp) for (warp,) in rows(tmp_path / "out/spk2warp").values()]
    assert warps == column(tmp_path / "out").tolist() and max(warps) < 0.95
    assert warps == pytest.approx(list(PLANTED_WARPS.values()), abs=0.025)


def test_a_rerun_replaces_the_old_results_and_leaves_other_files(cli, recipe):
    cli("estimate", *SMALL_PASS, "--method=cox", "data", "out")
    Path("out/notes").write_text("mine")
    cli("estimate", *SMALL_PASS, "--per-utt", "data", "out")
    names = set(os.listdir("out"))
    assert {"notes", "utt2warp"} <= names and not names & {"spk2warp", "mean_trans.ark"}
    assert list(rows("out/utt2warp")) == list(rows("data/utt2spk"))


def test_limits_are_reported(cli, recipe):
    assert "WARNING" in cli("estimate", *SMALL_PASS, "--min-warp=0.95", "data", "out").err
    assert column("out", "at_limit").all() and (column("out") == 0.95).all()


def test_max_utts_takes_the_first_utterances(cli, recipe):
    cli("estimate", *SMALL_PASS, "--per-utt", "data", "each")
    cli("estimate", *SMALL_PASS, "--max-utts=2", "data", "out")
    assert column("out", "frames")[0] == column("each", "frames")[:2].sum()


def test_vad_is_used_and_a_speaker_with_no_speech_gets_the_identity(cli, recipe, male_reference):
    feats = matrices("scp:data/feats.scp")
    vad = {
        key: (np.arange(len(value)) < 50 * (key[:4] != "fbea")).astype("f4") for key, value in feats.items()
    }
    write_matrices("ark,scp:vad.ark,data/vad.scp", vad, kio.FloatVectorWriter)
    assert re.search(
        "WARNING.*fbea: no usable frames", cli("estimate", "--vtln-dir", male_reference, "data", "out").err
    )
    assert column("out", "frames").tolist() == [7 * 50, 0, 6 * 50]
    assert np.array_equal(matrices("ark:out/raw_trans.ark")["fbea"], np.eye(13, 14))


def test_lattice_posteriors_give_nearly_the_best_paths_warps(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "best")
    cli("estimate", *SMALL_PASS, f"--post=ark:{STORED}/exp/tri/first_pass/post.1.gz", "data", "out")
    assert 0 < np.abs(column("out") - column("best")).max() < 0.02


def test_an_sat_systems_alignment_model_is_the_target(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "plain")
    cli("estimate", *SMALL_PASS, "--method=cox", "data", "cox")
    shutil.move("exp/final.mdl", "exp/final.alimdl")
    cli("adapt-model", "cox", "fann", "exp/final.alimdl", "exp/final.mdl")
    cli("estimate", *SMALL_PASS, "data", "out")
    assert np.array_equal(column("out"), column("plain"))
    os.remove("exp/final.alimdl")
    cli("estimate", *SMALL_PASS, "data", "out")
    assert (column("out") > column("plain") + 0.02).all()


def test_the_config_that_kaldi_saved_with_the_data_comes_first(cli, recipe):
    os.mkdir("data/conf")
    Path("data/conf/mfcc.conf").write_text("--use-energy=false\n--num-mel-bins=30\n")
    cli("estimate", *SMALL_PASS, subset(recipe / "data", recipe / "data/split3/1", ["fann"]), "out")
    assert summary("out")["front_end"]["num_mel_bins"] == 30
    done = cli("estimate", *SMALL_PASS, "--mfcc-config=conf/mfcc.conf", "data", "out")
    assert "made otherwise" in done.err and summary("out")["front_end"]["num_mel_bins"] == 23
    assert "num_mel_bins is 30, not 23" in cli("apply", "data", "out", "new", status=1).err
    cli("apply", "--mfcc-config=conf/mfcc.conf", "data", "out", "new")
    assert Path("new/conf/mfcc.conf").read_text() == Path("data/conf/mfcc.conf").read_text()
