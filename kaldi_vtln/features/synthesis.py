"""Synthetic speech from a vocal tract of known length: pulses or noise through resonances."""

import numpy as np

from kaldi_vtln.arrays import Array

SAMPLE_RATE_HZ = 16000
# The numbers in this file only have to give something like vowels. No measurement is recorded for them.
STANDARD_TRACT_CM = 17.0
# F1 to F3 of ten vowels, for the standard tract.
_VOWELS_HZ = np.array(
    [
        [280, 2250, 2950],
        [400, 1950, 2550],
        [530, 1820, 2480],
        [660, 1700, 2400],
        [720, 1100, 2450],
        [570, 850, 2400],
        [440, 1020, 2250],
        [310, 880, 2250],
        [630, 1200, 2400],
        [490, 1350, 1700],
    ]
)
_UPPER_HZ = np.arange(3500, 14000, 1000)  # the higher formants, which are those of a uniform tube


def _sound(formants_hz: Array, source: Array) -> Array:
    """Filter a source through resonances at the formants, scale it to unit variance, and fade its ends."""
    hz = np.fft.rfftfreq(len(source), 1 / SAMPLE_RATE_HZ)[:, None]
    widths_hz = 50 + 0.05 * formants_hz
    response = (
        widths_hz / (widths_hz + 2j * (hz - formants_hz)) * (formants_hz[0] / formants_hz) ** 0.7
    ).sum(1)
    sound = np.fft.irfft(np.fft.rfft(source) * response, len(source))
    fade = np.minimum(1, np.minimum(np.arange(len(sound)), np.arange(len(sound))[::-1]) / 240)
    return fade * sound / sound.std()


def utterance(
    tract_cm: float, pitch_hz: float, random: np.random.Generator, *, num_sounds: int = 14
) -> Array:
    """Synthesise a string of random vowels with a pause at each end, as 16-bit samples.

    The formants are in inverse proportion to `tract_cm`, and the pitch wanders round `pitch_hz`.
    """
    pause = np.zeros(SAMPLE_RATE_HZ // 4)
    parts = [pause]
    for vowel in random.integers(len(_VOWELS_HZ), size=num_sounds):
        formants_hz = np.concatenate([_VOWELS_HZ[vowel] * random.normal(1, 0.03, 3), _UPPER_HZ])
        length = 160 * random.integers(10, 20)
        first_hz, last_hz = pitch_hz * random.normal(1, 0.1, 2)
        cycles = np.cumsum(np.linspace(first_hz, last_hz, length)) / SAMPLE_RATE_HZ
        source = np.diff(np.floor(cycles), prepend=0) + 0.02 * random.standard_normal(length)
        parts.append(random.uniform(1000, 3000) * _sound(formants_hz * STANDARD_TRACT_CM / tract_cm, source))
    samples = np.concatenate([*parts, pause])
    return np.clip(samples + 5 * random.standard_normal(len(samples)), -32768, 32767).astype(np.int16)
