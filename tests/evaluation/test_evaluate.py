"""`evaluate`, on a recogniser whose best warp is planted."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_vtln
from kaldi_vtln.datasets.data_dir.synthetic_dir import make_data_dir
from kaldi_vtln.evaluation.report.verdict import terminal_text
from kaldi_vtln.targets.tuning import Tuning
from tests.evaluation.planted_recogniser import KNOWN_WARP
from tests.support.constants import PROGRAM
from tests.support.helpers import column, matrices, put, read, rows, save, snapshot, textgrid, warps
from tests.support.planted_report import Page

TRACTS_CM = dict(zip("abcdefgh", np.linspace(12.5, 16.5, 8).tolist(), strict=True))
TEXT = "one two three four five six seven eight nine ten"
SCRIPT = shlex.join(
    [sys.executable, "-S", str(Path(__file__).with_name("planted_recogniser.py")), "truth.json"]
)
EVALUATE = "evaluate", f"--recogniser={SCRIPT}"
CONTROLS = 2  # starts that check the third pass, whose extreme warps leave no word right


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    make_data_dir(path := tmp_path_factory.mktemp("evaluate") / "data", TRACTS_CM, utterances_each=2)
    (path / "text").write_text("".join(f"{key} {TEXT}\n" for key in rows(path / "utt2spk")))
    subprocess.run(
        [
            *PROGRAM,
            "estimate",
            "--target=adults",
            f"--mfcc-config={path}/mfcc.conf",
            path,
            path.with_name("own"),
        ],
        check=True,
    )
    return path


def plant(folder):
    """The current directory gets `in/`, with a folder for each speaker, and what the recogniser needs."""
    truth, own = {}, warps(folder.with_name("own"))
    for file in folder.glob("wav/*"):
        put({f"in/{file.name[0]}/{file.stem}.lab": TEXT.title() + "!"})
        shutil.copy(file, f"in/{file.name[0]}")
        truth[file.stem] = own[file.name[0]], soundfile.info(file).frames, TEXT
    put({"truth.json": json.dumps(truth), "fault": ""})
    return truth


@pytest.fixture
def truth(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return plant(data)


def record(out="tuned"):
    return json.loads(Path(out, "evaluation.json").read_text())


def runs():
    return len(Path("runs").read_text())


@pytest.fixture(scope="module")
def tuned(data):
    """The directory of a finished run, and what that printed."""
    (folder := data.with_name("run")).mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        plant(data)
        said = subprocess.check_output([*PROGRAM, *EVALUATE, "in", "tuned"], text=True)
        assert runs() - CONTROLS == record()["passes"] == 12
    return folder / "tuned", said


@pytest.mark.slow
def test_the_commands_that_it_prints_bring_speakers_to_the_planted_voice(tuned, truth, cli):
    Path("tuned").symlink_to(tuned[0])
    assert "VTLN helps" in tuned[1] and "no gain" not in tuned[1]
    commands = [shlex.split(line)[1:] for line in tuned[1].splitlines() if line.startswith("  kaldi-vtln")]
    for command in commands:
        cli(*command)
    for key, (warp, frames, _) in truth.items():
        heard = warp * soundfile.info(f"normalised/{key[0]}/{key}.wav").frames / frames
        assert heard == pytest.approx(KNOWN_WARP, rel=0.05)
    gains = record()["gains"]
    planted = np.mean(
        [10 * min(round(40 * abs(np.log(KNOWN_WARP / warp))), 10) for warp, _, _ in truth.values()]
    )
    assert gains["all"]["before"] == pytest.approx(planted) and gains["all"]["after"] < 12
    assert 0 < gains["all"]["low"] < gains["all"]["gain"] <= gains["all"]["high"] <= gains["all"]["before"]
    assert sum(gain["words"] for gain in gains.values()) == 2 * 160
    again = terminal_text(record(), "tuned", "page")  # now that the folders of those commands are there
    assert "in warps-2\n" in again and "in warps-2 normalised-2" in again
    page = Path("tuned/report.html").read_text()
    cli("report", "tuned")
    assert "Errors against warp" in page and page == Path("tuned/report.html").read_text()
    assert "first run" in cli("apply", "--audio", "in", "tuned", "x", status=1).err


@pytest.mark.slow
def test_python_stored_features_and_streams_follow_the_tuning(tuned, truth, data, cli):
    cli("estimate", f"--vtln-dir={tuned[0]}", "in", "found")
    cli("apply", "--audio", "in", "found", "new")
    samples, expected = [read(f"in/a/a-{n}.wav") for n in (1, 2)], warps("found")["a"]
    for target in (tuned[0], str(tuned[0]), kaldi_vtln.Reference.load(tuned[0])):
        assert (found := kaldi_vtln.estimate_warp(samples, 16000, target)).warp == pytest.approx(
            expected, abs=1e-3
        )
    found = kaldi_vtln.Transforms.load("found")["a"]
    assert np.abs(kaldi_vtln.warp_audio(samples[0], 16000, found) - read("new/a/a-1.wav")).max() <= 1
    put({"fbank.conf": "--num-mel-bins=40"})
    cli("estimate", f"--vtln-dir={tuned[0]}", "--fbank-config=fbank.conf", "in", "wide")
    cli("estimate", "--target=adults", "--fbank-config=fbank.conf", "in", "plain")
    np.testing.assert_array_equal(column("wide", "measured_warp"), column("plain"))
    np.testing.assert_array_equal(
        column("wide"), Tuning(**record(tuned[0])["best_tuning"]).applied(column("plain"))
    )
    stream = kaldi_vtln.StreamingEstimator(kaldi_vtln.Reference.load(tuned[0]))
    for key in ("a-1", "a-2"):
        stream.accept(matrices(data / "feats.scp")[key])
    batch = kaldi_vtln.Reference.load(tuned[0]).estimate(
        [matrices(data / "feats.scp")[f"a-{n}"] for n in (1, 2)]
    )
    assert stream.warp == pytest.approx(batch.warp, abs=0.02) and batch.warp == pytest.approx(
        expected, abs=0.04
    )


@pytest.mark.slow
def test_lhotse_follows_the_tuning_and_its_cuts_can_be_evaluated(lhotse, tuned, truth, cli):
    from kaldi_vtln import lhotse as vtln

    def cut(file):
        made = lhotse.Recording.from_file(file).to_cut()
        made.supervisions = [
            lhotse.SupervisionSegment(made.id, made.id, 0, made.duration, text=TEXT, speaker=made.id[0])
        ]
        return made

    cuts = lhotse.CutSet.from_cuts(map(cut, sorted(Path("in").glob("*/*.wav"))))
    warped = vtln.warp_audio(cuts, vtln.estimate(cuts, str(tuned[0]), lhotse.Fbank()))["a-1"]
    assert truth["a-1"][0] * warped.load_audio().size / truth["a-1"][1] == pytest.approx(KNOWN_WARP, rel=0.05)
    assert warped.supervisions[0].duration == pytest.approx(warped.duration)
    cuts.to_file("cuts.jsonl.gz")
    cli(*EVALUATE, "cuts.jsonl.gz", "tuned")
    assert record()["gains"] == record(tuned[0])["gains"]


@pytest.mark.slow
def test_a_data_directory_and_turns_give_what_a_folder_gives(tuned, truth, data, cli):
    cli(*EVALUATE, data, "tuned")
    assert record()["gains"] == record(tuned[0])["gains"]
    ends = np.cumsum([0, *(frames for _, frames, _ in truth.values())]) / 16000
    save("talk/x.wav", np.concatenate([read(f"in/{key[0]}/{key}.wav", "float64") for key in truth]))
    put(
        {
            "talk/x.TextGrid": textgrid(
                [(f"n{key[0]}", ends[n], ends[n + 1], TEXT) for n, key in enumerate(truth)]
            )
        }
    )
    cli("evaluate", "--recogniser=sed 's/ .*/ one two/'", "--max-passes=6", "talk", "turns")
    assert record("turns")["gains"]["all"] == {
        "speakers": 8,
        "words": 160,
        "before": 80,
        "after": 80,
        "gain": 0,
        "low": 0,
        "high": 0,
    }


@pytest.mark.slow
def test_after_no_gain_the_samples_are_unchanged(truth, cli):
    put({"fault": "deaf 0"})
    assert "no gain" in cli(*EVALUATE, "--max-passes=6", "in", "tuned").out
    cli("estimate", "--vtln-dir=tuned", "in", "found")
    cli("apply", "--audio", "in", "found", "new")
    assert set(warps("found").values()) == {1} and runs() == 5
    for file in Path("in").glob("*/*.wav"):
        np.testing.assert_array_equal(read(Path("new", *file.parts[1:])), read(file))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("crash", "failed with exit status 1. It said:\n  RuntimeError: no GPU"),
        ("hang", "no answer for 1 s"),
        ("omit", "left out 1 of 16 ids, such as a-2"),
        ("repeat", "answered a-2 twice"),
        ("invent", "an id that it was not asked for, in 'a-1?"),
    ],
)
def test_a_recogniser_at_fault(truth, cli, fault, cause):
    put({"fault": f"{fault} 0"})
    log = cli(*EVALUATE, *["--timeout=1"] * (fault == "hang"), "in", "tuned", status=1).err
    assert cause in log and "Traceback" not in log and not os.path.exists("tuned")


@pytest.mark.slow
def test_it_resumes_after_an_interrupt_but_not_after_it_has_finished(tuned, truth, cli):
    put({"fault": f"hang {4 + CONTROLS}", "runs": ""})
    with subprocess.Popen([*PROGRAM, *EVALUATE, "in", "tuned"], stderr=subprocess.PIPE, text=True) as process:
        while runs() < 4 + CONTROLS and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        log = process.communicate()[1]
    assert "pass 4 of 12" in log and " left" in log and "Traceback" not in log
    assert os.listdir("tuned") == ["unfinished_passes.json"]
    put({"fault": ""})
    cli(*EVALUATE, "in", "tuned")
    assert runs() == 4 + CONTROLS + 9 and record() == record(tuned[0])
    put({"fault": "deaf 0"})
    assert "no gain" in cli(*EVALUATE, "in", "tuned").out


@pytest.mark.slow
def test_a_recogniser_that_runs_out_of_memory_is_quoted_and_the_earlier_passes_are_kept(tuned, truth, cli):
    put({"fault": f"memory {4 + CONTROLS}"})
    log = cli(*EVALUATE, "in", "tuned", status=1).err
    assert "in pass 4 of 12" in log and "CUDA out of memory" in log and "first 3 passes are kept" in log
    put({"fault": "", "runs": ""})
    cli(*EVALUATE, "in", "tuned")
    assert runs() == 9 and record() == record(tuned[0])


def test_the_chart_joins_each_speakers_points_and_hides_neither(tuned):
    page, speakers = Page(tuned[0]), record(tuned[0])["speakers"].values()
    expected = [
        [[row["warp"], 100 * row[name] / row["words"]] for name in ("errors_before", "errors_after")]
        for row in speakers
    ]
    np.testing.assert_allclose(page.marks("Before and after", "thin c"), expected, atol=0.1)
    ring, dot = (
        float(re.search(rf'class="dots {style}" d="[^a]*a([\d.]+)', page.figures["Before and after"])[1])
        for style in "ba"
    )
    assert ring > dot


def test_two_charts_share_the_whole_width_of_the_page(tuned):
    assert "repeat(auto-fit," in Page(tuned[0]).html


def test_it_says_what_was_normalised(truth, cli):
    put(dict.fromkeys(Path("in").glob("*/*.lab"), "&-um TWENTY EIGHT &=laughs DOLLARS xxx ."))
    put({"in/a/a-1.lab": "um"})
    evaluate = "evaluate", "--recogniser=sed 's/ .*/ $28./'", "--max-passes=6"
    done = cli(*evaluate, "--language=en", "in", "tuned")
    assert "no errors" in done.out and "only fillers or brackets, such as a-1" in done.err
    for shown in (done.out, Path("tuned/report.html").read_text()):
        assert "by the rules of English" in shown and "100.0% errors" in shown
    assert record()["scoring"]["rules"] == "English" and record()["gains"]["all"]["words"] == 15 * 3


@pytest.mark.slow
def test_names_and_transcripts_never_reach_a_shell(truth, cli):
    name = "$(touch owned);`touch owned` <b>"
    shutil.move("in/a", f"in/{name}")
    shutil.move(f"in/{name}/a-1.wav", f"in/{name}/{name}.wav")
    put({f"in/{name}/{name}.txt": name})
    loop = 'while read -r id path; do eval "test -f $path" && echo "$id one" || exit 1; done'
    cli("evaluate", f"--recogniser={loop}", "--max-passes=6", "in", "tuned")
    assert record()["gains"]["all"]["speakers"] == 8 and not list(Path().rglob("owned"))
    assert "<b>" not in Path("tuned/report.html").read_text()


@pytest.mark.slow
def test_only_so_many_minutes_are_used_and_few_speakers_are_said_to_be_few(truth, cli):
    assert "using 9 of 16" in cli(*EVALUATE, "--max-passes=6", "--max-minutes=0.36", "in", "tuned").err
    assert record()["gains"]["all"]["speakers"] == 8
    for name in "defgh":
        shutil.rmtree(f"in/{name}")
    assert "only for these people" in cli(*EVALUATE, "--max-passes=6", "in", "tuned").out


def test_a_tier_of_words_is_a_transcript(truth, cli):
    for file in Path("in").glob("*/*.lab"):
        tiers = [("phones", 0, 1, "W"), ("words", 0, 1, "one"), ("words", 1.5, 2, "two")]
        put({file.with_suffix(".TextGrid"): textgrid(tiers)})
        file.unlink()
    assert "no errors" in cli("evaluate", "--recogniser=sed 's/ .*/ one two/'", "in", "tuned").out


@pytest.mark.slow
def test_what_is_refused_before_any_pass(truth, cli):
    cli("estimate", "in", "found")
    before = snapshot("found")
    shutil.copytree("in", "bare", ignore=shutil.ignore_patterns("*.lab"))
    for arguments, cause in {
        ("in", "tuned"): "name the recogniser",
        ("--recogniser=hf:", "in", "tuned"): "needs a model's name",
        ("--recogniser=pocketsphinx:none.gram", "in", "tuned"): "no file none.gram",
        (EVALUATE[1], "--max-passes=3", "in", "tuned"): "6 or more",
        ('--recogniser=while read -r id path; do echo "$id" $(my-asr); done', "in", "tuned"): "my-asr",
        (EVALUATE[1], "bare", "tuned"): "has no transcripts",
        (EVALUATE[1], "in/a", "tuned"): "too few",
        (EVALUATE[1], "in", "found"): "did not make",
        (EVALUATE[1], "in", "in"): "is an input",
        (EVALUATE[1], "in", "fault/tuned"): "cannot write",
    }.items():
        assert cause in cli("evaluate", *arguments, status=1).err
    assert snapshot("found") == before and not os.path.exists("runs")
