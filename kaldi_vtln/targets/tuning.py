"""The rule that turns a speaker's measured warp into the one that suits a recogniser."""

from dataclasses import dataclass

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.options import WARP_DECIMALS, Options
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD, audio_method_of
from kaldi_vtln.warp.warp_functions import WARP_LIMITS


@dataclass(frozen=True)
class Tuning:
    """How far, and towards which voice, speakers are moved for a recogniser.

    `evaluate` chooses one from trials, and estimation/known_voices.py from a neural model's files.

    Its warps are measured against the built-in adults. The default leaves every speaker alone.
    """

    centre: float = 1.0  # the warp of the voice that speakers are moved towards
    strength: float = 0.0  # the share of the way that they are moved, on a log scale
    known_from: float = WARP_LIMITS[0]  # voices with a warp from `known_from` to `known_to` are left alone
    known_to: float = WARP_LIMITS[1]
    audio_method: str = DEFAULT_AUDIO_METHOD

    def __post_init__(self) -> None:
        audio_method_of(self.audio_method)
        edges = [WARP_LIMITS[0], self.known_from, self.centre, self.known_to, WARP_LIMITS[1]]
        if not (0 <= self.strength <= 1 and (np.diff(edges) >= 0).all()):
            raise VtlnError(f"{self} is not one that `evaluate` could have chosen")

    def applied(self, measured: Array) -> Array:
        """Turn measured warps into those that are to be applied."""
        is_known = (self.known_from <= measured) & (measured <= self.known_to)
        moved = ((measured / self.centre) ** self.strength).clip(Options.min_warp, 1 / Options.min_warp)
        return np.where(is_known, 1.0, moved.round(WARP_DECIMALS))
