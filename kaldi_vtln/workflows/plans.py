"""From options and inputs to an estimator, and from its estimates to results."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.export import Exporter
from kaldi_vtln.estimation.families import TabulatedFamily
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.pipeline import Pipeline
from kaldi_vtln.estimation.reference import Voice
from kaldi_vtln.estimation.searches import needs_own_model, selector_for
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.spaces import BlockSpace, Space, space_of
from kaldi_vtln.estimation.speech import Speaker, View
from kaldi_vtln.kaldi.lvtln import read_lvtln
from kaldi_vtln.kaldi.models import AcousticModel
from kaldi_vtln.kaldi.system import System
from kaldi_vtln.progress import log
from kaldi_vtln.warping.spectra import Framing
from kaldi_vtln.workflows.corpus import Corpus
from kaldi_vtln.workflows.labelling import Labelling, system_pipeline
from kaldi_vtln.workflows.labels import model_target, tree_signature
from kaldi_vtln.workflows.results import Result

_MAX_LISTED = 5


@dataclass(frozen=True)
class Plan:
    estimator: Estimator
    exporter: Exporter
    space: Space  # of the system that `trans` is for
    target: str  # for the summary

    @property
    def has_raw(self) -> bool:
        return not isinstance(self.estimator.family, TabulatedFamily)

    def header(self, corpus: Corpus, voice: Voice | None, framing: Framing | None = None) -> dict[str, Any]:
        """The settings in summary.json."""
        front_end, pipeline = self.exporter.front_end, self.exporter.pipeline
        return {
            "target": self.target,
            "options": asdict(self.estimator.options),
            "front_end": asdict(front_end) if front_end and self.has_raw else None,
            "cmvn": {"norm_means": pipeline.norm_means, "norm_vars": pipeline.norm_vars},
            "grid": self.estimator.grid.tolist(),
            **corpus.header,
            "data": corpus.name,
            "per_utt": corpus.per_utt,
            "framing": asdict(framing) if framing else None,
            "training": voice.history if voice else [],
        }

    def _model_transforms(self, raw: Array) -> Array:
        return self.space.model_transform(self.space.lift(raw).astype(np.float32))

    def results(self, found: Estimates, *, with_trans: bool = True) -> Iterator[Result]:
        raw = self.exporter.raw(found, found.raw)
        arrays = {"raw_trans": raw.astype(np.float32)} if self.has_raw else {}
        if with_trans:
            arrays["trans"] = self._model_transforms(raw)
            if found.raw_for_means is not None:
                arrays["mean_trans"] = self._model_transforms(self.exporter.raw(found, found.raw_for_means))
        arrays |= {"curves": found.curves, "means": np.array([each.mean for each in found.moments])}
        grid = self.estimator.grid
        columns = {
            "frames": found.frames.round(1),
            "warp": found.warps,
            "uncertainty": found.uncertainties.round(4),
            "gain": found.gains.round(4),
            "at_limit": (found.frames > 0)
            & ((found.warps < grid[0] + 1e-4) | (found.warps > grid[-1] - 1e-4)),
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        for index, (key, row) in enumerate(zip(found.keys, rows, strict=True)):
            facts = dict(zip(columns, row, strict=True))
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
            return list(self.estimator.estimate(speakers))

        unusable, at_limit = [], []
        for batches in corpus.map(work, what="estimating", num_workers=num_workers):
            for result in (
                result for found in batches for result in self.results(found, with_trans=with_trans)
            ):
                speaker = corpus.speaker_of(result.key)
                result.facts.update(
                    corpus.facts.get(speaker, {}), **({"speaker": speaker} if corpus.per_utt else {})
                )
                if not result.facts["frames"]:
                    unusable.append(result.key)
                if result.facts["at_limit"]:
                    at_limit.append(result.key)
                yield result
        for keys, what in (
            (unusable, "no usable frames, so the transform is the identity"),
            (at_limit, "the warp is at a limit; see --min-warp and --max-warp"),
        ):
            if keys:
                more = f" and {len(keys) - _MAX_LISTED} more" if len(keys) > _MAX_LISTED else ""
                log.warning("%s%s: %s", ", ".join(keys[:_MAX_LISTED]), more, what)


def _pipeline(corpus: Corpus, system: System | None, model: AcousticModel | None) -> Pipeline:
    pipeline = system_pipeline(system, corpus.dim, model)
    return pipeline if corpus.normalised_means else replace(pipeline, norm_means=False, norm_vars=False)


def _lvtln_estimator(path: Path, view: View, target: Any, options: Options) -> Estimator:
    if options.method != Options.method or options.search not in ("ml", "vote"):
        raise VtlnError("--lvtln brings its own matrices; it takes no --method, and only --search=ml or vote")
    lvtln, dim = read_lvtln(path), len(view.pipeline.matrix)
    if lvtln.matrices.shape[1] != dim:
        raise VtlnError(f"{path} has {lvtln.matrices.shape[1]} dimensions but the model has {dim}")
    order = np.argsort(lvtln.warps)
    warps = lvtln.warps[order].round(6)
    if len(warps) < 2 or not np.diff(warps).all():
        raise VtlnError(f"{path} has classes with the same warp, so it has not been trained")
    if view.pipeline.constant.any():
        raise VtlnError("--lvtln does not support an LDA matrix with an offset column")
    options = replace(
        options,
        min_warp=max(options.min_warp, float(warps[0])),
        max_warp=min(options.max_warp, float(warps[-1])),
    )
    return Estimator(
        view, target, options, over=(BlockSpace(dim, 1), TabulatedFamily(warps, lvtln.matrices[order]))
    )


def system_plan(
    corpus: Corpus,
    labelling: Labelling,
    options: Options,
    *,
    voice: Voice | None = None,
    lvtln: Path | None = None,
) -> Plan:
    """Towards a Kaldi model. `voice` serves a search that needs a model of its own."""
    options = voice.within_reach(options) if voice else options
    pipeline = _pipeline(corpus, labelling.system, labelling.model)
    view = View(pipeline, corpus.front_end)
    target = model_target(labelling.model, labelling.silence, options, pipeline.constant)
    estimator = _lvtln_estimator(lvtln, view, target, options) if lvtln else Estimator(view, target, options)
    estimator.selector = selector_for(estimator, voice, corpus.extractor)
    return Plan(estimator, Exporter(view, corpus.front_end, pipeline, options), estimator.space, "model")


def reference_plan(
    corpus: Corpus, voice: Voice, options: Options, *, system: System | None = None, labelled: bool = False
) -> Plan:
    """Towards a reference's UBM or, if `labelled`, its Gaussian for each pdf. `trans` is for `system`."""
    options = voice.within_reach(options)
    estimator = voice.estimator(options, labelled=labelled)
    estimator.selector = selector_for(estimator, voice, corpus.extractor)
    model = system.model() if system else None
    pipeline = _pipeline(corpus, system, model)
    space: Space = BlockSpace(pipeline.dim, pipeline.delta_order + 1)
    if model:
        space = space_of(pipeline, model_target(model, [], Options(), pipeline.constant))
    return Plan(estimator, Exporter(estimator.view, corpus.front_end, pipeline, options), space, "reference")


def choose_plan(
    corpus: Corpus,
    options: Options,
    *,
    voice: Voice | None,
    labelling: Labelling | None,
    system: System | None = None,
    lvtln: Path | None = None,
) -> Plan:
    if labelling is None:
        assert voice is not None
        return reference_plan(corpus, voice, options, system=system)
    if voice and voice.formants and options.search == "formant":
        labelling.mark_vowels(voice.formants.vowels.tolist())
    if voice is None or needs_own_model(options):
        return system_plan(corpus, labelling, options, voice=voice, lvtln=lvtln)
    if voice.pdfs is None:
        raise VtlnError(
            "this reference was trained without --ali-dir, so it has no use for alignments; "
            "give --vtln-dir or --ali-dir, not both (--model-dir names the system that trans.ark is for)"
        )
    if voice.tree_signature != tree_signature(labelling.model.transitions):
        raise VtlnError(
            f"{labelling.system.model_path} is not the model whose alignments trained the reference"
        )
    return reference_plan(corpus, voice, options, system=labelling.system, labelled=True)
