"""What is fitted after the warp: offsets, scales and Cox's shift."""

from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.options import Options
from kaldi_vtln.targets.spaces import Space
from kaldi_vtln.warp.family import Family, conjugate

# An offset gets half its best value from this many frames. A short utterance's offset is mostly its phones.
OFFSET_PRIOR_FRAMES = 200.0
_SCALE_PRIOR = 0.1  # standard deviation of --norm-type=diag's scales
_MAX_NEWTON_STEPS, _MAX_HALVINGS = 30, 30
_TOLERANCE = 1e-7  # of the log-likelihood per frame


def fit_linear(quadratic: Array, linear: Array, basis: Array, ridge: Array, *, logdet_weight: float) -> Array:
    """The best transform `I + sum(theta[j] * basis[j])` for one speaker's statistics, as `theta` `(J,)`.

    The basis is `(J, S, S+1)`, and `ridge` `(J,)` has the precisions of a prior.

    With no log-determinant the objective is quadratic and this is its closed form, which replaces Cox's
    BFGS. Features need the log-determinant, or the best transform is one that collapses them (his section
    4.3); Newton's method then takes a few steps.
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


class Adjustment(NamedTuple):
    raw: Array  # `(D, D+1)`
    shift: Array  # `(num_bands, 3)`: alpha, beta and gamma; empty without Cox's shift


class Adjuster:
    def __init__(self, options: Options, space: Space, family: Family, evidence_scale: float) -> None:
        dim = len(family.movable)
        self._space, self._evidence_scale = space, evidence_scale
        self._shift_prior = options.residual_prior if options.form.warps else options.cox_prior
        units = np.eye(dim)[family.movable]
        self._offset_columns = units[: 0 if options.norm_type == "none" else None].T  # `(D, K)`
        self._offsets = with_offset(
            np.zeros((self._offset_columns.shape[1], dim, dim)), self._offset_columns.T
        )
        self._lifted_offsets = (
            space.lift(self._offsets)[..., -1].T if len(self._offsets) else np.zeros((space.size, 0))
        )
        self._scales = (units[:, :, None] * units[:, None])[: None if options.norm_type == "diag" else 0]
        self._shifts = family.shifts(options.num_bands)[: None if options.form.shift_basis else 0]

    @property
    def goes_beyond_offsets(self) -> bool:
        return len(self._shifts) + len(self._scales) > 0

    def _offset_curvature(self, quadratic: Array) -> Array:
        return self._lifted_offsets.T * quadratic[..., None, :, -1, -1] @ self._lifted_offsets

    def best_offsets(self, quadratic: Array, counts: Array, slopes: Array) -> tuple[Array, Array]:
        """Raw offsets `(N, W, D)` and what they gain `(N, W)`, from `RowTerms.offset_slopes`."""
        shrinking = 1 + OFFSET_PRIOR_FRAMES / np.maximum(counts, 1e-3)
        curvature = self._offset_curvature(quadratic) * shrinking[:, None, None]
        pull = self._lifted_offsets.T @ slopes
        best = np.linalg.solve(curvature + 1e-9 * np.eye(curvature.shape[-1]), pull)
        return (self._offset_columns @ best).transpose(0, 2, 1), 0.5 * np.einsum("nkw,nkw->nw", pull, best)

    def fit(
        self, quadratic: Array, linear: Array, count: float, scale: Array, *, of_means: bool
    ) -> Adjustment:
        """All of them together, for one speaker whose features CMVN has multiplied by `scale`.

        With `of_means`, the statistics are those of the model's means against the features, and there is no
        Jacobian.
        """
        squares = with_offset(np.concatenate([conjugate(self._shifts, scale), self._scales]))
        basis = np.concatenate([squares, self._offsets])
        deviations = np.repeat([self._shift_prior, _SCALE_PRIOR], [len(self._shifts), len(self._scales)])
        offset_ridge = np.diag(self._offset_curvature(quadratic)) * OFFSET_PRIOR_FRAMES / count + 1e-9
        ridge = np.concatenate([1 / (self._evidence_scale * deviations**2), offset_ridge])
        weight = 0 if of_means else count * self._space.blocks
        theta = fit_linear(quadratic, linear, self._space.lift(basis), ridge, logdet_weight=weight)
        shift = theta[: len(self._shifts)].reshape(-1, 3) + np.array([0, 1, 0])
        return Adjustment(np.eye(*basis.shape[1:]) + np.tensordot(theta, basis, 1), shift)
