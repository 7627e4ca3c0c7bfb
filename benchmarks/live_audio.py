"""`StreamingWarper` against the offline route, and its cost (the "Streaming" of accuracy.md and speed.md).

python benchmarks/live_audio.py corpora --parts fixed clicks ends noise cost hour
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pickle
import time
from collections.abc import Callable, Iterator

import numpy as np
from common import table
from real_voices import RATE, Corpora, Files, run_parts, samples_of, takes
from scipy import signal

import kaldi_vtln
from kaldi_vtln.warp.envelope import AudioWarp
from kaldi_vtln.warp.live_envelope import LiveEnvelope

RATES = (8000, 16000, 44100, 48000)
STREAMS = 20  # that take turns on one core
SECONDS = (1, 2, 5, 10)


def joined(speakers: Files, seconds: float) -> Iterator[np.ndarray]:
    """Give each speaker's recordings end to end, up to so many seconds."""
    return (np.concatenate(takes(files))[: round(seconds * RATE)] for files in speakers.values())


def as_pcm(samples: np.ndarray, rate: int) -> np.ndarray:
    return np.rint(32768 * signal.resample_poly(samples, rate, RATE)).clip(-32768, 32767).astype(np.int16)


def streamed(warper: kaldi_vtln.StreamingWarper, samples: np.ndarray, most: int) -> tuple[np.ndarray, int]:
    """Warp in chunks of random sizes, and give the result with the most samples that were held back."""
    random, parts, given, held, most_held = np.random.default_rng(0), [], 0, 0, 0
    while given < len(samples):
        chunk = samples[given : given + random.integers(most + 1)]
        parts.append(warper.process(chunk))
        given, held = given + len(chunk), held + len(chunk) - len(parts[-1])
        most_held = max(most_held, held)
    return np.concatenate([*parts, warper.flush()]), most_held


