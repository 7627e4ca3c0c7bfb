"""`--speakers`: who speaks, in corpora as they ship."""

import json
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln import VtlnError, warp_audio
from kaldi_vtln.datasets.folder.folder_recordings import folder_recordings
from tests.support.constants import DATA, TARGET
from tests.support.helpers import put, read, rttm, save, textgrid, warps

pytestmark = pytest.mark.usefixtures("in_tmp_path")

TALK = [("anna", 0, 1, "so"), ("ben", 1, 2, "on")]
CV = "client_id\tpath\tsentence\n"


def found(files, rule="auto", path="in"):
    """Files that have no text are sounds. The result is each turn's speaker, by file and start."""
    put({f"in/{name}": text or "" for name, text in files.items()})
    return {
        f"{turn.file}@{turn.start:g}".removesuffix("@0"): turn.speaker
        for turn in folder_recordings(Path(path), rule).turns.values()
    }


LAYOUTS = {
    "Common Voice": (
        {"train.tsv": CV + "7f\ta.mp3\tSo\n", "validated.tsv": CV + "7f\ta.mp3\tSo\n9c\tb.mp3\tOn\n"}
        | {"clip_durations.tsv": "clip\tduration[ms]\na.mp3\t900\n"},
        {"clips/a.mp3": "7f", "clips/b.mp3": "9c"},
    ),
    "audiofolder, with a name in two splits": (
        {f"{part}/metadata.csv": f"file_name,speaker_id\n1.wav,{part}er\n" for part in ("train", "test")},
        {"train/1.wav": "trainer", "test/1.wav": "tester"},
    ),
    "utt2spk": ({"utt2spk": "b\tben\r\na anna\r\n"}, {"wav/a.flac": "anna", "wav/b.wav": "ben"}),
    "paths from another machine": (
        {"m.jsonl": '{"audio_filepath": "/data/x/wav/a.wav", "speaker": 7}\n'}
        | {"t.csv": "path,speaker\nC:\\corpus\\wav\\b.wav,Ben B\n"},
        {"wav/a.wav": "7", "wav/b.wav": "Ben%20B"},
    ),
    "accents as macOS stores them": (
        {"t.csv": "path,speaker\nzoë.wav,zoë\n"},
        {unicodedata.normalize("NFD", "zoë.wav"): "zoë"},
    ),
    "a table with no speakers": (
        {"metadata.csv": "file_name,text\nanna/1.wav,so\n"},
        {"anna/1.wav": "anna", "ben/1.wav": "ben"},
    ),
    "a file that the table lacks": (
        {"t.csv": "path,speaker\na.wav,anna\n"},
        {"clips/a.wav": "anna", "clips/b.wav": "b"},
    ),
    "an RTTM file": ({"x.rttm": rttm("other", TALK)}, {"x.wav": "anna", "x.wav@1": "ben"}),
    "a TextGrid": ({"x.TextGrid": textgrid(TALK)}, {"x.wav": "anna", "x.wav@1": "ben"}),
    "both, in agreement": (
        {"x.TextGrid": textgrid(TALK), "x.rttm": rttm("x", TALK)},
        {"x.wav": "anna", "x.wav@1": "ben"},
    ),
    "a diariser's names": (
        {f"{name}.rttm": rttm(name, [("SPEAKER_00", 0, 1), ("anna", 1, 2)]) for name in "xy"},
        {"x.wav": "x-SPEAKER_00", "x.wav@1": "anna", "y.wav": "y-SPEAKER_00", "y.wav@1": "anna"},
    ),
    "roles in a table of turns": (
        {"t.csv": "path,speaker,start,end\n" + "".join(f"{n},KCHI,0,1\n{n},FA1,1,2\n" for n in "xy")},
        {"x.wav": "x-KCHI", "x.wav@1": "x-FA1", "y.wav": "y-KCHI", "y.wav@1": "y-FA1"},
    ),
    "roles in a table of whole files": (
        {"t.csv": "path,speaker\nx/1,CHI\nx/2,CHI\ny/1,CHI\nz/1,MOT\nz/2,MOT\n"},
        {
            "x/1.wav": "x-CHI",
            "x/2.wav": "x-CHI",
            "y/1.wav": "y-CHI",
            "z/1.wav": "z/1-MOT",
            "z/2.wav": "z/2-MOT",
        },
    ),
    "letters that start again in each recording": (
        {"t.csv": "path,speaker,start,end\n" + "".join(f"{n},A,0,1\n{n},B,1,2\n" for n in "xy")},
        {"x.wav": "x-A", "x.wav@1": "x-B", "y.wav": "y-A", "y.wav@1": "y-B"},
    ),
    "numbers of a corpus's people": (
        {"t.csv": "path,speaker,start,end\nx,1,0,1\nx,2,1,2\ny,1,0,1\ny,3,1,2\nz,2,0,1\nz,3,1,2\n"},
        {"x.wav": "1", "x.wav@1": "2", "y.wav": "1", "y.wav@1": "3", "z.wav": "2", "z.wav@1": "3"},
    ),
    "a diariser's labels beside people's names": (
        {"x.TextGrid": textgrid(TALK), "x.rttm": rttm("x", [("SPEAKER_01", 0, 1), ("SPEAKER_00", 1, 2)])},
        {"x.wav": "anna", "x.wav@1": "ben"},
    ),
    "a diariser's one label beside a table": (
        {"t.csv": "path,speaker\nx,anna\n", "x.rttm": rttm("x", [("SPEAKER_00", 1, 2)])},
        {"x.wav": "anna"},
    ),
    "the only recording of each folder": (
        {f"{name}/turns.rttm": rttm("waveform", [(name, 0, 1)]) for name in ("anna", "ben")},
        {"anna/audio.wav": "anna", "ben/audio.wav": "ben"},
    ),
    "tiers that every folder has": (
        {f"{name}/1.TextGrid": textgrid([("heed", 0, 1, "so"), ("hod", 1, 2, "on")]) for name in "ab"},
        {"a/1.wav": "a", "b/1.wav": "b"},
    ),
    "people who talk in every folder": (
        {f"{name}/1.TextGrid": textgrid([("anna", 0, 5, "so"), ("ben", 5, 9, "on")]) for name in "ab"},
        {"a/1.wav": "anna", "a/1.wav@5": "ben", "b/1.wav": "anna", "b/1.wav@5": "ben"},
    ),
    "an aligner's TextGrids": (
        {f"{name}/1.TextGrid": textgrid([("words", 0, 1, "so"), ("phones", 0, 1, "S")]) for name in "ab"},
        {"a/1.wav": "a", "b/1.wav": "b"},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_lies_beside_the_audio_is_used(layout):
    tables, expected = LAYOUTS[layout]
    assert found(tables | dict.fromkeys(key.partition("@")[0] for key in expected)) == expected


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("folder", "DR1 DR1 DR2"),
        ("folder:2", "FA MB MC"),
        ("file", "DR1/FA/0_x DR1/MB/0_x 1_y"),
        (r"regex:_(\w)\.", "x x y"),
        ("in/t.csv", "p q q"),
    ],
)
def test_each_rule(rule, expected):
    files = dict.fromkeys(["DR1/FA/0_x.WAV", "DR1/MB/0_x.WAV", "DR2/MC/1_y.WAV"])
    table = "path,speaker\nFA/0_x,p\nMB/0_x,q\n1_y,q\n"
    assert list(found(files | {"t.csv": table}, rule).values()) == expected.split()


