"""Random recordings of speech, tones and music, with a label for each 10 ms, in random front ends."""

import io
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import soundfile
from scipy import fft, ndimage, signal
from sounds import RATE, SIGNALS, Random, between, synthesised_music, times

from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.sound_classes import OTHER, PAUSE, SPEECH, to_bands, traits

STEP = RATE // 100
UNSURE = -100  # a label that torch leaves out of the loss


@dataclass
class Sources:
    talkers: list[list[np.ndarray]]  # a list of recordings for each person
    synthetic: list[list[np.ndarray]]  # the same for each synthesiser
    songs: np.ndarray


def pick(options, random: Random):
    return options[random.integers(len(options))]


def _powers(wave: np.ndarray) -> np.ndarray:
    """Of each 10 ms."""
    return np.square(wave[: len(wave) // STEP * STEP].reshape(-1, STEP)).mean(1)


def _levelled(wave: np.ndarray) -> np.ndarray:
    """So that its louder parts have a power of 1."""
    powers = _powers(np.pad(wave, (0, STEP)))
    return wave / np.sqrt(powers[powers >= powers.max() / 100].mean() + 1e-20)


def _excerpt(wave: np.ndarray, seconds: float, random: Random) -> np.ndarray:
    return wave[random.integers(max(len(wave) - int(seconds * RATE), 1)) :][: int(seconds * RATE)]


def _filtered(wave: np.ndarray, gains) -> np.ndarray:
    size = fft.next_fast_len(len(wave) + 400, real=True)
    spectrum = fft.rfft(wave.astype(np.float32), size)
    return fft.irfft(spectrum * gains(fft.rfftfreq(size, 1 / RATE).astype(np.float32)), size)[: len(wave)]


def _coloured(wave: np.ndarray, db: float, random: Random) -> np.ndarray:
    knots = np.exp(db / 8.7 * (random.normal(size=8) + random.normal() * np.linspace(-1, 1, 8)))
    return _filtered(wave, lambda hz: np.interp(hz, [0, 150, 400, 800, 1500, 2600, 4500, 8000], knots))


def _in_a_room(wave: np.ndarray, random: Random) -> np.ndarray:
    size = int(between(random, 0.15, 1.2) * RATE)
    tail = random.normal(size=size) * np.logspace(0, -3, size)
    response = np.r_[1, np.zeros(80), between(random, 0.2, 2) * tail / np.linalg.norm(tail)]
    return signal.fftconvolve(wave.astype("f4"), response.astype("f4"))[: len(wave) + size // 2]


def _speech(voice: np.ndarray, seconds: float, random: Random) -> np.ndarray:
    """A sentence, or a word's worth round the loudest part of one."""
    wave = _excerpt(voice, max(seconds, 1.5), random)
    if seconds < 1:
        first = STEP * _powers(wave).argmax() - int(random.uniform(0.2, 0.6) * seconds * RATE)
        wave = wave[max(first, 0) :][: int(seconds * RATE)]
        wave = wave * signal.windows.tukey(len(wave), random.uniform(0, 0.4))
    return wave


def _music(sources: Sources, seconds: float, random: Random) -> np.ndarray:
    if random.random() < 0.3:
        return synthesised_music(seconds, random)
    wave = _excerpt(pick(sources.songs, random), seconds, random)
    if random.random() < 0.4:
        places = np.arange(0, len(wave) - 1, between(random, 0.7, 1.4))
        wave = np.interp(places, np.arange(len(wave)), wave)
    if random.random() < 0.25:  # samples and synthesisers together
        layer = synthesised_music(seconds, random) if random.random() < 0.5 else pick(sources.songs, random)
        wave = _levelled(wave) + between(random, 0.3, 1.5) * _levelled(np.resize(layer, len(wave)))
    if random.random() < 0.15:  # overdriven
        wave = np.tanh(between(random, 0.5, 4) * _levelled(wave))
    if random.random() < 0.15:  # an echo
        delay = int(random.uniform(0.1, 0.4) * RATE)
        wave = wave + 0.5 * np.pad(wave, (delay, 0))[: len(wave)]
    if random.random() < 0.15:  # a filter that opens and closes
        dull = signal.lfilter(*signal.butter(2, between(random, 200, 1500), fs=RATE), wave)
        wave = dull + (wave - dull) * np.sin(between(random, 1, 15) / RATE * np.arange(len(wave))) ** 2
    return _coloured(wave, 5, random)


def _other(sources: Sources, seconds: float, random: Random) -> np.ndarray:
    wave = (
        _music(sources, seconds, random) if random.random() < 0.55 else pick(SIGNALS, random)(seconds, random)
    )
    return _levelled(_in_a_room(wave, random) if random.random() < 0.2 else wave)


def _rustle(seconds: float, random: Random) -> np.ndarray:
    """Bursts of noise, or a bang. The level alone deals with those, so they count as pause."""
    time = times(seconds)
    shape = (
        np.exp(-between(random, 8, 200) * time)
        if random.random() < 0.5
        else np.sin(between(random, 3, 20) * time) > 0
    )
    return _levelled(_coloured(random.normal(size=len(time)), random.uniform(0, 8), random) * shape)


def _noise(size: int, random: Random) -> np.ndarray:
    noise = signal.lfilter(
        [1], [1, -pick([0, 0, 0.7, 0.95, 0.99], random)], random.standard_normal(size, "f4")
    )
    noise /= noise.std()
    if random.random() < 0.15:
        phase = 2 * np.pi * pick([50, 60, 100, 120], random) / RATE * np.arange(RATE)
        hum = sum(random.random() * np.sin(n * phase) / n for n in range(1, random.integers(2, 8)))
        noise += between(random, 1, 20) * np.resize(hum, size)
    return noise / noise.std()


def _within(wave: np.ndarray, band_hz: tuple[int, int] | None) -> np.ndarray:
    if band_hz is None:
        return wave
    low, high = band_hz
    return _filtered(
        wave, lambda hz: np.interp(hz, [low - 50, low + 50, high - 100, high + 100], [0, 1, 1, 0])
    )


def _channel(wave: np.ndarray, band_hz: tuple[int, int] | None, random: Random) -> np.ndarray:
    if random.random() < 0.4:
        wave = _coloured(wave, 4, random)
    if random.random() < 0.12:
        wave = wave.clip(*np.array([-1, 1]) * (np.percentile(np.abs(wave), random.uniform(85, 99.9)) + 1e-3))
    wave = _within(wave, band_hz)
    wave = wave / (np.abs(wave).max() + 1e-9)
    if random.random() < 0.1:  # mu-law
        wave = np.sign(wave) * np.expm1(np.round(np.log1p(255 * np.abs(wave)) * 23) / 23) / 255
    if random.random() < 0.06:
        file, quality = io.BytesIO(), random.uniform(0.6, 0.95)
        soundfile.write(file, 0.8 * wave, RATE, format="MP3", compression_level=quality)
        decoded = soundfile.read(io.BytesIO(file.getvalue()))[0]
        wave = decoded if len(decoded) == len(wave) else wave
    return between(random, 1500, 32000) * wave


def scene(sources: Sources, random: Random) -> tuple[np.ndarray, np.ndarray]:
    """Samples, and a label for each 10 ms."""
    voice = pick(pick(sources.talkers if random.random() < 0.84 else sources.synthetic, random), random)
    loudness = np.sqrt(np.quantile(_powers(_excerpt(voice, 6, random)), 0.85)) + 1e-9
    share, has_room, parts = pick([0, 0.5, 0.5, 0.5, 1, 1], random), random.random() < 0.2, []
    while sum(len(wave) for _, wave in parts) < 4.5 * RATE:
        if random.random() < 0.04:
            parts.append((PAUSE, between(random, 0.1, 3) * _rustle(random.uniform(0.3, 3), random)))
        elif random.random() < share:
            wave = _speech(voice, between(random, 0.3, 6), random) / loudness
            parts.append((SPEECH, _in_a_room(wave, random) if has_room else wave))
        else:
            seconds = between(random, 0.25, 6) if share else random.uniform(3, 6)
            parts.append((OTHER, between(random, 0.15, 8) * _other(sources, seconds, random)))
        if random.random() < 0.6:
            parts.append((PAUSE, 0 * times(between(random, 0.05, 1.2))))
    parts = parts[-1:] + parts[:-1] if random.random() < 0.5 else parts
    rustle, speech, other = (
        np.concatenate([wave * (kind == each) for kind, wave in parts]) for each in range(3)
    )
    floor = (
        between(random, 0.02, 0.4)
        if random.random() < 0.4
        else between(random, 3e-4, 0.02) * (random.random() < 0.8)
    )
    floor = min(floor, 0.4 * np.sqrt(_powers(speech + other).max() / 4))
    band_hz = pick([None] * 7 + [(0, 3800), (300, 3400), (200, 3600), (0, 5500)], random)
    talk, sound = _powers(speech), ndimage.uniform_filter1d(_powers(_within(other, band_hz)), 2)
    labels = np.where(talk > max(floor**2, 0.01), SPEECH, np.where(talk > 0, UNSURE, PAUSE))
    labels[(talk > 0) & (talk < max(floor**2 / 4, 1e-3))] = PAUSE
    labels[sound > max(floor**2 / 10, 1e-6)] = UNSURE
    labels[sound > max(2 * floor**2, 1e-3)] = OTHER
    if share == 1 and random.random() < 0.15:  # speech over music is still speech
        bed = between(random, 0.03, 0.3) * _levelled(_music(sources, len(other) / RATE, random))[: len(other)]
        other[: len(bed)] += bed
        labels[labels == PAUSE] = UNSURE
    elif share == 1 and random.random() < 0.15:  # a loud beep over speech is not
        beep, start = (
            between(random, 2, 8) * _levelled(pick(SIGNALS[:4], random)(0.3, random)),
            random.integers(3 * RATE),
        )
        other[start : start + len(beep)] += beep
        labels[_powers(other) > 1] = OTHER
    return _channel(rustle + speech + other + floor * _noise(len(speech), random), band_hz, random), labels


def _front_end(rate: int, shift_ms: float, random: Random) -> FrontEnd:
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


def examples(wave: np.ndarray, labels: np.ndarray, random: Random, count: int = 3):
    """In `count` front ends: the bands and the label of each 10 ms, and the traits."""
    rate = pick([8000] * 4 + [RATE] * 13 + [22050, 44100, 48000], random)
    shift_ms = pick([10.0] * 14 + [8.0, 12.5, 15.0, 20.0, 20.0, 30.0], random)
    wave = signal.resample_poly(wave.astype("f4"), rate, RATE)
    if rate > RATE and random.random() < 0.5:  # something above 8 kHz that follows the sound
        wave += (
            between(random, 0.003, 0.1) * np.diff(wave, prepend=0) * random.standard_normal(len(wave), "f4")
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
    hop = int(rate * 0.001 * shift_ms) / rate
    labels = labels[np.minimum(100 * hop * np.arange(len(power)) + 1.25, len(labels) - 1).astype(int)]
    for _ in range(count):
        front_end = _front_end(rate, shift_ms, random)
        bank = _filterbank(replace(front_end, use_energy=False, frame_shift_ms=10.0), framing.frame_length_ms)
        feats = Extractor(front_end, framing).features(power, energy, bank)[0]
        if random.random() < 0.06:
            feats = feats - feats.mean(0)
        if OTHER not in labels and front_end.kind == "mfcc" and random.random() < 0.12:
            feats = _misread(feats, front_end, random)
        rows = (np.arange(int(len(feats) * front_end.frame_weight)) / front_end.frame_weight).astype(int)
        bands = (feats[rows] @ to_bands(front_end).T).astype(np.float32)
        yield bands, labels[rows].astype(np.int8), traits(front_end)


def _misread(feats: np.ndarray, front_end: FrontEnd, random: Random) -> np.ndarray:
    """After variance normalisation, or as small as PLP. Such speech must reach the check that says so."""
    if random.random() < 0.5:
        return (feats - feats.mean(0)) / (feats.std(0) + 1e-3)
    scales = np.full(front_end.dim, between(random, 0.03, 0.1))
    scales[0] = 1 if front_end.use_energy else 0.07
    return feats * scales
