"""A speaker's normalised features, from their stored ones or from their audio."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.datasets.output_dir.reader import OutputDir
from kaldi_vtln.features import lpc
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.formats.kaldi.tables import Table
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.speech.utterances import Utterance
from kaldi_vtln.warp.family import band_matrix
from kaldi_vtln.warp.warp_functions import warped_edges_mel

# If a speaker's band has fewer mel channels than this in another front end, the whole band is warped.
# Chosen by hand; no measurement is recorded.
_FEWEST_CHANNELS = 3
_VALUES_AT_ONCE = 2**20  # in one block of the matrices of a speaker's utterances, to bound the memory

# Two functions for one speaker. The first makes an utterance's new features. The second turns the true
# moments of all those features into the ones that the new `cmvn.scp` is to hold.
Maker = tuple[Callable[[Utterance], Array], Callable[[Moments], Moments]]


def by_matrix(
    stored: OutputDir, tables: dict[str, Table[Any]], dataset: Dataset, speaker: str, centres: bool
) -> Maker:
    """Normalise a speaker's stored features with the estimate's transforms, which `tables` holds.

    `apply-cmvn` on the new directory gives what `apply-cmvn | transform-feats` gave on the old one.

    The new features keep a natural level: the speaker's mean spectrum, warped. For a system that `centres`
    them, they also get the transform's offset. The CMVN statistics lack that, or CMVN would remove it.
    """
    settings, moments, fixed = stored.settings, dataset.moments(speaker), ~dataset.front_end.spectral
    pipeline, keys = settings.warping.pipeline, dataset.spk2utt[speaker] if settings.per_utt else [speaker]
    scale, remaining = pipeline.scale(moments), pipeline.remaining(moments)
    # Without CMVN, only a model that was trained without it knows a better level than the speaker's own.
    with_offset = centres if pipeline.norm_means else settings.target == "model"

    size = max(1, _VALUES_AT_ONCE // dataset.front_end.num_mel_bins**2)
    blocks = [keys[start : start + size] for start in range(0, len(keys), size)]
    places = {key: divmod(number, size) for number, key in enumerate(keys)}

    @lru_cache(1)
    def read(block: int) -> tuple[Array, Array]:
        """Read a block of keys' transforms `(N, D, D+1)` and levels `(N, 2, D)`.

        The transforms are changed to take features less their mean, without CMVN's scaling.
        """
        entries = [stored.entry(key) for key in blocks[block]]
        arrays = {name: np.array([table.get(key) for key in blocks[block]]) for name, table in tables.items()}
        matrices = arrays["raw_trans"] * np.append(scale, 1) / scale[:, None]
        matrices[..., -1] += matrices[..., :-1] @ remaining
        if "levels" in arrays:
            return matrices, arrays["levels"].astype(float)
        return matrices, settings.warped_levels(entries, moments.mean)

    matrix, level = np.zeros((dataset.dim, dataset.dim + 1)), np.zeros(dataset.dim)
    for matrices, levels in map(read, range(len(blocks))):
        matrix, level = matrix + matrices.sum(0) / len(keys), level + levels[:, 1].sum(0) / len(keys)
    gains = np.where(fixed, np.diag(matrix), 1)  # long pauses change what CMVN does to the energy too
    level = np.where(fixed, moments.mean - (matrix[:, -1] - remaining) / gains, level)
    for_offset = Moments(level, moments.variance / gains**2)

    mean = (moments.mean * ~fixed).astype(np.float32)[:, None]

    @lru_cache(1)
    def columns(block: int) -> Array:
        """Give a block's final matrices `(N, D+1, D)`, transposed to multiply rows of features."""
        matrices, levels = read(block)
        offsets = matrices[..., -1] + pipeline.shift(for_offset) if with_offset else levels[:, 0]
        whole = matrices.copy()
        whole[..., -1] = offsets - matrices[..., :-1] @ (moments.mean * fixed)
        whole[:, fixed] = np.eye(*whole.shape[1:])[fixed]
        return np.ascontiguousarray(whole.swapaxes(1, 2), np.float32)

    def make(utterance: Utterance) -> Array:
        """Transform one utterance's features."""
        centred = np.empty((dataset.dim + 1, len(utterance.feats)), np.float32)
        np.subtract(utterance.feats.T, mean, out=centred[:-1])
        centred[-1] = 1
        block, row = places[utterance.key if settings.per_utt else speaker]
        return centred.T @ columns(block)[row]

    def for_cmvn(true: Moments) -> Moments:
        """Give the moments to store, so that CMVN leaves the transform's offset in the features."""
        if not with_offset:
            return true
        wanted = [pipeline.normalised, pipeline.normalised & pipeline.norm_vars]
        return Moments(*np.where(wanted, for_offset, true))

    return make, for_cmvn


