"""FFT-VTLN, the conventional search: features from the audio, through a filterbank for each warp."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.peaks import find_peaks
from kaldi_vtln.estimation.solver import Choice
from kaldi_vtln.estimation.targets import frame_weights
from kaldi_vtln.families.warp_functions import warped_edges_mel
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.maps import UnlabelledMap
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.features.speech import running
from kaldi_vtln.features.utterances import Labels, Speaker, Utterance

_MAX_VALUES = 2**24  # of warped features for a speaker: seven minutes of 13 cepstra at 31 warps


class FftSearch:
    """Each spectrum is computed once, and serves every warp."""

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

    def __call__(self, speaker: Speaker) -> Choice | None:
        features, target, options = self._estimator.features, self._estimator.target, self._estimator.options
        pieces, centre = list(self._read(speaker)), features.centre(speaker)
        if not any(len(entries.rows) for entries, _, _ in pieces):
            return None
        read, plain = [(entries, feats) for entries, feats, _ in pieces], pieces[0][2]
        count = sum(feats.shape[1] for _, feats in read)
        means = np.sum([feats.sum(1, dtype=float) for _, feats in read], axis=0) / count
        variances = (
            np.sum([np.square(feats - means[:, None]).sum(1) for _, feats in read], axis=0) / count + 1e-10
        )
        # What was read may be only part of the speaker, whose own mean and variance CMVN goes by.
        speaker_means = means + plain @ (centre.mean - means[-1])
        ratios = variances / variances[-1]
        scales = ratios**-0.5 if options.normalize_var and target.rewards_shrinking else np.ones_like(ratios)
        scores, frames = np.zeros(len(self._warps)), 0.0
        for index, (mean, scale) in enumerate(zip(speaker_means, scales, strict=True)):
            moments, frames = Moments(mean, centre.variance * ratios[index] * scale**2), 0.0
            for entries, feats in read:
                scaled = ((feats[index] - mean) * scale + mean).astype(np.float32)
                for piece in features.expand(features.normalise(scaled, moments), entries):
                    scores[index] += target.log_likelihood(piece)
                    frames += frame_weights(piece).sum()
        gains = scores[:-1] - scores[-1]
        peak = find_peaks(self._estimator.grid, target.evidence_scale * gains[None], prior=options.warp_prior)
        return Choice(peak.warps[0], gains / max(frames, 1e-3))
