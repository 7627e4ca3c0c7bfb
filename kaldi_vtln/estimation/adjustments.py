"""What `norm_type=diag` and Cox's methods fit after the warp: scales and shifts, with their offsets."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, compose, identities, inverted, with_offset
from kaldi_vtln.estimation.stats import OFFSET_PRIOR_FRAMES, Offsets, RowTerms, Statistics, transform_stats
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.targets.target import Matrices, TargetView
from kaldi_vtln.warp.family import conjugate

# The standard deviation of the prior, round 1, on the scales of `norm_type=diag`. No measurement is recorded.
_SCALE_PRIOR = 0.1

_MAX_NEWTON_STEPS = 30
_MAX_HALVINGS = 30  # times that a step is halved before the search gives up
_TOLERANCE = 1e-7  # nats per frame; a step that gains less is the last


def fit_linear(quadratic: Array, linear: Array, basis: Array, ridge: Array, *, logdet_weight: float) -> Array:
    """Find the `theta` `(J,)` for which `I + sum(theta[j] * basis[j])` best fits one speaker's statistics.

    `quadratic` and `linear` are as in `Stats`. The basis is `(J, S, S+1)`, `ridge` `(J,)` has the precisions
    of a Gaussian prior on `theta`, and `logdet_weight` multiplies the transform's log-determinant.

    With no log-determinant the objective is quadratic and this is its closed form, which replaces Cox's BFGS.
    Features need the log-determinant, or the best transform is one that collapses them (his section 4.3);
    Newton's method then takes a few steps.
    """
    size, flat = basis.shape[1], basis.reshape(len(basis), -1)
    identity = np.eye(size, size + 1)
    pulled = (basis.transpose(1, 0, 2) @ quadratic).transpose(1, 0, 2).reshape(flat.shape)
    curvature = pulled @ flat.T + np.diag(ridge)
    curvature += np.diag(1e-9 * np.diag(curvature))
    slope = flat @ linear.ravel() - pulled @ identity.ravel()
    if not logdet_weight:
        return np.linalg.solve(curvature, slope)

    def square(theta: Array) -> Array:
        return (identity + (theta @ flat).reshape(identity.shape))[:, :-1]

    def objective(theta: Array) -> float:
        sign, logdet = np.linalg.slogdet(square(theta))
        return theta @ (slope - curvature @ theta / 2) + logdet_weight * logdet if sign > 0 else -np.inf

    theta, value = np.zeros(len(basis)), 0.0
    for _ in range(_MAX_NEWTON_STEPS):
        relative = np.linalg.solve(square(theta), basis[..., :-1])
        gradient = slope - curvature @ theta + logdet_weight * np.trace(relative, axis1=1, axis2=2)
        bend = relative.reshape(len(basis), -1) @ relative.transpose(0, 2, 1).reshape(len(basis), -1).T
        hessian = curvature + logdet_weight * bend
        if np.linalg.eigvalsh(hessian)[0] <= 0:  # a log-determinant is not concave; this step is still uphill
            hessian = curvature
        step = np.linalg.solve(hessian, gradient)
        for _ in range(_MAX_HALVINGS):
            if (reached := objective(theta + step)) >= value:
                break
            step /= 2
        else:
            break
        theta, gained, value = theta + step, reached - value, reached
        if gained < _TOLERANCE * logdet_weight:
            break
    return theta


class Adjusted(NamedTuple):
    """The transforms of N speakers after their scales and shifts were fitted."""

    matrices: Matrices
    gains: Array  # `(N,)`: log-likelihood per frame over no transform
    shifts: dict[str, Array]  # Cox's alpha, beta and gamma `(N, num_bands, 3)`, of "features" and of "means"


class Adjuster:
    """Fits scales and Cox's shift after each speaker's warp, or the shift in place of the warp."""

    def __init__(self, view: TargetView) -> None:
        self._options = options = view.target.options
        self._pipeline = view.features.pipeline
        self._family, self._space = view.candidates.family, view.candidates.space
        self._offsets = Offsets(view.candidates, options.norm_type)
        self._evidence_scale = view.gaussians.evidence_scale * view.target.frame_weight
        self._shift_prior = options.residual_prior if options.form.warps else options.cox_prior
        units = np.eye(len(self._family.movable))[self._family.movable]
        if options.norm_type != "diag":
            units = units[:0]
        self._scales = units[:, :, None] * units[:, None]  # a basis matrix for each column that gets a scale
        self._shifts = self._family.shifts(options.num_bands)

    def adjust(
        self, statistics: Statistics, warps: Array, changed: Array, moments: Sequence[Moments]
    ) -> Adjusted:
        """Make the whole transforms of N speakers. Where `changed` is false, that is the identity."""
        options, space, stats = self._options, self._space, statistics.of_features
        quadratic, frames = stats.quadratic(), statistics.frames
        warped = identities(len(warps), len(self._family.movable))
        if options.form.warps:
            warped[changed] = self._family.at(warps[:, None], moments)[changed, 0]
        fit_each = partial(self._fit_each, frames, changed, moments)
        shifts, for_means = {}, None
        if means := statistics.of_means:
            for_means, shifts["means"] = fit_each(means.quadratic(), means.linear, of_means=True)
        if for_means is not None and options.inverts_means:
            after = inverted(for_means)
        else:
            moved = transform_stats(quadratic, stats.linear, space.lift(warped))
            after, shifts["features"] = fit_each(*moved, of_means=False)
        raw = compose(after, warped)
        terms = RowTerms.of(quadratic, stats.linear, space.lift(raw)[:, None])
        gained = (terms.total() - RowTerms.of_identity(quadratic, stats.linear).total())[:, 0]
        logdets = space.logdets(space.lift(after)) + options.logdet_scale * space.logdets(space.lift(warped))
        gains = np.where(changed, gained / np.maximum(frames, 1e-3) + logdets, 0)
        return Adjusted(Matrices(raw, for_means), gains, shifts if options.form.shift_basis else {})

    def _fit_each(
        self,
        frames: Array,
        changed: Array,
        moments: Sequence[Moments],
        quadratic: Array,
        linear: Array,
        *,
        of_means: bool,
    ) -> tuple[Array, Array]:
        """Fit each speaker's adjustment `(N, D, D+1)`, with Cox's coefficients `(N, num_bands, 3)`."""
        count, dim = len(frames), len(self._family.movable)
        raw, shifts = identities(count, dim), np.tile([0.0, 1.0, 0.0], (count, len(self._shifts) // 3, 1))
        for index in np.flatnonzero(changed).tolist():
            scale = self._pipeline.scale(moments[index]) if len(self._shifts) else np.ones(dim)
            raw[index], shifts[index] = self._fit(
                quadratic[index], linear[index], frames[index], scale, of_means=of_means
            )
        return raw, shifts

    def _fit(
        self, quadratic: Array, linear: Array, count: float, scale: Array, *, of_means: bool
    ) -> tuple[Array, Array]:
        """Fit one speaker's shifts, scales and offsets together.

        `scale` `(D,)` is what CMVN has multiplied their features by. With `of_means`, the statistics are
        those of the model's means against the features, and there is no Jacobian.
        """
        squares = with_offset(np.concatenate([conjugate(self._shifts, scale), self._scales]))
        basis = np.concatenate([squares, self._offsets.basis])
        deviations = np.repeat([self._shift_prior, _SCALE_PRIOR], [len(self._shifts), len(self._scales)])
        offset_ridge = np.diag(self._offsets.curvature(quadratic)) * OFFSET_PRIOR_FRAMES / count + 1e-9
        ridge = np.concatenate([1 / (self._evidence_scale * deviations**2), offset_ridge])
        weight = 0 if of_means else count * self._space.blocks
        theta = fit_linear(quadratic, linear, self._space.lift(basis), ridge, logdet_weight=weight)
        shift = theta[: len(self._shifts)].reshape(-1, 3) + np.array([0, 1, 0])
        return np.eye(*basis.shape[1:]) + np.tensordot(theta, basis, 1), shift
