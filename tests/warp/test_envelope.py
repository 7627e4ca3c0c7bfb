"""Warping the spectral envelope of a sound, with its pitch and its length kept."""

import numpy as np
import pytest
from scipy.signal import lfilter, welch

from kaldi_vtln import warp_audio
from kaldi_vtln.warp.envelope import AudioWarp, Turn, warped
from tests.support.sounds import speech


def resonance(rate, hz, source):
    radius = np.exp(-np.pi * 150 / rate)
    sound = lfilter([1, 0, -1], [1, -2 * radius * np.cos(2 * np.pi * hz / rate), radius**2], source)
    return 0.1 * sound / sound.std()


def peak_hz(samples, rate):
    hz, power = welch(samples, rate, nperseg=rate // 20)
    return np.average(hz, weights=power**4)


def decibels(new, old):
    return 20 * np.log10(new.std() / old.std())


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100, 48000])
@pytest.mark.parametrize("warp", [0.75, 1.2])
def test_a_formant_moves_by_the_warp(rate, warp):
    sound = resonance(rate, 2000, np.random.default_rng(0).standard_normal(2 * rate + 7))
    new = warp_audio(sound, rate, warp)
    assert new.shape == sound.shape
    assert peak_hz(new, rate) == pytest.approx(2000 * warp, rel=0.03)
    assert abs(decibels(new, sound)) < 0.1


@pytest.mark.parametrize("period", [160, 80, 50])
def test_the_pitch_stays(period):
    new = warp_audio(resonance(16000, 900, 1.0 * (np.arange(16000) % period == 0)), 16000, 0.8)[2000:-2000]
    assert np.corrcoef(new[period:], new[:-period])[0, 1] > 0.97


@pytest.mark.parametrize("kind", [np.int16, np.int32, np.float32, np.float64])
def test_warp_1_gives_the_input_and_any_warp_its_type_and_shape(kind):
    mono = speech().astype(kind)
    for samples in (mono, np.stack([mono, mono // 2]), np.stack([mono, mono // 2], 1), mono[:5], mono[:0]):
        np.testing.assert_array_equal(warp_audio(samples, 16000, 1), samples, strict=True)
        new = warp_audio(samples, 16000, 0.9)
        assert (new.shape, new.dtype) == (samples.shape, samples.dtype)
    assert np.abs(warp_audio(mono, 16000, 0.9) - 32768 * warp_audio(mono / 32768, 16000, 0.9)).max() < 1


@pytest.mark.parametrize("warp", [0.7, 0.9, 1.3])
@pytest.mark.parametrize("drive", [1, 3])
def test_a_recording_at_full_scale_keeps_its_level_and_does_not_clip(warp, drive):
    samples = speech() / np.abs(speech()).max()
    samples = np.clip(drive * samples, -1, 1)
    new = warp_audio(samples, 16000, warp)
    assert np.abs(new).max() < 0.999
    assert abs(decibels(new, samples)) < (0.3 if drive == 1 else 2)  # a clipped wave's peaks come back


def test_silence_stays_silent_and_sounds_stay_in_place():
    samples = np.concatenate([np.zeros(8000), speech()[4000:-4000] / 32768, np.zeros(8000)])
    new = warp_audio(samples, 16000, 0.8)
    assert not new[:7400].any() and not new[-7400:].any()
    old, new = (np.square(each[: len(each) // 320 * 320]).reshape(-1, 320).mean(1) for each in (samples, new))
    assert np.corrcoef(old, new)[0, 1] > 0.97


def test_a_long_recording_has_no_seams():
    piece = speech()[: 128 * 200] / 32768
    new = warp_audio(np.tile(piece, 8), 16000, 0.85).reshape(8, -1)
    np.testing.assert_allclose(new[1:-1], np.tile(new[1], (6, 1)), atol=1e-5)


def test_each_turn_gets_its_own_warp_and_the_rest_is_untouched():
    samples = resonance(16000, 2000, np.random.default_rng(0).standard_normal(16000 * 6))[:, None].repeat(
        2, 1
    )
    turns = [Turn(AudioWarp(0.8), 0, 2), Turn(AudioWarp(1.2), 2, 4, channel=1)]
    new = np.concatenate(list(warped([samples], 16000, turns)))
    found = [peak_hz(new[16000 * start :][:32000, channel], 16000) for start in (0, 2) for channel in (0, 1)]
    assert found == pytest.approx([1600, 1600, 2000, 2400], rel=0.03)
    np.testing.assert_array_equal(new[70000:], samples[70000:])
