"""`apply` and `prepare` on a corpus as it ships, and warps that were corrected by hand."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

import kaldi_vtln
from kaldi_vtln import warp_audio
from tests.support.constants import TARGET
from tests.support.helpers import matrices, put, read, rows, rttm, save, snapshot, textgrid, warps

HOSTILE = "$(touch owned) `x`; <b>"


@pytest.fixture
def clips(takes):
    """As Common Voice has them, with a manifest and transcripts besides."""
    names = {
        f"{speaker} {n}.{suffix}": speaker
        for speaker in "ad"
        for n, suffix in enumerate(["mp3", "flac", "wav"])
    }
    for name, speaker in names.items():
        save(f"in/clips/{name}", np.concatenate(takes[speaker][:2]), 32000)
    table = "".join(
        f"{speaker}\t{name}\tsay a 9.mp3 é {HOSTILE}\tmale\r\n" for name, speaker in names.items()
    )
    manifest = "".join(
        json.dumps({"audio_filepath": os.path.abspath(f"in/clips/{name}")}) + "\n" for name in names
    )
    put({"in/train.tsv": ("client_id\tpath\tsentence\tgender\r\n" + table).encode("utf-16")})
    put({"in/m.jsonl": manifest, "in/clips/a 0.lab": "so on", "in/doc/cover.png": bytes(range(256))})
    return names


@pytest.mark.slow
@pytest.mark.parametrize(
    ("audio_format", "suffixes"),
    [("wav", "wav wav wav"), ("flac", "flac flac flac"), ("same", "wav flac wav")],
)
def test_the_tree_comes_back_with_true_names(clips, cli, audio_format, suffixes):
    cli("estimate", TARGET, "in", "found")
    cli("apply", "--audio", f"--audio-format={audio_format}", "in", "found", "new")
    renamed = {name: f"{name[:4]}{suffixes.split()[int(name[2])]}" for name in clips}
    expected = Path("in/train.tsv").read_bytes().decode("utf-16")
    for old, new in renamed.items():
        expected = expected.replace(old, new)
        info = soundfile.info(f"new/clips/{new}")
        assert (info.format.lower(), info.frames) == (new[4:], soundfile.info(f"in/clips/{old}").frames)
    assert Path("new/train.tsv").read_bytes() == expected.encode("utf-16")
    listed = [json.loads(line)["audio_filepath"] for line in Path("new/m.jsonl").read_text().splitlines()]
    assert listed == [os.path.realpath(f"new/clips/{name}") for name in renamed.values()]
    for name in ("clips/a 0.lab", "doc/cover.png"):
        assert Path("new", name).read_bytes() == Path("in", name).read_bytes()
    cli("estimate", TARGET, "new", "left")
    assert warps("left") == pytest.approx({"a": 1, "d": 1}, abs=0.03)


@pytest.mark.slow
def test_a_second_run_keeps_a_transcript_that_was_corrected(clips, cli):
    cli("estimate", TARGET, "in", "found")
    cli("apply", "--audio", "in", "found", "new")
    put({"new/clips/a 0.lab": "mine", "in/doc/cover.png": "newer"})
    assert "keeping 1 files" in cli("apply", "--audio", "in", "found", "new").err
    assert [Path("new", name).read_text() for name in ("clips/a 0.lab", "doc/cover.png")] == ["mine", "newer"]


def change_last_byte(path):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


def as_released(directory):
    """Take from a directory the checksums, which no release up to b4cd9f5 stored."""
    for record in Path(directory).glob(".*.checksums"):
        record.unlink()
    if (mark := Path(directory, "vtln_applied.json")).exists():
        mark.write_text(
            json.dumps({k: v for k, v in json.loads(mark.read_text()).items() if k != "checksums"})
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("apply --audio plain out", "a/a-1.wav"),
        ("apply --audio data out", "wav/a-1.wav"),
        ("apply --audio data out", "text"),
        ("apply data out", "text"),
        ("apply data out", "feats.ark"),
        ("apply plain out", "conf/mfcc.conf"),
        ("prepare plain", "text"),
        ("prepare plain", "wav.scp"),
        (f"estimate {TARGET} plain", "spk2warp"),
    ],
)
def test_a_second_run_stops_at_any_changed_byte_until_the_file_is_removed(plain, cli, command, file):
    put({"plain/a/a-1.lab": "so on"})
    cli("prepare", "plain", "data")
    for _ in range(2):
        assert ".vtln_backup" not in cli(*command.split(), "new").err
    change_last_byte(f"new/{file}")
    before = snapshot("new")
    assert f"new/{file}" in cli(*command.split(), "new", status=1).err.splitlines()[-1]
    assert snapshot("new") == before
    os.remove(f"new/{file}")
    cli(*command.split(), "new")


@pytest.mark.slow
def test_a_long_transcript_that_was_changed_at_its_end_is_kept_by_every_run(plain, cli):
    put({"plain/a/notes.md": "so on\n" * 20000})
    cli("apply", "--audio", "plain", "out", "new")
    change_last_byte("new/a/notes.md")
    edited = Path("new/a/notes.md").read_bytes()
    for _ in range(2):
        assert "keeping 1 files" in cli("apply", "--audio", "plain", "out", "new").err
        assert Path("new/a/notes.md").read_bytes() == edited


@pytest.mark.slow
def test_a_table_that_was_added_stays_and_one_that_kaldi_recomputes_is_saved(plain, cli):
    cli("apply", "plain", "out", "new")
    put({"new/utt2lang": "mine", "new/cmvn.scp": "computed again", "new/split2/1/utt2spk": ""})
    assert "new/utt2lang" in cli("apply", "plain", "out", "new", status=1).err
    os.remove("new/utt2lang")
    assert "saved in new/.vtln_backup/1" in cli("apply", "plain", "out", "new").err
    assert snapshot("new/.vtln_backup") == {"new/.vtln_backup/1/cmvn.scp": b"computed again"}
    assert not Path("new/split2").exists()


def test_a_table_of_an_earlier_release_is_saved_if_it_differs(plain, cli):
    put({"plain/a/a-1.lab": "so on"})
    cli("prepare", "plain", "new")
    as_released("new")
    assert ".vtln_backup" not in cli("prepare", "plain", "new").err
    as_released("new")
    put({"new/text": "mine"})
    assert "new/text; they are saved" in cli("prepare", "plain", "new").err
    assert snapshot("new/.vtln_backup") == {"new/.vtln_backup/1/text": b"mine"}


@pytest.mark.slow
def test_recordings_of_an_earlier_release_are_replaced_but_never_lost(plain, cli):
    command = ("apply", "--audio", "plain", "out", "new")
    cli(*command)
    as_released("new")
    assert "WARNING" not in cli(*command).err

    as_released("new")
    os.utime("new/vtln_applied.json", (0, 0))
    assert Path("new/a/a-1.wav").stat().st_size > 2**16
    change_last_byte("new/a/a-1.wav")
    edited = Path("new/a/a-1.wav").read_bytes()
    assert "new/a/a-1.wav" in cli(*command, status=1).err

    edit("out", "a", "1.1")
    assert "saved in new/.vtln_backup/1" in cli(*command).err
    assert Path("new/.vtln_backup/1/a/a-1.wav").read_bytes() == edited


@pytest.fixture
def talk(takes):
    """The turns of `in/talk.wav`, after a second that is nobody's."""
    parts = [takes["b"][0][:16000], *(takes[name][n] for n in range(4) for name in "ad")]
    save("in/talk.wav", np.concatenate(parts))
    ends = (np.cumsum(list(map(len, parts))) / 16000).round(3).tolist()
    return [(["anna", "dan"][n % 2], ends[n], ends[n + 1], f"turn {n}") for n in range(8)]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["rttm", "TextGrid"])
