"""What is left of an utterance without its tones and music. Odds are natural logs, against the next class."""

from itertools import pairwise

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.speech.sound_classes import CAREFUL, NUM_BANDS, OTHER, QUICK, SPEECH, logits

_LONGEST_SHIFT_MS, _FRAMES_AT_ONCE = 40.0, 2**15
_SUSPECT = 3.5  # the quick network's odds of a tone or music, not as logs, summed over an utterance
_PLAIN = 2.5  # the careful network's, in one block
_WEAK_SPEECH = 1.5  # odds of speech that music often reaches too
_LEAST_SPEECH = 0.3  # the odds above that, summed over a stretch, over the root of the sounds' blocks
_GUARD_FRAMES = 3  # beside a sound, whose edge may still be in them


def _odds(scores: Array, kind: int) -> Array:
    return scores[kind] - np.maximum(scores[kind - 1], scores[kind - 2])


def _sums(values: Array, runs: Array) -> Array:
    totals = np.append(0, values.cumsum())
    return totals[runs[:, 1]] - totals[runs[:, 0]]


def _between_sounds(scores: Array, length: int, front_end: FrontEnd) -> list[slice]:
    """From an utterance's logits `(3, N)`.

    A sound must be plain somewhere, and then reaches as far as it is likely. What lies between such sounds is
    more of the same, unless it is plainly speech. The more of them there is, the plainer it must be.
    """
    other = _odds(scores, OTHER)
    if other.max() <= _PLAIN:
        return [slice(0, length)]
    sounds = np.flatnonzero(np.diff(other > 0, prepend=False, append=False)).reshape(-1, 2)
    sounds = sounds[_sums(other > _PLAIN, sounds) > 0]
    between = np.concatenate([[0], sounds.ravel(), [len(other)]]).reshape(-1, 2)
    speech = _sums(np.maximum(_odds(scores, SPEECH) - _WEAK_SPEECH, 0), between)
    between = between[speech > _LEAST_SPEECH * np.sqrt(np.diff(sounds).sum())]
    frames = (CAREFUL.block_frames * between + [_GUARD_FRAMES, -_GUARD_FRAMES]) / front_end.frame_weight
    frames = np.where(between == [0, len(other)], [0, length], frames.astype(int))
    return [slice(start, end) for start, end in frames.tolist() if start < end]


def _is_too_coarse(front_end: FrontEnd) -> bool:
    """For the networks, which have seen nothing like it."""
    values = front_end.num_ceps if front_end.is_cepstral else front_end.num_mel_bins
    return values < NUM_BANDS or front_end.frame_shift_ms > _LONGEST_SHIFT_MS


def _in_parts(feats: Array, front_end: FrontEnd) -> list[slice]:
    """`without_tones` for a long recording, in a memory that does not grow with it."""
    edges: set[int] = set()
    offset = 0
    for part in np.array_split(feats, -(-len(feats) // _FRAMES_AT_ONCE)):
        for stretch in without_tones([part], front_end)[0]:
            edges ^= {offset + stretch.start, offset + stretch.stop}  # stretches that meet become one
        offset += len(part)
    return [slice(*pair) for pair in np.reshape(sorted(edges), (-1, 2)).tolist()]


def without_tones(utterances: list[Array], front_end: FrontEnd) -> list[list[slice]]:
    """For the features of each, the stretches that may hold speech. With no tones or music, that is all.

    The quick network clears most utterances, and the careful one looks at the rest.
    """
    stretches = [[slice(0, len(feats))] for feats in utterances]
    if not utterances or _is_too_coarse(front_end):
        return stretches
    if max(map(len, utterances)) > _FRAMES_AT_ONCE:
        return [_in_parts(feats, front_end) for feats in utterances]
    scores, starts = logits(QUICK, utterances, front_end)
    (suspects,) = (np.add.reduceat(np.exp(_odds(scores, OTHER).clip(-20, 20)), starts) > _SUSPECT).nonzero()
    if len(suspects):
        scores, starts = logits(CAREFUL, [utterances[n] for n in suspects], front_end)
        for n, (start, end) in zip(suspects, pairwise([*starts, None]), strict=True):
            stretches[n] = _between_sounds(scores[:, start:end], len(utterances[n]), front_end)
    return stretches
