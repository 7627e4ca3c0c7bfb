"""Each format of table: the turns that it gives, and its copy, in which nothing else may change."""

import gzip
import io
import json
import re
import sys
import tracemalloc
from math import inf

import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.formats.annotations import text_files
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.registry import open_document
from kaldi_vtln.formats.annotations.tables.json_heads import has_json_rows
from kaldi_vtln.formats.annotations.tables.json_text import load_json, write_json
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from tests.support.tables import MINUTE, Corpus, copy_of, document_of, spans_of

TURN, WHOLE, UNNAMED = ("a.wav", "anna", 2, 14), ("a.wav", "anna", 0, inf), ("a.wav", "", 0, inf)
WORDS = "so it goes on and on"
# A file's name, its text with <old|new> wherever the copy differs, and its one turn.
TABLES = [
    (
        "t.csv",
        'Title\r\n\r\npath ; spk;start;end;text\r\n"a.<wav|flac>" ;anna; <2,0|3,0>;"<14,0|27,0>";"a;\n1"',
        TURN,
    ),
    (
        "t.csv",
        "\ufeffpath,spk,start,end,text\na.<wav|flac>,anna,<0:02|0:03.000>,<0:14|0:27.000>,so, on\n,,\n",
        TURN,
    ),
    ("t.tsv", 'client_id\tpath\tsentence\tage\nanna\ta.<wav|flac>\t"He said\t\n', WHOLE),
    ("t.tsv.gz", "clip\tduration[ms]\na.<wav|flac>\t<60000|119000>\n", UNNAMED),
    ("t.txt", "file  speaker start end\na.<wav|flac>  anna <2|3.0> <14|27.0>\n", TURN),
    (
        "train.csv",
        "ID,duration,wav,start,stop,spk_id\n"
        "u,<12.0|24.0>,$data_root/a.<wav|flac>,<32000|48000>,<224000|432000>,anna\n",
        TURN,
    ),
    ("metadata.csv", f"audio_file|text|speaker_name\na.<wav|flac>|{WORDS}|anna\n", WHOLE),
    ("metadata.csv", f'a|"{WORDS}|"{WORDS}\n', ("a", *UNNAMED[1:])),
    ("list.txt", f"a.<wav|flac>|anna|{WORDS}\n", WHOLE),
    ("dev.tsv", f"7\ta.<wav|flac>\t{WORDS}\t{WORDS}\ts o |\t<960000|1904000>\tMALE\n", UNNAMED),
    ("dev.lst", f"u1 a.<wav|flac> <60000.0|119000.0> {WORDS}\n", UNNAMED),
    ("dev.tsv", "</old|/new>/x\ny/a.<wav|flac>\t<960000|1904000>\n", ("/old/x/y/a.wav", *UNNAMED[1:])),
    ("files.txt", "a.<wav|flac>\n", UNNAMED),
    (
        "m.jsonl",
        '{"audio_filepath":"a.<wav|flac>", "offset":<2|3.0>,"duration":"<12|24.0>",'
        '"speaker":"anna","x":1.50}\r\n\n',
        TURN,
    ),
    (
        "m.jsonl.gz",
        '{"audio": {"path": "a.<wav|flac>"}, "speaker": {"id": "anna"}, "text": "\\u00e9 é"}\n',
        WHOLE,
    ),
    ("data.list", '{"key":"u1","wav":"a.<wav|flac>","txt":"so","spk":"anna"}\n', WHOLE),
    (
        "m.json",
        '[\n {"file": "a.<wav|flac>", "child_id": "anna", "end": <14|27.0>, "start": <2e0|3.0>}\n]',
        TURN,
    ),
    (
        "m.json",
        '{"u1": {"wav": "{data_root}/a.<wav|flac>", "length": <60.0|119.0>, "spk_id": "anna"}}',
        WHOLE,
    ),
    (
        "m.json",
        '{"u1": {"wav": {"file": "a.<wav|flac>", "start": <32000|48000>, "stop": <224000|432000>}, '
        '"spk_id": "anna"}}',
        TURN,
    ),
    ("m.json", '{"a.<wav|flac>": [{"speaker": "anna", "start": <2|3.0>, "end": <14|27.0>}]}', TURN),
    (
        "GigaSpeech.json",
        '{"dataset": "G", "audios": [{"aid": "P1", "path": "a.<wav|flac>", '
        '"duration": <60|119.0>, "speaker": "N/A", '
        '"segments": [{"sid": "S1", "speaker": "anna", "begin_time": <2|3.0>, "end_time": <14|27.0>, '
        '"subsets": ["{XL}"], "words": [{"word": "so", "start": <2.5|4.0>, "duration": <1|2.0>}]}]}]}',
        TURN,
    ),
    (
        "recordings.jsonl.gz",
        '{"id": "r", "sources": [{"type": "file", "channels": [0], "source": "a.<wav|flac>"}], '
        '"sampling_rate": 16000, "num_samples": <960000|1904000>, '
        '"duration": <60.0|119.0>, "channel_ids": [0]}\n',
        UNNAMED,
    ),
    ("m.json", '{"file": {"0": "a.<wav|flac>"}, "spk": {"0": "anna"}, "dur": {"0": <60|119.0>}}', WHOLE),
    ("m.json", '{"file": ["a.<wav|flac>"], "spk": ["anna"], "start": [<2|3.0>], "end": [<14|27.0>]}', TURN),
    ("1-2.trans.txt", "a SO ON\r\n", ("a", *UNNAMED[1:])),
    ("utt2spk", " a.<wav|flac>\tanna \n", WHOLE),
]


