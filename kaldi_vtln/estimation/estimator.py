"""The estimation loop: speakers' frames to statistics, to warps, to transforms."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, compose, identities, with_offset
from kaldi_vtln.estimation.adjustments import Adjuster
from kaldi_vtln.estimation.families import Family, WarpFamily
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.peaks import find_peaks
from kaldi_vtln.estimation.pipeline import Moments
from kaldi_vtln.estimation.spaces import Space, space_of
from kaldi_vtln.estimation.speech import Frames, Speaker, View
from kaldi_vtln.estimation.stats import Stats, objectives, transform_stats
from kaldi_vtln.estimation.targets import Target

HEAD_FRAMES = 60_000  # of a speaker are held in memory to iterate on; the rest are added once, streaming
_BATCH_VALUES = 2**18  # of statistics; a batch of speakers shares its matrix products
_SETTLED = 0.002  # change of warp at which iteration stops
_COARSE_WARPS, _COARSE_STRIDE = 7, 4


class Choice(NamedTuple):
    """A warp that another search has chosen, with its log-likelihoods per frame on the grid if it has any."""

    warp: float
    curve: Array | None = None


Selector = Callable[[Speaker], Choice | None]  # None where the speaker gave it nothing to go on


@dataclass
class Estimates:
    """For a batch of N speakers."""

    keys: list[str]
    moments: list[Moments]
    frames: Array  # `(N,)`; 0 where nothing was usable and the transform is the identity
    warps: Array
    uncertainties: Array
    gains: Array  # log-likelihood per frame over no transform
    curves: Array  # `(N, W)`: the gain at each warp of the grid
    raw: Array  # `(N, D, D+1)`
    raw_for_means: Array | None = None
    shifts: dict[str, Array] = field(default_factory=dict)  # "features" and "means": `(N, num_bands, 3)`


class _Member(NamedTuple):
    speaker: Speaker
    head: list[Frames]
    tail: Iterator[Frames]
    choice: Choice | None


class Estimator:
    """Normalises speakers towards a target. The most likely warp wins, unless a `selector` chooses."""

    def __init__(
        self,
        view: View,
        target: Target,
        options: Options,
        *,
        selector: Selector | None = None,
        over: tuple[Space, Family] | None = None,
    ) -> None:
        self.view, self.target, self.options, self.selector = view, target, options, selector
        if over is None:
            assert view.front_end is not None
            space = space_of(view.pipeline, target)
            covariance = space.raw_covariance(target) if options.normalize_var else None
            over = space, WarpFamily(view.front_end, view.pipeline, options, covariance)
        self.space, self.family = over
        self.grid = options.grid
        self._adjuster = Adjuster(
            options, self.space, self.family.movable, view.front_end, target.evidence_scale
        )
        self._shared = None if self.family.depends_on_speaker else self.candidates(self.grid[None], [])

    def candidates(self, warps: Array, moments: list[Moments]) -> Array:
        """The lifted transforms `(N or 1, W, S, S+1)` that warps `(N or 1, W)` are scored as."""
        lifted = self.space.lift(self.family.at(warps, moments))
        return self.space.restore_variances(lifted) if self.options.normalize_var else lifted

    def estimate(
        self, speakers: Iterable[Speaker], *, start: Mapping[str, float] | None = None
    ) -> Iterator[Estimates]:
        """`start` has earlier warps to iterate from."""
        for batch in self._batches(speakers):
            yield self._estimate(batch, start)

    def _batches(self, speakers: Iterable[Speaker]) -> Iterator[list[_Member]]:
        batch: list[_Member] = []
        held, most = 0, max(1, _BATCH_VALUES // self.space.size**3)
        for speaker in speakers:
            choice = self.selector(speaker) if self.selector else None
            stream = iter(()) if self.selector and not choice else self.view.frames(speaker)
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
        mean_stats = Stats.zeros(len(batch), self.space.size) if self.options.method == "cox" else None
        for index, member in enumerate(batch):
            for number, frames in enumerate(chain(member.head, member.tail)):
                if number >= len(member.head):
                    self.accumulate(stats, index, frames, current[index])
                if mean_stats:
                    self._accumulate_means(mean_stats, index, frames, current[index])
        return self.adjust(self.solve(stats, speakers, choices), stats, mean_stats)

    def _gains(
        self, stats: Stats, quadratic: Array, lifted: Array, logdet_scale: float
    ) -> tuple[Array, Array]:
        """Over no transform `(N, W)`, each with its best offset; and those offsets `(N, W, D)`."""
        values, slopes = objectives(quadratic, stats.linear, lifted)
        offsets, gained = self._adjuster.best_offsets(quadratic, stats.counts, slopes)
        unchanged = np.einsum("nrr->n", stats.linear[..., :-1]) - 0.5 * np.einsum(
            "nrrr->n", quadratic[..., :-1, :-1]
        )
        return values + gained - unchanged[:, None] + self._jacobians(stats, lifted, logdet_scale), offsets

    def _jacobians(self, stats: Stats, lifted: Array, scale: float) -> Array | float:
        if not scale:
            return 0.0
        logdets = np.maximum(np.linalg.slogdet(lifted[..., :-1])[1], -1e3)
        return scale * self.space.blocks * stats.counts[:, None] * logdets

    def solve(self, stats: Stats, speakers: list[Speaker], choices: list[Choice | None]) -> Estimates:
        """Warps and their offsets."""
        moments, quadratic = [speaker.moments for speaker in speakers], stats.quadratic()
        counts, logdet_scale = np.maximum(stats.counts, 1e-3), self.options.logdet_scale
        on_grid = self.candidates(self.grid[None], moments) if self._shared is None else self._shared
        totals, _ = self._gains(stats, quadratic, on_grid, logdet_scale)
        usable = (stats.counts > 0) & np.isfinite(totals).all(1)
        totals[~usable] = 0
        warps, uncertainties = find_peaks(
            self.grid, self.target.evidence_scale * totals, prior=self.options.warp_prior
        )
        curves = totals / counts[:, None]
        for index, choice in enumerate(choices):
            if choice:
                warps[index] = choice.warp
                curves[index] = curves[index] if choice.curve is None else choice.curve
        warps[~usable] = 1
        raw = self.family.at(warps[:, None], moments)
        gains, offsets = self._gains(stats, quadratic, self.space.lift(raw), logdet_scale)
        raw = raw[:, 0] + with_offset(np.zeros_like(raw[:, 0, :, :-1]), offsets[:, 0])
        raw[~usable] = np.eye(*raw.shape[1:])
        frames, gains = np.where(usable, stats.counts, 0), np.where(usable, gains[:, 0] / counts, 0)
        return Estimates(
            [each.key for each in speakers], moments, frames, warps, uncertainties, gains, curves, raw
        )

    def adjust(self, found: Estimates, stats: Stats, mean_stats: Stats | None = None) -> Estimates:
        """Add scales and Cox's shift, where the options ask for them."""
        if not self._adjuster.goes_beyond_offsets:
            return found
        count, dim = found.raw.shape[:2]
        form, quadratic = self.options.form, stats.quadratic()
        warped = (
            self.family.at(found.warps[:, None], found.moments)[:, 0]
            if form.warps
            else identities(count, dim)
        )
        no_shift = np.tile([0.0, 1.0, 0.0], (count, self.options.num_bands if form.shifts else 0, 1))
        shifts, after = {"features": no_shift.copy()}, identities(count, dim)
        if mean_stats:
            shifts["means"], found.raw_for_means = no_shift, identities(count, dim)
            mean_quadratic = mean_stats.quadratic()
        for index in np.flatnonzero(found.frames):
            frames = found.frames[index]
            scale = self.view.pipeline.scale(found.moments[index]) if form.shifts else np.ones(dim)
            moved = transform_stats(quadratic[index], stats.linear[index], self.space.lift(warped[index]))
            after[index], shifts["features"][index] = self._adjuster.fit(
                *moved, frames, scale, of_means=False
            )
            if mean_stats and found.raw_for_means is not None:
                fit = self._adjuster.fit(
                    mean_quadratic[index], mean_stats.linear[index], frames, scale, of_means=True
                )
                found.raw_for_means[index], shifts["means"][index] = fit
                if self.options.cox_features == "inverse":
                    inverse = np.linalg.pinv(fit.raw[:, :-1])
                    after[index] = with_offset(inverse, -inverse @ fit.raw[:, -1])
        if self.options.cox_features == "inverse":
            del shifts["features"]
        found.shifts = shifts if form.shifts else {}
        found.raw = np.where(found.frames[:, None, None] > 0, compose(after, warped), found.raw)
        lifted = self.space.lift(found.raw)[:, None]
        totals = self._gains(stats, quadratic, lifted, self.options.logdet_scale)[0]
        totals += self._jacobians(stats, self.space.lift(after)[:, None], 1)
        found.gains = np.where(found.frames > 0, totals[:, 0] / np.maximum(found.frames, 1e-3), 0)
        return found
