"""How a search describes itself to the rest of the package. A search's curve decides the warp alone."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from kaldi_vtln.arrays import Array
from kaldi_vtln.speech.analysis import AnalysedSpeech
from kaldi_vtln.targets.reference_model import ReferenceModel
from kaldi_vtln.targets.target import Target, TargetView
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD

# Gives a speaker's scores `(W,)`, or None if it has nothing to go on.
SearchFunction = Callable[[AnalysedSpeech], Array | None]


class TrainedSoFar(NamedTuple):
    """What training has learned when a search's own model is to be fitted."""

    reference: ReferenceModel
    view: TargetView  # of its UBM
    warps: Mapping[str, float]  # of the training speakers
    vowels: list[str]


class SearchModel(NamedTuple):
    """How `train` learns a model for a search, in one more pass, to keep in the reference.

    Attributes:
        name: The model's key in `SEARCH_MODELS`. If the model has `warps`, the search is held to their range.
        accumulate: Gathers statistics from some speakers. Those of different jobs are added.
        fit: Makes the model from the summed statistics.
        needs_vowels: Whether training needs the frames' vowels, and so alignments.
    """

    name: str
    accumulate: Callable[[TrainedSoFar, Iterable[AnalysedSpeech]], dict[str, Array]]
    fit: Callable[[TrainedSoFar, Mapping[str, Array]], Any]
    needs_vowels: bool = False


class Search(NamedTuple):
    """One way of choosing the warp.

    Attributes:
        make: Prepares the search for a view of the target. With None, the warp is the peak of the summed
            curves.
        needs_audio: Whether it reads the audio as well as the features.
        model: How to train the model that it needs, if it needs one.
        audio_method: The method by which its warps are meant to be applied to audio.
        takes_recogniser: Whether it uses the option `recogniser`.
    """

    make: Callable[[TargetView], SearchFunction] | None = None
    needs_audio: bool = False
    model: SearchModel | None = None
    audio_method: str = DEFAULT_AUDIO_METHOD
    takes_recogniser: bool = False

    def model_in(self, reference: ReferenceModel | None) -> Any:
        """Give the search's own model, if it has one and the reference was trained with it."""
        return reference.search_models.get(self.model.name) if reference and self.model else None

    def within_reach(self, target: Target) -> Target:
        """Narrow a target's range of warps to those that the search's model can find."""
        if (warps := getattr(self.model_in(target.reference), "warps", None)) is None:
            return target
        return replace(target, options=target.options.within(warps))
