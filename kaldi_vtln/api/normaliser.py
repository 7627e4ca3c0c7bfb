"""A target, a family and a search, put together to give each speaker of a corpus its result."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.concerns import Concerns
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.estimation.fmllr import Fmllr
from kaldi_vtln.estimation.results import ALSO_IN_FRAMING, Result
from kaldi_vtln.estimation.solver import Estimates, Solver
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.formats.kaldi.lvtln import read_lvtln
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.progress import log
from kaldi_vtln.speech.contents import Source
from kaldi_vtln.speech.dataset import Corpus
from kaldi_vtln.speech.feature_maps import FeatureMap
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets.gaussians import Target
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.targets.model_target import ModelEstimator
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.reference_target import ReferenceEstimator, estimate_by_labels
from kaldi_vtln.targets.spaces import BlockSpace, Space, space_of
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.targets.voices import traits_of, usual_spreads
from kaldi_vtln.warp.family import TabulatedFamily


@dataclass(frozen=True)
class Normaliser:
    options: Options
    estimate: Callable[[Iterable[Speaker]], Iterable[Estimates]]  # of the features that `pipeline` takes
    front_end: FrontEnd | None  # None where the transforms act on the model's features only
    pipeline: Pipeline  # of the system that the transforms are for
    space: Space  # of the same
    history: list[dict[str, Any]]  # of the reference's training
    system: System | None = None  # where that is the target
    voice: str = ""  # where a built-in one is
    tuning: Tuning | None = None  # of that voice

    @property
    def target(self) -> str:
        return "model" if self.system else "reference"

    def header(self, corpus: Corpus | None = None) -> dict[str, Any]:
        """The settings in summary.json."""
        unusual = (name for name in ("skip_dims", "reverse") if getattr(self.pipeline, name))
        shared = {name: getattr(self.front_end, name) for name in ALSO_IN_FRAMING if self.front_end}
        return {
            "target": self.target,
            **({"model_checksum": self.system.checksum} if self.system else {}),
            **({"voice": self.voice} if self.voice else {}),
            **({"tuning": asdict(self.tuning)} if self.tuning else {}),
            "options": asdict(self.options),
            "front_end": asdict(self.front_end) if self.front_end else None,
            "cmvn": {name: getattr(self.pipeline, name) for name in ("norm_means", "norm_vars", *unusual)},
            "grid": self.options.grid.tolist(),
            **(corpus.source.header if corpus else {}),
            "data": corpus and corpus.name,
            "per_utt": corpus and corpus.scope.per_utt,
            "framing": asdict(corpus.framing) | shared if corpus and corpus.framing else None,
            "training": self.history,
        }

    def _model_transforms(self, raw: Array) -> Array:
        return self.space.model_transform(self.space.lift(raw).astype(np.float32))

    def results(self, found: Estimates, *, with_trans: bool = True) -> Iterator[Result]:
        raw = found.raw
        arrays = {"raw_trans": raw.astype(np.float32)} if self.front_end else {}
        if with_trans:
            full = self.space.full(self.space.lift(raw)) if found.full is None else found.full
            arrays["trans"] = self.space.with_constant(full.astype(np.float32))
            if found.raw_for_means is not None:
                arrays["mean_trans"] = self._model_transforms(found.raw_for_means)
        arrays |= {"curves": found.curves, "means": np.array([each.mean for each in found.moments])}
        if found.levels is not None:
            arrays["levels"] = found.levels
        columns = {
            "frames": found.frames.round(1),
            "warp": found.warps,
            **({} if found.measured is None else {"measured_warp": found.measured}),
            "uncertainty": found.uncertainties.round(4),
            "gain": found.gains.round(4),
            "at_limit": np.array(["at_limit" in each for each in found.flags]),
            **({} if found.fits is None else {"fit": found.fits.round(3)}),
            **({} if found.fmllr_shares is None else {"fmllr_share": found.fmllr_shares.round(3)}),
        }
        band = {}
        if found.band and self.front_end:
            band = {
                "band": list(found.band),
                "band_hz": list(map(round, self.front_end.within(found.band).band_hz)),
            }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        for index, (key, row) in enumerate(zip(found.keys, rows, strict=True)):
            facts: dict[str, Any] = dict(zip(columns, row, strict=True)) | band
            facts["flags"] = list(found.flags[index])
            for side, shifts in found.shifts.items():
                alpha, beta, gamma = shifts[index].T
                named = {"alpha": alpha, "beta": beta, "gamma": gamma, "eta": alpha - gamma}
                facts.setdefault("cox", {})[side] = {
                    name: value.round(4).tolist() for name, value in named.items()
                }
            yield Result(key, facts, {name: array[index] for name, array in arrays.items()})

    def run(self, corpus: Corpus, *, num_workers: int = 1, with_trans: bool = True) -> Iterator[Result]:
        """A result for each of the corpus's keys, in order."""

        def work(speakers: Iterable[Speaker]) -> list[Estimates]:
            return list(self.estimate(speakers))

        concerns = Concerns(
            corpus.name,
            None if corpus.scope.labels else self.front_end,
            against_model=self.target == "model",
            computed=corpus.source.computed,
            centre=traits_of(self.voice).centre,
        )
        for found in chain.from_iterable(corpus.map(work, what="estimating", num_workers=num_workers)):
            for result, moments in zip(
                self.results(found, with_trans=with_trans), found.moments, strict=True
            ):
                speaker = corpus.speaker_of(result.key)
                result.facts.update(corpus.source.facts.get(speaker, {}))
                result.facts["flags"] += ["several_voices"] * (speaker in corpus.source.pooled)
                if corpus.scope.per_utt:
                    result.facts["speaker"] = speaker
                concerns.add(result, moments)
                yield result
        concerns.tell()


