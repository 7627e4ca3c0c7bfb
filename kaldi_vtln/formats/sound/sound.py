"""An open sound file, whichever library decodes it. Samples are `(N, channels)`, and full scale is 1."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.samples import RATES_HZ, full_scale_of

BITS = {"PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 32, "DOUBLE": 64}
FLOATS = ("FLOAT", "DOUBLE")
_HUGE = 1e12
_SLACK_SECONDS = 0.25  # by which a codec's delay and padding can make a header's length differ


class UnreadableSound(VtlnError):
    """Says why one recording cannot be used."""


class Sound(ABC):
    """`subtype` is the sample format of a WAV file that loses nothing of it. `claimed` counts its samples.

    Once `blocks` has ended, `shortfall` says what the file lacked, if anything.
    """

    container = ""  # libsndfile's name for it, where that reads it

    def __init__(self, name: str, rate: int, channels: int, subtype: str, claimed: int = 0) -> None:
        self.name, self.rate, self.channels, self.claimed = name, rate, channels, claimed
        self.subtype, self.shortfall = subtype if subtype in BITS else "PCM_16", ""
        self.dtype = "float64" if self.subtype in ("PCM_32", "DOUBLE") else "float32"
        if not RATES_HZ[0] <= rate <= RATES_HZ[1]:
            raise UnreadableSound(f"{name} claims a sample rate of {rate} Hz")

    @abstractmethod
    def _decode(self) -> Iterator[Array]:
        """From the start."""

    def blocks(self) -> Iterator[Array]:
        count = 0
        for block in self._decode():
            if self.subtype in FLOATS and not (np.abs(block) < _HUGE).all():
                raise UnreadableSound(f"{self.name} has samples that are not finite numbers")
            count += len(block)
            yield block
        if count < self.claimed - _SLACK_SECONDS * self.rate:
            held, claimed = count / self.rate, self.claimed / self.rate
            self.shortfall = f"{self.name} is cut short: it holds {held:.1f} s of a length of {claimed:.1f} s"

    def full_scale(self) -> float:
        """Floats may go beyond 1."""
        if self.subtype not in FLOATS:
            return 1.0
        return full_scale_of(max((float(np.abs(block).max()) for block in self.blocks()), default=0.0))

    def unit_blocks(self) -> Iterator[Array]:
        """With a full scale of 1, as integers need."""
        scale = self.full_scale()
        return self.blocks() if scale == 1 else (block / scale for block in self.blocks())
