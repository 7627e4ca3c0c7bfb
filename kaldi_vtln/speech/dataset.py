"""Speakers and their utterances, read on demand from wherever they are kept, and checked on the way."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby, islice
from typing import Any, TypeVar

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.front_end import KINDS, FrontEnd
from kaldi_vtln.features.lookalikes import other_kind
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.progress import log, progress
from kaldi_vtln.speech.contents import FeatureConfig, Scope, Source
from kaldi_vtln.speech.tally import BadUtterance, MissingUtterance, Tally
from kaldi_vtln.speech.utterances import NO_LABELS, Speaker, Utterance, fault_in
from kaldi_vtln.workers import check_workers, forked_map

_UTTERANCES_PER_SLICE = 256
_MAX_MEAN_SQUARE = 1e6  # more means that a bad utterance got into the CMVN statistics
_UTTERANCES_TO_JUDGE = 5
_T = TypeVar("_T")


class Corpus:
    """`config` is None for features that need not be mel-based."""

    def __init__(self, source: Source, config: FeatureConfig | None, scope: Scope) -> None:
        self.source, self.scope, self.name, self.spk2utt = source, scope, source.name, source.spk2utt
        self.tally, self._recent = Tally(), Tally(bad=dict(source.unreadable), partial=dict(source.partial))
        self._memos: dict[str, dict[Any, Any]] = {}
        self._computed: dict[str, Moments] = {}
        pairs = ((utt, speaker) for speaker, utts in self.spk2utt.items() for utt in utts)
        self._speaker_of = dict(pairs) if scope.per_utt else {}
        self.keys = kaldi_sorted(self._speaker_of if scope.per_utt else self.spk2utt)
        self.dim = 0  # any will do for the first
        first = list(islice(self.readable(chain.from_iterable(self.spk2utt.values())), 1))
        if not first:
            self.tally.absorb(self._recent)
            self.tally.check(self.name)
        ((key, feats),) = first
        self.dim, self._why_dim = feats.shape[1], f"{key} has {feats.shape[1]}"
        spread = list(self.spk2utt.values())[1 :: 1 + len(self.spk2utt) // _UTTERANCES_TO_JUDGE]
        more = (each for _, each in self.readable(key for keys in spread for key in keys[:1]))
        self._front_end = config.front_end if config else None
        if config and not source.computed:
            self._front_end = _checked_front_end(config, key, feats, more)
        self.framing = config.framing if config else None

    @property
    def front_end(self) -> FrontEnd:
        if self._front_end is None:
            raise VtlnError(f"the front end of {self.name} is not known, and this needs it")
        return self._front_end

    def speaker_of(self, key: str) -> str:
        return self._speaker_of.get(key, key)

    def readable(self, utterances: Iterable[str]) -> Iterator[tuple[str, Array]]:
        """The features of those that have good ones."""
        for key in utterances:
            feats = self.source.feats(key)
            if feats is None:
                self._recent.skip(key, MissingUtterance("it has no features"))
            elif fault := fault_in(feats):
                self._recent.skip(key, BadUtterance(fault))
            elif self.dim and feats.shape[1] != self.dim:
                raise VtlnError(f"{self.name}: {key} has {feats.shape[1]} columns but {self._why_dim}")
            else:
                yield key, feats.astype(np.float32, copy=False)

    def utterances(self, keys: Sequence[str]) -> Iterator[Utterance]:
        return islice(self._utterances(keys), self.scope.max_utts or None)

    def _utterances(self, keys: Sequence[str]) -> Iterator[Utterance]:
        source = self.source
        unsnipped = source.unsnipped or bool(self.framing and not self.framing.snip_edges)
        extractor = Extractor(self.front_end, self.framing) if source.audio and self.framing else None
        for key, feats in self.readable(keys):
            try:
                samples = source.audio(key) if source.audio else None
                if source.audio and not samples:
                    raise MissingUtterance("it has no audio")
                labels = self.scope.labels(key, len(feats), unsnipped) if self.scope.labels else NO_LABELS
                voiced = source.voiced(key) if source.voiced else None
                if voiced is not None and len(voiced) != len(feats):
                    raise BadUtterance(f"it has {len(feats)} frames but its VAD has {len(voiced)}")
            except BadUtterance as reason:
                self._recent.skip(key, reason)
                continue
            self._recent.used.add(key)
            audio = (extractor, samples) if extractor and samples else None
            yield Utterance(key, feats, labels, voiced, audio, source.fine(key) if source.fine else None)

    def _unlabelled(self, keys: Sequence[str]) -> Iterator[Utterance]:
        """Not counted as used, since only the conditions of the recording are taken from them."""
        for key, feats in self.readable(keys):
            voiced = self.source.voiced(key) if self.source.voiced else None
            if voiced is None or len(voiced) == len(feats):
                yield Utterance(key, feats, voiced=voiced)

    def moments(self, speaker: str) -> Moments:
        """From the stored CMVN statistics or, where they are missing or fake, from the good utterances."""
        if self.source.centred:
            return Moments(np.zeros(self.dim), np.ones(self.dim))
        if speaker in self._computed:
            return self._computed[speaker]
        stats = self.source.stats(speaker) if self.source.stats else None
        if stats is not None and stats.shape != (2, self.dim + 1):
            raise VtlnError(
                f"{self.name}: the CMVN statistics of {speaker} do not fit features of {self.dim} columns; "
                "run steps/compute_cmvn_stats.sh again"
            )
        stored, fake_dims = None, list(self.source.fake_dims)
        if stats is not None and (np.abs(stats) < _MAX_MEAN_SQUARE * float(stats[0, -1])).all():
            stored = Moments.from_stats(stats.astype(float))
            if not fake_dims:
                return stored
        elif self.source.stats:
            log.warning("%s has no usable CMVN statistics for %s; computing them", self.name, speaker)
        stats = np.zeros((2, self.dim + 1))
        for _, feats in self.readable(self.spk2utt[speaker]):
            stats += cmvn_stats(feats)
        moments = Moments.from_stats(stats)
        if stored:
            moments = Moments(*np.where(np.isin(np.arange(self.dim), fake_dims), moments, stored))
        self._computed[speaker] = moments
        return moments

    def speakers(self, keys: Sequence[str], remember: bool = False) -> Iterator[Speaker]:
        in_part = self.scope.per_utt or self.scope.max_utts or self.scope.labels or self.source.audio
        for speaker, own in groupby(keys, self.speaker_of):
            moments, memo = self.moments(speaker), self._memos.setdefault(speaker, {}) if remember else {}
            whole = partial(self._unlabelled, self.spk2utt[speaker]) if in_part else None
            highest_hz = self.source.highest_hz.get(speaker, np.inf)
            for key in own:
                utterances = [key] if self.scope.per_utt else self.spk2utt[key]
                yield Speaker(
                    key, moments, partial(self.utterances, utterances), whole, memo, highest_hz=highest_hz
                )

    def _slices(self, keys: Sequence[str], num_workers: int) -> list[list[str]]:
        size = count = _UTTERANCES_PER_SLICE
        if num_workers > 1:
            size = min(size, sum(map(len, self.spk2utt.values())) // (8 * num_workers))
        slices: list[list[str]] = []
        for key in keys:
            if count >= size:
                slices.append([])
                count = 0
            slices[-1].append(key)
            count += 1 if self.scope.per_utt else len(self.spk2utt[key])
        return slices

    def map(
        self,
        work: Callable[[Iterator[Speaker]], _T],
        *,
        what: str,
        num_workers: int = 1,
        only: Collection[str] | None = None,
    ) -> Iterator[_T]:
        """`work` on one slice of the speakers after another. It ends in an error if most were bad.

        With `only`, just those keys are taken, and what is learned of them is kept for the next time.
        """

        def run(keys: list[str]) -> tuple[_T, Tally]:
            result = work(self.speakers(keys, remember=only is not None))
            recent, self._recent = self._recent, Tally()
            return result, recent

        check_workers(num_workers)
        if num_workers > 1:
            self.scope.before_forking()
        slices = self._slices([key for key in self.keys if only is None or key in only], num_workers)
        for result, recent in progress(forked_map(run, slices, num_workers), total=len(slices), what=what):
            self.tally.absorb(recent)
            yield result
        self.settle()

    def settle(self) -> None:
        """Warn of what has been skipped, and fail if that is most."""
        self.tally.absorb(self._recent)
        self._recent = Tally()
        if not self.scope.is_part:
            self.tally.check(self.name)


def _checked_front_end(config: FeatureConfig, key: str, feats: Array, more: Iterable[Array]) -> FrontEnd:
    """Check the first features against the config, and find any pitch."""
    front_end, name, remedy = config.with_pitch(feats.shape[1]), config.name, config.remedy
    if config.pitch_dims is None and (pitch_dims := front_end.pitch_dims - config.front_end.pitch_dims):
        log.info("taking the last %d columns for pitch, which is left as it is", pitch_dims)
    if feats.shape[1] != front_end.dim:
        raise VtlnError(f"{key} has {feats.shape[1]} columns but {name} gives {front_end.dim}; {remedy}")
    # One utterance is too little to go by.
    if other_kind([feats], front_end) and (other := other_kind([feats, *more], front_end)):
        doubt = f"the data of {key} looks like {KINDS[other]} but {name} describes {KINDS[front_end.kind]}"
        if other == "fbank":
            raise VtlnError(f"{doubt}; {remedy}")
        log.warning("%s; %s", doubt, remedy)
    return front_end
