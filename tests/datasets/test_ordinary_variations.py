"""Two visits, each of a child and a mother, as one lab or another would write them down."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln.datasets.find_recordings import find_recordings
from kaldi_vtln.datasets.folder.folder_recordings import as_estimated
from kaldi_vtln.formats.annotations.document import NO_HINTS
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.side_files import opened
from tests.support.helpers import put, rows, rttm, save
from tests.support.shards import sound, write_parquet
from tests.support.timed import short_grid

pytestmark = pytest.mark.usefixtures("in_tmp_path")

VISITS, TURNS = ("v1", "v2"), ((0, 0.0, 1.0), (1, 1.0, 2.5), (0, 2.5, 3.5), (1, 3.5, 5.0))
ROLES, LABELS, NAMES = ("CHI", "MOT"), ("SPEAKER_00", "SPEAKER_01"), ("anna", "ben")


def each(suffix, text):
    return {f"{visit}{suffix}": text for visit in VISITS}


def lines(form, names=ROLES, visit=""):
    return "".join(form.format(v=visit, who=names[who], a=a, b=b) + "\n" for who, a, b in TURNS)


def table(header, form, names=ROLES):
    return {"t.csv": f"{header}\n" + "".join(lines(form, names, visit) for visit in VISITS)}


def grids(names, suffix=".TextGrid", **others):
    tiers = {names[own]: [(a, b, "so") for who, a, b in TURNS if who == own] for own in (0, 1)}
    return each(suffix, short_grid(tiers | others))


def segments(key, names):
    return [{"start": a, "end": b, key: names[who]} for who, a, b in TURNS]


def by_speaker(names):
    lists = {names[own]: [{"start": a, "end": b} for who, a, b in TURNS if who == own] for own in (0, 1)}
    return each(".json", json.dumps(lists))


def visits(files, channels=1):
    for visit in VISITS:
        save(f"in/{visit}.wav", np.zeros((80000, channels), np.int16))
    put({f"in/{name}": text for name, text in files.items()})
    return find_recordings(Path("in"))


def seconds(recordings):
    parts = ([recordings.segments[key] for key in keys] for keys in recordings.data.spk2utt.values())
    return sorted(sum(part.end - part.start for part in own) for own in parts)


READ = {
    "MOT is not French for a word": grids(ROLES),
    "a role that starts as a level does": grids(("Target_Child", "Mother")),
    "levels of roles": grids(("CHI-speech", "MOT-speech")),
    "gestures over speech": grids(ROLES, Pointing=[(0.5, 2, "up")]),
    "an ending that says what the file is": grids(("Kind", "Mutter"), "_annotated.TextGrid"),
    "a class over the turns": table("file,voice_type,start,end", "{v},{who},{a},{b}\n{v},SPEECH,{a},{b}"),
    "roles as a type": table("file,type,StTime,EnTime", "{v},{who},{a},{b}", ("child", "adult")),
    "codes as a text": table("file,annotation,start_timestamp,end_timestamp", "{v},{who},{a},{b}"),
    "labels within texts": each(".csv", "start,end,text\n" + lines("{a},{b},[{who}]: so", LABELS)),
    "labels that no recording has all of": {
        "t.csv": "file,speaker,start,end\n"
        + lines("v1,{who},{a},{b}", LABELS)
        + lines("v2,{who},{a},{b}", ("SPEAKER_01", "SPEAKER_02"))
    },
    "JSON by recording": {"t.json": json.dumps(dict.fromkeys(VISITS, segments("speaker", ROLES)))},
    "JSON by speaker": by_speaker(LABELS),
    "speakers as objects": each(".json", json.dumps(segments("speaker", ({"id": "A"}, {"id": "B"})))),
    "labels of three digits": each(".lab", lines("{a} {b} {who}", ("SPEAKER_000", "SPEAKER_001"))),
    "long labels from 1": grids(("spk_001", "spk_002")),
    "long labels in a table": table("file,speaker,start,end", "{v},{who},{a},{b}", ("spk001", "spk002")),
    "labels within JSON's texts": each(
        ".json", json.dumps(segments("text", ("[SPEAKER_00]: so", "[SPEAKER_01]: on")))
    ),
    "t0 and t1": table("file,speaker,t0,t1", "{v},{who},{a},{b}"),
    "times with units": table("file,speaker,start,end", "{v},{who},{a}s,{b} sec"),
    "Fisher": each(".txt", "# Transcribed at the LDC\n\n" + lines("{a} {b} {who}: so\n", "AB")),
    "a label with no colon": each(
        ".vtt", "WEBVTT\n\n" + lines("00:0{a}00 --> 00:0{b}00\n{who} so\n", LABELS)
    ),
}
DOUBTED = {
    "such as spk001, is taken for one person": {
        f"{visit}.lab": lines("{a} {b} {who}", ("spk001", other))
        for visit, other in zip(VISITS, ("spk002", "spk003"), strict=True)
    },
    "the same people": grids(("L1", "L2")),
    "field label may": each(".json", json.dumps(segments("label", NAMES))),
    "lists anna, ben": by_speaker(NAMES),
    "column source may": table("file,source,start,end", "{v},{who},{a},{b}", NAMES),
    "column speaker is empty": table("file,speaker,start,end", "{v},,{a},{b}"),
    "field labels of": {"t.json": json.dumps([{"audio": "v1.wav", "label": segments("labels", NAMES)}])},
}


@pytest.mark.parametrize("case", READ)
def test_four_people_are_found(case):
    found = visits(READ[case])
    assert seconds(found) == [2, 2, 3, 3] and not found.account.doubts


@pytest.mark.parametrize("words", DOUBTED)
def test_what_may_be_other_people_is_doubted(words):
    assert any(words in group.text for group in visits(DOUBTED[words]).account.doubts.values())


def test_channels_are_people_in_a_table_that_names_no_others():
    found = visits(table("file,channel,start,end", "{v},{who},{a},{b}", "AB"), channels=2)
    assert seconds(found) == [2, 2, 3, 3] and {each.channel for each in found.segments.values()} == {0, 1}


@pytest.mark.parametrize("header", ["child_id,speaker_type", "child_id,speaker", "session,speaker"])
def test_a_clips_role_belongs_to_its_family(header):
    clips = [(f"{family}{role}{n}.wav", family, role) for family in VISITS for role in ROLES for n in (1, 2)]
    put({f"in/{name}": sound() for name, *_ in clips})
    put({"in/t.csv": f"path,{header}\n" + "".join(f"{','.join(clip)}\n" for clip in clips)})
    assert sorted(find_recordings(Path("in")).data.spk2utt) == ["v1-CHI", "v1-MOT", "v2-CHI", "v2-MOT"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "start=2.0s stop=10.0s speaker_A"),
        ("a.txt", "so (2.0-10.0)"),
        ("a.xml", '<a><w s="2.0">so</w></a>'),
        ("a.toml", "[[part]]\nstart=2.0"),
        ("a.sub", "{50}{250}so"),
    ],
)
def test_times_in_no_known_form_are_suspected(name, text):
    put({name: text})
    assert opened(Listing(Path(), ["a.wav"], [name]), name, NO_HINTS, Path(name)).suspicion


def test_both_of_vctks_microphones_have_its_words(cli):
    put({f"in/wav/p1/p1_001_mic{n}.wav": sound() for n in (1, 2)} | {"in/txt/p1/p1_001.txt": "so on\n"})
    cli("prepare", "--speakers=folder:2", "in", "data")
    assert list(rows("data/text").values()) == [["so", "on"]] * 2


@pytest.mark.parametrize(
    ("folders", "offers"),
    [
        (["wav/anna", "wav/ben"], "in/wav itself, or --speakers=folder:2 (for 2 such as anna)"),
        (["wav/test/anna", "wav/test/ben"], "--speakers=folder:3 (for 2 such as anna)"),
        (
            ["wav/test/anna/mic", "wav/test/ben/mic", "wav/train/carl/mic"],
            "in/wav itself, or --speakers=folder:2 (for 2 such as test) "
            "or --speakers=folder:3 (for 3 such as anna)",
        ),
        (["anna/mic"], None),
        (["anna/monday", "ben/tuesday", "ben/friday"], None),
    ],
)
def test_a_corpus_that_is_taken_for_one_speaker_is_offered_each_finer_level(cli, folders, offers):
    put({f"in/{folder}/{number}.wav": sound() for number, folder in enumerate(folders)})
    log = cli("inspect", "in").err
    assert f"for one speaker; if it holds several, give {offers}\n" in log if offers else "WARNING" not in log


def test_roles_are_called_as_the_estimate_called_them():
    both = visits({f"{v}.rttm": rttm(v, [(ROLES[who], a, b) for who, a, b in TURNS]) for v in VISITS})
    assert sorted(as_estimated(both, ROLES, 8).data.spk2utt) == ["CHI", "MOT"]
    assert as_estimated(both, ROLES, 4) is both  # that estimate was of one visit
    os.remove("in/v2.wav")
    one = as_estimated(find_recordings(Path("in")), both.data.spk2utt, 8)
    assert sorted(one.data.spk2utt) == ["v1-CHI", "v1-MOT"]


@pytest.mark.slow
def test_a_copy_has_no_unwarped_shard_and_lists_times_of_day(plain, cli, needs):
    needs("pyarrow")
    write_parquet("plain/x.parquet", [{"audio": {"bytes": sound(), "path": "x.wav"}}])
    put(
        {
            "plain/a/a-1.cha": "@Begin\n*CHI:\tso . \x15100_900\x15\n%tim:\t10:00\n@End\n",
            "plain/x.arrow": b"\0",
        }
    )
    cli("apply", "--audio", "--audio-method=resample", "plain", "out", "new")
    assert not list(Path("new").glob("x.*")) and "a/a-1.cha\t" in Path("new/vtln_unmoved.txt").read_text()
