"""Warp functions: where a warp factor puts each filter.

A factor is in Kaldi's sense. The filter at `f` moves to `f / warp`, so a short vocal tract is below 1.
"""

from collections.abc import Callable

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd, hz_to_mel, mel_to_hz

DEFAULT_WARP_FUNCTION = "kaldi"
WARP_LIMITS = (0.5, 2.0)  # the lowest and highest factors that are accepted
_PAPER_KNEE = 0.8  # share of the band's top frequency; Variani and Schaaf's value


def _three_segments(hz: Array, warps: Array, low: float, lower: Array, upper: Array, high: float) -> Array:
    """Map frequencies to `hz / warp` between the knees `lower` and `upper`.

    Outside the knees, straight lines lead to the ends `low` and `high`, which stay where they are.
    """
    if np.any(lower >= upper):
        raise VtlnError("the warp range is too wide for this filterbank: its vtln-low and vtln-high cross")
    below = low + (hz - low) * (lower / warps - low) / np.maximum(lower - low, 1e-9)
    above = high + (hz - high) * (high - upper / warps) / (high - upper)
    return np.where(hz < lower, below, np.where(hz < upper, hz / warps, above))


def _kaldi(hz: Array, warps: Array, front_end: FrontEnd) -> Array:
    """Warp frequencies with two knees, as Kaldi's `MelBanks::VtlnWarpFreq` does."""
    (low, high), (lower, upper) = front_end.band_hz, front_end.knees_hz
    return _three_segments(hz, warps, low, lower * np.maximum(1, warps), upper * np.minimum(1, warps), high)


def _paper(hz: Array, warps: Array, front_end: FrontEnd) -> Array:
    """Warp frequencies with one knee, as in Variani and Schaaf's figure 4.

    Zero and the top of the band stay. The knee is at 80% of the top on whichever side of the map is higher.
    Fixed on the input side, it would leave the band for warps below 0.8.
    """
    high = front_end.band_hz[1]
    return _three_segments(hz, warps, 0, np.zeros(1), _PAPER_KNEE * high * np.minimum(1, warps), high)


WARP_FUNCTIONS: dict[str, Callable[[Array, Array, FrontEnd], Array]] = {"kaldi": _kaldi, "paper": _paper}


def warped_edges_mel(
    front_end: FrontEnd, warps: Array | float, *, function: str, band: Band | None = None
) -> Array:
    """Move the filters' edges by each warp: `(..., num_mel_bins + 2)`. Those outside `band` stay."""
    if band and band != front_end.whole_band:
        edges = np.tile(front_end.edges_mel, (*np.shape(warps), 1))
        edges[..., band.first : band.end + 2] = warped_edges_mel(
            front_end.within(band), warps, function=function
        )
        return edges
    return hz_to_mel(warped_hz(mel_to_hz(front_end.edges_mel), warps, front_end, function))


def warped_hz(hz: Array, warps: Array | float, front_end: FrontEnd, function: str) -> Array:
    """Give the frequencies `(..., len(hz))` from which each warp reads those in `hz`.

    They should lie in the front end's band. An unknown function, or a warp outside `WARP_LIMITS`, is an
    error.
    """
    factors = np.asarray(warps, float)[..., None]
    if function not in WARP_FUNCTIONS:
        raise VtlnError(f"the warp function is {' or '.join(WARP_FUNCTIONS)}, not {function!r}")
    outside = factors[~((WARP_LIMITS[0] <= factors) & (factors <= WARP_LIMITS[1]))]
    if outside.size:
        raise VtlnError(f"a warp must be from {WARP_LIMITS[0]} to {WARP_LIMITS[1]}, not {outside[0]:g}")
    return WARP_FUNCTIONS[function](hz, factors, front_end)
