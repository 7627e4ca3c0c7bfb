"""The fall in an error rate, with its interval."""

from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array

CONFIDENCE = 0.95
TRACTS = {"short": (0.0, 0.88), "middle": (0.88, 1.0), "long": (1.0, np.inf)}  # by warp against the adults


class Gain(NamedTuple):
    """In percent of the words. One speaker gives no interval."""

    speakers: int
    words: int
    before: float
    after: float
    gain: float
    low: float | None
    high: float | None


def _standard_error(saved: Array, words: Array) -> float:
    """Of the ratio of their sums."""
    residuals = saved - words * saved.sum() / words.sum()
    return float(np.sqrt(residuals @ residuals * len(words) / (len(words) - 1)) / words.sum())


def gain_of(words: Array, before: Array, after: Array, units: Array, speakers: int) -> Gain:
    """From each utterance's words and errors. `units` numbers the groups of them that were held out together.

    The interval is over those groups. A few can agree by chance, so it is no narrower than over utterances.
    """
    from scipy.special import stdtrit

    saved, (_, units) = before - after, np.unique(units, return_inverse=True)
    rates = [100 * float(each.sum() / words.sum()) for each in (before, after, saved)]
    if not units.any():
        return Gain(speakers, int(words.sum()), rates[0], rates[1], rates[2], None, None)
    error = max(
        _standard_error(np.bincount(units, saved), np.bincount(units, words)), _standard_error(saved, words)
    )
    reach = 100 * error * float(stdtrit(units.max(), (1 + CONFIDENCE) / 2))
    low, high = rates[2] - reach, min(rates[2] + reach, rates[0])
    return Gain(speakers, int(words.sum()), rates[0], rates[1], rates[2], low, high)
