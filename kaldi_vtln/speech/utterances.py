"""What estimation is given: speakers, and their utterances."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.pipeline import Moments

MAX_FEATURE = 1e6  # no log energy or cepstrum comes near this
_LENGTH_TOLERANCE = 3  # frames that Kaldi trims when it appends pitch, or adds when it cuts subsegments


class Labels(NamedTuple):
    """An alignment or posteriors without the silence, as entries `(E,)`. A frame may have several."""

    rows: Array
    pdfs: Array
    weights: Array | None = None  # None for all ones
    vowels: Array | None = None  # an index into the vowel classes, or -1


NO_LABELS = Labels(np.zeros(0, np.intp), np.zeros(0, np.intp))


class Utterance(NamedTuple):
    key: str
    feats: Array  # `(T, D)` as stored, before CMVN
    labels: Labels = NO_LABELS
    voiced: Array | None = None  # `(T,)` from a VAD
    audio: tuple[Extractor, Callable[[], Array]] | None = None  # what made the features, and from what
    fine: Array | None = None  # the same frames in `FrontEnd.finer`, if they were computed here

    def _audio(self) -> tuple[Extractor, Callable[[], Array]]:
        if self.audio is None:
            raise VtlnError("this method or search needs the audio of a Kaldi data directory")
        return self.audio

    @property
    def extractor(self) -> Extractor:
        return self._audio()[0]

    def samples(self) -> Array:
        """At the extractor's rate, on the scale of 16-bit integers."""
        return self._audio()[1]()

    def windowed_frames(self) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of the audio: which rows of the features they are, the frames, and their log energies."""
        (extractor, samples), stored, done = self._audio(), len(self.feats), 0
        for frames, energies in extractor.frames(samples(), seed=zlib.crc32(ascii(self.key).encode())):
            if kept := min(len(frames), max(stored - done, 0)):
                yield slice(done, done + kept), frames[:kept], energies[:kept]
            done += len(frames)
        if not done or abs(done - stored) > _LENGTH_TOLERANCE:
            raise VtlnError(
                f"the audio of {self.key} gives {done} frames, but its features have {stored}; "
                "check wav.scp, segments, and the frame options in the feature config"
            )
        if done < stored:
            last = [-1] * (stored - done)
            yield slice(done, stored), frames[last], energies[last]


@dataclass(frozen=True)
class Speaker:
    """Whoever gets one transform. With per-utterance transforms, that is an utterance."""

    key: str
    moments: Moments
    utterances: Callable[[], Iterable[Utterance]]  # reads them afresh
    whole: Callable[[], Iterable[Utterance]] | None = None  # all that the person said, if that is more
    memo: dict[Any, Any] = field(default_factory=dict)  # of what has been learned from the whole
    scratch: dict[Any, Any] = field(default_factory=dict)  # the same, but too large to keep for another pass
    highest_hz: float = np.inf  # that their recordings can hold, where that is known

    def only(self, utterances: list[Utterance]) -> "Speaker":
        return replace(self, utterances=lambda: utterances, whole=self.whole or self.utterances)


def fault_in(feats: Array) -> str | None:
    """Why an utterance's features cannot be used, if they cannot."""
    if not feats.size:
        return "it is empty"
    flat = feats.ravel("K")
    if flat.dtype.kind == "f" and np.vdot(flat, flat) < MAX_FEATURE**2:  # one quick pass clears nearly all
        return None
    if not (feats.max() < MAX_FEATURE and feats.min() > -MAX_FEATURE):
        return "it has NaN, infinite or huge values"
    return None
