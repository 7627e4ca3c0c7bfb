"""Learning a reference voice, as passes of accumulate, merge and update, so that it splits into jobs.

A model is fitted to normalised features and the warps are estimated again, in turn, until they settle. The
UBM starts small and grows: a large one fitted to unnormalised speech gives men and women Gaussians of their
own, and then sees no reason to warp them.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.curves import WARP_DECIMALS
from kaldi_vtln.estimation.estimator import SAMPLE_FRAMES, Estimator
from kaldi_vtln.estimation.evidence.search import SearchModel, TrainedSoFar
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.estimation.solver import Estimates, Solver
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.progress import log
from kaldi_vtln.speech.dataset import Corpus
from kaldi_vtln.speech.feature_maps import CepstralMap, Frames, SpeechMap, analysis_ceps
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets import gmm
from kaldi_vtln.targets.gaussians import frame_weights
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.reference_model import CmvnOffsets, ReferenceModel
from kaldi_vtln.targets.reference_target import ReferenceEstimator
from kaldi_vtln.training import accumulators
from kaldi_vtln.training.accumulators import Accumulator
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
        corpus: Corpus,
        options: Options,
        train_options: TrainOptions,
        classes: Classes | None = None,
    ) -> "Training":
        """From one Gaussian, which the passes replace. With `classes`, the speakers have labels."""
        own, (num_pdfs, tree_signature, vowels) = search_of(options).model, classes or (0, "", [])
        needs_vowels = own is not None and own.needs_vowels
        if needs_vowels and not vowels:
            raise VtlnError("learning the formants of vowels needs `ali_dir` and `lang`")
        stages = [
            "survey",
            "ubm",
            *([own.name] if own else []),
            *["pdfs"] * (num_pdfs > 0 and not needs_vowels),
        ]
        if len(corpus.spk2utt) == 1:
            log.warning(
                "%s has one speaker, who becomes the reference, so nothing is normalised; "
                "estimate towards a reference that was trained on many",
                corpus.name,
            )
        front_end, num_ceps = corpus.front_end, analysis_ceps(corpus.front_end)
        dim = len(CepstralMap(front_end, front_end.whole_band, num_ceps).pipeline.matrix)
        flat = (
            front_end.whole_band,
            CmvnOffsets.none(corpus.dim),
            Gmm(np.ones(1), np.zeros((1, dim)), np.ones((1, dim))),
        )
        reference = ReferenceModel(
            front_end, options, train_options, *flat, np.eye(dim), None, tree_signature, num_ceps=num_ceps
        )
        return cls(
            reference, stages, corpus.keys if options.exhaustive else sampled_keys(corpus), num_pdfs, vowels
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

    def _so_far(self) -> TrainedSoFar:
        return TrainedSoFar(self.reference, self._solver(), self.warps, self.vowels)

    @property
    def _options(self) -> Options:
        """Training is about the warp alone, whatever else the method fits."""
        options = self.reference.options.warp_only()
        return replace(options, norm_type=options.norm_type.replace("diag", "offset"))

    def _solver(self) -> Solver:
        return self.reference.solver(self._options, labelled=self._labelled)

    def _modelled(self, speakers: Iterable[Speaker]) -> Iterable[Speaker]:
        """Those who lack part of the band, or did not fit, are estimated, but no Gaussian learns them."""
        features, band = self.reference.features(), self.reference.band
        fitting = (each for each in speakers if not self.warps or each.key in self.warps)
        return (each for each in fitting if self._labelled or features.conditions(each).band.covers(band))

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

    def finish(self, corpus: Corpus, num_workers: int) -> ReferenceModel:
        while self.stages:
            self.update(self.accumulate(corpus, num_workers))
        return self.reference

    def accumulate(self, corpus: Corpus, num_workers: int) -> Accumulator:
        what = f"training, pass {self.passes + 1}"
        only = None if self._labelled else set(self.sample)
        parts = corpus.map(self._accumulate, what=what, num_workers=num_workers, only=only)
        return accumulators.merge(
            chain(parts, [{"keys": np.array([], str), "covered": np.array(len(corpus.keys))}])
        )

    def _accumulate(self, speakers: Iterable[Speaker]) -> Accumulator:
        keys: list[str] = []

        def noted() -> Iterator[Speaker]:
            for speaker in speakers:
                keys.append(speaker.key)
                yield speaker

        if own := self._search_model:
            found = own.accumulate(self._so_far(), self._modelled(noted()))
        elif self.stages[0] == "survey":
            found = accumulators.merge(survey_stats(self.reference.features(), noted()))
        elif self.fitting:
            found = accumulators.merge(self._model_stats(self._modelled(noted())))
        else:
            if self._labelled:
                batches = Estimator(self._solver()).estimate(noted())
            else:
                batches = (
                    each[0] for each in ReferenceEstimator(self.reference, self._options).batches(noted())
                )
            found = accumulators.merge(map(_warp_stats, batches))
        return found | {"keys": np.array(keys, str)}

    def _model_stats(self, speakers: Iterable[Speaker]) -> Iterator[Accumulator]:
        warps = self._anchored_warps
        solver = self._solver() if warps else None
        features = self.reference.labelled_features() if self._labelled else self.reference.features()
        for speaker in speakers:
            if solver:
                lifted = solver.candidates(np.array([[warps.get(speaker.key, 1.0)]]), [])[0, 0]
            for number, frames in enumerate(self._frames(features, speaker)):
                if solver:
                    frames = frames._replace(feats=solver.space.apply(lifted, frames.feats))
                yield self._frame_stats(frames, f"{speaker.key} {number}")

    def _frames(self, features: CepstralMap, speaker: Speaker) -> Iterable[Frames]:
        if self.reference.options.exhaustive or not isinstance(features, SpeechMap):
            return features.frames(speaker)
        most = max(SAMPLE_FRAMES, _FITTED_FRAMES // len(self.sample))
        return [Frames(feats)] if len(feats := features.sample(speaker, most).feats) else []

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
            self.reference = replace(self.reference.within(band), offsets=offsets)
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
            "gaussians": len(self.reference.gmm(labelled=self._labelled).weights),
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
    fits = np.zeros(len(found.keys)) if found.fits is None else found.fits
    return {"warps": np.where(found.changed, found.warps, np.nan), "fits": fits}
