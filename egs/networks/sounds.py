"""Random sounds that are not speech: signals of telephones and machines, and music. All are at `RATE`."""

import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from channels import RATE, Random, between
from scipy import signal

SONG_SECONDS = 7
# Dial, ringback, busy and fax tones, in Hz.
_CALL_TONES = [
    (350, 440),
    (440, 480),
    (480, 620),
    (400, 450),
    (425,),
    (400,),
    (450,),
    (440,),
    (400, 425, 450),
]
_CALL_TONES += [
    (384, 400, 416),
    (375, 400, 425),
    (1100,),
    (2100,),
    (1400, 2060, 2450, 2600),
    (1000,),
    (1400,),
]
_SCALES = [(0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 10), (0, 3, 5, 7, 10), tuple(range(12))]
_VOICES = (52, 53, 54, 85)  # General MIDI's choirs
_INSTRUMENTS = [program for program in range(119) if program not in _VOICES] + [124]


def times(seconds: float) -> np.ndarray:
    return np.arange(max(1, int(seconds * RATE))) / RATE


def _timbre(random: Random, pure: float = 0.4) -> np.ndarray:
    """The size of each harmonic: a sine, a square, a saw, a triangle, a pulse, or a few at random."""
    n = np.arange(1, 41)
    shapes = [n % 2 / n, n % 2 / n, 1 / n, n % 2 / n**2, np.sin(n * random.uniform(0.2, 1.4)) / n]
    shapes += [random.random(40) / n ** random.uniform(0.5, 2) * (n <= random.integers(2, 12))]
    shapes += [(n <= random.integers(2, 12)) / n]
    return 1.0 * (n == 1) if random.random() < pure else shapes[random.integers(len(shapes))]


def _oscillator(hz: np.ndarray, timbre: np.ndarray, random: Random) -> np.ndarray:
    """Some alias, as the sign of a sine does."""
    count = 40 if random.random() < 0.3 else max(1, min(40, int(RATE / 2 / hz.max())))
    cycle = np.fft.irfft(np.r_[0, -1j * timbre[:count]], 8192)
    return cycle[(8192 * (np.cumsum(hz) / RATE + random.random())).astype(int) % 8192] / cycle.std()


def _gated(sound: np.ndarray, ramp_seconds: float) -> np.ndarray:
    steps = np.arange(1, len(sound) + 1)
    return sound * np.minimum(1, np.minimum(steps, steps[::-1]) / (1 + ramp_seconds * RATE))


def _repeated(make, gap_seconds: float, seconds: float, random: Random) -> np.ndarray:
    parts, ramp, jitter = [], random.choice([0, 0, 0.002, 0.01, 0.04]), random.choice([0, 0.5])
    while sum(map(len, parts)) < seconds * RATE:
        parts += [_gated(make(), ramp), 0 * times(gap_seconds * (1 + jitter * random.uniform(-1, 1)))]
    return np.concatenate(parts[:-1])[: int((seconds + 0.5) * RATE)]


def _chord(hz, seconds: float, timbre: np.ndarray, random: Random) -> np.ndarray:
    return sum(random.uniform(0.7, 1) * _oscillator(each + 0 * times(seconds), timbre, random) for each in hz)


def call_tone(seconds: float, random: Random) -> np.ndarray:
    hz = np.array(_CALL_TONES[random.integers(len(_CALL_TONES))]) * random.choice(
        [1, between(random, 0.7, 1.5)]
    )
    tone = _chord(hz, between(random, 0.15, 4), _timbre(random, 0.9), random)
    if random.random() < 0.25:
        tone *= 1 + random.uniform(0.5, 1) * np.sin(random.uniform(90, 330) * np.arange(len(tone)) / RATE)
    return _repeated(lambda: tone, between(random, 0.1, 2), seconds, random)


def keypad(seconds: float, random: Random) -> np.ndarray:
    length, timbre, jitter = between(random, 0.04, 0.4), _timbre(random, 0.9), random.choice([0, 0.5])

    def key() -> np.ndarray:
        hz = random.choice([697, 770, 852, 941]), random.choice([1209, 1336, 1477, 1633])
        return _chord(hz, length * (1 + jitter * random.uniform(-1, 1)), timbre, random)

    return _repeated(key, between(random, 0.02, 0.5), seconds, random)


def beeps(seconds: float, random: Random) -> np.ndarray:
    pitches = [
        between(random, 150, 6000 if random.random() < 0.3 else 3000)
        for _ in range(random.choice([1, 1, 3, 9]))
    ]
    length, timbre = between(random, 0.04, 2), _timbre(random)
    gap = between(random, 0.03, 1.5) * (random.random() < 0.8)
    return _repeated(lambda: _chord([random.choice(pitches)], length, timbre, random), gap, seconds, random)


