"""Whom a reference learns from. A bounded sample fits its few Gaussians as well as a whole corpus does."""

import hashlib
from collections.abc import Iterable

from kaldi_vtln.keys import encode, kaldi_sorted
from kaldi_vtln.speech.dataset import Dataset

_SPEAKERS, _UTTERANCES = 100, 600  # at least, where there are so many


def _shuffled(keys: Iterable[str]) -> list[str]:
    """By their names alone, so that the order and the split of the data do not matter."""
    return sorted(keys, key=lambda key: hashlib.blake2b(encode(key), digest_size=8).digest())


def sampled_keys(dataset: Dataset) -> list[str]:
    speakers: list[str] = []
    utterances: list[str] = []
    for speaker in _shuffled(dataset.spk2utt):
        if len(speakers) >= _SPEAKERS and len(utterances) >= _UTTERANCES:
            break
        speakers.append(speaker)
        utterances += dataset.spk2utt[speaker]
    return kaldi_sorted(_shuffled(utterances)[: 2 * _UTTERANCES] if dataset.scope.per_utt else speakers)
