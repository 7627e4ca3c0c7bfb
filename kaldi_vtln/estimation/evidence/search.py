"""What a search tells the rest of the package about itself. Its curve decides the warp alone."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from kaldi_vtln.arrays import Array
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.target import Target, TargetView
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD

SearchFunction = Callable[
    [AnalysedSpeech], Array | None
]  # gives scores `(W,)`, or None if it has nothing to go on


class TrainedSoFar(NamedTuple):
    """What training has learned when a search's own model is to be fitted."""

    reference: ReferenceModel
    view: TargetView  # of its UBM
    warps: Mapping[str, float]  # of the training speakers
    vowels: list[str]


class SearchModel(NamedTuple):
    """A model that `train` learns for a search, in one more pass, and keeps in the reference."""

    name: str  # in `SEARCH_MODELS`. Any `warps` of the model are all that it can find
    accumulate: Callable[[TrainedSoFar, Iterable[AnalysedSpeech]], dict[str, Array]]  # they add across jobs
    fit: Callable[[TrainedSoFar, Mapping[str, Array]], Any]
    needs_vowels: bool = False  # and so alignments, to be trained


class Search(NamedTuple):
    """One way of choosing the warp. With nothing to `make`, it is the peak of the sum of the evidence."""

    make: Callable[[TargetView], SearchFunction] | None = None
    needs_audio: bool = False
    model: SearchModel | None = None
    audio_method: str = DEFAULT_AUDIO_METHOD  # by which its warps are meant to reach audio
    takes_recogniser: bool = False

    def model_in(self, reference: ReferenceModel | None) -> Any:
        """Give the search's own model, if it has one and the reference was trained with it."""
        return reference.search_models.get(self.model.name) if reference and self.model else None

    def within_reach(self, target: Target) -> Target:
        """Narrow a target's range of warps to those that the search's model can find."""
        if (warps := getattr(self.model_in(target.reference), "warps", None)) is None:
            return target
        options, (low, high) = target.options, warps[[0, -1]].tolist()
        options = replace(options, min_warp=max(options.min_warp, low), max_warp=min(options.max_warp, high))
        return replace(target, options=options)
