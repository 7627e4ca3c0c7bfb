"""`StreamingWarper`, which warps audio as it arrives, at a fixed warp or one that it finds."""

import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import signal

from kaldi_vtln import FrontEnd, Model, Reference, StreamingWarper, VtlnError, estimate_warp, warp_audio
from kaldi_vtln.api import live_estimate
from kaldi_vtln.estimation import online
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR
from kaldi_vtln.targets.tuning import Tuning
from tests.support.an4_speech import takes
from tests.support.helpers import read
from tests.support.sounds import speech

RATE = 16000
SHORT = speech(sounds=4).astype(np.int16)


def pieces(whole, most):
    """Cut at random, into chunks that may be empty."""
    cuts = np.random.default_rng(most).integers(most + 1, size=4 * len(whole) // most).cumsum()
    edges = [0, *cuts[cuts < len(whole)].tolist(), len(whole)]
    return [whole[start:end] for start, end in pairwise(edges)]


def through(warper, chunks):
    parts = [*map(warper.process, chunks), warper.flush()]
    return b"".join(parts) if isinstance(parts[-1], bytes) else np.concatenate(parts)


def is_near(new, wanted):
    """Tell whether two sounds are within 30 dB of each other."""
    return new.shape == wanted.shape and np.std(new.astype(float) - wanted) < 0.0316 * wanted.std()


@pytest.fixture
def woman(shared):
    return np.concatenate(takes("fash")[:6]).astype(np.int16)


@pytest.mark.parametrize(
    "samples",
    [SHORT, SHORT.astype(np.int32) << 16, SHORT.astype(float), SHORT / np.float32(32768), SHORT[:, None]],
    ids=["int16", "int32", "floats as in Kaldi", "float32", "a column"],
)
def test_an_array_comes_back_in_its_type_and_layout(samples):
    new = through(StreamingWarper(RATE, 0.85), pieces(samples, 700))
    assert new.dtype == samples.dtype and is_near(new, warp_audio(samples, RATE, 0.85))
    np.testing.assert_array_equal(through(StreamingWarper(RATE, 1), [samples]), samples, strict=True)


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview])
def test_bytes_may_be_cut_within_a_sample(kind):
    new = through(StreamingWarper(RATE, 0.85), map(kind, pieces(SHORT.tobytes(), 301)))
    assert new == through(StreamingWarper(RATE, 0.85), [SHORT]).tobytes()


def test_half_a_sample_waits_through_a_flush_for_its_other_half():
    warper, data = StreamingWarper(RATE, 1), SHORT.tobytes()
    first = through(warper, [data[:4001]])
    with pytest.raises(VtlnError, match="within a sample"):
        warper.process(SHORT)
    assert len(first) == 4000 and first + through(warper, [data[4001:]]) == data


