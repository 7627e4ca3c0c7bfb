"""The stages on data directories of audio, and run a second time. Real Kaldi, synthetic speakers."""

import json
import re
import shutil

import numpy as np
import pytest

from tests.support.helpers import rows
from tests.support.recipe import Recipe

pytestmark = pytest.mark.slow

DECODE = "decode.sh --beam 10 --lattice-beam 2 --max-active 500"
TRAIN = "train.sh --num-iters 3 --realign-iters 2"
# A job runner that lists what it is asked to run. It loses job 2 of the log that the file `lose` names.
RUNNER = """#!/usr/bin/env bash
echo "$*" | grep -oE '(^| )([A-Z]+=[0-9:]+ )?[^ ]+\\.log' | head -n 1 >>submitted
[[ -f lose && $* == *"$(cat lose)"* ]] || exec run.pl "$@"
run.pl "${@/#JOB=1:*/JOB=1:1}"
exit 1
"""


@pytest.fixture(scope="module")
def s5(tmp_path_factory, vowels, kaldi_root):
    """The men have audio in data/men, and the women have it with `segments` in data/women."""
    s5 = Recipe(tmp_path_factory.mktemp("audio"), kaldi_root)
    for name in ("audio", "conf", "mfcc", "data/male", "data/female", "exp/tri"):
        shutil.copytree(vowels / name, s5.dir / name, dirs_exist_ok=True)
    shutil.copytree(vowels / "data/lang", s5.dir / "exp/tri/graph", dirs_exist_ok=True)
    (s5.dir / "listing.pl").write_text(RUNNER)
    s5.make_lang()
    s5.run("""
        chmod +x listing.pl
        mkdir data/men data/women
        cp data/male/{utt2spk,spk2utt,text,wav.scp} data/men
        cp data/female/{utt2spk,spk2utt,text} data/women
        sed 's/^/of-/' data/female/wav.scp > data/women/wav.scp
        wav-to-duration scp:data/female/wav.scp ark,t:- |
          awk '{ print $1, "of-" $1, 0, $2 }' > data/women/segments
        steps/train_mono.sh --nj 2 --num-iters 4 --totgauss 100 data/male data/lang exp/mono
        kaldi-vtln train --train-iters=2 data/men exp/ref
        kaldi-vtln estimate --vtln-dir=exp/ref data/women exp/warps
    """)
    return s5


def submitted(s5, stage, *, lose=None):
    """Run a stage in two jobs, and list what it gave to the job runner, as "JOB=1:2 name.JOB.log"."""
    command = "local/vtln/" + stage.replace(" ", " --nj 2 --cmd ./listing.pl ", 1)
    (s5.dir / "submitted").write_text("")
    if lose:
        (s5.dir / "lose").write_text(lose)
        s5.error_of(command)
        (s5.dir / "lose").unlink()
    else:
        s5.run(command)
    return [re.sub(r"\S*/", "", line.strip()) for line in (s5.dir / "submitted").read_text().splitlines()]


def features(s5, data):
    s5.run(f"copy-feats scp:{data}/feats.scp ark:frames.ark")
    return s5.matrices("frames.ark")


@pytest.mark.parametrize(
    ("stage", "lose"),
    [
        ("estimate.sh --vtln-dir exp/ref data/women exp/a1", "estimate.JOB.log"),
        ("train_reference.sh --train-opts --train-iters=1 data/men exp/a2", "acc.2.JOB.log"),
        ("make_data.sh data/women exp/warps data/a3", "apply.JOB.log"),
        ("make_warped_mfcc.sh data/women exp/warps data/a4", "make_mfcc_a4.JOB.log"),
        ("make_childlike.sh data/women data/a5", "estimate.JOB.log"),
        (f"{TRAIN} --vtln-dir exp/ref 100 100 data/men data/lang exp/mono exp/a6", "acc.2.JOB.log"),
        (
            "align.sh --first-pass false --vtln-dir exp/ref data/men data/lang exp/mono exp/a7",
            "align.JOB.log",
        ),
        (f"{DECODE} exp/tri/graph data/women exp/tri/a8", "a8/log/decode.JOB.log"),
    ],
    ids=lambda value: value.split()[0],
)
def test_a_stage_takes_audio_and_runs_only_the_job_that_was_lost(s5, stage, lose):
    inputs, written = sorted(s5.dir.glob("data/*men/**/*")), stage.split()[-1]
    submitted(s5, stage, lose=lose)
    assert submitted(s5, stage)[0] == f"JOB=2:2 {lose.rpartition('/')[2]}"
    finished = s5.result(written)
    assert submitted(s5, stage) == []
    assert s5.result(written) == finished
    assert sorted(s5.dir.glob("data/*men/**/*")) == inputs


