"""The fall in a recogniser's error rate, with its confidence interval."""

from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array

CONFIDENCE = 0.95  # the probability that a gain's interval covers, by convention
# The groups of vocal tracts that gains are reported for, as ranges of warp against the built-in adults.
# No measurement is recorded for the boundaries.
TRACTS = {"short": (0.0, 0.88), "middle": (0.88, 1.0), "long": (1.0, np.inf)}


class Gain(NamedTuple):
    """The error rates of some speakers before and after VTLN, and their difference, in percent of the words.

    `low` and `high` are the ends of the gain's interval. They are None if all the speech was held out
    together, as one speaker's is.
    """

    speakers: int
    words: int
    before: float
    after: float
    gain: float
    low: float | None
    high: float | None


def _standard_error(saved: Array, words: Array) -> float:
    """Estimate the standard error of `saved.sum() / words.sum()`, taking the rows as independent."""
    residuals = saved - words * saved.sum() / words.sum()
    return float(np.sqrt(residuals @ residuals * len(words) / (len(words) - 1)) / words.sum())


def gain_of(words: Array, before: Array, after: Array, units: Array, speakers: int) -> Gain:
    """Compute the fall in error rate, and its Student's t interval, from each utterance's counts.

    The interval is over the units. A few can agree by chance, so it is no narrower than over utterances.

    Args:
        words: The number of words in each utterance.
        before: Its errors without VTLN.
        after: Its errors with VTLN.
        units: The number of its unit, which is the group of utterances that were held out together.
        speakers: How many people spoke, which is only recorded.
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
