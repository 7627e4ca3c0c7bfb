"""Speakers and their utterances, read on demand from wherever they are kept, and checked on the way."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.pipeline import Moments, cmvn_stats
from kaldi_vtln.estimation.speech import Labels, Speaker, Utterance, fault_in
from kaldi_vtln.kaldi.text import kaldi_sorted
from kaldi_vtln.progress import log, progress
from kaldi_vtln.warping.frontend import FrontEnd
from kaldi_vtln.warping.spectra import Extractor
from kaldi_vtln.workflows.tally import BadUtterance, MissingUtterance, Tally
from kaldi_vtln.workflows.workers import forked_map

_UTTERANCES_PER_SLICE = 256
_KALDI_PITCH_DIMS = 3
_MAX_MEAN_SQUARE = 1e6  # more means that a bad utterance got into the CMVN statistics
_NEIGHBOUR_CORRELATION = 0.7  # mel channels of speech are well above this; cepstra are near 0
_REMEDY = "describe the front end that made these features (--mfcc-config, --fbank-config, --pitch-dims)"
_T = TypeVar("_T")


@dataclass
class Corpus:
    """The `read_` functions take an utterance's key, except `read_stats`, which takes a speaker's.

    They return None for what they lack. `read_labels` also takes the number of frames, and raises
    `BadUtterance`. Call `fit_front_end` before use.
    """

    name: str
    spk2utt: dict[str, list[str]]
    read_feats: Callable[[str], Array | None]
    per_utt: bool = False
    max_utts: int = 0
    read_stats: Callable[[str], Array | None] | None = None
    read_labels: Callable[[str, int], Labels] | None = None
    read_voiced: Callable[[str], Array | None] | None = None
    read_audio: Callable[[str], Array] | None = None
    has_audio: Callable[[str], bool] | None = None
    before_forking: Callable[[], object] | None = None
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)  # by speaker: "sex" and "age"
    header: dict[str, Any] = field(default_factory=dict)  # more for summary.json
    front_end: FrontEnd | None = None
    extractor: Extractor | None = None  # where there is audio
    normalised_means: bool = True  # False if the stored CMVN statistics are Kaldi's fake ones
    is_part: bool = False  # of a split, so that whether most is bad can be told only from all the parts

    def __post_init__(self) -> None:
        self.tally, self._recent = Tally(), Tally()
        self.dim, self._why_dim = 0, ""
        self._computed: dict[str, Moments] = {}
        self._speaker_of: dict[str, str] = {}
        if self.per_utt:
            self._speaker_of = {utt: speaker for speaker, utts in self.spk2utt.items() for utt in utts}
        self.keys = kaldi_sorted(self._speaker_of if self.per_utt else self.spk2utt)

    def speaker_of(self, key: str) -> str:
        return self._speaker_of[key] if self.per_utt else key

    def fit_front_end(
        self, front_end: FrontEnd | None, source: str, *, pitch_dims: int | None = None, remedy: str = _REMEDY
    ) -> None:
        """Check the first features against a front end that `source` describes, and find any pitch."""
        everything = (utterance for utterances in self.spk2utt.values() for utterance in utterances)
        first = next(self.readable(everything), None)
        if first is None:
            self.tally.absorb(self._recent)
            raise self.tally.failure(self.name)
        key, feats = first
        self.dim, self._why_dim = feats.shape[1], f"{key} has {feats.shape[1]}"
        if front_end is None:
            return
        if pitch_dims is None:
            pitch_dims = _KALDI_PITCH_DIMS if self.dim == front_end.dim + _KALDI_PITCH_DIMS else 0
            if pitch_dims:
                log.info("taking the last %d columns for pitch, which is left as it is", pitch_dims)
        self.front_end = replace(front_end, pitch_dims=front_end.pitch_dims + pitch_dims)
        if self.dim != self.front_end.dim:
            raise VtlnError(f"{key} has {self.dim} columns but {source} gives {self.front_end.dim}; {remedy}")
        correlation = _neighbour_correlation(feats[:, self.front_end.spectral])
        if front_end.kind == "mfcc" and correlation > _NEIGHBOUR_CORRELATION:
            raise VtlnError(f"{key} looks like filterbank channels but {source} describes MFCCs; {remedy}")
        if front_end.kind == "fbank" and correlation < _NEIGHBOUR_CORRELATION / 4:
            log.warning("%s does not look like filterbank channels, which %s describes", key, source)

    def readable(self, utterances: Iterator[str] | Sequence[str]) -> Iterator[tuple[str, Array]]:
        """The features of those that have good ones."""
        for key in utterances:
            feats = self.read_feats(key)
            if feats is None:
                self._recent.skip(key, MissingUtterance("it has no features"))
            elif fault := fault_in(feats):
                self._recent.skip(key, BadUtterance(fault))
            elif self.dim and feats.shape[1] != self.dim:
                raise VtlnError(f"{self.name}: {key} has {feats.shape[1]} columns but {self._why_dim}")
            else:
                yield key, feats.astype(np.float32, copy=False)

    def utterances(self, keys: Sequence[str], *, most: int = 0) -> Iterator[Utterance]:
        return islice(self._utterances(keys), most or None)

    def _utterances(self, keys: Sequence[str]) -> Iterator[Utterance]:
        for key, feats in self.readable(keys):
            try:
                if self.has_audio and not self.has_audio(key):
                    raise MissingUtterance("it has no audio")
                labels = self.read_labels(key, len(feats)) if self.read_labels else None
                voiced = self.read_voiced(key) if self.read_voiced else None
                if voiced is not None and len(voiced) != len(feats):
                    raise BadUtterance(f"it has {len(feats)} frames but its VAD has {len(voiced)}")
            except BadUtterance as reason:
                self._recent.skip(key, reason)
                continue
            self._recent.used.add(key)
            yield Utterance(
                key, feats, labels, voiced, partial(self.read_audio, key) if self.read_audio else None
            )

    def moments(self, speaker: str) -> Moments:
        """From the stored CMVN statistics, or else from the speaker's good utterances."""
        if speaker in self._computed:
            return self._computed[speaker]
        stats = self.read_stats(speaker) if self.read_stats else None
        if stats is not None and stats.shape != (2, self.dim + 1):
            raise VtlnError(
                f"{self.name}: the CMVN statistics of {speaker} do not fit features of {self.dim} columns; "
                "run steps/compute_cmvn_stats.sh again"
            )
        if stats is not None and (np.abs(stats) < _MAX_MEAN_SQUARE * float(stats[0, -1])).all():
            return Moments.from_stats(stats.astype(float))
        if self.read_stats:
            log.warning("%s has no usable CMVN statistics for %s; computing them", self.name, speaker)
        stats = np.zeros((2, self.dim + 1))
        for _, feats in self.readable(self.spk2utt[speaker]):
            stats += cmvn_stats(feats)
        self._computed[speaker] = Moments.from_stats(stats)
        return self._computed[speaker]

    def speakers(self, keys: Sequence[str]) -> Iterator[Speaker]:
        last: tuple[str, Moments] | None = None
        for key in keys:
            speaker = self.speaker_of(key)
            last = last if last and last[0] == speaker else (speaker, self.moments(speaker))
            utterances = [key] if self.per_utt else self.spk2utt[key]
            yield Speaker(key, last[1], partial(self.utterances, utterances, most=self.max_utts))

    def _slices(self, num_workers: int) -> list[list[str]]:
        total = sum(map(len, self.spk2utt.values()))
        size = (
            min(_UTTERANCES_PER_SLICE, total // (8 * num_workers))
            if num_workers > 1
            else _UTTERANCES_PER_SLICE
        )
        slices: list[list[str]] = []
        count = size
        for key in self.keys:
            if count >= size:
                slices.append([])
                count = 0
            slices[-1].append(key)
            count += 1 if self.per_utt else len(self.spk2utt[key])
        return slices

    def map(
        self, work: Callable[[Iterator[Speaker]], _T], *, what: str, num_workers: int = 1
    ) -> Iterator[_T]:
        """`work` on one slice of the speakers after another. It ends in an error if most were bad."""

        def run(keys: list[str]) -> tuple[_T, Tally]:
            result = work(self.speakers(keys))
            recent, self._recent = self._recent, Tally()
            return result, recent

        if num_workers > 1 and self.before_forking:
            self.before_forking()
        slices = self._slices(num_workers)
        for result, recent in progress(forked_map(run, slices, num_workers), total=len(slices), what=what):
            self.tally.absorb(recent)
            yield result
        self.settle()

    def settle(self) -> None:
        """Warn of what has been skipped, and fail if that is most."""
        self.tally.absorb(self._recent)
        self._recent = Tally()
        if not self.is_part:
            self.tally.check(self.name)


def _neighbour_correlation(feats: Array) -> float:
    """The median correlation of neighbouring columns; NaN if there is too little to tell."""
    centred = feats[:2000] - feats[:2000].mean(0, dtype=float)
    norms = np.sqrt(np.square(centred).sum(0))
    if len(feats) < 50 or feats.shape[1] < 8 or norms.min() < 1e-3:
        return float("nan")
    correlations = np.sort((centred[:, 1:] * centred[:, :-1]).sum(0) / (norms[1:] * norms[:-1]))
    return float(correlations[len(correlations) // 2])
