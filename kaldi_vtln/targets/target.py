"""What estimation asks of a target. `reference_target.py` and `model_target.py` have the four kinds."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.options import Options
from kaldi_vtln.speech.analysis import AnalysedSpeech, Analysis
from kaldi_vtln.speech.feature_maps import FeatureMap
from kaldi_vtln.targets.gaussians import Gaussians
from kaldi_vtln.targets.gmm import Gmm
from kaldi_vtln.targets.kaldi_system import System
from kaldi_vtln.targets.reference_model import USUAL_FIT, ReferenceModel
from kaldi_vtln.targets.spaces import Candidates, Space
from kaldi_vtln.targets.tuning import Tuning


class Matrices(NamedTuple):
    """The affine transforms of N speakers, with the offset last."""

    raw: Array  # `(N, D, D+1)`, of the static features after CMVN
    raw_for_means: Array | None = None  # the same for the model's means, from Cox's shift
    full: Array | None = None  # `(N, M, M+1)`, of the model's features, from fMLLR
    levels: Array | None = None  # `(N, 2, D)`, as in levels.ark, where the warp alone does not give them


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """A mixture for all of a target's speech, and how to read spectra from it. The fixed band is built on it."""

    gmm: Gmm
    front_end: FrontEnd
    blocks: Array  # `(B, D, M)`: from the mixture's features to the front end's, and to their deltas
    unknown: Array | None = None  # `(B, D, D)`: the covariance of what `blocks` cannot give


class FmllrPlan(NamedTuple):
    """How fMLLR follows the warp."""

    rounds: Sequence[Gaussians]  # that give the posteriors in each round
    prior_factor: float = 1.0  # by which `fmllr_prior` is multiplied
    inside: Array | None = None  # `(D, D)`: keeps what may be moved, if that is not everything


@dataclass(frozen=True, eq=False)
class TargetView:
    """A target as one group of speakers meets it: those whose speech is scored on the same band.

    Attributes:
        target: The whole target, which also has the options.
        features: From stored features to those that `gaussians` score.
        gaussians: The model of the target's speech.
        candidates: The transform that each warp stands for.
        reference: The reference on this band, for a search that keeps a model in it.
        fmllr: None unless the method has fMLLR.
    """

    target: "Target"
    features: FeatureMap
    gaussians: Gaussians
    candidates: Candidates
    reference: ReferenceModel | None = None
    fmllr: FmllrPlan | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Target(ABC):
    """What speakers are normalised towards, fitted to the features of one dataset. `resolve_target` makes one.

    Attributes:
        options: How transforms are estimated towards it.
        front_end: That of the stored features; None if the transforms act only on a model's features.
        pipeline: How the system that the transforms are for takes the stored features.
        frame_weight: How many frames at the usual shift one stored frame lasts.
        system: That system, if one was named.
        reference: The reference that is the target, or that holds a search's model.
        voice: The name of the built-in voice that is the target, if one is.
        tuning: What `evaluate` chose for that voice.
        usual_fit: How well the target's own speakers fit it.
        is_legacy: Whether it is a reference of format 1 or 2, which gives adults the whole band's warp.
        doubts_rate: Whether features may be found to have half the sample rate that their config says.
    """

    kind: ClassVar[str]  # "reference" or "model", as summary.json has it

    options: Options
    front_end: FrontEnd | None
    pipeline: Pipeline
    frame_weight: float = 1.0
    system: System | None = None
    reference: ReferenceModel | None = None
    voice: str = ""
    tuning: Tuning | None = None
    usual_fit: float = USUAL_FIT
    is_legacy: bool = False
    doubts_rate: bool = False

    @property
    @abstractmethod
    def analysis(self) -> Analysis | FeatureMap:
        """What `analyse_each` needs in order to give speech as this target scores it."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """How a transform of the stored features acts on those of the system that it is for."""

    @property
    @abstractmethod
    def spectral_model(self) -> SpectralModel | None:
        """The target's voice in a form that can be read at any warp, unless the speech has labels."""

    @abstractmethod
    def view(self, band: Band | None = None) -> TargetView:
        """Narrow the target to the band of a feature map from `analysis`. By default it keeps all its band."""

    @abstractmethod
    def for_stored_features(
        self, matrices: Matrices, warps: Array, changed: Array, speeches: Sequence[AnalysedSpeech]
    ) -> Matrices:
        """Turn transforms of the features that were scored into ones of the stored features, after their CMVN.

        The N speakers have one band. Where `changed` `(N,)` is false, the transform is the identity.
        """
