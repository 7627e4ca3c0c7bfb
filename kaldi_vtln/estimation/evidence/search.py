"""What a search tells the rest of the package about itself."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import CurveSource, Estimator
from kaldi_vtln.estimation.solver import Solver
from kaldi_vtln.options import Options
from kaldi_vtln.speech.utterances import Speaker
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD
from kaldi_vtln.warp.warp_functions import WARP_LIMITS


class TrainedSoFar(NamedTuple):
    reference: ReferenceModel
    solver: Solver  # against its UBM
    warps: Mapping[str, float]  # of the training speakers
    vowels: list[str]


class SearchModel(NamedTuple):
    """A model that `train` learns for a search, in one more pass, and keeps in the reference."""

    name: str
    kind: Any  # a dataclass of arrays. Any `warps` are all that it can find; any `vowels` must be labelled
    accumulate: Callable[[TrainedSoFar, Iterable[Speaker]], dict[str, Array]]  # arrays that add across jobs
    fit: Callable[[TrainedSoFar, Mapping[str, Array]], Any]
    needs_vowels: bool = False  # and so alignments, to be trained


class Search(NamedTuple):
    """`source` is made from the estimator, and with a `model` the reference. With none, it is `ml`."""

    source: Callable[..., CurveSource] | None = None
    needs_audio: bool = False
    model: SearchModel | None = None
    audio_method: str = DEFAULT_AUDIO_METHOD  # by which its warps are meant to reach audio
    takes_recogniser: bool = False

    def model_in(self, reference: ReferenceModel | None) -> Any:
        return reference.search_models.get(self.model.name) if reference and self.model else None

    def within_reach(self, options: Options, reference: ReferenceModel | None) -> Options:
        warps = getattr(self.model_in(reference), "warps", options.grid[:0]).tolist()
        low, high = (warps[0], warps[-1]) if warps else WARP_LIMITS
        return replace(options, min_warp=max(options.min_warp, low), max_warp=min(options.max_warp, high))

    def source_for(self, estimator: Estimator, reference: ReferenceModel | None) -> CurveSource | None:
        if self.model and not self.model_in(reference):
            name = f"`search={estimator.options.search}`"
            raise VtlnError(
                f"{name} needs a reference that the train command made with {name}, "
                "given as `vtln_dir` or as Python's target"
            )
        return self.source(estimator, *[reference] * bool(self.model)) if self.source else None
