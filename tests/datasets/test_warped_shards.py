"""`apply --audio` gives shards back as shards, with all but the audio kept and true."""

import datetime
import io
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_vtln.cli.main import main
from kaldi_vtln.evaluation.clips import clips_of_recordings
from tests.support.helpers import warps
from tests.support.shards import link, read_parquet, read_tar, seconds_of, write_parquet, write_tar
from tests.support.sounds import speech

RESAMPLE = "--audio-method=resample"
WARPS = {"anna": 0.8, "ben": 1.25}


def flac(tract_cm):
    samples = speech(tract_cm)
    soundfile.write(file := io.BytesIO(), 0.5 * samples[:16000] / np.abs(samples).max(), 16000, format="FLAC")
    return file.getvalue()


SOUNDS = {"anna": flac(14), "ben": flac(17)}  # of a second each


@pytest.fixture(scope="module")
def estimate(tmp_path_factory):
    """An estimate on a folder of the sounds, with `WARPS` in place of what it found."""
    root = tmp_path_factory.mktemp("shards")
    for name, contents in SOUNDS.items():
        (root / "in" / name).mkdir(parents=True)
        (root / "in" / name / f"{name}.flac").write_bytes(contents)
    assert main(["estimate", "--target=adults", str(root / "in"), str(root / "out")]) == 0
    found = warps(root / "out")
    (root / "out/spk2warp").write_text("".join(f"{name} {warp}\n" for name, warp in WARPS.items()))
    return root, found


@pytest.fixture
def apply(estimate, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*options, source="in", new="new", status=0):
        return cli(
            "apply", "--audio", "--speakers=auto", *options, source, estimate[0] / "out", new, status=status
        ).err

    return run


def members(name, **more):
    record = {"speaker": name, "wav": f"old/{name}.flac", "source": "talk.flac", "duration": 1.0} | more
    return [
        (f"{name}.json", json.dumps(record, indent=3)),
        (f"{name}.flac", SOUNDS[name]),
        (f"{name}.txt", "so on"),
    ]


def row(name, **more):
    return {"audio": {"bytes": SOUNDS[name], "path": f"{name}.flac"}, "speaker_id": name} | more


def test_shards_give_the_warps_and_the_audio_of_their_unpacked_sounds(estimate, apply, cli):
    write_tar("in/a.tar.gz", members("ben") + members("anna"))
    cli("estimate", "--target=adults", "--num-threads=2", "in", "out")
    assert warps("out") == estimate[1]
    apply("--num-threads=2")
    apply("--speakers=folder", source=estimate[0] / "in", new="loose")
    assert all(
        read_tar("new/a.tar.gz")[f"{n}.wav"] == Path(f"loose/{n}/{n}.wav").read_bytes() for n in SOUNDS
    )
    assert Path("new/a.tar.gz").read_bytes().startswith(b"\x1f\x8b")
    assert "already warped" in apply(source="new/a.tar.gz", new="twice", status=1)
    cli("apply", "in", "out", "data")
    assert Path("data/text").read_text() == "anna so on\nben so on\n"
    clips = clips_of_recordings(Path("in"), "auto", 60, Path("data")).clips
    assert sorted((clip.speaker, clip.text, clip.seconds) for clip in clips) == [
        (n, "so on", 1) for n in SOUNDS
    ]


def test_a_tar_file_keeps_its_members_and_their_times_move(apply, tmp_path):
    words = [{"word": "so", "start": 0.2, "end": 0.6}]
    odd = [
        ("../up.bin", b"\0\1\2\3" * 9),
        link("l.wav", "/etc/passwd"),
        ("bad.wav", b"junk"),
        ("bad.json", {"speaker": "ben"}),
    ]
    old = read_tar(
        write_tar("in/a.tar", members("anna", words=words) + odd + members("ben", words=words)[::-1])
    )
    log = apply(RESAMPLE)
    new = read_tar("new/a.tar")
    assert list(new) == [name.replace(".flac", ".wav") for name in old]
    assert all(new[name] == old[name] for name in old if not name.endswith((".flac", ".json")))
    for name, warp in WARPS.items():
        record, length = json.loads(new[f"{name}.json"]), seconds_of(new[f"{name}.wav"])
        assert length == pytest.approx(1 / warp, abs=1e-3) == record["duration"]
        assert record["words"][0]["end"] == pytest.approx(0.6 / warp, abs=1e-3)
        assert (record["wav"], record["source"]) == (f"old/{name}.wav", "talk.flac")
        assert new[f"{name}.json"].startswith(b'{\n   "speaker"')
    with tarfile.open("new/a.tar") as archive:
        assert (archive.getmember("anna.wav").mtime, archive.getmember("anna.wav").uname) == (1234, "anna")
    assert "1 rows keep their old audio" in log and "up.bin" in Path("new/vtln_unmoved.txt").read_text()
    assert sorted(each.name for each in tmp_path.rglob("*") if each.is_file()) == [
        *("a.tar", "a.tar", "vtln_applied.json", "vtln_unmoved.txt")
    ]


