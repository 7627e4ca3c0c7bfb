"""Curves: a log score for each warp of a grid. Every source of evidence gives one, and they add."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.options import WARP_DECIMALS

_FLATTEST_PRIOR = 1e3  # in warp: the deviation that stands for no prior, so a flat curve still peaks at 1
_TAIL = 2.0  # standard deviations from 1 at which the prior stops being Gaussian; no measurement is recorded


@dataclass(frozen=True, eq=False)
class Curve:
    """What one source of evidence says of one speaker.

    Attributes:
        scores: `(W,)`: the log probability of the speech at each warp of the grid, less any constant.
        weight: What the scores are multiplied by before they are added to the other curves.
        decides: Whether the warp is the peak of this curve alone, as it is for a search.
        kept_share: The share of their weight that the likelihoods keep, if this source has found the speech
            to be worth less than its number of frames suggests.
        is_precise: Whether its peak is so near the warp that the whole band need not iterate from there.
    """

    scores: Array
    weight: float = 1.0
    decides: bool = False
    kept_share: float = 1.0
    is_precise: bool = False


def summed(curves: Iterable[Curve], grid: Array) -> Array:
    """Add up the weighted scores `(W,)` of a speaker's curves, other than one that decides alone."""
    return sum((curve.weight * curve.scores for curve in curves if not curve.decides), np.zeros(len(grid)))


def deciding(curves: Iterable[Sequence[Curve]], totals: Array) -> Array:
    """Give the scores `(N, W)` whose peaks are the warps.

    They are each speaker's row of `totals`, unless one of their curves decides alone.
    """
    scores = totals.copy()
    for index, own in enumerate(curves):
        for curve in own:
            if curve.decides:
                scores[index] = curve.scores
    return scores


def kept_share_of(curves: Iterable[Curve]) -> float:
    """Give the share of their weight that a speaker's likelihoods keep, as far as these curves know."""
    return min((curve.kept_share for curve in curves), default=1.0)


class Peaks(NamedTuple):
    """Where the curves of N speakers peak, and the standard deviation of each peak."""

    warps: Array
    uncertainties: Array


def _deviation(prior: float) -> float:
    """Turn the option `warp_prior` into a standard deviation. A value of 0 means no prior."""
    return max(prior or _FLATTEST_PRIOR, 1e-6)


def prior_curve(grid: Array, prior: float) -> Array:
    """Compute the log prior `(W,)` of each warp, less a constant.

    It is a Gaussian round 1 with the standard deviation `prior`. Its tails follow a power law, because small
    children are not rare.
    """
    distance = np.abs(grid - 1) / _deviation(prior)
    return -0.5 * np.minimum(distance, _TAIL) ** 2 - _TAIL**2 * np.log(np.maximum(distance / _TAIL, 1))


def curve_peaked_at(grid: Array, warp: float, uncertainty: float, *, prior: float) -> Array:
    """Make the curve from which `find_peaks` gives back this warp and uncertainty.

    It serves a search that finds a warp and no scores. The prior is subtracted here, as `find_peaks` adds it.
    """
    return -0.5 * ((grid - warp) / uncertainty) ** 2 - prior_curve(grid, prior)


def find_peaks(grid: Array, curves: Array, *, prior: float) -> Peaks:
    """Find the warp at which each of `curves` `(N, W)` peaks once the prior is added, and its uncertainty.

    The warp is the top of a parabola through the best point and its two neighbours. The uncertainty is the
    standard deviation that the parabola's curvature implies, or that of the whole posterior about the top if
    a second peak makes it more.
    """
    step, posterior = grid[1] - grid[0], curves - curves.max(1, keepdims=True) + prior_curve(grid, prior)
    best = posterior.argmax(1)
    middle = np.clip(best, 1, len(grid) - 2)
    below, at, above = np.take_along_axis(posterior, middle[:, None] + np.arange(-1, 2), axis=1).T
    bend = 2 * at - below - above
    top = grid[middle] + step * (above - below) / (2 * np.where(bend > 0, bend, 1))
    warps = np.clip(np.where(bend > 0, top, grid[best]), grid[0], grid[-1]).round(WARP_DECIMALS)
    masses = np.exp(np.maximum(posterior - posterior.max(1, keepdims=True), -60))
    distances = np.maximum(np.abs(grid - warps[:, None]) - step / 2, 0)
    spreads = np.sqrt((masses * distances**2).sum(1) / masses.sum(1))
    widths = np.maximum(step / np.sqrt(np.maximum(bend, 1e-30)), spreads)
    return Peaks(warps, np.minimum(widths, widest_uncertainty(grid, prior)))


def widest_uncertainty(grid: Array, prior: float) -> float:
    """Give the uncertainty of a warp of which nothing is known: the prior's, or at most the grid's width."""
    return float(min(_deviation(prior), grid[-1] - grid[0]))


def values_at(grid: Array, curves: Array, warps: Array) -> Array:
    """Read each of `curves` `(N, W)` at its own warp `(N,)`, by linear interpolation on the grid."""
    position = np.interp(warps, grid, np.arange(len(grid)))
    return (curves * np.maximum(1 - np.abs(position[:, None] - np.arange(len(grid))), 0)).sum(1)


def polynomial_weights(positions: Array, count: int, degree: int = 3) -> Array:
    """Make the matrix `(len(positions), count)` that interpolates values at 0, 1, 2... to `positions`.

    Each row evaluates Lagrange's polynomial of this degree through the nearest points.
    """
    size = min(degree + 1, count)
    first = np.clip(np.floor(positions - size / 2 + 1), 0, count - size).astype(int)
    powers = np.vander(positions - first, size) @ np.linalg.inv(np.vander(np.arange(size)))
    weights = np.zeros((len(positions), count))
    np.put_along_axis(weights, first[:, None] + np.arange(size), powers, axis=1)
    return weights
