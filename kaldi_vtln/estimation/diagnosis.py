"""Explaining why most of a dataset's stored features do not fit the target: usually a config is wrong.

This changes no warp and no flag. It only explains those that `checks.py` has given.
"""

import numpy as np

from kaldi_vtln.estimation.checks import UNMEASURED, WEAK_FIT, Flag
from kaldi_vtln.estimation.results import Result
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.lookalikes import likely_cause
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.progress import log
from kaldi_vtln.targets.target import Target
from kaldi_vtln.targets.voices import traits_of

# Few real voices have a warp beyond these. They lie just inside the default grid; no measurement is recorded.
_LOWEST_USUAL_WARP = 0.56
_HIGHEST_USUAL_WARP = 1.28


class Diagnosis:
    """Counts the suspicious results of one dataset, whose features are said to have `front_end`."""

    def __init__(self, name: str, front_end: FrontEnd, target: Target) -> None:
        self._name, self._front_end = name, front_end
        self._against_model = target.kind == "model"  # which, unlike a reference, records no front end
        self._centre = traits_of(target.voice).centre
        self._count = self._too_low = self._too_high = self._weak = self._unmeasured = 0
        self._moments = np.zeros((2, front_end.dim))  # summed over those who were not measured

    def add(self, result: Result) -> None:
        """Count one speaker's result."""
        warp = result.warp * self._centre
        self._count += 1
        self._too_low += (warp <= _LOWEST_USUAL_WARP) + (Flag.HALF_RATE in result.flags)
        self._too_high += warp >= _HIGHEST_USUAL_WARP
        self._weak += result.fit is not None and result.fit < WEAK_FIT
        if UNMEASURED.intersection(result.flags):
            self._unmeasured += 1
            self._moments += np.array(result.moments)

    def warn(self) -> None:
        """Log the likely cause, if enough of the results point to one."""
        if cause := self._cause():
            log.warning("most of the features of %s do not fit the target: %s", self._name, cause)

    def _cause(self) -> str:
        """Name the likely cause of the suspicious results, or give an empty string if they are few."""
        for count, rate in ((self._too_low, "lower"), (self._too_high, "higher")):
            if 3 * count > self._count:
                stated = self._front_end.sample_rate_hz
                return f"they were probably made at a {rate} sample rate than the config's {stated:g} Hz"
        if 2 * self._unmeasured > self._count:
            return likely_cause(Moments(*self._moments / self._unmeasured), self._front_end)
        if self._against_model and 2 * self._weak > self._count:
            return "they are very noisy, or the model was trained on features from another config"
        return ""
