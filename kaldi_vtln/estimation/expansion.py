"""From a reference's cepstra back to the stored features."""

from dataclasses import replace

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.families.family import WarpFamily, conjugate
from kaldi_vtln.features.maps import CepstralMap


def expanded(cepstra: CepstralMap, stored: WarpFamily, found: Estimates, transforms: Array) -> Array:
    """Raw transforms of the cepstra, as those of the features that `stored` warps, after its CMVN."""
    square, offsets = transforms[..., :-1], transforms[..., -1]
    if cepstra.reduction is not None:
        # All the columns are warped. What was fitted beyond that acts on the first cepstra only.
        expansion, fixed = np.linalg.pinv(cepstra.reduction), ~stored.movable
        beyond = square - replace(stored, front_end=cepstra.cepstra).applied(found.warps)
        square = stored.applied(found.warps) + expansion @ beyond @ cepstra.reduction
        offsets = offsets @ expansion.T
        square[:, fixed], offsets[:, fixed] = np.eye(len(fixed))[fixed], 0
    if not stored.pipeline.norm_means:
        means = np.array([each.mean for each in found.moments])[..., None]
        offsets = offsets + ((stored.applied(found.warps) - square) @ means)[..., 0]
    scales = np.array([stored.pipeline.scale(each) for each in found.moments])
    return with_offset(conjugate(square, scales), offsets * scales)
