"""Every file beside the audio is parsed, known to hold no speakers or times, or named in a warning."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln.datasets import speaking_time
from kaldi_vtln.evaluation.report.verdict import _unused, next_commands
from kaldi_vtln.evaluation.word_errors import tokens_of
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.plain_files import verdict_on
from tests.support.constants import TARGET
from tests.support.helpers import put, read, rows, rttm, save, snapshot, summary, warps

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def corpus():
    """Two speakers' folders, with recordings of 4 s."""
    for name in ("anna/one", "anna/two", "ben/three"):
        save(f"in/{name}.wav", np.zeros(64000, np.int16))


def warnings(result):
    return [line for line in result.err.splitlines() if line.startswith("WARNING")]


ORDINARY = {
    "README.md": "Recorded from 10:15:00 to 11:45:00.",
    "LICENSE": "CC BY 4.0",
    "doc/cover.png": bytes(range(256)),
    "doc/paper.pdf": b"%PDF-1.4\0",
    "doc/how it was made.txt": "We sat in a quiet room.\nEach person read aloud.\n",
    "lexicon.txt": "one W AH N\ntwo T UW\n",
    "testing_list.txt": "anna/one.wav\nben/three.wav\n",
    "dataset_info.json": '{"features": {"speaker_id": {"dtype": "string"}}}',
    "about.json": '{"title": "A corpus", "year": 2020}',
    "anna/one.txt": "It cost 3.50 in 1999.",
    "anna/two.normalized.txt": "so on",
    "ben/9-1.trans.txt": "three SO ON\n",
}


def test_an_ordinary_corpus_gets_no_warning(corpus, cli):
    put({f"in/{name}": content for name, content in ORDINARY.items()})
    before, result = snapshot("."), cli("inspect", "in")
    assert not warnings(result) and snapshot(".") == before
    assert all(f"in/{name}" in result.out for name in ORDINARY)
    assert "2 speakers, with 12.0 s in 3 utterances" in result.out and "--speakers=folder" in result.out
    assert ["anna", "8.0", "s", "2", "2"] in [line.split() for line in result.out.splitlines()]


UNREAD = {
    "anna/one.marks": "0.5 1.5 anna\n2.0 3.0 ben\n",
    "anna/one.txt": "ANNA: so\nBEN: on\n",
    "anna/one.docx": b"PK\3\4\0",
    "anna/one.xml": '<talk><u who="a" start="1" end="2"/></talk>',
    "anna/one.json": "[[0.5, 1.5], [2, 3]]",
    "anna/one.TextGrid": "ooTextFile",
    "who.txt": "one anna\ntwo anna\nthree ben\n",
    "who.yaml": "one: anna\n",
    "turns.xlsx": b"PK\3\4\0",
    "more.zip": b"PK\3\4\0",
}


@pytest.mark.parametrize("name", UNREAD)
def test_what_is_not_read_is_named(corpus, cli, name):
    put({f"in/{name}": UNREAD[name]})
    assert any(f"in/{name}" in line for line in warnings(cli("inspect", "in")))


@pytest.mark.parametrize(
    "arguments",
    [
        "in",
        "--speakers=file in",
        "--speakers=regex:(.) in",
        "--speakers=in/t.csv in",
        "in/t.csv",
        "in/anna/one.wav",
    ],
)
def test_it_is_named_by_every_rule_and_for_every_input(corpus, cli, arguments):
    put({"in/anna/one.marks": UNREAD["anna/one.marks"], "in/t.csv": "path,speaker\nanna/one.wav,anna\n"})
    assert any("one.marks" in line for line in warnings(cli("inspect", *arguments.split())))


def test_a_pipe_is_named_and_never_opened(corpus, cli):
    os.mkfifo("in/turns.csv")
    assert "in/turns.csv" in warnings(cli("inspect", "in"))[0]


def test_many_files_give_a_few_warnings(corpus, cli):
    put({f"in/{number}.kind{number % 40}": b"\0" * 9 for number in range(400)})
    lines = warnings(cli("inspect", "in"))
    assert len(lines) == 13 and all("in/" in line and "4 more" in line for line in lines)


@given(st.binary(max_size=60) | st.text('one1 .:,\n\t{["', max_size=60).map(str.encode), st.booleans())
def test_any_bytes_are_cleared_or_suspected(tmp_path_factory, content, has_recording):
    (path := tmp_path_factory.getbasetemp() / "any.bytes").write_bytes(content)
    verdict = verdict_on(path, Listing(path.parent, ["one.wav"], []), has_recording=has_recording)
    assert bool(verdict.description) != bool(verdict.suspicion)


