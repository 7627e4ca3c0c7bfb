"""Parquet with the audio inside and WebDataset's shards are read as they are."""

import random
import sys
import tarfile
from pathlib import Path

import pytest

from kaldi_vtln import VtlnError
from kaldi_vtln.cli.input_kinds import kind_of
from kaldi_vtln.datasets.find_recordings import find_recordings
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.packed import shard, tar_members
from kaldi_vtln.formats.packed.tar_shard import TarShard
from kaldi_vtln.formats.sound.sound import UnreadableSound
from tests.support.shards import link, sound, write_parquet, write_tar

WAV = sound()


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["parquet", "tar", "tar.gz"])
def pack(request, needs):
    """Writes records with the sounds of these names as a shard of each kind, and gives its path."""
    if request.param == "parquet":
        needs("pyarrow")

    def write(records, stem="in/data/train-0", sounds=None):
        path, sounds = f"{stem}.{request.param}", dict.fromkeys(records, WAV) | (sounds or {})
        if request.param == "parquet":
            rows = [{"audio": {"bytes": sounds[key], "path": f"{key}.wav"}} | records[key] for key in records]
            return write_parquet(path, rows, row_group_size=8)
        pairs = (((f"{key}.json", records[key]), (f"{key}.wav", sounds[key])) for key in records)
        return write_tar(path, [member for pair in pairs for member in pair])

    return write


def found(path="in", rule="auto", **columns):
    return find_recordings(Path(path), rule, Hints(columns))


def speakers(*arguments, **columns):
    return found(*arguments, **columns).data.utt2spk


def warnings(caplog):
    return "\n".join(each.getMessage() for each in caplog.records if each.levelname == "WARNING")


def test_a_downloaded_dataset_gives_its_speakers_and_texts_with_no_warning(pack, caplog):
    record = {"speaker_id": 19, "text": "so on", "gender": "female", "duration": 0.5, "chapter_id": 7}
    one = pack({"a": record, "b": record | {"speaker_id": 26}})
    pack({"c": record}, "in/data/test-0")
    Path("in/README.md").write_text("# A dataset\n")
    recordings = found()
    assert recordings.data.utt2spk == {"a": "19", "b": "26", "c": "19"} and not warnings(caplog)
    assert recordings.turns["c"].text == "so on" and recordings.speakers["19"].sex == "f"
    assert speakers(one) == {"a": "19", "b": "26"}


def test_with_no_column_of_speakers_each_row_is_one_and_the_user_is_told(pack, caplog):
    pack({f"{name}_{take}": {"kid": name} for name in "xy" for take in "12"})
    assert len(set(speakers().values())) == 4
    assert "4 rows name no speaker" in warnings(caplog) and "kid:speaker" in warnings(caplog)
    expected = {"x_1": "x", "x_2": "x", "y_1": "y", "y_2": "y"}
    assert speakers(kid="speaker") == speakers("in", "regex:^(.)_") == expected
    Path("who.csv").write_text("path,speaker\n" + "".join(f"{key}.wav,{key[0]}\n" for key in expected))
    assert speakers("in", "who.csv") == expected
    Path("who.csv").rename("in/who.csv")
    assert speakers() == expected


def test_rules_go_by_the_paths_of_sounds_or_else_of_shards(pack):
    pack({"x/a": {"speaker": "s"}, "y/b": {"speaker": "s"}}, "in/anna", {"y/b": sound(channels=2)})
    assert speakers("in", "folder") == {"a": "x", "b": "y"}
    assert speakers("in", "file") == {"a": "a", "b": "b"}
    assert speakers("in", r"regex:^(\w+)\.(?:tar|parquet)") == {"a": "anna", "b": "anna"}
    assert speakers("in", "channel") == {"a": "a", "b-ch1": "b-ch1", "b-ch2": "b-ch2"}


def test_rows_of_one_name_stay_apart(pack):
    pack({"0": {"speaker": "anna"}}, "in/one")
    pack({"0": {"speaker": "ben"}}, "in/two", {"0": sound(0.25)})
    recordings = found()
    for key, speaker in recordings.data.utt2spk.items():
        with recordings.open(recordings.segments[key].recording) as opened:
            assert opened.claimed == {"anna": 8000, "ben": 4000}[speaker]
    assert len(recordings.segments) == 2


