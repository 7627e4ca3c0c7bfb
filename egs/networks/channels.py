"""What happens to a sound before it is features: random rooms, noise, codecs and front ends."""

import io
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import soundfile
from scipy import fft, signal

from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.front_end import FrontEnd

RATE = 16000
STEP = RATE // 100
Random = np.random.Generator


def between(random: Random, low: float, high: float) -> float:
    """Evenly on a log scale."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def pick(options, random: Random):
    return options[random.integers(len(options))]


def powers(wave: np.ndarray) -> np.ndarray:
    """Of each 10 ms."""
    return np.square(wave[: len(wave) // STEP * STEP].reshape(-1, STEP)).mean(1)


def levelled(wave: np.ndarray) -> np.ndarray:
    """So that its louder parts have a power of 1."""
    own = powers(np.pad(wave, (0, STEP)))
    return wave / np.sqrt(own[own >= own.max() / 100].mean() + 1e-20)


def excerpt(wave: np.ndarray, seconds: float, random: Random) -> np.ndarray:
    return wave[random.integers(max(len(wave) - int(seconds * RATE), 1)) :][: int(seconds * RATE)]


def _filtered(wave: np.ndarray, gains) -> np.ndarray:
    size = fft.next_fast_len(len(wave) + 400, real=True)
    spectrum = fft.rfft(wave.astype(np.float32), size)
    return fft.irfft(spectrum * gains(fft.rfftfreq(size, 1 / RATE).astype(np.float32)), size)[: len(wave)]


def coloured(wave: np.ndarray, db: float, random: Random) -> np.ndarray:
    knots = np.exp(db / 8.7 * (random.normal(size=8) + random.normal() * np.linspace(-1, 1, 8)))
    return _filtered(wave, lambda hz: np.interp(hz, [0, 150, 400, 800, 1500, 2600, 4500, 8000], knots))


def in_a_room(wave: np.ndarray, random: Random) -> np.ndarray:
    size = int(between(random, 0.15, 1.2) * RATE)
    tail = random.normal(size=size) * np.logspace(0, -3, size)
    response = np.r_[1, np.zeros(80), between(random, 0.2, 2) * tail / np.linalg.norm(tail)]
    return signal.fftconvolve(wave.astype("f4"), response.astype("f4"))[: len(wave) + size // 2]


def steady_noise(size: int, random: Random) -> np.ndarray:
    noise = signal.lfilter(
        [1], [1, -pick([0, 0, 0.7, 0.95, 0.99], random)], random.standard_normal(size, "f4")
    )
    noise /= noise.std()
    if random.random() < 0.15:
        phase = 2 * np.pi * pick([50, 60, 100, 120], random) / RATE * np.arange(RATE)
        hum = sum(random.random() * np.sin(n * phase) / n for n in range(1, random.integers(2, 8)))
        noise += between(random, 1, 20) * np.resize(hum, size)
    return noise / noise.std()


def within(wave: np.ndarray, band_hz: tuple[int, int] | None) -> np.ndarray:
    if band_hz is None:
        return wave
    low, high = band_hz
    return _filtered(
        wave, lambda hz: np.interp(hz, [low - 50, low + 50, high - 100, high + 100], [0, 1, 1, 0])
    )


def through_a_channel(wave: np.ndarray, band_hz: tuple[int, int] | None, random: Random) -> np.ndarray:
    if random.random() < 0.4:
        wave = coloured(wave, 4, random)
    if random.random() < 0.12:
        wave = wave.clip(*np.array([-1, 1]) * (np.percentile(np.abs(wave), random.uniform(85, 99.9)) + 1e-3))
    wave = within(wave, band_hz)
    wave = wave / (np.abs(wave).max() + 1e-9)
    if random.random() < 0.1:  # mu-law
        wave = np.sign(wave) * np.expm1(np.round(np.log1p(255 * np.abs(wave)) * 23) / 23) / 255
    if random.random() < 0.06:
        file, quality = io.BytesIO(), random.uniform(0.6, 0.95)
        soundfile.write(file, 0.8 * wave, RATE, format="MP3", compression_level=quality)
        decoded = soundfile.read(io.BytesIO(file.getvalue()))[0]
        wave = decoded if len(decoded) == len(wave) else wave
    return between(random, 1500, 32000) * wave


def random_front_end(rate: int, shift_ms: float, random: Random) -> FrontEnd:
    kind = pick(["mfcc", "mfcc", "mfcc", "plp", "fbank", "fbank"], random)
    bins = pick([23, 24, 40, 40, 64, 80, 80] if kind == "fbank" else [23, 23, 23, 23, 15, 26, 30, 40], random)
    low, high = pick([(20, 0)] * 5 + [(40, -200), (20, -400), (125, 3800), (300, 3400)], random)
    return FrontEnd(
        kind=kind,
        sample_rate_hz=rate,
        num_mel_bins=min(bins, 40) if rate == 8000 or 0 < high < 4000 else bins,
        num_ceps=pick([13, 13, 13, min(20, bins), bins], random) if kind == "mfcc" else 13,
        low_freq_hz=low,
        high_freq_hz=high if rate <= RATE else 0,
        use_energy=bool(random.random() < (0.15 if kind == "fbank" else 0.45)),
        use_power=bool(kind != "fbank" or random.random() < 0.85),
        frame_shift_ms=shift_ms,
    )


@cache
def _filterbank(front_end: FrontEnd, frame_length_ms: float) -> np.ndarray:
    return Extractor(front_end, Framing(frame_length_ms)).filterbanks(front_end.edges_mel[None])


class Spectra(NamedTuple):
    """A recording's frames, at a rate and a shift."""

    power: np.ndarray
    log_energy: np.ndarray
    rate: int
    shift_ms: float
    framing: Framing

    @classmethod
    def of(cls, wave: np.ndarray, random: Random) -> "Spectra":
        rate = pick([8000] * 4 + [RATE] * 13 + [22050, 44100, 48000], random)
        shift_ms = pick([10.0] * 14 + [8.0, 12.5, 15.0, 20.0, 20.0, 30.0], random)
        wave = signal.resample_poly(wave.astype("f4"), rate, RATE)
        if rate > RATE and random.random() < 0.5:  # something above 8 kHz that follows the sound
            wave += (
                between(random, 0.003, 0.1)
                * np.diff(wave, prepend=0)
                * random.standard_normal(len(wave), "f4")
            )
        framing = Framing(
            frame_length_ms=pick([25.0] * 6 + [20.0, 32.0], random),
            dither=0,
            window_type=pick(["povey"] * 4 + ["hamming", "hanning"], random),
            preemphasis_coefficient=pick([0.97] * 9 + [0.0], random),
        )
        wave = wave + random.standard_normal(len(wave), "f4") if random.random() < 0.4 else wave
        plain = Extractor(FrontEnd(sample_rate_hz=rate, frame_shift_ms=shift_ms), framing)
        frames, energy = map(np.concatenate, zip(*plain.frames(wave.round(), seed=0), strict=True))
        power = np.abs(fft.rfft(frames.astype("f4"), plain.fft_size)[:, :-1]) ** 2
        return cls(power, energy, rate, shift_ms, framing)

    def features(self, front_end: FrontEnd) -> np.ndarray:
        plain = replace(front_end, use_energy=False, frame_shift_ms=10.0)
        bank = _filterbank(plain, self.framing.frame_length_ms)
        return Extractor(front_end, self.framing).features(self.power, self.log_energy, bank)[0]
