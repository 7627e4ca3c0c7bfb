"""Adults as training data for children: the voice, the pitch, and the callables with a random warp."""

import json
import pickle
import random

import numpy as np
import pytest
import soundfile
from helpers import column
from scipy import signal
from test_every_voice import takes

from kaldi_vtln import FrontEnd, RandomAudioWarp, Reference, VtlnError, estimate_warp, warp_audio
from kaldi_vtln.warp.audio_methods import AUDIO_METHODS
from kaldi_vtln.warp.envelope import AudioWarp, Turn

WITH_PITCH = {"audio_method": "envelope+pitch"}


def vowel(pitch_hz, rate=16000, seconds=1.0):
    """Harmonics through resonances at 600 and 1,800 Hz."""
    phases = 2 * np.pi * pitch_hz * np.arange(int(seconds * rate)) / rate
    sound = sum(np.cos(number * phases) for number in range(1, int(3800 / pitch_hz)))
    for hz in (600, 1800):
        radius = np.exp(-np.pi * 130 / rate)
        sound = signal.lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * hz / rate), radius**2], sound)
    return 0.3 * sound / np.abs(sound).max()


def pitch_of(samples, rate=16000):
    """The lowest of the spectrum's clear peaks."""
    hz, power = signal.welch(samples, rate, "blackman", rate // 4, nfft=2 * rate)
    return hz[signal.find_peaks(power, height=power.max() / 300)[0][0]]


def formant_of(samples):
    """The centre of the power between 1.2 and 3.2 kHz."""
    hz, power = signal.welch(samples, 16000, nperseg=64, nfft=512)
    inside = (hz > 1300) & (hz < 3200)
    return np.average(hz[inside], weights=power[inside] ** 3)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("pitch_hz, warp", [(100, 1.35), (210, 1.15), (280, 0.8)])
def test_the_pitch_follows_the_warp_at_the_same_length_and_level(rate, pitch_hz, warp):
    old = vowel(pitch_hz, rate)
    new = warp_audio(old, rate, warp, **WITH_PITCH)
    assert pitch_of(new[rate // 8 : -rate // 8], rate) == pytest.approx(pitch_hz * warp**2.5, rel=0.02)
    assert new.shape == old.shape and new.std() == pytest.approx(old.std(), rel=0.03)


def test_the_formants_move_by_the_warp_alone():
    new = warp_audio(vowel(90), 16000, 1.25, **WITH_PITCH)
    assert formant_of(new) == pytest.approx(1.25 * formant_of(vowel(90)), rel=0.04)


def test_each_turn_has_its_own_pitch_through_a_long_recording():
    old = np.c_[vowel(120, seconds=15), vowel(200, seconds=15)].astype(np.float32)
    turns = [Turn(AudioWarp(1.3), 1, 7, 0), Turn(AudioWarp(0.9), 8, 15, 0), Turn(AudioWarp(1.1), 0, 15, 1)]
    new = np.concatenate(
        list(AUDIO_METHODS["envelope+pitch"].warp(np.array_split(old, 9), 16000, turns, 1.0))
    )
    found = [pitch_of(new[16000 * start :][:32000, channel]) for start, channel in ((3, 0), (11, 0), (11, 1))]
    np.testing.assert_allclose(found, np.array([1.3, 0.9, 1.1]) ** 2.5 * [120, 120, 200], rtol=0.02)
    assert (new[:12000, 0] == old[:12000, 0]).all()
    assert np.abs(np.diff(new[:, 1])).max() < 1.5 * np.abs(np.diff(new[16000:32000, 1])).max()  # no click


def test_a_high_voice_after_a_low_one_keeps_its_own_octave():
    new = warp_audio(np.r_[vowel(118, seconds=4), vowel(240)], 16000, 1.2, **WITH_PITCH)
    assert pitch_of(new[-14000:-2000]) == pytest.approx(240 * 1.2**2.5, rel=0.02)


def test_the_voice_has_its_own_range_unless_one_is_given(an4, cli, tmp_path):
    said = cli("estimate", "--target=children", "--per-utt", "data/test", tmp_path / "own").err
    assert column(tmp_path / "own").max() > 1.35 and "sample rate" not in said
    cli("estimate", "--target=children", "--max-warp=1.3", "data/test", tmp_path / "usual")
    cli("estimate", "--target=children", "--min-warp=1.35", "data/test", tmp_path / "high")
    assert (column(tmp_path / "usual").max(), column(tmp_path / "high").min()) == (1.3, 1.35)
    Reference.built_in("children", FrontEnd.mfcc(use_energy=False)).save(tmp_path / "voice")
    cli("estimate", "--vtln-dir", tmp_path / "voice", "--per-utt", "data/test", tmp_path / "saved")
    np.testing.assert_allclose(column(tmp_path / "saved"), column(tmp_path / "own"), atol=1e-3)


def test_childlike_features_can_be_normalised_but_only_once(an4, cli, tmp_path):
    to_children, childlike, to_adults, back, twice = (tmp_path / name for name in "abcde")
    cli("estimate", "--target=children", "data/test", to_children)
    cli("apply", "data/test", to_children, childlike)
    assert "already" not in cli("estimate", "--target=adults", childlike, to_adults).err
    assert column(to_adults) == pytest.approx(0.8, abs=0.03)
    cli("apply", childlike, to_adults, back)
    for warps in (to_adults, to_children):
        assert "already" in cli("apply", back, warps, twice, status=1).err


def test_what_has_no_pitch_gets_only_the_envelope():
    for samples in (np.zeros(0), np.ones(3), np.zeros(9000), np.random.default_rng(0).normal(0, 0.1, 9000)):
        assert (warp_audio(samples, 16000, 1.2, **WITH_PITCH) == warp_audio(samples, 16000, 1.2)).all()
    assert (warp_audio(vowel(100), 16000, 1.0, **WITH_PITCH) == vowel(100)).all()


def test_men_and_women_become_children(an4, cli, tmp_path):
    (tmp_path / "adults").mkdir()
    for name in ("fash", "fplp", "marh", "mjwl"):
        soundfile.write(tmp_path / f"adults/{name}.wav", np.concatenate(takes(name)) / 32768, 16000)
    for voice in ("adults", "children"):
        cli("estimate", f"--target={voice}", tmp_path / "adults", tmp_path / f"to_{voice}")
    warps = column(tmp_path / "to_children")
    np.testing.assert_allclose(warps, column(tmp_path / "to_adults") / 0.8, rtol=0.035)
    assert warps.min() > 1 and not column(tmp_path / "to_children", "at_limit").any()
    assert estimate_warp(takes("mjwl"), 16000, "children").warp == pytest.approx(warps[-1], abs=0.005)
    deeper = estimate_warp([signal.resample_poly(each, 9, 8) for each in takes("marh")], 16000, "children")
    assert deeper.warp > 1.35 and not deeper.flags  # beyond the usual range
    cli(
        "apply",
        "--audio",
        "--audio-method=envelope+pitch",
        *(tmp_path / n for n in ("adults", "to_children", "new")),
    )
    cli("estimate", "--target=adults", tmp_path / "new", tmp_path / "again")
    np.testing.assert_allclose(column(tmp_path / "again"), 0.8, atol=0.03)
    cli("apply", "--audio", *(tmp_path / name for name in ("new", "again", "back")))  # but only once
    assert "already" in cli("apply", "--audio", *(tmp_path / n for n in ("back", "again", "x")), status=1).err


def test_the_callable_makes_a_child_of_each_sentence(an4):
    augment = RandomAudioWarp(target="children", min_warp=1, max_warp=1, **WITH_PITCH)
    for name in ("fash", "marh"):
        childlike = [augment(each / 32768, 16000) for each in takes(name)]
        assert estimate_warp(childlike, 16000).warp == pytest.approx(0.8, abs=0.04)
    assert (
        augment(np.zeros(20, np.float32), 16000).shape == (20,) and not augment(np.zeros(9000), 16000).any()
    )


def test_it_does_not_fill_a_training_log(caplog):
    RandomAudioWarp(target="children")(np.zeros(9000), 16000)
    assert not caplog.records
    estimate_warp(np.zeros(9000), 16000)
    assert "no usable frames" in caplog.text


def test_its_draws_follow_the_seed_the_range_and_the_chance():
    augment, samples, drawn = pickle.loads(pickle.dumps(RandomAudioWarp(p=0.3))), vowel(120, seconds=0.1), []
    random.seed(0)
    for _ in range(200):
        new = augment(samples, 16000)
        should_apply, warp = augment.parameters.values()
        assert (new == (warp_audio(samples, 16000, round(warp, 3)) if should_apply else samples)).all()
        drawn += [warp] * should_apply
    assert 40 < len(drawn) < 80 and 0.9 <= min(drawn) < 0.92 and 1.08 < max(drawn) <= 1.1


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"min_warp": 0.2}, "from 0.5 to 2"),
        ({"min_warp": 1.2}, "must not be above"),
        ({"p": "half"}, "p must be"),
        ({"target": "kids"}, "adults, men, women, children"),
        ({"audio_method": "psola"}, "envelope"),
    ],
)
def test_bad_options_are_refused_before_any_sound(options, cause):
    with pytest.raises(VtlnError, match=cause):
        RandomAudioWarp(**options)


def test_it_fits_audiomentations(needs):
    needs("audiomentations")
    from audiomentations import Compose, OneOf, PolarityInversion

    ours, stereo = RandomAudioWarp(min_warp=1.1, max_warp=1.3), np.array([vowel(120), vowel(200)], np.float32)
    both = Compose([OneOf([ours]), PolarityInversion(p=1)])
    first = both(samples=stereo, sample_rate=16000)
    warp = json.loads(json.dumps(ours.serialize_parameters()))["warp"]
    assert first.dtype == np.float32 and (first == -warp_audio(stereo, 16000, round(warp, 3))).all()
    both.freeze_parameters()
    assert (both(stereo, 16000) == first).all()
    both.unfreeze_parameters()
    assert any((both(stereo, 16000) != first).any() for _ in range(3))
    assert "RandomAudioWarp(min_warp=1.1" in str(both)
