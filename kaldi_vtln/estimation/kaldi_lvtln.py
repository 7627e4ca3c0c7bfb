"""Kaldi's own search, `LinearVtln::ComputeTransform`, for the commands that must give Kaldi's answer."""

from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, with_offset
from kaldi_vtln.estimation.stats import RowTerms, Stats


class BestClass(NamedTuple):
    """The class of a Kaldi LVTLN that suits a speaker best, with the speaker's transform."""

    number: int
    transform: Array  # `(M, M+1)`
    gain: float  # total log-likelihood over no transform


class KaldiLvtlnSearch:
    """Picks the best of an LVTLN's `matrices` `(W, M, M)`, with no prior and no refinement of the peak.

    `logdets` `(W,)` are their log-determinants as the file states them. The other arguments are the options
    of Kaldi's programs that have the same names.
    """

    def __init__(self, matrices: Array, logdets: Array, *, norm_type: str, logdet_scale: float) -> None:
        self._matrices, self._norm_type = matrices, norm_type
        self._transforms = with_offset(matrices)[None]
        self._jacobians = np.linalg.slogdet(matrices)[1] + (logdet_scale - 1) * logdets

    def best(self, stats: Stats) -> BestClass:
        """Find the best class for the one speaker in `stats`.

        Where `norm_type` allows, each row of each matrix gets a scale and an offset, `(M, W)`, in closed
        form.
        """
        quadratic, count = stats.quadratic(), stats.counts[0]
        k_r, g_rr, g_r1 = (part[0] for part in RowTerms.of(quadratic, stats.linear, self._transforms))
        g_11, k_1 = quadratic[0, :, -1, -1:], stats.linear[0, :, -1:]
        scales = np.ones_like(k_r)
        if self._norm_type == "diag":
            a, b = g_rr - g_r1**2 / g_11, k_r - g_r1 * k_1 / g_11
            varies = a > 1e-6 * g_rr  # Kaldi divides by zero for a feature that is constant
            a = np.where(varies, a, 1)
            scales = np.where(varies, (b + np.sqrt(b * b + 4 * a * count)) / (2 * a), 1)
        offsets = (k_1 - scales * g_r1) / g_11 * (self._norm_type != "none")
        rows = scales * (k_r - scales * g_rr / 2) + offsets * (k_1 - offsets * g_11 / 2 - scales * g_r1)
        objectives = rows.sum(0) + count * (np.log(scales).sum(0) + self._jacobians)
        best = int(objectives.argmax())
        unchanged = RowTerms.of_identity(quadratic, stats.linear).total()[0, 0]
        transform = with_offset(scales[:, best, None] * self._matrices[best], offsets[:, best])
        return BestClass(best, transform, float(objectives[best] - unchanged))
