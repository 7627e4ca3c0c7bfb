"""FFT-VTLN, the conventional search: features from the audio, through a filterbank for each warp."""

from functools import lru_cache

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.peaks import find_peaks
from kaldi_vtln.estimation.solver import Choice
from kaldi_vtln.estimation.targets import frame_weights
from kaldi_vtln.families.warp_functions import warped_edges_mel
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.features.utterances import Labels, Speaker, Utterance

_MAX_VALUES = 2**24  # of warped features for a speaker: seven minutes of 13 cepstra at 31 warps


class FftSearch:
    """Each spectrum is computed once, and serves every warp."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator, self._warps = estimator, np.append(estimator.grid, 1)
        self._filterbanks = lru_cache(1)(self._make_filterbanks)

    def _make_filterbanks(self, extractor: Extractor) -> Array:
        function = self._estimator.options.warp_function
        return extractor.filterbanks(warped_edges_mel(extractor.front_end, self._warps, function=function))

    def _features(self, utterance: Utterance, most: int) -> Array:
        """`(W+1, T, D)`, of at most `most` frames. The last warp is 1."""
        extractor, blocks = utterance.extractor, []
        for rows, frames, energies in utterance.windowed_frames():
            if rows.start < most:
                blocks.append(
                    extractor.features(extractor.fft_power(frames), energies, self._filterbanks(extractor))
                )
        feats = np.concatenate(blocks, axis=1)[:, :most]
        own = extractor.front_end.dim - extractor.front_end.pitch_dims
        feats[..., own:] = utterance.feats[:most, own:]
        return feats

    def _read(self, speaker: Speaker) -> list[tuple[Labels, Array]]:
        features, read = self._estimator.features, []
        room = _MAX_VALUES // (len(self._warps) * len(speaker.moments.mean))
        for utterance in speaker.utterances():
            feats = self._features(utterance, room)
            entries = features.entries(utterance, features.normalise(utterance.feats, speaker.moments))
            kept = entries.rows < feats.shape[1]
            read.append((Labels(*(part if part is None else part[kept] for part in entries)), feats))  # type: ignore[arg-type]
            room -= feats.shape[1]
            if not room:
                break
        return read

    def __call__(self, speaker: Speaker) -> Choice | None:
        features, target, options = self._estimator.features, self._estimator.target, self._estimator.options
        read = self._read(speaker)
        if not any(len(entries.rows) for entries, _ in read):
            return None
        count = sum(feats.shape[1] for _, feats in read)
        means = np.sum([feats.sum(1, dtype=float) for _, feats in read], axis=0) / count
        variances = (
            np.sum([np.square(feats - means[:, None]).sum(1) for _, feats in read], axis=0) / count + 1e-10
        )
        # What was read may be only part of the speaker, whose own mean and variance CMVN goes by.
        front_end = next(iter(speaker.utterances())).extractor.front_end
        plain = options.family(front_end, features.pipeline).plain(self._warps)
        speaker_means = means + plain @ (speaker.moments.mean - means[-1])
        ratios = variances / variances[-1]
        scales = ratios**-0.5 if options.normalize_var and target.rewards_shrinking else np.ones_like(ratios)
        scores, frames = np.zeros(len(self._warps)), 0.0
        for index, (mean, scale) in enumerate(zip(speaker_means, scales, strict=True)):
            moments, frames = Moments(mean, speaker.moments.variance * ratios[index] * scale**2), 0.0
            for entries, feats in read:
                scaled = ((feats[index] - mean) * scale + mean).astype(np.float32)
                for piece in features.expand(features.normalise(scaled, moments), entries):
                    scores[index] += target.log_likelihood(piece)
                    frames += frame_weights(piece).sum()
        gains = scores[:-1] - scores[-1]
        peak = find_peaks(self._estimator.grid, target.evidence_scale * gains[None], prior=options.warp_prior)
        return Choice(peak.warps[0], gains / max(frames, 1e-3))
