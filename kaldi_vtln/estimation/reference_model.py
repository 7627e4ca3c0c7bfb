"""What training learns of a reference voice, and the estimators that it serves."""

from dataclasses import dataclass, field
from typing import Any

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.estimation.targets import SingleGaussians, Ubm
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.maps import CepstralMap


@dataclass(frozen=True)
class ReferenceModel:
    """Models of the first cepstra and their deltas, after mean normalisation (`CepstralMap`)."""

    front_end: FrontEnd
    options: Options
    train_options: TrainOptions
    ubm: Gmm
    covariance: Array  # of the training speech before any warp
    pdfs: Gmm | None = None  # one Gaussian for each pdf of the tree that `tree_signature` stands for
    tree_signature: str = ""
    search_models: dict[str, Any] = field(default_factory=dict)  # by `SearchModel.name`
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each iteration of training

    def features(self, *, labelled: bool = False) -> CepstralMap:
        return CepstralMap(self.front_end, 0.0 if labelled else self.train_options.speech_share)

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
        target = (SingleGaussians if labelled else Ubm)(self.gmm(labelled=labelled), self.covariance)
        features = self.features(labelled=labelled)
        return Estimator.of_warps(features, features.cepstra, target, options)

    def check_front_end(self, front_end: FrontEnd, name: str) -> None:
        if differences := front_end.differences(self.front_end):
            raise VtlnError(
                f"these features do not have the front end that {name} was trained on "
                f"({'; '.join(differences)}); train a reference on features like these"
            )