def ringer(seconds: float, random: Random) -> np.ndarray:
    """An electronic warble or trill, or a bell that is struck many times a second."""
    time, hz, rate = times(between(random, 0.3, 2)), between(random, 400, 3000), between(random, 5, 35)
    if random.random() < 0.6:
        steps = np.floor(time * rate * 2) % random.integers(2, 4)
        ring = _oscillator(hz * random.uniform(1.05, 1.4) ** steps, _timbre(random), random)
    else:
        ring = sum(np.sin(2 * np.pi * hz * each * time) / each for each in [1, *random.uniform(1, 4, 4)])
        ring *= np.exp(-random.uniform(0.5, 4) * (time * rate % 1))
    if random.random() < 0.2:
        ring *= time * rate % 1 < 0.5
    return _repeated(lambda: ring, between(random, 0.1, 2), seconds, random)


def siren(seconds: float, random: Random) -> np.ndarray:
    """Or a sweep."""
    time, timbre = times(seconds), _timbre(random, 0.55)
    low = between(random, 80 if timbre[1:].sum() == 0 else 350, 1200)
    high = min(low * between(random, 1.25, 3 if random.random() < 0.6 else 40), 7500)
    phase = time / between(random, 0.15, 8) + random.random()
    shapes = [phase % 1, -phase % 1, abs(phase % 1 * 2 - 1), np.sin(np.pi * phase) ** 2, phase % 1 < 0.5]
    shape = shapes[random.integers(5)]
    hz = low * (high / low) ** shape if random.random() < 0.5 else low + (high - low) * shape
    return _oscillator(hz, timbre, random)


def modem(seconds: float, random: Random) -> np.ndarray:
    """Keyed between two frequencies, as a fax machine's greeting is."""
    baud = random.choice([45, 300, 300, 1200])
    bits = random.integers(2, size=int(seconds * baud) + 1)[(times(seconds) * baud).astype(int)]
    return _oscillator(random.uniform(900, 2100) + random.choice([200.0, 800]) * bits, np.ones(1), random)


