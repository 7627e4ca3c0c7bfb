"""Sound at any rate, and with any number of channels, to a front end's features."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.blocks import SampleFile, resampled, sample_file
from kaldi_vtln.features.extraction import Extractor, Framing, Samples
from kaldi_vtln.features.front_end import FrontEnd

INT16_SCALE = 32768
_FINE_SECONDS = 60
# For audio that comes with no config. With no dither, a quiet recording gives what a loud one does.
DEFAULT_EXTRACTOR = Extractor(FrontEnd.mfcc(use_energy=False), Framing(dither=0.0))
DEFAULT_RATE_HZ = round(DEFAULT_EXTRACTOR.front_end.sample_rate_hz)


def one_channel(block: Array, channel: int | None) -> Array:
    """With none named, their mean. One that is wired the other way round would cancel the rest."""
    if channel is not None or block.shape[1] == 1:
        return block[:, channel or 0]
    products = block.T @ block
    signs = np.where(products[np.diag(products).argmax()] < -0.5 * np.diag(products), -1, 1)
    return block @ (signs / len(signs)).astype(block.dtype)


def mono_file(
    blocks: Iterable[Array], rate: int, front_end: FrontEnd, channel: int | None = None
) -> AbstractContextManager[SampleFile]:
    """As an `Extractor` takes it."""
    mono = (INT16_SCALE * one_channel(block, channel) for block in blocks)
    return sample_file(resampled(mono, rate, round(front_end.sample_rate_hz)))


@lru_cache(4)
def _filterbank(extractor: Extractor) -> Array:
    return extractor.filterbanks(extractor.front_end.edges_mel[None])


def _features(samples: Samples, extractors: list[Extractor], seed: int) -> list[Array]:
    """Of extractors that have the same frames, each `(T, dim)`."""
    first, blocks = extractors[0], [[np.zeros((0, each.front_end.dim), np.float32)] for each in extractors]
    for frames, energies in first.frames(samples, seed=seed):
        power = first.fft_power(frames)
        for own, each in zip(blocks, extractors, strict=True):
            own.append(each.features(power, energies, _filterbank(each))[0])
    feats, *others = map(np.concatenate, blocks)
    return [feats - feats.mean(0) if first.framing.subtract_mean and len(feats) else feats, *others]


def features_of(samples: Samples, extractor: Extractor, *, seed: int = 0) -> Array:
    """`(T, dim)`, as from Kaldi's `compute-*-feats`."""
    return _features(samples, [extractor], seed)[0]


def features_and_fine(samples: Samples, extractor: Extractor) -> tuple[Array, Array | None]:
    """The same and, if the sound is short enough for the learned scorer, its `Utterance.fine`."""
    if len(samples) > _FINE_SECONDS * extractor.front_end.sample_rate_hz:
        return features_of(samples, extractor), None
    feats, fine = _features(samples, [extractor, Extractor(extractor.front_end.finer, extractor.framing)], 0)
    return feats, fine.astype(np.float16)