@pytest.mark.parametrize(
    "turns",
    [
        {"speakers": ["A", "B"], "timestamps_start": [0.0, 1.0], "timestamps_end": [1.0, 2.0]},
        {
            "segments": [
                {"speaker": "A", "start": 0.0, "end": 1.0},
                {"speaker": "B", "start": 1.0, "end": 2.0},
            ]
        },
    ],
)
def test_turns_within_rows_are_other_people_in_each(pack, turns):
    pack({"a": turns, "b": turns}, sounds=dict.fromkeys("ab", sound(2)))
    recordings = found()
    assert len(recordings.data.spk2utt) == 4
    assert [each[:3] for each in recordings.segments.values()][:2] == [("a", 0, 1), ("a", 1, 2)]


@pytest.mark.parametrize(("length", "is_doubted"), [(0.5, False), (0.3, True)])
def test_times_in_the_source_of_the_clips_do_not_cut_them(pack, caplog, length, is_doubted):
    starts = {"a": 0.1, "b": 40.0, "c": 95.5}
    pack({key: {"speaker": "anna", "begin_time": at, "end_time": at + length} for key, at in starts.items()})
    assert [each[1:3] for each in found().segments.values()] == [(0, -1)] * 3
    assert ("begin_time" in warnings(caplog)) == is_doubted


def test_sounds_are_read_in_any_order_in_a_few_passes(pack, monkeypatch):
    sounds = {f"u{n}": sound(0.01 * (n + 1), seed=n) for n in range(40)}
    pack({key: {"speaker": "anna"} for key in sounds}, sounds=sounds)
    recordings, decoded = found(), []
    kind = type(recordings.rows.shards[0])
    read = kind.sounds
    monkeypatch.setattr(kind, "sounds", lambda *run: (decoded.append(1) or each for each in read(*run)))
    for key in random.Random(0).sample(5 * list(sounds), 200):
        with recordings.open(key) as opened:
            assert opened.claimed == 160 * (int(key[1:]) + 1)
    assert len(decoded) <= 5 * len(sounds)
    assert sorted(sounds, key=recordings.reading_rank) == list(sounds)
    assert 0 < len(recordings.sample_of(list(sounds), 10)) <= 10