def test_audio_in_jobs_gives_what_the_commands_give(s5):
    """The config's window is not in a reference, so the estimate after training must be told of it."""
    s5.run("""
        cp -R data/women data/windowed; mkdir data/windowed/conf
        echo --frame-length=35 | cat conf/mfcc.conf - > data/windowed/conf/mfcc.conf
        local/vtln/train_reference.sh --nj 2 --train-opts --train-iters=1 data/windowed exp/in_jobs
        local/vtln/make_data.sh --nj 2 data/windowed exp/in_jobs data/in_jobs
        utils/validate_data_dir.sh data/in_jobs
        grep -q frame-length=35 data/in_jobs/conf/mfcc.conf
        kaldi-vtln train --train-iters=1 data/windowed exp/at_once
        kaldi-vtln apply data/windowed exp/at_once data/at_once
    """)
    assert s5.warps("exp/in_jobs") == pytest.approx(s5.warps("exp/at_once"), abs=1e-3)
    assert json.loads((s5.dir / "exp/in_jobs/summary.json").read_text())["data"] == "data/windowed"
    found, expected = features(s5, "data/in_jobs"), features(s5, "data/at_once")
    np.testing.assert_allclose(np.vstack(list(found.values())), np.vstack(list(expected.values())), atol=0.05)


def test_a_config_among_the_options_of_training_serves_the_estimate_too(s5):
    s5.run("""
        echo --frame-length=35 | cat conf/mfcc.conf - > long_frames.conf
        stage="local/vtln/train_reference.sh --nj 2" config=--mfcc-config=long_frames.conf
        $stage --train-opts "--train-iters=1 $config" data/women exp/for_training
        $stage --train-opts --train-iters=1 --vtln-opts $config data/women exp/for_all
    """)
    summary = json.loads((s5.dir / "exp/for_training/summary.json").read_text())
    assert summary["framing"]["frame_length_ms"] == 35
    assert s5.warps("exp/for_training") == s5.warps("exp/for_all")


def test_only_the_job_whose_audio_changed_is_run_and_a_stale_one_is_not_merged(s5):
    s5.run("cp -R data/women data/own; cp -R audio own; sed -i 's, audio/, own/,' data/own/wav.scp")
    stage = "estimate.sh --vtln-dir exp/ref data/own exp/own"
    submitted(s5, stage)
    before = s5.warps("exp/own")
    s5.run("cp audio/fann-2.wav own/fcat-1.wav; sed -i '/^fcat-1 /s/[^ ]*$/1.0/' data/own/segments")
    error = s5.error_of("local/vtln/" + stage.replace(" ", " --nj 2 --stage 2 ", 1))
    assert "job 2 did not finish, or had other inputs" in error
    assert submitted(s5, stage) == ["JOB=2:2 estimate.JOB.log", "merge.log"]
    after = s5.warps("exp/own")
    assert after["fann"] == before["fann"] and after["fcat"] != before["fcat"]


def test_a_decode_runs_again_for_a_damaged_lattice_another_beam_or_another_model(s5):
    s5.run("mkdir exp/copy; cp exp/tri/{final.mdl,cmvn_opts} exp/copy")
    stage = f"{DECODE} --skip-scoring true --vtln-dir exp/ref --first-pass false"
    arguments = "exp/tri/graph data/female exp/copy/decode"
    submitted(s5, f"{stage} {arguments}")
    finished = s5.result("exp/copy/decode")
    s5.run("truncate -s 100 exp/copy/decode/lat.2.gz")
    assert submitted(s5, f"{stage} {arguments}")[0] == "JOB=2:2 decode.JOB.log"
    assert s5.result("exp/copy/decode") == finished
    assert submitted(s5, f"{stage} --beam 9 {arguments}")[0] == "JOB=1:2 decode.JOB.log"
    s5.run("gmm-boost-silence --boost=2 1 exp/tri/final.mdl exp/copy/final.mdl")
    assert "JOB=1:2 decode.JOB.log" in submitted(s5, f"{stage} --beam 9 {arguments}")


