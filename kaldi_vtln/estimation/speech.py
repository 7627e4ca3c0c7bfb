"""What estimation is given, and how it becomes frames in a model's space."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.pipeline import Moments, Pipeline
from kaldi_vtln.warping.frontend import FrontEnd

ANALYSIS_CEPS = 13
MAX_FEATURE = 1e6  # no log energy or cepstrum comes near this
_FRAMES_AT_ONCE = 2048


class Labels(NamedTuple):
    """An alignment or posteriors without the silence, as entries `(E,)`. A frame may have several."""

    rows: Array
    pdfs: Array
    weights: Array | None = None  # None for all ones
    vowels: Array | None = None  # an index into the vowel classes, or -1


class Utterance(NamedTuple):
    key: str
    feats: Array  # `(T, D)` as stored, before CMVN
    labels: Labels | None = None
    voiced: Array | None = None  # `(T,)` from a VAD
    audio: Callable[[], Array] | None = None


@dataclass(frozen=True)
class Speaker:
    """Whoever gets one transform. With per-utterance transforms, that is an utterance."""

    key: str
    moments: Moments
    utterances: Callable[[], Iterable[Utterance]]  # reads them afresh

    def only(self, utterances: list[Utterance]) -> "Speaker":
        return replace(self, utterances=lambda: utterances)


class Frames(NamedTuple):
    feats: Array  # `(T, M)` float32, in the model's space
    pdfs: Array | None = None
    weights: Array | None = None


def fault_in(feats: Array) -> str | None:
    """Why an utterance's features cannot be used, if they cannot."""
    if not feats.size:
        return "it is empty"
    if not (feats.max() < MAX_FEATURE and feats.min() > -MAX_FEATURE):
        return "it has NaN, infinite or huge values"
    return None


def loudest_rows(energy: Array, share: float) -> Array:
    """Strictly above the threshold, so that digital silence is never taken for speech."""
    quiet = max(int(len(energy) * (1 - share)) - 1, 0)
    return np.flatnonzero(energy > np.partition(energy, quiet)[quiet])


@dataclass(frozen=True, eq=False)
class View:
    """How a target sees stored features.

    A Kaldi system sees them through its own pipeline, on labelled frames. A reference sees `reduction`,
    their first cepstra, whatever the front end: diagonal Gaussians suit those, and they are cheap.
    """

    pipeline: Pipeline
    front_end: FrontEnd | None = None  # after any reduction; None where the features are not mel-based
    reduction: Array | None = None  # `(d, D)`
    speech_share: float | None = None  # None to use the labelled frames

    @classmethod
    def of_reference(cls, stored: FrontEnd, speech_share: float | None) -> "View":
        is_mfcc = stored.kind == "mfcc"
        cepstra = replace(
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
        return cls(Pipeline(cepstra.dim), cepstra, None if cepstra == stored else reduction, speech_share)

    def normalise(self, feats: Array, moments: Moments) -> Array:
        if self.reduction is None:
            return self.pipeline.normalise(feats, moments)
        return feats @ self.reduction.T.astype(np.float32) - (self.reduction @ moments.mean).astype(
            np.float32
        )

    def entries(self, utterance: Utterance, normalised: Array) -> Labels:
        """The frames that count. Without labels, `pdfs` means nothing."""
        feats = utterance.feats
        if feats[0, 0] == feats[-1, 0] and len(feats) > 1 and (feats == feats[0]).all():  # digital silence
            return Labels(np.zeros(0, np.intp), np.zeros(0, np.intp))
        if self.speech_share is None:
            assert utterance.labels is not None
            return utterance.labels
        if utterance.voiced is not None:
            rows = np.flatnonzero(utterance.voiced)
        else:
            rows = loudest_rows(normalised[:, 0], self.speech_share)
        return Labels(rows, rows)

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
