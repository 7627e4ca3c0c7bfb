"""Detecting speech that is a word or two said again and again, and so tells no more than those words do.

A few excerpts stand for the speech. In varied speech, a stretch of 0.3 s in one seldom recurs in another.
"""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.speech.feature_maps import USUAL_CEPS, analysis_ceps
from kaldi_vtln.speech.sample import Sample

_USUAL_LIFTER = FrontEnd.mfcc().lifter
_GOLDEN_RATIO = 1.618034  # its multiples spread the excerpts unevenly

# `_DISTANCES` lies between two measured values: one word gives about 0.42, and sentences 0.72. Their corpus
# is not recorded, nor is any tuning of the other values. benchmarks/short_speech.py measures the result on
# the Free Spoken Digits. Frames are counted at the usual shift.
_DISTANCES = (0.55, 0.61)  # the `recurrence_distance` of speech that is wholly repeated, and not at all
_NUM_CEPS = 9  # cepstra that are compared, at the usual band
_FEWEST_CEPS = 7  # in fewer cepstra, any speech recurs
_EXCERPTS = 8  # the most that are compared
_EXCERPT_FRAMES = 40  # in each
_FEWEST_ROWS = 6  # in an excerpt of a thinned sample
_STEP_FRAMES = 6  # are summed into one step of a stretch
_STEPS = np.arange(-2, 3)  # the steps of a stretch, counted from its middle one
_RECURRING_SHARE = 0.75  # of the stretches must recur, for the speech to count as repeated
_FEWEST_FRAMES = 300  # of speech; in fewer, repetition does little harm
_WORTH_FRAMES = 100  # of varied speech, which tell as much as any amount of the same words


def _cepstra(sample: Sample, front_end: FrontEnd) -> Array:
    """Take the cepstra `(T, K)` that are compared from a sample, alike for every front end.

    They have the same detail in any band, and the usual lifter whatever was stored. The level is scaled to
    vary as much as the first cepstrum.
    """
    widening = analysis_ceps(front_end) / USUAL_CEPS
    count = min(round(_NUM_CEPS * widening), front_end.dim)
    lifter = np.interp(np.arange(count) / widening, np.arange(USUAL_CEPS), _USUAL_LIFTER)
    cepstra = sample.spectra[:, :count] * (lifter / front_end.lifter[:count])
    level, slope = cepstra[:, :2].std(0) + 1e-6
    cepstra[:, 0] *= slope / level
    return cepstra


def _stretches(cepstra: Array, excerpts: Array, step: int) -> Array:
    """Describe the stretch round each row of the excerpts by the sum of the cepstra in each of its steps.

    The result is `(excerpts.size, len(_STEPS) * K)`, and a step is `step` rows. Each excerpt loses its own
    mean, since the microphone may have changed.
    """
    sums = np.cumsum(cepstra, 0)
    steps = np.ascontiguousarray(sums[step:] - sums[:-step], np.float32)
    stretches = steps.take(excerpts[..., None] + step * (_STEPS - 1), 0).reshape(
        len(excerpts), -1, steps.shape[1]
    )
    means = np.full(stretches.shape[1], 1 / stretches.shape[1], np.float32) @ stretches
    return (stretches - means[:, None]).reshape(excerpts.size, -1)


def _excerpts(first: int, end: int, size: int) -> Array:
    """Choose the rows `(count, size)` of some excerpts between `first` and `end`.

    They are unevenly spread, or they might all fall on copies of one sentence.
    """
    count = min(_EXCERPTS, (end - first) // size)
    places, slot = np.arange(max(count, 0)), (end - first) / max(count, 1)
    starts = first + places * slot + (places * _GOLDEN_RATIO % 1) * (slot - size)
    return starts.astype(int)[:, None] + np.arange(size)


def _neighbours(excerpts: Array, some: slice, reach: int) -> Array:
    """Mark the pairs of rows that are too close together to count as a recurrence.

    The mask has a row for each of `some` of the excerpts' rows, and a column for every one. A pair is too
    close if it lies in one excerpt, or less than `reach` rows apart.
    """
    rows, own = excerpts.ravel().astype(np.int32), excerpts.repeat(excerpts.shape[1], 0)[some]
    first, last = (
        np.minimum(own[:, 0], rows[some] - reach + 1),
        np.maximum(own[:, -1], rows[some] + reach - 1),
    )
    return (rows >= first[:, None].astype(np.int32)) & (rows <= last[:, None].astype(np.int32))


def recurrence_distance(sample: Sample, front_end: FrontEnd) -> float:
    """Measure how closely the stretches of some speech recur: near 0 for exact copies, more if it is varied.

    This is the distance from a stretch to the nearest in another excerpt, at the quantile `_RECURRING_SHARE`,
    over the root mean square distance between any two. It is 1 if there is too little speech to tell.
    `front_end` is that of the sample's `spectra`.
    """
    length = len(sample.phases)
    frame_rows = length / sample.total / front_end.frame_weight
    step = max(1, round(_STEP_FRAMES * frame_rows))
    size = max(_FEWEST_ROWS, round(_EXCERPT_FRAMES * frame_rows))
    excerpts = _excerpts(step * (1 - _STEPS[0]), length - step * _STEPS[-1], size)
    if len(excerpts) < 3:
        return 1.0
    stretches = _stretches(_cepstra(sample, front_end), excerpts, step)
    squares, some = np.square(stretches).sum(1), slice(None, None, max(1, step // 2))
    distances = (-2 * stretches[some]) @ stretches.T
    distances += squares
    distances[_neighbours(excerpts, some, step * len(_STEPS))] = np.inf
    nearest = np.sort(distances.min(1) + squares[some])
    typical = max(nearest[int(_RECURRING_SHARE * len(nearest))], 0)
    return float(np.sqrt(typical / (2 * squares.mean() + 1e-12)))


def novel_share(sample: Sample, front_end: FrontEnd) -> float:
    """Estimate the share of a speaker's frames that tell something new, which is 1 for varied speech."""
    if sample.total < front_end.in_frames(_FEWEST_FRAMES) or front_end.dim < _FEWEST_CEPS:
        return 1.0
    repetition = float(np.interp(recurrence_distance(sample, front_end), _DISTANCES, (1, 0)))
    return float((front_end.in_frames(_WORTH_FRAMES) / sample.total) ** repetition)