def test_a_shard_that_is_cut_short_is_an_error(pack):
    path = pack({key: {"speaker": "anna"} for key in "abc"})
    whole = path.read_bytes()
    for size in (0, 1024, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(VtlnError, match=f"{path} is damaged or cut short.*fetch it again"):
            found()
    path.write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(VtlnError, match="git lfs pull"):
        found()


def test_beside_loose_audio_a_shard_is_named_and_not_read(pack, caplog):
    path = pack({"a": {"speaker": "anna"}})
    Path("in/loose.wav").write_bytes(WAV)
    assert speakers() == {"loose": "loose"}
    assert path.name in warnings(caplog) and "shard" in warnings(caplog)


def test_prepare_says_what_to_do(pack, cli):
    pack({"a": {"speaker": "anna"}})
    assert "run `estimate` and `apply`" in cli("prepare", "in", "data", status=1).err
    assert not Path("data").exists()


def test_inspect_shows_the_rows_and_the_columns(pack, cli):
    pack({key: {"speaker_id": "anna", "mood": "calm"} for key in "abcd"})
    shown = cli("inspect", "in").out
    assert "1 speaker, with 2.0 s in 4 utterances" in shown
    assert "speaker_id (speaker)" in shown and "mood" in shown


def test_members_need_not_lie_together_and_odd_ones_are_named(caplog):
    Path("secret.wav").write_bytes(WAV)
    members = [
        ("./b.txt", "so on\r\n".encode("utf-16")),
        ("./a.wav", WAV),
        ("./._a.wav", b"\0\5"),
        ("./b.wav", WAV),
    ]
    members += [
        link("./c.wav", "../secret.wav"),
        ("./a.cls", "3"),
        ("./b.cls", "4"),
        ("./a.npy", b"\x93\0\1\2" * 9),
    ]
    members += [("./a.srt", "1\n00:00:00,000 --> 00:00:00,400\nso\n"), ("./inner.tar", bytes(1024))]
    write_tar("in/part.tar", members)
    recordings = found(cls="speaker")
    assert recordings.data.utt2spk == {"a": "3", "b": "4"} and recordings.turns["b"].text == "so on"
    assert all(name in warnings(caplog) for name in ("c.wav", "a.npy", "a.srt", "inner.tar"))
    assert "._a" not in warnings(caplog)


def test_keys_may_have_dots_and_a_row_may_have_two_sounds(caplog):
    write_tar("one/a.tar", {f"talk.{n}.{end}": own for n in "12" for end, own in (("wav", WAV), ("spk", n))})
    assert speakers("one") == {"talk.1": "1", "talk.2": "2"} and not warnings(caplog)
    write_tar("two/a.tar", {"u.noisy.wav": WAV, "u.clean.wav": WAV, "u.json": {"speaker": "anna"}})
    assert speakers("two") == {"u.clean": "anna"} and "u.noisy.wav" in warnings(caplog)
    assert speakers("two", **{"noisy.wav": "file"}) == {"u.noisy": "anna"}


def test_archives_have_limits(monkeypatch):
    path = write_tar("in/a.tar.gz", {"a.wav": WAV, "a.bin": bytes(2**23)})
    monkeypatch.setattr(shard, "_ALWAYS_ALLOWED_BYTES", 2**20)
    with pytest.raises(VtlnError, match="unpacks to over 100 times its size"):
        found(path)
    monkeypatch.setattr(tar_members, "MOST_ROWS", 1)
    with pytest.raises(VtlnError, match="over 1 members"):
        found(path)
    header = tarfile.TarInfo("long")
    for size, count in ((2**32, 1), (0, 5000)):
        header.type, header.size = tarfile.GNUTYPE_LONGNAME, size
        Path("b.tar").write_bytes(count * header.tobuf(tarfile.GNU_FORMAT))
        with pytest.raises(VtlnError, match=r"a header claims|nested without end"):
            found("b.tar")


def test_what_follows_the_end_of_an_archive_is_not_lost_in_silence():
    Path("b.tar").write_bytes(2 * write_tar("a.tar", {"a.wav": WAV}).read_bytes())
    with pytest.raises(VtlnError, match="something else follows"):
        found("b.tar")


def test_shar_keeps_its_own_route():
    write_tar("in/train/recording.000000.tar", {"a.wav": WAV})
    Path("in/train/cuts.000000.jsonl.gz").touch()
    assert kind_of(Path("in/train")).open.startswith("lhotse")
    with pytest.raises(VtlnError, match="lhotse's Shar"):
        found()


def test_an_archive_with_no_audio_is_an_error():
    write_tar("in/texts.tar", {"a.txt": "so on"})
    with pytest.raises(VtlnError, match=r"no audio inside in/texts\.tar"):
        found()
    assert isinstance(found(write_tar("in/a.tgz", {"a.wav": WAV})).rows.shards[0], TarShard)


def test_without_pyarrow_the_error_names_the_extra(monkeypatch):
    Path("train.parquet").write_bytes(b"PAR1" + bytes(64) + b"PAR1")
    monkeypatch.delitem(sys.modules, "kaldi_vtln.formats.packed.parquet_shard", raising=False)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for path in (".", "train.parquet"):
        with pytest.raises(VtlnError, match=r"kaldi-vtln\[parquet\]"):
            found(path)


def test_parquet_has_labels_pictures_and_rows_with_no_audio(needs, caplog):
    needs("pyarrow")
    row = {"face": {"bytes": b"\x89PNG" * 9, "path": "a.png"}, "speech": WAV, "speaker": 1, "mel": [[0.5]]}
    write_parquet("in/t.parquet", [row, row | {"speech": None}], {"speaker": {"names": ["anna", "ben"]}})
    recordings = found()
    assert recordings.data.utt2spk == {"t-000000": "ben", "t-000001": "ben"}
    assert "the column face, the column mel" in warnings(caplog)
    with pytest.raises(UnreadableSound, match="has no audio inside"):
        recordings.open("t-000001")


def test_parquet_that_names_sound_files_is_a_manifest(needs):
    needs("pyarrow")
    Path("a.wav").write_bytes(WAV)
    assert speakers(write_parquet("metadata.parquet", [{"file_name": "a.wav", "speaker": "anna"}])) == {
        "a": "anna"
    }
