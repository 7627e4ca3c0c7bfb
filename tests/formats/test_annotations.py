"""The readers of tables and turns, on files as people save them."""

import csv
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.annotations import merging, text_files
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.registry import open_document
from kaldi_vtln.formats.annotations.side_files import SideFile
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from tests.support.helpers import textgrid

SAVED = st.tuples(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    st.sampled_from(["\n", "\r\n"]),
)
NAMES = st.text("abXYé童019_-", min_size=1, max_size=6).map("x{}".format)
TEXTS = st.text("ab é童,;|'\"$`<>\\", max_size=12).map(str.strip)
MILLISECONDS = st.integers(1, 10**7)
LINE = "SPEAKER {} {} {} {} <NA> <NA> {} <NA> <NA>\n"


def parsed(name, text, encoding="utf-8", ending="\n"):
    with tempfile.TemporaryDirectory() as folder:
        content = text if isinstance(text, bytes) else text.replace("\n", ending).encode(encoding)
        Path(folder, name).write_bytes(content)
        document, listing = open_document(Path(folder, name), Hints()), Listing(Path(folder), [], [name])
        return list(document.turns(SideFile(document, listing, Account()))) if document else []


@given(
    st.lists(st.tuples(NAMES, NAMES, TEXTS), min_size=1, max_size=5),
    st.permutations([0, 1, 2]),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    SAVED,
)
@example([("x0", "x0", "so,")], [0, 1, 2], ",", csv.QUOTE_MINIMAL, ("utf-8", "\n"))
def test_a_table_gives_the_rows_that_were_written(rows, order, delimiter, quoting, saved):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([row[place] for place in order] for row in [("File Name", "SpeakerID", "text"), *rows])
    assert [(each.file, each.speaker, each.text) for each in parsed("t.csv", text.getvalue(), *saved)] == rows


@given(st.lists(st.tuples(NAMES, NAMES, TEXTS), min_size=1, max_size=5), st.booleans(), SAVED)
def test_a_manifest_gives_the_rows_that_were_written(rows, as_list, saved):
    items = [{"audio_filepath": a, "duration": 1.5, "speaker": b, "text": c} for a, b, c in rows]
    text = json.dumps(items, indent=1) if as_list else "".join(json.dumps(each) + "\n" for each in items)
    assert parsed("m.json", text, *saved) == [SpeakerTurn(a, b, text=c) for a, b, c in rows]


@pytest.mark.slow
@given(
    st.lists(st.tuples(NAMES, MILLISECONDS, MILLISECONDS, NAMES)), st.sampled_from([" ", "\t", "  "]), SAVED
)
def test_rttm_gives_the_turns_that_were_written(rows, gap, saved):
    lines = (LINE.format(file, 1, start / 1000, length / 1000, name) for file, start, length, name in rows)
    found = parsed("t.rttm", ";; a comment\n\n" + "".join(lines).replace(" ", gap), *saved)
    assert [
        (each.file, round(1000 * each.start), round(1000 * (each.end - each.start)), each.speaker)
        for each in found
    ] == rows
    assert {each.channel for each in found} <= {None}


@given(st.lists(st.tuples(st.sampled_from(["Zoë", "童"]), TEXTS.map("so {} on".format)), min_size=1), SAVED)
def test_a_textgrid_gives_the_turns_that_were_written(said, saved):
    written = [(name, 2.0 * number, 2.0 * number + 1.5, text) for number, (name, text) in enumerate(said)]
    found = parsed("t.TextGrid", textgrid(written), *saved)
    assert sorted((each.speaker, each.start, each.end, each.text) for each in found) == sorted(written)


SAMPLES = {
    ".csv": 'path,speaker,start,end,text\na.wav,anna,0,1.5,"so, on"\na.wav,ben,2,3,yes\n',
    ".jsonl": '{"audio_filepath": "a.wav", "offset": 1, "duration": 2, "speaker": "anna"}\n' * 2,
    ".rttm": LINE.format("a", 1, 0, 1, "anna") + LINE.format("a", 2, 1, 1, "ben"),
    ".textgrid": textgrid([("anna", 0, 1, "so"), ("ben", 1, 2, "on")]),
    "utt2spk": "a anna\nb ben\n",
}


