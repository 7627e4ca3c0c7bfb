"""Making a dataset of cuts, whose speakers can be worked on in this process or in jobs.

The cuts' manifests are read through once, to draw a sample for each speaker. Only then are any audio or
features read. A job is sent a few speakers' samples, which only point to their data, and returns its results.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple, TypeVar

from lhotse.cut import Cut

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.keys import kaldi_sorted
from kaldi_vtln.lhotse.cut_features import CutFeatures
from kaldi_vtln.lhotse.cut_index import Indexer, Overflow
from kaldi_vtln.lhotse.cut_sample import Piece, Sampling, SpeakerSample
from kaldi_vtln.lhotse.executors import Jobs
from kaldi_vtln.lhotse.extractors import ExtractorLike
from kaldi_vtln.lhotse.faults import checked_cuts
from kaldi_vtln.lhotse.kept_cuts import CutPacker
from kaldi_vtln.lhotse.parts import can_be_read_again, check_finite, check_shards, is_in_memory, parts_of
from kaldi_vtln.lhotse.piece_reader import PieceReader
from kaldi_vtln.lhotse.spans import spans_of
from kaldi_vtln.options import Options
from kaldi_vtln.progress import log, progress
from kaldi_vtln.speech.contents import Contents, FeatureConfig, Provenance, Readers, Scope
from kaldi_vtln.speech.dataset import Dataset, in_slices
from kaldi_vtln.speech.tally import Tally
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.spool import Spool

_T = TypeVar("_T")
_Samples = Mapping[str, SpeakerSample]

# These were chosen by hand.
_UTTERANCES_PER_TASK = 512  # about; a few seconds of work, beside which making an estimator costs little
_TASKS_PER_JOB = 4  # at least, if there are enough speakers, so that the jobs end at about the same time


@dataclass(frozen=True)
class _Origin:
    """This is where a dataset's cuts come from, and what works on them."""

    indexer: Indexer
    overflow: Overflow
    jobs: Jobs | None
    provenance: Provenance
    larger_samples: Callable[[Collection[str]], _Samples]  # draws them for some speakers


