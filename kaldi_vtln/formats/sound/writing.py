"""Writing sound files, through libsndfile."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.formats.sound.sound import BITS, FLOATS, Sound

LARGEST_WAV_BYTES = 2**32 - 2**16  # of samples; a WAV header counts bytes in 32 bits
_MOST_FLAC_CHANNELS = 8
LOSSLESS = ("WAV", "WAVEX", "RF64", "W64", "FLAC", "AIFF", "AU", "CAF", "NIST")  # libsndfile's containers


class Encoding(NamedTuple):
    """The container and the sample format of a file to write, by libsndfile's names for them."""

    container: str
    subtype: str

    @classmethod
    def of(cls, sound: Sound, container: str = "WAV") -> "Encoding":
        """Choose the sample format of a container that loses least of the sound."""
        import soundfile

        if container == "FLAC" and sound.channels > _MOST_FLAC_CHANNELS:
            raise OSError(f"{sound.name} has more channels than FLAC can hold")
        return cls(container, sound.subtype if soundfile.check_format(container, sound.subtype) else "PCM_24")


KALDI_WAV = Encoding("WAV", "PCM_16")


def write_sound(
    file: Path | IO[bytes], blocks: Iterable[Array], rate: int, channels: int, encoding: Encoding
) -> None:
    """Write blocks of samples `(N, channels)`, whose full scale is 1. A failure is an `OSError`."""
    import soundfile

    (container, subtype), bits = encoding, BITS[encoding.subtype]
    target: Path | IO[bytes] | bytes | str = file
    if isinstance(file, Path):
        target = os.fsencode(file) if os.name == "posix" else str(file)
    try:
        with soundfile.SoundFile(target, "w", rate, channels, subtype, format=container) as out:
            for block in blocks:
                out.write(block if subtype in FLOATS else _to_integers(block, bits))
            if container in ("WAV", "WAVEX") and out.frames * channels * bits // 8 > LARGEST_WAV_BYTES:
                raise OSError("a recording is too long for a WAV file; ask for FLAC")
    except RuntimeError as error:
        raise OSError("the audio could not be stored; is the disk full?") from error


def _to_integers(samples: Array, bits: int) -> Array:
    """Round samples to integers of so many bits, clipped, and aligned as libsndfile takes them.

    libsndfile itself would round down, and so not give back the integers that it read.
    """
    scale = 2 ** (bits - 1)
    scaled = np.multiply(samples, scale, dtype=samples.dtype if bits <= 24 else float)
    np.rint(scaled, out=scaled).clip(-scale, scale - 1, out=scaled)
    return scaled.astype(np.int16) if bits == 16 else scaled.astype(np.int32) << (32 - bits)
