"""What training learns of a reference voice, and the estimators that it serves."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.fit import USUAL_FIT
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.estimation.targets import SingleGaussians, Ubm
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.maps import CepstralMap, SpeechMap


@dataclass(frozen=True, eq=False)
class Habits:
    """How the training speech lay after the user's CMVN, on average: `(D,)`, in the stored features."""

    speech_mean: Array  # against the mean without long pauses
    pause_shift: Array  # that mean, against the one that CMVN removes
    pause_scale: Array  # the same for the standard deviation, as a ratio


@dataclass(frozen=True)
class ReferenceModel:
    """Models of the first cepstra of `band` and their deltas, less each speaker's mean (`SpeechMap`).

    `pdfs` are of all the channels, less the mean that CMVN removes: with labels, pauses are known.
    """

    front_end: FrontEnd
    options: Options
    train_options: TrainOptions
    band: Band
    habits: Habits
    ubm: Gmm
    covariance: Array  # of the training speech before any warp
    pdfs: Gmm | None = None  # one Gaussian for each pdf of the tree that `tree_signature` stands for
    tree_signature: str = ""
    search_models: dict[str, Any] = field(default_factory=dict)  # by `SearchModel.name`
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each iteration of training
    usual_fit: float = USUAL_FIT  # the median of the training speakers
    voice: str = ""  # the name of a built-in one. Its `habits` say nothing of a user's data

    def features(self) -> SpeechMap:
        return SpeechMap(self.front_end, self.band, self.train_options.speech_share)

    def scored_band(self, band: Band) -> Band:
        """The channels on which a speaker with this band is compared with the reference."""
        both = band & self.band
        return self.band if band.covers(self.band) or 4 * both.size < self.band.size else both

    def within(self, band: Band) -> "ReferenceModel":
        """What its Gaussians say of a narrower band."""
        if band == self.band:
            return self
        statics = CepstralMap(self.front_end, band).reduction @ self.features().expansion
        matrix = np.kron(np.eye(self.ubm.means.shape[1] // statics.shape[1]), statics)

        def projected(model: Any) -> Any:
            if not hasattr(model, "variances"):
                return model
            return replace(model, means=model.means @ matrix.T, variances=model.variances @ matrix.T**2)

        others = {name: projected(model) for name, model in self.search_models.items()}
        covariance = matrix @ self.covariance @ matrix.T
        return replace(self, band=band, ubm=projected(self.ubm), covariance=covariance, search_models=others)

    def gmm(self, *, labelled: bool) -> Gmm:
        if not labelled:
            return self.ubm
        if self.pdfs is None:
            raise VtlnError(
                "this reference was trained without `ali_dir`, so it has no use for alignments; "
                "give `vtln_dir` or `ali_dir`, not both (`model_dir` names the system that trans.ark is for)"
            )
        return self.pdfs

    def estimator(self, options: Options, *, labelled: bool = False) -> Estimator:
        if not labelled:
            features = self.features()
            return Estimator.of_warps(features, features.cepstra, Ubm(self.ubm, self.covariance), options)
        whole = self.labelled_features()
        target = SingleGaussians(
            self.gmm(labelled=True), self.covariance if whole.band == self.band else None
        )
        return Estimator.of_warps(whole, whole.cepstra, target, options)

    def labelled_features(self) -> CepstralMap:
        return CepstralMap(self.front_end, self.front_end.whole_band)

    def check_front_end(self, front_end: FrontEnd, name: str) -> None:
        if differences := front_end.differences(self.front_end):
            raise VtlnError(
                f"these features do not have the front end that {name} was trained on "
                f"({'; '.join(differences)}); train a reference on features like these"
            )
