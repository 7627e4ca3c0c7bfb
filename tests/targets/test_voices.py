"""The built-in voices."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_vtln import FrontEnd, Reference, StreamingEstimator
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.samples import mono_file
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.targets.voices import VOICE_FILE, Voice
from tests.support.constants import ROOT
from tests.support.helpers import column, matrices, rows

USUAL = FrontEnd.mfcc(use_energy=False)


def features(files, front_end):
    found = {}
    for file in sorted(files):
        with mono_file([soundfile.read(file, always_2d=True)[0]], 16000, front_end) as mono:
            found.setdefault(file.name.split("-")[0], []).append(
                Extractor(front_end, Framing()).compute(mono)
            )
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "front_end",
    [
        FrontEnd.mfcc(htk_compat=True),
        FrontEnd.plp(),
        FrontEnd.fbank(num_mel_bins=80, high_freq_hz=-400, use_energy=True, pitch_dims=3),
        FrontEnd.mfcc(sample_rate_hz=8000),
        FrontEnd.fbank(sample_rate_hz=48000, num_mel_bins=64),
    ],
)
def test_any_front_end_gives_about_the_same_warps(an4, front_end):
    files = [file for key in rows("data/test/spk2utt") for file in sorted(Path("audio", key).iterdir())[:5]]
    usual, found = (
        Reference.built_in("adults", each).estimate(features(files, each)) for each in (USUAL, front_end)
    )
    assert np.mean([abs(found[key].warp - usual[key].warp) for key in usual]) < 0.025
    assert not any(each.flags for each in found.values())


def test_a_voice_streams_and_is_saved_like_any_reference(synthetic, tmp_path):
    feats, voice = features(synthetic.glob("wav/*"), USUAL)["a"], Reference.built_in("men", USUAL)
    stream, found = StreamingEstimator(voice), voice.estimate(feats)
    stream.accept(np.concatenate(feats))
    assert stream.warp == pytest.approx(found.warp, abs=0.015)
    voice.save(tmp_path / "men.npz")
    np.testing.assert_array_equal(Reference.load(tmp_path / "men.npz").estimate(feats).raw, found.raw)
    assert np.abs(found.raw[:, -1]).max() < 1e-3  # it cannot know where a user's model has its speech


@pytest.mark.slow
def test_the_script_trains_a_voice_whose_men_get_a_warp_of_1(synthetic, tmp_path):
    script = ROOT / "egs/voices/train.py"
    subprocess.run([sys.executable, script, synthetic, f"--out={tmp_path}/voice.npz"], check=True)
    men = Reference(Voice.load(tmp_path / "voice.npz").reference("men", USUAL))
    found = men.estimate(features(synthetic.glob("wav/*"), USUAL)).warps
    assert (found["c"] + found["d"]) / 2 == pytest.approx(1, abs=0.01) and found["a"] < 0.96
    assert VOICE_FILE.stat().st_size < 200_000


def test_six_front_ends_agree_on_real_speech(an4):
    found = []
    for config in an4.glob("kaldi_outputs/mfcc/*/*.conf"):
        voice = Reference.built_in("adults", read_feature_conf(config, config.stem).front_end)
        found.append(list(voice.estimate(matrices(config.with_name("warp_1.00.ark"))).warps.values()))
    assert len(found) == 6 and np.median(np.ptp(found, axis=0)) <= 0.03


@pytest.mark.slow
def test_women_on_a_model_of_men(an4, cli, wer, tmp_path):
    cli("estimate", "--target=women", "data/female", tmp_path / "women")
    cli("estimate", "--target=men", "data/female", tmp_path / "men")
    assert 0.94 < column(tmp_path / "women").mean() < 1  # students, against LibriSpeech's readers
    assert wer("female", tmp_path / "men/trans.ark") <= 12.0


@pytest.mark.slow
def test_their_warped_audio_on_that_model(an4, shared, cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(shared)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    import wer as scorer

    (tmp_path / "in").mkdir()
    for speaker in rows("data/female/spk2utt"):
        (tmp_path / "in" / speaker).symlink_to(an4 / "audio" / speaker)
    cli("estimate", "--target=men", tmp_path / "in", tmp_path / "out")
    cli("apply", "--audio", tmp_path / "in", tmp_path / "out", tmp_path / "new")
    recogniser, texts, errors = scorer.Recogniser(an4 / "exp/tri_male"), rows("data/female/text"), 0
    for speaker, keys in rows("data/female/spk2utt").items():
        audio = (soundfile.read(tmp_path / f"new/{speaker}/{key}.wav", dtype="int16")[0] for key in keys)
        feats = [Extractor(USUAL, Framing()).compute(each) for each in audio]
        for key, own in zip(keys, feats, strict=True):
            words = recogniser.decode(recogniser.model_features(own - np.concatenate(feats).mean(0)))[1]
            errors += scorer.kaldialign.edit_distance(texts[key], words)["total"]
    assert 100 * errors / sum(map(len, texts.values())) <= 12.6
