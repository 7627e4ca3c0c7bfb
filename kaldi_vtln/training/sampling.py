"""Choosing the speakers that a reference learns from.

A bounded sample fits a reference's few Gaussians as well as a whole dataset does.
"""

import hashlib
from collections.abc import Iterable

from kaldi_vtln.keys import encode, kaldi_sorted
from kaldi_vtln.speech.dataset import Dataset

# The sample grows until it has both of these, or the dataset ends. A UBM of 64 Gaussians was found to settle
# on about a hundred speakers; the corpus is not recorded.
_SPEAKERS = 100
_UTTERANCES = 600


def _shuffled(keys: Iterable[str]) -> list[str]:
    """Shuffle keys by a hash of their names, so that the order and the split of the data do not matter."""
    return sorted(keys, key=lambda key: hashlib.blake2b(encode(key), digest_size=8).digest())


def sampled_keys(dataset: Dataset) -> list[str]:
    """Choose the speakers to train on or, with `per_utt`, a bounded number of their utterances."""
    speakers: list[str] = []
    utterances: list[str] = []
    for speaker in _shuffled(dataset.spk2utt):
        if len(speakers) >= _SPEAKERS and len(utterances) >= _UTTERANCES:
            break
        speakers.append(speaker)
        utterances += dataset.spk2utt[speaker]
    return kaldi_sorted(_shuffled(utterances)[: 2 * _UTTERANCES] if dataset.scope.per_utt else speakers)
