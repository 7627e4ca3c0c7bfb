"""What estimation asks of a target. `reference_target.py` and `model_target.py` have the four kinds.

In shapes, N counts speakers, D the columns of the static features, and M those of the model's features.
"""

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
    raw_for_means: Array | None = None  # `(N, D, D+1)`, of the model's means, from Cox's shift
    full: Array | None = None  # `(N, M, M+1)`, of the model's features, from fMLLR
    levels: Array | None = None  # `(N, 2, D)`, as in levels.ark, where the warp alone does not give them


@dataclass(frozen=True, eq=False)
class SpectralModel:
    """A mixture for all of a target's speech, and how to read spectra from it.

    The fixed band is built on it. Its B blocks are the static features of `front_end` and any deltas.
    """

    gmm: Gmm
    front_end: FrontEnd
    blocks: Array  # `(B, D, M)`: from the mixture's features to the front end's, and to their deltas
    unknown: Array | None = None  # `(B, D, D)`: the covariance of what `blocks` cannot give


class FmllrPlan(NamedTuple):
    """The settings with which fMLLR follows the warp."""

    rounds: Sequence[Gaussians]  # the Gaussians that give the posteriors, for each round
    prior_factor: float = 1.0  # multiplies the option `fmllr_prior`
    inside: Array | None = None  # `(D, D)`: projects on to a narrow band, outside which nothing may move


@dataclass(frozen=True, eq=False)
class TargetView:
    """A target as one group of speakers meets it: those whose speech is scored on the same band.

    Attributes:
        target: The whole target, which also has the options.
        features: The map from stored features to those that `gaussians` score.
        gaussians: The model of the target's speech.
        candidates: The transform that each warp stands for.
        reference: The reference on this band, for a search that keeps a model in it.
        fmllr: How fMLLR follows the warp, if the method has fMLLR.
    """

    target: "Target"
    features: FeatureMap
    gaussians: Gaussians
    candidates: Candidates
    reference: ReferenceModel | None = None
    fmllr: FmllrPlan | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Target(ABC):
    """The voice that speakers are normalised towards, fitted to the features of one dataset.

    `resolve_target` makes one.

    Attributes:
        options: How transforms are estimated towards it.
        front_end: The stored features' front end; None if the transforms act only on a model's features.
        pipeline: The CMVN, and the deltas or LDA, of the system that the transforms are for.
        frame_weight: The length of one stored frame, counted in frames at the usual shift of 10 ms.
        system: The Kaldi system that the transforms are for, if one was named.
        model_checksum: What identifies the model that is the target, if one is.
        reference: The reference that is the target, or that holds a search's model.
        voice: The name of the built-in voice that is the target, if one is.
        tuning: Which speakers are moved, as `evaluate` chose or as a neural model needs.
        usual_fit: How well the target's own speakers fit it, as `Match.fit` measures that.
        is_legacy: Whether it is a reference of format 1 or 2, which gives adults the whole band's warp.
        doubts_rate: Whether to check that the features do not have half the sample rate of their config.
    """

    kind: ClassVar[str]  # "reference" or "model", as summary.json has it

    options: Options
    front_end: FrontEnd | None
    pipeline: Pipeline
    frame_weight: float = 1.0
    system: System | None = None
    model_checksum: str = ""
    reference: ReferenceModel | None = None
    voice: str = ""
    tuning: Tuning | None = None
    usual_fit: float = USUAL_FIT
    is_legacy: bool = False
    doubts_rate: bool = False

    @property
    @abstractmethod
    def analysis(self) -> Analysis | FeatureMap:
        """The settings with which `analyse_each` prepares speech for this target."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """The rule by which a transform of the stored features acts on the system's own features."""

    @property
    @abstractmethod
    def spectral_model(self) -> SpectralModel | None:
        """The target's voice in a form that can be read at any warp, or None if the speech has labels."""

    @abstractmethod
    def view(self, band: Band | None = None) -> TargetView:
        """Narrow the target to the band of a feature map from `analysis`.

        By default it keeps its whole band.
        """

    @abstractmethod
    def for_stored_features(
        self, matrices: Matrices, warps: Array, changed: Array, speeches: Sequence[AnalysedSpeech]
    ) -> Matrices:
        """Turn transforms of the features that were scored into ones of the stored features after CMVN.

        The N speakers have one band. Where `changed` `(N,)` is false, the transform is the identity.
        """
