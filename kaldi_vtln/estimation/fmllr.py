"""fMLLR after the warp, with the warp as its prior.

The prior is a number of imaginary frames, drawn from the target, for which the warp alone is already right.
Cross-validation chooses that number: the transform is fitted on one half of the speech and scored on the
other. If no prior gains there, the warp stands alone.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_vtln.arrays import Array, affine, compose, with_offset
from kaldi_vtln.estimation.adjustments import fit_linear
from kaldi_vtln.estimation.stats import Statistics, Stats
from kaldi_vtln.speech.feature_maps import Frames
from kaldi_vtln.targets.gaussians import Gaussians, frame_weights
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.target import FmllrPlan, Matrices, TargetView

# No tuning is recorded for these three. docs/accuracy.md gives the error rates with them, on AN4 and
# speechocean762.
_FEWEST_FRAMES = 300  # frames of speech below which the warp stands alone
_RUN_FRAMES = 100  # consecutive frames that go to each half in turn, since neighbours are not independent
_PRIOR_FACTORS = (1, 4, 16)  # the multiples of the prior that cross-validation tries

_FRAMES_AT_ONCE = 4096  # frames in one block of statistics
_ROUGH_TOLERANCE = 1e-3  # nats per frame, for a fit that is only cross-validated or only gives posteriors
_MAX_STEPS = 200  # of conjugate gradients
_MAX_HALVINGS = 30  # times that a step is halved before the search gives up
_RIDGE = 1e-9  # as a share of the diagonal, for features that do not fill their space


@dataclass(frozen=True)
class FullStats:
    """One speaker's fMLLR statistics for a full transform `(M, M+1)`, laid out as in `Stats`."""

    quadratic: Array  # `(M, M+1, M+1)`
    linear: Array  # `(M, M+1)`
    count: float

    @classmethod
    def expected(cls, gmm: Gmm) -> "FullStats":
        """Give the expected statistics of one frame that is drawn from the mixture itself.

        The best transform for these is the identity, so they serve as the prior.
        """
        means, dim = with_offset(gmm.means, 1.0), gmm.means.shape[1]
        precisions = gmm.weights[:, None] / gmm.weights.sum() / gmm.variances
        quadratic = np.array([means.T * row @ means for row in precisions.T])
        quadratic[:, np.arange(dim), np.arange(dim)] += precisions.T @ gmm.variances
        return cls(quadratic, (precisions * gmm.means).T @ means, 1.0)

    def plus(self, other: "FullStats", weight: float = 1.0) -> "FullStats":
        """Give the sum of these statistics and `weight` times the `other`."""
        return FullStats(
            self.quadratic + weight * other.quadratic,
            self.linear + weight * other.linear,
            self.count + weight * other.count,
        )

    def _pulled(self, transform: Array) -> Array:
        """Multiply each row of a transform by that row's quadratic statistics: `(M, M+1)`."""
        return (self.quadratic @ transform[..., None])[..., 0]

    def objective(self, transform: Array) -> float:
        """Compute the log-likelihood after a transform, with its Jacobian, less a constant."""
        sign, logdet = np.linalg.slogdet(transform[:, :-1])
        fit = np.vdot(transform, self.linear - self._pulled(transform) / 2)
        return float(fit + self.count * logdet) if sign > 0 else -np.inf

    def gain(self, transform: Array) -> float:
        """Compute how much log-likelihood a transform gains over the identity."""
        return self.objective(transform) - self.objective(np.eye(*transform.shape))

    def best(self, tolerance: float = 1e-5) -> Array:
        """Find the transform that maximises `objective`, by conjugate gradients from the identity.

        It stops when a step promises less than `tolerance` nats per frame. Kaldi's row-by-row update finds
        the same peak, but it would be a loop in Python.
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


def _stats(gaussians: Gaussians, frames: Frames, rows: Array, current: Array) -> FullStats:
    """Gather the statistics of some rows of `frames`, with their posteriors after the transform `current`."""
    stats = Stats.zeros(1, len(current))
    for some in np.array_split(rows, 1 + len(rows) // _FRAMES_AT_ONCE):
        feats, weights = frames.feats[some], frame_weights(frames)[some]
        moved = Frames(affine(current.astype(np.float32), feats), frames.pdfs[some], weights)
        stats.add(0, feats, *gaussians.expectations(moved), weights.sum())
    return FullStats(stats.quadratic()[0], stats.linear[0], stats.counts[0])


class Fmllr:
    """Fits a full matrix after each speaker's warp, as far as their speech bears it out."""

    def __init__(self, view: TargetView, plan: FmllrPlan) -> None:
        self._rounds, self._space, self._inside = plan.rounds, view.candidates.space, plan.inside
        self._prior = plan.prior_factor * view.target.options.fmllr_prior
        self._expected = {each: FullStats.expected(each.gmm) for each in set(plan.rounds)}
        movable = view.candidates.family.movable
        dim, cells = len(movable), np.outer(movable, np.append(movable, True)).ravel()
        self._basis = np.eye(dim * (dim + 1))[cells].reshape(-1, dim, dim + 1)
        self._lifted_basis = self._space.lift(self._basis)

    def after(
        self, warped: Matrices, statistics: Statistics, changed: Array
    ) -> tuple[Matrices, Array, Array]:
        """Follow the warps of N speakers with fMLLR.

        Returns:
            The transforms; the log-likelihood per frame that fMLLR adds `(N,)`; and the weight of each
            speaker's own frames against the warp `(N,)`.
        """
        full, raw = self._space.full(self._space.lift(warped.raw)).copy(), warped.raw.copy()
        shares, gains = np.zeros((2, len(full)))
        for index in np.flatnonzero(changed & (statistics.frames >= _FEWEST_FRAMES)).tolist():
            frames = Frames.joined(statistics.held[index])
            frames = frames._replace(feats=affine(full[index].astype(np.float32), frames.feats))
            if not (fitted := self._fit(frames)):
                continue
            own, smoothed = fitted
            centre = frames.feats.mean(0, dtype=float)
            best, best_raw = self._within_band(smoothed.best(), self._best_raw(smoothed), centre)
            if (gain := own.gain(best)) > 0:
                full[index], raw[index] = compose(best, full[index]), compose(best_raw, raw[index])
                shares[index] = own.count / smoothed.count
                gains[index] = gain / own.count
        return warped._replace(raw=raw, full=full), gains, shares

    def _fit(self, frames: Frames) -> tuple[FullStats, FullStats] | None:
        """Run the rounds on warped frames, and give the last one's statistics without the prior and with it.

        The result is None if cross-validation prefers the warp alone.
        """
        (count, dim), first = frames.feats.shape, self._rounds[0]
        rows, current = np.arange(count), np.eye(dim, dim + 1)
        frames = frames._replace(weights=frame_weights(frames))
        if not len(frames.pdfs):
            frames = frames._replace(pdfs=0 * rows)
        halves = [_stats(first, frames, rows[rows // _RUN_FRAMES % 2 == half], current) for half in (0, 1)]
        prior = self._prior and self._held_out_prior(*halves)
        if prior == np.inf:
            return None
        own = halves[0].plus(halves[1])
        smoothed = own.plus(self._expected[first], prior)
        for gaussians in self._rounds[1:]:
            own = _stats(gaussians, frames, rows, smoothed.best(_ROUGH_TOLERANCE))
            smoothed = own.plus(self._expected[gaussians], prior)
        return own, smoothed

    def _held_out_prior(self, one: FullStats, other: FullStats) -> float:
        """Choose the prior, in frames, with which a fit to each half gains most on the other half.

        It is infinite if none gains.
        """
        best, chosen, expected = 0.0, np.inf, self._expected[self._rounds[0]]
        for factor in _PRIOR_FACTORS:
            prior = factor * self._prior
            gain = sum(
                judge.gain(fitted.plus(expected, prior).best(_ROUGH_TOLERANCE))
                for fitted, judge in ((one, other), (other, one))
            )
            if gain > best:
                best, chosen = gain, prior
            elif best:
                break
        return chosen

    def _best_raw(self, stats: FullStats) -> Array:
        """Find the best transform `(D, D+1)` of the static features for the same statistics."""
        quadratic, linear = self._space.tied(stats.quadratic, stats.linear)
        ridge, weight = np.zeros(len(self._basis)), stats.count * self._space.blocks
        theta = fit_linear(quadratic, linear, self._lifted_basis, ridge, logdet_weight=weight)
        return np.eye(*self._basis.shape[1:]) + np.tensordot(theta, self._basis, 1)

    def _within_band(self, full: Array, raw: Array, centre: Array) -> tuple[Array, Array]:
        """Confine a full and a raw transform to the speaker's band, if that is narrow.

        `centre` `(M,)` is the frames' mean. Outside the band the frames are constant at that mean, so what
        the transform makes of them there becomes part of its offset.
        """
        if self._inside is None:
            return full, raw
        inside, space, dim = with_offset(self._inside), self._space, len(raw)
        offsets = space.full(space.lift(with_offset(np.zeros((dim, dim, dim)), np.eye(dim))))[..., -1]
        raw_centre = np.linalg.lstsq(offsets.T, centre, rcond=None)[0]
        return _confined(full, space.full(space.lift(inside)), centre), _confined(raw, inside, raw_centre)


def _confined(transform: Array, projection: Array, centre: Array) -> Array:
    """Restrict the change that a transform makes to what `projection` keeps, about the point `centre`."""
    identity, square = np.eye(*transform.shape), projection[:, :-1]
    inward = with_offset(square, centre - square @ centre)
    return identity + compose(projection, compose(transform - identity, inward))
