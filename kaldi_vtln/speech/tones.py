"""Cutting tones and music out of utterances, with the networks of sound_classes.py.

A class's log odds in a block are its logit less that of the likelier other class. A "sound" is a run of
blocks of tones or music.
"""

from itertools import pairwise

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.speech.sound_classes import CAREFUL, NUM_BANDS, OTHER, QUICK, SPEECH, logits

_LONGEST_SHIFT_MS = 40.0  # the networks are not run on features with a longer frame shift
_FRAMES_AT_ONCE = 2**15  # of one utterance go through a network together, which bounds the memory

# These were set by hand for the weights that ship, on data that is not recorded. benchmarks/not_speech.py
# measures them with tones and hold music round the speech of speakers whom the networks have not heard.
_SUSPECT = 3.5  # the quick network's odds of a sound, not as logs, summed over an utterance that is suspect
_PLAIN = 2.5  # the careful network's log odds that a sound must pass in at least one block
_WEAK_SPEECH = 1.5  # log odds of speech that music often reaches too
_LEAST_SPEECH = 0.3  # log odds above those, summed between two sounds, over the root of all sounds' blocks
_GUARD_FRAMES = 3  # are also cut beside a sound, since its edge may still be in them


def _log_odds(scores: Array, kind: int) -> Array:
    """Give each block's log odds of one class against the likelier other, from logits `(3, N)`."""
    return scores[kind] - np.maximum(scores[kind - 1], scores[kind - 2])


def _sums(values: Array, runs: Array) -> Array:
    """Sum the values in each of some runs `(R, 2)`, which are given by their starts and ends."""
    totals = np.append(0, values.cumsum())
    return totals[runs[:, 1]] - totals[runs[:, 0]]


def _between_sounds(scores: Array, length: int, front_end: FrontEnd) -> list[slice]:
    """Find the parts of an utterance of `length` frames that lie between its sounds, from logits `(3, N)`.

    A sound must be plain in some block, and then reaches as far as it is the likeliest class. What lies
    between sounds is cut out too, unless it is plainly speech. The longer the sounds are in all, the plainer
    it must be.
    """
    other = _log_odds(scores, OTHER)
    if other.max() <= _PLAIN:
        return [slice(0, length)]
    sounds = np.flatnonzero(np.diff(other > 0, prepend=False, append=False)).reshape(-1, 2)
    sounds = sounds[_sums(other > _PLAIN, sounds) > 0]
    between = np.concatenate([[0], sounds.ravel(), [len(other)]]).reshape(-1, 2)
    speech = _sums(np.maximum(_log_odds(scores, SPEECH) - _WEAK_SPEECH, 0), between)
    between = between[speech > _LEAST_SPEECH * np.sqrt(np.diff(sounds).sum())]
    frames = (CAREFUL.block_frames * between + [_GUARD_FRAMES, -_GUARD_FRAMES]) / front_end.frame_weight
    frames = np.where(between == [0, len(other)], [0, length], frames.astype(int))
    return [slice(start, end) for start, end in frames.tolist() if start < end]


def _is_too_coarse(front_end: FrontEnd) -> bool:
    """Tell whether a front end has fewer columns, or a longer shift, than the networks can work with."""
    values = front_end.num_ceps if front_end.is_cepstral else front_end.num_mel_bins
    return values < NUM_BANDS or front_end.frame_shift_ms > _LONGEST_SHIFT_MS


def _in_chunks(feats: Array, front_end: FrontEnd) -> list[slice]:
    """Run `without_tones` on a long utterance a chunk at a time, so that the memory stays bounded."""
    edges: set[int] = set()
    offset = 0
    for chunk in np.array_split(feats, -(-len(feats) // _FRAMES_AT_ONCE)):
        for part in without_tones([chunk], front_end)[0]:
            edges ^= {offset + part.start, offset + part.stop}  # parts that meet become one
        offset += len(chunk)
    return [slice(*pair) for pair in np.reshape(sorted(edges), (-1, 2)).tolist()]


def without_tones(utterances: list[Array], front_end: FrontEnd) -> list[list[slice]]:
    """Find the parts of each utterance's features that are free of tones and music, and so may hold speech.

    An utterance with no such sounds is one part. The quick network clears most utterances, and the careful
    one looks at the rest.
    """
    parts = [[slice(0, len(feats))] for feats in utterances]
    if not utterances or _is_too_coarse(front_end):
        return parts
    if max(map(len, utterances)) > _FRAMES_AT_ONCE:
        return [_in_chunks(feats, front_end) for feats in utterances]
    scores, starts = logits(QUICK, utterances, front_end)
    odds = np.exp(_log_odds(scores, OTHER).clip(-20, 20))
    (suspects,) = (np.add.reduceat(odds, starts) > _SUSPECT).nonzero()
    if len(suspects):
        scores, starts = logits(CAREFUL, [utterances[n] for n in suspects], front_end)
        for n, (start, end) in zip(suspects, pairwise([*starts, None]), strict=True):
            parts[n] = _between_sounds(scores[:, start:end], len(utterances[n]), front_end)
    return parts
