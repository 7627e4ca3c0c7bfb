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

# The fit assumed for the speakers of a target that does not record its own, in nats per frame and dimension.
# Clean speech scores 0.1 to 0.25 (docs/recordings.md); the corpus behind this value is not recorded.
USUAL_FIT = 0.14


@dataclass(frozen=True, eq=False)
class CmvnOffsets:
    """Where the training speech lay after the user's CMVN, on average: `(D,)`, in the stored features."""

    speech_mean: Array  # the mean of the speech, less the mean of the features without their long pauses
    pause_shift: Array  # the mean without long pauses, less the mean that CMVN removes
    pause_scale: Array  # the standard deviation without long pauses, over the one that CMVN divides by


# The offsets of a reference that knows nothing of the user's data. They broadcast to any number of columns.
NO_OFFSETS = CmvnOffsets(np.zeros(1), np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class ReferenceModel:
    """A reference voice: the models of its speech, and the settings that they were trained with.

    The UBM models the first cepstra of `band` and their deltas, less each speaker's mean of speech (see
    `ReferenceMap`). `pdfs` model the cepstra of all the channels, less the mean that CMVN removes, because
    with labels the pauses are known.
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
    usual_fit: float = USUAL_FIT  # the median fit of the training speakers
    voice: str = ""  # the name of a built-in voice, whose `offsets` say nothing of a user's data
    trained_shift_ms: float = 0.0  # the frame shift that its deltas are for; 0 means the front end's
    is_legacy: bool = False  # whether it is from format 1 or 2, which record no frame shift or `use_power`
    num_ceps: int = USUAL_CEPS  # cepstra that are modelled on the whole band, if the features have so many
    tuning: Tuning | None = None  # what `evaluate` chose, if this is a built-in voice tuned to a recogniser

    def for_features(self, front_end: FrontEnd, name: str) -> "ReferenceModel":
        """Adapt the reference to the frame shift of some features, and refuse any other front end.

        `name` is what the error calls the reference.
        """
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
