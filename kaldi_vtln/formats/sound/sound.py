"""An open sound file, whichever library decodes it. Samples are `(N, channels)`, and full scale is 1."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.samples import RATES_HZ, full_scale_of

BITS = {"PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 32, "DOUBLE": 64}  # in a sample of each subtype
FLOATS = ("FLOAT", "DOUBLE")
_HUGE = 1e12  # times full scale; a float sample of this size is damage
# A file may be this much shorter than its header claims, because of a codec's delay and padding.
# Chosen by hand; no measurement is recorded.
_SLACK_SECONDS = 0.25


class UnreadableSound(VtlnError):
    """An error that says why one recording cannot be used."""


class Sound(ABC):
    """An open sound file, whose samples are read a block at a time.

    Attributes:
        name: What messages call it.
        rate: Its sample rate in Hz.
        channels: Its number of channels.
        subtype: libsndfile's name for the sample format of a WAV file that would lose nothing of it.
        claimed: The number of samples in each channel according to its header, or 0 if that does not say.
        shortfall: What the file lacked, if anything. It is sure only once `blocks` has ended.
        container: libsndfile's name for the file's format, or empty if FFmpeg reads it.
    """

    container = ""

    def __init__(self, name: str, rate: int, channels: int, subtype: str, claimed: int = 0) -> None:
        self.name, self.rate, self.channels, self.claimed = name, rate, channels, claimed
        self.subtype, self.shortfall = subtype if subtype in BITS else "PCM_16", ""
        self.dtype = "float64" if self.subtype in ("PCM_32", "DOUBLE") else "float32"
        if not RATES_HZ[0] <= rate <= RATES_HZ[1]:
            raise UnreadableSound(f"{name} claims a sample rate of {rate} Hz")

    @abstractmethod
    def _decode(self) -> Iterator[Array]:
        """Yield blocks of samples from the start of the file, unchecked."""

    def blocks(self) -> Iterator[Array]:
        """Yield blocks `(N, channels)` from the start, and set `shortfall` if the file ends early."""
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
        """Find the value that stands for full scale. It is 1, but a file of floats may go beyond that."""
        if self.subtype not in FLOATS:
            return 1.0
        return full_scale_of(max((float(np.abs(block).max()) for block in self.blocks()), default=0.0))

    def unit_blocks(self) -> Iterator[Array]:
        """Yield the blocks scaled to a full scale of 1, so that they can be stored as integers."""
        scale = self.full_scale()
        return self.blocks() if scale == 1 else (block / scale for block in self.blocks())
