"""The envelope method on sound that is still arriving."""

import numpy as np
import pytest
from scipy import signal

from kaldi_vtln import warp_audio
from kaldi_vtln.warp.envelope import AudioWarp
from kaldi_vtln.warp.live_envelope import LiveEnvelope
from tests.support.sounds import speech, vowel

CLEAN = 0.5 * speech(sounds=6) / np.abs(speech(sounds=6)).max()
CONDITIONS = {
    "clean": CLEAN,
    "noisy": CLEAN + np.random.default_rng(0).normal(0, CLEAN.std() / 2, len(CLEAN)),
    "quiet": CLEAN / 3000,
    "telephone": signal.convolve(CLEAN, signal.firwin(401, [300, 3400], pass_zero=False, fs=16000), "same"),
    "offset": CLEAN / 30 + 0.1,
    "clipped": np.clip(6 * CLEAN, -1, 1),
    "cut mid-word": CLEAN[6000:-6000],
    "digital silence": np.insert(CLEAN, 9000, np.zeros(5000)),
}


def live(samples, rate, warp):
    stream = LiveEnvelope(rate, AudioWarp(warp))
    return np.concatenate([stream.process(samples, 1.0), stream.finish(1.0)])


def decibels_within(new, wanted):
    return 20 * np.log10(wanted.std() / np.sqrt(np.mean(np.square(new - wanted))))


@pytest.mark.parametrize("name", CONDITIONS)
@pytest.mark.parametrize("warp", [0.7, 1.2])
def test_it_is_within_30_decibels_of_the_offline_result(name, warp):
    samples = CONDITIONS[name]
    new, wanted = live(samples, 16000, warp), warp_audio(samples, 16000, warp)
    assert decibels_within(new, wanted) > 30 > 15 > decibels_within(samples, wanted)
    assert np.abs(new).max() < 0.981


@pytest.mark.parametrize("rate", [4250, 8000, 11025, 44100, 48000])
def test_at_most_a_tenth_of_a_second_is_held_back_at_any_rate(rate):
    samples, parts, done = signal.resample_poly(CLEAN[:9000], rate, 16000), [], 0
    stream = LiveEnvelope(rate, AudioWarp(0.85))
    for count in range(1, rate // 5):
        parts.append(stream.process(samples[count - 1 : count], 1.0))
        done += len(parts[-1])
        assert count - done <= rate / 10
    new = np.concatenate([*parts, stream.process(samples[count:], 1.0), stream.finish(1.0)])
    assert decibels_within(new, warp_audio(samples, rate, 0.85)) > 30


@pytest.mark.parametrize("length", [1, 2, 127, 1535, 1536, 1537])
def test_a_sound_shorter_than_the_delay_is_warped_too(length):
    samples = CLEAN[6000:][:length] + 0.1
    np.testing.assert_allclose(live(samples, 16000, 0.8), warp_audio(samples, 16000, 0.8), atol=2e-3)


@pytest.mark.parametrize("warps", [(0.7, 1.3), (1.0, 0.75)])
def test_a_jump_of_the_warp_makes_no_click_where_a_splice_does(warps):
    """The vowel has nothing above 3.8 kHz, so what lies above 5.5 kHz is the click."""

    def click(samples):
        high = signal.sosfilt(signal.butter(12, 5500, "high", fs=16000, output="sos"), samples)
        return 20 * np.log10(np.abs(high[3000:-3000]).max() / samples.std())

    samples, stream, parts = vowel(130), LiveEnvelope(16000, AudioWarp(warps[0])), []
    for number, chunk in enumerate(np.split(samples, 8)):
        stream.move_to(AudioWarp(warps[number % 2]))
        parts.append(stream.process(chunk, 1.0))
    new, fixed = np.concatenate([*parts, stream.finish(1.0)]), [live(samples, 16000, each) for each in warps]
    spliced = np.choose(np.arange(len(samples)) // 2000 % 2, fixed)
    assert click(new) < -60 < -30 < click(spliced)
    for number in range(2, 7):  # each warp does take over, in the middle of its chunk less the delay
        own = slice(2000 * number - 200, 2000 * number + 200)
        assert decibels_within(new[own], fixed[number % 2][own]) > 20
