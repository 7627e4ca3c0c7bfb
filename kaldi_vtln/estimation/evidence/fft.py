"""FFT-VTLN, the conventional search: features from the audio, through a filterbank for each warp."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array, running
from kaldi_vtln.estimation.evidence.fixed_band import BandMatcher, band_gaussians
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.speech.feature_maps import Spectra
from kaldi_vtln.speech.utterances import Labels, Utterance
from kaldi_vtln.targets.target import TargetView
from kaldi_vtln.warp.warp_functions import warped_edges_mel

_MAX_VALUES = 2**24  # warped feature values that are held for a speaker: 5 minutes of 13 cepstra at 39 warps


class FftSearch:
    """The search that computes features from the audio again for every warp, and scores each set.

    Each frame's FFT is computed once, and serves every warp. With no labels, the fixed band is scored.
    """

    def __init__(self, view: TargetView) -> None:
        self._view, options = view, view.target.options
        self._warps, self._matcher = np.append(options.grid, 1), None
        if model := view.target.spectral_model:
            self._matcher = BandMatcher(band_gaussians(model), view.features.spectra.front_end, options)
        self._prepared = lru_cache(1)(self._prepare)

    def _prepare(self, extractor: Extractor) -> tuple[Array, Array]:
        """Make each warp's filterbank, and the matrix `(D, D)` that approximates that warp on features."""
        features, front_end, options = self._view.features, extractor.front_end, self._view.target.options
        edges = warped_edges_mel(front_end, self._warps, function=options.warp_function, band=features.band)
        family = replace(options.family(front_end, features.pipeline), band=features.band)
        return extractor.filterbanks(edges), family.plain(self._warps)

    def _features(self, utterance: Utterance, speech: AnalysedSpeech, needed: Array) -> Array:
        """Compute the `needed` rows of an utterance's features at every warp: `(W+1, len(needed), D)`.

        The last warp is 1. Pitch is copied, and what cleaning does to the stored features is carried over by
        each warp's matrix.
        """
        extractor, blocks = utterance.extractor, []
        filterbanks, plain = self._prepared(extractor)
        for rows, frames, energies in utterance.windowed_frames():
            here = needed[(rows.start <= needed) & (needed < rows.stop)] - rows.start
            blocks.append(extractor.features(extractor.fft_power(frames[here]), energies[here], filterbanks))
        feats, own = np.concatenate(blocks, axis=1), extractor.front_end.dim - extractor.front_end.pitch_dims
        feats[..., own:] = utterance.feats[needed, own:]
        cleaning = (speech.cleaned(utterance.feats) - utterance.feats)[needed]
        return feats + cleaning @ plain.transpose(0, 2, 1).astype(np.float32) if cleaning.any() else feats

    def _read(self, speech: AnalysedSpeech) -> Iterator[tuple[Labels, Array, Array]]:
        """Give each utterance's labels, its features at every warp, and the warps' matrices.

        Without labels, only the speech and the context of its deltas are computed. Reading stops at
        `_MAX_VALUES`.
        """
        features = self._view.features
        room = _MAX_VALUES // (len(self._warps) * len(speech.speaker.moments.mean))
        for utterance, entries in speech.utterances():
            needed = np.arange(len(utterance.feats))
            if speech.conditions:
                needed = needed[
                    running(np.maximum, np.isin(needed, entries.rows), max(features.pipeline.context))
                ]
            needed = needed[:room]
            kept = Labels(*(part if part is None else part[entries.rows <= needed[-1]] for part in entries))  # type: ignore[arg-type]
            feats, plain = self._features(utterance, speech, needed), self._prepared(utterance.extractor)[1]
            yield kept._replace(rows=np.searchsorted(needed, kept.rows)), feats, plain
            if not (room := room - len(needed)):
                return

    def __call__(self, speech: AnalysedSpeech) -> Array | None:
        pieces = list(self._read(speech))
        if not any(len(entries.rows) for entries, _, _ in pieces):
            return None
        read, plain = [(entries, feats) for entries, feats, _ in pieces], pieces[0][2]
        if self._matcher and (conditions := speech.conditions):
            mean = speech.features.place(conditions.clean_mean[None], conditions)[0]
            return _band_scores(read, plain, mean, speech.features.spectra, self._matcher)[:-1]
        return self._labelled_scores(read, plain, speech.centre)[:-1]

    def _labelled_scores(self, read: list[tuple[Labels, Array]], plain: Array, centre: Moments) -> Array:
        """Score each warp's features `(W+1,)` against their pdfs, after CMVN with that warp's own moments."""
        features, gaussians = self._view.features, self._view.gaussians
        count = sum(feats.shape[1] for _, feats in read)
        means = np.sum([feats.sum(1, dtype=float) for _, feats in read], axis=0) / count
        variances = (
            np.sum([np.square(feats - means[:, None]).sum(1) for _, feats in read], axis=0) / count + 1e-10
        )
        scores = np.zeros(len(self._warps))
        for index, mean in enumerate(_speaker_means(means, plain, centre.mean)):
            moments = Moments(mean, centre.variance * variances[index] / variances[-1])
            for entries, feats in read:
                pieces = features.expand(features.normalise(feats[index], moments), entries)
                scores[index] += sum(map(gaussians.log_likelihood, pieces))
        return gaussians.evidence_scale * self._view.target.frame_weight * scores


def _speaker_means(means: Array, plain: Array, mean: Array) -> Array:
    """Estimate the whole speaker's mean at each warp `(W+1, D)`, from the `means` of what was read.

    That may be only part of the speaker, whose unwarped mean is `mean`.
    """
    return means + plain @ (mean - means[-1])


def _band_scores(
    read: list[tuple[Labels, Array]],
    plain: Array,
    mean: Array,
    spectra: Spectra,
    matcher: BandMatcher,
) -> Array:
    """Score each warp's features `(W+1,)` in the fixed band, less that warp's own mean of speech."""
    read = [(entries, feats) for entries, feats in read if len(entries.rows)]
    sums = np.sum([feats[:, entries.rows].sum(1, dtype=float) for entries, feats in read], axis=0)
    means = _speaker_means(sums / sum(len(entries.rows) for entries, _ in read), plain, mean)
    at_each_warp = (
        np.concatenate([spectra.of(feats[index], entries.rows, own) for entries, feats in read])
        for index, own in enumerate(means)
    )
    return np.array(list(map(matcher.unwarped_score, at_each_warp)))