def test_a_manifest_is_a_corpus_wherever_its_files_lie():
    rows = [{"audio_filepath": str(Path(f"in/wav/{name}.wav").resolve()), "text": "so"} for name in "ab"]
    files = dict.fromkeys(["wav/a.wav", "wav/b.wav", "wav/unlisted.wav"])
    for extra, expected in (({}, ["a", "b"]), ({"speaker": "anna"}, ["anna"] * 2)):
        files["lists/m.json"] = "".join(json.dumps(row | extra) + "\n" for row in rows)
        assert list(found(files, path="in/lists/m.json").values()) == expected


@pytest.mark.parametrize(
    ("tables", "rule", "cause"),
    [
        ({"p.csv": "path,speaker\nx,anna\n", "utt2spk": "x ben\n"}, "auto", "p.csv and in/utt2spk disagree"),
        (
            {"x.rttm": rttm("x", [("ben", 0, 1), ("anna", 1, 2)]), "x.TextGrid": textgrid(TALK)},
            "auto",
            "x.TextGrid and in/x.rttm disagree",
        ),
        ({"p.csv": "path,speaker\nx,anna\nx,ben\n"}, "auto", "to both anna and ben"),
        ({"p.csv": "path,text\nx,so\n"}, "in/p.csv", "names no speakers"),
        ({"p.csv": "path,speaker\ny,anna\n"}, "in/p.csv", "none of the sound files"),
        ({}, "folders", "there is no file folders"),
        ({}, "folder:0", "a level from 1"),
        ({}, "folder:3", "3 folders down"),
        ({}, "regex:(", "not a regular expression"),
        ({}, "regex:x", "needs brackets"),
        ({}, "regex:(q)", "finds no speaker"),
    ],
)
def test_what_cannot_be_settled_stops_it(tables, rule, cause):
    with pytest.raises(VtlnError, match=cause):
        found({"x.wav": None} | tables, rule)


