"""Bad input gets one line that names the cause, and earlier results stay whole."""

import os
import re
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import cmvn_stats
from kaldi_vtln.formats.npz import save_npz
from kaldi_vtln.targets.reference_files import load_reference, pack_reference
from tests.support.constants import SMALL_PASS, STORED
from tests.support.helpers import (
    column,
    matrices,
    read_alignments,
    replace_feats,
    snapshot,
    summary,
    write_alignments,
    write_matrices,
)

PROGRAM = [sys.executable, "-m", "kaldi_vtln"]


def write(path, text):
    return lambda: Path(path).write_text(text)


def edit(path, change):
    return lambda: Path(path).write_bytes(change(Path(path).read_bytes()))


def copy(source, target):
    return lambda: shutil.copyfile(STORED / source, target)


def feats(change):
    return lambda: replace_feats(
        {key: change(key, value) for key, value in matrices("scp:data/feats.scp").items()}
    )


def alignments(change):
    return lambda: write_alignments(
        "exp/ali/ali.1.gz", dict(map(change, read_alignments("exp/ali/ali.1.gz").items()))
    )


def nothing():
    pass


FAULTS = [
    (edit("mfcc/female.ark", lambda raw: raw[: len(raw) // 2]), [], r"key fbea.*female.ark.*truncated"),
    (edit("mfcc/female.ark", lambda raw: b"x" + raw), [], r"key fann-1.*not a Kaldi matrix"),
    (lambda: os.remove("mfcc/female.ark"), [], r"cannot read mfcc/female.ark.*recipe's directory"),
    (edit("exp/final.mdl", lambda raw: raw[:-99]), [], r"final.mdl: truncated"),
    (write("exp/final.mdl", ""), [], r"final.mdl: truncated"),
    (edit("exp/final.mdl", lambda raw: raw.replace(b"<DIMENSION>", b"<Nnet3>")), [], "neural model"),
    (edit("exp/ali/ali.1.gz", lambda raw: raw[:-20]), [], r"ali.1.gz.*truncated"),
    (write("exp/ali/num_jobs", "2"), [], "there is no ali.2.gz"),
    (nothing, ["--ali=ark:gunzip -c exp/ali/ali.1.gz; exit 2 |"], "failed with status 2"),
    (write("data/feats.scp", "fann-1 false |"), [], "failed with status 1"),
    (write("conf/mfcc.conf", "--num-ceps=20"), [], "has 13 columns but conf/mfcc.conf gives 20"),
    (write("conf/mfcc.conf", "--lpc-order=12"), [], "unsupported option --lpc-order"),
    (write("conf/mfcc.conf", "--use-energy=maybe"), [], "must be true or false"),
    (write("conf/mfcc.conf", "--vtln-warp=0.9"), [], "already warped"),
    (lambda: os.remove("conf/mfcc.conf"), [], "there is no conf/mfcc.conf"),
    (
        feats(lambda _, x: x @ FrontEnd.mfcc(use_energy=False).to_channels[:13].T.astype("f4")),
        [],
        "looks like filterbank",
    ),
    (write("exp/delta_opts", "--delta-order=1"), [], "trained on other features"),
    (copy("exp/lda/final.mat", "exp/final.mat"), [], "check splice_opts"),
    (copy("exp/other_tree/final.mdl", "exp/final.mdl"), [], "another model"),
    (copy("exp/mono/final.mdl", "exp/final.mdl"), [], "another model"),
    (copy("exp/tri/ali_male/ali.1.gz", "exp/ali/ali.1.gz"), [], "another data set"),
    (
        alignments(lambda item: (item[0], item[1][:-1])),
        [],
        r"most utterances .* \(19 of 19\).*frames but its alignment",
    ),
    (feats(lambda key, x: x if key < "fbea" else x * np.nan), [], r"most utterances .* \(12 of 19\).*NaN"),
    (feats(lambda key, x: x[:, :12] if key == "fbea-2" else x), [], "fbea-2 has 12 columns"),
    (edit("data/feats.scp", lambda raw: raw * 2), [], "feats.scp, line 20: duplicate key fann-1"),
    (edit("data/utt2spk", lambda raw: raw + b"lonely\n"), [], "line 20: lonely has no value"),
    (edit("exp/ali/ali.1.gz", lambda raw: raw * 2), [], "duplicate key fann-1"),
    (write("data/spk2warp", "fann 0.9"), [], "already warped"),
    (write("data/utt2spk", ""), [], "no utterances"),
    (write("data/cmvn.scp", "fann mfcc/female.ark:7"), [], "CMVN statistics of fann do not fit"),
    (write("lang/phones/silence.csl", "SIL"), [], "silence.csl: expected whole numbers"),
    (write("data/wav.scp", "fann-1 conf/mfcc.conf"), ["--method=fft"], "does not give audio"),
    (
        edit("data/wav.scp", lambda raw: raw.replace(b"fann-1.wav", b"fann-clip.wav")),
        ["--method=fft"],
        "gives .* frames",
    ),
    (edit("conf/mfcc.conf", lambda raw: raw.replace(b"16000", b"8000")), ["--method=fft"], "at 16000 Hz but"),
    (write("exp/phones.txt", "<eps> 0\nSIL 1\na 2\ni 3\nu 4\n"), [], "lang does not have the phones of"),
    (edit("conf/mfcc.conf", lambda raw: raw + b"--subtract-mean"), ["--method=fft"], "--subtract-mean"),
    (nothing, ["--vtln-dir="], "--vtln-dir needs a value"),
    (nothing, ["--per-utt="], "--per-utt needs a value"),
    (nothing, [f"--max-utts={10**20}"], "--max-utts must be from"),
    (nothing, ["--search=formant"], "needs a reference"),
    (nothing, ["--method=cox", "--num-bands=24"], "1 to the 23 mel channels"),
    (nothing, ["--min-warp=x"], "--min-warp.*must be a number"),
    (nothing, ["--warp=1"], "there is no option --warp"),
    (nothing, ["--vtln-dir=lang"], "has no reference.npz"),
]


@pytest.mark.parametrize("spoil, options, message", FAULTS, ids=[fault[2] for fault in FAULTS])
def test_errors(cli, recipe, spoil, options, message):
    cli("estimate", *SMALL_PASS, "--max-utts=1", "data", "out")
    before = snapshot("out")
    spoil()
    assert re.search(
        f"ERROR .*{message}", cli("estimate", *SMALL_PASS, *options, "data", "out", status=1).err
    )
    assert snapshot("out") == before


@pytest.mark.parametrize(
    "change",
    [lambda x: x * np.nan, lambda x: x + np.inf, lambda x: x * 1e30, lambda x: x[:0, :0], lambda x: x[1:]],
)
def test_a_bad_utterance_is_skipped_with_one_warning_and_counted(cli, recipe, change):
    feats(lambda key, x: change(x) if key == "fann-1" else x)()
    assert (
        cli("train", *SMALL_PASS, "data", "out").err.count(
            "WARNING (kaldi-vtln train) skipping utterance fann-1"
        )
        == 1
    )
    assert summary("out")["totals"]["utterances_bad"] == 1 and column("out", "frames").all()


@pytest.mark.parametrize("options", [(), SMALL_PASS, (*SMALL_PASS, "--method=bli+cox", "--norm-type=diag")])
@pytest.mark.parametrize("cmvn", ["", "--norm-vars=true"])
def test_a_speaker_of_digital_silence(cli, recipe, options, cmvn):
    feats(lambda key, x: np.full_like(x, -15.94) if key.startswith("fbea") else x)()
    os.remove("data/cmvn.scp")
    Path("exp/cmvn_opts").write_text(cmvn)
    cli("estimate", *options, "data", "out")
    assert np.isfinite(list(matrices("ark:out/trans.ark").values())).all()
    assert np.array_equal(matrices("ark:out/raw_trans.ark")["fbea"], np.eye(13, 14))


def test_a_reference_checks_its_front_end_its_version_and_itself(cli, recipe, male_reference):
    shutil.copytree(male_reference, "vtln")
    path, command = Path("vtln/reference.npz"), ("estimate", "--vtln-dir=vtln", "data", "out")
    Path("other.conf").write_text("--use-energy=false\n--num-mel-bins=30\n")
    assert "num_mel_bins is 30, not 23" in cli(*command, "--mfcc-config=other.conf", status=1).err
    meta, arrays = pack_reference(load_reference(path))
    save_npz(path, "reference", meta | {"format_version": 4}, arrays)
    assert "format version 4" in cli(*command, status=1).err
    save_npz(path, "reference", meta, arrays | {"ubm.means": np.array([{}])})
    assert "corrupt" in cli(*command, status=1).err
    path.write_bytes((male_reference / "reference.npz").read_bytes()[:-50])
    assert "corrupt" in cli(*command, status=1).err


def test_inputs_and_other_peoples_directories_are_never_written_to(cli, recipe, male_reference):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    shutil.copytree("data", "theirs")
    shutil.copytree("new", "copy", ignore=shutil.ignore_patterns("*.json", "*.ark"))  # as Kaldi copies it
    shutil.copytree(male_reference, "vtln")
    os.mkdir("arks")
    Path("arks/feats.ark").write_text("theirs")
    before = snapshot(recipe)
    for command, message in [
        (("estimate", *SMALL_PASS, "data", "./data/"), "is an input"),
        (("estimate", *SMALL_PASS, "data", "exp/ali"), "is an input"),
        (("estimate", *SMALL_PASS, "data", "exp"), "is an input"),
        (("estimate", *SMALL_PASS, "data", "new"), "is a data directory"),
        (("estimate", *SMALL_PASS, "data", "conf/mfcc.conf"), "it is a file"),
        (("apply", "data", "out", "data"), "is an input"),
        (("apply", "data", "out", "theirs"), "did not make"),
        (("apply", "new", "out", "twice"), "already warped"),
        (("apply", "copy", "out", "twice"), "already warped"),
        (("apply", "data", "out", "arks"), "feats.ark that `apply` did not make"),
        (("estimate", "data", "vtln"), "holds a reference from `train`"),
        (("apply", "data", "lang", "x"), "not the output of a finished"),
        (("demo", "."), "did not make"),
    ]:
        assert message in cli(*command, status=1).err
    assert snapshot(recipe) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [("estimate", *SMALL_PASS, "--per-utt", "data", "out"), ("apply", "data", "out", "new")]
)
def test_a_full_disk(cli, recipe, command):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    before = snapshot(recipe)

    def no_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (50000, 50000))

    done = subprocess.run([*PROGRAM, *command], preexec_fn=no_room, capture_output=True, text=True)
    assert done.returncode == 1 and re.search(r"ERROR .*cannot write (out|new)", done.stderr)
    assert "Traceback" not in done.stderr and snapshot(recipe) == before


KILL_AT_RENAME = """
import os, sys
from kaldi_vtln.cli.main import main
left = int(sys.argv.pop(1))
def hook(event, _):
    global left
    left -= event == "os.rename"
    if not left:
        left = -1
        os.kill(os.getpid(), 9)
sys.addaudithook(hook)
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("renames", [1, 2, 9, 16])
def test_a_killed_run_never_looks_finished_and_can_be_run_again(cli, recipe, renames):
    cli("estimate", *SMALL_PASS, "--method=lilt", "data", "out")
    old, command = snapshot("out"), ("estimate", *SMALL_PASS, "data", "out")
    assert subprocess.run([sys.executable, "-c", KILL_AT_RENAME, str(renames), *command]).returncode == -9
    assert not Path("out/summary.json").exists() or old.items() <= snapshot("out").items()
    cli(*command)
    assert snapshot("out").keys() == old.keys()


@pytest.mark.slow
@pytest.mark.parametrize("renames", [1, 2, 6, 12, 18])
def test_a_killed_apply_can_be_run_again(cli, recipe, renames):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    old, command = snapshot("new"), ("apply", "data", "out", "new")
    assert subprocess.run([sys.executable, "-c", KILL_AT_RENAME, str(renames), *command]).returncode == -9
    assert not Path("new/feats.scp").exists() or old.items() <= snapshot("new").items()
    cli(*command)
    assert snapshot("new") == old


def test_posteriors_from_another_model_are_refused(cli, recipe):
    shutil.copyfile(STORED / "exp/other_tree/final.mdl", "exp/final.mdl")
    post = f"--post=ark:{STORED}/exp/tri/first_pass/post.1.gz"
    assert re.search("ERROR.*another model", cli("estimate", *SMALL_PASS, post, "data", "out", status=1).err)


@pytest.mark.parametrize("value", [np.nan, 1e7])
def test_a_bad_utterance_does_not_reach_its_speaker_through_cmvn_scp(cli, recipe, value):
    table = matrices("scp:data/feats.scp")
    table["fann-1"][0] = value
    replace_feats(table)
    stats = sum(cmvn_stats(matrix) for key, matrix in table.items() if key.startswith("fann"))
    write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", {"fann": stats.astype("f4")})
    cli("estimate", *SMALL_PASS, "data", "out")
    os.remove("data/cmvn.scp")
    cli("estimate", *SMALL_PASS, "data", "expected")
    assert Path("out/trans.ark").read_bytes() == Path("expected/trans.ark").read_bytes()


def test_an_error_while_files_are_moved_puts_the_old_ones_back(cli, recipe):
    cli("estimate", *SMALL_PASS, "data", "out")
    cli("apply", "data", "out", "new")
    Path("new/notes/mine").mkdir(parents=True)
    Path("data/notes").write_text("a file of the same name")
    before = snapshot("new")
    assert "new/notes" in cli("apply", "data", "out", "new", status=1).err
    assert snapshot("new") == before