@pytest.mark.parametrize("kind", SAMPLES)
@given(st.data())
def test_a_damaged_table_gives_turns_or_an_error(kind, data):
    content = SAMPLES[kind].encode()
    start = data.draw(st.integers(0, len(content)))
    middle = data.draw(st.binary(max_size=3) | st.sampled_from([b'"', b"\n", b"-", b"nan", b"1e999", b","]))
    content = content[:start] + middle + content[start + data.draw(st.sampled_from([0, 1, 5, 9999])) :]
    try:
        found = parsed("t" * kind.startswith(".") + kind, content)
    except VtlnError:
        return
    assert all(0 <= each.start < each.end for each in found)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "Session 4\n\npath;speaker;start;end\n\nä.wav;anna;0,5;2\n;;;\n"),
        ("t.csv", "path, speaker, begin_time, duration\nä.wav, anna, 00:00.5, 1.5\n"),
        ("t.csv", "sep=;\n\ufeffpath;speaker;start;end;\npath;speaker;start;end;\nä.wav;anna;.5;0:00:02;\n"),
        ("t.csv", "file,speaker,onset,offset\nä.wav,anna,0.5,2\n"),
        ("t.csv", "path,speaker,start,end\rä.wav,anna,0.5,2\r"),
        ("t.csv", "path,speaker,start,end\nä.wav,anna,0.5,2\n".encode("cp1252")),
        ("t.jsonl", '{"audio": {"path": "ä.wav"}, "speaker_id": "anna", "offset": 0.5, "duration": 1.5}'),
    ],
)
def test_one_turn_as_spreadsheets_and_scripts_save_it(name, text):
    assert parsed(name, text) == [SpeakerTurn("ä.wav", "anna", None, 0.5, 2)]


def test_common_voices_stray_quotes_are_text():
    text = 'client_id\tpath\tsentence\tage\tgender\n7f\ta.mp3\t"He said\t\tmale\n9c\tb.mp3\tno." Then\t\t\n'
    assert [(each.speaker, each.text) for each in parsed("train.tsv", text)] == [
        ("7f", '"He said'),
        ("9c", 'no." Then'),
    ]


@pytest.mark.parametrize("labels", ["12", "01", "AB"])
def test_channels_count_from_0_1_or_a(labels):
    text = "".join(LINE.format("call", label, 0, 1, f"side {label}") for label in labels)
    assert [each[1:3] for each in parsed("t.rttm", text)] == [(f"side {n}", labels.index(n)) for n in labels]


def test_levels_of_one_speech_are_not_speakers():
    for names in (("words", "phones"), ("Mary", "John")):
        assert not parsed("t.TextGrid", textgrid([(name, 0, 1, "so") for name in names]))
    aligned = [
        (f"{name} - {level}", n, n + 1, "so") for n, name in enumerate("AB") for level in ("words", "phones")
    ]
    assert [each[1:5] for each in parsed("t.TextGrid", textgrid(aligned))] == [
        ("A", None, 0, 1),
        ("B", None, 1, 2),
    ]
    named = textgrid([("speaker", 0, 1, "anna"), ("speaker", 1, 2, "ben")])
    assert [each.speaker for each in parsed("t.TextGrid", named)] == ["anna", "ben"]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.csv", "path,speaker,start,end\na,b,2,1\n", "line 2: it ends at 1 s"),
        ("t.csv", "path,speaker,start,end\na,b,soon,1\n", "line 2: 'soon' is not a time"),
        ("t.csv", "path,speaker,start,end\na,b,n/a,1\n", "line 2: it has only one of"),
        ("t.csv", "path,text,speaker\na,so, on,b\nc,so,b\n", "line 2: it has more columns"),
        ("t.jsonl", '{"path": "a", "speaker": "b"}\n{"path\n', "line 2: it is not JSON"),
        ("t.rttm", "SPEAKER a 1 0 1\n", "line 1: it has 5 fields"),
        ("t.TextGrid", "ooBinaryFile", "truncated or damaged at byte 12"),
    ],
)
def test_an_error_names_the_line(name, text, cause):
    with pytest.raises(VtlnError, match=cause):
        parsed(name, text)


def test_limits_are_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(text_files, "MOST_LINES", 1000)
    with pytest.raises(VtlnError, match=f"limit of {text_files.MOST_LINES} lines"):
        parsed("t.csv", "path,speaker\n" + "a,b\n" * text_files.MOST_LINES)
    many = [SpeakerTurn("a", "b", None, start, np.inf) for start in range(merging.MOST_TURNS + 1)]
    with pytest.raises(VtlnError, match=f"over {merging.MOST_TURNS} turns"):
        merging.merged([merging.Claim(Path("t.rttm"), many)], Account())
