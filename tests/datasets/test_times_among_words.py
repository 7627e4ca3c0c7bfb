"""Times in notes, comments and texts, labels that are people, and the words that each format gives."""

import json
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln.datasets.find_recordings import find_recordings
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import NO_HINTS, Document
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.side_files import opened
from kaldi_vtln.formats.annotations.transcripts import with_transcripts
from tests.support.helpers import put, save
from tests.support.shards import sound, write_tar
from tests.support.timed import OLD, WITH_ONLY_WORDS, WITH_SPEAKERS, Recording, copy_of, filled

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def copied(name, text):
    """Give a file's text after a change of speed, and what is said to be unmoved in it."""
    put({name: text})
    listing = Listing(Path(), ["a/v1.wav", "b/v2.wav", "b/v3.wav"], [name])
    found, recording = opened(listing, name, NO_HINTS, Path(name)), Recording()
    if not isinstance(found, Document):
        assert not found.suspicion
        return text, []
    return copy_of(found, recording).decode(), recording.doubts


@pytest.mark.parametrize(
    ("name", "form", "old", "new"),
    [
        ("a/README.md", "# Notes\n- {} a cough\n", "0:03", "0:04"),
        ("b/v2_notes.md", "A cough [{}].\n", "00:03.0", "00:04.0"),
        ("b/v2.md", "| {} | a cough |\n", "0:03", "0:04"),
        ("b/v2.txt", "<|0.00|> so<|{}|>\nand\nso\non\n", "3.00", "4.00"),
        ("t.csv", "path,text\nv1.wav,<|0.00|> so<|{}|>\n", "3.00", "4.00"),
        ("b/v2.json", '{{"text": "<|0.00|> so<|{}|>"}}', "3.00", "4.00"),
        ("b/v2.json", '[{{"word": "so", "s": 0.5, "e": {}}}]', "3.0", "4.0"),
        ("t.csv", "path,start,end\nv1.wav,500ms,{}\n", "3000ms", "4000ms"),
        ("t.csv", "path,t0,t1\nv1.wav,0.5s,{}\n", "3.0s", "4.0s"),
        ("b/v2.txt", "# a call\n\n0.5 {} A: so\n", "3.0", "4.0"),
    ],
)
def test_plain_times_move(name, form, old, new):
    assert copied(name, form.format(old)) == (form.format(new), [])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a/README", "The child cries at 0:03.\n"),
        ("b/notes_v2.rst", "There is a cough after 2.5 s.\n"),
        ("README.md", "# Visits\n\n## v2\n\nA door slams at 0:03.\n"),
        ("t.csv", "path,speaker,comment\nv1.wav,anna,a cough at 0:03\n"),
        ("t.csv", "# a cough at 2.5 s\npath,speaker\nv1.wav,anna\n"),
        ("b/v2.txt", "so\non (2.5)\nand\non\n"),
        ("b/v2.json", '[{"start": 0, "end": 1, "note": "a cough at 2.5 s"}]'),
        ("b/v2.json", '[{"start": 0, "end": 1, "text": "so<|3.00|>"}]'),
        ("b/v2.srt", "1\n00:00:00,000 --> 00:00:01,000\nso<|3.00|>\n"),
    ],
)
def test_other_times_are_named(name, text):
    copy, causes = copied(name, text)
    assert copy == text and len(causes) == 1


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("README.md", "# Visits 1.0\n\nClips of 2.5 s, 1:30:00 in all.\n```\nv1.wav 0.5 2.5\n```\n"),
        ("a/README.md", "Recorded at 10:30, in version 1.2.\n"),
        ("b/v2.txt", "meet me at 10:30 or in 2 seconds\n"),
        ("t.csv", "path,text,comment\nv1.wav,wait 2 seconds,meet me at 10:30\n"),
    ],
)
def test_ordinary_prose_is_left_alone(name, text):
    assert copied(name, text) == (text, [])


def test_a_time_with_no_unit_among_milliseconds_is_refused():
    with pytest.raises(VtlnError, match="has no unit"):
        copied("t.csv", "path,start,end\nv1.wav,500ms,900ms\nv1.wav,1000,1500ms\n")


