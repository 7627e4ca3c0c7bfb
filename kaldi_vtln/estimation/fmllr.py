"""fMLLR after the warp, with the warp as its prior.

The prior is so many frames that the warp has already made right. The speaker's own speech says how many: the
transform is fitted on one half and judged on the other, and if no prior gains there, the warp stands alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array, affine, compose, with_offset
from kaldi_vtln.estimation.full_fit import FullStats
from kaldi_vtln.estimation.linear_fit import fit_linear
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.spaces import Space
from kaldi_vtln.estimation.stats import Stats
from kaldi_vtln.estimation.targets import Target, frame_weights
from kaldi_vtln.features.maps import Frames

_FEWEST_FRAMES = 300
_RUN_FRAMES = 100  # go to each half in turn; neighbouring frames would vouch for each other
_PRIOR_FACTORS = (1, 4, 16)
_FRAMES_AT_ONCE = 4096
_ROUGHLY = 1e-3  # the tolerance of a fit that is only judged, or only gives posteriors


def _stats(target: Target, frames: Frames, rows: Array, current: Array) -> FullStats:
    """Of some frames, with the posteriors that they have after `current`."""
    stats = Stats.zeros(1, len(current))
    for some in np.array_split(rows, 1 + len(rows) // _FRAMES_AT_ONCE):
        feats, weights = frames.feats[some], frame_weights(frames)[some]
        moved = Frames(affine(current.astype(np.float32), feats), frames.pdfs[some], weights)
        stats.add(0, feats, *target.expectations(moved), weights.sum())
    return FullStats(stats.quadratic()[0], stats.linear[0], stats.counts[0])


class Fmllr:
    """`rounds` has the target of each round of posteriors. `inside` `(D, D)` keeps what may be moved."""

    def __init__(
        self,
        rounds: Sequence[Target],
        space: Space,
        movable: Array,
        prior: float,
        inside: Array | None = None,
    ) -> None:
        self._rounds, self._space, self._prior = rounds, space, prior
        self._expected = {target: FullStats.expected(target.gmm) for target in set(rounds)}
        dim, self._inside = len(movable), inside
        cells = np.outer(movable, np.append(movable, True)).ravel()
        self._basis = np.eye(dim * (dim + 1))[cells].reshape(-1, dim, dim + 1)
        self._lifted_basis = space.lift(self._basis)

    def after(self, found: Estimates, speech: list[list[Frames]]) -> Estimates:
        """`speech` has each speaker's frames, before any transform."""
        full, raw = self._space.full(self._space.lift(found.raw)).copy(), found.raw.copy()
        shares, gains = np.zeros(len(full)), found.gains.copy()
        for index in np.flatnonzero(found.frames >= _FEWEST_FRAMES):
            frames = Frames.joined(speech[index])
            frames = frames._replace(feats=affine(full[index].astype(np.float32), frames.feats))
            if not (fitted := self._fit(frames)):
                continue
            own, smoothed = fitted
            centre = frames.feats.mean(0, dtype=float)
            best, best_raw = self._within_band(smoothed.best(), self._best_raw(smoothed), centre)
            if (gain := own.gain(best)) > 0:
                full[index], raw[index] = compose(best, full[index]), compose(best_raw, raw[index])
                shares[index] = own.count / smoothed.count
                gains[index] += gain / own.count
        return replace(found, raw=raw, full=full, fmllr_shares=shares, gains=gains)

    def _fit(self, frames: Frames) -> tuple[FullStats, FullStats] | None:
        """The last round's statistics, without the prior and with it."""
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
        for target in self._rounds[1:]:
            own = _stats(target, frames, rows, smoothed.best(_ROUGHLY))
            smoothed = own.plus(self._expected[target], prior)
        return own, smoothed

    def _held_out_prior(self, one: FullStats, other: FullStats) -> float:
        best, chosen, expected = 0.0, np.inf, self._expected[self._rounds[0]]
        for factor in _PRIOR_FACTORS:
            prior = factor * self._prior
            gain = sum(
                judge.gain(fitted.plus(expected, prior).best(_ROUGHLY))
                for fitted, judge in ((one, other), (other, one))
            )
            if gain > best:
                best, chosen = gain, prior
            elif best:
                break
        return chosen

    def _best_raw(self, stats: FullStats) -> Array:
        quadratic, linear = self._space.tied(stats.quadratic, stats.linear)
        ridge, weight = np.zeros(len(self._basis)), stats.count * self._space.blocks
        theta = fit_linear(quadratic, linear, self._lifted_basis, ridge, logdet_weight=weight)
        return np.eye(*self._basis.shape[1:]) + np.tensordot(theta, self._basis, 1)

    def _within_band(self, full: Array, raw: Array, centre: Array) -> tuple[Array, Array]:
        """`centre` is the frames' mean. Outside the band they never leave it, so it is part of the offset."""
        if self._inside is None:
            return full, raw
        inside, space, dim = with_offset(self._inside), self._space, len(raw)
        offsets = space.full(space.lift(with_offset(np.zeros((dim, dim, dim)), np.eye(dim))))[..., -1]
        raw_centre = np.linalg.lstsq(offsets.T, centre, rcond=None)[0]
        return _confined(full, space.full(space.lift(inside)), centre), _confined(raw, inside, raw_centre)


def _confined(transform: Array, projection: Array, centre: Array) -> Array:
    identity, square = np.eye(*transform.shape), projection[:, :-1]
    inward = with_offset(square, centre - square @ centre)
    return identity + compose(projection, compose(transform - identity, inward))