def versions(text):
    """Give the old and the new text of one with <old|new> in it."""
    return [re.sub(r"<([^<|]*)\|([^>]*)>", side, text) for side in (r"\1", r"\2")]


@pytest.mark.parametrize(("name", "text", "turn"), TABLES)
def test_a_table_gives_its_turn_and_changes_only_names_and_times(tmp_path, name, text, turn):
    (old, new), corpus = versions(text), Corpus()
    document = document_of(tmp_path / name, old)
    assert spans_of(document, corpus) == [turn]
    copy = copy_of(document, corpus)
    assert (gzip.decompress(copy) if name.endswith(".gz") else copy).decode() == new
    assert not [doubt for doubt in corpus.doubts if "column x" not in doubt]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize(
    "text", ["path,spk\r\na.<wav|flac>,Zoë\r\n", '[{"path": "a.<wav|flac>", "spk": "Zoë"}]']
)
def test_a_copy_keeps_its_encoding(tmp_path, text, encoding):
    old, new = (each.encode(encoding) for each in versions(text))
    document = document_of(tmp_path / "t.list", old)
    assert spans_of(document) == [("a.wav", "Zoë", 0, inf)] and copy_of(document) == new


def test_a_new_path_stays_one_cell(tmp_path):
    document = document_of(tmp_path / "t.csv", "path,spk\n/old/a.wav,Zoë\n".encode("cp1252"))
    assert copy_of(document, Corpus(new_folder='/a, "b"')) == b'path,spk\n"/a, ""b""/a.flac",Zo\xeb\n'
    with pytest.raises(VtlnError, match="cp1252, lacks the 'ś'"):
        copy_of(document, Corpus(new_folder="/wyjście"))
    with pytest.raises(VtlnError, match="parted by spaces"):
        copy_of(document_of(tmp_path / "t.lst", "u /old/a.wav 60000 so\n"), Corpus(new_folder="/a b"))
    document = document_of(tmp_path / "t.json", '[{"wav": "{root}//old/b.wav", "path": "/old/a.wav"}]')
    assert json.loads(copy_of(document, Corpus(new_folder='/"ś\\')))[0]["path"] == '/"ś\\/a.flac'


@pytest.mark.parametrize("words", ["stop", "Printing, in the only sense"])
def test_ljspeechs_first_line_is_a_row(tmp_path, words):
    document = document_of(tmp_path / "metadata.csv", f"a|{words}|{words}\nb|no|no\n")
    assert [(turn.file, turn.text) for turn in document.turns(Corpus())] == [("a", words), ("b", "no")]


def test_a_first_line_that_names_a_recording_is_doubted(tmp_path):
    corpus, text = Corpus(), "a,anna\nb,ben\n"
    assert spans_of(document_of(tmp_path / "t.csv", text), corpus) and "no header" in corpus.doubts[0]
    document = document_of(tmp_path / "t.csv", text, Hints({"1": "file", "2": "speaker"}))
    assert [turn[:2] for turn in spans_of(document)] == [("a", "anna"), ("b", "ben")]


