"""Estimation and training on samples of the frames and of the speakers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import column, matrices, rows, subset, summary
from hypothesis import given
from hypothesis import strategies as st

from kaldi_vtln import Reference
from kaldi_vtln.estimation.evidence.whole_band import _ITERATED_FRAMES
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.speech.analysis import SAMPLE_FRAMES
from kaldi_vtln.speech.bursts import find_bursts
from kaldi_vtln.targets.reference_files import load_reference
from kaldi_vtln.training import sampling, trainer


@given(st.lists(st.integers(1, 900), min_size=1, max_size=4), st.integers(0, 99))
def test_an_utterances_bursts_do_not_depend_on_its_neighbours(lengths, seed):
    random = np.random.default_rng(seed)
    levels = [
        (random.normal(0, 3, n).repeat(25)[:n] + random.normal(0, 0.3, n)).astype("f4") for n in lengths
    ]
    assert find_bursts(levels) == [find_bursts([level])[0] for level in levels]


@given(st.integers(1, 30), st.integers(0, 3), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_scattered_frames_get_the_features_that_they_have_among_all(count, order, window, has_lda, seed):
    random = np.random.default_rng(seed)
    lda = random.normal(size=(4, 9 * 5)) if has_lda else None
    pipeline = Pipeline(5, delta_order=order, delta_window=window, lda=lda)
    feats, chosen = random.normal(size=(count, 5)).astype("f4"), random.integers(count, size=7)
    found = pipeline.expand_by_columns(np.asfortranarray(feats), chosen)
    np.testing.assert_allclose(found, pipeline.expand(pipeline.splice(feats), chosen), atol=1e-5)
    assert found.flags.f_contiguous and found.dtype == np.float32


def test_a_sample_gives_the_warp_of_all_the_frames_in_any_order(synthetic, synthetic_reference):
    reference, feats = Reference.load(synthetic_reference), list(matrices(synthetic / "feats.scp").values())
    speech = [
        each + np.random.default_rng(n).normal(0, 2, each.shape) for n, each in enumerate(feats[:4] * 8)
    ]
    found, whole = reference.estimate(speech), reference.estimate(speech, exhaustive=True)
    assert found.frames == whole.frames > 4000 and found.gain != whole.gain
    assert (found.warp, found.uncertainty) == pytest.approx((whole.warp, whole.uncertainty), abs=0.002)
    assert (found.transform(speech[0]) - whole.transform(speech[0])).std() < 0.02 * speech[0].std()
    assert reference.estimate(speech[::-1]).warp == pytest.approx(found.warp, abs=2e-4)


@pytest.mark.parametrize("copies", [1, 2, 64])
def test_a_warp_is_not_overshot_where_the_posteriors_do_not_hold_it_back(
    synthetic, synthetic_reference, copies
):
    model, feats = load_reference(synthetic_reference), list(matrices(synthetic / "feats.scp").values())
    one = model.ubm.merged(np.array([0, len(model.ubm.weights)]))
    reference = Reference(replace(model, ubm=one.subset(np.zeros(copies, int))))
    found, whole = (reference.estimate(feats[:4] * 2, exhaustive=each) for each in (False, True))
    assert _ITERATED_FRAMES < found.frames < SAMPLE_FRAMES and not whole.flags
    assert found.warp == pytest.approx(whole.warp, abs=2e-4)


@pytest.mark.parametrize("size", [1, 2])
def test_a_tiny_reference_settles_on_the_exhaustive_warps(an4, cli, tmp_path, size):
    for name in ("false", "true"):
        cli("train", f"--num-gauss={size}", f"--exhaustive={name}", "data/train", tmp_path / name)
    assert np.abs(column(tmp_path / "true") - column(tmp_path / "false")).mean() < 0.003
    assert len(summary(tmp_path / "false")["training"]) <= len(summary(tmp_path / "true")["training"]) < 10


def test_real_warps_are_near_the_exhaustive_ones(an4, cli, tmp_path):
    for name in ("false", "true"):
        cli("estimate", "--target=adults", f"--exhaustive={name}", "data/train", tmp_path / name)
    assert 0 < np.abs(column(tmp_path / "true") - column(tmp_path / "false")).mean() < 0.003


def test_training_samples_the_same_speakers_however_the_work_is_split(in_vowels, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_SPEAKERS", 3)
    monkeypatch.setattr(sampling, "_UTTERANCES", 1)
    speakers = rows("data/male/spk2utt")
    cli("train", "--exhaustive", "data/male", tmp_path / "all")
    cli("train", "data/male", tmp_path / "one")
    assert len(summary(tmp_path / "all")["training"][0]["warps"]) == len(speakers) > 3
    assert len(summary(tmp_path / "one")["training"][0]["warps"]) == 3
    assert list(summary(tmp_path / "one")["speakers"]) == list(speakers)

    state, jobs = tmp_path / "state", [subset(Path("data/male"), tmp_path / key, [key]) for key in speakers]
    cli("train-init", "data/male", state)
    status = "continue"
    while status == "continue":
        for job in jobs:  # some have no speaker of the sample
            cli("train-acc", state, job, job / "acc")
        cli("train-sum", tmp_path / "acc", *(job / "acc" for job in jobs[::-1]))
        status = cli("train-update", state, tmp_path / "acc", state, tmp_path / "jobs").out.strip()
    cli("estimate", f"--vtln-dir={tmp_path}/jobs", "data/male", tmp_path / "again")
    assert column(tmp_path / "again") == pytest.approx(column(tmp_path / "one"), abs=2e-4)


def test_a_speaker_may_stop_fitting_in_the_middle_of_training(in_vowels, cli, tmp_path, monkeypatch):
    real, passes = trainer._warp_stats, []

    def losing_one(found):
        passes.append(real(found))
        passes[-1]["warps"][: len(passes) > 1] = np.nan
        return passes[-1]

    monkeypatch.setattr(trainer, "_warp_stats", losing_one)
    cli("train", "data/male", tmp_path)
    first, second = (len(entry["warps"]) for entry in summary(tmp_path)["training"][:2])
    assert second == first - 1
