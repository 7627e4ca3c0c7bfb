"""FFT-VTLN, the conventional search: features from the audio, through a filterbank for each warp."""

import zlib
from collections.abc import Iterator

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.export import plain_warps
from kaldi_vtln.estimation.peaks import find_peaks
from kaldi_vtln.estimation.pipeline import Moments
from kaldi_vtln.estimation.solver import Choice
from kaldi_vtln.estimation.speech import Labels, Speaker, Utterance
from kaldi_vtln.estimation.targets import frame_weights
from kaldi_vtln.warping.spectra import Extractor

_MAX_VALUES = 2**24  # of warped features for a speaker: seven minutes of 13 cepstra at 31 warps
_LENGTH_TOLERANCE = 3  # frames that Kaldi trims when it appends pitch, or adds when it cuts subsegments


def windowed_frames(extractor: Extractor, utterance: Utterance) -> Iterator[tuple[slice, Array, Array]]:
    """Blocks of an utterance's audio: which rows of its features they are, the frames, their log energies."""
    assert utterance.audio is not None
    stored, done = len(utterance.feats), 0
    seed = zlib.crc32(ascii(utterance.key).encode())
    for frames, energies in extractor.frames(utterance.audio(), seed=seed):
        if kept := min(len(frames), max(stored - done, 0)):
            yield slice(done, done + kept), frames[:kept], energies[:kept]
        done += len(frames)
    if not done or abs(done - stored) > _LENGTH_TOLERANCE:
        raise VtlnError(
            f"the audio of {utterance.key} gives {done} frames, but its features have {stored}; "
            "check wav.scp, segments, and the frame options in the feature config"
        )
    if done < stored:
        last = [-1] * (stored - done)
        yield slice(done, stored), frames[last], energies[last]


class FftSearch:
    """Each spectrum is computed once, and serves every warp."""

    def __init__(self, estimator: Estimator, extractor: Extractor) -> None:
        self._estimator, self._extractor = estimator, extractor
        self._warps = np.append(estimator.grid, 1)
        self._filterbanks = extractor.filterbanks(
            self._warps, function=estimator.options.warp_function, num_points=extractor.fft_size // 2
        )

    def _features(self, utterance: Utterance, most: int) -> Array:
        """`(W+1, T, D)`, of at most `most` frames. The last warp is 1."""
        extractor, blocks = self._extractor, []
        for rows, frames, energies in windowed_frames(extractor, utterance):
            if rows.start < most:
                blocks.append(extractor.features(extractor.fft_power(frames), energies, self._filterbanks))
        feats = np.concatenate(blocks, axis=1)[:, :most]
        own = extractor.front_end.dim - extractor.front_end.pitch_dims
        feats[..., own:] = utterance.feats[:most, own:]
        return feats

    def _read(self, speaker: Speaker) -> list[tuple[Labels, Array]]:
        view, read = self._estimator.view, []
        room = _MAX_VALUES // (len(self._warps) * self._extractor.front_end.dim)
        for utterance in speaker.utterances():
            feats = self._features(utterance, room)
            entries = view.entries(utterance, view.normalise(utterance.feats, speaker.moments))
            kept = entries.rows < feats.shape[1]
            read.append((Labels(*(part if part is None else part[kept] for part in entries)), feats))  # type: ignore[arg-type]
            room -= feats.shape[1]
            if not room:
                break
        return read

    def __call__(self, speaker: Speaker) -> Choice | None:
        view, target, options = self._estimator.view, self._estimator.target, self._estimator.options
        read = self._read(speaker)
        if not any(len(entries.rows) for entries, _ in read):
            return None
        count = sum(feats.shape[1] for _, feats in read)
        means = np.sum([feats.sum(1, dtype=float) for _, feats in read], axis=0) / count
        variances = (
            np.sum([np.square(feats - means[:, None]).sum(1) for _, feats in read], axis=0) / count + 1e-10
        )
        # What was read may be only part of the speaker, whose own mean and variance CMVN goes by.
        plain = plain_warps(self._extractor.front_end, options, self._warps)
        speaker_means = means + plain @ (speaker.moments.mean - means[-1])
        ratios = variances / variances[-1]
        scales = ratios**-0.5 if options.normalize_var and target.rewards_shrinking else np.ones_like(ratios)
        scores, frames = np.zeros(len(self._warps)), 0.0
        for index, (mean, scale) in enumerate(zip(speaker_means, scales, strict=True)):
            moments, frames = Moments(mean, speaker.moments.variance * ratios[index] * scale**2), 0.0
            for entries, feats in read:
                scaled = ((feats[index] - mean) * scale + mean).astype(np.float32)
                for piece in view.expand(view.normalise(scaled, moments), entries):
                    scores[index] += target.log_likelihood(piece)
                    frames += frame_weights(piece).sum()
        gains = scores[:-1] - scores[-1]
        peak = find_peaks(self._estimator.grid, target.evidence_scale * gains[None], prior=options.warp_prior)
        return Choice(peak.warps[0], gains / max(frames, 1e-3))
