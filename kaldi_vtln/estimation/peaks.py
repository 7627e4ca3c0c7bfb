"""From log-likelihoods on a grid to a continuous warp, with a prior and an uncertainty."""

from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array

WARP_DECIMALS = 4  # as written in spk2warp, so that the file and the matrices agree
_FLATTEST_PRIOR = 1e3  # stands in for no prior, so that a flat curve still peaks at 1


class Peaks(NamedTuple):
    warps: Array
    uncertainties: Array


def find_peaks(grid: Array, evidence: Array, *, prior: float) -> Peaks:
    """The top of a parabola through the best three points of each log posterior.

    `evidence` `(N, W)` is the scaled log-likelihood, and `prior` the standard deviation of warps around 1.
    The uncertainty is the standard deviation that the parabola's curvature implies.
    """
    deviation, step = max(prior or _FLATTEST_PRIOR, 1e-6), grid[1] - grid[0]
    posterior = evidence - evidence.max(1, keepdims=True) - 0.5 * ((grid - 1) / deviation) ** 2
    best = posterior.argmax(1)
    middle = np.clip(best, 1, len(grid) - 2)
    below, at, above = np.take_along_axis(posterior, middle[:, None] + np.arange(-1, 2), axis=1).T
    bend = 2 * at - below - above
    top = grid[middle] + step * (above - below) / (2 * np.where(bend > 0, bend, 1))
    warps = np.clip(np.where(bend > 0, top, grid[best]), grid[0], grid[-1]).round(WARP_DECIMALS)
    widest = min(deviation, grid[-1] - grid[0])
    return Peaks(warps, step / np.sqrt(np.maximum(bend, (step / widest) ** 2)))


def values_at(grid: Array, curves: Array, warps: Array) -> Array:
    """Each of the curves `(N, W)` at its own warp, on straight lines between the grid's points."""
    position = np.interp(warps, grid, np.arange(len(grid)))
    return (curves * np.maximum(1 - np.abs(position[:, None] - np.arange(len(grid))), 0)).sum(1)


def at_limit(grid: Array, warps: Array) -> Array:
    return (warps < grid[0] + 1e-4) | (warps > grid[-1] - 1e-4)
