"""The models that a reference keeps for the searches that need training.

Their fields are the arrays that `reference.npz` stores.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.targets.gmm import Gmm


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The model of the hierarchical search: a GMM of unwarped speech for each of W warps.

    The weights are `(W, G)`, and the means and variances `(W, G, M)`.
    """

    warps: Array
    weights: Array
    means: Array
    variances: Array

    @cached_property
    def models(self) -> list[Gmm]:
        """The GMM of each warp."""
        return [Gmm(*parts) for parts in zip(self.weights, self.means, self.variances, strict=True)]

    def group_model(self, members: Array) -> Gmm:
        """Merge the GMMs of the warps whose indices are `members` into one GMM for the group.

        Gaussian g stands for the same sound in every GMM, so those are merged by their moments.
        """
        size = self.weights.shape[1]
        parts = (
            part[members].swapaxes(0, 1) for part in (self.weights / len(members), self.means, self.variances)
        )
        stacked = Gmm(*(part.reshape(size * len(members), *part.shape[2:]) for part in parts))
        return stacked.merged(np.arange(size + 1) * len(members))


@dataclass(frozen=True, eq=False)
class FormantModel:
    """The model of the formant search: K Gaussians for the F1 and for the F2 of each of V vowels.

    The weights, means and standard deviations are `(V, 2, K)`.
    """

    vowels: Array  # `(V,)` names
    priors: Array  # `(V,)`; 0 for a vowel that was too rare to model
    weights: Array
    means_hz: Array
    deviations_hz: Array
    lpc_order: Array  # `()`


SEARCH_MODELS: dict[str, type] = {"hierarchy": Hierarchy, "formants": FormantModel}  # by their stored names
