"""From speakers' statistics to their warps and transforms."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, compose, identities, inverted
from kaldi_vtln.estimation.adjustments import Adjuster
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.peaks import find_peaks, values_at
from kaldi_vtln.estimation.spaces import Space
from kaldi_vtln.estimation.stats import RowTerms, Stats, transform_stats
from kaldi_vtln.estimation.targets import Target
from kaldi_vtln.families.family import Family
from kaldi_vtln.features.front_end import Band
from kaldi_vtln.features.maps import FeatureMap, Frames
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.features.utterances import Speaker


class Choice(NamedTuple):
    """A warp that another search has chosen, with its gains per frame on the grid if it has any."""

    warp: float
    curve: Array | None = None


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
    samples: list[Array] = field(default_factory=list)  # some of each speaker's frames, for judging the fit
    levels: Array | None = None  # `(N, 2, D)`, as in `Settings.levels`, where the warp does not tell them
    fits: Array | None = None  # `(N,)`, where they have been judged
    poor: Array | bool = False  # `(N,)`: whether the fit is too poor to transform by
    half_rate: Array | bool = False  # `(N,)`: whether that is for having half the stated sample rate
    full: Array | None = None  # `(N, M, M+1)`: with fMLLR, the transform of the model's features
    fmllr_shares: Array | None = None  # `(N,)`: the weight of the speaker's frames against the warp
    band: Band | None = None  # that the speakers share, where it has been looked for

    @property
    def unchanged(self) -> Array:
        return (self.frames == 0) | self.poor


class Solver:
    def __init__(
        self, features: FeatureMap, target: Target, options: Options, space: Space, family: Family
    ) -> None:
        self.features, self.target, self.options, self.grid = features, target, options, options.grid
        self.space, self.family = space, family
        self._adjuster = Adjuster(options, space, family, target.evidence_scale)
        self._shared = None if family.depends_on_speaker else self.candidates(self.grid[None], [])

    def candidates(self, warps: Array, moments: list[Moments]) -> Array:
        """The lifted transforms `(N or 1, W, S, S+1)` that warps `(N or 1, W)` are scored as."""
        lifted = self.space.lift(self.family.at(warps, moments))
        return self.space.restore_variances(lifted) if self.options.normalize_var else lifted

    def moved(self, frames: Frames, lifted: Array | None) -> Frames:
        return frames if lifted is None else frames._replace(feats=self.space.apply(lifted, frames.feats))

    def _logdets(self, lifted: Array) -> Array:
        return self.space.blocks * np.maximum(np.linalg.slogdet(lifted[..., :-1])[1], -1e3)

    def _curves(self, stats: Stats, quadratic: Array, moments: list[Moments]) -> Array:
        """`(N, W)`: each warp's total gain over no transform, with its best offset."""
        lifted = self.candidates(self.grid[None], moments) if self._shared is None else self._shared
        terms, unchanged = (
            RowTerms.of(quadratic, stats.linear, lifted),
            RowTerms.of_identity(quadratic, stats.linear),
        )
        logdets = self._logdets(lifted) if self.options.logdet_scale else 0.0
        if self.options.normalize_var and self.target.rewards_shrinking:
            scales = np.sqrt(unchanged.spread(quadratic) / terms.spread(quadratic))
            terms, logdets = terms.scaled(scales), logdets + self.space.blocks * np.log(scales).sum(1)
        _, offset_gains = self._adjuster.best_offsets(
            quadratic, stats.counts, terms.offset_slopes(stats.linear)
        )
        jacobians = self.options.logdet_scale * stats.counts[:, None] * logdets
        return terms.total() - unchanged.total() + offset_gains + jacobians

    def solve(self, stats: Stats, speakers: list[Speaker], choices: list[Choice | None]) -> Estimates:
        """Warps and their offsets."""
        moments, quadratic = [speaker.moments for speaker in speakers], stats.quadratic()
        totals = self._curves(stats, quadratic, moments)
        usable = (stats.counts > 0) & np.isfinite(totals).all(1)
        totals[~usable] = 0
        evidence = self.target.evidence_scale * totals
        warps, uncertainties = find_peaks(self.grid, evidence, prior=self.options.warp_prior)
        frames = np.where(usable, stats.counts, 0)
        curves = totals / np.maximum(frames, 1e-3)[:, None]
        for index, choice in enumerate(choices):
            if choice:
                warps[index] = choice.warp
                curves[index] = curves[index] if choice.curve is None else choice.curve
        warps[~usable] = 1
        raw = self.family.at(warps[:, None], moments)
        slopes = RowTerms.of(quadratic, stats.linear, self.space.lift(raw)).offset_slopes(stats.linear)
        raw[..., -1] += self._adjuster.best_offsets(quadratic, stats.counts, slopes)[0]
        raw[~usable] = np.eye(*raw.shape[2:])
        keys, gains = [speaker.key for speaker in speakers], values_at(self.grid, curves, warps)
        return Estimates(keys, moments, frames, warps, uncertainties, gains, curves, raw[:, 0])

    def adjust(self, found: Estimates, stats: Stats, mean_stats: Stats | None = None) -> Estimates:
        """Add scales and Cox's shift if the options ask for them. `mean_stats` is for the model's means."""
        if not self._adjuster.goes_beyond_offsets:
            return found
        form, quadratic, usable = self.options.form, stats.quadratic(), found.frames > 0
        warped = identities(*found.raw.shape[:2])
        if form.warps:
            warped[usable] = self.family.at(found.warps[:, None], found.moments)[usable, 0]
        shifts = {}
        if mean_stats:
            found.raw_for_means, shifts["means"] = self._fit(
                found, mean_stats.quadratic(), mean_stats.linear, of_means=True
            )
        if found.raw_for_means is not None and self.options.inverts_means:
            after = inverted(found.raw_for_means)
        else:
            moved = transform_stats(quadratic, stats.linear, self.space.lift(warped))
            after, shifts["features"] = self._fit(found, *moved, of_means=False)
        found.raw, found.shifts = compose(after, warped), shifts if form.shift_basis else {}
        terms = RowTerms.of(quadratic, stats.linear, self.space.lift(found.raw)[:, None])
        gained = (terms.total() - RowTerms.of_identity(quadratic, stats.linear).total())[:, 0]
        logdets = self._logdets(self.space.lift(after)) + self.options.logdet_scale * self._logdets(
            self.space.lift(warped)
        )
        found.gains = np.where(usable, gained / np.maximum(found.frames, 1e-3) + logdets, 0)
        return found

    def _fit(
        self, found: Estimates, quadratic: Array, linear: Array, *, of_means: bool
    ) -> tuple[Array, Array]:
        """Each speaker's adjustment `(N, D, D+1)`, and its alpha, beta and gamma `(N, num_bands, 3)`."""
        count, dim = found.raw.shape[:2]
        shifted = self.options.form.shift_basis is not None
        raw, shifts = (
            identities(count, dim),
            np.tile([0.0, 1.0, 0.0], (count, self.options.num_bands * shifted, 1)),
        )
        for index in np.flatnonzero(found.frames):
            scale = self.features.pipeline.scale(found.moments[index]) if shifted else np.ones(dim)
            raw[index], shifts[index] = self._adjuster.fit(
                quadratic[index], linear[index], found.frames[index], scale, of_means=of_means
            )
        return raw, shifts