def test_with_the_same_format_only_the_sounds_change(apply):
    old = read_tar(write_tar("in/a.tar", members("anna")))
    assert apply("--audio-format=same").count("WARNING") == 1  # of the edited warps
    new = read_tar("new/a.tar")
    assert [name for name in old if new[name] != old[name]] == ["anna.flac"]


def test_parquet_keeps_its_schema_and_its_times_move(apply, needs):
    needs("pyarrow")
    kept = {"when": datetime.datetime(2020, 1, 2), "score": float("inf"), "text": "so", "begin_time": 60.0}
    times = {"end_time": 61.0, "duration": 1.0, "num_samples": 16000, "words": [{"start": 0.2, "end": 0.6}]}
    rows = [row(name, file=f"/x/{name}.flac", **kept, **times) for name in ("ben", "anna", "ben")]
    features = {"audio": {"_type": "Audio"}}
    old = read_parquet(
        write_parquet("in/data/t.parquet", rows, features, row_group_size=2, compression="zstd")
    )
    Path("in/README.md").write_text("# A dataset\n")
    assert apply(RESAMPLE, "--num-threads=2").count("WARNING") == 1  # of the edited warps
    new = read_parquet("new/data/t.parquet")
    assert new.schema_arrow.equals(old.schema_arrow, check_metadata=True) and new.num_row_groups == 2
    assert new.metadata.row_group(0).column(0).compression == "ZSTD"
    assert Path("new/README.md").read_text() == "# A dataset\n" and not Path("new/vtln_unmoved.txt").exists()
    for name, own in zip(("ben", "anna", "ben"), new.read().to_pylist(), strict=True):
        length = seconds_of(own["audio"]["bytes"])
        assert (own["speaker_id"], own["audio"]["path"], own["file"]) == (
            name,
            f"{name}.wav",
            f"/x/{name}.wav",
        )
        assert [own["duration"], own["num_samples"] / 16000, own["words"][0]["end"] / 0.6] == pytest.approx(
            [length] * 3, abs=1e-3
        )
        assert length == pytest.approx(1 / WARPS[name], abs=1e-3) and own["end_time"] == 61
        assert {key: own[key] for key in kept} == kept


def test_times_that_are_not_understood_are_named_and_the_rest_move(apply, needs):
    needs("pyarrow")
    write_parquet("in/t.parquet", [row("anna", duration=1.0, peak_time=0.5, frames=[1, 2])])
    log, (new,) = apply(RESAMPLE), read_parquet("new/t.parquet").read().to_pylist()
    assert new["duration"] == pytest.approx(1.25) and new["peak_time"] == 0.5
    listed = Path("new/vtln_unmoved.txt").read_text()
    assert "may not be true" in log and "peak_time" in listed and "frames" in listed
    apply(RESAMPLE, "--columns=peak_time:time,frames:ignore")
    assert read_parquet("new/t.parquet").read()["peak_time"].to_pylist() == pytest.approx([0.625])
    assert not Path("new/vtln_unmoved.txt").exists()


def test_bare_samples_and_lists_of_turns_come_back_as_such(apply, needs):
    needs("pyarrow")
    samples = np.concatenate([soundfile.read(io.BytesIO(each))[0] for each in SOUNDS.values()]).tolist()
    turns = {"speakers": list(SOUNDS), "timestamps_start": [0.0, 1.0], "timestamps_end": [1.0, 2.0]}
    write_parquet("in/t.parquet", [{"audio": {"array": samples, "sampling_rate": 16000}} | turns])
    apply(RESAMPLE)
    (new,) = read_parquet("new/t.parquet").read().to_pylist()
    assert new["timestamps_end"] == pytest.approx([1.25, 2.05], abs=0.02) and new["speakers"] == list(SOUNDS)
    assert len(new["audio"]["array"]) / 16000 == pytest.approx(new["timestamps_end"][1], abs=1e-3)


def test_a_rerun_follows_the_corpus_and_loses_no_edit(apply):
    for name in SOUNDS:
        write_tar(f"in/data/{name}.tar", members(name))
    Path("in/README.md").write_text("old")
    apply()
    Path("in/data/ben.tar").unlink()
    Path("new/README.md").write_text("mine")
    Path("new/data/notes.txt").write_text("mine")
    apply()
    assert sorted(each.name for each in Path("new/data").iterdir()) == ["anna.tar", "notes.txt"]
    assert Path("new/README.md").read_text() == "mine"
    edited = write_tar("new/data/anna.tar", members("anna", checked=True)).read_bytes()
    assert "has been changed since" in apply(status=1) and Path("new/data/anna.tar").read_bytes() == edited


def test_a_failure_leaves_nothing(apply, tmp_path):
    bad = [(f"{key}.wav", b"junk") for key in "xy"] + [(f"{key}.json", {"speaker": "anna"}) for key in "xy"]
    write_tar("in/a.tar", members("anna") + bad)
    assert "most utterances of in are bad" in apply(status=1)
    assert "the result is a folder" in apply(new="new.tar", status=1)
    assert [each.name for each in tmp_path.iterdir()] == ["in"]
