"""Synthetic sounds, and measures of their pitch and formants."""

import numpy as np
from scipy import signal

from kaldi_vtln.features import synthesis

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


def speech(tract_cm=15.0, seed=0, sounds=14):
    pitch_hz = 110 * (17 / tract_cm) ** 2
    return synthesis.utterance(tract_cm, pitch_hz, np.random.default_rng(seed), num_sounds=sounds)
