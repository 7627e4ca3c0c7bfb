"""Learning a reference voice, as passes of accumulate, merge and update, so that it splits into jobs.

A model is fitted to normalised features and the warps are estimated again, in turn, until they settle. The
UBM starts small and grows: a large one fitted to unnormalised speech gives men and women Gaussians of their
own, and then sees no reason to warp them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.search import SearchModel, TrainedSoFar
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.estimation.transforms import Estimates
from kaldi_vtln.options import WARP_DECIMALS, Options, TrainOptions
from kaldi_vtln.progress import log
from kaldi_vtln.speech.analysis import SAMPLE_FRAMES, AnalysedSpeech, Analysis, analyse_each
from kaldi_vtln.speech.dataset import Dataset
from kaldi_vtln.speech.feature_maps import (
    FeatureMap,
    Frames,
    ReferenceMap,
    analysis_ceps,
    cepstra_of,
)
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets import gmm
from kaldi_vtln.targets.gaussians import frame_weights
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.reference_model import NO_OFFSETS, ReferenceModel
from kaldi_vtln.targets.reference_target import (
    ReferenceTarget,
    narrowed,
    reference_target,
)
from kaldi_vtln.training import accumulators
from kaldi_vtln.training.accumulators import Accumulator
from kaldi_vtln.training.analysed_once import AnalysedOnce
from kaldi_vtln.training.sampling import sampled_keys
from kaldi_vtln.training.survey_pass import band_and_offsets, survey_stats
from kaldi_vtln.warp.warp_functions import WARP_LIMITS

DRIFT = 0.04  # the training paper's threshold for a speaker having moved
_SETTLED = 0.002  # mean change of the warps, and distance of their average from 1
_FRAMES_PER_GAUSSIAN = 100
_MIN_FRAMES = 20
_PDF_PRIOR_FRAMES = 3.0
_GROWTH = 4
_FITTED_FRAMES = 100_000  # so that few speakers each give more than their warp needs

_Analyse: TypeAlias = Callable[[Iterable[Speaker], Analysis | FeatureMap], Iterator[AnalysedSpeech]]


class Classes(NamedTuple):
    """What the speakers' labels stand for."""

    num_pdfs: int
    tree_signature: str
    vowels: list[str]


