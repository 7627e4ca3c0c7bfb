"""The speech that the networks learn to keep: corpora, changed in pitch and pace, and synthesisers."""

import io
import subprocess
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from channels import RATE, Random, between
from scipy import signal
from sounds import times

from kaldi_vtln.features import synthesis
from kaldi_vtln.formats.kaldi.text import read_table

_LANGUAGES = ["en", "en-us", "de", "fr", "es", "it", "ru", "pl", "fi", "tr", "hi", "cmn", "vi", "sw", "pt"]


def files_of(data_dirs: list[Path]) -> dict[str, list[Path]]:
    """Each speaker's."""
    files = defaultdict(list)
    for data in data_dirs:
        speakers = read_table(data / "utt2spk")
        for key, path in read_table(data / "wav.scp").items():
            files[f"{data}/{speakers[key]}"].append(Path(path))
    return dict(files)


def _sox(wave: np.ndarray, *effects: object) -> np.ndarray:
    raw = ["-t", "f32", "-r", str(RATE), "-c", "1", "-"]
    given = (0.5 * wave / np.abs(wave).max()).astype(np.float32).tobytes()
    done = subprocess.run(
        ["sox", "-R", *raw, *raw, *map(str, effects)], input=given, capture_output=True, check=True
    )
    return np.frombuffer(done.stdout, np.float32)


def trimmed(wave: np.ndarray) -> np.ndarray:
    """Learners leave long pauses at each end."""
    power = wave[: len(wave) // 800 * 800].reshape(-1, 800).var(1)
    loud = np.flatnonzero(power > power.max() / 300)
    return wave[800 * max(loud[0] - 5, 0) : 800 * (loud[-1] + 6)] - wave.mean()


def recorded(paths: list[Path], random: Random) -> Iterator[np.ndarray]:
    """As it is; higher, as from a child, at a child's pace; and drawn out."""
    wave = np.concatenate([trimmed(soundfile.read(path, dtype="float32")[0]) for path in paths])
    yield wave
    yield wave
    for speed, pace, seconds in (
        (random.uniform(0.85, 1.3), random.uniform(0.7, 1.3), 15),
        (random.uniform(1.2, 1.7), random.uniform(0.55, 1.1), 20),
        (random.uniform(1.25, 1.65), None, 30),
        (random.uniform(0.9, 1.6), between(random, 0.2, 0.6), 5),
    ):
        part = np.roll(wave, random.integers(len(wave)))[: seconds * RATE]
        yield _sox(part, "speed", speed, "rate", RATE, *(["tempo", "-s", pace / speed] if pace else []))


def espeak(random: Random) -> np.ndarray:
    voice = f"{random.choice(_LANGUAGES)}+{random.choice(['m1', 'm3', 'm7', 'f1', 'f2', 'f4', 'klatt', ''])}"
    syllables = [random.choice(list("bdfghklmnprstvw")) + random.choice(list("aeiou")) for _ in range(40)]
    text = "".join(each + random.choice(["", "", "", " ", "n ", "s ", ", "]) for each in syllables)
    options = [
        "-v",
        voice.rstrip("+"),
        "-p",
        str(random.integers(20, 99)),
        "-s",
        str(random.integers(100, 200)),
    ]
    done = subprocess.run(["espeak-ng", "--stdout", *options, text], capture_output=True, check=True)
    return signal.resample_poly(soundfile.read(io.BytesIO(done.stdout))[0], 320, 441).astype(np.float32)


def demo_vowels(random: Random) -> np.ndarray:
    tract_cm = random.uniform(11, 20)
    pitch_hz = 110 * (synthesis.STANDARD_TRACT_CM / tract_cm) ** 2 * between(random, 0.8, 1.4)
    return synthesis.utterance(tract_cm, pitch_hz, random, num_sounds=30).astype(np.float32)


def held_vowels(random: Random) -> np.ndarray:
    """Glottal pulses through formants. Pitch, level and formants waver, as no machine's do."""
    scale, parts = random.uniform(0.9, 1.5), []
    pitch_hz, tilt = 115 * scale**2.5 * between(random, 0.75, 1.5), random.uniform(0.6, 0.97)
    for _ in range(4):
        time = times(between(random, 0.25, 3))

        def waver(per_second: float, time: np.ndarray = time) -> np.ndarray:
            return np.interp(time * per_second, np.arange(1000), random.normal(size=1000))

        hz = pitch_hz * np.exp(
            between(random, 0.005, 0.04) * waver(3) + between(random, 0.003, 0.015) * waver(100)
        )
        hz *= 1 + random.normal(-0.03, 0.07) * time / time[-1] + random.choice([0, 0.015]) * np.sin(34 * time)
        phase, count = np.pi * np.cumsum(hz) / RATE + 0.1, 2 * int(RATE / 2 / hz.max()) + 1
        pulses = np.sin(count * phase) / np.sin(phase) - 1
        source = signal.lfilter([1], [1, -tilt], pulses / pulses.std())
        source += between(random, 0.01, 0.15) * random.normal(size=len(time))
        source *= np.exp(between(random, 0.03, 0.2) * waver(4) + between(random, 0.01, 0.08) * waver(80))
        first = random.uniform(270, 780)
        formants = scale * np.array([first, random.uniform(first + 400, 2600 - first), 2600, 3500, 4500])
        ends, widths = [], random.uniform(0.7, 1.6)
        for _ in range(2):
            sound = source
            for formant in formants * random.normal(1, 0.025, 5):
                radius = np.exp(-np.pi * widths * (50 + 0.04 * formant) / RATE)
                poles = [1, -2 * radius * np.cos(2 * np.pi * formant / RATE), radius**2]
                sound = signal.lfilter([sum(poles)], poles, sound)
            ends.append(sound / sound.std())
        share = np.clip(0.5 + 0.3 * waver(2), 0, 1)
        fade = np.minimum(
            1, np.minimum(time / between(random, 0.02, 0.1), time[::-1] / between(random, 0.04, 0.2))
        )
        parts += [fade * (share * ends[0] + (1 - share) * ends[1]), 0 * times(random.uniform(0.1, 0.7))]
    return np.concatenate(parts).astype(np.float32)
