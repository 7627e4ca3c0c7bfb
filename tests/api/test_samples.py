"""`estimate_warp` and `warp_audio`, on a caller's samples."""

import numpy as np
import pytest
from scipy.signal import resample_poly

import kaldi_vtln
from kaldi_vtln import VtlnError, estimate_warp, warp_audio
from tests.support.sounds import speech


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
