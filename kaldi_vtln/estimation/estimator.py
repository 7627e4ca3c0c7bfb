"""The estimation loop: speakers' frames to statistics, again and again where the posteriors can change."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.fit import sample_of
from kaldi_vtln.estimation.fmllr import Fmllr
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.peaks import WARP_DECIMALS, find_peaks
from kaldi_vtln.estimation.solver import Choice, Estimates, Solver
from kaldi_vtln.estimation.spaces import space_of
from kaldi_vtln.estimation.stats import Stats
from kaldi_vtln.estimation.targets import Target
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.maps import FeatureMap, Frames, Sample, UnlabelledMap
from kaldi_vtln.features.utterances import Speaker

HEAD_FRAMES = 60_000  # of a speaker are held in memory to iterate on; the rest are added once, streaming
_BATCH_VALUES = 2**18  # of statistics; a batch of speakers shares its matrix products
_SETTLED, _NEARLY_SETTLED = 0.002, 0.008  # change of warp at which iteration stops, or goes to all the sample
_COARSE_WARPS, _COARSE_STRIDE, _COARSE_FRAMES = 7, 4, 250
SAMPLE_FRAMES, _ITERATED_FRAMES = 3000, 700  # the most of a speaker's that count, and that are iterated on
_CLEAR_LEAD = 0.3  # in log-likelihood, of a coarse warp that so few frames may choose
_STRIDES = 2.0  # an estimate goes about half of the way that is left
_UBM_ROUNDS, _UBM_PRIOR = 3, 4  # of fMLLR against a reference, whose few Gaussians say less than a model's


Chooser = Callable[[Speaker], Choice | None]  # None where the speaker gave it nothing to go on


class _Member(NamedTuple):
    speaker: Speaker
    head: list[Frames]
    tail: Iterator[Frames]
    choice: Choice | None
    sample: Sample | None = None  # if the warp comes from that, and not from all of the head and the tail

    def part(self, most: int) -> list[Frames]:
        return [Frames(self.sample.thinned(most).feats)] if self.sample and self.head else self.head


class Estimator(Solver):
    """Normalises speakers towards a target. The most likely warp wins, unless a search chooses."""

    rounds: Sequence[Target] = ()  # the targets of fMLLR, if they are not that of the warp
    inside: Array | None = None  # `(D, D)`: the projection on to the band, if the features have more

    @cached_property
    def _fmllr(self) -> Fmllr:
        rounds, prior = self.rounds or [self.target], self.options.fmllr_prior
        if not self.rounds and self.target.needs_iteration:
            rounds, prior = [self.target] * _UBM_ROUNDS, _UBM_PRIOR * prior
        return Fmllr(rounds, self.space, self.family.movable, prior, self.inside)

    @cached_property
    def _coarse_grid(self) -> Array:
        return np.linspace(self.grid[0], self.grid[-1], _COARSE_WARPS)

    @cached_property
    def _coarse(self) -> Array | None:
        return None if self.family.depends_on_speaker else self.candidates(self._coarse_grid[None], [])[0]

    @classmethod
    def of_warps(
        cls, features: FeatureMap, front_end: FrontEnd, target: Target, options: Options
    ) -> "Estimator":
        """Over the method's matrices, for the front end that `features.pipeline` takes."""
        space = space_of(features.pipeline, target)
        family = options.family(front_end, features.pipeline, space.raw_covariance(target))
        return cls(features, target, options, space, family)

    def estimate(
        self,
        speakers: Iterable[Speaker],
        *,
        choose: Chooser | None = None,
        start: Mapping[str, float] | None = None,
    ) -> Iterator[Estimates]:
        """`start` has earlier warps to iterate from."""
        for batch in self._batches(speakers, choose):
            yield self._estimate(batch, start)

    def _member(self, speaker: Speaker, choose: Chooser | None) -> _Member:
        choice, features = choose(speaker) if choose else None, self.features
        if choose and not choice:
            return _Member(speaker, [], iter(()), None)
        if isinstance(features, UnlabelledMap) and not self.options.exhaustive:
            sample = features.sample(speaker, HEAD_FRAMES if self.options.form.full else SAMPLE_FRAMES)
            return _Member(
                speaker, [Frames(sample.feats)] * (len(sample.feats) > 0), iter(()), choice, sample
            )
        stream, head, count = features.frames(speaker), [], 0
        while count < HEAD_FRAMES and (frames := next(stream, None)):
            head.append(frames)
            count += len(frames.feats)
        speaker.scratch.clear()
        return _Member(speaker, head, stream, choice)

    def _batches(self, speakers: Iterable[Speaker], choose: Chooser | None) -> Iterator[list[_Member]]:
        batch: list[_Member] = []
        held, most = 0, max(1, _BATCH_VALUES // self.space.size**3)
        for speaker in speakers:
            batch.append(self._member(speaker, choose))
            held += sum(len(frames.feats) for frames in batch[-1].head)
            if held >= HEAD_FRAMES or len(batch) == most:
                yield batch
                batch, held = [], 0
        if batch:
            yield batch

    def _gather(self, stats: Stats, index: int, member: _Member, most: int, lifted: Array | None) -> None:
        stats.clear(index)
        for frames in member.part(most):
            self.accumulate(stats, index, frames, lifted)
        if member.sample and member.head:
            stats.scale(index, member.sample.total)

    def accumulate(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """Add frames to a speaker's statistics, with the posteriors that they have after `lifted`."""
        count = len(frames.feats) if frames.weights is None else float(frames.weights.sum())
        stats.add(index, frames.feats, *self.target.expectations(self._moved(frames, lifted)), count)

    def _moved(self, frames: Frames, lifted: Array | None) -> Frames:
        return frames if lifted is None else frames._replace(feats=self.space.apply(lifted, frames.feats))

    def _accumulate_means(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """The same with the roles exchanged: the model's means are transformed to fit the frames."""
        rows, gaussians, weights = self.target.shares(self._moved(frames, lifted))
        precisions = self.target.gmm.precisions[gaussians] * weights[:, None].astype(np.float32)
        means = self.target.gmm.means[gaussians].astype(np.float32)
        stats.add(index, means, precisions, precisions * frames.feats[rows], weights.sum())

    def _first_warp(self, member: _Member, start: Mapping[str, float] | None) -> float:
        """Where iteration starts. From 1 it would be slow for a child, and could stop at a local peak."""
        if member.choice:
            return member.choice.warp
        if start and member.speaker.key in start:
            return start[member.speaker.key]
        if self.options.num_iters == 1 or not member.head:
            return 1.0
        if not member.sample:
            return self._coarse_peak(
                member.speaker, Frames.joined(member.head, _COARSE_STRIDE), _COARSE_STRIDE
            )[0]
        quarter = 1 + len(member.sample.feats) // _COARSE_STRIDE
        for most in sorted({min(_COARSE_FRAMES, quarter), quarter}):
            (few,) = member.part(most)
            warp, lead = self._coarse_peak(member.speaker, few, member.sample.total / len(few.feats))
            if lead > _CLEAR_LEAD:
                break
        return warp

    def _coarse_peak(self, speaker: Speaker, frames: Frames, stride: float) -> tuple[float, float]:
        """Also by how much a frame is likelier there than at any warp but its neighbours."""
        grid, lifted = self._coarse_grid, self._coarse
        if lifted is None:
            lifted = self.candidates(grid[None], [speaker.moments])[0]
        scores = np.nan_to_num([self.target.log_likelihood(self._moved(frames, matrix)) for matrix in lifted])
        evidence = stride * self.target.evidence_scale * scores
        others = scores[np.abs(np.arange(len(grid)) - scores.argmax()) > 1]
        peak = find_peaks(grid, evidence[None], prior=self.options.warp_prior).warps[0]
        return peak, (scores.max() - others.max()) / len(frames.feats)

    def _next_transforms(self, found: Estimates, warps: Array) -> Array:
        """To take posteriors under: these warps, with the offsets that were found."""
        lifted = self.candidates(warps[:, None], found.moments)[:, 0]
        lifted[..., -1] = self.space.lift(found.raw)[..., -1]
        return lifted

    def _ahead(self, before: Array, after: Array) -> Array:
        """Where warps are heading. An estimate falls short, as it keeps the old posteriors."""
        return np.clip(before + _STRIDES * (after - before), self.grid[0], self.grid[-1]).round(WARP_DECIMALS)

    def _estimate(self, batch: list[_Member], start: Mapping[str, float] | None) -> Estimates:
        speakers, choices = [member.speaker for member in batch], [member.choice for member in batch]
        stats, warps = Stats.zeros(len(batch), self.space.size), np.ones(len(batch))
        current: list[Array | None] = [None] * len(batch)
        if self.target.needs_iteration:
            warps = np.array([self._first_warp(member, start) for member in batch])
            current = list(self.candidates(warps[:, None], [speaker.moments for speaker in speakers])[:, 0])
        moving = np.ones(len(batch), bool)
        sampled = np.array(
            [bool(each.sample and len(each.sample.feats) > _ITERATED_FRAMES) for each in batch]
        )
        rounds = self.options.num_iters if self.target.needs_iteration else 1
        for number in range(1, rounds + 1):
            moving &= ~sampled | (number < rounds)  # their last round is on all of the sample
            for index in np.flatnonzero(moving).tolist():
                self._gather(stats, index, batch[index], _ITERATED_FRAMES, current[index])
            if number == rounds:
                break
            found = self.solve(stats, speakers, choices)
            new = np.where(sampled, self._ahead(warps, found.warps), found.warps)
            going = np.abs(found.warps - warps) > np.where(sampled, _NEARLY_SETTLED, _SETTLED)
            going = moving & (going | (number == 1) & ~sampled)
            lifted = self._next_transforms(found, new)
            for index in np.flatnonzero(going | moving & sampled).tolist():
                current[index], warps[index] = lifted[index], new[index]
            if not (moving := going).any():
                break
        mean_stats = None if self.options.form.warps else Stats.zeros(len(batch), self.space.size)
        for index, member in enumerate(batch):
            if sampled[index]:
                self._gather(stats, index, member, SAMPLE_FRAMES, current[index])
            for number, frames in enumerate(chain(member.head, member.tail)):
                if number >= len(member.head):
                    self.accumulate(stats, index, frames, current[index])
                if mean_stats:
                    self._accumulate_means(mean_stats, index, frames, current[index])
            if mean_stats and member.sample and member.head:
                mean_stats.scale(index, member.sample.total)
        found = self.solve(stats, speakers, choices)
        if sampled.any() and rounds > 1:
            last = zip(choices, sampled, self._ahead(warps, found.warps), strict=True)
            found = self.solve(
                stats, speakers, [own or (Choice(warp) if goes else None) for own, goes, warp in last]
            )
        if self.target.rewards_shrinking:
            found.samples = [sample_of([frames.feats for frames in member.head]) for member in batch]
        found = self.adjust(found, stats, mean_stats)
        return (
            self._fmllr.after(found, [member.head for member in batch]) if self.options.form.full else found
        )