def test_each_turn_gets_its_speakers_warp(talk, plain, cli, suffix):
    put({f"in/talk.{suffix}": rttm("talk", talk) if suffix == "rttm" else textgrid(talk)})
    assert f"2 speakers, from in/talk.{suffix}" in cli("estimate", TARGET, "in/talk.wav", "found").err
    assert warps("found") == pytest.approx({"anna": plain["a"], "dan": plain["d"]}, abs=0.005)
    cli("apply", "--audio", "in/talk.wav", "found", "new")
    old, new = read("in/talk.wav"), read("new/talk.wav")
    for name, start, end, _ in talk:
        own = slice(int(16000 * (start + 0.3)), int(16000 * (end - 0.3)))
        assert np.abs(new - warp_audio(old, 16000, warps("found")[name]))[own].max() <= 2
    np.testing.assert_array_equal(new[:12000], old[:12000])
    assert Path(f"new/talk.{suffix}").read_bytes() == Path(f"in/talk.{suffix}").read_bytes()


def edit(out, key, warp):
    table = rows(f"{out}/spk2warp") | {key: [warp]}
    put(
        {
            f"{out}/spk2warp": "\ufeff"
            + "".join(f"{key}\t{row[0]}\r\n" for key, row in reversed(table.items()))
        }
    )