@dataclass
class Training:
    """The state between passes. `stages` are those still to do: "survey", "ubm", a search's own, "pdfs"."""

    reference: ReferenceModel
    stages: list[str]
    sample: list[str]  # the keys that the UBM, and any search's model, learn from
    num_pdfs: int = 0
    vowels: list[str] = field(default_factory=list)
    passes: int = 0
    fitting: bool = True  # within "ubm" and "pdfs": whether the next pass fits the model or finds warps
    growing: bool = True
    warps: dict[str, float] = field(default_factory=dict)  # as last estimated
    first_warps: dict[str, float] = field(default_factory=dict)
    average: float = 1.0  # that the warps are scaled to when the model is fitted
    log_likelihood: float = 0.0

    @classmethod
    def start(
        cls,
        dataset: Dataset,
        options: Options,
        train_options: TrainOptions,
        classes: Classes | None = None,
    ) -> "Training":
        """From one Gaussian, which the passes replace. With `classes`, the speakers have labels."""
        own, (num_pdfs, tree_signature, vowels) = search_of(options).model, classes or (0, "", [])
        needs_vowels = own is not None and own.needs_vowels
        if needs_vowels and not vowels:
            raise VtlnError("learning the formants of vowels needs `ali_dir` and `lang`")
        stages = ["survey", "ubm"]
        if own:
            stages.append(own.name)
        if num_pdfs and not needs_vowels:
            stages.append("pdfs")
        if len(dataset.spk2utt) == 1:
            log.warning(
                "%s has one speaker, who becomes the reference, so nothing is normalised; "
                "estimate towards a reference that was trained on many",
                dataset.name,
            )
        front_end, num_ceps = dataset.front_end, analysis_ceps(dataset.front_end)
        dim = len(ReferenceMap(cepstra_of(front_end, front_end.whole_band, num_ceps)).pipeline.matrix)
        flat = (
            front_end.whole_band,
            NO_OFFSETS,
            Gmm(np.ones(1), np.zeros((1, dim)), np.ones((1, dim))),
        )
        reference = ReferenceModel(
            front_end, options, train_options, *flat, np.eye(dim), None, tree_signature, num_ceps=num_ceps
        )
        return cls(
            reference, stages, dataset.keys if options.exhaustive else sampled_keys(dataset), num_pdfs, vowels
        )

    @property
    def _labelled(self) -> bool:
        return self.stages[0] == "pdfs"

    @property
    def _history(self) -> list[dict[str, Array]]:
        return [entry for entry in self.reference.history if entry["target"] == self.stages[0]]

    @property
    def _search_model(self) -> SearchModel | None:
        """The search's own, if this pass is for it."""
        own = search_of(self.reference.options).model
        return own if own and own.name == self.stages[0] else None

    @property
    def _options(self) -> Options:
        """Training is about the warp alone, whatever else the method fits."""
        options = self.reference.options.warp_only()
        return replace(options, norm_type=options.norm_type.replace("diag", "offset"))

    def _target(self) -> ReferenceTarget:
        """Make a target of the reference so far: of its pdfs in that stage, and otherwise of its UBM."""
        return reference_target(self.reference, self._options, labelled=self._labelled)

    def _so_far(self) -> TrainedSoFar:
        return TrainedSoFar(self.reference, self._target().view(), self.warps, self.vowels)

    @cached_property
    def _anchored_warps(self) -> dict[str, float]:
        """Of every speaker, so found once a pass and not for each slice. `update` forgets them."""
        if not self.warps or not self.reference.train_options.anchor:
            return self.warps
        factor = self.average * len(self.warps) / math.fsum(self.warps.values())
        low, high = WARP_LIMITS
        return {
            key: min(max(round(warp * factor, WARP_DECIMALS), low), high) for key, warp in self.warps.items()
        }

    def finish(self, dataset: Dataset, num_workers: int) -> ReferenceModel:
        """Run all the remaining passes in this process, and give the reference."""
        analysed = AnalysedOnce()
        while self.stages:
            self.update(self.accumulate(dataset, num_workers, analysed))
        return self.reference

    def accumulate(
        self, dataset: Dataset, num_workers: int, analysed: AnalysedOnce | None = None
    ) -> Accumulator:
        """Run one pass over a dataset, or over one job's part of it. `analysed` has earlier passes' speech."""
        parts = dataset.map(
            partial(self._accumulate, analyse=analysed.each if analysed else analyse_each),
            what=f"training, pass {self.passes + 1}",
            num_workers=num_workers,
            only=None if self._labelled else set(self.sample),
        )
        return accumulators.merge(
            chain(parts, [{"keys": np.array([], str), "covered": np.array(len(dataset.keys))}])
        )

    def _accumulate(self, speakers: Iterable[Speaker], analyse: _Analyse) -> Accumulator:
        target, everyone = self._target(), list(speakers)
        # Those who did not fit are estimated again, but no Gaussian learns them.
        fitting = [each for each in everyone if not self.warps or each.key in self.warps]
        if own := self._search_model:
            found = own.accumulate(self._so_far(), self._with_whole_band(analyse(fitting, target.analysis)))
        elif self.stages[0] == "survey":
            found = accumulators.merge(survey_stats(analyse(everyone, target.analysis)))
        elif self.fitting:
            speeches = self._with_whole_band(analyse(fitting, self._analysis_for_fitting(target)))
            found = accumulators.merge(self._model_stats(target, speeches))
        else:
            batches = Estimator(target, compares_voices=False).estimate(analyse(everyone, target.analysis))
            found = accumulators.merge(map(_warp_stats, batches))
        return found | {"keys": np.array([each.key for each in everyone], str)}

    def _with_whole_band(self, speeches: Iterable[AnalysedSpeech]) -> Iterator[AnalysedSpeech]:
        """Leave out those who lack part of the reference's band, whom no Gaussian may learn."""
        return (each for each in speeches if not each.band or each.band.covers(self.reference.band))

    def _analysis_for_fitting(self, target: ReferenceTarget) -> Analysis | FeatureMap:
        """Ask for larger samples if there are few speakers, so that together they give enough frames."""
        analysis = target.analysis
        if isinstance(analysis, FeatureMap) or self.reference.options.exhaustive:
            return analysis
        return analysis._replace(sample_frames=max(SAMPLE_FRAMES, _FITTED_FRAMES // len(self.sample)))

    def _model_stats(
        self, target: ReferenceTarget, speeches: Iterable[AnalysedSpeech]
    ) -> Iterator[Accumulator]:
        """Give the statistics of the speakers' frames after their warps, for the next model."""
        warps = self._anchored_warps
        candidates = target.view().candidates if warps else None
        for speech in speeches:
            key = speech.speaker.key
            if candidates:
                lifted = candidates.at(np.array([[warps.get(key, 1.0)]]), [])[0, 0]
            for number, frames in enumerate(self._frames(speech)):
                if candidates:
                    frames = frames._replace(feats=candidates.space.apply(lifted, frames.feats))
                yield self._frame_stats(frames, f"{key} {number}")

    def _frames(self, speech: AnalysedSpeech) -> Iterable[Frames]:
        if self.reference.options.exhaustive or not speech.sample:
            return speech.frames()
        return [Frames(speech.sample.feats)] if speech.sample.total else []

    def _frame_stats(self, frames: Frames, key: str) -> Accumulator:
        if self._labelled:
            stats = np.zeros((self.num_pdfs, 2 * frames.feats.shape[1] + 1))
            pdfs, places = np.unique(frames.pdfs, return_inverse=True)
            stats[pdfs] = (
                (places == np.arange(len(pdfs))[:, None]) * frame_weights(frames) @ gmm.powers(frames.feats)
            )
            return {"stats": stats}
        if self.growing:
            return {"sample": frames.feats, "ranks": accumulators.frame_ranks(key, len(frames.feats))}
        stats, log_likelihood = gmm.expected_stats(self.reference.ubm, frames.feats)
        return {"stats": stats, "log_likelihood": np.array(log_likelihood)}

    def update(self, total: Accumulator) -> None:
        """Take a pass's merged accumulator. Training is over when `stages` is empty."""
        self.passes += 1
        vars(self).pop("_anchored_warps", None)
        if own := self._search_model:
            self._keep(search_models={own.name: own.fit(self._so_far(), total)})
        elif self.stages[0] == "survey":
            band, offsets = band_and_offsets(total, self.reference.front_end)
            self.reference = replace(narrowed(self.reference, band), offsets=offsets)
        elif self.fitting:
            self._fit_model(total)
            self.fitting = False
            return
        else:
            self.fitting = True
            if not self._take_warps(total):
                return
        self.stages.pop(0)
        if self.stages[:1] == ["pdfs"]:
            self.warps, self.average = {}, 1.0

    def _fit_model(self, total: Accumulator) -> None:
        count = total["stats"][:, -1].sum() if "stats" in total else len(total.get("sample", ()))
        if count < _MIN_FRAMES:
            raise VtlnError(f"there are only {count:.0f} frames of speech, too few to learn a reference from")
        if self._labelled:
            pdfs = gmm.from_stats(total["stats"], prior_frames=_PDF_PRIOR_FRAMES)
            self._keep(pdfs=pdfs)
            self.log_likelihood = float(pdfs.weights @ pdfs.log_norms - pdfs.means.shape[1] / 2)
        elif self.growing:
            options, iteration, sample = self.reference.train_options, len(self._history), total["sample"]
            if not iteration:  # once: taken from normalised frames, it would feed on itself
                self._keep(covariance=np.cov(sample.T) + 1e-6 * np.eye(sample.shape[1]))
            most = min(options.num_gauss, max(1, count // _FRAMES_PER_GAUSSIAN))
            size = min(most, options.initial_gauss * _GROWTH**iteration)
            self._keep(ubm=gmm.fit_gmm(sample, most if iteration + 1 == options.train_iters else size))
            self.growing = len(self.reference.ubm.weights) < most or not iteration
            self.log_likelihood = gmm.expected_stats(self.reference.ubm, sample)[1] / count
        else:
            self._keep(ubm=gmm.from_stats(total["stats"]))
            self.log_likelihood = float(total["log_likelihood"] / count)

    def _keep(self, **learned: Any) -> None:
        self.reference = replace(self.reference, **learned)

    def _take_warps(self, total: Accumulator) -> bool:
        """Record an iteration, and say whether it was the last."""
        order = np.argsort(total["keys"])
        order = order[np.isfinite(total["warps"][order])]
        if not len(order):
            raise VtlnError("no speaker fits the model of them all, so this does not seem to be speech")
        if not self._labelled:
            self._keep(usual_fit=round(float(np.median(total["fits"][order])), 4))
        keys, warps = total["keys"][order].tolist(), total["warps"][order]
        history, options = self._history, self.reference.train_options
        changes = np.abs(warps - [self.warps.get(key, 1.0) for key in keys])
        found = dict(zip(keys, warps.tolist(), strict=True))
        self.first_warps = found | self.first_warps if history else found
        drifts = np.abs(warps - [self.first_warps[key] for key in keys])
        entry = {
            "target": self.stages[0],
            "iteration": len(history) + 1,
            "gaussians": len(
                cast(Gmm, self.reference.pdfs if self._labelled else self.reference.ubm).weights
            ),
            "log_likelihood": round(self.log_likelihood, 4),
            "mean_warp": round(float(warps.mean()), WARP_DECIMALS),
            "moved": round(float(np.mean(changes >= DRIFT - 1e-9)), 4),
            "drifted": round(float(np.mean(drifts >= DRIFT - 1e-9)), 4),
        }
        log.info(
            "iteration %(iteration)d (%(target)s, %(gaussians)d Gaussians): mean warp %(mean_warp).3f, "
            "log-likelihood %(log_likelihood).3f, share of speakers who moved %(moved).2f",
            entry,
        )
        self._keep(history=[*self.reference.history, entry | {"warps": warps.tolist()}])
        self.warps = found
        # Estimates have a slight bias, so the average that the model is fitted to leans the other way.
        if history:
            self.average = float(np.clip(self.average / warps.mean(), 0.9, 1.1))
        centred = abs(warps.mean() - 1) < _SETTLED or not options.anchor
        settled = (
            bool(history) and centred and changes.mean() < _SETTLED and (self._labelled or not self.growing)
        )
        return settled or len(history) + 1 == options.train_iters


def _warp_stats(found: Estimates) -> Accumulator:
    fits = np.zeros(len(found.warps)) if found.verdicts.fits is None else found.verdicts.fits
    return {"warps": np.where(found.changed, found.warps, np.nan), "fits": fits}
