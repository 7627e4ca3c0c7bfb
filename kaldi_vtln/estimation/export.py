"""From an estimator's view back to the stored features, and to the system that will use the transforms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.estimation.families import conjugate
from kaldi_vtln.estimation.options import Options
from kaldi_vtln.estimation.pipeline import Pipeline
from kaldi_vtln.estimation.solver import Estimates
from kaldi_vtln.estimation.speech import View
from kaldi_vtln.warping.frontend import FrontEnd
from kaldi_vtln.warping.matrices import warp_matrix


def plain_warps(front_end: FrontEnd, options: Options, warps: Array) -> Array:
    """`(..., D, D)`: the part of the transform that is the warp alone, with no scaling."""
    form = options.form
    applied = warps if form.warps else np.ones_like(warps)
    return warp_matrix(front_end, applied, method=form.interpolator, function=options.warp_function)


@dataclass(frozen=True, eq=False)
class Exporter:
    """Gives raw transforms for `front_end`'s features after `pipeline`'s CMVN."""

    view: View
    front_end: FrontEnd | None
    pipeline: Pipeline
    options: Options

    @cached_property
    def _expansion(self) -> Array:
        assert self.view.reduction is not None
        return np.linalg.pinv(self.view.reduction)

    def raw(self, found: Estimates, transforms: Array) -> Array:
        """`transforms` is `found.raw` or `found.raw_for_means`."""
        if self.view.pipeline is self.pipeline:
            return transforms
        assert self.front_end is not None and self.view.front_end is not None
        square, offsets = transforms[..., :-1], transforms[..., -1]
        if self.view.reduction is not None:
            # All the columns are warped. What was fitted beyond that acts on the first cepstra only.
            beyond = square - plain_warps(self.view.front_end, self.options, found.warps)
            square = plain_warps(self.front_end, self.options, found.warps)
            square += self._expansion @ beyond @ self.view.reduction
            offsets = offsets @ self._expansion.T
            fixed = ~self.front_end.spectral
            square[:, fixed], offsets[:, fixed] = np.eye(len(fixed))[fixed], 0
        if not self.pipeline.norm_means:
            means = np.array([each.mean for each in found.moments])[..., None]
            offsets = (
                offsets + ((plain_warps(self.front_end, self.options, found.warps) - square) @ means)[..., 0]
            )
        scales = np.array([self.pipeline.scale(each) for each in found.moments])
        return with_offset(conjugate(square, scales), offsets * scales)