def test_columns_with_no_header_are_named_by_number(tmp_path):
    corpus, text = Corpus(), "a.wav,anna\nb.wav,ben\n"
    assert spans_of(document_of(tmp_path / "t.csv", text), corpus)[0] == UNNAMED
    assert "`columns=2:speaker`" in corpus.doubts[0]
    assert spans_of(document_of(tmp_path / "t.csv", text, Hints({"2": "speaker"})))[0] == WHOLE


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "Start, stop, and start again.\nThen, the end, he said.\n"),
        ("a.txt", "the speaker said stop\nand then some more\n"),
        ("a.txt", "0 48000 She had your dark suit.\n"),
        ("a.txt", "[noise] so on\n"),
        ("a.csv", "1,2\n3,4\n"),
        ("config.json", '{"layers": [{"size": 3}], "name": "x"}'),
        ("config.json", "{ // a comment\n}"),
        pytest.param("m.json", json.dumps({f"u{n}": "a.wav" for n in range(1001)}), id="keys that are data"),
        ("x.tar.gz", "so"),
    ],
)
def test_other_files_are_not_tables(tmp_path, name, text):
    assert document_of(tmp_path / name, text) is None


def test_the_facts_of_one_clip(tmp_path):
    text = '{"speaker": "anna", "text": "so", "gender": "f", "duration": 60.0}'
    document, corpus = document_of(tmp_path / "a.json", text), Corpus(own=MINUTE)
    assert document.is_for_one_recording and not document.is_sidecar
    assert list(document.turns(corpus)) == [SpeakerTurn("", "anna", text="so", sex="f")]
    assert document.transcript(corpus) == "so" and b"119.0" in copy_of(document, corpus)


def test_a_clips_duration_does_not_hide_its_speaker(tmp_path):
    (tmp_path / "a.json").write_text('{"client_id": "7f", "duration": 60.0}')
    assert spans_of(open_document(tmp_path / "a.json", Hints()), Corpus(own=MINUTE)) == [("", "7f", 0, inf)]


def test_a_clips_facts_may_have_its_old_path(tmp_path):
    document = document_of(tmp_path / "0001.json", '{"wav": "EN/x.mp3", "speaker": "anna"}')
    assert spans_of(document, Corpus(own=MINUTE)) == [("", "anna", 0, inf)]


def test_lhotses_supervisions_find_their_files_and_count_channels_from_0(tmp_path):
    (tmp_path / "recordings.jsonl").write_text('{"id": "r", "sources": [{"source": "a.wav"}]}\n')
    text = '{"id": "u", "recording_id": "r", "start": 2, "duration": 12, "channel": 1, "speaker": "anna"}\n'
    document, corpus = (
        document_of(tmp_path / "supervisions.jsonl", text),
        Corpus(a=MINUTE._replace(channels=2)),
    )
    assert list(document.turns(corpus)) == [SpeakerTurn("a.wav", "anna", 1, 2, 14)] and not corpus.doubts


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ('"alignment": {"word": [["so", 20.5, 0.25, null]]}', "alignment.word may hold times"),
        ('"words": [{"word": "so", "start": 0.5, "end": 1.5}]', "count from another start"),
        ('"supervisions": [{"start": 15, "duration": 1}]', "count from another start"),
        ('"x": 1, "x": 2', "same key twice"),
    ],
)
def test_json_that_cannot_be_made_true_is_not_written(tmp_path, more, cause):
    document = document_of(tmp_path / "m.json", f'[{{"path": "a.wav", "start": 20, "end": 30, {more}}}]')
    with pytest.raises(VtlnError, match=cause):
        copy_of(document)


def test_a_lone_surrogate_is_survived(tmp_path):
    text = '{"path": "a.wav", "speaker": "an\\ud83d", "text": "\\ude00\\ud800"}\n'
    (turn,) = (document := document_of(tmp_path / "m.jsonl", text)).turns(Corpus())
    assert (turn.speaker, turn.text) == ("an\ufffd", "\ufffd\ufffd")
    assert copy_of(document).decode() == text.replace(".wav", ".flac")


def test_json_is_written_back_in_its_own_style(tmp_path):
    (path := tmp_path / "x.json").write_text('{ "a" :[1.50,NaN, 2],\t"b":"x\\/é"}')
    value = load_json(path)
    value["a"][2], value["b"] = 2.5, "y/é"
    write_json(stream := io.BytesIO(), path, value)
    assert stream.getvalue().decode() == '{ "a" :[1.50,NaN, 2.5],\t"b":"y\\/é"}'


@pytest.mark.parametrize("depth", [70, 100_000])
def test_json_has_a_limit_of_nesting(tmp_path, depth):
    with pytest.raises(VtlnError, match="nested more than 64 deep"):
        document_of(tmp_path / "m.json", '{"path": "a.wav", "x": ' + "[" * depth + "]" * depth + "}")


