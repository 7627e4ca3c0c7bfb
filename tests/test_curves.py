"""Curves over the warps: the fixed band's, and the warp, uncertainty and flags that come from their sum."""

import numpy as np
import pytest
from helpers import matrices
from scipy.special import logsumexp
from scipy.stats import norm

from kaldi_vtln import FrontEnd, Reference
from kaldi_vtln.estimation import checks
from kaldi_vtln.estimation.checks import FitCheck, Flag, judge
from kaldi_vtln.estimation.curves import curve_peaked_at, find_peaks, polynomial_weights
from kaldi_vtln.estimation.evidence.fixed_band import EVIDENCE_SCALE, FixedBand, Window
from kaldi_vtln.estimation.evidence.whole_band import Evidence
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import analyse
from kaldi_vtln.speech.utterances import Speaker, Utterance
from kaldi_vtln.targets.reference_target import reference_target

GRID = Options().grid


def bell(warp, width):
    return -0.5 * ((GRID - warp) / width) ** 2


def test_two_curves_add_as_independent_measurements_do():
    (warp,), (uncertainty,) = find_peaks(GRID, (bell(0.8, 0.03) + bell(0.9, 0.04))[None], prior=0)
    assert warp == pytest.approx((0.8 * 16 + 0.9 * 9) / 25) and uncertainty == pytest.approx(0.024)


@pytest.mark.parametrize("warp", [0.6, 0.873, 1.25])
def test_a_rules_warp_comes_back_from_its_curve(warp):
    found = find_peaks(GRID, curve_peaked_at(GRID, warp, 0.02, prior=0.1)[None], prior=0.1)
    np.testing.assert_allclose(found, [[warp], [0.02]], atol=1e-4)


def test_the_prior_does_not_hold_a_small_child_back():
    assert find_peaks(GRID, bell(0.6, 0.02)[None], prior=0.1).warps == pytest.approx(0.6, abs=0.005)


def test_a_second_peak_widens_the_uncertainty():
    both = np.logaddexp(bell(0.9, 0.01), bell(1.1, 0.01) - 1)
    assert find_peaks(GRID, both[None], prior=0).uncertainties > 0.08


def test_flags_and_what_they_do_to_the_warp(monkeypatch):
    fits = iter([FitCheck(), FitCheck(), FitCheck(-1, (Flag.POOR_FIT,)), FitCheck()])
    monkeypatch.setattr(checks, "check_fit", lambda *_: next(fits))
    view = reference_target(Reference.built_in("adults", FrontEnd.mfcc()).model, Options()).view()
    curves = np.array([bell(0.8, 0.01), bell(0.8, 0.01), bell(0.8, 0.01), bell(0.4, 0.01)])
    peaks = find_peaks(GRID, curves, prior=Options.warp_prior)
    found = judge(view, [Evidence(None, [])] * 4, peaks, np.array([9, 0, 9, 9]), [""] * 4)
    assert found.flags == [(), ("no_speech",), ("poor_fit",), ("at_limit",)]
    np.testing.assert_allclose(found.warps, [0.8, 1, 1, GRID[0]], atol=0.003)
    np.testing.assert_allclose(found.uncertainties, [0.01, 0.1, 0.1, 0.05], atol=0.001)


def test_interpolation_is_exact_for_a_cubic():
    places, cubic = np.linspace(0, 6, 25), np.polynomial.Polynomial([1, -2, 0.5, 0.3])
    np.testing.assert_allclose(polynomial_weights(places, 7) @ cubic(np.arange(7)), cubic(places), atol=1e-9)


def test_a_spectrum_that_is_stretched_reads_the_same_at_its_warp():
    front_end = FrontEnd.fbank(num_mel_bins=80)
    plain, stretched = (np.sin(front_end.centres_hz * warp / 400) for warp in (1, 0.6))
    at_one, at_warp = Window.within(front_end).readings(front_end, np.array([1, 0.6]))
    assert np.abs(at_warp @ stretched - at_one @ plain).max() < 0.03 * np.abs(at_one @ plain).max()


def test_the_fixed_bands_curve_is_the_literal_likelihood_near_its_peak(synthetic):
    feats, front_end = matrices(synthetic / "feats.scp")["a-1"], FrontEnd.mfcc(use_energy=False)
    target = reference_target(Reference.built_in("adults", front_end).model, Options())
    speaker = Speaker("a", Moments.from_stats(cmvn_stats(feats)), lambda: [Utterance("a-1", feats)])
    speech = analyse(speaker, target.analysis)
    sample, curve = speech.sample, FixedBand(target.view(front_end.whole_band))(speech, ())
    gmm, window, match = curve.matcher.gaussians.gmm, curve.matcher.gaussians.window, curve.match

    def literal(warp):
        (reading,) = window.readings(front_end, np.array([warp]))
        frames = np.hstack([block @ reading.T for block in np.hsplit(sample.spectra.astype(float), 2)])
        frames /= np.sqrt(np.square(frames).mean(0))
        scores = np.log(gmm.weights) + norm.logpdf(frames[:, None], gmm.means, gmm.variances**0.5).sum(2)
        shares = np.exp(scores - logsumexp(scores, 1, keepdims=True))[..., None] / gmm.variances
        slope, bend = (shares * (gmm.means - frames[:, None])).sum((0, 1)), shares.sum((0, 1))
        return logsumexp(scores, 1).sum() + 0.5 * (slope**2 / bend)[: window.num_ceps].sum()

    expected = EVIDENCE_SCALE * np.array([literal(warp) for warp in GRID])
    near = slice(expected.argmax() - 1, expected.argmax() + 2)
    assert match.curve.argmax() == expected.argmax()
    np.testing.assert_allclose(match.curve[near], expected[near], atol=0.1)
