"""The matrices of the warps, against the papers' equations and Kaldi's warped features."""

import numpy as np
import pytest

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import FrontEnd, mel_to_hz
from kaldi_vtln.warp.cox import shift_basis
from kaldi_vtln.warp.family import keep_variances
from kaldi_vtln.warp.warp_functions import warped_edges_mel
from tests.support.kaldi_features import KALDI_FRONT_ENDS, kaldi_feats, kaldi_front_end

FRONT_ENDS = [
    FrontEnd.mfcc(),
    FrontEnd.mfcc(htk_compat=True, pitch_dims=3),
    FrontEnd.mfcc(use_energy=False, htk_compat=True),
    FrontEnd.fbank(num_mel_bins=80),
    FrontEnd.fbank(use_energy=True, htk_compat=True, pitch_dims=3),
    FrontEnd.plp(use_energy=False, htk_compat=True, cepstral_scale=10),
]


@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.parametrize("method", ["bli", "lilt"])
@pytest.mark.parametrize("function", ["kaldi", "paper"])
def test_warp_one_is_exactly_the_identity_and_others_are_close_to_it_nearby(front_end, method, function):
    at_one, nearby = warp_matrix(front_end, np.array([1, 1 + 1e-7]), method=method, function=function)
    assert np.array_equal(at_one, np.eye(front_end.dim))
    np.testing.assert_allclose(nearby, at_one, atol=1e-4)


@pytest.mark.parametrize(
    "front_end, columns",
    [(FRONT_ENDS[0], [0]), (FRONT_ENDS[1], [12, 13, 14, 15]), (FRONT_ENDS[4], [23, 24, 25, 26])],
)
def test_energy_and_pitch_pass_through(front_end, columns):
    change = warp_matrix(front_end, 0.8) - np.eye(front_end.dim)
    assert np.flatnonzero(~change.any(0) & ~change.any(1)).tolist() == columns


@pytest.mark.parametrize("method", ["bli", "lilt"])
@pytest.mark.parametrize("name", KALDI_FRONT_ENDS)
def test_matrices_approach_kaldis_truly_warped_features(name, method):
    front_end = kaldi_front_end(name).front_end

    def centred(warp):
        return np.concatenate([feats - feats.mean(0) for feats in kaldi_feats(name, warp).values()])

    plain = centred(1)
    for warp in (0.8, 0.9, 1.1, 1.2):
        truth = centred(warp)
        left = np.square(plain @ warp_matrix(front_end, warp, method=method).T - truth).sum()
        assert left < 0.25 * np.square(plain - truth).sum()


def test_lilt_is_the_papers_equation_6():
    front_end = FrontEnd.fbank()
    channels = np.random.default_rng(0).normal(size=23)
    centres, expected = front_end.edges_mel[1:-1], []
    for mel in warped_edges_mel(front_end, 0.75, function="kaldi")[1:-1]:
        left = min(max(sum(centres <= mel) - 1, 0), 21)
        share = (centres[left + 1] - mel) / (centres[left + 1] - centres[left])
        expected.append(share * channels[left] + (1 - share) * channels[left + 1])
    np.testing.assert_allclose(warp_matrix(front_end, 0.75, method="lilt") @ channels, expected, atol=1e-9)


@pytest.mark.parametrize("warp", [0.7, 0.9, 1.2])
def test_the_papers_function_is_linear_from_zero_to_its_knee_and_keeps_nyquist(warp):
    front_end = FrontEnd.fbank(num_mel_bins=200, low_freq_hz=0)
    before, after = (
        mel_to_hz(front_end.edges_mel),
        mel_to_hz(warped_edges_mel(front_end, warp, function="paper")),
    )
    linear = np.isclose(after, before / warp)
    assert np.array_equal(linear, np.maximum(before, before / warp) <= 6400)
    assert after[-1] == pytest.approx(8000) and (np.diff(after) > 0).all()


def test_knees_outside_the_band_are_moved_in():
    front_end = FrontEnd.mfcc(sample_rate_hz=8000, low_freq_hz=200, high_freq_hz=3400)
    assert 200 < front_end.knees_hz[0] < front_end.knees_hz[1] < 3400
    assert (np.diff(warped_edges_mel(front_end, 0.7, function="kaldi")) > 0).all()


@pytest.mark.parametrize("warp", [0, -1, 3, np.nan])
def test_impossible_warps_are_refused(warp):
    with pytest.raises(VtlnError, match="a warp must be from"):
        warp_matrix(FrontEnd(), warp)


def test_keep_variances():
    mixing = np.random.default_rng(0).normal(size=(13, 13))
    covariance = mixing @ mixing.T
    matrix = keep_variances(warp_matrix(FrontEnd(), 0.8, method="lilt"), covariance)
    np.testing.assert_allclose(np.diag(matrix @ covariance @ matrix.T), np.diag(covariance))


def test_cox_basis_is_his_equation_12():
    random = np.random.default_rng(0)
    channels, coefficients = random.normal(size=8), random.normal(size=(2, 3))
    padded = np.pad(channels, 1, mode="edge")
    expected = [coefficients[k // 4] @ padded[k : k + 3] for k in range(8)]
    front_end = FrontEnd.mfcc(num_mel_bins=8, num_ceps=8, use_energy=False)
    matrix = np.tensordot(coefficients.ravel(), shift_basis(front_end, 2), 1)
    np.testing.assert_allclose(
        matrix @ front_end.from_channels @ channels, front_end.from_channels @ expected
    )