@pytest.mark.slow
def test_every_kind_of_apply_uses_a_corrected_warp(plain, synthetic, cli):
    cli("estimate", TARGET, f"--mfcc-config={synthetic}/mfcc.conf", synthetic, "stored")
    for out in ("out", "stored"):
        edit(out, "a", "1.0")
        edit(out, "b", "0,8")
    assert "using 2 warps that were changed" in cli("apply", "--audio", "plain", "out", "new").err
    cli("apply", "--audio", synthetic, "stored", "new_dir")
    for unchanged, changed in (
        ("new/a/a-1.wav", "new/b/b-1.wav"),
        ("new_dir/wav/a-1.wav", "new_dir/wav/b-1.wav"),
    ):
        np.testing.assert_array_equal(read(unchanged), read("plain/a/a-1.wav"))
        assert np.abs(read(changed) - warp_audio(read("plain/b/b-1.wav"), 16000, 0.8)).max() <= 1
    old, transforms = matrices(synthetic / "feats.scp"), kaldi_vtln.Transforms.load("stored")
    assert transforms["b"].warp == 0.8
    for number, flags in enumerate([[], ["--warp-only", f"--mfcc-config={synthetic}/mfcc.conf"]]):
        cli("apply", *flags, synthetic, "stored", f"feats{number}")
        new = matrices(Path(f"feats{number}/feats.scp"))
        np.testing.assert_allclose(new["a-1"], old["a-1"], atol=1e-3)
        np.testing.assert_allclose(new["b-1"], transforms["b"].transform(old["b-1"]), atol=1e-3)
    cli("estimate", TARGET, f"--mfcc-config={synthetic}/mfcc.conf", "feats0", "left")
    assert warps("left")["b"] == pytest.approx(plain["b"] / 0.8, abs=0.04)


@pytest.mark.parametrize(
    ("key", "warp", "cause"),
    [("a", "low", "not a number"), ("a", "85", "must be from"), ("z", "1", "not estimated")],
)
def test_a_correction_that_makes_no_sense_is_refused(plain, cli, key, warp, cause):
    edit("out", key, warp)
    assert cause in cli("apply", "--audio", "plain", "out", "new", status=1).err
    assert not os.path.exists("new")


@pytest.mark.slow
def test_a_full_matrix_cannot_follow_a_correction(takes, cli):
    cli("estimate", TARGET, "--method=bli+fmllr", "plain", "out")
    edit("out", "a", "0.8")
    assert "cannot be made from a warp alone" in cli("apply", "plain", "out", "new", status=1).err
    cli("apply", "--warp-only", "plain", "out", "new")


@pytest.fixture
def prepared(clips, talk, cli, monkeypatch):
    """With whole files, turns, and a name that a shell would run."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    shutil.copy("in/clips/a 1.flac", f"in/{HOSTILE}.flac")
    put({"in/talk.TextGrid": textgrid(talk), f"in/{HOSTILE}.txt": "so\r\non"})
    cli("estimate", TARGET, "in", "direct")
    cli("prepare", "in", "data")


@pytest.mark.slow
def test_a_prepared_directory_gives_the_same_warps(prepared, cli):
    cli("estimate", TARGET, "data", "found")
    assert warps("found") == pytest.approx(warps("direct"), abs=0.003) and not list(Path().rglob("owned"))
    texts = {" ".join(words) for words in rows("data/text").values()}
    assert texts == {"so on", f"say a 9.mp3 é {HOSTILE}", *(f"turn {n}" for n in range(8))}
    before = snapshot("data")
    cli("prepare", "in", "data")
    assert "did not make" in cli("prepare", "in", "found", status=1).err
    assert "a data directory" in cli("prepare", "data", "again", status=1).err
    assert snapshot("data") == before


@pytest.mark.slow
def test_kaldi_takes_a_prepared_directory(kaldi_scripts, prepared, cli):
    script = "utils/validate_data_dir.sh --no-feats --non-print data && steps/make_mfcc.sh --nj 2 data"
    subprocess.run(script, shell=True, check=True)
    assert len(rows("data/feats.scp")) == 15 and not list(Path().rglob("owned"))
    cli("estimate", TARGET, "data", "found")
    assert warps("found") == pytest.approx(warps("direct"), abs=0.01)
