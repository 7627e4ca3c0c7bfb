"""The records of finished jobs, by which every stage resumes. These need a shell, and nothing of Kaldi's."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from kaldi_vtln.cli.resuming import digests, job_records
from kaldi_vtln.cli.resuming.job_records import Job, Ticket
from tests.support.helpers import put

STORE = Path("exp/.vtln_jobs")
# It takes the arguments of Kaldi's job runners, and lists each range of jobs that it is given.
RUNNER = """#!/usr/bin/env bash
while [[ $1 == -* ]]; do shift 2; done
range=${1#JOB=} status=0
echo "$range $2" >>submitted
shift 2
line=$*
for job in $(seq "${range%:*}" "${range#*:}"); do bash -c "${line//JOB/$job}" || status=1; done
exit $status
"""


@pytest.fixture(autouse=True)
def inputs(in_tmp_path):
    put({"in.1": "one", "in.2": "two", "in.3": "three", "exp/notes": "mine"})


def ran(command, **declared):
    """Run a shell command as a job, unless it has finished already. Tell whether it was run."""
    job = Job(Ticket([command], "exp", "exp/a.log", **declared).save(STORE), 0)
    if job.restore():
        return False
    job.begin()
    subprocess.run(["bash", "-c", command], check=True)
    job.end()
    return True


def test_a_finished_job_gets_its_files_back():
    assert ran("cat in.1 >exp/out")
    for spoil in (lambda out: out.write_text("cut"), Path.unlink):
        spoil(Path("exp/out"))
        assert not ran("cat in.1 >exp/out")
        assert Path("exp/out").read_text() == "one"
    assert ran("cat in.2 >exp/out")


def test_contents_count_and_times_do_not(monkeypatch):
    monkeypatch.setattr(digests, "_CLOCK_STEP_NS", 0)  # so that digests are remembered at once
    assert ran("cat in.1 >exp/out")
    os.utime("in.1", ns=(1, 1))
    assert not ran("cat in.1 >exp/out")
    time.sleep(0.02)  # for the file system's clock
    put({"in.1": "eno"})
    os.utime("in.1", ns=(1, 1))
    assert ran("cat in.1 >exp/out")


def test_another_version_runs_again(monkeypatch):
    assert ran("cat in.1 >exp/out")
    monkeypatch.setattr(job_records, "__version__", "99")
    assert ran("cat in.1 >exp/out")


@pytest.mark.parametrize(
    ("named", "files", "changed", "counts"),
    [
        ("--utt2spk=ark,s:in.1", {}, "in.1", True),
        ("'ark:gunzip -c in.*|'", {}, "in.4", True),
        ("ark:lr=0.1,a/x", {"lr=0.1,a/x": ""}, "lr=0.1,a/x", True),
        ("scp:a.scp", {"a.scp": "u in.1:12[0:9]\n"}, "in.1", True),
        ("scp:a.scp", {"a.scp": "u in.4:12\n"}, "in.4", True),
        ("scp:a.scp", {"a.scp": "u sox 'a b.flac' -t wav - |\n", "a b.flac": ""}, "a b.flac", True),
        ("scp:a.scp", {"a.scp": "u cat $CORPUS/u.wav |\n", "c/u.wav": ""}, "c/u.wav", True),
        ("scp:a.scp", {"a.scp": "u cat take[1].wav |\n", "take[1].wav": ""}, "take[1].wav", True),
        ("scp:a.scp", {"a.scp": "u ffmpeg -i 'file:a b.mp3' - |\n", "a b.mp3": ""}, "a b.mp3", True),
        ("scp:a.scp", {"a.scp": "u copy-feats scp:b.scp ark:- |\n", "b.scp": "u in.1:3\n"}, "in.1", True),
        ("--config=a.conf", {"a.conf": "--mfcc-config=in.1\n"}, "in.1", True),
        ("--config=a.conf", {"a.conf": "--x=b.conf\n", "b.conf": "--x=a.conf\n--y=in.1\n"}, "in.1", True),
        ("--config opts", {"opts": "--mfcc-config=in.1\n"}, "in.1", True),
        ("--config=a.conf", {"a.conf": "--model-dir=m\n", "m/final.mdl": ""}, "m/final.mdl", True),
        ("--model-dir=m/decode", {"m/decode/num_jobs": "", "m/final.mdl": ""}, "m/final.mdl", True),
        ("--model-dir=m/ali", {"m/ali/final.mdl": "", "m/final.mdl": ""}, "m/final.mdl", False),
        ("--model-dir=m/ali", {"m/ali/final.mdl": ""}, "m/cmvn_opts", True),
        ("--model-dir=m", {"m/final.mdl": ""}, "m/extractor/final.ie", True),
        ("--model-dir=m", {"m/final.mdl": ""}, "m/ali.2.gz", False),
        ("--ali-dir=m", {"m/final.mdl": "", "m/ali.2.gz": ""}, "m/ali.2.gz", True),
        ("d", {"d/wav.scp": "u in.1\n"}, "in.1", True),
        ("d", {"d/wav.scp": "u in.1\n"}, "d/conf/mfcc.conf", True),
        ("d", {"d/wav.scp": "u in.1\n", "d/feats.scp": "u in.2:3\n"}, "in.2", True),
        ("d", {"d/wav.scp": "u in.1\n", "d/feats.scp": "u in.2:3\n"}, "in.1", False),
        ("d", {"d/wav.scp": "r in.1\ns in.2\n", "d/segments": "u r 0 1\n"}, "in.1", True),
        ("d", {"d/wav.scp": "r in.1\ns in.2\n", "d/segments": "u r 0 1\n"}, "in.2", False),
        ("d", {"d/wav.scp": "u in.1\n", "d/segments.old": "u r 0 1\n"}, "in.1", True),
        ("d", {"d/final.mdl": ""}, "d/final.mdl", True),
        ("d", {"d/final.mdl": ""}, "d/ali.2.gz", False),
    ],
)
def test_what_counts_as_an_input(named, files, changed, counts, monkeypatch):
    monkeypatch.setenv("CORPUS", "c")
    put(files)
    assert ran(f"echo {named} >exp/out")
    put({changed: "changed"})
    assert ran(f"echo {named} >exp/out") == counts


def test_a_file_that_is_rewritten_or_removed_is_an_input():
    command = "cat exp/model exp/temporary >exp/new && cp exp/new exp/model && rm exp/temporary"
    for model, is_new in (("a", True), ("a", False), ("b", True)):
        put({"exp/model": model, "exp/temporary": "t"})
        Path("exp/new").unlink(missing_ok=True)
        assert ran(command) == is_new
        assert Path("exp/model").read_text() == f"{model}t" and not Path("exp/temporary").exists()


def test_an_input_that_changes_during_the_job_is_never_put_back():
    put({"editor": "echo edited > in.1"})
    assert ran("cat in.1 >exp/out; sh editor")
    put({"in.1": "later"})
    assert not Job(Ticket(["cat in.1 >exp/out; sh editor"], "exp", "exp/a.log").save(STORE), 0).restore()
    assert Path("in.1").read_text() == "later"


@pytest.mark.parametrize(
    ("message", "runs_again"),
    [
        ("sh: 1: sox: not found", True),
        ("Killed", True),
        ("skipping utterance u1: the command 'ssh store cat u1.wav' failed with status 255", True),
        ("WARNING (gmm-latgen-faster) Pipe |gzip -c >lat.1.gz had nonzero return status 256", True),
        ("ERROR (apply-cmvn[5.5]:Value():util/kaldi-table-inl.h:164) Failed to load object", True),
        ("gzip: stdout: Disk quota exceeded", True),
        ("WARNING (feat-to-dim) Pipe add-deltas ark:- ark:- | had nonzero return status 36096", False),
        ("WARNING (feat-to-dim) Pipe gunzip -c a.gz| had nonzero return status 13", False),
        ("WARNING: u1 is not a sound file", False),
    ],
)
def test_a_job_that_ended_well_despite_a_failure_runs_again(message, runs_again):
    put({"exp/a.log": message})
    assert ran("cat in.1 >exp/out")
    assert ran("cat in.1 >exp/out") == runs_again


def test_a_job_with_no_output_in_sight_always_runs():
    assert ran("test -f in.1") and ran("test -f in.1")


def test_a_directory_of_outputs_comes_back_unless_it_was_damaged():
    put({"writer": "mkdir -p exp/d/e; cp in.1 exp/d/e/f; ln -sf e/f exp/d/link"})
    assert ran("sh writer", writes="exp/d")
    shutil.rmtree("exp/d")
    assert not ran("sh writer", writes="exp/d")
    assert os.readlink("exp/d/link") == "e/f" and Path("exp/d/link").read_text() == "one"
    os.truncate("exp/d/e/f", 1)
    assert ran("sh writer", writes="exp/d")


def test_an_edit_is_left_to_a_command_that_guards_its_files():
    command, declared = "test -f exp/out || cp in.1 exp/out", {"writes": "exp", "is_guarded": True}
    assert ran(command, **declared) and not ran(command, **declared)
    os.replace("in.2", "exp/out")
    assert ran(command, **declared) and Path("exp/out").read_text() == "two"


def test_a_damaged_record_costs_a_rerun():
    assert ran("cat in.1 >exp/out")
    next(STORE.glob("*/0/record.json")).write_text('{"identity": [')
    assert ran("cat in.1 >exp/out")


@pytest.fixture
def runner(monkeypatch):
    """A job runner in ./runner, whose jobs find this Python's kaldi-vtln."""
    put({"runner": RUNNER})
    Path("runner").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")


def submitted(cli, *command, jobs="1:3", options=(), status=0):
    put({"submitted": ""})
    arguments = ["--mem", "2G", f"JOB={jobs}", "exp/a.JOB.log", *command]
    cli("run-jobs", *options, STORE, "--", "./runner", "::", *arguments, status=status)
    return sorted(Path("submitted").read_text().splitlines())


def test_only_unfinished_jobs_are_submitted(cli, runner):
    command = "cat", "in.JOB", ">", "exp/out.JOB"
    assert submitted(cli, *command) == ["1:3 exp/a.JOB.log"]
    assert submitted(cli, *command) == []
    put({"in.1": "first", "in.3": "third"})
    assert submitted(cli, *command, options=["--submit=false"], status=1) == []
    assert submitted(cli, *command) == ["1:1 exp/a.1.log", "3:3 exp/a.3.log"]
    assert [Path(f"exp/out.{job}").read_text() for job in "123"] == ["first", "two", "third"]


@pytest.mark.parametrize("death", ["kill -9 $PPID", "kill -9 $$"], ids=["the job", "a program in its pipe"])
def test_a_job_that_was_killed_midway_fails_and_runs_again(cli, runner, death):
    put({"program": f"echo half; if rm doomed; then {death}; exit; fi; echo whole", "doomed": ""})
    command = "sh", "program", "|", "cat", ">", "exp/out"
    with pytest.raises(SystemExit, match="1"):
        submitted(cli, *command, jobs="1:1")
    assert submitted(cli, *command, jobs="1:1")
    assert Path("exp/out").read_text() == "half\nwhole\n"


@pytest.mark.parametrize("had_begun", [False, True], ids=["queued", "running"])
def test_a_job_that_outlived_its_run_is_not_taken_for_the_next_runs(cli, had_begun):
    """Its stage was killed and left it on the queue, and was then run again with another input."""
    put({"queue": '#!/usr/bin/env bash\necho "${@:3}" >>queued'})
    Path("queue").chmod(0o755)

    def queued_job(source):
        """Submit a job that nothing runs. Give the arguments of its begin-job, and those of its end-job."""
        put({"queued": ""})
        cli("run-jobs", STORE, "--", "./queue", "::", "JOB=1:1", "exp/a.JOB.log", "cp", source, "exp/out")
        begin = Path("queued").read_text().replace("JOB", "1").partition("||")[0].split()[2:]
        return (begin, [*begin, "0"]) if begin else None

    old_begin, old_end = queued_job("in.1")
    if had_begun:
        cli("begin-job", *old_begin)
    new_begin, new_end = queued_job("in.2")
    cli("begin-job", *new_begin)
    if had_begun:
        put({"exp/out": "one"})
        cli("end-job", *old_end, status=1)
        cli("end-job", *new_end)
        assert queued_job("in.2")
    else:
        assert "has been run again" in cli("begin-job", *old_begin, status=1).err
        put({"exp/out": "two"})
        cli("end-job", *new_end)
        assert not queued_job("in.2")


def test_a_finished_step_is_skipped_and_keeps_no_temporary_files(cli, runner):
    put({"train": "$1 JOB=1:1 exp/acc.JOB.log cp in.JOB exp/acc.JOB ; mv exp/acc.1 exp/model"})
    step = "begin-step", "--writes=exp", "--reads=in.1", STORE, "exp/log", "--", "train"
    folder, prefix = cli(*step).out.splitlines()
    subprocess.run(["bash", "train", f"{prefix} ./runner ::"], check=True)
    assert len(list(STORE.rglob("files/*"))) == 1
    cli("end-step", folder)
    assert [kept.samefile("exp/model") for kept in STORE.rglob("files/*")] == [True]
    Path("exp/model").unlink()
    assert not cli(*step).out and Path("exp/model").read_text() == "one"
    put({"in.1": "changed"})
    assert cli(*step).out


def test_the_runner_gets_the_command_word_for_word(cli, runner):
    submitted(cli, "echo", "--", "--help", "::", "-x", ">", "exp/out", jobs="1:1")
    assert Path("exp/out").read_text() == "-- --help :: -x\n"


def test_a_call_that_is_not_a_runners_is_refused(cli):
    assert "put ::" in cli("run-jobs", STORE, "--", "run.pl", "a.log", "true", status=1).err
    assert "<log> <command>" in cli("run-jobs", STORE, "--", "run.pl", "::", "JOB=1:2", "a.log", status=1).err
    assert "does not describe a job" in cli("begin-job", "exp", "run", 1, status=1).err
