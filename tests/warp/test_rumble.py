"""A DC offset, its drift and rumble pass through every audio method, and leave the speech as it would be."""

import numpy as np
import pytest
from scipy import signal

from kaldi_vtln import warp_audio
from kaldi_vtln.warp.audio_methods import AUDIO_METHODS
from tests.support.sounds import WITH_PITCH, speech, vowel

RATE = 16000
QUIET = 0.01 * speech(sounds=6) / speech(sounds=6).std()
SECONDS = np.arange(len(QUIET)) / RATE
OFFSET, DRIFT = np.full(len(QUIET), 0.1), np.linspace(-0.1, 0.2, len(QUIET))
RUMBLE = 0.1 * np.sin(2 * np.pi * 9 * SECONDS) + 0.05 * np.sin(2 * np.pi * 22 * SECONDS)


def audible(samples):
    return signal.sosfiltfilt(signal.butter(8, 80, "high", fs=RATE, output="sos"), samples)


def below(samples):
    return signal.sosfiltfilt(signal.butter(8, 40, fs=RATE, output="sos"), samples)


@pytest.mark.parametrize("method", AUDIO_METHODS)
@pytest.mark.parametrize("added", [OFFSET, DRIFT], ids=["offset", "drift"])
def test_an_offset_changes_nothing_else_even_at_the_ends(method, added):
    new, plain = (warp_audio(each, RATE, 0.85, audio_method=method) for each in (QUIET + added, QUIET))
    np.testing.assert_allclose(new - plain, np.linspace(added[0], added[-1], len(new)), atol=2e-4)


@pytest.mark.parametrize("method", AUDIO_METHODS)
@pytest.mark.parametrize("warp", [0.85, 1.2])
def test_rumble_does_not_become_a_buzz(method, warp):
    new, plain = (warp_audio(each, RATE, warp, audio_method=method) for each in (QUIET + RUMBLE, QUIET))
    assert audible(new).std() == pytest.approx(audible(plain).std(), rel=0.03)
    if method != "resample":
        assert below(new - plain - RUMBLE).std() < 0.01 * RUMBLE.std()


@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_an_offset_stays_at_any_rate_and_length(rate):
    for length in (1, 2, 100, rate // 2):
        sound = 0.03 * vowel(120, rate)[:length]
        new, plain = (warp_audio(each, rate, 0.85, **WITH_PITCH) for each in (sound - 0.2, sound))
        np.testing.assert_allclose(new, plain - 0.2, atol=2**-15)


def test_two_channels_with_one_offset_are_not_taken_for_copies():
    other = 0.01 * QUIET[::-1]
    new = warp_audio(np.c_[0.01 * QUIET, other] + 0.1, RATE, 0.85)[:, 1] - 0.1
    assert np.std(new - warp_audio(other, RATE, 0.85)) < 0.01 * other.std()


def test_an_offset_counts_towards_the_peaks():
    new = warp_audio(np.clip(1.5 * QUIET / np.abs(QUIET).max() + 0.3, -1, 1), RATE, 0.85)
    assert 0.97 < np.abs(new).max() < 0.981
