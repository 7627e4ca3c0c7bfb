"""The models that a reference keeps for those searches that are trained. Their fields are what is stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.targets.gmm import Gmm


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A GMM for each of W warps: weights `(W, G)`, means and variances `(W, G, M)`."""

    warps: Array
    weights: Array
    means: Array
    variances: Array

    @cached_property
    def models(self) -> list[Gmm]:
        return [Gmm(*parts) for parts in zip(self.weights, self.means, self.variances, strict=True)]

    def group_model(self, members: Array) -> Gmm:
        """Gaussian g is the same sound in every model, so merging those by moments models the group."""
        size = self.weights.shape[1]
        parts = (
            part[members].swapaxes(0, 1) for part in (self.weights / len(members), self.means, self.variances)
        )
        stacked = Gmm(*(part.reshape(size * len(members), *part.shape[2:]) for part in parts))
        return stacked.merged(np.arange(size + 1) * len(members))


@dataclass(frozen=True, eq=False)
class FormantModel:
    """For V vowels, F1 and F2, and K Gaussians each: weights, means and deviations `(V, 2, K)`."""

    vowels: Array  # `(V,)` names
    priors: Array  # `(V,)`; 0 for a vowel that was too rare to model
    weights: Array
    means_hz: Array
    deviations_hz: Array
    lpc_order: Array  # `()`


SEARCH_MODELS: dict[str, type] = {"hierarchy": Hierarchy, "formants": FormantModel}  # by their stored names