def fixed(corpora: Corpora) -> None:
    waves = [*list(joined(corpora.an4(), 4))[::4], *joined(corpora.librispeech(), 4)]
    random = np.random.default_rng(0)
    telephone = signal.firwin(401, [300, 3400], pass_zero=False, fs=RATE)
    conditions: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
        "clean": (RATE, np.asarray),
        "noise at 5 dB": (RATE, lambda x: x + random.normal(0, x.std() / 10**0.25, len(x))),
        "60 dB quieter": (RATE, lambda x: x / 1000),
        "300 to 3,400 Hz": (RATE, lambda x: signal.fftconvolve(x, telephone, "same")),
        "offset of 0.1": (RATE, lambda x: x + 0.1),
        "clipped": (RATE, lambda x: np.clip(3 * x / np.abs(x).max(), -1, 1)),
    }
    for rate in sorted(set(RATES) - {RATE}):
        conditions[f"16 bits at {rate / 1000:g} kHz"] = rate, lambda x, rate=rate: as_pcm(x, rate)

    def row(name: str) -> list[object]:
        (rate, change), decibels, delays = conditions[name], [], []
        for samples in map(change, waves):
            for warp in (0.7, 0.85, 1.2):
                new, held = streamed(kaldi_vtln.StreamingWarper(rate, warp), samples, rate // 50)
                wanted = kaldi_vtln.warp_audio(samples, rate, warp).astype(float)
                decibels.append(10 * np.log10(wanted.var() / np.mean(np.square(new - wanted))))
                delays.append(1000 * held / rate)
        return [name, *(f"{each:.0f}" for each in (np.median(decibels), min(decibels), max(delays)))]

    header = ["audio", "median dB", "worst dB", "most ms held back"]
    table(
        f"The offline result over its difference from a stream's, {len(waves)} speakers",
        header,
        map(row, conditions),
    )


def clicks(corpora: Corpora) -> None:
    """The speech is cut off at 3.5 kHz, so whatever lies above 6 kHz afterwards is a click."""
    low, high = (
        signal.firwin(401, hz, pass_zero=hz < 4000, window=("kaiser", 12), fs=RATE) for hz in (3500, 6000)
    )
    warps, step, found = (0.7, 1.3), RATE // 4, []
    for wave in joined(corpora.an4(), 5):
        samples = signal.fftconvolve(wave, low)
        turns = np.arange(len(samples)) // step % 2
        steady = [streamed(kaldi_vtln.StreamingWarper(RATE, warp), samples, step)[0] for warp in warps]
        envelope, parts = LiveEnvelope(RATE, AudioWarp(1.0)), []
        for start in range(0, len(samples), step):
            envelope.move_to(AudioWarp(warps[turns[start]]))
            parts.append(envelope.process(samples[start : start + step], 1.0))
        versions = (
            kaldi_vtln.warp_audio(samples, RATE, warps[1]),
            steady[1],
            streamed(kaldi_vtln.StreamingWarper(RATE), samples, step)[0],
            np.concatenate([*parts, envelope.finish(1.0)]),
            np.choose(turns, steady),
        )
        peaks = [np.abs(signal.fftconvolve(each, high, "valid")).max() for each in versions]
        found.append(20 * np.log10(np.array(peaks) / samples.std()))
    table(
        f"The highest peak above 6 kHz, in dB over the speech: median / worst of {len(found)} speakers",
        ["`warp_audio`", "fixed", "finding the warp", "jumping between 0.7 and 1.3", "spliced at the jumps"],
        [[f"{a:.0f} / {b:.0f}" for a, b in zip(np.median(found, 0), np.max(found, 0), strict=True)]],
    )


def course(samples: np.ndarray, rate: int = RATE) -> list[float]:
    """Give the warp that is applied at each of `SECONDS`, and then at the end."""
    warper, warps = kaldi_vtln.StreamingWarper(rate), []
    for part in np.split(samples, rate * np.array(SECONDS)):
        warper.process(part)
        warps.append(warper.warp)
    warper.flush()
    return [*warps[:-1], warper.warp]


def ends(corpora: Corpora) -> None:
    groups = {
        "AN4's women and test men": (corpora.an4(), RATE),
        "the same at 8 kHz": (corpora.an4(), 8000),
        "the same at 48 kHz": (corpora.an4(), 48000),
        "speechocean762's children": (corpora.speechocean762(range(13)), RATE),
        "LibriSpeech": (corpora.librispeech(), RATE),
        "Hillenbrand's children, 12 words": (corpora.hillenbrand("bg"), RATE),
    }

    def row(name: str) -> list[object]:
        (speakers, rate), errors = groups[name], []
        for wave in joined(speakers, 40):
            samples = as_pcm(wave, rate)
            errors.append(
                np.array([1, *course(samples, rate)]) - kaldi_vtln.estimate_warp(samples, rate).warp
            )
        samples_of.cache_clear()
        distances = np.abs(errors)
        means = (f"{each:.3f}" for each in distances.mean(0))
        return [f"{name} ({len(errors)})", *means, f"{distances[:, -1].max():.3f}"]

    header = ["speakers", "none (warp 1)", *(f"{each} s" for each in SECONDS), "end", "worst end"]
    table("Mean distance of the applied warp from `estimate_warp`'s", header, map(row, groups))


def noise(corpora: Corpora) -> None:
    sounds = {
        "rain, waves, fire, clocks and engines": corpora.esc10(
            "Rain", "Sea", "Fire", "Clock", "Heli", "Chain"
        ),
        "dogs, roosters and sneezes": corpora.esc10("Dog", "Rooster", "sneeze"),
        "infants' cries": corpora.esc10("Baby"),
    }
    waves = list(joined(corpora.an4(), 15))
    alone = [kaldi_vtln.estimate_warp(wave, RATE).warp for wave in waves]

    def row(name: str) -> list[object]:
        moved, errors = 0, []
        for number, sound in enumerate(takes(sounds[name])):
            warper, warps, own = kaldi_vtln.StreamingWarper(RATE), set(), number % len(waves)
            for chunk in np.array_split(np.r_[np.zeros(RATE), sound * waves[own].std() / sound.std()], 60):
                warper.process(chunk)
                warps.add(warper.warp)
            moved += warps != {1}
            warper.process(waves[own])
            warper.flush()
            errors.append(abs(warper.warp - alone[own]))
        return [name, f"{moved} of {len(errors)}", f"{np.mean(errors):.3f} / {max(errors):.3f}"]

    header = ["sound", "clips that ever move the warp", "mean / worst distance after the speech"]
    table(
        "A second of silence, 5 s of a sound, and 15 s of speech at the same level", header, map(row, sounds)
    )


def cost(corpora: Corpora) -> None:
    """The first seconds are the dearest, since the warp is then estimated most often."""
    waves = [np.resize(wave, 20 * RATE) for wave in joined(corpora.an4(), 20)][:STREAMS]

    def measured(rate: int, warp: float | None) -> str:
        sounds, size = [as_pcm(wave, rate).tobytes() for wave in waves], 2 * rate // 100
        warpers, calls = [kaldi_vtln.StreamingWarper(rate, warp) for _ in sounds], []
        began = time.process_time()
        for start in range(0, len(sounds[0]), size):
            for warper, sound in zip(warpers, sounds, strict=True):
                warper.process(sound[start : start + size])
                calls.append(time.process_time())
        share, longest = (calls[-1] - began) / (20 * STREAMS), np.percentile(np.diff(calls), 99.9)
        return f"{1000 * share:.0f} ms, {int(1 / share)} streams; {1000 * longest:.0f} ms"

    table(
        f"CPU for a second, in the first 20 s of {STREAMS} streams of 10 ms chunks; a call's 99.9th centile",
        ["rate", "fixed warp", "finding it"],
        ([f"{rate / 1000:g} kHz", measured(rate, 0.85), measured(rate, None)] for rate in RATES),
    )


def hour(corpora: Corpora) -> None:
    """One speaker goes on for an hour, at a level that changes a little so that nothing repeats exactly."""
    (wave, *_), random = joined(corpora.librispeech(), 60), np.random.default_rng(0)
    warper, costs, sizes = kaldi_vtln.StreamingWarper(RATE), [], []
    for _ in range(60):
        minute = np.resize(np.roll(wave, random.integers(len(wave))), 60 * RATE) * random.uniform(0.7, 1)
        chunks, began = np.split(as_pcm(minute, RATE), 3000), time.process_time()
        for chunk in chunks:
            warper.process(chunk)
        costs.append(1000 * (time.process_time() - began) / 60)
        sizes.append(len(pickle.dumps(warper)) / 1e6)
    spans = [(0, 5), (5, 10), (25, 30), (55, 60)]
    table(
        "An hour at 16 kHz in 20 ms chunks, finding the warp",
        ["minutes", "CPU ms for a second", "MB of state"],
        ([f"{a} to {b}", float(np.mean(costs[a:b])), max(sizes[a:b])] for a, b in spans),
    )


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (fixed, clicks, ends, noise, cost, hour)})
