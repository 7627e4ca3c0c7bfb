"""From speakers' statistics to their likelihood at each warp, and to the transforms of their warps."""

from dataclasses import dataclass, field, replace

import numpy as np

from kaldi_vtln.arrays import Array, compose, identities, inverted
from kaldi_vtln.estimation.adjustments import Adjuster
from kaldi_vtln.estimation.stats import RowTerms, Stats, transform_stats
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.options import Options
from kaldi_vtln.speech.feature_maps import FeatureMap, Frames
from kaldi_vtln.targets.gaussians import Target
from kaldi_vtln.targets.spaces import Space, space_of
from kaldi_vtln.warp.family import Family


@dataclass(frozen=True)
class Estimates:
    """For a batch of N speakers."""

    keys: list[str]
    moments: list[Moments]
    frames: Array  # `(N,)`; 0 where nothing was usable
    warps: Array
    uncertainties: Array
    flags: list[tuple[str, ...]]
    changed: Array  # `(N,)`; False where the transform is the identity
    gains: Array  # log-likelihood per frame over no transform
    curves: Array  # `(N, W)`: the sum of the curves, as a gain per frame at each warp of the grid
    raw: Array  # `(N, D, D+1)`
    fits: Array | None = None  # `(N,)`, where there are no labels
    raw_for_means: Array | None = None
    shifts: dict[str, Array] = field(default_factory=dict)  # "features" and "means": `(N, num_bands, 3)`
    levels: Array | None = None  # `(N, 2, D)`, as in `Settings.levels`, where the warp does not tell them
    full: Array | None = None  # `(N, M, M+1)`: with fMLLR, the transform of the model's features
    fmllr_shares: Array | None = None  # `(N,)`: the weight of the speaker's frames against the warp
    band: Band | None = None  # that the speakers share, where it has been looked for
    measured: Array | None = None  # `(N,)`: the warps before a tuning changed them


class Solver:
    """`frame_weight` is the front end's, where that is known."""

    def __init__(
        self,
        features: FeatureMap,
        target: Target,
        options: Options,
        space: Space,
        family: Family,
        frame_weight: float = 1.0,
    ) -> None:
        self.features, self.target, self.options, self.grid = features, target, options, options.grid
        self.space, self.family, self.frame_weight = space, family, frame_weight
        self._adjuster = Adjuster(options, space, family, target.evidence_scale * frame_weight)
        self._shared = None if family.depends_on_speaker else self.candidates(self.grid[None], [])

    @classmethod
    def of_warps(
        cls, features: FeatureMap, front_end: FrontEnd, target: Target, options: Options
    ) -> "Solver":
        """Over the method's matrices, for the front end that `features.pipeline` takes."""
        space = space_of(features.pipeline, target)
        family = options.family(front_end, features.pipeline, space.raw_covariance(target))
        return cls(features, target, options, space, family, front_end.frame_weight)

    def candidates(self, warps: Array, moments: list[Moments]) -> Array:
        """The lifted transforms `(N or 1, W, S, S+1)` that warps `(N or 1, W)` are scored as."""
        lifted = self.space.lift(self.family.at(warps, moments))
        return self.space.restore_variances(lifted) if self.options.normalize_var else lifted

    def moved(self, frames: Frames, lifted: Array | None) -> Frames:
        return frames if lifted is None else frames._replace(feats=self.space.apply(lifted, frames.feats))

    def accumulate(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """Add frames to a speaker's statistics, with the posteriors that they have after `lifted`."""
        count = len(frames.feats) if frames.weights is None else float(frames.weights.sum())
        stats.add(index, frames.feats, *self.target.expectations(self.moved(frames, lifted)), count)

    def accumulate_means(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """The same with the roles exchanged: the model's means are transformed to fit the frames."""
        rows, gaussians, weights = self.target.shares(self.moved(frames, lifted))
        precisions = self.target.gmm.precisions[gaussians] * weights[:, None].astype(np.float32)
        means = self.target.gmm.means[gaussians].astype(np.float32)
        stats.add(index, means, precisions, precisions * frames.feats[rows], weights.sum())

    def _logdets(self, lifted: Array) -> Array:
        return self.space.blocks * np.maximum(np.linalg.slogdet(lifted[..., :-1])[1], -1e3)

    def likelihoods(self, stats: Stats, moments: list[Moments]) -> tuple[Array, Array]:
        """Each warp's total gain over no transform, with its best offset `(N, W)`; and the usable frames."""
        quadratic = stats.quadratic()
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
        totals = terms.total() - unchanged.total() + offset_gains + jacobians
        usable = (stats.counts > 0) & np.isfinite(totals).all(1)
        return np.where(usable[:, None], totals, 0), np.where(usable, stats.counts, 0)

    def transforms(self, stats: Stats, warps: Array, moments: list[Moments], changed: Array) -> Array:
        """`(N, D, D+1)`: the warps with their best offsets or, where not `changed`, the identity."""
        raw, quadratic = self.family.at(warps[:, None], moments), stats.quadratic()
        slopes = RowTerms.of(quadratic, stats.linear, self.space.lift(raw)).offset_slopes(stats.linear)
        raw[..., -1] += self._adjuster.best_offsets(quadratic, stats.counts, slopes)[0]
        raw[~changed] = np.eye(*raw.shape[2:])
        return raw[:, 0]

    def adjust(self, found: Estimates, stats: Stats, mean_stats: Stats | None = None) -> Estimates:
        """Add scales and Cox's shift if the options ask for them. `mean_stats` is for the model's means."""
        if not self._adjuster.goes_beyond_offsets:
            return found
        form, quadratic, usable = self.options.form, stats.quadratic(), found.changed
        warped = identities(*found.raw.shape[:2])
        if form.warps:
            warped[usable] = self.family.at(found.warps[:, None], found.moments)[usable, 0]
        shifts, for_means = {}, None
        if mean_stats:
            for_means, shifts["means"] = self._fit(
                found, mean_stats.quadratic(), mean_stats.linear, of_means=True
            )
        if for_means is not None and self.options.inverts_means:
            after = inverted(for_means)
        else:
            moved = transform_stats(quadratic, stats.linear, self.space.lift(warped))
            after, shifts["features"] = self._fit(found, *moved, of_means=False)
        raw = compose(after, warped)
        terms = RowTerms.of(quadratic, stats.linear, self.space.lift(raw)[:, None])
        gained = (terms.total() - RowTerms.of_identity(quadratic, stats.linear).total())[:, 0]
        logdets = self._logdets(self.space.lift(after)) + self.options.logdet_scale * self._logdets(
            self.space.lift(warped)
        )
        gains = np.where(usable, gained / np.maximum(found.frames, 1e-3) + logdets, 0)
        return replace(
            found, raw=raw, raw_for_means=for_means, shifts=shifts if form.shift_basis else {}, gains=gains
        )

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
        for index in np.flatnonzero(found.changed):
            scale = self.features.pipeline.scale(found.moments[index]) if shifted else np.ones(dim)
            raw[index], shifts[index] = self._adjuster.fit(
                quadratic[index], linear[index], found.frames[index], scale, of_means=of_means
            )
        return raw, shifts