def _instrument(random: Random):
    """A function of a pitch and a length: a string, a bell, or a synthesiser with or without a filter."""
    kind, timbre, decay = random.integers(6), _timbre(random, 0.2), between(random, 0.7, 15)
    partials, ratio = [1, *random.uniform(1.2, 6, random.integers(5))], random.choice([1, 2, 3, 1.4, 3.5])
    ramp, vibrato = random.choice([0, 0.005, 0.03, 0.15]), random.choice([0, 0, 0.004, 0.012])
    held, detune, pole = random.random() < 0.5, random.choice([0, 0.003, 0.01]), random.uniform(0, 0.9)

    def note(hz: float, seconds: float) -> np.ndarray:
        time = times(seconds)
        fade = np.exp(-decay * time)
        if kind == 0:  # Karplus and Strong's
            period = max(int(RATE / hz), 2)
            spectrum = np.fft.rfft(signal.lfilter([1], [1, -pole], random.normal(size=period)))
            loss = abs(np.cos(np.pi * np.arange(len(spectrum)) / period)) ** (1.2 - pole) * np.exp(
                -decay / 3 / hz
            )
            loss[0] = spectrum[0] = 0
            cycles = np.fft.irfft(spectrum * loss ** np.arange(len(time) // period + 1)[:, None], period)
            return cycles.ravel()[: len(time)] / cycles[0].std()
        if kind == 1:
            heard = [each for each in partials if each == 1 or hz * each < RATE / 2]
            return sum(np.sin(2 * np.pi * hz * each * time) * fade ** (each**0.5) / each for each in heard)
        if kind == 2:
            return (
                np.sin(2 * np.pi * hz * time + 4 * pole * fade * np.sin(2 * np.pi * hz * ratio * time)) * fade
            )
        track = hz * (1 + vibrato * np.sin(35 * time))
        sound = _oscillator(track, timbre, random)
        if detune:
            sound += _oscillator(track * (1 + detune), timbre, random)
        if kind == 3:
            dull = signal.lfilter(*signal.butter(2, min(2 * hz, 7000), fs=RATE), sound)
            sound = dull + (sound - dull) * fade**2
        if held and pole > 0.7:
            return sound * np.hanning(len(sound))
        return _gated(sound, ramp) if held else sound * fade

    return note


def _score(random: Random, seconds: float, parts: int):
    """For each part, its notes: start and length in seconds, and MIDI pitch."""
    beat, scale, key = between(random, 0.3, 1), _SCALES[random.integers(4)], random.integers(12)
    roots = random.integers(7, size=64)
    for role in random.permutation(["tune", "chords", "bass", "arpeggio", "tune"])[:parts]:
        unit = beat * random.choice(
            {"chords": [0.5, 1, 2, 4], "arpeggio": [0.25, 0.5]}.get(role, [0.5, 0.5, 1])
        )
        base = key + 12 * (random.integers(2, 4) if role == "bass" else random.choice([3, 4, 4, 5, 5, 6]))
        legato, rests = random.choice([0.5, 0.8, 1, 1, 2]), random.choice([0, 0, 0.15, 0.3])
        start, degree, notes, even = 0.0, 3, [], role != "tune" or random.random() < 0.4
        while start < seconds:
            length, root = (
                unit * (1 if even else random.choice([0.5, 1, 1, 2, 3])),
                roots[int(start / beat / 4)],
            )
            degree = int(np.clip(degree + random.integers(-4, 5), -2, 12))
            chord = root + np.array([0, 2, 4, 7])
            degrees = {"tune": [degree], "chords": chord[: 3 + key % 2]}.get(role, [random.choice(chord)])
            if not start or random.random() >= rests:
                pitches = (base + 12 * (each // len(scale)) + scale[each % len(scale)] for each in degrees)
                notes += [(start, min(length * legato, seconds - start), pitch) for pitch in pitches]
            start += length
        yield beat, notes


def _drum(random: Random) -> np.ndarray:
    time = times(0.3)
    thump = np.sin(2 * np.pi * np.cumsum(between(random, 45, 200) * (1 + 2 * np.exp(-40 * time))) / RATE)
    rattle = signal.lfilter([1], [1, random.uniform(-0.8, 0.8)], random.normal(size=len(time)))
    return [thump, 0.3 * rattle, thump + 0.5 * rattle][random.integers(3)] * np.exp(
        -between(random, 10, 70) * time
    )


def synthesised_music(seconds: float, random: Random) -> np.ndarray:
    sound, parts = 0 * times(seconds), random.choice([1, 1, 1, 2, 3])

    def add(start: float, part: np.ndarray) -> None:
        rest = sound[int(start * RATE) :]
        rest[: len(part)] += part[: len(rest)]

    for beat, notes in _score(random, seconds, parts):
        play, gain = _instrument(random), between(random, 0.3, 1)
        for start, length, pitch in notes:
            add(start, gain * play(440 * 2 ** ((pitch - 69) / 12), max(length, 0.01)))
        if random.random() < 0.15 * parts:
            drums = [between(random, 0.5, 4) * _drum(random) for _ in range(3)]
            for start in np.arange(0, seconds, beat / random.choice([1, 2, 4])):
                add(start, drums[random.integers(3)])
    return sound


def chime(seconds: float, random: Random) -> np.ndarray:
    play, length, hz = _instrument(random), between(random, 0.2, 2), between(random, 300, 2500)
    return _repeated(
        lambda: play(hz * random.choice([1, 0.8, 1.25]), length), between(random, 0.01, 1), seconds, random
    )


SIGNALS = [call_tone, keypad, beeps, beeps, ringer, siren, chime, modem]


def _song(random: Random):
    """MIDI events: a time in seconds, and a message."""
    parts = random.choice([1, 1, 2, 3, 4, 5])
    for channel, (_, notes) in enumerate(score := list(_score(random, SONG_SECONDS, parts))):
        program = random.choice(
            _INSTRUMENTS if random.random() < 0.7 else [*range(12), *range(24, 40), *range(80, 85)]
        )
        yield 0, [0xC0 + channel, program]
        yield 0, [0xB0 + channel, 91, random.integers(128)]  # reverberation
        force = random.integers(55, 110)
        for start, length, pitch in notes:
            yield start, [0x90 + channel, pitch, force + random.integers(-15, 15)]
            yield start + 0.98 * length, [0x80 + channel, pitch, 0]
    if random.random() < 0.1 + 0.15 * parts:
        yield 0, [0xC9, random.choice([0, 8, 16, 24, 25, 32, 40])]
        for drum in [36, random.choice([37, 38, 39, 40]), 42, *random.integers(35, 71, random.integers(3))]:
            pattern, force = random.random(16) < random.choice([0.15, 0.25, 0.5]), random.integers(60, 120)
            for step, start in enumerate(np.arange(0, SONG_SECONDS, score[0][0] / 4)):
                if pattern[step % 16]:
                    yield start, [0x99, drum, force + random.integers(-20, 8)]
    yield from ((SONG_SECONDS + 0.4, [0xB0 + channel, 120, 0]) for channel in range(10))  # all sound off


def songs(count: int, sound_font: Path, random: Random) -> np.ndarray:
    """`(count, samples)`, played by fluidsynth."""
    every, track, now = SONG_SECONDS + 0.5, bytearray(), 0
    events = [
        (round(1000 * (n * every + at)), message) for n in range(count) for at, message in _song(random)
    ]
    for tick, message in sorted(events, key=lambda event: event[0]):
        wait, now = tick - now, tick
        track += bytes([0x80 | wait >> 7, wait & 0x7F, *map(int, message)])
    track += b"\x8f\x00\xff\x2f\x00"
    with tempfile.TemporaryDirectory() as scratch:
        midi, raw = Path(scratch, "songs.mid"), Path(scratch, "songs.raw")
        midi.write_bytes(struct.pack(">4sIHHH4sI", b"MThd", 6, 0, 1, 500, b"MTrk", len(track)) + track)
        options = ["-qni", "-r", str(RATE), "-T", "raw", "-O", "float", "-F", raw]
        subprocess.run(["fluidsynth", *options, sound_font, midi], check=True, capture_output=True)
        played = np.fromfile(raw, np.float32).reshape(-1, 2).mean(1)
    return played[: int(count * every * RATE)].reshape(count, -1)[:, : int((every - 0.1) * RATE)]
