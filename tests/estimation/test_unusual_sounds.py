"""Rustling, a raised pitch and whispers give no confident wrong warp, on any route."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage, signal

from kaldi_vtln import Speech, estimate_warp
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR
from tests.support.an4_speech import SPEAKERS, takes
from tests.support.routes import ROUTES, adults, estimated

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared")]
RATE = 16000


@pytest.fixture(params=ROUTES)
def estimate(request, tmp_path, needs):
    if request.param == "lhotse":
        needs("lhotse")
    return lambda waves: estimated(request.param, waves, tmp_path)


@cache
def rustling(seconds, deviation, seed=0):
    """Make swells and crackles of noise in random bands, in a quiet room."""
    random = np.random.default_rng(seed)
    room = random.normal(0, 10, RATE * seconds)
    for at in range(0, len(room) - RATE, 3 * RATE // 2):
        size, hz = random.integers(3000, 15000), random.uniform(200, 2500)
        source = random.normal(size=size) * random.lognormal(0, random.choice([0, 1.5]), size)
        sound = signal.lfilter(*signal.butter(1, [hz, min(3 * hz, 7000)], "band", fs=RATE), source)
        room[at : at + size] += deviation * random.uniform(0.3, 1) * np.hanning(size) * sound / sound.std()
    return room


@cache
def at_500_hz(speaker):
    """Raise a speaker's pitch with Praat, and leave their formants."""
    import parselmouth

    sounds = (parselmouth.Sound(each, RATE) for each in takes(speaker))
    return [
        parselmouth.praat.call(each, "Change gender", 100, 500, 1, 500, 1, 1).values[0] for each in sounds
    ]


def whispered(samples):
    """Drive each frame's linear prediction filter with noise, and weaken the lowest frequencies."""
    from scipy.linalg import solve_toeplitz

    random, out, window = np.random.default_rng(0), np.zeros(len(samples)), np.hanning(480)
    for at in range(0, len(samples) - 480, 160):
        frame = np.diff(samples[at : at + 481]) * window
        lags = np.correlate(frame, frame, "full")[479 : 479 + 15]
        poles = np.r_[1, -solve_toeplitz(lags[:-1] * np.r_[1.001, np.ones(13)], lags[1:])]
        sound = signal.lfilter([1], poles, random.normal(size=480))
        out[at : at + 480] += window * sound * frame.std() / sound.std()
    return signal.lfilter(*signal.butter(2, 400, "high", fs=RATE), out) + random.normal(0, 2, len(out))


@pytest.mark.parametrize("deviation", [300, 5000])
def test_twenty_times_as_much_rustling_moves_no_warp(estimate, deviation):
    speech = takes("marh")
    noise, clean = rustling(20 * sum(map(len, speech)) // RATE, deviation), estimate(speech)
    between = [part for pair in zip(np.array_split(noise, len(speech)), speech, strict=True) for part in pair]
    for waves in ([np.concatenate([noise, *speech])], between):
        found = estimate(waves)
        assert found.warp == pytest.approx(clean.warp, abs=0.02) and not found.flags
        assert found.used_seconds < 0.06 * found.seconds


def test_rustling_alone_gets_no_warp(estimate):
    found = estimate([rustling(60, 2000, seed=1)])
    assert (found.warp, found.flags, found.used_seconds) == (1, ("no_speech",), 0)


@pytest.mark.parametrize("speaker", ["fash", "fplp"])
def test_wailing_does_not_move_a_womans_warp(estimate, speaker, needs):
    needs("parselmouth")
    calm = estimate(takes(speaker))
    assert estimate(2 * at_500_hz(speaker) + takes(speaker)).warp == pytest.approx(calm.warp, abs=0.02)
    alone = estimate(at_500_hz(speaker))
    assert abs(alone.warp - calm.warp) < max(0.03, 3 * alone.uncertainty) and alone.warp <= 1.02
    assert "unusual_voice" in alone.flags


def test_whispers_are_flagged_alone_and_dropped_beside_speech(estimate):
    voiced, whispers = takes("fjam"), list(map(whispered, takes("fjam")))
    alone = estimate(whispers)
    assert alone.flags and alone.uncertainty >= 0.08
    assert estimate(2 * whispers + voiced).warp == pytest.approx(estimate(voiced).warp, abs=0.02)


def test_a_childs_word_with_no_pause_round_it_is_speech():
    found = []
    for samples in (each for speaker in SPEAKERS[:4] for each in takes(speaker)):
        loudest = np.convolve(samples**2, np.ones(3000), "valid").argmax()
        word = signal.resample_poly(samples[max(loudest - 1500, 0) :][:6000], 10, 14)
        found.append(estimate_warp(word, RATE))
    assert not any("no_speech" in each.flags for each in found)
    assert np.median([each.warp for each in found]) == pytest.approx(0.9 / 1.4, abs=0.06)


def test_a_vowel_that_is_as_steady_as_noise_is_speech_but_the_noise_is_not():
    vowels, noises = [], []
    for seed, samples in enumerate(each for speaker in SPEAKERS[:4] for each in takes(speaker)):
        vowel = samples[np.convolve(samples**2, np.ones(2400), "valid").argmax() :][:2400]
        steady = vowel / np.sqrt(ndimage.uniform_filter1d(vowel**2.0, 400)) / 10
        vowels.append("no_speech" in estimate_warp(steady, RATE).flags)
        noise = signal.lfilter([1], [1, -(seed % 10) / 10], np.random.default_rng(seed).normal(0, 0.02, 8000))
        noises.append("no_speech" in estimate_warp(noise, RATE).flags)
    assert np.mean(vowels) < 0.15 and all(noises)


@pytest.mark.parametrize("step", [2, 10])
def test_a_vad_that_chooses_scattered_frames_loses_no_speech(step):
    feats = np.concatenate([DEFAULT_EXTRACTOR.compute(each) for each in takes("fash")])
    found = adults().estimate(Speech(feats, voiced=np.arange(len(feats)) % step == 0))
    assert found.warp == pytest.approx(adults().estimate(feats).warp, abs=0.03) and not found.flags


def test_loud_words_with_no_pause_round_them_are_not_faint():
    words = [each[max(np.abs(each).argmax() - 1800, 0) :][:3600] for each in takes("fash")]
    found = estimate_warp([takes("fash")[3], *words], RATE)
    assert found.used_seconds > estimate_warp(takes("fash")[3], RATE).used_seconds + 0.18 * (len(words) - 1)


def test_only_the_stretches_that_are_used_may_vote():
    hiss = np.random.default_rng(0).normal(0, 5, 10 * RATE)
    far = [each / 16 * np.std(takes("fash")[2]) / np.std(each) for each in takes("marh") + takes("mjwl")]
    waves = [each + hiss[: len(each)] for each in takes("fash")[:6] + far]
    voted, summed = (estimate_warp(waves, RATE, search=each).warp for each in ("vote", "ml"))
    assert voted == pytest.approx(summed, abs=0.04) and summed < 0.93


def test_women_on_the_telephone_are_not_taken_to_wail():
    telephone = signal.butter(6, [300, 3400], "band", fs=RATE, output="sos")
    for speaker in SPEAKERS[:4]:
        found = adults().estimate(
            [DEFAULT_EXTRACTOR.compute(signal.sosfilt(telephone, each)) for each in takes(speaker)]
        )
        assert not found.flags and found.uncertainty < 0.05
