"""Things that happen to recordings. Each takes a speaker's utterances, at 16 kHz on the scale of int16."""

import io
from collections.abc import Callable
from functools import partial

import numpy as np
import soundfile
from scipy import signal

RATE = 16000
Waves = list[np.ndarray]
Random = np.random.Generator


def rms(waves: Waves) -> float:
    return float(np.concatenate(waves).std())


def room_noise(waves: Waves, random: Random) -> np.ndarray:
    """Ten seconds with the spectrum and level of the speaker's quietest tenth."""
    joined = np.concatenate(waves)
    blocks = signal.detrend(joined[: len(joined) // 512 * 512].reshape(-1, 512), type="constant")
    quiet = blocks[np.argsort(blocks.var(1))[: len(blocks) // 10]]
    shape = np.sqrt(signal.periodogram(quiet, window="hann")[1].mean(0))
    spectrum = np.fft.rfft(random.normal(size=10 * RATE))
    noise = np.fft.irfft(spectrum * np.interp(np.linspace(0, 256, len(spectrum)), np.arange(257), shape))
    return noise * quiet.std() / (noise.std() + 1e-9)


def pauses(waves: Waves, random: Random, times: int, *, digital: bool = False, slams: bool = False) -> Waves:
    """Half before each utterance and half after."""
    noise, out = room_noise(waves, random) * (not digital), []
    for wave in waves:
        pause = np.resize(np.roll(noise, random.integers(len(noise))), times * len(wave)) + np.median(
            wave
        ) * (not digital)
        if slams:
            bang = signal.lfilter([1], [1, -0.9], random.normal(size=RATE // 2))
            bang *= np.exp(-np.arange(len(bang)) / (0.05 * RATE))
            pause[len(pause) // 5 :][: len(bang)] += 30000 * bang / np.abs(bang).max()
        out.append(np.insert(pause, len(pause) // 2, wave))
    return out


def one_file(waves: Waves, random: Random, **options: bool) -> Waves:
    return [np.concatenate(pauses(waves, random, 6, **options))]


def hum(waves: Waves, random: Random) -> Waves:
    """Mains hum 20 dB below the speech, right through a file that is mostly pause."""
    (wave,) = one_file(waves, random)
    tone = sum(np.sin(2 * np.pi * 50 * n * np.arange(len(wave)) / RATE) / n for n in (1, 2, 3, 5))
    return [wave + 0.1 * rms(waves) * tone / tone.std()]


def changing_level(waves: Waves, random: Random) -> Waves:
    """The second half of a file that is mostly pause is 20 dB louder than the first."""
    parts = pauses(waves, random, 6)
    return [np.concatenate([part * (0.3 if 2 * n < len(parts) else 3) for n, part in enumerate(parts)])]


def band(waves: Waves, random: Random, low_hz: float, high_hz: float) -> Waves:
    taps = signal.firwin(
        401, [low_hz, high_hz] if low_hz else high_hz, pass_zero=not low_hz, window=("kaiser", 9), fs=RATE
    )
    return [signal.fftconvolve(wave, taps, "same") for wave in waves]


def mp3(waves: Waves, random: Random) -> Waves:
    """At the encoder's lowest quality but one."""

    def coded(wave: np.ndarray) -> np.ndarray:
        file = io.BytesIO()
        soundfile.write(
            file, wave / 32768, RATE, format="MP3", compression_level=0.9, bitrate_mode="CONSTANT"
        )
        return 32768 * soundfile.read(io.BytesIO(file.getvalue()))[0]

    return [coded(wave) for wave in waves]


def noise(waves: Waves, random: Random, snr_db: float, pole: float = 0.0) -> Waves:
    """White, or with a `pole` near 1, a rumble. The signal's level is that of the whole utterances."""
    size = rms(waves) * 10 ** (-snr_db / 20) * np.sqrt(1 - pole**2)
    return [wave + size * signal.lfilter([1], [1, -pole], random.normal(size=len(wave))) for wave in waves]


def reverberation(waves: Waves, random: Random, seconds: float = 0.5) -> Waves:
    """A tail that falls 60 dB in that time, with as much energy as the direct sound."""
    tail = random.normal(size=int(seconds * RATE)) * np.logspace(0, -3, int(seconds * RATE))
    response = np.concatenate([[1], np.zeros(80), tail / np.linalg.norm(tail)]) / np.sqrt(2)
    return [signal.fftconvolve(wave - wave.mean(), response)[: len(wave)] for wave in waves]


def clipping(waves: Waves, random: Random) -> Waves:
    limit = np.percentile(np.abs(np.concatenate(waves)), 95)
    return [wave.clip(-limit, limit) for wave in waves]


CONDITIONS: dict[str, Callable[[Waves, Random], Waves]] = {
    "pauses, 6 times the speech": partial(pauses, times=6),
    "pauses, 20 times": partial(pauses, times=20),
    "digital silence, 6 times": partial(pauses, times=6, digital=True),
    "one unsegmented file": one_file,
    "the same with hum": hum,
    "the same with door slams": partial(one_file, slams=True),
    "the same with a change of level": changing_level,
    "8 kHz speech at 16 kHz": partial(band, low_hz=0, high_hz=3850),
    "low-pass at 5.5 kHz": partial(band, low_hz=0, high_hz=5500),
    "telephone band": partial(band, low_hz=300, high_hz=3400),
    "MP3": mp3,
    "white noise at 15 dB": partial(noise, snr_db=15),
    "white noise at 10 dB": partial(noise, snr_db=10),
    "rumble at 10 dB": partial(noise, snr_db=10, pole=0.95),
    "reverberation": reverberation,
    "5% of samples clipped": clipping,
}