def by_warp(stored: OutputDir, front_end: FrontEnd, speaker: str) -> Maker:
    """Normalise a speaker's features with the plain matrix of the warp, which serves any front end.

    A band that the estimate found to be narrow keeps its place in hertz.
    """
    settings = stored.settings

    @lru_cache(1)
    def matrix(key: str) -> Array:
        """Give the transposed matrix of a key's warp, over that key's band."""
        entry, band, hz = stored.entry_for_warp(key), front_end.whole_band, front_end.centres_hz
        if settings.family and (found := entry.band):
            own = settings.family.front_end
            low, high = own.centres_hz[[found.first, found.end - 1]] * [0.99, 1.01]
            first = int((hz < low).sum()) if found.first > 0 else 0
            end = band.end if found.end == own.num_mel_bins else int((hz <= high).sum())
            inside = Band(first, end)
            band = inside if inside.size >= _FEWEST_CHANNELS else band
        method, function = settings.options.form, settings.options.warp_function
        return band_matrix(front_end, band, entry.warp, method, function).T.astype(np.float32)

    return lambda each: each.feats @ matrix(each.key if settings.per_utt else speaker), lambda true: true


def from_audio(stored: OutputDir, speaker: str, spectrum: str, which: str) -> Maker:
    """Compute a speaker's features again from the audio, through a warped filterbank.

    `spectrum` is "fft" for the FFT's spectrum, as in Kaldi, or "lpc" for the LPC spectrum of the formant
    method. `which` says which frames are warped: "all", "vowels" or "none".
    """
    front_end, function = stored.settings.warping.front_end, stored.settings.warping.function
    order, own = lpc.default_order(front_end.sample_rate_hz), front_end.dim - front_end.pitch_dims

    @lru_cache(2)
    def filterbank(extractor: Extractor, warp: float, band: Band | None) -> Array:
        edges = warped_edges_mel(front_end, np.array([warp]), function=function, band=band)
        return extractor.filterbanks(edges, lpc.SPECTRUM_POINTS if spectrum == "lpc" else 0)

    def make(utterance: Utterance) -> Array:
        """Compute one utterance's features. Any columns of pitch stay as they were stored."""
        feats, labels, extractor = utterance.feats.copy(), utterance.labels, utterance.extractor
        entry = stored.entry(utterance.key if stored.settings.per_utt else speaker)
        warp = entry.warp
        warps = np.full(len(feats), warp if which == "all" else 1.0)
        if labels.vowels is not None:
            warps[labels.rows[labels.vowels >= 0]] = warp
        for rows, frames, energies in utterance.windowed_frames():
            power = lpc.lpc_power(frames, order) if spectrum == "lpc" else extractor.fft_power(frames)
            for each in set(warps[rows].tolist()):
                here = warps[rows] == each
                new = extractor.features(power[here], energies[here], filterbank(extractor, each, entry.band))
                feats[rows][here, :own] = new[0, :, :own]
        return feats

    return make, lambda true: true
