"""`train`, `estimate`, `apply` and `demo`."""

import fcntl
import json
import os
import pty
import re
import shutil
import struct
import subprocess
import sys
import termios
from pathlib import Path

import kaldi_native_io as kio
import numpy as np
import pytest
import soundfile
from conftest import TRACTS_CM
from helpers import (
    SMALL_PASS,
    STORED,
    column,
    matrices,
    read_alignments,
    replace_feats,
    rows,
    snapshot,
    subset,
    summary,
    transform,
    transitions,
    write_matrices,
)
from vowel_corpus import PLANTED_WARPS

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.cli.main import COMMANDS
from kaldi_vtln.datasets.vowels import vowel_classes
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.formats.kaldi.models import read_model

PLANTED = np.array(list(TRACTS_CM.values())) / np.mean(list(TRACTS_CM.values()))


def after_cmvn(data, *, norm_means=True, norm_vars=False):
    stats, speakers, found = matrices(f"scp:{data}/cmvn.scp"), rows(f"{data}/utt2spk"), {}
    for key, feats in matrices(f"scp:{data}/feats.scp").items():
        sums = stats[speakers[key][0]].astype(float)
        mean, square = sums[:, :-1] / sums[0, -1]
        found[key] = (feats - mean * norm_means) / (np.sqrt(square - mean**2) if norm_vars else 1)
    return found


def deltas(feats):
    pipeline = Pipeline(feats.shape[1])
    return pipeline.expand(pipeline.splice(feats), np.arange(len(feats)))


def test_demo_recovers_the_planted_warps_and_can_run_again(cli, tmp_path):
    first = cli("demo", tmp_path / "a demo").out
    table = np.array(re.findall(r"^spk\d+ +\S+ +(\S+) +(\S+)$", first, re.MULTILINE), float)
    assert len(table) == 12 and np.abs(table[:, 0] - table[:, 1]).max() < 0.03
    assert cli("demo", tmp_path / "a demo").out == first
    data, reference = tmp_path / "a demo/data", tmp_path / "a demo/vtln"
    for config in ([], ["--mfcc-config", data / "mfcc.conf"]):
        cli("estimate", *config, "--vtln-dir", reference, data, tmp_path / "again")
        assert column(tmp_path / "again") == pytest.approx(table[:, 1], abs=0.001)


@pytest.mark.parametrize(
    "options",
    [
        "--method=lilt",
        "--method=fft",
        "--method=bli+cox",
        "--search=vote",
        "--search=hierarchical",
        "--warp-function=paper",
    ],
)
def test_every_route_finds_synthetic_speakers(cli, synthetic, tmp_path, options):
    cli("train", options, "--mfcc-config", synthetic / "mfcc.conf", synthetic, tmp_path)
    np.testing.assert_allclose(column(tmp_path), PLANTED, atol=0.025)


def test_one_short_utterance_is_enough_to_train_on(cli, synthetic, tmp_path):
    data = subset(synthetic, tmp_path / "data", ["a"], most=1)
    cli("estimate", "--mfcc-config", synthetic / "mfcc.conf", data, tmp_path / "out")
    assert column(tmp_path / "out") == pytest.approx(1, abs=0.01)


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


