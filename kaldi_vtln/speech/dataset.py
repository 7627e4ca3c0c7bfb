"""A dataset: speakers and their utterances, read on demand from wherever they are kept, and checked."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, groupby, islice
from typing import TypeVar, cast

import numpy as np

from kaldi_vtln.arrays import Array, LazyRows
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.front_end import KINDS, FrontEnd
from kaldi_vtln.features.lookalikes import other_kind
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.options import check_workers
from kaldi_vtln.progress import log, map_with_progress
from kaldi_vtln.speech.contents import Contents, DatasetFacts, FeatureConfig, Scope
from kaldi_vtln.speech.tally import BadUtterance, MissingUtterance, Tally, fault_in
from kaldi_vtln.speech.utterances import NO_LABELS, Speaker, SpeakerInfo, Utterance

_UTTERANCES_PER_SLICE = 256  # about how many a worker is given at a time
_MAX_MEAN_SQUARE = 1e6  # of a feature; more means that a bad utterance got into the CMVN statistics
_UTTERANCES_TO_JUDGE = 5  # at most so many more are read, if the first looks unlike its config
_T = TypeVar("_T")


class Dataset:
    """A dataset holds the speakers that estimation works on, and reads their utterances on demand.

    A bad utterance is skipped, warned of and counted in `tally`.

    Args:
        contents: What the reader of its kind found.
        config: What made the features, or None for features that need not be mel-based.
        scope: Who gets a transform, and from which frames.
    """

    def __init__(self, contents: Contents, config: FeatureConfig | None, scope: Scope) -> None:
        self.contents, self.scope, self.name, self.spk2utt = contents, scope, contents.name, contents.spk2utt
        self.tally = Tally()
        self._recent = Tally(bad=dict(contents.faults.bad), partial=dict(contents.faults.partial))
        self.known_moments: dict[str, Moments] = {}
        pairs = ((utt, speaker) for speaker, utts in self.spk2utt.items() for utt in utts)
        self._speaker_of = dict(pairs) if scope.per_utt else {}
        self.keys = kaldi_sorted(self._speaker_of if scope.per_utt else self.spk2utt)
        self.sampled: set[str] = set()  # the speakers of whom it holds only a sample
        self._front_end = config.front_end if config else None
        self.framing = config.framing if config else None
        self.dim, self._why_dim = contents.dim, f"the others have {contents.dim}"
        if not self.dim:
            self._check_first(config)

    def _check_first(self, config: FeatureConfig | None) -> None:
        """Take the number of columns from the first good utterance, and check it against the config."""
        first = list(islice(self.readable(chain.from_iterable(self.spk2utt.values())), 1))
        if not first:
            self.tally.absorb(self._recent)
            self.tally.check(self.name)
        ((key, feats),) = first
        self.dim, self._why_dim = feats.shape[1], f"{key} has {feats.shape[1]}"
        spread = list(self.spk2utt.values())[1 :: 1 + len(self.spk2utt) // _UTTERANCES_TO_JUDGE]
        more = (each for _, each in self.readable(key for keys in spread for key in keys[:1]))
        if config and not self.contents.provenance.computed:
            self._front_end = _checked_front_end(config, key, feats, more)

    @property
    def front_end(self) -> FrontEnd:
        """The front end that made the features. It is an error to ask for one that is not known."""
        if self._front_end is None:
            raise VtlnError(f"the front end of {self.name} is not known, and this needs it")
        return self._front_end

    @property
    def facts(self) -> DatasetFacts:
        """What a target must know of the dataset in order to suit it."""
        cmvn, computed = self.contents.cmvn, self.contents.provenance.computed
        return DatasetFacts(self._front_end, self.dim, cmvn, computed, len(self.spk2utt))

    def with_more_of(self, speakers: Collection[str]) -> "Dataset":
        """Give a dataset with the same tally, and with a larger sample of some of the `sampled` speakers."""
        return self

    def speaker_of(self, key: str) -> str:
        """Give the speaker of one of `keys`, which is the key itself unless the keys are utterances."""
        return self._speaker_of.get(key, key)

    def readable(self, utterances: Iterable[str]) -> Iterator[tuple[str, Array]]:
        """Yield the key and the float32 features of each utterance that has good ones, and skip the rest.

        Those of a long utterance may be `LazyRows`, which stand in for an array.
        """
        for key in utterances:
            try:
                feats = self.contents.read.feats(key)
            except BadUtterance as reason:
                self._recent.skip(key, reason)
                continue
            if feats is None:
                self._recent.skip(key, MissingUtterance("it has no features"))
            elif fault := fault_in(feats):
                self._recent.skip(key, BadUtterance(fault))
            elif self.dim and feats.shape[1] != self.dim:
                raise VtlnError(f"{self.name}: {key} has {feats.shape[1]} columns but {self._why_dim}")
            elif isinstance(feats, LazyRows):
                yield key, cast(Array, feats)
            else:
                yield key, feats.astype(np.float32, copy=False)

    def utterances(self, keys: Sequence[str]) -> Iterator[Utterance]:
        """Read the good utterances among these, up to the scope's `max_utts`, and count them as used."""
        return islice(self._utterances(keys), self.scope.max_utts or None)

    def _utterances(self, keys: Sequence[str]) -> Iterator[Utterance]:
        """Yield each good utterance with whatever labels, VAD and audio it has, and skip the rest."""
        read = self.contents.read
        unsnipped = self.contents.provenance.unsnipped or bool(self.framing and not self.framing.snip_edges)
        extractor = Extractor(self.front_end, self.framing) if read.audio and self.framing else None
        for key, feats in self.readable(keys):
            try:
                samples = read.audio(key) if read.audio else None
                if read.audio and not samples:
                    raise MissingUtterance("it has no audio")
                labels = self.scope.labels(key, len(feats), unsnipped) if self.scope.labels else NO_LABELS
                voiced = read.voiced(key) if read.voiced else None
                if voiced is not None and len(voiced) != len(feats):
                    raise BadUtterance(f"it has {len(feats)} frames but its VAD has {len(voiced)}")
            except BadUtterance as reason:
                self._recent.skip(key, reason)
                continue
            self._recent.used.add(key)
            audio = (extractor, samples) if extractor and samples else None
            fine = read.fine(key) if read.fine else None
            yield Utterance(key, feats, labels, voiced, audio, fine)

    def _unlabelled(self, keys: Sequence[str]) -> Iterator[Utterance]:
        """Yield the good utterances with only their features and VAD, for a survey of the conditions.

        They are not counted as used, since nothing else is taken from them.
        """
        read = self.contents.read
        for key, feats in self.readable(keys):
            voiced = read.voiced(key) if read.voiced else None
            if voiced is None or len(voiced) == len(feats):
                yield Utterance(
                    key,
                    feats,
                    voiced=voiced,
                    fine=read.fine(key) if read.fine else None,
                )

    def moments(self, speaker: str) -> Moments:
        """Give the mean and variance of a speaker's features, as CMVN takes them.

        They come from the stored statistics or, where those are missing, bad or fake, from the good
        utterances. Features that have been through CMVN already get a mean of 0 and a variance of 1.
        """
        if self.contents.cmvn.is_applied:
            return Moments(np.zeros(self.dim), np.ones(self.dim))
        if speaker in self.known_moments:
            return self.known_moments[speaker]
        stats = self.contents.cmvn.stats(speaker) if self.contents.cmvn.stats else None
        if stats is not None and stats.shape != (2, self.dim + 1):
            raise VtlnError(
                f"{self.name}: the CMVN statistics of {speaker} do not fit features of {self.dim} columns; "
                "run steps/compute_cmvn_stats.sh again"
            )
        stored, fake_dims = None, list(self.contents.cmvn.fake_dims)
        if stats is not None and (np.abs(stats) < _MAX_MEAN_SQUARE * float(stats[0, -1])).all():
            stored = Moments.from_stats(stats.astype(float))
            if not fake_dims:
                return stored
        elif self.contents.cmvn.stats:
            log.warning("%s has no usable CMVN statistics for %s; computing them", self.name, speaker)
        stats = np.zeros((2, self.dim + 1))
        for _, feats in self.readable(self.spk2utt[speaker]):
            stats += cmvn_stats(feats)
        moments = Moments.from_stats(stats)
        if stored:
            moments = Moments(*np.where(np.isin(np.arange(self.dim), fake_dims), moments, stored))
        self.known_moments[speaker] = moments
        return moments

    def speakers(self, keys: Sequence[str]) -> Iterator[Speaker]:
        """Give whoever gets a transform under each of these keys."""
        in_part = self.scope.per_utt or self.scope.max_utts or self.scope.labels or self.contents.read.audio
        for name, own in groupby(keys, self.speaker_of):
            moments, info = self.moments(name), self.contents.speakers.get(name, SpeakerInfo())
            whole = Speaker(name, moments, partial(self._unlabelled, self.spk2utt[name]), info=info)
            for key in own:
                utterances = partial(self.utterances, [key] if self.scope.per_utt else self.spk2utt[key])
                yield Speaker(key, moments, utterances, whole if in_part else None, info, self.scope.per_utt)

    def _slices(self, keys: Sequence[str], num_workers: int) -> list[list[str]]:
        """Split keys into consecutive slices of about equally many utterances, several for each worker."""
        size = _UTTERANCES_PER_SLICE
        if num_workers > 1:
            size = min(size, sum(map(len, self.spk2utt.values())) // (8 * num_workers))
        return in_slices(((1 if self.scope.per_utt else len(self.spk2utt[key]), [key]) for key in keys), size)

    def map(
        self,
        work: Callable[[Iterator[Speaker]], _T],
        *,
        what: str,
        num_workers: int = 1,
        only: Collection[str] | None = None,
    ) -> Iterator[_T]:
        """Do `work` on one slice of the speakers after another, and end in an error if most were bad.

        With `only`, just those keys are taken. `what` names the work in the progress that is shown.
        """
        check_workers(num_workers)
        if num_workers > 1:
            self.scope.before_forking()
        slices = self._slices([key for key in self.keys if only is None or key in only], num_workers)
        run = partial(self.work_on, work)
        for result, recent in map_with_progress(run, slices, what=what, num_workers=num_workers):
            self.tally.absorb(recent)
            yield result
        self.settle()

    def work_on(self, work: Callable[[Iterator[Speaker]], _T], keys: Sequence[str]) -> tuple[_T, Tally]:
        """Do `work` on some keys' speakers, and give its result with the tally of what was read for it."""
        result = work(self.speakers(keys))
        recent, self._recent = self._recent, Tally()
        return result, recent

    def settle(self) -> None:
        """Warn of the utterances that were skipped, and fail if most are bad, unless this is one job."""
        self.tally.absorb(self._recent)
        self._recent = Tally()
        if not self.scope.is_part:
            self.tally.check(self.name)


def in_slices(groups: Iterable[tuple[int, list[str]]], size: int) -> list[list[str]]:
    """Join consecutive groups of keys into slices, each of which ends once it has `size` utterances.

    Each group comes with its number of utterances, and is never split.
    """
    slices: list[list[str]] = []
    held = size
    for count, keys in groups:
        if held >= size:
            slices.append([])
            held = 0
        slices[-1] += keys
        held += count
    return slices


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
