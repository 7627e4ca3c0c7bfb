"""What training learns of a reference voice."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.feature_maps import USUAL_CEPS
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.tuning import Tuning

USUAL_FIT = 0.14  # for a target that does not record its own


@dataclass(frozen=True, eq=False)
class CmvnOffsets:
    """Where the training speech lay after the user's CMVN, on average: `(D,)`, in the stored features."""

    speech_mean: Array  # against the mean without long pauses
    pause_shift: Array  # that mean, against the one that CMVN removes
    pause_scale: Array  # the same for the standard deviation, as a ratio


# Those of a reference that knows nothing of the user's data. They broadcast to any number of columns.
NO_OFFSETS = CmvnOffsets(np.zeros(1), np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class ReferenceModel:
    """Models of the first cepstra of `band` and their deltas, less each speaker's mean (`ReferenceMap`).

    `pdfs` are of all the channels, less the mean that CMVN removes: with labels, pauses are known.
    """

    front_end: FrontEnd
    options: Options
    train_options: TrainOptions
    band: Band
    offsets: CmvnOffsets
    ubm: Gmm
    covariance: Array  # of the training speech before any warp
    pdfs: Gmm | None = None  # one Gaussian for each pdf of the tree that `tree_signature` stands for
    tree_signature: str = ""
    search_models: dict[str, Any] = field(default_factory=dict)  # by `SearchModel.name`
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each iteration of training
    usual_fit: float = USUAL_FIT  # the median of the training speakers
    voice: str = ""  # the name of a built-in one. Its `offsets` say nothing of a user's data
    trained_shift_ms: float = 0.0  # the frame shift that its deltas are for, if it is not the front end's
    is_legacy: bool = False  # whether it is from format 1 or 2, which record neither that nor `use_power`
    num_ceps: int = USUAL_CEPS  # of all the channels, where the features have so many
    tuning: Tuning | None = None  # of a built-in voice, to a recogniser

    def for_features(self, front_end: FrontEnd, name: str) -> "ReferenceModel":
        """For features of its own front end, at any frame shift. `name` is its own, for an error."""
        own, differences = self.front_end, front_end.differences(self.front_end)
        if front_end.use_power != own.use_power and not self.is_legacy:
            differences.append(f"use_power is {front_end.use_power}, not {own.use_power}")
        if differences:
            raise VtlnError(
                f"these features do not have the front end that {name} was trained on "
                f"({'; '.join(differences)}); train a reference on features like these"
            )
        return replace(
            self,
            front_end=replace(own, frame_shift_ms=front_end.frame_shift_ms, use_power=front_end.use_power),
            trained_shift_ms=0.0 if self.is_legacy else self.trained_shift_ms or own.frame_shift_ms,
        )
