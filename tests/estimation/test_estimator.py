"""The maths of estimation, on frames drawn from a known model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.estimation.adjustments import fit_linear
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence import whole_band
from kaldi_vtln.estimation.stats import RowTerms, Stats
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.options import Options
from kaldi_vtln.speech.utterances import Labels, Speaker, Utterance
from kaldi_vtln.targets.gaussians import PdfMixtures, SingleGaussians, Ubm
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.spaces import BlockSpace
from kaldi_vtln.warp.cox import shift_basis
from tests.support.helpers import transform
from tests.support.planted_target import PlantedTarget

FRONT_END = FrontEnd.mfcc(use_energy=False)
STATICS = Pipeline(13, delta_order=0)
MODEL = Gmm(np.full(40, 1 / 40), np.random.default_rng(0).normal(0, 10, (40, 13)), np.ones((40, 13)))
TARGETS = [SingleGaussians(MODEL), PdfMixtures(MODEL, np.arange(41)), Ubm(MODEL)]
ZERO = Moments(np.zeros(13), np.ones(13))


def utterance(matrix, count=2000, seed=0, offset=0.0):
    """Frames that `matrix` and `offset` take back to the model."""
    random = np.random.default_rng(seed)
    pdfs = random.integers(40, size=count)
    feats = np.linalg.solve(matrix, (MODEL.means[pdfs] + random.normal(size=(count, 13)) - offset).T).T
    return Utterance(f"u{seed}", feats.astype("f4"), Labels(np.arange(count), pdfs))


def estimate(utterances, target=TARGETS[0], **options):
    planted = PlantedTarget(
        options=Options(**options), front_end=FRONT_END, pipeline=STATICS, gaussians=target
    )
    (found,) = Estimator(planted).estimate([Speaker("s", ZERO, lambda: utterances)])
    return found


def test_statistics_give_the_literal_log_likelihood():
    random = np.random.default_rng(0)
    feats, means, precisions = (
        random.normal(size=(50, 9)),
        random.normal(size=(50, 9)),
        random.uniform(1, 2, (50, 9)),
    )
    stats, transforms = Stats.zeros(1, 3), random.normal(size=(1, 4, 3, 4))
    stats.add(0, *(part.astype("f4") for part in (feats, precisions, precisions * means)), 50)
    literal = [
        -0.5 * (precisions * ((transform(matrix, feats) - means) ** 2 - means**2)).sum()
        for matrix in BlockSpace(3, 3).model_transform(transforms[0])
    ]
    np.testing.assert_allclose(
        RowTerms.of(stats.quadratic(), stats.linear, transforms).total()[0], literal, rtol=1e-5
    )


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("method", ["bli", "lilt"])
@pytest.mark.parametrize("warp", [0.887, 1.0, 1.133])
def test_a_planted_warp_between_grid_points_is_recovered(target, method, warp):
    planted = utterance(warp_matrix(FRONT_END, warp, method=method))
    found = estimate([planted], target, method=method, normalize_var=False)
    assert found.warps[0] == pytest.approx(warp, abs=0.003)


@pytest.mark.parametrize("norm_type", ["none", "offset", "diag"])
def test_norm_types(norm_type):
    scales = np.linspace(0.9, 1.1, 13)
    matrix = warp_matrix(FRONT_END, 0.94)
    found = estimate(
        [utterance(scales[:, None] * matrix, 20000, offset=2.0)], norm_type=norm_type, normalize_var=False
    )
    np.testing.assert_allclose(found.matrices.raw[0, :, -1], 2.0 * (norm_type != "none"), atol=0.5)
    fitted = np.diag(found.matrices.raw[0]) / np.diag(warp_matrix(FRONT_END, found.warps[0]))
    np.testing.assert_allclose(fitted, scales if norm_type == "diag" else 1, atol=0.02)


def test_the_jacobian_is_frames_times_the_log_determinant():
    frames = [utterance(np.eye(13))]
    change = (
        estimate(frames, logdet_scale=0.5, normalize_var=False).curves
        - estimate(frames, normalize_var=False).curves
    )
    np.testing.assert_allclose(
        change[0], 0.5 * np.linalg.slogdet(warp_matrix(FRONT_END, Options().grid))[1], atol=1e-6
    )


@pytest.mark.parametrize("num_bands", [1, 4])
def test_planted_shifts_are_recovered_on_features_and_on_means(num_bands):
    planted = np.tile([0.3, 0.8, -0.1], (num_bands, 1)) + 0.05 * np.arange(num_bands)[:, None]
    matrix = np.tensordot(planted.ravel(), shift_basis(FRONT_END, num_bands), 1)
    found = estimate([utterance(matrix)], method="cox", num_bands=num_bands)
    np.testing.assert_allclose(found.shifts["features"][0], planted, atol=0.02)
    shifted = [utterance(np.linalg.inv(matrix))]
    found = estimate(shifted, method="cox", num_bands=num_bands, cox_features="inverse")
    np.testing.assert_allclose(found.shifts["means"][0], planted, atol=0.02)
    np.testing.assert_allclose(
        found.matrices.raw[0, :, :-1] @ found.matrices.raw_for_means[0, :, :-1], np.eye(13), atol=1e-8
    )


def test_the_shift_after_a_warp_grows_with_the_amount_of_speech():
    matrix = np.tensordot(np.tile([0, 1.1, 0], 4), shift_basis(FRONT_END, 4), 1)
    betas = [
        estimate([utterance(matrix, n)], method="bli+cox").shifts["features"][0, :, 1].mean()
        for n in (3, 30, 3000)
    ]
    assert 1 < betas[0] < betas[1] < betas[2] == pytest.approx(1.1, abs=0.01)


def test_newtons_method_reaches_what_bfgs_does():
    random = np.random.default_rng(1)
    feats, means = random.normal(size=(2, 100, 3)).astype("f4")
    stats, basis = Stats.zeros(1, 3), random.normal(size=(5, 3, 4))
    stats.add(0, feats, np.ones_like(feats), means + feats / 2, 100)

    def loss(theta):
        matrix = np.eye(3, 4) + np.tensordot(theta, basis, 1)
        misfit = np.square(transform(matrix, feats) - means - feats / 2).sum()
        return misfit / 2 + theta @ theta / 2 - 100 * np.linalg.slogdet(matrix[:, :3])[1]

    theta = fit_linear(stats.quadratic()[0], stats.linear[0], basis, np.ones(5), logdet_weight=100)
    np.testing.assert_allclose(theta, minimize(loss, np.zeros(5), method="BFGS").x, atol=1e-3)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "options", [{}, {"warp_prior": 0}, {"norm_type": "diag"}, {"method": "cox", "num_bands": 23}]
)
@pytest.mark.parametrize("value, count", [(0, 100), (-15.9, 100), (9e5, 100), (3, 1)])
def test_constant_features_give_a_finite_transform(target, options, value, count):
    feats = np.full((count + 1, 13), value, "f4")
    feats[-1] += 1  # unlabelled, so that the statistics are singular though the utterance is not constant
    constant = Utterance("u", feats, Labels(np.arange(count), np.arange(count) % 40))
    found = estimate([constant], target, **options)
    assert all(
        np.isfinite(part).all()
        for part in (found.matrices.raw, found.gains, found.verdicts.uncertainties, found.curves)
    )


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("method", ["bli", "cox", "lilt+cox"])
def test_no_frames_give_the_identity(target, method):
    found = estimate([], target, method=method, max_warp=0.9)
    assert np.array_equal(found.matrices.raw[0], np.eye(13, 14)) and (
        found.warps,
        found.frames,
        found.gains,
    ) == (
        1,
        0,
        0,
    )


@pytest.mark.slow
@settings(max_examples=10)
@given(st.permutations(range(5)), st.sampled_from(TARGETS))
def test_the_order_of_utterances_does_not_matter(order, target):
    utterances = [utterance(warp_matrix(FRONT_END, 0.9), 90, seed) for seed in range(5)]
    np.testing.assert_allclose(
        estimate([utterances[i] for i in order], target).matrices.raw,
        estimate(utterances, target).matrices.raw,
        atol=1e-6,
    )


@pytest.mark.parametrize("target", TARGETS)
def test_frames_beyond_those_held_in_memory_still_count(monkeypatch, target):
    utterances = [utterance(warp_matrix(FRONT_END, 0.9), 500, seed) for seed in range(6)]
    held = estimate(utterances, target, method="cox")
    monkeypatch.setattr(whole_band, "HELD_FRAMES", 900)
    streamed = estimate(utterances, target, method="cox")
    assert streamed.frames == 3000
    np.testing.assert_allclose(streamed.matrices.raw, held.matrices.raw, atol=1e-3)
    np.testing.assert_allclose(streamed.matrices.raw_for_means, held.matrices.raw_for_means, atol=1e-3)
