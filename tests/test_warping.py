from dataclasses import replace

import kaldi_native_fbank as knf
import numpy as np
import pytest
from helpers import STORED, matrices
from vowel_corpus import CLIPS

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features import lpc
from kaldi_vtln.features.extraction import Extractor, Framing
from kaldi_vtln.features.front_end import FrontEnd, mel_to_hz
from kaldi_vtln.formats.kaldi.feature_conf import read_feature_conf
from kaldi_vtln.formats.kaldi.wav_scp import AudioTable
from kaldi_vtln.warp.cox import shift_basis
from kaldi_vtln.warp.family import keep_variances
from kaldi_vtln.warp.warp_functions import warped_edges_mel

KALDI_FRONT_ENDS = ["standard", "energy", "htk_compat", "hires", "telephone", "fbank", "plp"]
FRONT_ENDS = [
    FrontEnd.mfcc(),
    FrontEnd.mfcc(htk_compat=True, pitch_dims=3),
    FrontEnd.mfcc(use_energy=False, htk_compat=True),
    FrontEnd.fbank(num_mel_bins=80),
    FrontEnd.fbank(use_energy=True, htk_compat=True, pitch_dims=3),
    FrontEnd.plp(use_energy=False, htk_compat=True, cepstral_scale=10),
]


def kaldi_front_end(name):
    kind = name if name in ("fbank", "plp") else "mfcc"
    return read_feature_conf(STORED / f"front_ends/{name}/{kind}.conf", kind)


def kaldi_feats(name, warp):
    return matrices(STORED / f"front_ends/{name}/warp_{warp:.2f}.ark")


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


def extract(extractor, samples, warps):
    banks = extractor.filterbanks(warped_edges_mel(extractor.front_end, np.array(warps), function="kaldi"))
    blocks = extractor.frames(samples, seed=0)
    return np.concatenate([extractor.features(extractor.fft_power(f), e, banks) for f, e in blocks], axis=1)


@pytest.mark.parametrize("name", KALDI_FRONT_ENDS)
def test_features_from_audio_match_kaldis(in_vowels, name):
    extractor, warps = kaldi_front_end(name), [0.8, 0.9, 1.0, 1.1, 1.2]
    audio, truth = (
        AudioTable(in_vowels / "front_ends", extractor),
        [kaldi_feats(name, w) for w in warps],
    )
    for key in CLIPS:
        ours = extract(extractor, audio.samples(key), warps)
        np.testing.assert_allclose(ours, [table[key] for table in truth], atol=0.02)


@pytest.mark.parametrize(
    "framing",
    [
        {"snip_edges": False},
        {"window_type": "hamming", "remove_dc_offset": False},
        {"window_type": "blackman", "frame_length_ms": 20, "frame_shift_ms": 7},
        {"window_type": "hanning", "round_to_power_of_two": False, "preemphasis_coefficient": 0},
    ],
)
def test_frame_options_match_kaldi_native_fbank(framing):
    samples = np.random.default_rng(0).normal(50, 1000, 5000).astype(np.float32)
    options = knf.MfccOptions()
    for name, value in (framing | {"dither": 0}).items():
        setattr(options.frame_opts, name.replace("preemphasis_coefficient", "preemph_coeff"), value)
    theirs = knf.OnlineMfcc(options)
    theirs.accept_waveform(16000, samples.tolist())
    theirs.input_finished()
    own = {name: value for name, value in framing.items() if name != "frame_shift_ms"}
    front_end = FrontEnd(frame_shift_ms=framing.get("frame_shift_ms", 10))
    ours = extract(Extractor(front_end, replace(Framing(**own), dither=0)), samples, [1.0])[0]
    np.testing.assert_allclose(ours, [theirs.get_frame(i) for i in range(theirs.num_frames_ready)], atol=5e-3)


def test_lpc_finds_planted_resonances_and_survives_silence():
    from scipy.linalg import solve_toeplitz
    from scipy.signal import lfilter

    poles = 0.98 * np.exp(2j * np.pi * np.array([600, 1500, 2600]) / 16000)
    signal = lfilter([1], np.poly([*poles, *poles.conj()]).real, np.random.default_rng(0).normal(size=8000))
    frames = np.stack([signal * np.hanning(8000), np.zeros(8000)])
    lags = np.correlate(frames[0], frames[0], "full")[7999:8006]
    np.testing.assert_allclose(
        lpc.predictors(frames, 6)[0][0, 1:], -solve_toeplitz(lags[:6], lags[1:]), rtol=0.01
    )
    found = lpc.first_formants_hz(frames, order=16, sample_rate_hz=16000)
    np.testing.assert_allclose(found[0], [600, 1500], rtol=0.03)
    assert np.isinf(found[1]).all()
    power = lpc.lpc_power(frames, 16)
    assert power[0].argmax() * 20 == pytest.approx(600, abs=40) and np.isfinite(power).all()