def test_a_reference_trained_from_alignments_serves_with_and_without_them(cli, recipe):
    cli("train", *SMALL_PASS, "data", "vtln")
    assert column("vtln").mean() == pytest.approx(1, abs=0.005)
    assert summary("vtln")["training"][-1]["target"] == "pdfs"
    cli("estimate", *SMALL_PASS, "--vtln-dir=vtln", "data", "with")
    cli("estimate", "--vtln-dir=vtln", "data", "without")
    assert np.array_equal(column("with"), column("vtln"))
    np.testing.assert_allclose(column("without"), column("vtln"), atol=0.03)
    other = f"--ali-dir={STORED}/exp/lda/first_pass"
    assert (
        "not the model" in cli("estimate", other, "--lang=lang", "--vtln-dir=vtln", "data", "x", status=1).err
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


def test_segments_of_a_stereo_recording_give_what_separate_files_do(cli, synthetic, tmp_path):
    data, config = (
        subset(synthetic, tmp_path / "data", ["a", "d"], most=2),
        f"--mfcc-config={synthetic}/mfcc.conf",
    )
    cli("train", config, "--method=fft", data, tmp_path / "files")
    audio = {key: soundfile.read(path, dtype="int16")[0] for key, (path,) in rows(data / "wav.scp").items()}
    joined = np.concatenate(list(audio.values()))
    soundfile.write(tmp_path / "all.wav", np.c_[0 * joined, joined], 16000)
    ends = np.cumsum([0, *map(len, audio.values())]) / 16000
    (data / "segments").write_text(
        "".join(f"{key} all {ends[i]} {ends[i + 1]} 1\n" for i, key in enumerate(audio))
    )
    (data / "wav.scp").write_text(f"all cat {tmp_path}/all.wav |\n")
    cli("train", config, "--method=fft", data, tmp_path / "segments")
    assert np.array_equal(column(tmp_path / "segments"), column(tmp_path / "files"))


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


def test_vowels_are_known_by_name():
    names = dict(enumerate(["SIL", "AH0_B", "AH1", "ix", "ax-h", "Y_E", "a:", "o2"]))
    assert vowel_classes(names, "") == {1: "AH", 2: "AH", 3: "IX", 4: "AX-H"}
    assert vowel_classes(names, "a:,o") == {6: "a:", 7: "o"}


def test_options_follow_kaldis_conventions(cli, recipe):
    Path("my.conf").write_text("# a comment\n--min_warp=0.8  # another\n--max-warp=1.1\n--per-utt\n")
    done = cli(
        "estimate",
        "--max_warp",
        "1.2",
        *SMALL_PASS,
        "--config=my.conf",
        "--normalize-var=F",
        "--print-args=0",
        "data",
        "out",
    )
    found = summary("out")
    assert [found["options"][name] for name in ("min_warp", "max_warp", "normalize_var")] == [0.8, 1.2, False]
    assert found["per_utt"] and not done.out
    assert all(line.startswith(("LOG (kaldi-vtln estimate)", "WARNING (")) for line in done.err.splitlines())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_an_example(cli, capfd, command):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert re.search(f"e.g.:.*kaldi-vtln {command} ", capfd.readouterr().out, re.DOTALL)


def test_a_terminal_gets_a_progress_bar(recipe):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run(
        [sys.executable, "-m", "kaldi_vtln", "estimate", *SMALL_PASS, "data", "out"],
        stderr=theirs,
        check=True,
    )
    assert re.search(r"estimating: +0%", os.read(ours, 9999).decode())
    os.close(ours), os.close(theirs)


def test_estimating_imports_nothing_heavy(recipe):
    code = (
        "import sys, json; from kaldi_vtln.cli.main import main; main(); print(json.dumps(list(sys.modules)))"
    )
    modules = json.loads(
        subprocess.check_output([sys.executable, "-c", code, "estimate", *SMALL_PASS, "data", "out"])
    )
    assert Path("out/trans.ark").exists()
    assert not {"scipy", "torch", "lhotse", "soundfile", "tqdm", "multiprocessing"} & set(modules)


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


def test_a_later_script_may_normalise_the_variances_of_what_apply_wrote(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    feats = np.concatenate(
        [value for key, value in after_cmvn("new", norm_vars=True).items() if "fcat" in key]
    )
    np.testing.assert_allclose(feats.var(0), 1, atol=1e-3)


def test_selection_reports_the_limits_that_it_was_trained_with(cli, synthetic, tmp_path):
    options = ("--search=hierarchical", "--mfcc-config", synthetic / "mfcc.conf", synthetic)
    cli("train", "--min-warp=0.96", "--max-warp=1.04", *options, tmp_path / "vtln")
    cli("estimate", "--vtln-dir", tmp_path / "vtln", *options, tmp_path / "out")
    assert column(tmp_path / "out", "at_limit")[[0, -1]].all()


def test_audio_may_be_two_frames_short_or_missing(cli, synthetic, tmp_path):
    data, config = subset(synthetic, tmp_path / "data", ["a", "d"]), f"--mfcc-config={synthetic}/mfcc.conf"
    ends = {key: soundfile.info(path).duration - 0.02 for key, (path,) in rows(data / "wav.scp").items()}
    (data / "segments").write_text("".join(f"{key} {key} 0 {end}\n" for key, end in list(ends.items())[1:]))
    cli("train", config, "--method=fft", data, tmp_path / "out")
    assert summary(tmp_path / "out")["totals"]["utterances_missing"] == 1
    np.testing.assert_allclose(column(tmp_path / "out"), PLANTED[[0, -1]], atol=0.03)