class CutDataset(Dataset):
    """This is a dataset in which an utterance is a supervision, or a cut that has none.

    A supervision that lies in several cuts is still one utterance. `cut_dataset` makes one.
    """

    def __init__(self, samples: _Samples, origin: _Origin, scope: Scope, dim: int = 0) -> None:
        self._samples, self._origin, indexer = samples, origin, origin.indexer
        spk2utt, self._pieces = _utterances(samples, indexer, scope.per_utt)
        reader = PieceReader(
            self._pieces, indexer.source, lambda kept: indexer.packer.unpack(origin.overflow.get(kept))
        )
        speakers = {name: sample.info for name, sample in samples.items()}
        contents = Contents(
            indexer.name, spk2utt, Readers(reader), speakers=speakers, provenance=origin.provenance, dim=dim
        )
        remedy = "give the extractor that made these features"
        super().__init__(
            contents, FeatureConfig(indexer.source.front_end, "the front end", remedy=remedy), scope
        )
        if indexer.sampling.seconds:
            self.sampled = {name for name, sample in samples.items() if not sample.is_whole}
        if scope.per_utt and not scope.labels:  # so that each speaker's cuts are read together
            self.keys = list(chain.from_iterable(spk2utt.values()))

    def with_more_of(self, speakers: Collection[str]) -> "CutDataset":
        sampling = self._origin.indexer.sampling
        if sampling == sampling.larger or not (wanted := self.sampled.intersection(speakers)):
            return self
        samples = dict(self._samples)
        for speaker, sample in self._origin.larger_samples(wanted).items():
            # A filter that keeps a state may let less through the second time.
            samples[speaker] = max(samples[speaker], sample, key=lambda each: len(each.pieces))
        larger = CutDataset(samples, self._origin, self.scope, self.dim)
        larger.tally = self.tally
        return larger

    def map(
        self,
        work: Callable[[Iterator[Speaker]], _T],
        *,
        what: str,
        num_workers: int = 1,
        only: Collection[str] | None = None,
    ) -> Iterator[_T]:
        if not (jobs := self._origin.jobs):
            yield from super().map(work, what=what, num_workers=num_workers, only=only)
            return
        slices = self._whole_speakers([key for key in self.keys if only is None or key in only], jobs.count)
        # Only training comes back to its speakers, and it names them. Their moments are then worth keeping.
        done = jobs.map(partial(_work_on, work, returns_moments=only is not None), map(self._task, slices))
        for keys, (result, tally, moments) in zip(
            slices, progress(done, total=len(slices), what=what), strict=True
        ):
            # The tally takes this process's own strings for the keys, and not the job's copies of them.
            own = keys if self.scope.per_utt else chain.from_iterable(map(self.spk2utt.__getitem__, keys))
            self.tally.absorb(replace(tally, used={key for key in own if key in tally.used}))
            self.known_moments |= moments
            yield result
        self.settle()

    def _whole_speakers(self, keys: Sequence[str], num_jobs: int) -> list[list[str]]:
        """Split keys into slices of about equally many utterances, with no speaker in two of them."""
        groups = [(len(self.spk2utt[name]), list(own)) for name, own in groupby(keys, self.speaker_of)]
        total = sum(count for count, _ in groups)
        return in_slices(groups, min(_UTTERANCES_PER_TASK, total // (_TASKS_PER_JOB * num_jobs)))

    def _task(self, keys: list[str]) -> "_Task":
        """Gather all that a job must know in order to work on some keys."""
        origin, names = self._origin, dict.fromkeys(map(self.speaker_of, keys))
        spk2utt = {name: self.spk2utt[name] for name in names}
        own = {key: self._pieces[key] for key in chain.from_iterable(spk2utt.values())}
        kept = {id(piece.cut): piece.cut for pieces in own.values() for piece in pieces}
        kept = {identity: origin.overflow.get(cut) for identity, cut in kept.items()}
        pieces = {key: [each._replace(cut=kept[id(each.cut)]) for each in own[key]] for key in own}
        reader = PieceReader(pieces, origin.indexer.source, origin.indexer.packer.unpack)
        speakers = {name: self.contents.speakers[name] for name in names}
        contents = replace(
            self.contents, spk2utt=spk2utt, read=Readers(reader), speakers=speakers, dim=self.dim
        )
        moments = {name: self.known_moments[name] for name in names if name in self.known_moments}
        return _Task(keys, contents, reader, FeatureConfig(self.front_end, ""), self.scope, moments)


class _Task(NamedTuple):
    """A task describes the small dataset of the speakers that one job works on at a time."""

    keys: list[str]
    contents: Contents
    reader: PieceReader
    config: FeatureConfig
    scope: Scope
    moments: dict[str, Moments]


def _work_on(
    work: Callable[[Iterator[Speaker]], _T], task: _Task, *, returns_moments: bool
) -> tuple[_T, Tally, dict[str, Moments]]:
    """Do a job's work, and give its result with its tally, and with any moments that it had to compute."""
    dataset = Dataset(task.contents, task.config, task.scope)
    dataset.known_moments |= task.moments
    result, tally = dataset.work_on(work, task.keys)
    task.reader.forget()  # training keeps the speakers, and through them the reader
    new = {name: each for name, each in dataset.known_moments.items() if name not in task.moments}
    return result, tally, new if returns_moments else {}


def _utterances(
    samples: _Samples, indexer: Indexer, per_utt: bool
) -> tuple[dict[str, list[str]], dict[str, Sequence[Piece]]]:
    """Group the samples' pieces into utterances, and give `spk2utt` and each utterance's pieces in order.

    In a sample that leaves out some of a speaker's seconds, each piece is an utterance of its own.
    """
    spk2utt: dict[str, list[str]] = {}
    pieces: dict[str, Sequence[Piece]] = {}
    for speaker in kaldi_sorted(samples):
        sample, own = samples[speaker], defaultdict(list)
        are_apart = indexer.sampling.seconds and not sample.is_whole
        for piece in sample.pieces:
            key = piece.utterance
            own[f"{key}+{piece.elapsed_ms / 1000}s" if are_apart and piece.elapsed_ms else key].append(piece)
        for name in kaldi_sorted(own):
            key = f"{speaker}/{name}" if name in pieces and not per_utt else name
            if key not in pieces:
                spk2utt.setdefault(speaker, []).append(key)
            elif speaker != indexer.key_of(own[name][0].cut_id):  # which stands in if no speaker is named
                owner = next(other for other, keys in spk2utt.items() if key in keys)
                raise VtlnError(f"{indexer.name}: supervisions of {owner} and {speaker} share the id {key}")
            pieces[key] = tuple(sorted([*pieces.get(key, ()), *own[name]], key=_place_in_utterance))
    return spk2utt, pieces


def _place_in_utterance(piece: Piece) -> tuple[int, str, tuple[int, ...]]:
    return piece.elapsed_ms, piece.cut_id, piece.runs


def cut_dataset(
    cuts: Iterable[Cut],
    describe: Callable[[Cut], ExtractorLike | None],
    stack: ExitStack,
    scope: Scope,
    options: Options,
    *,
    jobs: Jobs | None = None,
    name: str = "the cut set",
    key_of: Callable[[str], str] = str,
    kaldi_snips: Callable[[], bool] = lambda: True,
) -> CutDataset:
    """Read through some cuts' manifests, and make a dataset of as much of each speaker as is needed.

    Args:
        cuts: Any finite iterable of cuts. It is iterated only once, unless it is known to allow more.
        describe: Gives the extractor, from the first cut.
        stack: Closes any temporary file, once the dataset is no longer needed.
        scope: Which utterances are used, whether each gets its own transform, and any labels.
        options: Those of estimation, which decide how much is needed.
        jobs: What does the work, or None for this process.
        name: What errors call the cuts.
        key_of: Turns the id of a speaker or an utterance into its key.
        kaldi_snips: Says whether features imported from Kaldi were made with `--snip-edges`.
    """
    check_finite(cuts)
    check_shards(cuts)
    # To give the first cut of a shuffled set, lhotse would fill its buffer, with all their audio from Shar.
    parts = parts_of(cuts)
    rest = checked_cuts(cuts if parts is None else chain.from_iterable(parts), name)
    if (first := next(filter(spans_of, rest), None)) is None:
        raise VtlnError(f"{name} has nothing but padding")
    source, sampling = CutFeatures.of(describe(first), first), Sampling.needed(scope, options)
    packer = CutPacker(None) if is_in_memory(cuts) else CutPacker.like(first)
    indexer = Indexer(source, sampling, packer, name, key_of)
    overflow = Overflow(lambda: stack.enter_context(closing(Spool())))
    # Cuts that come only once must give the larger samples now, in case those are asked for later.
    is_repeatable, for_larger = can_be_read_again(cuts), replace(indexer, sampling=sampling.larger)
    index = (indexer if is_repeatable else for_larger).index(cuts, jobs, overflow, chain([first], rest))

    def larger_samples(speakers: Collection[str]) -> _Samples:
        found = replace(for_larger, only=speakers).index(cuts, jobs, overflow) if is_repeatable else index
        return {speaker: found.samples[speaker] for speaker in speakers if speaker in found.samples}

    if index.normalised is not None:
        log.warning(
            "cut %s is already normalised, so any warp found now is only what remains", index.normalised
        )
    provenance = Provenance(
        unsnipped=index.from_lhotse or not kaldi_snips(),
        extractor=source.config.to_dict() if source.config else None,
    )
    samples = index.samples
    if not is_repeatable:
        samples = {speaker: sample.narrowed(sampling) for speaker, sample in samples.items()}
    return CutDataset(samples, _Origin(indexer, overflow, jobs, provenance, larger_samples), scope)
