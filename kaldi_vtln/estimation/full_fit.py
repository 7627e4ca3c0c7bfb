"""fMLLR's statistics for one speaker, and the full transform that is best for them."""

from dataclasses import dataclass

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.estimation.gmm import Gmm

_MAX_STEPS, _MAX_HALVINGS = 200, 30
_RIDGE = 1e-9  # as a share of the diagonal, for features that do not fill their space


@dataclass(frozen=True)
class FullStats:
    """As in `Stats`, for a transform `(M, M+1)`."""

    quadratic: Array  # `(M, M+1, M+1)`
    linear: Array  # `(M, M+1)`
    count: float

    @classmethod
    def expected(cls, gmm: Gmm) -> "FullStats":
        """Of one frame drawn from the mixture itself. The best transform for these is the identity."""
        means, dim = with_offset(gmm.means, 1.0), gmm.means.shape[1]
        precisions = gmm.weights[:, None] / gmm.weights.sum() / gmm.variances
        quadratic = np.array([means.T * row @ means for row in precisions.T])
        quadratic[:, np.arange(dim), np.arange(dim)] += precisions.T @ gmm.variances
        return cls(quadratic, (precisions * gmm.means).T @ means, 1.0)

    def plus(self, other: "FullStats", weight: float = 1.0) -> "FullStats":
        return FullStats(
            self.quadratic + weight * other.quadratic,
            self.linear + weight * other.linear,
            self.count + weight * other.count,
        )

    def _pulled(self, transform: Array) -> Array:
        return (self.quadratic @ transform[..., None])[..., 0]

    def objective(self, transform: Array) -> float:
        """The log-likelihood with its Jacobian, less a constant."""
        sign, logdet = np.linalg.slogdet(transform[:, :-1])
        fit = np.vdot(transform, self.linear - self._pulled(transform) / 2)
        return float(fit + self.count * logdet) if sign > 0 else -np.inf

    def gain(self, transform: Array) -> float:
        return self.objective(transform) - self.objective(np.eye(*transform.shape))

    def best(self, tolerance: float = 1e-5) -> Array:
        """By conjugate gradients from the identity, until a step promises less than `tolerance` a frame.

        Kaldi's row-by-row update finds the same peak, but it would be a loop in Python.
        """
        dim = len(self.linear)
        inverses = np.linalg.inv(self.quadratic * (1 + _RIDGE * np.eye(dim + 1)) + _RIDGE * np.eye(dim + 1))
        transform = np.eye(dim, dim + 1)
        value, direction, last, last_promise = self.objective(transform), 0 * transform, 0 * transform, 1.0
        for _ in range(_MAX_STEPS):
            inverse = np.linalg.inv(transform[:, :-1])
            gradient = self.linear - self._pulled(transform) + self.count * with_offset(inverse.T)
            scaled = (inverses @ gradient[..., None])[..., 0]
            if (promise := np.vdot(gradient, scaled)) < tolerance * self.count:
                break
            direction = scaled + max(0, (promise - np.vdot(gradient, last)) / last_promise) * direction
            last, last_promise = scaled, promise
            relative, bend = inverse @ direction[:, :-1], np.vdot(direction, self._pulled(direction))
            bend = max(bend + self.count * np.vdot(relative, relative.T), 0.1 * bend)  # it is not concave
            step = np.vdot(gradient, direction) / bend * direction
            for _ in range(_MAX_HALVINGS):
                if (reached := self.objective(transform + step)) >= value:
                    break
                step /= 2
            else:
                break
            transform, value = transform + step, reached
        return transform
