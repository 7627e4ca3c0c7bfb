"""The statistics of `evaluate`, on simulated recognisers."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from kaldi_vtln.evaluation.clips import Clip
from kaldi_vtln.evaluation.experiment import Experiment
from kaldi_vtln.evaluation.gains import gain_of
from kaldi_vtln.evaluation.report.verdict import how_it_was_scored, next_commands, source_of_results, verdict
from kaldi_vtln.evaluation.warpable_model import IN_WEIGHTS, WarpableModel
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.warp.envelope import AudioWarp


def simulated(seed, rate_of, model=None, cost_of=lambda method: 0, span=(0.75, 1.15)):
    """Twelve speakers, whose words are wrong at random at a rate that follows their own and applied warps."""
    random = np.random.default_rng(seed)
    voices = {f"s{n}": AudioWarp(warp) for n, warp in enumerate(np.linspace(*span, 12).round(4).tolist())}
    clips = [Clip(f"{name}-{n}", name, "a " * 10, Path(), 1) for name in voices for n in range(6)]

    def run(asked, treatments, what):
        applied = (treatments[clip.key].warp.warp if clip.key in treatments else 1 for clip in asked)
        cost = max((cost_of(each.audio_method) for each in treatments.values()), default=0)
        rates = (
            cost + rate_of(voices[clip.speaker].warp, warp) for clip, warp in zip(asked, applied, strict=True)
        )
        return {
            clip.key: "a " * random.binomial(10, 1 - rate) for clip, rate in zip(asked, rates, strict=True)
        }

    return Experiment(clips, voices, run).run(12, model)


@pytest.mark.slow
def test_a_recogniser_that_ignores_the_audio_gets_no_gain_19_times_in_20():
    assert sum(simulated(seed, lambda *_: 0.4).record["helps"] for seed in range(20)) <= 1


@pytest.mark.parametrize("rate", [0.4, 1.0])
def test_a_verdict_on_a_recogniser_that_gets_nothing_right_says_so(rate):
    assert ("hardly a word right" in " ".join(verdict(simulated(0, lambda *_: rate).record))) == (rate == 1)


def test_one_runaway_answer_does_not_decide_the_verdict():
    voices = {f"s{n}": AudioWarp(warp) for n, warp in enumerate(np.linspace(0.7, 0.8, 8).round(4).tolist())}
    clips = [Clip(f"{name}-{n}", name, "a " * 10, Path(), 1) for name in voices for n in range(4)]

    def run(asked, treatments, what):
        warps = {key: each.warp.warp for key, each in treatments.items()}
        heard = {clip.key: "a " * (9 if warps.get(clip.key, 1) < 0.95 else 5) for clip in asked}
        return heard | ({"s0-0": "b " * 400} if treatments else {})

    record = Experiment(clips, voices, run).run(12).record
    assert (
        record["helps"] and record["gains"]["all"]["after"] < 15 < 100 < record["scoring"]["uncapped_after"]
    )
    assert "Without that cap" in " ".join(how_it_was_scored(record))


def test_voices_that_it_knows_are_left_alone():
    tuning = simulated(
        0, lambda own, warp: 0.1 + 2 * max(0.92 - own / warp, 0) + abs(np.log(warp)) / 2
    ).tuning
    short, *known = tuning.applied(np.array([0.76, 1.0, 1.15]))
    assert 0.76 / short == pytest.approx(0.92, abs=0.06) and known == [1, 1]


@pytest.mark.parametrize(
    ("rule", "span", "cost", "said", "command"),
    [
        (
            Tuning(0.92, 1, 0.85, 2),
            (0.7, 0.76),
            0,
            "one copy",
            "warp-model --vtln-dir=warps model model-warped",
        ),
        (
            Tuning(0.92, 1, 0.85, 2),
            (0.65, 1.1),
            0,
            "differ",
            "warp-model --vtln-dir=warps --speaker=s0 model",
        ),
        (None, (0.7, 0.76), 0, "Warp the model", "warp-model"),
        (Tuning(0.92, 1, 0.85, 2), (0.7, 0.76), 0.25, "Warp the audio", "apply --audio"),
    ],
)
def test_the_verdict_chooses_between_the_model_and_the_audio(rule, span, cost, said, command):
    tuning, record = simulated(
        0,
        lambda own, warp: 0.1 + 2 * max(0.92 - own / warp, 0),
        WarpableModel(SimpleNamespace(directory=Path("model")), rule),
        lambda method: cost * (method == IN_WEIGHTS),
        span,
    )
    record |= {"speakers_from": None, "data": "speech", "applies_audio": True}
    assert said in " ".join(verdict(record)) and command in " ".join(next_commands(record, "tuned")[1])
    assert (tuning == rule) == (bool(rule) and not cost)
    assert ("chosen on other speakers" in source_of_results(record)) == (tuning != rule)


def test_if_neither_route_surely_helps_the_verdict_is_on_the_better():
    model = WarpableModel(SimpleNamespace(directory=Path("model")), Tuning(0.92, 1, 0.85, 2))
    tuning, record = simulated(
        0, lambda own, warp: 0.4, model, lambda method: -0.02 if method == IN_WEIGHTS else 0.2, (0.7, 0.76)
    )
    assert tuning == Tuning() and next_commands(record, "tuned") == []
    assert record["gains"]["all"] == record["model"]["in_weights"]
    assert "with the warps in the model" in source_of_results(record)


def test_the_interval_covers_the_true_gain_19_times_in_20():
    random, units, words = np.random.default_rng(0), np.arange(8).repeat(5), np.full(40, 20)
    saved = (random.normal(1, 1, 8)[units] + random.normal(0, 1, 40) for _ in range(1000))
    gains = [gain_of(words, 5 + each, np.full(40, 5), units, 8) for each in saved]
    assert np.mean([gain.low < 5 < gain.high for gain in gains]) == pytest.approx(0.95, abs=0.02)
