"""What the learned scorer is told of a frame, whatever the front end: its spectrum, and how that changes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import Band, FrontEnd, hz_to_mel
from kaldi_vtln.speech.band import flat_spectrum
from kaldi_vtln.speech.bursts import levels
from kaldi_vtln.speech.sound_classes import traits
from kaldi_vtln.speech.utterances import Utterance
from kaldi_vtln.warp.interpolation import bli

NUM_POINTS, NUM_CHANGES = 64, 32  # the first columns, and the next
_LOW_HZ, _HIGH_HZ, _BREAK_HZ = 70.0, 7400.0, 500.0  # the lowest points resolve a man's harmonics
POINTS_HZ = np.geomspace(_LOW_HZ + _BREAK_HZ, _HIGH_HZ + _BREAK_HZ, NUM_POINTS) - _BREAK_HZ
_POINTS_MEL = hz_to_mel(POINTS_HZ)
IS_MIDDLE = (POINTS_HZ > 300) & (POINTS_HZ < 3400)  # the spectrum is taken less the mean of these
_REACH = 3  # frames to each side
_WIDEST = 12.0  # of any value; a log of power


class _Reading(NamedTuple):
    spectrum: Array  # `(D, NUM_POINTS)`
    flat: Array  # what that gives for white noise
    change: Array  # `(D, NUM_CHANGES / 2)`
    traits: Array


@lru_cache(64)
def _reading(stored: FrontEnd, band: Band, is_fine: bool) -> _Reading:
    front_end, places = stored.finer if is_fine else stored, stored.positions(_POINTS_MEL)
    inside, size = (places > band.first - 0.75) & (places < band.end - 0.5), front_end.num_mel_bins
    rows, middle = bli(front_end.positions(_POINTS_MEL).clip(-0.5, size - 1), size), inside & IS_MIDDLE
    rows = inside[:, None] * (rows - rows[middle].sum(0) / max(middle.sum(), 1))
    spectrum = (front_end.to_log_power * rows @ front_end.to_channels).T
    change = spectrum.reshape(len(spectrum), NUM_CHANGES // 2, -1).mean(2)
    told = np.r_[traits(front_end), inside.argmax() / 8, inside[::-1].argmax() / 8]
    parts = (spectrum, rows @ flat_spectrum(front_end), change, told)
    return _Reading(*(each.astype(np.float32) for each in parts))


def scorer_inputs(utterance: Utterance, rows: Array, stored: FrontEnd, band: Band, stride: int = 1) -> Array:
    """For every `stride`th of the rows of speech, counted from the loudest. Outside `band` they are zero.

    The columns are the spectrum, its change from before and to after, the level, and the front end's traits.
    """
    feats = utterance.feats if utterance.fine is None else utterance.fine
    reading = _reading(stored, band, utterance.fine is not None)
    level = levels(utterance.feats, stored)[rows]
    chosen = slice(level.argmax() % stride, None, stride)
    around = rows[chosen] + stored.in_frames(_REACH) * np.array([[0], [-1], [1]])
    now, before, after = feats.take(around, 0, mode="clip").astype(np.float32, copy=False)
    columns = (
        now @ reading.spectrum - reading.flat,
        (now - before) @ reading.change,
        (after - now) @ reading.change,
        level[chosen, None] - level.mean(),
        np.broadcast_to(reading.traits, (len(now), len(reading.traits))),
    )
    return np.concatenate(columns, axis=1).clip(-_WIDEST, _WIDEST)
