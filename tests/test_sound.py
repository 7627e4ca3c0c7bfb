"""The warp of samples, and what it stands on."""

import io

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter, resample_poly, welch

import kaldi_vtln
from kaldi_vtln import FrontEnd, VtlnError, estimate_warp, warp_audio
from kaldi_vtln.features import synthesis
from kaldi_vtln.features.blocks import with_margins
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.resampling import resample, resampled
from kaldi_vtln.features.samples import sample_file
from kaldi_vtln.formats.sound.sound_files import open_sound
from kaldi_vtln.warp.envelope import AudioWarp, Turn, warped


def speech(tract_cm=15.0, seed=0, sounds=14):
    pitch_hz = 110 * (17 / tract_cm) ** 2
    return synthesis.utterance(tract_cm, pitch_hz, np.random.default_rng(seed), num_sounds=sounds)


def resonance(rate, hz, source):
    radius = np.exp(-np.pi * 150 / rate)
    sound = lfilter([1, 0, -1], [1, -2 * radius * np.cos(2 * np.pi * hz / rate), radius**2], source)
    return 0.1 * sound / sound.std()


def peak_hz(samples, rate):
    hz, power = welch(samples, rate, nperseg=rate // 20)
    return np.average(hz, weights=power**4)


def decibels(new, old):
    return 20 * np.log10(new.std() / old.std())


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100, 48000])
@pytest.mark.parametrize("warp", [0.75, 1.2])
def test_a_formant_moves_by_the_warp(rate, warp):
    sound = resonance(rate, 2000, np.random.default_rng(0).standard_normal(2 * rate + 7))
    new = warp_audio(sound, rate, warp)
    assert new.shape == sound.shape
    assert peak_hz(new, rate) == pytest.approx(2000 * warp, rel=0.03)
    assert abs(decibels(new, sound)) < 0.1


@pytest.mark.parametrize("period", [160, 80, 50])
def test_the_pitch_stays(period):
    new = warp_audio(resonance(16000, 900, 1.0 * (np.arange(16000) % period == 0)), 16000, 0.8)[2000:-2000]
    assert np.corrcoef(new[period:], new[:-period])[0, 1] > 0.97


