"""Learning a reference voice, as passes of accumulate, merge and update, so that it splits into jobs.

A model is fitted to normalised features and the warps are estimated again, in turn, until they settle. The
UBM starts small and grows: a large one fitted to unnormalised speech gives men and women Gaussians of their
own, and then sees no reason to warp them.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation import accumulators, gmm
from kaldi_vtln.estimation.accumulators import Accumulator
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.formants import fit_formants, formant_histograms
from kaldi_vtln.estimation.hierarchy import fit_hierarchy, hierarchy_stats
from kaldi_vtln.estimation.peaks import WARP_DECIMALS
from kaldi_vtln.estimation.reference import Voice
from kaldi_vtln.estimation.speech import Frames, Speaker
from kaldi_vtln.estimation.targets import frame_weights
from kaldi_vtln.progress import log
from kaldi_vtln.warping.functions import WARP_LIMITS
from kaldi_vtln.warping.lpc import default_order
from kaldi_vtln.warping.spectra import Extractor

DRIFT = 0.04  # the training paper's threshold for a speaker having moved
_SETTLED = 0.002  # mean change of the warps, and distance of their average from 1
_FRAMES_PER_GAUSSIAN = 100
_MIN_FRAMES = 20
_PDF_PRIOR_FRAMES = 3.0
_GROWTH = 4


@dataclass
class Training:
    """The state between passes. `stages` are those still to do: "ubm", "hierarchy", "pdfs", "formants"."""

    voice: Voice
    stages: list[str]
    num_pdfs: int = 0
    vowels: list[str] = field(default_factory=list)
    passes: int = 0
    fitting: bool = True  # within "ubm" and "pdfs": whether the next pass fits the model or finds warps
    growing: bool = True
    warps: dict[str, float] = field(default_factory=dict)  # as last estimated
    average: float = 1.0  # that the warps are scaled to when the model is fitted
    log_likelihood: float = 0.0

    @classmethod
    def start(cls, voice: Voice, *, num_pdfs: int = 0, vowels: list[str] | None = None) -> "Training":
        """With `num_pdfs`, the speakers have labels."""
        search = voice.options.search
        if search == "formant" and not num_pdfs:
            raise VtlnError("learning the formants of vowels needs --ali-dir and --lang")
        stages = ["ubm"] + ["hierarchy"] * (search in ("hierarchical", "flat"))
        if num_pdfs:
            stages.append("formants" if search == "formant" else "pdfs")
        return cls(voice, stages, num_pdfs, vowels or [])

    @property
    def _labelled(self) -> bool:
        return self.stages[0] == "pdfs"

    @property
    def _history(self) -> list[dict[str, Array]]:
        return [entry for entry in self.voice.history if entry["target"] == self.stages[0]]

    @property
    def _lpc_order(self) -> int:
        return self.voice.train_options.lpc_order or default_order(self.voice.front_end.sample_rate_hz)

    def _estimator(self) -> Estimator:
        """Training is about the warp alone, whatever else the method fits."""
        options = self.voice.options
        options = replace(
            options,
            method=options.form.interpolator,
            search="ml",
            cox_features="ml",
            norm_type=options.norm_type.replace("diag", "offset"),
        )
        return self.voice.estimator(options, labelled=self._labelled)

    @cached_property
    def _anchored_warps(self) -> dict[str, float]:
        """Of every speaker, so found once a pass and not for each slice. `update` forgets them."""
        if not self.warps or not self.voice.train_options.anchor:
            return self.warps
        factor = self.average * len(self.warps) / math.fsum(self.warps.values())
        low, high = WARP_LIMITS
        return {
            key: min(max(round(warp * factor, WARP_DECIMALS), low), high) for key, warp in self.warps.items()
        }

    def accumulate(self, speakers: Iterable[Speaker], extractor: Extractor | None = None) -> Accumulator:
        keys: list[str] = []

        def noted() -> Iterator[Speaker]:
            for speaker in speakers:
                keys.append(speaker.key)
                yield speaker

        if self.stages[0] == "formants":
            assert extractor is not None
            found = {"histograms": formant_histograms(noted(), extractor, len(self.vowels), self._lpc_order)}
        elif self.stages[0] == "hierarchy":
            found = hierarchy_stats(self._estimator(), noted(), self.warps)
        elif self.fitting:
            found = accumulators.merge(self._model_stats(noted()))
        else:
            # While the UBM grows, a speaker may be at the wrong peak, so the whole range is searched again.
            afresh = (
                len(self._history) < 2 or self._history[-1]["gaussians"] != self._history[-2]["gaussians"]
            )
            batches = self._estimator().estimate(noted(), start=None if afresh else self._anchored_warps)
            found = accumulators.merge({"warps": np.where(b.frames > 0, b.warps, np.nan)} for b in batches)
        return found | {"keys": np.array(keys, str)}

    def _model_stats(self, speakers: Iterable[Speaker]) -> Iterator[Accumulator]:
        warps = self._anchored_warps
        estimator, view = self._estimator() if warps else None, self.voice.view(labelled=self._labelled)
        for speaker in speakers:
            if estimator:
                lifted = estimator.candidates(np.array([[warps.get(speaker.key, 1.0)]]), [])[0, 0]
            for number, frames in enumerate(view.frames(speaker)):
                if estimator:
                    frames = frames._replace(feats=estimator.space.apply(lifted, frames.feats))
                yield self._frame_stats(frames, f"{speaker.key} {number}")

    def _frame_stats(self, frames: Frames, key: str) -> Accumulator:
        if self._labelled:
            assert frames.pdfs is not None
            stats = np.zeros((self.num_pdfs, 2 * frames.feats.shape[1] + 1))
            pdfs, places = np.unique(frames.pdfs, return_inverse=True)
            stats[pdfs] = (
                (places == np.arange(len(pdfs))[:, None]) * frame_weights(frames) @ gmm.powers(frames.feats)
            )
            return {"stats": stats}
        if self.growing:
            return {"sample": frames.feats, "ranks": accumulators.frame_ranks(key, len(frames.feats))}
        assert self.voice.ubm is not None
        stats, log_likelihood = gmm.expected_stats(self.voice.ubm, frames.feats)
        return {"stats": stats, "log_likelihood": np.array(log_likelihood)}

    def update(self, total: Accumulator) -> None:
        """Take a pass's merged accumulator. Training is over when `stages` is empty."""
        voice, self.passes = self.voice, self.passes + 1
        vars(self).pop("_anchored_warps", None)
        if self.stages[0] == "formants":
            mixtures = voice.train_options.formant_mixtures
            voice.formants = fit_formants(
                total["histograms"], self.vowels, num_mixtures=mixtures, lpc_order=self._lpc_order
            )
        elif self.stages[0] == "hierarchy":
            voice.hierarchy = fit_hierarchy(self._estimator(), total)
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
            pdfs = self.voice.pdfs = gmm.from_stats(total["stats"], prior_frames=_PDF_PRIOR_FRAMES)
            self.log_likelihood = float(pdfs.weights @ pdfs.log_norms - pdfs.means.shape[1] / 2)
        elif self.growing:
            if self.voice.covariance is None:  # once: taken from normalised frames, it would feed on itself
                self.voice.covariance = np.cov(total["sample"].T) + 1e-6 * np.eye(total["sample"].shape[1])
            options, iteration = self.voice.train_options, len(self._history)
            most = min(options.num_gauss, max(1, count // _FRAMES_PER_GAUSSIAN))
            size = min(most, options.initial_gauss * _GROWTH**iteration)
            self.voice.ubm = gmm.fit_gmm(
                total["sample"], most if iteration + 1 == options.train_iters else size
            )
            self.growing = len(self.voice.ubm.weights) < most or not iteration
            self.log_likelihood = gmm.expected_stats(self.voice.ubm, total["sample"])[1] / count
        else:
            self.voice.ubm = gmm.from_stats(total["stats"])
            self.log_likelihood = float(total["log_likelihood"] / count)

    def _take_warps(self, total: Accumulator) -> bool:
        """Record an iteration, and say whether it was the last."""
        order = np.argsort(total["keys"])
        order = order[np.isfinite(total["warps"][order])]
        keys, warps = total["keys"][order].tolist(), total["warps"][order]
        history, options = self._history, self.voice.train_options
        changes = np.abs(warps - [self.warps.get(key, 1.0) for key in keys])
        drifts = np.abs(warps - history[0]["warps"]) if history else np.zeros_like(warps)
        model = self.voice.pdfs if self._labelled else self.voice.ubm
        assert model is not None
        entry = {
            "target": self.stages[0],
            "iteration": len(history) + 1,
            "gaussians": len(model.weights),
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
        self.voice.history.append(entry | {"warps": warps.tolist()})
        self.warps = dict(zip(keys, warps.tolist(), strict=True))
        # Estimates have a slight bias, so the average that the model is fitted to leans the other way.
        if history:
            self.average = float(np.clip(self.average / warps.mean(), 0.9, 1.1))
        centred = abs(warps.mean() - 1) < _SETTLED or not options.anchor
        settled = (
            bool(history) and centred and changes.mean() < _SETTLED and (self._labelled or not self.growing)
        )
        return settled or len(history) + 1 == options.train_iters
