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
from kaldi_vtln.estimation.peaks import find_peaks
from kaldi_vtln.estimation.solver import Choice, Estimates, Solver
from kaldi_vtln.estimation.spaces import space_of
from kaldi_vtln.estimation.stats import Stats
from kaldi_vtln.estimation.targets import Target
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.maps import FeatureMap, Frames
from kaldi_vtln.features.utterances import Speaker

HEAD_FRAMES = 60_000  # of a speaker are held in memory to iterate on; the rest are added once, streaming
_BATCH_VALUES = 2**18  # of statistics; a batch of speakers shares its matrix products
_SETTLED = 0.002  # change of warp at which iteration stops
_COARSE_WARPS, _COARSE_STRIDE = 7, 4
_UBM_ROUNDS, _UBM_PRIOR = 3, 4  # of fMLLR against a reference, whose few Gaussians say less than a model's


Chooser = Callable[[Speaker], Choice | None]  # None where the speaker gave it nothing to go on


class _Member(NamedTuple):
    speaker: Speaker
    head: list[Frames]
    tail: Iterator[Frames]
    choice: Choice | None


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

    def _batches(self, speakers: Iterable[Speaker], choose: Chooser | None) -> Iterator[list[_Member]]:
        batch: list[_Member] = []
        held, most = 0, max(1, _BATCH_VALUES // self.space.size**3)
        for speaker in speakers:
            choice = choose(speaker) if choose else None
            stream = iter(()) if choose and not choice else self.features.frames(speaker)
            head, count = [], 0
            while count < HEAD_FRAMES and (frames := next(stream, None)):
                head.append(frames)
                count += len(frames.feats)
            batch.append(_Member(speaker, head, stream, choice))
            held += count
            if held >= HEAD_FRAMES or len(batch) == most:
                yield batch
                batch, held = [], 0
        if batch:
            yield batch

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
        columns = zip(*member.head, strict=True)
        joined = [
            None if parts[0] is None else np.concatenate([p[::_COARSE_STRIDE] for p in parts])
            for parts in columns
        ]
        sample = Frames(*joined)  # type: ignore[arg-type]
        coarse = np.linspace(self.grid[0], self.grid[-1], _COARSE_WARPS)
        lifted = self.candidates(coarse[None], [member.speaker.moments])[0]
        scores = np.array([self.target.log_likelihood(self._moved(sample, matrix)) for matrix in lifted])
        evidence = _COARSE_STRIDE * self.target.evidence_scale * np.nan_to_num(scores)
        return find_peaks(coarse, evidence[None], prior=self.options.warp_prior).warps[0]

    def _estimate(self, batch: list[_Member], start: Mapping[str, float] | None) -> Estimates:
        speakers, choices = [member.speaker for member in batch], [member.choice for member in batch]
        stats = Stats.zeros(len(batch), self.space.size)
        current: list[Array | None] = [None] * len(batch)
        if self.target.needs_iteration:
            warps = np.array([self._first_warp(member, start) for member in batch])
            current = list(self.candidates(warps[:, None], [speaker.moments for speaker in speakers])[:, 0])
        moving = np.ones(len(batch), bool)
        for remaining in reversed(range(self.options.num_iters if self.target.needs_iteration else 1)):
            for index in np.flatnonzero(moving).tolist():
                stats.clear(index)
                for frames in batch[index].head:
                    self.accumulate(stats, index, frames, current[index])
            if not remaining:
                break
            found = self.solve(stats, speakers, choices)
            moving &= (np.abs(found.warps - warps) > _SETTLED) | (remaining == self.options.num_iters - 1)
            if not moving.any():
                break
            warps = found.warps
            lifted = self.candidates(warps[:, None], found.moments)[:, 0]
            lifted[..., -1] = self.space.lift(found.raw)[..., -1]
            current = [new if moves else old for new, old, moves in zip(lifted, current, moving, strict=True)]
        mean_stats = None if self.options.form.warps else Stats.zeros(len(batch), self.space.size)
        for index, member in enumerate(batch):
            for number, frames in enumerate(chain(member.head, member.tail)):
                if number >= len(member.head):
                    self.accumulate(stats, index, frames, current[index])
                if mean_stats:
                    self._accumulate_means(mean_stats, index, frames, current[index])
        found = self.solve(stats, speakers, choices)
        if self.target.rewards_shrinking:
            found.samples = [sample_of([frames.feats for frames in member.head]) for member in batch]
        found = self.adjust(found, stats, mean_stats)
        return (
            self._fmllr.after(found, [member.head for member in batch]) if self.options.form.full else found
        )
