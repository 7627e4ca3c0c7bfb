"""Results do not depend on how the work is split."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import Reference
from tests.support.constants import SMALL_PASS, STORED
from tests.support.helpers import column, matrices, read_alignments, rows, subset, summary, write_alignments

SPLITS = [["fann", "fcat"], ["fbea"]]


@pytest.fixture
def splits(recipe):
    return [subset(recipe / "data", recipe / f"data/split2/{n + 1}", keys) for n, keys in enumerate(SPLITS)]


def assert_same(first, second):
    assert Path(first, "spk2warp").read_text() == Path(second, "spk2warp").read_text()
    ours, theirs = matrices(f"scp:{first}/trans.scp"), matrices(f"scp:{second}/trans.scp")
    np.testing.assert_allclose(list(ours.values()), list(theirs.values()), atol=1e-4)
    assert summary(first)["totals"] == summary(second)["totals"]


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), SMALL_PASS, ("--search=hierarchical",)])
def test_training_in_jobs_is_train(cli, splits, options):
    cli("train", *options, "data", "whole")
    cli("train-init", *options, "data", "state")
    status = "continue\n"
    while status == "continue\n":
        for number, split in enumerate(splits):
            cli("train-acc", "state", split, f"acc{number}")
        cli("train-sum", "sum", "acc1", "acc0")
        status = cli("train-update", "state", "sum", "state", "vtln").out
    assert status == "done\n"
    for number, split in enumerate(splits):
        cli("estimate", *options, "--vtln-dir=vtln", split, f"vtln/job{number}")
    cli("merge", "vtln", "vtln/job1", "vtln/job0")
    assert_same("vtln", "whole")
    assert Path("vtln/reference.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), SMALL_PASS])
def test_two_cores_give_what_one_does(cli, recipe, options):
    for threads in (1, 2):
        cli("estimate", *options, f"--num-threads={threads}", "data", threads)
    assert_same("1", "2")


def test_a_speaker_does_not_depend_on_the_others_in_its_batch(cli, splits, male_reference):
    for name, data in (("all", "data"), ("alone", splits[1])):
        cli("estimate", "--vtln-dir", male_reference, "--per-utt", data, name)
    assert np.array_equal(column("alone"), column("all")[column("all", "speaker") == "fbea"])


def test_jobs_that_do_not_add_up_are_refused(cli, splits):
    cli("train-init", "data", "state")
    for number, split in enumerate(splits):
        cli("train-acc", "state", split, f"acc{number}")
        cli("estimate", *SMALL_PASS, f"--norm-type={['none', 'diag'][number]}", split, f"job{number}")
    assert "a job is missing" in cli("train-update", "state", "acc0", "next", "vtln", status=1).err
    assert "more than one accumulator" in cli("train-sum", "sum", "acc0", "acc0", status=1).err
    cli("train-sum", "sum", "acc0", "acc1")
    cli("train-update", "state", "sum", "next", "vtln")
    assert "not accumulated with" in cli("train-update", "next", "sum", "x", "vtln", status=1).err
    assert "different options" in cli("merge", "out", "job0", "job1", status=1).err
    assert "duplicate key fann" in cli("merge", "out", "job0", "job0", status=1).err
    assert not Path("out").exists()


def test_a_part_with_no_alignments_is_judged_with_the_others(cli, splits):
    table = read_alignments("exp/ali/ali.1.gz")
    write_alignments("exp/ali/ali.1.gz", {key: ids for key, ids in table.items() if "fbea" not in key})
    cli("estimate", *SMALL_PASS, "data", "whole")
    for number, split in enumerate(splits):
        cli("estimate", *SMALL_PASS, "--part", split, f"job{number}")
    cli("merge", "out", "job0", "job1")
    assert_same("out", "whole")
    assert "no utterance" in cli("merge", "alone", "job1", status=1).err


@pytest.mark.slow
def test_merge_keeps_one_jobs_files_open_at_a_time(cli, recipe):
    jobs = list(rows("data/spk2utt"))
    for speaker in jobs:
        cli("estimate", *SMALL_PASS, subset(recipe / "data", recipe / f"only_{speaker}", [speaker]), speaker)
    command = 'ulimit -n 19; exec "$0" -m kaldi_vtln merge out "$@"'
    subprocess.run(["bash", "-c", command, sys.executable, *jobs], check=True)
    assert list(rows("out/spk2warp")) == jobs


@pytest.mark.parametrize(
    "options, needs",
    [
        ([], []),
        (["--search=vote"], []),
        (["--method=fft"], ["audio"]),
        (["--search", "hierarchical", "--per-utt"], ["reference"]),
        (["--search=flat", "--search=formant"], ["audio", "reference", "alignments"]),
    ],
)
def test_the_stages_can_ask_what_a_search_needs(cli, options, needs):
    assert cli("needs", *options).out.split() == needs


@pytest.mark.slow
@pytest.mark.parametrize("described_in, channels", [("conf", 30), ("zip", 26), (None, 23)])
def test_jobs_on_audio_take_the_front_end_of_the_model(
    cli, synthetic, tmp_path, monkeypatch, described_in, channels
):
    monkeypatch.chdir(tmp_path)
    for folder in ("audio", "conf"):
        Path(folder).mkdir()
    for wave in sorted((synthetic / "wav").iterdir())[::4]:
        Path("audio", wave.name).symlink_to(wave)
    if described_in:
        Path("conf/mfcc.conf").write_text("--num-mel-bins=30\n")
    with zipfile.ZipFile("aligner.zip", "w") as archive:
        archive.writestr("meta.json", json.dumps({"features": {"num_mel_bins": 26}}))
        archive.write(STORED / "exp/tri/final.mdl", "final.mdl")
    model = "aligner.zip" if described_in == "zip" else STORED / "exp/tri"
    cli("train-init", f"--model-dir={model}", "audio", "state")
    status = "continue\n"
    while status == "continue\n":
        cli("train-acc", "state", "audio", "acc")
        status = cli("train-update", "state", "acc", "state", "vtln").out
    assert Reference.load("vtln").front_end.num_mel_bins == channels
    assert "no such" in cli("train-init", "--model-dir=typo.zip", "audio", "state", status=1).err
