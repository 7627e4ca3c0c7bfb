"""The statistics of `evaluate`, on simulated recognisers."""

from pathlib import Path

import numpy as np
import pytest

from kaldi_vtln.evaluation.clips import Clip
from kaldi_vtln.evaluation.experiment import Experiment
from kaldi_vtln.evaluation.gains import gain_of
from kaldi_vtln.warp.envelope import AudioWarp


def simulated(seed, rate_of):
    """Twelve speakers, whose words are wrong at random at a rate that follows their own and applied warps."""
    random = np.random.default_rng(seed)
    voices = {
        f"s{n}": AudioWarp(warp) for n, warp in enumerate(np.linspace(0.75, 1.15, 12).round(4).tolist())
    }
    clips = [Clip(f"{name}-{n}", name, "a " * 10, Path(), 1) for name in voices for n in range(6)]

    def run(asked, treatments, what):
        applied = (treatments[clip.key].warp.warp if clip.key in treatments else 1 for clip in asked)
        rates = (rate_of(voices[clip.speaker].warp, warp) for clip, warp in zip(asked, applied, strict=True))
        return {
            clip.key: "a " * random.binomial(10, 1 - rate) for clip, rate in zip(asked, rates, strict=True)
        }

    return Experiment(clips, voices, run).run(12)


@pytest.mark.slow
def test_a_recogniser_that_ignores_the_audio_gets_no_gain_19_times_in_20():
    assert sum(simulated(seed, lambda *_: 0.4).record["helps"] for seed in range(20)) <= 1


def test_voices_that_it_knows_are_left_alone():
    tuning = simulated(
        0, lambda own, warp: 0.1 + 2 * max(0.92 - own / warp, 0) + abs(np.log(warp)) / 2
    ).tuning
    short, *known = tuning.applied(np.array([0.76, 1.0, 1.15]))
    assert 0.76 / short == pytest.approx(0.92, abs=0.06) and known == [1, 1]


def test_the_interval_covers_the_true_gain_19_times_in_20():
    random, units, words = np.random.default_rng(0), np.arange(8).repeat(5), np.full(40, 20)
    saved = (random.normal(1, 1, 8)[units] + random.normal(0, 1, 40) for _ in range(1000))
    gains = [gain_of(words, 5 + each, np.full(40, 5), units, 8) for each in saved]
    assert np.mean([gain.low < 5 < gain.high for gain in gains]) == pytest.approx(0.95, abs=0.02)
