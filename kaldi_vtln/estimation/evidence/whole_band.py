"""The last curve: the likelihood of the whole spectrum, from the statistics that also give the transform.

Against a mixture, the statistics depend on the posteriors, and those depend on the warp. So they start from
the peak of the other curves, and are gathered again until the warp settles. A batch of speakers goes through
this side by side, to share its matrix products.

The statistics are those of fMLLR, which `stats.py` describes. They score a *lifted* transform: a warp's
matrix as it acts on the features that the Gaussians model (`targets/spaces.py`).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.curves import Curve, deciding, find_peaks, kept_share_of, summed
from kaldi_vtln.estimation.evidence.fixed_band import BandCurve, band_curve_in
from kaldi_vtln.estimation.stats import Offsets, RowTerms, Statistics, Stats
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.speech.analysis import HELD_FRAMES, AnalysedSpeech, frames_for_a_warp
from kaldi_vtln.speech.feature_maps import Frames
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.targets.target import TargetView

# These trade accuracy for speed. No measurement is recorded for their values.
_ITERATED_SHARE = 0.2  # of the last round's frames are used in the rounds before it
_SETTLED = 0.002  # change of warp at which iteration stops, if the whole band has all the weight

# The whole band steadies the warp of a few words, but leans on whatever the top of the spectrum holds. So its
# share of the likelihood's weight falls with the frames of speech, and is gone at a small child's warps. No
# tuning is recorded; "Little speech" and "Small voices" in docs/accuracy.md measure the result.
_SHARE_FRAMES = (100, 300, 900)  # frames of speech, at the usual shift
_SHARES = (0.6, 0.4, 0.2)  # the share at each of those counts
_FADING_WARPS = (0.68, 0.76)  # it has none of that share below the first warp, and all of it above the second


class Evidence(NamedTuple):
    """One speaker's speech and curves, with the frames that their statistics are to be gathered from."""

    speech: AnalysedSpeech
    curves: Sequence[Curve]
    held: Sequence[Frames] = ()  # frames that are in memory, to iterate on
    rest: Iterable[Frames] = ()  # frames beyond `HELD_FRAMES`; they are read only once, in the last round
    sample: Sample | None = None  # set if `held` is only this sample, which stands for more frames

    @classmethod
    def with_frames(cls, speech: AnalysedSpeech, curves: Sequence[Curve], *, exhaustive: bool) -> "Evidence":
        """Take the sample of the speech or, with labels or `exhaustive`, read its first `HELD_FRAMES`."""
        if speech.sample and not speech.sample.total:
            return cls(speech, curves)
        if speech.sample and not exhaustive:
            return cls(speech, curves, [Frames(speech.sample.feats)], sample=speech.sample)
        rest, held, count = speech.frames(), [], 0
        while count < HELD_FRAMES and (frames := next(rest, None)):
            held.append(frames)
            count += len(frames.feats)
        return cls(speech, curves, held, rest)


