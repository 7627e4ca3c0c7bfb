"""FFT-VTLN, the conventional search: features from the audio, through a filterbank for each warp."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.fixed_band import FixedBand
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.speech.bursts import running
from kaldi_vtln.speech.feature_maps import UnlabelledMap
from kaldi_vtln.speech.utterances import Labels, Speaker, Utterance
from kaldi_vtln.warp.warp_functions import warped_edges_mel

_MAX_VALUES = 2**24  # of warped features for a speaker: five minutes of 13 cepstra at 39 warps


class FftSearch:
    """Each spectrum is computed once, and serves every warp. With no labels, the fixed band is scored."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._warps = estimator, np.append(estimator.grid, 1)
        self._prepared = lru_cache(1)(self._prepare)

    def _prepare(self, extractor: Extractor) -> tuple[Array, Array]:
        """Each warp's filterbank, and its matrix."""
        features, front_end, options = self._estimator.features, extractor.front_end, self._estimator.options
        edges = warped_edges_mel(front_end, self._warps, function=options.warp_function, band=features.band)
        family = replace(options.family(front_end, features.pipeline), band=features.band)
        return extractor.filterbanks(edges), family.plain(self._warps)

    def _features(self, utterance: Utterance, speaker: Speaker, needed: Array) -> Array:
        """`(W+1, len(needed), D)`, of those rows. The last warp is 1."""
        extractor, blocks = utterance.extractor, []
        filterbanks, plain = self._prepared(extractor)
        for rows, frames, energies in utterance.windowed_frames():
            here = needed[(rows.start <= needed) & (needed < rows.stop)] - rows.start
            blocks.append(extractor.features(extractor.fft_power(frames[here]), energies[here], filterbanks))
        feats, own = np.concatenate(blocks, axis=1), extractor.front_end.dim - extractor.front_end.pitch_dims
        feats[..., own:] = utterance.feats[needed, own:]
        cleaning = (self._estimator.features.cleaned(utterance.feats, speaker) - utterance.feats)[needed]
        return feats + cleaning @ plain.transpose(0, 2, 1).astype(np.float32) if cleaning.any() else feats

    def _read(self, speaker: Speaker) -> Iterator[tuple[Labels, Array, Array]]:
        """Without labels, the frames of long pauses are left out. Last come each warp's matrices."""
        features = self._estimator.features
        room = _MAX_VALUES // (len(self._warps) * len(speaker.moments.mean))
        for utterance, entries in features.speech(speaker):
            needed = np.arange(len(utterance.feats))
            if isinstance(features, UnlabelledMap):
                needed = needed[
                    running(np.maximum, np.isin(needed, entries.rows), max(features.pipeline.context))
                ]
            needed = needed[:room]
            kept = Labels(*(part if part is None else part[entries.rows <= needed[-1]] for part in entries))  # type: ignore[arg-type]
            feats, plain = self._features(utterance, speaker, needed), self._prepared(utterance.extractor)[1]
            yield kept._replace(rows=np.searchsorted(needed, kept.rows)), feats, plain
            if not (room := room - len(needed)):
                return

    def __call__(self, speaker: Speaker) -> Array | None:
        features, scoring = self._estimator.features, self._estimator.scoring
        pieces = list(self._read(speaker))
        if not any(len(entries.rows) for entries, _, _ in pieces):
            return None
        read, plain = [(entries, feats) for entries, feats, _ in pieces], pieces[0][2]
        if scoring and isinstance(features, UnlabelledMap):
            mean = features.cleaned_mean(speaker)
            return _band_scores(read, plain, mean, features, scoring.fixed_band)[:-1]
        return self._labelled_scores(read, plain, features.centre(speaker))[:-1]

    def _labelled_scores(self, read: list[tuple[Labels, Array]], plain: Array, centre: Moments) -> Array:
        features, solver = self._estimator.features, self._estimator.solver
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
                scores[index] += sum(map(solver.target.log_likelihood, pieces))
        return solver.target.evidence_scale * solver.frame_weight * scores


def _speaker_means(means: Array, plain: Array, mean: Array) -> Array:
    """`(W+1, D)`, from those of what was read. That may be only part of the speaker, who has `mean`."""
    return means + plain @ (mean - means[-1])


def _band_scores(
    read: list[tuple[Labels, Array]],
    plain: Array,
    mean: Array,
    features: UnlabelledMap,
    fixed_band: FixedBand,
) -> Array:
    read = [(entries, feats) for entries, feats in read if len(entries.rows)]
    sums = np.sum([feats[:, entries.rows].sum(1, dtype=float) for entries, feats in read], axis=0)
    means = _speaker_means(sums / sum(len(entries.rows) for entries, _ in read), plain, mean)
    spectra = (
        np.concatenate([features.spectra(feats[index], entries.rows, own) for entries, feats in read])
        for index, own in enumerate(means)
    )
    return np.array(list(map(fixed_band.unwarped_score, spectra)))
