"""The best transform of the form `I + sum(theta[j] * basis[j])`, from one speaker's statistics."""

import numpy as np

from kaldi_vtln.arrays import Array

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 30, 30
_TOLERANCE = 1e-7  # of the log-likelihood per frame


def fit_linear(quadratic: Array, linear: Array, basis: Array, ridge: Array, *, logdet_weight: float) -> Array:
    """`theta` `(J,)` for a basis `(J, S, S+1)`, under a prior of precisions `ridge` `(J,)`.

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
