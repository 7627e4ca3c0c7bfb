"""A reference voice: what training learns, and the estimators that it serves."""

from dataclasses import dataclass, field, replace
from typing import Any

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.formants import FormantModel
from kaldi_vtln.estimation.gmm import Gmm
from kaldi_vtln.estimation.hierarchy import Hierarchy
from kaldi_vtln.estimation.options import Options, TrainOptions
from kaldi_vtln.estimation.speech import View
from kaldi_vtln.estimation.targets import SingleGaussians, Ubm
from kaldi_vtln.warping.frontend import FrontEnd


@dataclass
class Voice:
    """Models of the first cepstra and their deltas, after mean normalisation (`View.of_reference`)."""

    front_end: FrontEnd
    options: Options
    train_options: TrainOptions
    ubm: Gmm | None = None
    covariance: Array | None = None  # of the training speech before any warp
    pdfs: Gmm | None = None  # one Gaussian for each pdf of the tree that `tree_signature` stands for
    tree_signature: str = ""
    formants: FormantModel | None = None
    hierarchy: Hierarchy | None = None
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each iteration of training

    def view(self, *, labelled: bool = False) -> View:
        return View.of_reference(self.front_end, None if labelled else self.train_options.speech_share)

    def estimator(self, options: Options, *, labelled: bool = False) -> Estimator:
        gmm = self.pdfs if labelled else self.ubm
        assert gmm is not None
        target = (SingleGaussians if labelled else Ubm)(gmm, self.covariance)
        return Estimator(self.view(labelled=labelled), target, options)

    def within_reach(self, options: Options) -> Options:
        """Selection among GMMs can find only the warps that they were trained for."""
        if self.hierarchy is None or options.search not in ("hierarchical", "flat"):
            return options
        low, high = self.hierarchy.warps[[0, -1]].tolist()
        return replace(options, min_warp=max(options.min_warp, low), max_warp=min(options.max_warp, high))

    def check_front_end(self, front_end: FrontEnd, name: str) -> None:
        if differences := front_end.differences(self.front_end):
            raise VtlnError(
                f"these features do not have the front end that {name} was trained on "
                f"({'; '.join(differences)}); train a reference on features like these"
            )
