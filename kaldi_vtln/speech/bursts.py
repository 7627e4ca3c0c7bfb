"""Where the speech is, from the level of each frame. Levels are natural logs of power: 1 is 4.3 dB.

The floor and the peak are taken from the seconds around a frame, so steady hum, digital silence and a change
of gain make no difference. What stands out is a burst. Bursts far below the speaker's own are not theirs.
Counts of frames are for the usual shift, and levels at another are brought to that.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, edge_padded, running
from kaldi_vtln.features.front_end import FrontEnd

MARGIN_FRAMES = 20  # before and after the loud frames of a burst, for its consonants
SMOOTHING_REACH = 2
_FLOOR_REACH, _PEAK_REACH = 150, 100  # frames to each side
_LEAST_RISE, _SHARE_OF_RANGE, _WIDEST_RANGE = 1.0, 0.3, 8.0  # a loud frame is this far above the floor,
_DEPTH = 4.5  # and no further below the peak
_RIPPLE_REACH, _ABOVE_RIPPLE = 15, 0.8  # and above the ups and downs of a rumble
_FEWEST_LOUD_FRAMES = 6
_ATTACK_FRAMES, _HELD_FRAMES, _LONGEST_BANG = 5, 7, 60
_ONSET = 1.5  # above the ripple. "Go" and "stop" only fade too, but a consonant comes first
_BELOW_USUAL, _BELOW_USUAL_WITH_THE_FLOOR, _LOWER_THAN_USUAL = 3.5, 7.0, 2.0


class Burst(NamedTuple):
    start: int
    end: int
    loud_frames: int
    peak: float
    height: float  # above the floor

    def within(self, stretch: slice, front_end: FrontEnd) -> "Burst":
        """In the frames of its utterance, if it was found in that stretch at the usual shift."""
        if not stretch.start and front_end.frame_weight == 1:
            return self
        start = stretch.start + int(self.start / front_end.frame_weight)
        end = stretch.start + math.ceil(self.end / front_end.frame_weight)
        return Burst(start, min(end, stretch.stop), *self[2:])


def levels(feats: Array, front_end: FrontEnd) -> Array:
    """`(T,)`: the log energy where it is stored, or else the mean of the log channels."""
    if front_end.energy_column is not None:
        return feats[:, front_end.energy_column]
    return feats.dot(front_end.to_level)


def smoothed(values: Array, reach: int = SMOOTHING_REACH) -> Array:
    padded = edge_padded(values, reach)
    total = padded[: len(values)].copy()
    for shift in range(1, 2 * reach + 1):
        total += padded[shift : shift + len(values)]
    return total / (2 * reach + 1)


def _held(values: Array, last: Array) -> Array:
    """In place: each column of `(T, U)` gets its own last row repeated beyond it."""
    for column, end in enumerate(last.tolist()):
        values[end:, column] = values[end, column]
    return values


def _lower_envelope(values: Array, last: Array) -> Array:
    """What is left without any rise that is shorter than the window, even at the ends."""
    least, reach = running(np.minimum, values, _FLOOR_REACH), np.minimum(_FLOOR_REACH, last // 2)
    for column, start in enumerate(reach.tolist()):
        least[:start, column] = least[start, column]
    return running(np.maximum, _held(least, last - reach), _FLOOR_REACH)


def _only_fades(level: Array) -> bool:
    """Soon, and with no second rise."""
    held, rises = level[_HELD_FRAMES:] > level.max(initial=-np.inf) - 1, level - np.minimum.accumulate(level)
    return len(level) < _LONGEST_BANG and not held.any() and not (rises > 0.5).any()


def find_bursts(utterances: Sequence[Array]) -> list[list[Burst]]:
    """From the levels of each. They are worked on side by side, so they should be of like lengths."""
    last = np.array([len(level) - 1 for level in utterances])
    levels = np.empty((last.max() + 1, len(last)), utterances[0].dtype)
    for column, level in enumerate(utterances):
        levels[: len(level), column], levels[len(level) :, column] = level, level[-1]
    smooth = _held(smoothed(levels), last)
    tops = _held(running(np.maximum, smooth, _RIPPLE_REACH), last)
    floor, ripple = (_lower_envelope(each, last) for each in (smooth, tops))
    peak = running(np.maximum, tops, _PEAK_REACH, done=_RIPPLE_REACH)
    height = (peak - floor).clip(-np.inf, _WIDEST_RANGE)
    loud = (smooth > floor + (_SHARE_OF_RANGE * height).clip(_LEAST_RISE, np.inf)) & (smooth > peak - _DEPTH)
    loud &= smooth > np.minimum(ripple + _ABOVE_RIPPLE, (floor + peak[::_PEAK_REACH].max(0)) / 2)
    loud &= np.arange(len(loud))[:, None] <= last
    found: list[list[Burst]] = [[] for _ in utterances]
    for column, first, final, count, loudest, rank in _loud_runs(loud, levels).tolist():
        start, end = max(first - MARGIN_FRAMES, 0), min(final + 1 + MARGIN_FRAMES, len(utterances[column]))
        if rank < _ATTACK_FRAMES and first:  # a bang is loudest at once, and then only fades
            lead = slice(start, max(loudest - _ATTACK_FRAMES, 0)), column
            has_onset = (levels[lead] > ripple[lead] + _ONSET).any()
            if not has_onset and _only_fades(smooth[loudest + 2 : final + 1, column]):
                continue
        found[column].append(
            Burst(start, end, count, peak.item(loudest, column), height.item(loudest, column))
        )
    return found


def first_maxima(values: Array, starts: Array, lengths: Array) -> Array:
    """`argmax` for each of some consecutive runs, counted from the start of them all."""
    (rows,) = (values == np.maximum.reduceat(values, starts).repeat(lengths)).nonzero()
    return rows[rows.searchsorted(starts)]


def _loud_runs(loud: Array, levels: Array) -> Array:
    """Loud frames of `(T, U)` whose margins meet, less clicks, which are too short.

    `(R, 6)`: the column, the first and last frame, their number, the loudest, and how many come before it.
    """
    width = len(loud) + 2 * MARGIN_FRAMES  # so that no run goes on into the next column
    spaced, level = (np.zeros((loud.shape[1], width), each.dtype) for each in (loud, levels))
    spaced[:, : len(loud)], level[:, : len(loud)] = loud.T, levels.T
    places = np.flatnonzero(spaced)
    if not len(places):
        return np.zeros((0, 6), np.intp)
    bounds = np.concatenate(
        [[0], (places[1:] - places[:-1] > 2 * MARGIN_FRAMES).nonzero()[0] + 1, [len(places)]]
    )
    starts, counts = bounds[:-1], bounds[1:] - bounds[:-1]
    tops = first_maxima(level.take(places), starts, counts)
    columns, first = np.divmod(places[starts], width)
    runs = np.array(
        [columns, first, places[bounds[1:] - 1] % width, counts, places[tops] % width, tops - starts]
    )
    return runs.T[counts >= _FEWEST_LOUD_FRAMES]


def at_usual_shift(level: Array, front_end: FrontEnd) -> Array:
    if front_end.frame_weight == 1:
        return level
    rows = np.arange(0, len(level), 1 / front_end.frame_weight)
    return np.interp(rows, np.arange(len(level)), level).astype(level.dtype)


class Loudness(NamedTuple):
    """The peak and height of a speaker's usual burst. The default takes any burst for theirs."""

    peak: float = -np.inf
    height: float = 0.0

    @classmethod
    def of(cls, bursts: list[Burst]) -> "Loudness":
        if not bursts:
            return cls()
        ordered = sorted(bursts, key=lambda burst: burst.peak)
        weights = list(accumulate(each.loud_frames * each.height**3 for each in ordered))  # or noise wins
        usual = ordered[bisect_left(weights, 0.7 * weights[-1])]
        return cls(usual.peak, usual.height)

    def owns(self, burst: Burst) -> bool:
        """A drop in gain lowers the floor too. A breath, or the other side of a call, does not."""
        with_floor = burst.height > self.height - _LOWER_THAN_USUAL
        below = _BELOW_USUAL_WITH_THE_FLOOR if with_floor else _BELOW_USUAL
        return burst.peak > self.peak - below and 2 * burst.height > self.height


def loudest_rows(energy: Array, share: float) -> Array:
    """Strictly above the threshold, so that digital silence is never taken for speech."""
    quiet = max(int(len(energy) * (1 - share)) - 1, 0)
    ordered = energy.copy()
    ordered.partition(quiet)
    return (energy > ordered[quiet]).nonzero()[0]


def are_loudest(level: Array, starts: Array, lengths: Array, share: float) -> Array:
    """`loudest_rows` as a mask, for consecutive runs. One sort is far quicker than one for each."""
    apart = level + (np.arange(len(starts)) * (float(level.max() - level.min()) + 1)).repeat(lengths)
    quiet = np.maximum((lengths * (1 - share)).astype(np.intp) - 1, 0)
    return apart > np.sort(apart)[starts + quiet].repeat(lengths)
