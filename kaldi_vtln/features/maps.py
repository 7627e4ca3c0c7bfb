"""How stored features become the frames that a target scores."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Moments, Pipeline
from kaldi_vtln.features.utterances import NO_LABELS, Labels, Speaker, Utterance

ANALYSIS_CEPS = 13
_FRAMES_AT_ONCE = 2048


class Frames(NamedTuple):
    feats: Array  # `(T, M)` float32, in the model's space
    pdfs: Array = NO_LABELS.pdfs
    weights: Array | None = None


def loudest_rows(energy: Array, share: float) -> Array:
    """Strictly above the threshold, so that digital silence is never taken for speech."""
    quiet = max(int(len(energy) * (1 - share)) - 1, 0)
    return np.flatnonzero(energy > np.partition(energy, quiet)[quiet])


class FeatureMap:
    """A Kaldi system's: through its own pipeline, on the labelled frames."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline

    def normalise(self, feats: Array, moments: Moments) -> Array:
        return self.pipeline.normalise(feats, moments)

    def entries(self, utterance: Utterance, normalised: Array) -> Labels:
        """The frames that count."""
        feats = utterance.feats
        if feats[0, 0] == feats[-1, 0] and len(feats) > 1 and (feats == feats[0]).all():  # digital silence
            return NO_LABELS
        return self._speech(utterance, normalised)

    def _speech(self, utterance: Utterance, normalised: Array) -> Labels:
        return utterance.labels

    def expand(self, normalised: Array, entries: Labels) -> Iterator[Frames]:
        """In pieces that are small enough to stay in the cache, and to be summed in float32."""
        spliced = self.pipeline.splice(normalised)
        for start in range(0, len(entries.rows), _FRAMES_AT_ONCE):
            piece = slice(start, start + _FRAMES_AT_ONCE)
            weights = None if entries.weights is None else entries.weights[piece]
            yield Frames(self.pipeline.expand(spliced, entries.rows[piece]), entries.pdfs[piece], weights)

    def frames(self, speaker: Speaker) -> Iterator[Frames]:
        for utterance in speaker.utterances():
            normalised = self.normalise(utterance.feats, speaker.moments)
            yield from self.expand(normalised, self.entries(utterance, normalised))


class CepstralMap(FeatureMap):
    """A reference's: the first cepstra, whatever the front end. Diagonal Gaussians suit those.

    With a `speech_share`, the frames are the loud ones and not the labelled ones, and `pdfs` means nothing.
    """

    def __init__(self, stored: FrontEnd, speech_share: float = 0.0) -> None:
        is_mfcc, self.speech_share = stored.kind == "mfcc", speech_share
        self.cepstra = cepstra = replace(
            stored,
            kind="mfcc",
            num_ceps=min(ANALYSIS_CEPS, stored.num_ceps if is_mfcc else stored.num_mel_bins),
            cepstral_lifter=stored.cepstral_lifter if is_mfcc else 0.0,
            use_energy=stored.use_energy and is_mfcc,
            htk_compat=False,
            pitch_dims=0,
        )
        reduction = cepstra.from_channels @ stored.to_channels
        if cepstra.use_energy:
            reduction[0, stored.energy_column] = 1
        self.reduction = None if cepstra == stored else reduction  # `(d, D)`
        super().__init__(Pipeline(cepstra.dim))

    def normalise(self, feats: Array, moments: Moments) -> Array:
        if self.reduction is None:
            return super().normalise(feats, moments)
        mean = self.reduction @ moments.mean
        return feats @ self.reduction.T.astype(np.float32) - mean.astype(np.float32)

    def _speech(self, utterance: Utterance, normalised: Array) -> Labels:
        if not self.speech_share:
            return utterance.labels
        voiced = utterance.voiced
        rows = loudest_rows(normalised[:, 0], self.speech_share) if voiced is None else np.flatnonzero(voiced)
        return Labels(rows, rows)
