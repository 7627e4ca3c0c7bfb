"""Gaussian mixtures: fitting and merging them, and their likelihoods and posteriors."""

from dataclasses import astuple

import kaldi_native_io as kio
import numpy as np

from kaldi_vtln.formats.kaldi.models import read_ubm
from kaldi_vtln.speech.feature_maps import Frames
from kaldi_vtln.targets.gaussians import PdfMixtures, SelectedUbm, Ubm
from kaldi_vtln.targets.gmm import Gmm, clusters, fit_gmm
from kaldi_vtln.targets.kaldi_system import System
from tests.support.constants import TRI
from tests.support.helpers import deltas, matrices
from tests.support.synthetic_speech import speech


def test_merging_keeps_the_moments_and_mixtures_share_frames():
    gmm = Gmm(np.array([0.25, 0.75]), np.array([[0.0], [4.0]]), np.array([[1.0], [1.0]]))
    merged = gmm.merged(np.array([0, 2]))
    assert (merged.means, merged.variances) == (3, 4)
    shares = PdfMixtures(gmm, np.array([0, 2])).shares(Frames(np.array([[2]], "f4"), np.array([0])))
    np.testing.assert_allclose(shares.weights, [0.25, 0.75])


def test_em_recovers_a_planted_mixture():
    random = np.random.default_rng(0)
    feats = np.concatenate([random.normal(-5, 1, (1000, 13)), random.normal(5, 2, (3000, 13))])
    gmm = fit_gmm(feats.astype("f4"), 2)
    order = gmm.weights.argsort()
    np.testing.assert_allclose(gmm.weights[order], [0.25, 0.75], atol=0.02)
    np.testing.assert_allclose(gmm.variances[order], [[1] * 13, [4] * 13], rtol=0.2)


def test_selecting_gaussians_hardly_changes_the_posteriors():
    system = System(TRI)
    gmm = system.speech(system.pipeline(13), [1], adapted=True).detailed
    feats = speech("mdan")[0]
    frames = Frames(deltas(feats - feats.mean(0))[30:-30])
    selected = SelectedUbm(gmm, clusters(gmm, 12), gmm).expectations(frames)
    for found, expected in zip(selected, Ubm(gmm).expectations(frames), strict=True):
        assert np.abs(found - expected).mean() < 0.02 * np.abs(expected).mean()


def test_ubm_likelihoods_match_kaldis(in_vowels):
    gmm = Gmm(*astuple(read_ubm("ubm/final.dubm"))[:3])
    with kio.RandomAccessFloatVectorReader("ark:ubm/frame_loglikes.ark") as expected:
        for key, feats in matrices("ark:pipeline/lda.ark").items():
            np.testing.assert_allclose(gmm.posteriors(feats)[1], expected[key], atol=1e-3)