@pytest.mark.parametrize(
    ("column", "values", "are_people"),
    [
        ("label", ("id10001", "id10002"), True),
        ("name", ("Anna Lee", "Ben Okri"), True),
        ("label", ("angry", "sad"), False),
        ("label", ("marvin", "stop"), False),
        ("label", ("0", "1"), False),
        ("name", ("Dog", "Rain"), False),
    ],
)
def test_a_label_is_a_speaker_only_if_it_is_plainly_a_person(column, values, are_people):
    put({f"in/{n}.wav": sound() for n in range(4)})
    put(
        {
            "in/m.jsonl": "".join(
                json.dumps({"audio_filepath": f"{n}.wav", column: values[n % 2]}) + "\n" for n in range(4)
            )
        }
    )
    found = find_recordings(Path("in"))
    assert len(found.data.spk2utt) == (2 if are_people else 4) and bool(found.account.doubts) != are_people


def test_long_labels_that_number_a_corpus_are_its_people():
    for name, pair in {"a": (1, 2), "b": (2, 7), "c": (7, 9)}.items():
        put(
            {f"in/{name}.wav": sound(2), f"in/{name}.lab": "0.0 1.0 spk00{}\n1.0 2.0 spk00{}\n".format(*pair)}
        )
    found = find_recordings(Path("in"))
    assert len(found.data.spk2utt) == 4 and not found.account.doubts


def test_a_list_of_shards_is_a_corpus():
    Path("shards").mkdir()
    for n in range(3):
        write_tar(f"shards/{n}.tar", {f"u{n}.wav": sound(), f"u{n}.txt": b"so"})
    put({"data.list": "shards/0.tar\n/elsewhere/shards/1.tar\n", "far.list": "s3://bucket/0.tar\n"})
    assert sorted(find_recordings(Path("data.list")).segments) == ["u0", "u1"]
    with pytest.raises(VtlnError, match="is not fetched"):
        find_recordings(Path("far.list"))


WORDED = {
    **WITH_SPEAKERS,
    **WITH_ONLY_WORDS,
    "fisher.txt": "# x.sph\n\n{a} {b} A: (( so )) [noise]\n\n{b} {c} B: on\n",
    "tokens.txt": "<|startoftranscript|><|en|><|1.50|> so<|3.00|><|3.00|> on<|5.00|>",
    "tokens.json": '[{"start": {a}, "end": {c}, "text": "[_BEG_] so on<|5.00|>"}]',
    "short.json": '[{"w": "so", "s": {a}, "e": {b}}, {"w": "on", "s": {b}, "e": {c}}]',
    "prefixed.json": '[{"start": {a}, "end": {b}, "text": "[SPEAKER_00]: so"}, '
    '{"start": {b}, "end": {c}, "text": "[SPEAKER_01]: on"}]',
    "prefixed.csv": "start,end,text\n{a},{b},[SPEAKER_00]: so\n{b},{c},[SPEAKER_01]: on\n",
    "twice.csv": "start,end,speaker,text\n{a},{b},anna,anna: so\n{b},{c},ben,ben: on\n",
    "one.txt": "[SPEAKER_00]: so\n[SPEAKER_00]: on\n",
    "broadcast.srt": "1\n{asrt} --> {bsrt}\n>> so\n\n2\n{bsrt} --> {csrt}\n>> on\n",
    "partly.srt": "1\n{asrt} --> {bsrt}\n[SPEAKER_00]: so\n\n2\n{bsrt} --> {csrt}\non\n",
    "two.srt": "1\n{asrt} --> {csrt}\nCHI: so\nMOT: on\n",
}


@pytest.mark.parametrize("name", WORDED)
def test_each_format_gives_only_its_words(name):
    save("in/x.wav", np.zeros(80000, np.int16))
    put({f"in/x{Path(name).suffix}": filled(WORDED[name], OLD)})
    for rule in ("auto", "file", *([f"in/x{Path(name).suffix}"] if name in WITH_SPEAKERS else [])):
        found = find_recordings(Path("in"), rule)
        turns = with_transcripts(found.listing, list(found.turns.values()), NO_HINTS)
        assert " ".join(turn.text or "" for turn in turns) == "so on", rule