def flatten():
    Path("flat").mkdir()
    for file in Path("plain").glob("*/*"):
        shutil.copy(file, "flat")


@pytest.mark.slow
def test_the_rule_is_said_and_recorded_for_apply(plain, cli):
    flatten()
    assert (
        "4 speakers, from the pattern"
        in cli("estimate", TARGET, "--speakers=regex:^(.)", "flat", "found").err
    )
    assert warps("found") == plain
    Path("flat").rename("moved")
    cli("apply", "--audio", "moved", "found", "new")
    assert np.abs(read("new/a-1.wav") - warp_audio(read("moved/a-1.wav"), 16000, plain["a"])).max() <= 1
    cli("train", "--speakers=regex:^(.)", "moved", "vtln")
    assert list(warps("vtln")) == list(plain)


def test_an_earlier_releases_directory_keeps_the_folder_rule(takes, cli):
    stored = DATA / "format2/audio"
    put(
        {
            "plain/t.csv": "path,speaker\n"
            + "".join(f"{file.name},all\n" for file in Path("plain").glob("*/*"))
        }
    )
    cli("apply", "--audio", "plain", stored, "new")
    expected = warp_audio(read("plain/d/d-1.wav"), 16000, warps(stored)["d"])
    assert np.corrcoef(read("new/d/d-1.wav"), expected)[0, 1] > 0.999


@pytest.fixture
def call(takes):
    """`a` and `d` take turns, in a channel each."""
    parts = [
        np.outer(takes[name][n], sides) for n in range(4) for name, sides in (("a", [1, 0]), ("d", [0, 1]))
    ]
    save("call/x.wav", np.concatenate(parts))


@pytest.mark.slow
def test_each_channel_gets_its_own_warp(call, plain, cli):
    cli("estimate", TARGET, "--speakers=channel", "call", "found")
    assert warps("found") == pytest.approx({"x-ch1": plain["a"], "x-ch2": plain["d"]}, abs=0.015)
    cli("apply", "--audio", "call", "found", "new")
    for old, new, warp in zip(
        read("call/x.wav").T, read("new/x.wav").T, warps("found").values(), strict=True
    ):
        assert np.corrcoef(new, warp_audio(old, 16000, warp))[0, 1] > 0.999


@pytest.mark.slow
def test_side_b_of_a_call_is_its_second_channel(call, plain, cli):
    put({"data/wav.scp": "p call/x.wav\nq call/x.wav\n", "data/reco2file_and_channel": "p x A\nq x B\n"})
    cli("estimate", TARGET, "data", "found")
    assert warps("found") == pytest.approx({"p": plain["a"], "q": plain["d"]}, abs=0.015)
    assert "says who speaks itself" in cli("estimate", "--speakers=file", "data", "x", status=1).err
