"""Audio in and audio out, on the command line."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_vtln import warp_audio
from kaldi_vtln.features.extraction import Extractor
from tests.support.constants import TARGET, TRACTS_CM
from tests.support.helpers import column, matrices, read, rows, save, snapshot, summary, warps


def test_a_folder_gives_what_its_stored_features_give(plain, synthetic, cli):
    cli("estimate", TARGET, f"--mfcc-config={synthetic}/mfcc.conf", synthetic, "stored")
    assert plain == pytest.approx(warps("stored"), abs=0.004)
    found, planted = np.array(list(plain.values())), np.array(list(TRACTS_CM.values()))
    assert found / found.mean() == pytest.approx(planted / planted.mean(), abs=0.025)


@pytest.fixture
def messy(takes):
    forms = [
        ("{}/0 0.WAV", 48000, {"subtype": "PCM_24"}),
        ("{}/deep/er/é.Flac", 22050, {}),
        ("{}/same.ogg", 32000, {}),
        ("{}/same.mp3", 44100, {}),
    ]
    for speaker, name in zip("abc", ["Zoë B", "b", "c.d"], strict=True):
        for samples, (pattern, rate, options) in zip(takes[speaker], forms, strict=True):
            save("in/" + pattern.format(name), np.stack([samples, samples / 2], 1), rate, **options)
    save("in/b.wav", np.concatenate(takes["d"]), subtype="FLOAT")
    for stray in ("notes.txt", "b/same.lab", "b/._same.wav", ".trash/old.wav", "b/broken.wav", "phone.m4a"):
        Path("in", stray).parent.mkdir(exist_ok=True)
        Path("in", stray).write_text("not audio")
    Path("in/b/loop").symlink_to("..")
    return {"a": "Zoë%20B", "b": "b", "c": "c.d", "d": "b.wav"}


@pytest.mark.slow
def test_files_as_people_have_them(messy, plain, cli):
    log = cli("estimate", TARGET, "--num-threads=2", "in", "found").err
    assert warps("found") == pytest.approx({messy[key]: warp for key, warp in plain.items()}, abs=0.015)
    totals = summary("found")["totals"]
    assert (totals["utterances_used"], totals["utterances_bad"]) == (13, 2)
    assert "in/b/broken.wav does not give audio" in log and "in/phone.m4a does not give audio" in log

    assert "2 bad" in cli("apply", "--audio", "--num-threads=2", "in", "found", "new").err
    pairs = {"0 0.WAV": "0 0.wav", "deep/er/é.Flac": "deep/er/é.wav", "same.mp3": "same.mp3.wav"}
    for old, new in [*((f"Zoë B/{old}", f"Zoë B/{new}") for old, new in pairs.items()), ("b.wav", "b.wav")]:
        (before, rate), (after, new_rate) = soundfile.read(f"in/{old}"), soundfile.read(f"new/{new}")
        assert (after.shape, new_rate) == (before.shape, rate)
        assert after.std() == pytest.approx(before.std(), rel=0.02)
    assert [soundfile.info(name).subtype for name in ("new/b/0 0.wav", "new/b.wav")] == ["PCM_24", "FLOAT"]
    assert len(list(Path("new").rglob("*.wav"))) == 13
    assert "already normalised" in cli("estimate", TARGET, "new", "left").err
    assert column("left") == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_features_from_a_folder_are_in_kaldis_order_with_their_config(messy, cli):
    cli("estimate", TARGET, "in", "found")
    cli("apply", "in", "found", "new")
    speakers = [speaker for (speaker,) in rows("new/utt2spk").values()]
    assert speakers == sorted(speakers) and len(speakers) == len(matrices(Path("new/feats.scp"))) == 13
    assert Path("new/conf/mfcc.conf").read_text().split() == ["--use-energy=false"]
    cli("estimate", TARGET, "new", "left")
    assert column("left") == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_features_from_a_folder_have_its_transcripts(takes, cli):
    for file in Path("plain").rglob("*.wav"):
        file.with_suffix(".txt").write_bytes(f"take\t{file.stem}\r\n".encode())
    cli("estimate", TARGET, "plain", "found")
    for _ in range(2):
        cli("apply", "plain", "found", "new")
    assert rows("new/text") == {key: ["take", key] for key in rows("new/utt2spk")}


def test_a_stem_is_an_utterance_and_a_lone_file_is_compared_with_adults(takes, cli):
    cli("estimate", "--per-utt", "plain", "each")
    assert list(rows("each/utt2warp")) == [f"{name}-{n}" for name in TRACTS_CM for n in range(1, 5)]
    cli("estimate", "plain/a/a-1.wav", "one")
    cli("estimate", "--target=adults", "plain/a/a-1.wav", "named")
    assert summary("one") == summary("named")
    assert (summary("one")["voice"], summary("one")["front_end"]["sample_rate_hz"]) == ("adults", 16000)
    cli("apply", "--audio", "plain/a/a-1.wav", "one", "new")
    expected = warp_audio(read("plain/a/a-1.wav"), 16000, warps("one")["a-1"])
    assert np.abs(read("new/a-1.wav") - expected).max() <= 1


@pytest.mark.slow
def test_a_narrow_recording_does_not_pull_its_speakers_others(takes, plain, cli):
    save("plain/a/phone.wav", np.concatenate(takes["a"][:2]), 8000)
    save("plain/phone.wav", np.concatenate(takes["a"]), 8000, subtype="ULAW")
    cli("estimate", TARGET, "plain", "mixed")
    found = summary("mixed")["speakers"]
    assert found["a"]["warp"] == pytest.approx(plain["a"], abs=0.002)
    assert found["phone"]["band_hz"][1] < 4500 and found["phone"]["warp"] == pytest.approx(
        plain["a"], abs=0.05
    )


@pytest.mark.slow
def test_train_computes_features_once_and_estimate_follows_its_front_end(takes, cli, monkeypatch):
    calls, real = [], Extractor.frames
    monkeypatch.setattr(Extractor, "frames", lambda *given, **named: calls.append(0) or real(*given, **named))
    Path("fbank.conf").write_text("--sample-frequency=8000\n--frame-shift=12\n")
    cli("train", "--fbank-config=fbank.conf", "plain", "vtln")
    assert len(calls) == 16 and len(summary("vtln")["training"]) > 1
    cli("estimate", "--vtln-dir=vtln", "plain", "again")
    assert warps("again") == warps("vtln")


def test_a_model_needs_its_own_config(takes, vowels, cli):
    model = "--target=model", f"--model-dir={vowels}/exp/tri", f"--lang={vowels}/data/lang"
    assert "--mfcc-config" in cli("estimate", *model, "plain", "found", status=1).err
    cli("estimate", *model, f"--mfcc-config={vowels}/conf/mfcc.conf", "plain", "found")
    assert (np.diff(column("found")) > 0.02).all()


@pytest.fixture
def meeting(takes):
    """A data directory with one recording, through a pipe. `a` and `d` take turns, and `b` interrupts."""
    parts = [takes["a"][0], takes["d"][0], takes["a"][1], takes["d"][1]]
    ends = np.cumsum([0, *map(len, parts)]) / 16000
    save("meeting.flac", np.concatenate(parts))
    spans = {key: ends[n : n + 2] for n, key in enumerate(["a-1", "d-1", "a-2", "d-2"])} | {
        "b-1": ends[:2] + 0.3
    }
    tables = {
        "wav.scp": "room cat meeting.flac |\r\nlost cat lost.flac |\r\n",
        "segments": "".join(f"{key} room {a:.2f} {b:.2f}\n" for key, (a, b) in spans.items())
        + "z-1 lost 0 1\n",
        "utt2spk": "".join(f"{key}\t{key[0]}\n" for key in [*spans, "z-1"]),
        "text": "".join(f"{key} AH\n" for key in [*spans, "z-1"]),
        "reco2file_and_channel": "room room A\nlost lost A\n",
    }
    Path("data").mkdir()
    for name, text in tables.items():
        Path("data", name).write_text(text)
    return spans


@pytest.mark.slow
def test_each_speaker_of_a_recording_gets_their_own_warp(meeting, plain, cli):
    assert "1 bad" in cli("estimate", TARGET, "data", "found").err
    found = warps("found")
    assert [found["a"], found["d"]] == pytest.approx([plain["a"], plain["d"]], abs=0.02)
    for _ in range(2):
        cli("apply", "--audio", "data", "found", "new")
    files, old = rows("new/wav.scp"), read("meeting.flac")
    assert list(files) == list(rows("new/reco2file_and_channel")) == ["room", "room-vtln2"]
    for key, (recording, *times) in rows("new/segments").items():
        assert times == rows("data/segments")[key][1:]
        new, own = read(files[recording][0]), slice(*(16000 * (meeting[key] + [0.3, -0.3])).astype(int))
        assert len(new) == len(old) and np.abs(new - warp_audio(old, 16000, found[key[0]]))[own].max() <= 2


@pytest.mark.slow
def test_kaldi_makes_normalised_features_of_a_copy_of_the_result(kaldi_scripts, meeting, cli):
    cli("estimate", TARGET, "data", "found")
    cli("apply", "--audio", "data", "found", "new")
    cli("estimate", "plain", "out")
    cli("apply", "plain", "out", "feats")
    script = """utils/validate_data_dir.sh --no-feats new &&
        utils/validate_data_dir.sh --no-wav --no-text feats &&
        utils/copy_data_dir.sh new copy && steps/make_mfcc.sh --nj 1 copy"""
    subprocess.run(script, shell=True, check=True)
    assert "already normalised" in cli("estimate", TARGET, "copy", "left").err
    assert column("left") == pytest.approx(1, abs=0.04)
    assert "already warped" in cli("apply", "copy", "left", "twice", status=1).err


def test_a_wav_scp_alone_and_the_recipes_config(takes, cli):
    for name, text in {
        "data/wav.scp": "y plain/a/a-1.wav\nx plain/d/d-1.wav\n",
        "conf/mfcc.conf": "--num-ceps=20",
    }.items():
        Path(name).parent.mkdir()
        Path(name).write_text(text)
    cli("estimate", "--target=men", "data", "found")
    assert list(warps("found")) == ["x", "y"]
    cli("apply", "data", "found", "feats")
    assert [each.shape[1] for each in matrices(Path("feats/feats.scp")).values()] == [20, 20]
    cli("apply", "--audio", "data", "found", "new")
    assert sorted(os.listdir("new/wav")) == ["a-1.wav", "d-1.wav"]


@pytest.mark.slow
def test_nothing_of_the_users_is_lost_and_nothing_is_warped_twice(plain, cli):
    cli("apply", "--audio", "plain", "out", "plain/new")
    Path("plain/new/a/a-1.lab").write_text("AH")
    before = snapshot("plain")
    cli("apply", "--audio", "plain", "out", "plain/new")
    cli("estimate", TARGET, "plain", "again")
    assert warps("again") == plain
    refused = {
        ("plain", "out", "plain"): "is an input",
        ("plain", "out", "plain/a"): "not empty",
        ("plain/new", "out", "twice"): "already warped",
        ("plain/new/a/a-1.wav", "out", "twice"): "already warped",
        ("plain/a", "out", "twice"): "no transform for speaker a-1",
        ("nowhere", "out", "twice"): "no such",
        ("out", "out", "twice"): "no sound files",
    }
    for arguments, cause in refused.items():
        assert cause in cli("apply", "--audio", *arguments, status=1).err
    assert snapshot("plain") == before and not os.path.exists("twice")


def test_runs_into_one_folder_add_up(takes, cli):
    for name in ("a/a-1", "b/b-1"):
        cli("estimate", TARGET, f"plain/{name}.wav", "found")
        cli("apply", "--audio", f"plain/{name}.wav", "found", "new")
    assert "already warped" in cli("apply", "--audio", "new/a-1.wav", "found", "twice", status=1).err
    Path("new/b-1.wav").write_text("mine")
    assert "is not from" in cli("apply", "--audio", "plain/b/b-1.wav", "found", "new", status=1).err
    assert "is a folder" in cli("apply", "--audio", "plain/b/b-1.wav", "found", "b.wav", status=1).err


def test_speakers_one_level_too_deep_are_pointed_out(takes, cli):
    shutil.copytree("plain", "corpus/wav")
    assert "give corpus/wav itself" in cli("estimate", TARGET, "corpus", "found").err


def test_a_segment_past_the_end_is_left_out(meeting, cli):
    for name, lines in {"segments": "a-3 room 90 99\ny-1 room 90 99\n", "utt2spk": "a-3 a\ny-1 y\n"}.items():
        Path("data", name).write_text(Path("data", name).read_text() + lines)
    assert "3 bad" in cli("estimate", TARGET, "data", "found").err
    assert "3 bad" in cli("apply", "--audio", "data", "found", "new").err
    assert list(rows("new/segments")) == sorted(meeting)
