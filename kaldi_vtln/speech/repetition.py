"""Whether speech is a word or two said again and again. It then tells no more than those words do.

A few excerpts stand for the speech. In varied speech, a stretch of 0.3 s in one seldom recurs in another.
"""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.speech.feature_maps import USUAL_CEPS, analysis_ceps
from kaldi_vtln.speech.sample import Sample

_NUM_CEPS, _FEWEST_CEPS = 9, 7  # in fewer, any speech recurs
_USUAL_LIFTER = FrontEnd.mfcc().lifter
_EXCERPTS, _EXCERPT_FRAMES, _FEWEST_ROWS = 8, 40, 6  # the last is for an excerpt of a thinned sample
_GOLDEN_RATIO = 1.618034
_STEP_FRAMES, _STEPS = 6, np.arange(-2, 3)  # a stretch has a sum of frames for each of these steps
_RECURRING_SHARE = 0.75
_FEWEST_FRAMES = 300  # of speech; in fewer, repetition does little harm
_DISTANCES = (0.55, 0.61)  # wholly repeated, and not at all. One word gives about 0.42, and sentences 0.72
_WORTH_FRAMES = 100  # of varied speech, which tell as much as any amount of the same words


def _cepstra(sample: Sample, front_end: FrontEnd) -> Array:
    """`(T, K)`: with the same detail in any band, and with the usual lifter, whatever was stored."""
    widening = analysis_ceps(front_end) / USUAL_CEPS
    count = min(round(_NUM_CEPS * widening), front_end.dim)
    lifter = np.interp(np.arange(count) / widening, np.arange(USUAL_CEPS), _USUAL_LIFTER)
    cepstra = sample.spectra[:, :count] * (lifter / front_end.lifter[:count])
    level, slope = cepstra[:, :2].std(0) + 1e-6
    cepstra[:, 0] *= slope / level
    return cepstra


def _stretches(cepstra: Array, excerpts: Array, step: int) -> Array:
    """`(excerpts.size, len(_STEPS) * K)`. Each excerpt loses its mean, as the microphone may have changed."""
    sums = np.cumsum(cepstra, 0)
    steps = np.ascontiguousarray(sums[step:] - sums[:-step], np.float32)
    stretches = steps.take(excerpts[..., None] + step * (_STEPS - 1), 0).reshape(
        len(excerpts), -1, steps.shape[1]
    )
    means = np.full(stretches.shape[1], 1 / stretches.shape[1], np.float32) @ stretches
    return (stretches - means[:, None]).reshape(excerpts.size, -1)


def _excerpts(first: int, end: int, size: int) -> Array:
    """`(count, size)` rows. They are unevenly spread, or they might all fall on copies of one sentence."""
    count = min(_EXCERPTS, (end - first) // size)
    places, slot = np.arange(max(count, 0)), (end - first) / max(count, 1)
    starts = first + places * slot + (places * _GOLDEN_RATIO % 1) * (slot - size)
    return starts.astype(int)[:, None] + np.arange(size)


def _neighbours(excerpts: Array, some: slice, reach: int) -> Array:
    """Whether each of `some` rows is in the same excerpt as each row, or less than `reach` from it."""
    rows, own = excerpts.ravel().astype(np.int32), excerpts.repeat(excerpts.shape[1], 0)[some]
    first, last = (
        np.minimum(own[:, 0], rows[some] - reach + 1),
        np.maximum(own[:, -1], rows[some] + reach - 1),
    )
    return (rows >= first[:, None].astype(np.int32)) & (rows <= last[:, None].astype(np.int32))


def recurrence_distance(sample: Sample, front_end: FrontEnd) -> float:
    """From a stretch to the nearest in another excerpt, over that to any. `front_end` is of the `spectra`."""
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
    """Of the frames, the share that tell something new: 1 for varied speech."""
    if sample.total < front_end.in_frames(_FEWEST_FRAMES) or front_end.dim < _FEWEST_CEPS:
        return 1.0
    repetition = float(np.interp(recurrence_distance(sample, front_end), _DISTANCES, (1, 0)))
    return float((front_end.in_frames(_WORTH_FRAMES) / sample.total) ** repetition)