@pytest.mark.parametrize("kind", [np.int16, np.int32, np.float32, np.float64])
def test_warp_1_gives_the_input_and_any_warp_its_type_and_shape(kind):
    mono = speech().astype(kind)
    for samples in (mono, np.stack([mono, mono // 2]), np.stack([mono, mono // 2], 1), mono[:5], mono[:0]):
        np.testing.assert_array_equal(warp_audio(samples, 16000, 1), samples, strict=True)
        new = warp_audio(samples, 16000, 0.9)
        assert (new.shape, new.dtype) == (samples.shape, samples.dtype)
    assert np.abs(warp_audio(mono, 16000, 0.9) - 32768 * warp_audio(mono / 32768, 16000, 0.9)).max() < 1


@pytest.mark.parametrize("warp", [0.7, 0.9, 1.3])
@pytest.mark.parametrize("drive", [1, 3])
def test_a_recording_at_full_scale_keeps_its_level_and_does_not_clip(warp, drive):
    samples = speech() / np.abs(speech()).max()
    samples = np.clip(drive * samples, -1, 1)
    new = warp_audio(samples, 16000, warp)
    assert np.abs(new).max() < 0.999
    assert abs(decibels(new, samples)) < (0.3 if drive == 1 else 2)  # a clipped wave's peaks come back


def test_silence_stays_silent_and_sounds_stay_in_place():
    samples = np.concatenate([np.zeros(8000), speech()[4000:-4000] / 32768, np.zeros(8000)])
    new = warp_audio(samples, 16000, 0.8)
    assert not new[:7400].any() and not new[-7400:].any()
    old, new = (np.square(each[: len(each) // 320 * 320]).reshape(-1, 320).mean(1) for each in (samples, new))
    assert np.corrcoef(old, new)[0, 1] > 0.97


def test_a_long_recording_has_no_seams():
    piece = speech()[: 128 * 200] / 32768
    new = warp_audio(np.tile(piece, 8), 16000, 0.85).reshape(8, -1)
    np.testing.assert_allclose(new[1:-1], np.tile(new[1], (6, 1)), atol=1e-5)


def test_each_turn_gets_its_own_warp_and_the_rest_is_untouched():
    samples = resonance(16000, 2000, np.random.default_rng(0).standard_normal(16000 * 6))[:, None].repeat(
        2, 1
    )
    turns = [Turn(AudioWarp(0.8), 0, 2), Turn(AudioWarp(1.2), 2, 4, channel=1)]
    new = np.concatenate(list(warped([samples], 16000, turns)))
    found = [peak_hz(new[16000 * start :][:32000, channel], 16000) for start in (0, 2) for channel in (0, 1)]
    assert found == pytest.approx([1600, 1600, 2000, 2400], rel=0.03)
    np.testing.assert_array_equal(new[70000:], samples[70000:])


@given(st.lists(st.integers(0, 40), max_size=8), st.integers(1, 30), st.integers(0, 20))
def test_margins_are_the_neighbouring_samples(sizes, size, margin):
    whole = np.arange(1.0, 1 + sum(sizes))
    stretches = list(with_margins(np.split(whole, np.cumsum(sizes, dtype=int)), size, margin))
    assert [each.start for each in stretches] == list(range(0, len(whole), size))
    for start, length, samples in stretches:
        assert length == min(size, len(whole) - start)
        np.testing.assert_array_equal(samples, np.pad(whole, margin)[start : start + length + 2 * margin])


@pytest.mark.parametrize("rate", [8000, 44100])
def test_resampling_in_blocks_is_resampling_the_whole(rate):
    whole = np.random.default_rng(0).standard_normal(600_001)
    found = np.concatenate(list(resampled(np.array_split(whole, 7), rate, 16000)))
    np.testing.assert_allclose(
        found, resample(whole, from_hz=rate, to_hz=16000, zero_crossings=32), atol=1e-9
    )


@pytest.mark.parametrize("length", [90, 250, 160 * 2048 + 85, 160 * 2049])
def test_unsnipped_frames_from_disk_are_kaldis(length):
    knf = pytest.importorskip("kaldi_native_fbank")
    samples = 1000 * np.random.default_rng(0).standard_normal(length).astype(np.float32)
    options = knf.FbankOptions()
    options.frame_opts.dither, options.frame_opts.snip_edges, options.mel_opts.num_bins = 0, False, 23
    kaldi = knf.OnlineFbank(options)
    kaldi.accept_waveform(16000, samples.tolist())
    kaldi.input_finished()
    with sample_file([samples]) as mono:
        found = Extractor(FrontEnd.fbank(), Framing(dither=0, snip_edges=False)).compute(mono)
    np.testing.assert_allclose(found, [kaldi.get_frame(n) for n in range(kaldi.num_frames_ready)], atol=2e-3)


def test_an_mp3_in_blocks_is_the_mp3_whole():
    file = io.BytesIO()
    soundfile.write(file, np.tile(speech(), 6), 16000, format="MP3")
    with open_sound(io.BytesIO(file.getvalue()), "it") as sound:
        found = np.concatenate(list(sound.blocks()))[:, 0]
    np.testing.assert_allclose(found, soundfile.read(io.BytesIO(file.getvalue()))[0], atol=1e-4)


def encoded(samples, kind):
    soundfile.write(file := io.BytesIO(), samples, 16000, format=kind)
    return file.getvalue()


@pytest.mark.parametrize("on_disk", [False, True])
def test_no_file_is_cut_short_in_silence(tmp_path, on_disk):
    def length(content):
        (tmp_path / "file").write_bytes(content)
        with open_sound(tmp_path / "file" if on_disk else io.BytesIO(content), "it") as sound:
            return sum(map(len, sound.blocks()))

    samples = np.concatenate([np.random.default_rng(0).normal(0, 0.2, 8000), speech(sounds=60) / 32768])
    mp3, tag = encoded(samples, "MP3"), b"ID3\3\0\0\0\0\1\0" + bytes(128)
    untagged = mp3[mp3.index(mp3[:2], 4) :]
    assert b"Xing" not in untagged[:99] and length(tag + mp3) == len(samples)
    found = [length(untagged), length(tag + untagged), length(mp3 + mp3) / 2]
    assert found == pytest.approx([len(samples)] * 3, abs=2500)
    with open_sound(io.BytesIO(30 * untagged), "it") as sound:  # and it may be left unread
        assert sound.rate == 16000
    assert length(encoded(samples, "OGG")) == len(samples)
    assert length(encoded(samples, "OGG") * 2) == pytest.approx(2 * len(samples), abs=2500)


def test_samples_to_a_warp_and_to_samples_that_need_none(synthetic_reference):
    reference, samples = kaldi_vtln.Reference.load(synthetic_reference), speech(14.5, sounds=40)
    found = estimate_warp(samples, 16000, reference)
    assert found.warp == pytest.approx(14.5 / 16, abs=0.03)
    assert estimate_warp(warp_audio(samples, 16000, found), 16000, reference).warp == pytest.approx(
        1, abs=0.03
    )
    men, adults, women = (estimate_warp(samples, 16000, voice).warp for voice in ("men", "adults", "women"))
    assert men < adults == estimate_warp(samples, 16000).warp < women


def test_samples_serve_a_search_that_needs_audio(synthetic_reference):
    reference, samples = kaldi_vtln.Reference.load(synthetic_reference), speech(14.5, sounds=40)
    found = estimate_warp(resample_poly(samples / 32768, 3, 1), 48000, reference, method="fft")
    assert found.warp == pytest.approx(14.5 / 16, abs=0.03)


def test_the_form_of_the_samples_does_not_matter(synthetic_reference):
    reference, samples = kaldi_vtln.Reference.load(synthetic_reference), speech(sounds=30) / 32768
    forms = [
        (samples, 16000),
        (samples * 32768, 16000),
        (samples * 1e-3, 16000),
        (np.stack([samples, -samples]), 16000),
        (np.stack([0 * samples, samples], 1), 16000.0),
        (resample_poly(samples, 441, 160), 44100),
        ([samples, samples], 16000),
        (samples.tolist(), 16000),
    ]
    assert np.ptp([estimate_warp(*form, reference).warp for form in forms]) < 0.01


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: warp_audio(np.zeros(99), 16000, 3), "from 0.5 to 2"),
        (lambda: warp_audio(np.zeros(99), 16000, np.nan), "from 0.5 to 2"),
        (lambda: warp_audio(np.zeros(99), 16000, "0.9"), "a number"),
        (lambda: warp_audio(np.zeros(99), 16, 0.9), "sample rate"),
        (lambda: warp_audio(np.full(99, np.nan), 16000, 0.9), "finite"),
        (lambda: warp_audio(np.zeros((99, 99)), 16000, 0.9), "shape"),
        (lambda: warp_audio(np.zeros(99, np.uint8), 16000, 0.9), "signed integers"),
        (lambda: estimate_warp(np.zeros(99), 16000), "less than a frame"),
        (lambda: estimate_warp(speech(), 16000, "boys"), "adults, men, women"),
        (lambda: kaldi_vtln.Reference.built_in("men", "mfcc"), "FrontEnd"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(VtlnError, match=cause):
        call()
