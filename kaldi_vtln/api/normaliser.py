"""A target, a family and a search, put together to give each speaker of a corpus its result."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_vtln.api.results import Result
from kaldi_vtln.arrays import Array
from kaldi_vtln.corpus.corpus import Corpus
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Chooser, Estimator
from kaldi_vtln.estimation.expansion import expanded
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.reference_model import ReferenceModel
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.spaces import BlockSpace, Space, space_of
from kaldi_vtln.estimation.targets import Target
from kaldi_vtln.families.family import TabulatedFamily
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.maps import FeatureMap
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.features.utterances import Speaker
from kaldi_vtln.kaldi.lvtln import read_lvtln
from kaldi_vtln.kaldi.system import System
from kaldi_vtln.progress import log
from kaldi_vtln.searches.choices import search_of

_MAX_LISTED = 5


@dataclass(frozen=True)
class Normaliser:
    target: str  # "model" or "reference", for the summary
    estimator: Estimator
    choose: Chooser | None
    front_end: FrontEnd | None  # None where the transforms act on the model's features only
    pipeline: Pipeline  # of the system that the transforms are for
    space: Space  # of the same
    to_stored: Callable[[Estimates, Array], Array] | None  # where the estimator has features of its own
    history: list[dict[str, Any]]  # of the reference's training

    def header(self, corpus: Corpus | None = None) -> dict[str, Any]:
        """The settings in summary.json."""
        return {
            "target": self.target,
            "options": asdict(self.estimator.options),
            "front_end": asdict(self.front_end) if self.front_end else None,
            "cmvn": {"norm_means": self.pipeline.norm_means, "norm_vars": self.pipeline.norm_vars},
            "grid": self.estimator.grid.tolist(),
            **(corpus.source.header if corpus else {}),
            "data": corpus and corpus.name,
            "per_utt": corpus and corpus.scope.per_utt,
            "framing": asdict(corpus.framing) if corpus and corpus.framing else None,
            "training": self.history,
        }

    def _model_transforms(self, raw: Array) -> Array:
        return self.space.model_transform(self.space.lift(raw).astype(np.float32))

    def results(self, found: Estimates, *, with_trans: bool = True) -> Iterator[Result]:
        to_stored = self.to_stored or (lambda _, transforms: transforms)
        raw = to_stored(found, found.raw)
        arrays = {"raw_trans": raw.astype(np.float32)} if self.front_end else {}
        if with_trans:
            arrays["trans"] = self._model_transforms(raw)
            if found.raw_for_means is not None:
                arrays["mean_trans"] = self._model_transforms(to_stored(found, found.raw_for_means))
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
            return list(self.estimator.estimate(speakers, choose=self.choose))

        unusable, at_limit = [], []
        for batches in corpus.map(work, what="estimating", num_workers=num_workers):
            for result in (
                result for found in batches for result in self.results(found, with_trans=with_trans)
            ):
                speaker = corpus.speaker_of(result.key)
                result.facts.update(
                    corpus.source.facts.get(speaker, {}),
                    **({"speaker": speaker} if corpus.scope.per_utt else {}),
                )
                if not result.facts["frames"]:
                    unusable.append(result.key)
                if result.facts["at_limit"]:
                    at_limit.append(result.key)
                yield result
        for keys, what in (
            (unusable, "no usable frames, so the transform is the identity"),
            (at_limit, "the warp is at a limit; see `min_warp` and `max_warp`"),
        ):
            if keys:
                more = f" and {len(keys) - _MAX_LISTED} more" if len(keys) > _MAX_LISTED else ""
                log.warning("%s%s: %s", ", ".join(keys[:_MAX_LISTED]), more, what)


def _pipeline(system: System | None, dim: int, normalised_means: bool) -> Pipeline:
    pipeline = system.pipeline(dim) if system else Pipeline(dim)
    return pipeline if normalised_means else replace(pipeline, norm_means=False, norm_vars=False)


def towards_reference(
    reference: ReferenceModel,
    options: Options,
    system: System | None = None,
    *,
    labelled: bool = False,
    normalised_means: bool = True,
) -> Normaliser:
    """Its UBM or, if `labelled`, its Gaussian for each pdf. `trans` is for `system`, or for deltas."""
    search, front_end = search_of(options), reference.front_end
    estimator = reference.estimator(search.within_reach(options, reference), labelled=labelled)
    choose, pipeline = (
        search.chooser_for(estimator, reference),
        _pipeline(system, front_end.dim, normalised_means),
    )
    space = space_of(pipeline, system.target(pipeline) if system else estimator.target)
    to_stored = partial(expanded, reference.features(), options.family(front_end, pipeline))
    return Normaliser(
        "reference", estimator, choose, front_end, pipeline, space, to_stored, reference.history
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
    search, pipeline = search_of(options), _pipeline(system, corpus.dim, corpus.source.normalised_means)
    options, features = search.within_reach(options, reference), FeatureMap(pipeline)
    target = system.target(pipeline, silence, merge=options.merge_mixtures)
    if lvtln:
        front_end, estimator = None, _lvtln_estimator(lvtln, features, target, options)
    else:
        front_end, estimator = (
            corpus.front_end,
            Estimator.of_warps(features, corpus.front_end, target, options),
        )
    choose, history = search.chooser_for(estimator, reference), reference.history if reference else []
    return Normaliser("model", estimator, choose, front_end, pipeline, estimator.space, None, history)


def _lvtln_estimator(path: Path, features: FeatureMap, target: Target, options: Options) -> Estimator:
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
    return Estimator(features, target, options, BlockSpace(dim, 1), family)
