"""`apply --audio` and the files beside the audio: stale times, whole paths, and a second run."""

import csv
import os
import shutil
from pathlib import Path

import pytest

from tests.support.constants import TARGET
from tests.support.helpers import put, snapshot

pytestmark = pytest.mark.slow

APPLY, RESAMPLE = ("apply", "--audio"), "--audio-method=resample"
MARKS = "0.5 1.5 so\n2.0 2.5 on\n"


def tree(folder):
    return {name.removeprefix(f"{folder}/") for name in snapshot(folder) if "/." not in name}


def test_times_that_no_parser_moved_are_set_aside_and_listed(plain, cli):
    stale = {
        "a/a-1.marks": MARKS,
        "lost.lab": "0.5\t1.5\tso\n2.0\t2.5\ton\n",
        "x.ctm": "other 1 0.5 1.0 so\n",
    }
    put({f"plain/{name}": text for name, text in (stale | {"README": "Since 1.5"}).items()})
    cli(*APPLY, "plain", "out", "new")
    before = tree("new")
    log = cli(*APPLY, RESAMPLE, "plain", "out", "new").err
    assert tree("new") == before - stale.keys() | {f"{name}.unmoved" for name in stale} | {"vtln_unmoved.txt"}
    for name, text in stale.items():
        assert (
            f"plain/{name}: set aside" in log
            and f"{name}.unmoved\t" in Path("new/vtln_unmoved.txt").read_text()
        )
        assert Path(f"new/{name}.unmoved").read_text() == text
    cli(*APPLY, "plain", "out", "new")
    assert tree("new") == before


def test_a_copy_that_was_edited_is_listed_when_times_move(plain, cli):
    put({"plain/a/a-1.ctm": "a-1 1 0.5 1.0 so\n"})
    cli(*APPLY, "plain", "out", "new")
    put({"new/a/a-1.ctm": "a-1 1 0.5 1.0 sew\n"})
    cli(*APPLY, RESAMPLE, "plain", "out", "new")
    assert "sew" in Path("new/a/a-1.ctm").read_text()
    assert "a/a-1.ctm\t" in Path("new/vtln_unmoved.txt").read_text()


def test_a_data_directory_keeps_no_stale_times_from_an_earlier_run(plain, cli):
    cli("prepare", "plain", "data")
    put({"data/marks": MARKS})
    cli(*APPLY, "data", "out", "new")
    assert "data/marks: set aside" in cli(*APPLY, RESAMPLE, "data", "out", "new").err
    assert {name for name in tree("new") if "mark" in name or "unmoved" in name} == {
        "marks.unmoved",
        "vtln_unmoved.txt",
    }


@pytest.mark.parametrize("new", ["warped, v2", "wyjście"])
def test_a_whole_path_adds_no_column_and_breaks_no_encoding(plain, cli, new):
    old = os.path.abspath("plain/a/a-1.wav")
    table, note = f"path,text\n{old},café\n", f"Café,{old},1\n"
    put({"plain/t.csv": table.encode("cp1252"), "plain/README": note.encode("cp1252")})
    cli(*APPLY, "plain", "out", new)
    (_, (path, text)), ((_, noted, _),) = (
        csv.reader(Path(new, name).read_text("cp1252").splitlines()) for name in ("t.csv", "README")
    )
    assert text == "café" and all(Path(new, each).samefile(Path(new, "a/a-1.wav")) for each in (path, noted))


def test_a_rerun_gives_the_tree_that_the_corpus_now_has_and_keeps_edits(plain, cli):
    put({"plain/b/b-1.lab": "so", "plain/b/b-2.lab": "on"})
    cli(*APPLY, "plain", "out", "new")
    put({"new/b/b-1.lab": "mine", "new/c/notes": "mine too"})
    for name in "bcd":
        shutil.rmtree(f"plain/{name}")
    assert "new/b/b-1.lab" in cli(*APPLY, "--audio-format=flac", "plain", "out", "new").err
    cli(*APPLY, "--audio-format=flac", "plain", "out", "fresh")
    assert tree("new") == tree("fresh") | {"b/b-1.lab", "c/notes"} and not os.path.exists("new/d")


def test_what_came_from_another_corpus_stays_with_a_warning(takes, cli):
    for name in "abb":
        cli("estimate", TARGET, f"plain/{name}/{name}-1.wav", "out")
        log = cli(*APPLY, f"plain/{name}/{name}-1.wav", "out", "new").err
        assert ("another corpus, such as a-1.wav" in log) == (name == "b")
    assert tree("new") == {"a-1.wav", "b-1.wav", "vtln_applied.json"}