class WholeBand:
    """Gathers the statistics of speakers against one view of a target, and scores every warp by them."""

    def __init__(self, view: TargetView) -> None:
        self._target, self._options, self._grid = view.target, view.target.options, view.target.options.grid
        self._gaussians, self._candidates = view.gaussians, view.candidates
        self._space = view.candidates.space
        self._offsets = Offsets(view.candidates, self._options.norm_type)
        self._last_frames = frames_for_a_warp(len(view.gaussians.gmm.weights))
        self._iterated_frames = round(_ITERATED_SHARE * self._last_frames)
        is_shared = not view.candidates.family.depends_on_speaker
        self._shared_candidates = view.candidates.at(self._grid[None], []) if is_shared else None

    def score(self, batch: Sequence[Evidence]) -> tuple[Statistics, list[list[Curve]]]:
        """Gather a batch's statistics, and give them with each speaker's curves, the whole band's last."""
        moments, shares = [each.speech.centre for each in batch], np.array(list(map(self._share, batch)))
        stats = Stats.zeros(len(batch), self._space.size)
        lifted: Sequence[Array | None] = [None] * len(batch)
        pending = np.ones(len(batch), bool)
        if self._gaussians.needs_iteration:
            lifted, pending = self._iterate(stats, batch, moments, shares)
        of_means = self._last_round(stats, batch, lifted, pending)
        likelihoods, frames = self.likelihoods(stats, moments)
        statistics = Statistics(stats, of_means, likelihoods, frames, [each.held for each in batch])
        return statistics, self._with_own_curve(batch, likelihoods, shares)

    def _share(self, evidence: Evidence) -> float:
        """Give the whole band's share of the likelihood's weight.

        The fixed band scores the same frames, and has the rest.
        """
        fixed, sample = band_curve_in(evidence.curves), evidence.speech.sample
        if not (fixed and fixed.weight and sample):
            return 1.0
        share = float(np.interp(fixed.match.warp, _FADING_WARPS, [0, 1]))
        if self._target.is_legacy:
            return share
        usual_frames = kept_share_of(evidence.curves) * sample.total * self._target.frame_weight
        return share * float(np.interp(usual_frames, _SHARE_FRAMES, _SHARES))

    def _with_own_curve(
        self, batch: Sequence[Evidence], likelihoods: Array, shares: Array
    ) -> list[list[Curve]]:
        """Append the whole band's curve to each speaker's, taking its share from the fixed band's weight."""
        scale, all_curves = self._gaussians.evidence_scale * self._target.frame_weight, []
        for evidence, scores, share in zip(batch, likelihoods, shares.tolist(), strict=True):
            curves = [
                replace(each, weight=(1 - share) * each.weight) if isinstance(each, BandCurve) else each
                for each in evidence.curves
            ]
            all_curves.append([*curves, Curve(scores, share * kept_share_of(curves) * scale)])
        return all_curves

    def likelihoods(self, stats: Stats, moments: Sequence[Moments]) -> tuple[Array, Array]:
        """Score every warp, with its best offset, by the speakers' statistics.

        Returns:
            The total log-likelihood `(N, W)` that each warp gains over no transform, and the number of usable
                frames `(N,)`.
        """
        options, quadratic, lifted = self._options, stats.quadratic(), self._shared_candidates
        if lifted is None:
            lifted = self._candidates.at(self._grid[None], moments)
        terms = RowTerms.of(quadratic, stats.linear, lifted)
        unchanged = RowTerms.of_identity(quadratic, stats.linear)
        logdets = self._space.logdets(lifted) if options.logdet_scale else 0.0
        if options.normalize_var and self._gaussians.rewards_shrinking:
            scales = np.sqrt(unchanged.spread(quadratic) / terms.spread(quadratic))
            terms, logdets = terms.scaled(scales), logdets + self._space.blocks * np.log(scales).sum(1)
        _, offset_gains = self._offsets.best(quadratic, stats.counts, terms.offset_slopes(stats.linear))
        jacobians = options.logdet_scale * stats.counts[:, None] * logdets
        totals = terms.total() - unchanged.total() + offset_gains + jacobians
        usable = (stats.counts > 0) & np.isfinite(totals).all(1)
        return np.where(usable[:, None], totals, 0), np.where(usable, stats.counts, 0)

    def _peaks(self, curves: Sequence[Sequence[Curve]]) -> Array:
        """Find the warps `(N,)` that each speaker's curves give so far."""
        totals = np.array([summed(own, self._grid) for own in curves])
        return find_peaks(self._grid, deciding(curves, totals), prior=self._options.warp_prior).warps

    def _iterate(
        self, stats: Stats, batch: Sequence[Evidence], moments: Sequence[Moments], shares: Array
    ) -> tuple[Sequence[Array], Array]:
        """Run every round but the last, into `stats`.

        Returns:
            Each speaker's lifted transform, after which the posteriors are taken; and whether their
            statistics must be gathered again `(N,)`.
        """
        warps = self._peaks([each.curves for each in batch])
        lifted, moving = self._candidates.at(warps[:, None], moments)[:, 0], np.ones(len(batch), bool)
        # Those whose sample is larger than these rounds use always need the last round.
        in_part = np.array(
            [bool(each.sample and len(each.sample.phases) > self._iterated_frames) for each in batch]
        )
        starts_close = np.array([any(curve.is_precise for curve in each.curves) for each in batch])
        for number in range(self._options.num_iters - 1):
            for index in np.flatnonzero(moving).tolist():
                self._gather(stats, index, batch[index], lifted[index], self._iterated_frames)
            likelihoods, frames = self.likelihoods(stats, moments)
            found = self._peaks(self._with_own_curve(batch, likelihoods, shares))
            new = self._candidates.at(found[:, None], moments)[:, 0]
            with_offsets = self._offsets.transforms(stats, found, moments, frames > 0)
            new[..., -1] = self._space.lift(with_offsets)[..., -1]
            lifted[moving] = new[moving]
            # The first round's posteriors had no offset, so another round follows even if the warp stays. For
            # those who are `in_part`, the last round is that one.
            needs_offset = ~in_part if number == 0 else False
            has_moved = shares * np.abs(found - warps) > _SETTLED
            moving &= (has_moved | needs_offset) & ~starts_close
            warps = found
            if not moving.any():
                break
        return list(lifted), moving | in_part

    def _last_round(
        self, stats: Stats, batch: Sequence[Evidence], lifted: Sequence[Array | None], pending: Array
    ) -> Stats | None:
        """Gather the `pending` speakers' statistics again, and add everyone's frames that were not held.

        For Cox's shift with no warp, this also gives the statistics of the model's means.
        """
        of_means = None if self._options.form.warps else Stats.zeros(len(batch), stats.size)
        for index, evidence in enumerate(batch):
            if pending[index]:
                self._gather(stats, index, evidence, lifted[index], self._last_frames)
            for number, frames in enumerate(chain(evidence.held, evidence.rest)):
                if number >= len(evidence.held):
                    self._add(stats, index, frames, lifted[index])
                if of_means:
                    self._add_means(of_means, index, frames, lifted[index])
            if of_means and evidence.sample:
                of_means.scale(index, evidence.sample.total)
        return of_means

    def _gather(self, stats: Stats, index: int, evidence: Evidence, lifted: Array | None, most: int) -> None:
        """Replace a speaker's statistics by those of their held frames, or of about `most` sampled ones."""
        stats.clear(index)
        if evidence.sample:
            self._add(stats, index, Frames(evidence.sample.feats_of(most)), lifted)
            stats.scale(index, evidence.sample.total)
        else:
            for frames in evidence.held:
                self._add(stats, index, frames, lifted)

    def _moved(self, frames: Frames, lifted: Array | None) -> Frames:
        return frames if lifted is None else frames._replace(feats=self._space.apply(lifted, frames.feats))

    def _add(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """Add frames to a speaker's statistics, with the posteriors that they have after `lifted`."""
        count = len(frames.feats) if frames.weights is None else float(frames.weights.sum())
        stats.add(index, frames.feats, *self._gaussians.expectations(self._moved(frames, lifted)), count)

    def _add_means(self, stats: Stats, index: int, frames: Frames, lifted: Array | None) -> None:
        """Add frames with the roles exchanged, so that the model's means can be transformed to fit them."""
        rows, gaussians, weights = self._gaussians.shares(self._moved(frames, lifted))
        precisions = self._gaussians.gmm.precisions[gaussians] * weights[:, None].astype(np.float32)
        means = self._gaussians.gmm.means[gaussians].astype(np.float32)
        stats.add(index, means, precisions, precisions * frames.feats[rows], weights.sum())
