"""`RandomAudioWarp`, which gives training data a random voice."""

import json
import pickle
import random

import numpy as np
import pytest

from kaldi_vtln import RandomAudioWarp, VtlnError, estimate_warp, fit, warp_audio
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR
from tests.support.an4_speech import takes
from tests.support.helpers import read
from tests.support.sounds import WITH_PITCH, vowel


@pytest.mark.slow
def test_the_callable_makes_a_child_of_each_sentence(an4):
    augment = RandomAudioWarp(target="children", min_warp=1, max_warp=1, **WITH_PITCH)
    for name in ("fash", "marh"):
        childlike = [augment(each / 32768, 16000) for each in takes(name)]
        assert estimate_warp(childlike, 16000).warp == pytest.approx(0.8, abs=0.04)
    assert (
        augment(np.zeros(20, np.float32), 16000).shape == (20,) and not augment(np.zeros(9000), 16000).any()
    )


def assert_is_estimated_in_full(samples, target):
    found = estimate_warp(samples, 16000, target).audio_warp
    warp = RandomAudioWarp(target=target).warp_for(samples, 16000, 1.0)
    assert warp == found._replace(warp=round(found.warp, 3))


def test_its_target_is_prepared_once_and_gives_nearly_the_warps_of_estimate_warp(synthetic):
    augment = RandomAudioWarp(target="children")
    for name in "ad":
        samples = read(synthetic / f"wav/{name}-1.wav")
        found, quick = (
            estimate_warp(samples, 16000, "children").audio_warp,
            augment.warp_for(samples, 16000, 1),
        )
        assert quick.warp == pytest.approx(found.warp, abs=0.02) and quick.band_hz == found.band_hz
    assert b"WarpFinder" not in pickle.dumps(augment)
    augment.target = RandomAudioWarp(target="men").target
    expected = estimate_warp(samples, 16000, "men").warp
    assert augment.warp_for(samples, 16000, 1.0).warp == pytest.approx(expected, abs=0.02)


def test_only_the_middle_of_plain_speech_is_heard(an4):
    woman, man = (np.concatenate(takes(name))[: 4 * 16000] for name in ("fash", "marh"))
    warp_for = RandomAudioWarp(target="children").warp_for
    hers = warp_for(woman, 16000, 1)
    assert warp_for(np.concatenate([man, woman, man]), 16000, 1) == hers != warp_for(man, 16000, 1)


def test_a_sound_whose_middle_is_not_speech_is_estimated_in_full(an4):
    noise = np.random.default_rng(0).normal(0, 30, 12 * 16000)
    assert_is_estimated_in_full(np.concatenate([takes("fash")[0], noise]), "children")
    assert RandomAudioWarp(target="children").warp_for(noise, 16000, 1.05).warp == 1.05


def test_a_trained_reference_gets_the_full_estimate(an4):
    feats = {name: DEFAULT_EXTRACTOR.compute(np.concatenate(takes(name))) for name in ("fash", "marh")}
    reference = fit(feats, DEFAULT_EXTRACTOR.front_end, num_gauss=16)
    assert_is_estimated_in_full(np.concatenate(takes("fash")), reference)


def test_each_row_of_a_large_batch_gets_the_warp_that_it_would_alone(an4, monkeypatch):
    monkeypatch.setattr("kaldi_vtln.api.warp_finder._CLIPS_AT_ONCE", 2)
    woman, man = (np.concatenate(takes(name))[: 2 * 16000] / 32768 for name in ("fash", "marh"))
    batch, options = np.array([woman, 0 * man, man]), {"target": "children", "min_warp": 1, "max_warp": 1}
    alone = [RandomAudioWarp(**options)(row, 16000) for row in batch]
    np.testing.assert_allclose(RandomAudioWarp(**options, rows="batch")(batch, 16000), alone, atol=1e-6)


def test_it_does_not_fill_a_training_log(caplog):
    RandomAudioWarp(target="children")(np.zeros(9000), 16000)
    assert not caplog.records
    estimate_warp(np.zeros(9000), 16000)
    assert "no usable frames" in caplog.text


def test_its_draws_follow_the_seed_the_range_and_the_chance():
    augment, samples, drawn = pickle.loads(pickle.dumps(RandomAudioWarp(p=0.3))), vowel(120, seconds=0.1), []
    random.seed(0)
    for _ in range(200):
        new = augment(samples, 16000)
        should_apply, warp = augment.parameters.values()
        assert (new == (warp_audio(samples, 16000, round(warp, 3)) if should_apply else samples)).all()
        drawn += [warp] * should_apply
    assert 40 < len(drawn) < 80 and 0.9 <= min(drawn) < 0.92 and 1.08 < max(drawn) <= 1.1


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"min_warp": 0.2}, "from 0.5 to 2"),
        ({"min_warp": 1.2}, "must not be above"),
        ({"p": "half"}, "p must be"),
        ({"target": "kids"}, "adults, men, women, children"),
        ({"audio_method": "psola"}, "envelope"),
        ({"rows": "speakers"}, '"channels" or "batch"'),
        ({"rows": "batch", "audio_method": "resample"}, "one by one"),
    ],
)
def test_bad_options_are_refused_before_any_sound(options, cause):
    with pytest.raises(VtlnError, match=cause):
        RandomAudioWarp(**options)


def test_it_fits_audiomentations(needs):
    needs("audiomentations")
    from audiomentations import Compose, OneOf, PolarityInversion

    ours, stereo = (
        RandomAudioWarp(min_warp=1.1, max_warp=1.3, rows="channels"),
        np.array([vowel(120), vowel(200)], np.float32),
    )
    both = Compose([OneOf([ours]), PolarityInversion(p=1)])
    first = both(samples=stereo, sample_rate=16000)
    warp = json.loads(json.dumps(ours.serialize_parameters()))["warp"]
    assert first.dtype == np.float32 and (first == -warp_audio(stereo.T, 16000, round(warp, 3)).T).all()
    both.freeze_parameters()
    assert (both(stereo, 16000) == first).all()
    both.unfreeze_parameters()
    assert any((both(stereo, 16000) != first).any() for _ in range(3))
    assert "RandomAudioWarp(min_warp=1.1" in str(both)


def test_a_warp_may_be_an_item_of_a_tensor(needs):
    needs("torch")
    import torch

    samples, warps = vowel(120, 16000, seconds=0.2), torch.tensor([0.875, 1.125])
    assert np.array_equal(warp_audio(samples, 16000, warps[0]), warp_audio(samples, 16000, 0.875))
