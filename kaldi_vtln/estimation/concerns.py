"""What a user should hear of a set of results: who was left as they were, and the bands that were found."""

from typing import Any

import numpy as np

from kaldi_vtln.estimation.checks import FLAGS, WEAK_FIT
from kaldi_vtln.estimation.results import Result, band_of
from kaldi_vtln.features.front_end import FrontEnd
from kaldi_vtln.features.lookalikes import likely_cause
from kaldi_vtln.features.pipeline import Moments
from kaldi_vtln.progress import log

_MAX_LISTED = 5
_LOW, _HIGH = 0.56, 1.28  # few real voices lie beyond these


def _listed(keys: list[str]) -> str:
    return ", ".join(keys[:_MAX_LISTED]) + f" and {len(keys) - _MAX_LISTED} more" * (len(keys) > _MAX_LISTED)


class Concerns:
    """`front_end` is None where the fit is not judged. A model, unlike a reference, records no front end.

    `centre` is the target's own warp against the usual voices, if it lies far from them.
    """

    def __init__(
        self,
        name: str,
        front_end: FrontEnd | None,
        *,
        against_model: bool = False,
        computed: bool = False,
        centre: float = 1.0,
    ) -> None:
        self._centre = centre
        self._computed = computed  # from audio, so no config is to blame
        self._name, self._front_end, self._against_model, self._weak = name, front_end, against_model, 0
        self._flagged: dict[str, list[str]] = {flag: [] for flag in FLAGS}
        self._narrow: dict[tuple[int, ...], list[str]] = {}
        self._warps: list[float] = []
        self._moments: Any = 0.0  # summed over those who were left as they were

    def add(self, result: Result, moments: Moments) -> None:
        key, facts, _ = result
        self._warps.append(facts["warp"] * self._centre)
        self._weak += facts.get("fit", np.inf) < WEAK_FIT
        for flag in facts["flags"]:
            self._flagged[flag].append(key)
            self._moments += (flag in ("no_speech", "poor_fit")) * np.array(moments)
        if self._front_end and band_of(facts) not in (None, self._front_end.whole_band):
            self._narrow.setdefault(tuple(facts["band_hz"]), []).append(key)

    def tell(self) -> None:
        for band, keys in sorted(self._narrow.items(), key=lambda item: -len(item[1]))[:_MAX_LISTED]:
            log.warning(
                "%s: the usable band is %d to %d Hz, so only that is scored and warped", _listed(keys), *band
            )
        for flag, keys in self._flagged.items():
            if keys and flag != "several_voices":  # of which each has had its own warning
                log.warning("%s: %s", _listed(keys), FLAGS[flag])
        if self._front_end and not self._computed and (cause := self._cause(self._front_end)):
            log.warning("most of the features of %s do not fit the target: %s", self._name, cause)

    def _cause(self, front_end: FrontEnd) -> str:
        left = len(self._flagged["no_speech"] + self._flagged["poor_fit"])
        low = len(self._flagged["half_rate"]) + sum(warp <= _LOW for warp in self._warps)
        for count, rate in ((low, "lower"), (sum(warp >= _HIGH for warp in self._warps), "higher")):
            if 3 * count > len(self._warps):
                stated = front_end.sample_rate_hz
                return f"they were probably made at a {rate} sample rate than the config's {stated:g} Hz"
        if 2 * left > len(self._warps):
            return likely_cause(Moments(*self._moments / left), front_end)
        if self._against_model and 2 * self._weak > len(self._warps):
            return "they are very noisy, or the model was trained on features from another config"
        return ""
