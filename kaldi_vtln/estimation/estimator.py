"""The estimation loop: read each speaker, add up their curves, decide on a warp, and make its transform."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.estimation.checks import Fit, FitCheck, decide
from kaldi_vtln.estimation.curves import find_peaks, values_at
from kaldi_vtln.estimation.evidence.fixed_band import EVIDENCE_SCALE, FixedBand
from kaldi_vtln.estimation.evidence.scorer import Scorer, is_familiar, say_of, stride_for
from kaldi_vtln.estimation.fmllr import Fmllr
from kaldi_vtln.estimation.scorer_inputs import scorer_inputs
from kaldi_vtln.estimation.solver import Estimates, Solver
from kaldi_vtln.estimation.stats import Stats
from kaldi_vtln.speech.feature_maps import Frames, UnlabelledMap
from kaldi_vtln.speech.repetition import telling_share
from kaldi_vtln.speech.sample import Sample
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets.tuning import Tuning

HELD_FRAMES = 60_000  # of a speaker are held in memory to iterate on; the rest are added once, streaming
SAMPLE_FRAMES = 3000  # the most of a sample that count
_STATS_FRAMES, _ITERATED_FRAMES = 1500, 500  # of those: for the last statistics, and for the rounds before
_TINY_MIXTURE = 7  # Gaussians; so few cost little, and their warp needs the whole sample
_BATCH_VALUES = 2**18  # of statistics; a batch of speakers shares its matrix products
_SETTLED = 0.002  # change of warp at which iteration stops, if the statistics have all the say
# The whole band steadies the warp of a few words, but leans on whatever the top of the spectrum holds. So its
# share of the say falls with the frames of speech, and is gone at a small child's warps.
_WHOLE_BAND_FRAMES, _WHOLE_BAND_SHARES, _WHOLE_BAND_WARPS = (100, 300, 900), (0.6, 0.4, 0.2), (0.68, 0.76)
_FEWEST_GAUSSIANS = 16  # the fixed band is brought to variance 1 at each warp, so fewer give it false peaks

CurveSource = Callable[[Speaker], Array | None]  # gives None where the speaker gave it nothing to go on


class BandScoring(NamedTuple):
    """How speech with no labels is scored."""

    fixed_band: FixedBand
    check_fit: FitCheck
    scorer: Scorer
    is_legacy: bool = False  # whether adults get the whole band's warp, as from a reference of format 1 or 2
    tuning: Tuning | None = None

    @property
    def places_voices(self) -> bool:
        """Whether the target has enough Gaussians for the fixed band, by which the scorer places it too."""
        return len(self.fixed_band.gaussians.gmm.weights) >= _FEWEST_GAUSSIANS


class SpeakerFrames(NamedTuple):
    speaker: Speaker
    held: list[Frames]
    rest: Iterator[Frames]
    sample: Sample | None = None  # of speech with no labels
    is_thinned: bool = False  # whether `held` is only that sample
    scorer_inputs: Array | None = None  # if the speech tells so little that the scorer has a say
    telling_share: float = 1.0  # of the frames; less if they repeat each other

    @classmethod
    def of_sample(cls, speaker: Speaker, sample: Sample) -> "SpeakerFrames":
        if not sample.total:
            return cls(speaker, [], iter(()))
        return cls(speaker, [Frames(sample.feats)], iter(()), sample, is_thinned=True)

    def at_most(self, count: int) -> list[Frames]:
        return [Frames(self.sample.feats_of(count))] if self.sample and self.is_thinned else self.held


class Evidence(NamedTuple):
    """What is known of a speaker before their statistics are gathered."""

    curve: Array  # `(W,)`, from the fixed band
    stats_share: float  # of the likelihood's say that the statistics' own curve will have
    fit: Fit = Fit()
    searched: Array | None = None  # a search's curve, which then decides
    learned: Array | None = None  # the scorer's curve, where it has a say
    telling_share: float = 1.0  # by which the likelihood's say has shrunk

    def with_learned(self, curve: Array) -> Array:
        return curve if self.learned is None else curve + self.learned


def _deciding(evidence: Sequence[Evidence], curves: Iterable[Array]) -> Array:
    pairs = zip(evidence, curves, strict=True)
    return np.array([curve if each.searched is None else each.searched for each, curve in pairs])


class Estimator:
    """Normalises speakers towards the solver's target. Without `scoring`, their frames have labels."""

    def __init__(
        self, solver: Solver, scoring: BandScoring | None = None, fmllr: Fmllr | None = None
    ) -> None:
        self.solver, self.scoring, self._fmllr = solver, scoring, fmllr
        self.features, self.options, self.grid = solver.features, solver.options, solver.grid

    def estimate(self, speakers: Iterable[Speaker], search: CurveSource | None = None) -> Iterator[Estimates]:
        """The curve of a `search` takes the place of the likelihood's."""
        batch: list[tuple[SpeakerFrames, Evidence]] = []
        held, most = 0, max(1, _BATCH_VALUES // self.solver.space.size**3)
        for speaker in speakers:
            curve = search(speaker) if search else None
            frames = SpeakerFrames(speaker, [], iter(())) if search and curve is None else self._read(speaker)
            if not search:
                frames = self.with_scorer(frames, partial(self._scorer_inputs, speaker))
            batch.append((frames, self.evidence(frames, curve)))
            held += sum(len(piece.feats) for piece in frames.held)
            if held >= HELD_FRAMES or len(batch) == most:
                yield self.estimate_batch(*zip(*batch, strict=True))
                batch, held = [], 0
        if batch:
            yield self.estimate_batch(*zip(*batch, strict=True))

    def _read(self, speaker: Speaker) -> SpeakerFrames:
        options, sample = self.options, None
        if isinstance(self.features, UnlabelledMap):
            sample = self.features.sample(
                speaker, HELD_FRAMES if options.form.full or options.exhaustive else SAMPLE_FRAMES
            )
            if not (options.exhaustive and sample.total):
                return SpeakerFrames.of_sample(speaker, sample)
        stream, held, count = self.features.frames(speaker), [], 0
        while count < HELD_FRAMES and (frames := next(stream, None)):
            held.append(frames)
            count += len(frames.feats)
        return SpeakerFrames(speaker, held, stream, sample)

    @property
    def has_scorer(self) -> bool:
        if not (self.scoring and self.options.scorer):
            return False
        features = cast(UnlabelledMap, self.features)
        is_placed = self.scoring.places_voices and not self.scoring.is_legacy
        return is_placed and is_familiar(features.stored, features.band)

    def with_scorer(self, frames: SpeakerFrames, inputs: Callable[[bool], Array | None]) -> SpeakerFrames:
        """With its `inputs`, if the speech is short or repeated. They are told whether it is repeated."""
        if not (self.scoring and frames.sample and frames.sample.total and self.has_scorer):
            return frames
        share = telling_share(frames.sample, cast(UnlabelledMap, self.features).spectral.cepstra)
        if share < 1 and not self.scoring.scorer.has_varied_target:
            share = 1.0
        if not say_of(share * frames.sample.total * self.solver.frame_weight):
            return frames
        return frames._replace(scorer_inputs=inputs(share < 1), telling_share=share)

    def _scorer_inputs(self, speaker: Speaker, is_repeated: bool) -> Array:
        features = cast(UnlabelledMap, self.features)
        stored, band = features.stored, features.conditions(speaker).band
        speech = features.little_speech(speaker)
        stride = stride_for(sum(len(rows) for _, rows in speech), stored)
        # Counted from each take's loudest frame, a stride would find the same sound of the word in them all.
        within, across = (1, stride) if is_repeated else (stride, 1)
        inputs = [scorer_inputs(each, rows, stored, band, within) for each, rows in speech]
        return np.concatenate(inputs)[::across]

    def evidence(self, frames: SpeakerFrames, searched: Array | None = None) -> Evidence:
        if not (self.scoring and frames.sample):
            return Evidence(0 * self.grid, 1.0, searched=searched)
        telling, learned = frames.telling_share, None
        count = telling * frames.sample.total * self.solver.frame_weight
        if frames.scorer_inputs is not None:
            learned = self.scoring.scorer.curve(frames.scorer_inputs, count)
        match = self.scoring.fixed_band.match(frames.sample, None if learned is None else learned / telling)
        fit = self.scoring.check_fit(frames.sample, match)
        if not self.scoring.places_voices:
            return Evidence(0 * self.grid, 1.0, fit, searched)
        share = float(np.interp(match.warp, _WHOLE_BAND_WARPS, [0, 1]))
        if not self.scoring.is_legacy:
            share *= float(np.interp(count, _WHOLE_BAND_FRAMES, _WHOLE_BAND_SHARES))
        return Evidence(telling * match.curve, share, fit, searched, learned, telling)

    def estimate_batch(self, batch: Sequence[SpeakerFrames], evidence: Sequence[Evidence]) -> Estimates:
        solver, moments = self.solver, [each.speaker.moments for each in batch]
        stats, lifted, pending = self._iterate(batch, evidence)
        mean_stats = self._gather_last(stats, batch, lifted, pending)
        likelihoods, frames = solver.likelihoods(stats, moments)
        curves = self._total(evidence, likelihoods)
        warps, uncertainties, flags = decide(
            _deciding(evidence, curves), frames, [each.fit for each in evidence], self.options
        )
        counts = np.maximum(frames, 1e-3)
        scale = (EVIDENCE_SCALE if self.scoring else solver.target.evidence_scale) * solver.frame_weight
        at_one = values_at(self.grid, curves, np.ones(len(batch)))[:, None] if self.scoring else 0
        changed = np.array([not {"no_speech", "poor_fit"} & set(each) for each in flags])
        measured = None
        if self.scoring and self.scoring.tuning:
            measured, warps = warps, np.where(changed, self.scoring.tuning.applied(warps), 1.0)
            changed &= warps != 1
        found = Estimates(
            keys=[each.speaker.key for each in batch],
            moments=moments,
            frames=frames,
            warps=warps,
            uncertainties=uncertainties,
            flags=flags,
            changed=changed,
            gains=changed * values_at(self.grid, likelihoods, warps) / counts,
            curves=(curves - at_one) / (scale * counts[:, None]),
            raw=solver.transforms(stats, warps, moments, changed),
            fits=np.nan_to_num([each.fit.value for each in evidence], posinf=0) if self.scoring else None,
            measured=measured,
        )
        found = solver.adjust(found, stats, mean_stats)
        return self._fmllr.after(found, [each.held for each in batch]) if self._fmllr else found

    def _total(self, evidence: Sequence[Evidence], likelihoods: Array) -> Array:
        """`(N, W)`. The fixed band and the statistics hear the same frames, so they share one say."""
        shares = np.array([[each.stats_share] for each in evidence])
        telling = np.array([[each.telling_share] for each in evidence])
        scale = telling * self.solver.target.evidence_scale * self.solver.frame_weight
        own = (1 - shares) * [each.curve for each in evidence] + shares * scale * likelihoods
        return np.array([each.with_learned(curve) for each, curve in zip(evidence, own, strict=True)])

    def _iterate(
        self, batch: Sequence[SpeakerFrames], evidence: Sequence[Evidence]
    ) -> tuple[Stats, list[Array | None], Array]:
        """Every round but the last: statistics, the transforms for posteriors, and who needs a last."""
        solver, prior = self.solver, self.options.warp_prior
        moments, shares = [each.speaker.moments for each in batch], [each.stats_share for each in evidence]
        stats, moving = Stats.zeros(len(batch), solver.space.size), np.ones(len(batch), bool)
        if not solver.target.needs_iteration:
            return stats, [None] * len(batch), moving
        warps = find_peaks(
            self.grid, _deciding(evidence, [each.with_learned(each.curve) for each in evidence]), prior=prior
        ).warps
        lifted = solver.candidates(warps[:, None], moments)[:, 0]
        in_part = np.array(
            [
                bool(each.sample and each.is_thinned and len(each.sample.phases) > _ITERATED_FRAMES)
                for each in batch
            ]
        )
        # The scorer starts them so near their warp that one round will do.
        is_guided = np.array([each.learned is not None for each in evidence])
        for number in range(self.options.num_iters - 1):
            for index in np.flatnonzero(moving).tolist():
                self._gather(stats, index, batch[index], lifted[index], _ITERATED_FRAMES)
            likelihoods, frames = solver.likelihoods(stats, moments)
            found = find_peaks(
                self.grid, _deciding(evidence, self._total(evidence, likelihoods)), prior=prior
            ).warps
            new = solver.candidates(found[:, None], moments)[:, 0]
            new[..., -1] = solver.space.lift(solver.transforms(stats, found, moments, frames > 0))[..., -1]
            lifted[moving] = new[moving]
            moving &= (shares * np.abs(found - warps) > _SETTLED) | (number == 0) & ~in_part
            moving &= ~is_guided
            warps = found
            if not moving.any():
                break
        return stats, list(lifted), moving | in_part

    def _gather(
        self, stats: Stats, index: int, frames: SpeakerFrames, lifted: Array | None, most: int
    ) -> None:
        stats.clear(index)
        for piece in frames.at_most(most):
            self.solver.accumulate(stats, index, piece, lifted)
        if frames.sample and frames.is_thinned:
            stats.scale(index, frames.sample.total)

    def _gather_last(
        self, stats: Stats, batch: Sequence[SpeakerFrames], lifted: list[Array | None], pending: Array
    ) -> Stats | None:
        """With the frames that were not held. For Cox's shift alone, also the statistics of the means."""
        mean_stats = None if self.options.form.warps else Stats.zeros(len(batch), stats.size)
        most = _STATS_FRAMES if len(self.solver.target.gmm.weights) > _TINY_MIXTURE else SAMPLE_FRAMES
        for index, frames in enumerate(batch):
            if pending[index]:
                self._gather(stats, index, frames, lifted[index], most)
            for number, piece in enumerate(chain(frames.held, frames.rest)):
                if number >= len(frames.held):
                    self.solver.accumulate(stats, index, piece, lifted[index])
                if mean_stats:
                    self.solver.accumulate_means(mean_stats, index, piece, lifted[index])
            if mean_stats and frames.sample and frames.is_thinned:
                mean_stats.scale(index, frames.sample.total)
        return mean_stats
