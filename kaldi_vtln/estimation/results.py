"""What estimation finds for one speaker, and the settings that a set of such results share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.evidence.sources import search_of
from kaldi_vtln.features.extraction import Framing
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Pipeline
from kaldi_vtln.options import Options
from kaldi_vtln.targets.tuning import Tuning
from kaldi_vtln.targets.voices import traits_of
from kaldi_vtln.warp.envelope import DEFAULT_BAND_HZ, PASSBAND, AudioWarp
from kaldi_vtln.warp.family import WarpFamily

ALSO_IN_FRAMING = ("frame_shift_ms", "use_power")  # of the front end. Formats 1 and 2 have them only there


class Result(NamedTuple):
    key: str
    facts: dict[str, Any]  # its entry in summary.json
    arrays: dict[str, Array]  # by archive


class Settings:
    """The head of summary.json. `name` says whose it is, in errors."""

    def __init__(self, header: dict[str, Any], name: str = "the result") -> None:
        self.header, self.name, self.options = header, name, Options(**header["options"])
        search = search_of(self.options)
        self.audio_method = (Tuning(**header["tuning"]) if "tuning" in header else search).audio_method
        self.per_utt: bool = header["per_utt"]
        framing = dict(header.get("framing") or {})
        shared = {name: framing.pop(name) for name in ALSO_IN_FRAMING if name in framing}
        self.framing = Framing(**framing) if framing else None
        self.family: WarpFamily | None = None  # for Kaldi's own matrices
        if header["front_end"] is not None:
            front_end = FrontEnd(**header["front_end"] | shared)
            self.family = self.options.family(front_end, Pipeline(front_end.dim, **header["cmvn"]))

    @property
    def warping(self) -> WarpFamily:
        """The warps of the stored features, with their front end and CMVN."""
        if self.family is None:
            raise VtlnError(
                f"{self.name} came from --lvtln, whose matrices act on a model's features, not stored ones; "
                "use its trans.ark with transform-feats"
            )
        return self.family

    @property
    def has_levels(self) -> bool:
        """Whether each result's level is stored, because its warp alone does not give it."""
        return self.header.get("target") == "reference" and self.header.get("format_version") != 1

    @property
    def augments(self) -> bool:
        return traits_of(self.header.get("voice")).augments

    @property
    def towards(self) -> str:
        """The target, in words."""
        if "tuning" in self.header:
            return "the voice that `evaluate` chose"
        if self.header.get("voice"):
            return f"the built-in voice of {self.header['voice']}"
        return "a Kaldi model" if self.header.get("target") == "model" else "a reference voice"

    def audio_warp(self, facts: dict[str, Any]) -> AudioWarp:
        """Over the band that the result's matrices act on, short of any recorder's filter."""
        low, high = DEFAULT_BAND_HZ
        if self.family:
            front_end = self.family.front_end
            low, high = front_end.within(band_of(facts) or front_end.whole_band).band_hz
            high = min(high, PASSBAND * front_end.sample_rate_hz / 2)
        return AudioWarp(facts["warp"], (low, high), self.options.warp_function)

    def warp_matrices(self, entries: Sequence[dict[str, Any]], *, applied: bool = True) -> Array:
        """`(N, D, D)`: the warps alone, from the facts of N results. Nothing else rebuilds them."""
        warps, bands = np.array([facts["warp"] for facts in entries]), [band_of(facts) for facts in entries]
        matrices = np.empty((len(entries), *[self.warping.front_end.dim] * 2))
        for band in set(bands):
            family, rows = replace(self.warping, band=band), np.array([each == band for each in bands])
            matrices[rows] = family.applied(warps[rows]) if applied else family.plain(warps[rows])
        return matrices

    def levels(self, result: Result) -> Array:
        """`(2, D)`: a speaker's mean after a transform that keeps the level, and what CMVN should remove.

        They differ where long pauses have pulled the mean away from that of the speech.
        """
        if "levels" in result.arrays:
            return result.arrays["levels"].astype(float)
        return self.warped_levels([result.facts], result.arrays["means"].astype(float))[0]

    def warped_levels(self, entries: Sequence[dict[str, Any]], mean: Array) -> Array:
        """`(N, 2, D)`: the same for results that have a mean in common, and no stored levels."""
        return (self.warp_matrices(entries) @ mean)[:, None].repeat(2, 1)


def band_of(facts: dict[str, Any]) -> Band | None:
    return Band(*facts["band"]) if "band" in facts else None
