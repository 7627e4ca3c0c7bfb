"""Short utterances whose warp is known: a speaker's own, changed in scale and pitch, through a channel."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from channels import (
    RATE,
    Random,
    Spectra,
    between,
    excerpt,
    in_a_room,
    levelled,
    pick,
    random_front_end,
    steady_noise,
    through_a_channel,
)
from scipy import signal
from talkers import trimmed

import kaldi_vtln
from kaldi_vtln.estimation.evidence.scorer import scorer_inputs
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.options import TrainOptions
from kaldi_vtln.speech.conditions import survey
from kaldi_vtln.speech.utterances import Speaker, Utterance

WOMEN_BELOW = 0.98  # a warp
FEWEST_FRAMES = 12


class Talker(NamedTuple):
    wave: np.ndarray
    warp: float  # towards the built-in adults, by the likelihood of all their speech

    @classmethod
    def of(cls, paths: list[Path]) -> "Talker":
        waves = [soundfile.read(path, dtype="float32")[0] for path in paths]
        warp = kaldi_vtln.estimate_warp(waves, RATE, scorer=False).warp
        return cls(np.concatenate([trimmed(wave) for wave in waves]), warp)


def _with_pitch(wave: np.ndarray, factor: float) -> np.ndarray:
    """By Praat's overlap-add, which leaves the formants."""
    import parselmouth

    sound, call = parselmouth.Sound(wave.astype(float), RATE), parselmouth.praat.call
    manipulation = call(sound, "To Manipulation", 0.02, 70, 450)
    tier = call(manipulation, "Extract pitch tier")
    call(tier, "Multiply frequencies", sound.xmin, sound.xmax, factor)
    call([tier, manipulation], "Replace pitch tier")
    return call(manipulation, "Get resynthesis (overlap-add)").values[0]


def _changed(talker: Talker, random: Random) -> Talker:
    """Women played faster have a child's formants and pitch. Some men shout, so that pitch is only a hint."""
    chance, is_woman = random.random(), talker.warp < WOMEN_BELOW
    if chance < 0.4 and is_woman:
        speed = talker.warp / between(random, 0.56, 0.9)
    elif chance > 0.92:
        speed = talker.warp / between(random, 0.54, 1.32)
    else:
        speed = np.exp(random.normal(0, 0.05))
    percent, wave = round(100 * speed), excerpt(talker.wave, between(random, 0.7, 3) * speed, random)
    if random.random() < 0.25:
        shouts = not is_woman and random.random() < 0.2
        wave = _with_pitch(wave, between(random, 1.2, 2) if shouts else np.exp(random.normal(0, 0.2)))
    return Talker(signal.resample_poly(wave, 100, percent), talker.warp * 100 / percent)


def _through_opus(wave: np.ndarray, random: Random) -> np.ndarray:
    file, peak = io.BytesIO(), np.abs(wave).max() + 1e-9
    options = {"format": "OGG", "subtype": "OPUS", "compression_level": random.uniform(0.9, 1)}
    soundfile.write(file, 0.8 * wave / peak, RATE, **options)
    return soundfile.read(io.BytesIO(file.getvalue()))[0]


def _recorded(wave: np.ndarray, random: Random) -> np.ndarray:
    if random.random() < 0.2:
        wave = in_a_room(wave, random)
    wave = np.pad(levelled(wave), random.integers(RATE // 3, size=2) * (random.random() < 0.5))
    floor = between(random, 0.03, 0.4) if random.random() < 0.25 else between(random, 3e-4, 0.01)
    wave = wave + floor * steady_noise(len(wave), random)
    if random.random() < 0.5:  # a microphone's low cut
        cut = signal.butter(random.integers(1, 4), between(random, 30, 220), "high", fs=RATE, output="sos")
        wave = signal.sosfilt(cut, wave)
    if random.random() < 0.04:
        wave = _through_opus(wave, random)
    bands_hz = [None] * 11 + [(0, 3800), (300, 3400), (200, 3600), (0, 5500), (0, 7000)]
    return through_a_channel(wave, pick(bands_hz, random), random)


def _inputs(utterances: list[Utterance], front_end: FrontEnd) -> Iterator[np.ndarray]:
    """They have the same features, in which the speech and the band are found as an estimate finds them."""
    first = utterances[0]
    moments = Moments(first.feats.mean(0), first.feats.var(0))
    found = survey(Speaker("", moments, [first].copy), front_end, TrainOptions.speech_share)
    stretches = found.stretches.get(first.key, ())
    rows = np.array([row for stretch in stretches for row in stretch.rows], np.intp)
    if len(rows) * front_end.frame_weight >= FEWEST_FRAMES:
        for each in utterances:
            yield scorer_inputs(each, rows, front_end, found.conditions.band).astype(np.float16)


def views(wave: np.ndarray, random: Random) -> Iterator[np.ndarray]:
    """The scorer's inputs from Kaldi's usual MFCCs, from audio, and from any front end."""
    usual = DEFAULT_EXTRACTOR
    frames, energy = map(np.concatenate, zip(*usual.frames(wave.round(), seed=0), strict=True))
    spectra = Spectra(usual.fft_power(frames), energy, RATE, usual.front_end.frame_shift_ms, usual.framing)
    stored = Utterance("", spectra.features(usual.front_end))
    yield from _inputs(
        [stored, stored._replace(fine=spectra.features(usual.front_end.finer))], usual.front_end
    )
    spectra = Spectra.of(wave, random)
    front_end = random_front_end(spectra.rate, spectra.shift_ms, random)
    feats, chance = spectra.features(front_end), random.random()
    fine = spectra.features(front_end.finer) if chance > 0.85 else None
    yield from _inputs([Utterance("", feats - feats.mean(0) * (chance < 0.1), fine=fine)], front_end)


def examples(talker: Talker, random: Random) -> list[tuple[np.ndarray, float]]:
    """The views of one new utterance, each with its warp."""
    wave, warp = _changed(talker, random)
    return [(inputs, warp) for inputs in views(_recorded(wave, random), random)]
