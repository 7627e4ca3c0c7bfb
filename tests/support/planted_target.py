"""A target whose Gaussians are given, for tests of estimation on frames that were drawn from them."""

from dataclasses import dataclass

from kaldi_vtln.speech.feature_maps import FeatureMap
from kaldi_vtln.targets.gaussians import Gaussians
from kaldi_vtln.targets.spaces import space_of, warp_candidates
from kaldi_vtln.targets.target import Target, TargetView


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantedTarget(Target):
    """Scores labelled frames as they are after `pipeline`, with no survey and no fixed band."""

    kind = "model"
    spectral_model = None

    gaussians: Gaussians

    @property
    def analysis(self):
        return FeatureMap(self.pipeline)

    @property
    def space(self):
        return space_of(self.pipeline, self.gaussians)

    def view(self, band=None):
        candidates = warp_candidates(self.options, self.front_end, self.pipeline, self.gaussians)
        return TargetView(self, self.analysis, self.gaussians, candidates)

    def for_stored_features(self, matrices, warps, changed, speeches):
        return matrices
