"""How well a speaker fits the target, and so how far to trust their warp.

The fit is the log-likelihood of the warped frames under the target, less that under one Gaussian of their
own, for each frame and dimension. Speech has the sounds that the target knows, and is above 0 or near it in
any condition. Noise, music and features of another kind are far better described by themselves.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.peaks import at_limit, find_peaks
from kaldi_vtln.estimation.solver import Estimates, Solver
from kaldi_vtln.estimation.targets import Target
from kaldi_vtln.features.maps import Frames

USUAL_FIT = 0.12  # for a reference that does not record its own
_SAMPLE_FRAMES = 1000
_PRIOR_FRAMES = 40.0  # of the target's variance in a speaker's own, which a single vowel would make tiny
_POOR, _BELOW_USUAL = -0.2, 0.3
# Against the target's standard deviations. Noise has about a third in the shape of its spectrum, and notes a
# seventh in how that changes; speech has 0.7 or more in both.
_LEAST_SHAPES, _LEAST_CHANGES = 0.55, 0.35
# The statistics take the posteriors for known. The worse the fit, the less they are.
_FITS, _WIDENING = [-0.2, 0.0, 0.08, 0.18], [3.0, 2.0, 1.5, 1.0]
_AT_LIMIT = 0.05  # the least uncertainty of a warp whose peak lies somewhere beyond


def sample_of(pieces: list[Array]) -> Array:
    feats = np.concatenate(pieces) if pieces else np.zeros((0, 0), np.float32)
    return feats[:: 1 + len(feats) // _SAMPLE_FRAMES]


def _variances(target: Target, feats: Array) -> Array:
    squares = np.square(feats).sum(0, dtype=float)
    return (squares + _PRIOR_FRAMES * np.diag(target.covariance)) / (len(feats) + _PRIOR_FRAMES)


def fit_of(target: Target, feats: Array, centre: Array | float = 0.0) -> float:
    variances = _variances(target, feats - centre)
    own = -0.5 * (np.log(2 * np.pi * variances) + np.square(feats - centre).mean(0) / variances).mean()
    return float(target.log_likelihood(Frames(feats)) / feats.size - own)


def _varies_like_speech(solver: Solver, feats: Array) -> bool:
    """This holds even for a target that has learned some noise from its training data."""
    ratios = np.sqrt(_variances(solver.target, feats) / np.diag(solver.target.covariance))
    shapes, changes = (np.median(part) for part in ratios.reshape(-1, solver.space.size)[[0, -1], 1:])
    return bool(shapes > _LEAST_SHAPES and changes > _LEAST_CHANGES * shapes)


def judged(
    solver: Solver,
    found: Estimates,
    usual_fit: float,
    misread: Callable[[Array, float, float], bool] = lambda *_: False,
    centre: Array | float = 0.0,
) -> Estimates:
    """With each speaker's fit. Those who fit poorly are left as they are, and as uncertain as the prior.

    `misread` says from some frames, their warp and their fit whether they have another sample rate.
    `centre` is the target's mean.
    """
    fits, (poor, other_rate) = np.zeros(len(found.keys)), np.zeros((2, len(found.keys)), bool)
    lifted, grid = solver.candidates(found.warps[:, None], found.moments)[:, 0], solver.grid
    for row in np.flatnonzero(found.frames):
        feats = solver.space.apply(lifted[row], found.samples[row])
        fits[row] = fit_of(solver.target, feats, centre)
        is_speech = _varies_like_speech(solver, feats - centre)
        poor[row] = fits[row] < min(_POOR, usual_fit - _BELOW_USUAL) or not is_speech
        other_rate[row] = not poor[row] and misread(found.samples[row], found.warps[row], fits[row])
    poor |= other_rate
    prior = find_peaks(grid, np.zeros((1, len(grid))), prior=solver.options.warp_prior).uncertainties[0]
    widened = np.maximum(
        found.uncertainties * np.interp(fits, _FITS, _WIDENING), _AT_LIMIT * at_limit(grid, found.warps)
    )
    return replace(
        found,
        warps=np.where(poor, 1.0, found.warps),
        uncertainties=np.where(poor, prior, np.minimum(widened, prior)),
        gains=np.where(poor, 0.0, found.gains),
        shifts={
            side: np.where(poor[:, None, None], [0.0, 1.0, 0.0], each) for side, each in found.shifts.items()
        },
        fmllr_shares=None if found.fmllr_shares is None else found.fmllr_shares * ~poor,
        samples=[],
        fits=fits,
        poor=poor,
        half_rate=other_rate,
    )