def _pipeline(system: System | None, dim: int, source: Source | None) -> Pipeline:
    """Fake CMVN statistics have the effect of the options that turn it off."""
    pipeline = system.pipeline(dim) if system else Pipeline(dim)
    if source and not source.normalised_means:
        return replace(pipeline, norm_means=False, norm_vars=False)
    return replace(pipeline, skip_dims=sorted({*pipeline.skip_dims, *(source.fake_dims if source else ())}))


def towards_reference(
    reference: ReferenceModel,
    options: Options,
    system: System | None = None,
    *,
    labelled: bool = False,
    source: Source | None = None,
) -> Normaliser:
    """Its UBM or, if `labelled`, its Gaussian for each pdf. `trans` is for `system`, or for deltas."""
    search, front_end = search_of(options), reference.front_end
    options, pipeline = (
        search.within_reach(options, reference),
        _pipeline(system, front_end.dim, source),
    )
    space = (
        space_of(pipeline, system.target(pipeline))
        if system
        else BlockSpace(pipeline.dim, pipeline.delta_order + 1)
    )
    estimate: Callable[[Iterable[Speaker]], Iterable[Estimates]]
    if labelled:
        estimate = partial(estimate_by_labels, reference, options, pipeline, search.source_for)
    else:
        bands = ReferenceEstimator(
            reference, options, search.source_for, knows_rate=bool(source and source.computed)
        )
        estimate = partial(bands.estimate, pipeline=pipeline)
    return Normaliser(
        options,
        estimate,
        front_end,
        pipeline,
        space,
        reference.history,
        None,
        reference.voice,
        reference.tuning,
    )


def towards_model(
    corpus: Corpus,
    system: System,
    silence: Collection[int],
    options: Options,
    reference: ReferenceModel | None = None,
    lvtln: Path | None = None,
) -> Normaliser:
    """A Kaldi system, by the corpus's labels. `reference` serves a search that has a model of its own."""
    search, pipeline = search_of(options), _pipeline(system, corpus.dim, corpus.source)
    options, features = search.within_reach(options, reference), FeatureMap(pipeline)
    target = system.target(pipeline, silence, merge=options.merge_mixtures)
    rounds = []
    if options.form.full:
        # A first pass's errors would be learned, so its labels only start fMLLR off. Kaldi's keeps to them.
        merge = options.merge_mixtures and options.fmllr_prior > 0
        rounds = [system.target(pipeline, silence, merge=merge, adapted=True)]
        rounds += system.speech(pipeline, silence, adapted=True).rounds()[1:] if options.fmllr_prior else []
    if lvtln:
        front_end, solver = None, _lvtln_solver(lvtln, features, target, options)
    else:
        front_end, solver = corpus.front_end, Solver.of_warps(features, corpus.front_end, target, options)
    estimator, history = (
        Estimator(solver, fmllr=Fmllr.after_warps_of(solver, rounds)),
        reference.history if reference else [],
    )
    estimate = partial(estimator.estimate, search=search.source_for(estimator, reference))
    return Normaliser(solver.options, estimate, front_end, pipeline, solver.space, history, system)


def towards_gaussians(
    system: System,
    silence: Collection[int],
    front_end: FrontEnd,
    options: Options,
    source: Source | None = None,
    speech_share: float = TrainOptions.speech_share,
) -> Normaliser:
    """A Kaldi system, with no labels."""
    pipeline, search = _pipeline(system, front_end.dim, source), search_of(options)
    log.info("the target is the Gaussians of %s", system.model_path)
    speech = system.speech(pipeline, silence, adapted=options.form.full)
    spreads = usual_spreads(front_end) if pipeline.norm_vars else None
    estimator = ModelEstimator(
        speech,
        front_end,
        pipeline,
        options,
        lambda each: search.source_for(each, None),
        speech_share,
        spreads,
    )
    return Normaliser(options, estimator.estimate, front_end, pipeline, estimator.space, [], system)


def _lvtln_solver(path: Path, features: FeatureMap, target: Target, options: Options) -> Solver:
    if options.method != Options.method or search_of(options).model:
        raise VtlnError(
            "`lvtln` brings its own matrices; it takes no `method`, and no search that is trained"
        )
    lvtln, dim = read_lvtln(path), len(features.pipeline.matrix)
    if lvtln.matrices.shape[1] != dim:
        raise VtlnError(f"{path} has {lvtln.matrices.shape[1]} dimensions but the model has {dim}")
    order = np.argsort(lvtln.warps)
    warps = lvtln.warps[order].round(6)
    if len(warps) < 2 or not np.diff(warps).all():
        raise VtlnError(f"{path} has classes with the same warp, so it has not been trained")
    if features.pipeline.constant.any():
        raise VtlnError("`lvtln` does not support an LDA matrix with an offset column")
    options = replace(
        options,
        min_warp=max(options.min_warp, float(warps[0])),
        max_warp=min(options.max_warp, float(warps[-1])),
    )
    family = TabulatedFamily(warps, lvtln.matrices[order])
    return Solver(features, target, options, BlockSpace(dim, 1), family)