def test_a_model_brings_its_config_and_its_reference(s5):
    s5.run("echo --num-ceps=12 | cat conf/mfcc.conf - > conf/twelve.conf; cp -R data/men data/twelve")
    s5.run("mkdir data/twelve/conf; cp conf/twelve.conf data/twelve/conf/mfcc.conf")
    s5.run("""
        cp -R data/twelve data/twelve_feats
        steps/make_mfcc.sh --nj 2 --mfcc-config conf/twelve.conf data/twelve_feats
        steps/compute_cmvn_stats.sh data/twelve_feats
        steps/train_mono.sh --nj 2 --num-iters 3 --totgauss 100 data/twelve_feats data/lang exp/mono12
    """)
    arguments = "100 100 data/twelve data/lang exp/mono12"
    submitted(s5, f"{TRAIN} --train-opts --train-iters=1 --vtln-opts --method=lilt {arguments} exp/first")
    assert "init.log" not in submitted(s5, f"{TRAIN} --vtln-dir exp/first {arguments} exp/second")
    s5.run("cmp exp/{first,second}/final.mdl; grep -q lilt exp/second/vtln_opts")
    submitted(s5, "align.sh --first-pass false data/men data/lang exp/second exp/second_ali")
    assert next(iter(features(s5, "exp/second_ali/unwarped").values())).shape[1] == 12


def test_hires_audio_gets_features_and_follows_a_change_of_its_audio(s5):
    s5.run("cp -R data/women data/hires; cp -R audio hires; sed -i 's, audio/, hires/,' data/hires/wav.scp")
    stage = "warp_hires.sh --target men data/hires"
    submitted(s5, stage)
    s5.run("utils/validate_data_dir.sh data/hires; cmp conf/mfcc_hires.conf data/hires/conf/mfcc.conf")
    before = features(s5, "data/hires")
    assert before["fann-1"].shape[1] == 40
    assert not np.array_equal(before["fann-1"], features(s5, "data/hires/vtln/unwarped")["fann-1"])
    assert submitted(s5, stage) == []
    s5.run("sox audio/fann-1.wav hires/fann-1.wav reverse")
    assert submitted(s5, stage)[0] == "JOB=1:1 make_mfcc_computed.JOB.log"
    assert not np.array_equal(features(s5, "data/hires")["fann-1"], before["fann-1"])


def test_jobs_whose_records_were_removed_are_not_merged(s5):
    stage, arguments = "local/vtln/estimate.sh --nj 1 --cmd false --target men", "data/women exp/unrecorded"
    s5.error_of(f"{stage} {arguments}")
    s5.run("rm -r exp/unrecorded/.vtln_jobs; mkdir -p exp/unrecorded/jobs/1")
    assert "run from --stage 1" in s5.error_of(f"{stage} --stage 2 {arguments}")


def test_audio_that_cannot_be_read_is_left_out_of_every_table(s5):
    s5.run("""cp -R data/women data/holed; sed -i '2s,audio/,absent/,' data/holed/wav.scp
        local/vtln/make_data.sh --nj 2 data/holed exp/warps data/whole
        utils/validate_data_dir.sh data/whole""")
    assert len(rows(s5.dir / "data/whole/text")) == len(rows(s5.dir / "data/women/text")) - 1


def test_audio_with_no_config_is_refused_before_anything_is_written(s5):
    error = s5.error_of("""mv conf/mfcc.conf .; trap 'mv mfcc.conf conf' EXIT
        local/vtln/decode.sh --nj 1 exp/tri/graph data/women exp/tri/unmade""")
    assert "--mfcc-config" in error and not (s5.dir / "exp/tri/unmade").exists()


def test_a_sat_model_aligns_and_its_transforms_fit_the_original_features(s5):
    s5.run("""
        steps/train_sat.sh --num-iters 3 --fmllr-iters 2 100 100 data/male data/lang exp/mono exp/sat
        local/vtln/align.sh --nj 1 --fmllr-update-type diag data/female data/lang exp/sat exp/sat_ali
        cmp exp/sat/final.alimdl exp/sat_ali/pass1/final.mdl
        grep -q update-type=diag exp/sat_ali/log/fmllr.1.log
        adapted() { apply-cmvn --utt2spk=ark:$1/utt2spk scp:$1/{cmvn,feats}.scp ark:- |
          add-deltas ark:- ark:- | transform-feats --utt2spk=ark:$1/utt2spk ark:$2/trans.1 ark:- ark:$3; }
        adapted data/female exp/sat_ali original.ark
        adapted exp/sat_ali/data exp/sat_ali/fmllr normalised.ark
        adapted data/female exp/sat_ali/fmllr unwarped.ark
        steps/train_sat.sh --num-iters 2 100 100 data/female data/lang exp/sat_ali exp/sat_again
    """)
    original, normalised, unwarped = (
        np.vstack(list(s5.matrices(f"{name}.ark").values()))
        for name in ("original", "normalised", "unwarped")
    )
    assert np.std(original - normalised) < 0.02 * np.std(normalised) < 0.2 * np.std(unwarped - normalised)
    assert max(s5.warps("exp/sat_ali/vtln").values()) < 0.97
