"""What training learns of a reference voice."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.checks import USUAL_FIT
from kaldi_vtln.estimation.solver import Solver
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.options import Options, TrainOptions
from kaldi_vtln.speech.feature_maps import USUAL_CEPS, CepstralMap, SpeechMap
from kaldi_vtln.targets.gaussians import SingleGaussians, Ubm
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.tuning import Tuning

_WIDEST_DELTA_SPACING = 10.0


@dataclass(frozen=True, eq=False)
class CmvnOffsets:
    """Where the training speech lay after the user's CMVN, on average: `(D,)`, in the stored features."""

    speech_mean: Array  # against the mean without long pauses
    pause_shift: Array  # that mean, against the one that CMVN removes
    pause_scale: Array  # the same for the standard deviation, as a ratio

    @classmethod
    def none(cls, dim: int) -> "CmvnOffsets":
        return cls(np.zeros(dim), np.zeros(dim), np.ones(dim))


@dataclass(frozen=True)
class ReferenceModel:
    """Models of the first cepstra of `band` and their deltas, less each speaker's mean (`SpeechMap`).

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

    @property
    def _delta_spacing(self) -> float:
        return min(self.trained_shift_ms / self.front_end.frame_shift_ms or 1.0, _WIDEST_DELTA_SPACING)

    def features(self, band: Band | None = None) -> SpeechMap:
        return SpeechMap(
            self.front_end,
            band or self.band,
            self.num_ceps,
            self._delta_spacing,
            self.train_options.speech_share,
        )

    def scored_band(self, band: Band) -> Band:
        """The channels on which a speaker with this band is compared with the reference."""
        both = band & self.band
        return self.band if band.covers(self.band) or 4 * both.size < self.band.size else both

    def within(self, band: Band) -> "ReferenceModel":
        """What its Gaussians say of a narrower band."""
        if band == self.band:
            return self
        statics = self.features(band).reduction @ self.features().expansion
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

    def solver(self, options: Options, *, labelled: bool = False) -> Solver:
        if not labelled:
            features = self.features()
            return Solver.of_warps(features, features.cepstra, Ubm(self.ubm, self.covariance), options)
        whole = self.labelled_features()
        target = SingleGaussians(
            self.gmm(labelled=True), self.covariance if whole.band == self.band else None
        )
        return Solver.of_warps(whole, whole.cepstra, target, options)

    def labelled_features(self) -> CepstralMap:
        return CepstralMap(self.front_end, self.front_end.whole_band, self.num_ceps, self._delta_spacing)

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
