"""Samples `(K, N)` may be channels or a batch, and a batch is never taken for channels in silence."""

import random

import numpy as np
import pytest

from kaldi_vtln import RandomAudioWarp, StreamingWarper, VtlnError, estimate_warp, warp_audio
from tests.support.helpers import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CALLS = {
    "estimate_warp": lambda samples, **rows: estimate_warp(samples, 16000, **rows).warp,
    "in a list": lambda samples, **rows: estimate_warp([samples], 16000, **rows).warp,
    "warp_audio": lambda samples, **rows: warp_audio(samples, 16000, 0.9, **rows),
    "augmenter": lambda samples, **rows: RandomAudioWarp(min_warp=1.1, **rows)(samples, 16000),
    "warp_for": lambda samples, **rows: (
        RandomAudioWarp(target="men", **rows).warp_for(samples, 16000, 1).warp
    ),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture
def batch(synthetic):
    return np.array([read(synthetic / f"wav/{name}-1.wav")[:16000] for name in "adb"], np.float32)


@each_call
@pytest.mark.parametrize("size", [2, 3])
def test_rows_of_unknown_meaning_are_channels_with_one_warning_at_the_caller(batch, call, size):
    with pytest.warns(UserWarning, match=f'the {size} rows.*rows="batch"') as caught:
        found = call(batch[:size])
    assert [each.filename for each in caught] == [__file__]
    np.testing.assert_array_equal(found, call(batch[:size], rows="channels"))
    np.testing.assert_array_equal(found, np.transpose(call(batch[:size].T)))


@each_call
def test_one_row_and_plain_stereo_get_no_warning(batch, call):
    np.testing.assert_array_equal(np.squeeze(call(batch[:1])), call(batch[0]))
    stereo = np.array([batch[0], 0.1 * batch[1] - batch[0]])
    np.testing.assert_array_equal(call(stereo), call(stereo, rows="channels"))


def test_two_speakers_who_share_a_hum_are_not_taken_for_stereo(batch):
    hum = 3 * batch.std() * np.sin(2 * np.pi * 50 / 16000 * np.arange(batch.shape[1]))
    with pytest.warns(UserWarning, match="the 2 rows"):
        warp_audio(batch[:2] + hum, 16000, 0.9)


def test_a_tensor_of_two_like_rows_is_not_taken_for_stereo(batch, needs):
    needs("torch")
    import torch

    with pytest.warns(UserWarning, match="the 2 rows"):
        warp_audio(torch.from_numpy(batch[[0, 0]]), 16000, 0.9)


def test_a_tensor_follows_the_same_rule(batch, needs):
    needs("torch")
    import torch

    with pytest.warns(UserWarning, match="the 3 rows"):
        warp_audio(torch.tensor(batch), 16000, 0.9)
    warped = warp_audio(torch.tensor(batch), 16000, torch.tensor([0.75, 1, 1.25]), rows="batch")
    assert (warped == warp_audio(batch, 16000, [0.75, 1, 1.25], rows="batch")).all()


def test_each_row_of_a_batch_gets_its_own_warp(batch):
    found = estimate_warp(batch, 16000, rows="batch")
    assert [each.warp for each in found] == [estimate_warp(row, 16000).warp for row in batch]
    assert found[0].warp < found[1].warp - 0.1
    one_by_one = [warp_audio(row, 16000, own) for row, own in zip(batch, found, strict=True)]
    assert (warp_audio(batch, 16000, found, rows="batch") == one_by_one).all()
    assert (warp_audio(batch, 16000, found[1].audio_warp, rows="batch")[1] == one_by_one[1]).all()


def test_a_batch_is_augmented_as_its_rows_would_be(batch):
    options = {"target": "children", "audio_method": "envelope+pitch", "p": 0.6}
    random.seed(1)
    together = RandomAudioWarp(rows="batch", **options)(batch, 16000)
    random.seed(1)
    augment = RandomAudioWarp(**options)
    assert together.dtype == batch.dtype and (together == [augment(row, 16000) for row in batch]).all()
    assert (together != batch).any(1).tolist() == [True, False, True]


def test_a_batch_may_have_more_rows_than_a_recording_has_channels():
    many = np.zeros((65, 200))
    assert warp_audio(many, 16000, 0.9, rows="batch").shape == many.shape
    with pytest.raises(VtlnError, match='with rows="batch"'):
        warp_audio(many, 16000, 0.9)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda batch: warp_audio(batch, 16000, [0.9, 1], rows="batch"), "2 warps for a batch of 3"),
        (lambda batch: warp_audio(batch[0], 16000, 0.9, rows="batch"), r"takes \(batch, N\)"),
        (
            lambda batch: warp_audio(batch, 16000, [1, 1, 2], rows="batch", audio_method="resample"),
            "one by one",
        ),
        (lambda batch: estimate_warp(batch, 16000, rows=True), '"channels" or "batch"'),
        (lambda batch: RandomAudioWarp(target="men", rows="batch").warp_for(batch, 16000, 1), "one row"),
        (lambda batch: StreamingWarper(16000, 0.9).process(batch), "a stream for each row"),
        (lambda batch: StreamingWarper(16000, 0.9, channels=3).process(batch), "a stream for each row"),
    ],
)
def test_what_cannot_be_done_with_a_batch_is_refused(batch, call, cause):
    with pytest.raises(VtlnError, match=cause):
        call(batch)