def test_limits_count_what_is_unzipped(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MOST_BYTES", 1000)
    with pytest.raises(VtlnError, match="over the limit"):
        spans_of(document_of(tmp_path / "t.csv.gz", "path,spk\n" + "a.wav,anna\n" * 100))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"audio_filepath": "a"}\n{"sources": 1}\n', True),
        ('{\n "u1": {\n  "wav": "{data_root}/a.wav"', True),
        ('{"id": "a", "speaker": "anna"}', True),
        ('{"id": "a", "start": 0, "supervisions": [{"speaker": "anna"}]}', False),
        ('{"id": "a", "duration": 1, "type": "PaddingCut"}', False),
        ("path,speaker", False),
    ],
)
def test_manifests_are_told_from_lhotses(tmp_path, text, expected):
    (tmp_path / "m.jsonl").write_text(text)
    assert has_json_rows(tmp_path / "m.jsonl") == expected


def test_utt2spk_with_its_tables(tmp_path):
    beside = {"segments": "u r 2 14", "wav.scp": "r a.wav", "text": "u so on", "spk2gender": "anna f"}
    for name, text in beside.items():
        (tmp_path / name).write_text(text + "\n")
    found = document_of(tmp_path / "utt2spk", "u anna\n").turns(Corpus())
    assert list(found) == [SpeakerTurn("a.wav", "anna", None, 2, 14, "so on", "f")]
    assert copy_of(document_of(tmp_path / "wav.scp")) == b"r a.flac\n"
    with pytest.raises(VtlnError, match="its command for r"):
        copy_of(document_of(tmp_path / "wav.scp", "r sox a.wav -t wav - |\n"))


def test_a_corpuss_list_of_speakers_is_known(tmp_path):
    text = "ID  AGE  GENDER  ACCENTS  REGION\n225  23  F    English    Southern  England\n"
    document, corpus = document_of(tmp_path / "speaker-info.txt", text), Corpus()
    assert not spans_of(document, corpus) and not corpus.doubts and copy_of(document) == text.encode()


def test_parquet_keeps_its_schema_and_other_columns(tmp_path, needs):
    needs("pyarrow")
    import pyarrow
    from pyarrow import parquet

    columns = {"file_name": ["a.wav"], "speaker_id": [7], "start": [2], "end": [14.25], "snr": [float("inf")]}
    table = pyarrow.table(columns).replace_schema_metadata({"made": "here"})
    parquet.write_table(table, path := tmp_path / "metadata.parquet", compression="zstd")
    document = document_of(path)
    assert spans_of(document) == [("a.wav", "7", 2, 14.25)]
    copy = parquet.ParquetFile(io.BytesIO(copy_of(document)))
    assert copy.read().to_pydict() == columns | {"file_name": ["a.flac"], "start": [3], "end": [27.5]}
    assert copy.schema_arrow.equals(table.schema, check_metadata=True)
    assert copy.metadata.row_group(0).column(0).compression == "ZSTD"
    parquet.write_table(pyarrow.table({"file_name": ["a.wav"], "start_s": [1], "end_s": [2]}), path)
    slower = Corpus()
    slower.time = lambda seconds, *_: 1.25 * seconds
    assert parquet.read_table(io.BytesIO(copy_of(document_of(path), slower)))["end_s"].to_pylist() == [2.5]
    parquet.write_table(pyarrow.table({"audio": [{"bytes": b"RIFF", "path": "a.wav"}]}), path)
    assert document_of(path) is None


def test_parquet_without_pyarrow_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(VtlnError, match=r"kaldi-vtln\[parquet\]"):
        document_of(tmp_path / "metadata.parquet", b"PAR1")


def test_a_row_of_common_voice_takes_little_memory(tmp_path):
    rows = (f"{n % 50:0128}\tcommon_voice_en_{n:08}.mp3\t{WORDS} {n}\t2\tthirties\n" for n in range(5000))
    document = document_of(
        tmp_path / "validated.tsv", "client_id\tpath\tsentence\tup_votes\tage\n" + "".join(rows)
    )

    def bytes_for_a_row():
        tracemalloc.start()
        turns = list(document.turns(Corpus()))
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert len({id(turn.speaker) for turn in turns}) == 50
        return size / len(turns)

    assert min(bytes_for_a_row(), bytes_for_a_row()) < 1000  # Python's table of strings may grow during one