def test_each_channel_is_warped_from_arrays_or_interleaved_bytes():
    stereo = np.c_[SHORT, SHORT[::-1] // 4]
    new = through(StreamingWarper(RATE, 0.85, channels=2), [stereo[:1], *pieces(stereo[1:], 500)])
    assert all(map(is_near, new.T, warp_audio(stereo, RATE, 0.85).T))
    assert through(StreamingWarper(RATE, 0.85, channels=2), pieces(stereo.tobytes(), 999)) == new.tobytes()


@pytest.mark.parametrize("warp", [0.85, None])
def test_single_samples_are_held_back_for_at_most_a_tenth_of_a_second(warp):
    warper = StreamingWarper(RATE, warp)
    given = np.cumsum([len(warper.process(SHORT[at : at + 1])) for at in range(5000)])
    assert (np.arange(1, 5001) - given).max() <= RATE / 10
    assert given[-1] + len(warper.flush()) == 5000


def test_loud_integers_do_not_wrap_round():
    loud = np.clip(SHORT * (1e5 / SHORT.max()), -32768, 32767).astype(np.int16)
    new = through(StreamingWarper(RATE, 0.8), pieces(loud, 700))
    assert is_near(new, warp_audio(loud, RATE, 0.8)) and np.abs(new.astype(int)).max() < 0.981 * 32768


def test_after_a_flush_the_next_utterance_starts_afresh():
    warper = StreamingWarper(RATE, 0.85)
    assert warper.flush().shape == (0,) and warper.process(b"") == warper.flush() == b""
    first = through(warper, [SHORT])
    assert warper.process([]).dtype == warper.flush().dtype == np.int16
    np.testing.assert_array_equal(through(warper, [SHORT]), first)


@pytest.mark.parametrize("warp", [0.85, None])
def test_a_refused_chunk_changes_nothing(warp):
    samples, warper = SHORT / 32768, StreamingWarper(RATE, warp)
    first = warper.process(samples[:5000])
    for chunk, message in (
        (np.array([0.1, np.nan]), "nan"),
        (np.array([-np.inf]), "inf"),
        (np.array([1e30]), "not audio"),
        (np.zeros((160, 2)), "channels=1"),
        (np.zeros((1, 160)), r"give \(N,\)"),
        (0.5, "shape"),
        (SHORT, "one type"),
        (b"abc", "one type"),
        (np.zeros(9, np.uint8), "signed integers"),
        ("text", "bytes"),
        (None, "bytes"),
    ):
        with pytest.raises(VtlnError, match=message):
            warper.process(chunk)
    new = np.concatenate([first, through(warper, [samples[5000:]])])
    np.testing.assert_array_equal(new, through(StreamingWarper(RATE, warp), [samples]))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"rate": 16}, "sample rate"),
        ({"warp": 3}, "from 0.5 to 2"),
        ({"warp": "men"}, "a number"),
        ({"initial": 0}, "from 0.5 to 2"),
        ({"warp": 0.9, "initial": 0.9}, "`initial` would do nothing"),
        ({"warp": 0.9, "min_warp": 0.8}, "`min_warp` would do nothing"),
        ({"channels": 0}, "channels"),
        ({"target": "cats"}, "cats"),
        ({"search": "vote"}, "all of the speech"),
        ({"chunk": 1}, "chunk"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(VtlnError, match=message):
        StreamingWarper(**{"rate": RATE, **arguments})


@pytest.mark.parametrize("rate, gain", [(8000, 1.0), (16000, 1e-6), (48000, 1 / 32768)])
def test_it_ends_at_the_offline_warp_and_applies_it(woman, rate, gain):
    samples, warper = gain * signal.resample_poly(woman.astype(float), rate, RATE), StreamingWarper(rate)
    new, found = through(warper, pieces(samples, rate // 10)), estimate_warp(samples, rate)
    assert found.warp < 0.93 and warper.warp == pytest.approx(found.warp, abs=0.01)
    assert warper.current.band_hz == found.band_hz and len(new) == len(samples)
    late, wanted = slice(-2 * rate, None), warp_audio(samples, rate, found)
    assert np.std((new - wanted)[late]) < 0.3 * np.std((samples - wanted)[late])


def test_chunk_sizes_a_reused_buffer_and_pickling_make_no_difference(woman):
    samples, warper, buffer, parts = woman[:48000], StreamingWarper(RATE), np.zeros(400, np.int16), []
    for number, chunk in enumerate(pieces(samples, 400)):
        buffer[: len(chunk)] = chunk
        parts.append(warper.process(buffer[: len(chunk)]))
        buffer[:] = 9999
        if number == 150:
            warper = pickle.loads(pickle.dumps(warper))
    new = np.concatenate([*parts, warper.flush()])
    assert warper.warp != 1
    np.testing.assert_array_equal(new, through(StreamingWarper(RATE), [samples]))


def test_silence_and_noise_pass_unchanged_until_someone_speaks(woman):
    random, warper = np.random.default_rng(0), StreamingWarper(RATE)
    bangs = random.normal(0, 3000, 2 * RATE) * np.exp(-(np.arange(2 * RATE) % 7000) / 900)
    noise = np.r_[np.zeros(RATE), random.normal(0, 30, RATE), bangs].astype(np.int16)
    np.testing.assert_array_equal(through(warper, [noise]), noise)
    assert warper.warp == 1 and warper.current.flags
    through(warper, [woman])
    assert warper.warp == pytest.approx(estimate_warp(woman, RATE).warp, abs=0.02)


@pytest.mark.parametrize(
    "facts, cold, warm",
    [
        ({"uncertainty": 0.1}, 1, 0.85),
        ({"flags": ("unusual_voice",)}, 1, 0.85),
        ({"flags": ("poor_fit",), "used_seconds": 60}, 1, 0.85),
        ({}, 0.8, 0.85),
        ({"uncertainty": 0.019}, 0.8, 0.8),
        ({"warp": 1.1}, 1.1, 1.1),
        ({"uncertainty": 0.1, "flags": ("unusual_voice",), "used_seconds": 6}, 0.8, 0.8),
    ],
)
def test_an_estimate_is_applied_once_it_is_better_than_the_start(monkeypatch, facts, cold, warm):
    warpers = StreamingWarper(RATE), StreamingWarper(RATE, initial=0.85)
    usual = {"warp": 0.8, "uncertainty": 0.04, "flags": (), "used_seconds": 1, "audio_warp": None}
    planted = replace(warpers[0].current, **usual | facts)
    monkeypatch.setattr("kaldi_vtln.api.live_estimate.Transform.of", lambda *_: planted)
    for warper in warpers:
        warper.flush()
    assert [warper.warp for warper in warpers] == [cold, warm]


def test_a_warm_start_holds_from_the_first_sample_and_a_wrong_one_is_left(woman):
    found = estimate_warp(woman, RATE)
    right, wrong = StreamingWarper(RATE, initial=found), StreamingWarper(RATE, initial=1.2)
    assert (right.warp, wrong.warp) == (found.warp, 1.2)
    start = right.process(woman[:RATE])
    assert is_near(start, warp_audio(woman, RATE, found)[: len(start)])
    wrong.process(woman[: 4 * RATE])
    assert wrong.warp == pytest.approx(found.warp, abs=0.06)


def test_every_kind_of_target_serves(recipe, synthetic, synthetic_reference):
    samples, reference = read(synthetic / "wav/a-1.wav"), Reference.load(synthetic_reference)
    narrow = Reference.built_in("women", FrontEnd.fbank(sample_rate_hz=8000, frame_shift_ms=20))
    for target in ("men", synthetic_reference, narrow, Model("exp/ali", reference.front_end, lang="lang")):
        warper, found = StreamingWarper(RATE, target=target), estimate_warp(samples, RATE, target)
        through(warper, [samples])
        assert warper.current.flags == found.flags and found.warp != 1
        assert warper.current.warp == pytest.approx(found.warp, abs=0.02)


def test_a_tuned_target_keeps_its_rule_and_another_audio_method_is_reported(woman, caplog):
    adults = Reference.built_in("adults", DEFAULT_EXTRACTOR.front_end)
    tuned = Reference(replace(adults.model, tuning=Tuning(1, 0.5, 1, 1, "resample")))
    warper, found = StreamingWarper(RATE, target=tuned), estimate_warp(woman[:64000], RATE, tuned)
    through(warper, [woman[:64000]])
    assert warper.warp == pytest.approx(found.warp, abs=0.01)
    StreamingWarper(RATE, found)
    assert caplog.text.count("'resample' was chosen") == 2


@pytest.mark.slow
@pytest.mark.parametrize("warp", [0.85, None])
def test_memory_does_not_grow(monkeypatch, woman, warp):
    monkeypatch.setattr(online, "_KEPT_FRAMES", 400)  # so that it is full after seconds, not minutes
    monkeypatch.setattr(live_estimate, "WINDOW_FRAMES", 200)
    warper, sizes = StreamingWarper(RATE, warp), []
    for gain in np.linspace(1, 0.5, 6):
        warper.process(gain * woman[: 4 * RATE])
        sizes.append(len(pickle.dumps(warper)))
    assert max(sizes[3:]) < 1.1 * max(sizes[:3])
