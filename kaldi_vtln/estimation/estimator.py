"""The estimation loop: speakers' frames to statistics, again and again where the posteriors can change."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.coarse import CoarseSearch
from kaldi_vtln.estimation.fit import sample_of
from kaldi_vtln.estimation.fmllr import Fmllr
from kaldi_vtln.estimation.members import HEAD_FRAMES, ITERATED_FRAMES, SAMPLE_FRAMES, Chooser, Member
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.peaks import WARP_DECIMALS
from kaldi_vtln.estimation.solver import Choice, Estimates, Solver
from kaldi_vtln.estimation.spaces import Space, space_of
from kaldi_vtln.estimation.stats import Stats
from kaldi_vtln.estimation.targets import Target
from kaldi_vtln.families.family import Family
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.maps import FeatureMap, Frames
from kaldi_vtln.features.utterances import Speaker

_BATCH_VALUES = 2**18  # of statistics; a batch of speakers shares its matrix products
_SETTLED, _NEARLY_SETTLED = 0.002, 0.008  # change of warp at which iteration stops, or goes to all the sample
_STRIDES = 2.0  # an estimate goes about half of the way that is left,
_FEWEST_TO_LAG, _REBOUND = 8, 0.8  # but all of it with fewer Gaussians, or if this share of a step comes back
_UBM_ROUNDS, _UBM_PRIOR = 3, 4  # of fMLLR against a reference, whose few Gaussians say less than a model's


class Estimator(Solver):
    """Normalises speakers towards a target. The most likely warp wins, unless a search chooses."""

    def __init__(
        self,
        features: FeatureMap,
        target: Target,
        options: Options,
        space: Space,
        family: Family,
        rounds: Sequence[Target] = (),
        inside: Array | None = None,
    ) -> None:
        """For fMLLR: its targets, if they are not the warp's; and a projection `(D, D)` on to the band."""
        super().__init__(features, target, options, space, family)
        self._rounds, self._inside = rounds, inside

    @cached_property
    def _coarse(self) -> CoarseSearch:
        return CoarseSearch(self)

    @cached_property
    def _fmllr(self) -> Fmllr:
        rounds, prior = self._rounds or [self.target], self.options.fmllr_prior
        if not self._rounds and self.target.needs_iteration:
            rounds, prior = [self.target] * _UBM_ROUNDS, _UBM_PRIOR * prior
        return Fmllr(rounds, self.space, self.family.movable, prior, self._inside)

    @classmethod
    def of_warps(
        cls,
        features: FeatureMap,
        front_end: FrontEnd,
        target: Target,
        options: Options,
        rounds: Sequence[Target] = (),
    ) -> "Estimator":
        """Over the method's matrices, for the front end that `features.pipeline` takes."""
        space = space_of(features.pipeline, target)
        family = options.family(front_end, features.pipeline, space.raw_covariance(target))
        return cls(features, target, options, space, family, rounds)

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

    def _batches(self, speakers: Iterable[Speaker], choose: Chooser | None) -> Iterator[list[Member]]:
        batch: list[Member] = []
        held, most = 0, max(1, _BATCH_VALUES // self.space.size**3)
        for speaker in speakers:
            batch.append(Member.of(speaker, self.features, self.options, choose))
            held += sum(len(frames.feats) for frames in batch[-1].head)
            if held >= HEAD_FRAMES or len(batch) == most:
                yield batch
                batch, held = [], 0
        if batch:
            yield batch

    def accumulate(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """Add frames to a speaker's statistics, with the posteriors that they have after `lifted`."""
        count = len(frames.feats) if frames.weights is None else float(frames.weights.sum())
        stats.add(index, frames.feats, *self.target.expectations(self.moved(frames, lifted)), count)

    def _accumulate_means(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """The same with the roles exchanged: the model's means are transformed to fit the frames."""
        rows, gaussians, weights = self.target.shares(self.moved(frames, lifted))
        precisions = self.target.gmm.precisions[gaussians] * weights[:, None].astype(np.float32)
        means = self.target.gmm.means[gaussians].astype(np.float32)
        stats.add(index, means, precisions, precisions * frames.feats[rows], weights.sum())

    def _gather(self, stats: Stats, index: int, member: Member, most: int) -> None:
        stats.clear(index)
        for frames in member.part(most):
            self.accumulate(stats, index, frames, member.lifted)
        if member.sample:
            stats.scale(index, member.sample.total)

    def _first_warp(self, member: Member, start: Mapping[str, float] | None) -> float:
        if member.choice:
            return member.choice.warp
        if start and member.speaker.key in start:
            return start[member.speaker.key]
        return self._coarse(member) if self.options.num_iters > 1 and member.head else 1.0

    def _solved(
        self, stats: Stats, batch: list[Member], choices: list[Choice | None] | None = None
    ) -> Estimates:
        return self.solve(stats, [each.speaker for each in batch], choices or [each.choice for each in batch])

    def _ahead(self, member: Member, found: float) -> float:
        """Where a warp is heading, for those who get few rounds. Old posteriors hold an estimate back."""
        if not member.iterates_on_part:
            return found
        step = found - member.warp
        if abs(member.step) > _NEARLY_SETTLED and step / member.step < -_REBOUND:
            member.overshot = True
        member.step, lags = step, len(self.target.gmm.weights) >= _FEWEST_TO_LAG and not member.overshot
        ahead = member.warp + _STRIDES * step if lags else found
        return np.clip(ahead, self.grid[0], self.grid[-1]).round(WARP_DECIMALS)

    def _iterate(self, stats: Stats, batch: list[Member], start: Mapping[str, float] | None) -> None:
        """Every round but the last. Those who settle keep their statistics, unless those are of a part."""
        warps = np.array([self._first_warp(member, start) for member in batch])
        first = self.candidates(warps[:, None], [member.speaker.moments for member in batch])[:, 0]
        for member, warp, lifted in zip(batch, warps, first, strict=True):
            member.warp, member.lifted = warp, lifted
        for number in range(self.options.num_iters - 1):
            if not (moving := [index for index, member in enumerate(batch) if not member.settled]):
                return
            for index in moving:
                self._gather(stats, index, batch[index], ITERATED_FRAMES)
            found = self._solved(stats, batch)
            warps = found.warps.copy()
            warps[moving] = [self._ahead(batch[index], found.warps[index]) for index in moving]
            new = self.candidates(warps[:, None], found.moments)[:, 0]
            new[..., -1] = self.space.lift(found.raw)[..., -1]
            for index in moving:
                member, change = batch[index], abs(found.warps[index] - batch[index].warp)
                in_part = member.iterates_on_part
                member.settled = change <= _NEARLY_SETTLED if in_part else number > 0 and change <= _SETTLED
                if in_part or not member.settled:
                    member.warp, member.lifted = warps[index], new[index]

    def _estimate(self, batch: list[Member], start: Mapping[str, float] | None) -> Estimates:
        stats = Stats.zeros(len(batch), self.space.size)
        mean_stats = None if self.options.form.warps else Stats.zeros(len(batch), self.space.size)
        if self.target.needs_iteration:
            self._iterate(stats, batch, start)
        for index, member in enumerate(batch):
            if member.iterates_on_part or not member.settled:
                self._gather(stats, index, member, SAMPLE_FRAMES)
            for number, frames in enumerate(chain(member.head, member.tail)):
                if number >= len(member.head):
                    self.accumulate(stats, index, frames, member.lifted)
                if mean_stats:
                    self._accumulate_means(mean_stats, index, frames, member.lifted)
            if mean_stats and member.sample:
                mean_stats.scale(index, member.sample.total)
        found = self._solved(stats, batch)
        if self.options.num_iters > 1 and any(member.iterates_on_part for member in batch):
            ahead = zip(batch, map(self._ahead, batch, found.warps), strict=True)
            found = self._solved(stats, batch, [member.choice or Choice(warp) for member, warp in ahead])
        if self.target.rewards_shrinking:
            found.samples = [sample_of([frames.feats for frames in member.head]) for member in batch]
        found = self.adjust(found, stats, mean_stats)
        return (
            self._fmllr.after(found, [member.head for member in batch]) if self.options.form.full else found
        )