@pytest.mark.parametrize(
    ("side", "others", "expected"),
    [
        ("wav/anna/s1.en.srt", [], "wav/anna/s1.wav"),
        ("wav/anna/s1.wav.json", [], "wav/anna/s1.wav"),
        ("aligned/ben/s1.TextGrid", [], "wav/ben/s1.wav"),
        ("cleo/grids/s1.TextGrid", [], "cleo/audio/s1.wav"),
        ("aligned/s2.TextGrid", [], "wav/ben/s2.wav"),
        ("aligned/s1.TextGrid", [], None),
        ("aligned/anna/s2.TextGrid", [], None),
        ("aligned/dan/s2.TextGrid", ["aligned/ben/s2.TextGrid"], None),
        ("wav/anna/s2.txt", [], None),
    ],
)
def test_a_side_file_belongs_to_the_recording_that_it_mirrors(side, others, expected):
    sounds = ["cleo/audio/s1.wav", "wav/anna/s1.wav", "wav/ben/s1.wav", "wav/ben/s2.wav"]
    assert Listing(Path(), sounds, sorted([side, *others])).mirrored_by(side) == (
        [expected] if expected else []
    )


def test_inspect_estimates_what_it_does_not_open(corpus, cli, monkeypatch):
    monkeypatch.setattr(speaking_time, "_MOST_OPENED", 1)
    shown = cli("inspect", "--max-speakers=1", "in").out
    assert "with about 12.0 s" in shown and "and 1 more" in shown


def test_inspect_takes_lengths_from_a_table(corpus, cli, monkeypatch):
    monkeypatch.setattr(speaking_time, "_MOST_OPENED", 0)
    put({"in/clip_durations.tsv": "clip\tduration[ms]\none.wav\t4000\ntwo.wav\t4000\nthree.wav\t4000\n"})
    assert "with 12.0 s" in cli("inspect", "in").out


def test_inspect_takes_a_data_directorys_lengths_from_its_tables(cli):
    put({"data/wav.scp": "x touch opened |\n", "data/utt2spk": "x anna\n", "data/reco2dur": "x 7.5\n"})
    put({"data/x.rttm": rttm("x", [("anna", 0, 1)])})
    shown = cli("inspect", "data").out
    assert "1 speaker, with 7.5 s" in shown and "an RTTM file" in shown and not os.path.exists("opened")


@pytest.mark.parametrize(
    ("flag", "status", "said"),
    [
        ("--columns=who", 1, "needs a name and a role"),
        ("--columns=who:person", 1, "no role called person"),
        ("--columns=whom:speaker", 0, "names whom, which none of its tables has"),
    ],
)
def test_a_flag_that_names_no_column_or_role_is_told(corpus, cli, flag, status, said):
    put({"in/t.csv": "path,speaker\none,anna\n"})
    assert said in cli("inspect", flag, "in", status=status).err


@pytest.mark.slow
def test_apply_follows_the_columns_and_the_unit_of_the_estimate(talk, cli):
    lines = (f"talk.wav,{name},{round(1000 * start)},{round(1000 * end)}\n" for name, start, end, _ in talk)
    put({"in/t.csv": "tape,kiddo,up,down\n" + "".join(lines)})
    flags = "--columns=tape:file,kiddo:speaker,up:start,down:end", "--time-unit=milliseconds"
    cli("estimate", TARGET, *flags, "in", "found")
    assert list(warps("found")) == ["anna", "dan"] and summary("found")["columns"]["kiddo"] == "speaker"
    assert not warnings(cli("apply", "--audio", "--audio-method=resample", "in", "found", "new"))
    last = Path("new/t.csv").read_text().split(",")[-1]
    assert float(last) == pytest.approx(len(read("new/talk.wav")) / 16, abs=2)


def test_evaluate_suggests_no_folder_that_is_there_already():
    put({"warps/report.html": "", "warps-2": "", "normalised/a.wav": ""})
    estimate, apply = next_commands({"helps": True, "data": "in", "applies_audio": True}, "tuned", _unused)
    assert estimate[-1] == "warps-3" and apply[-2:] == ["warps-3", "normalised-2"]


def test_evaluate_prints_the_flags_that_it_was_given():
    record = {"helps": True, "speakers_from": None, "data": "in", "applies_audio": True}
    record |= {"columns": "a:speaker", "time_unit": "samples"}
    assert {"--columns=a:speaker", "--time-unit=samples"} <= set(next_commands(record, "tuned")[0])


def test_half_a_surrogate_pair_is_no_traceback(corpus, cli):
    items = [
        ("anna/one.wav", "a\ud800", "so\udfff"),
        ("anna/two.wav", "b\ud801", "on"),
        ("\ud800.wav", "b", ""),
    ]
    put({"in/m.jsonl": "".join(json.dumps({"path": a, "speaker": b, "text": c}) + "\n" for a, b, c in items)})
    assert "2 speakers" in cli("inspect", "in/m.jsonl").out
    cli("prepare", "in", "data")
    assert len(rows("data/spk2utt")) == 3 and rows("data/text")["one"][0].startswith("so")


def test_no_word_is_split_at_a_joiner(corpus, cli):
    words = ["\u0645\u06cc\u200c\u0631\u0648\u0645", "ශ්\u200dරී", "soft\u00adly"]
    put({"in/anna/one.txt": " ".join(words) + "\u200bso"})
    cli("prepare", "in", "data")
    assert [*words, "so"] in rows("data/text").values()
    assert len(tokens_of(Path("in/anna/one.txt").read_text())) == 4
