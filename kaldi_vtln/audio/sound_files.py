"""Reading and writing sound files, through libsndfile. Samples are `(N, channels)`, and full scale is 1."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.audio.blocks import BLOCK_SAMPLES, scratch_file
from kaldi_vtln.audio.envelope import Turn, warped
from kaldi_vtln.audio.repairs import (
    HEAD_BYTES,
    LARGEST_WAV,
    copied,
    is_chained_ogg,
    missing_length,
    unmeasured_mp3,
)
from kaldi_vtln.errors import VtlnError

READ_SUFFIXES = (
    *(".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3"),
    *(".aif", ".aiff", ".aifc", ".au", ".caf", ".sph", ".w64", ".rf64"),
)
OTHER_SUFFIXES = (".m4a", ".m4b", ".mp4", ".aac", ".wma", ".amr", ".3gp", ".webm", ".mkv", ".mov", ".ape")
RATES_HZ = (4000, 384_000)
_BITS = {"PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "FLOAT": 32, "DOUBLE": 64}
_FLOATS = ("FLOAT", "DOUBLE")
_HUGE = 1e12


class UnreadableSound(VtlnError):
    """Says why one recording cannot be used."""


def is_sound_file(path: Path) -> bool:
    """By its name. Some such files cannot be read, which must be said."""
    return path.suffix.lower() in READ_SUFFIXES + OTHER_SUFFIXES


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, TypeError) as error:  # libsndfile's, and soundfile's for a file called .raw
        cause = str(getattr(error, "error_string", error)).rstrip(".")
        if Path(name).suffix.lower() in OTHER_SUFFIXES:
            cause = "this format is not supported; convert it to WAV or FLAC, as ffmpeg can"
        raise UnreadableSound(f"{name} does not give audio: {cause}") from error


class Sound:
    """An open file. `subtype` is the sample format of a WAV file that loses nothing of it."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self.name, self.rate, self.channels = file, name, file.samplerate, file.channels
        self.subtype = file.subtype if file.subtype in _BITS else "PCM_16"
        if not RATES_HZ[0] <= self.rate <= RATES_HZ[1]:
            raise UnreadableSound(f"{name} claims a sample rate of {self.rate} Hz")

    def blocks(self) -> Iterator[Array]:
        exact = "float64" if self.subtype in ("PCM_32", "DOUBLE") else "float32"
        with _blaming(self.name):
            while len(block := self._file.read(BLOCK_SAMPLES, exact, always_2d=True)):
                if self.subtype in _FLOATS and not (np.abs(block) < _HUGE).all():
                    raise UnreadableSound(f"{self.name} has samples that are not finite numbers")
                yield block

    def full_scale(self) -> float:
        """Floats may go beyond 1. Call this before `blocks`."""
        if self.subtype not in _FLOATS:
            return 1.0
        peak = max((float(np.abs(block).max()) for block in self.blocks()), default=0.0)
        self._file.seek(0)
        return full_scale_of(peak)

    def unit_blocks(self) -> Iterator[Array]:
        """With a full scale of 1, as integers need."""
        scale = self.full_scale()
        return (block / scale for block in self.blocks())

    def write(self, file: Path | IO[bytes], blocks: Iterable[Array], subtype: str | None = None) -> int:
        """A WAV file of other samples, with this one's rate and channels; and their number."""
        import soundfile

        subtype = subtype or self.subtype
        bits = _BITS[subtype]
        size = self._file.frames * self.channels * bits // 8  # a stream of unknown length claims 2**63
        kind = "RF64" if LARGEST_WAV < size < 2**60 else "WAV"
        target = os.fsencode(file) if isinstance(file, Path) else file
        try:
            with soundfile.SoundFile(target, "w", self.rate, self.channels, subtype, format=kind) as out:
                for block in blocks:
                    out.write(block if subtype in _FLOATS else to_integers(block, bits) << (32 - bits))
                return out.frames
        except RuntimeError as error:
            raise OSError(f"the audio of {self.name} could not be stored; is the disk full?") from error


def full_scale_of(peak: float) -> float:
    """Of floats with this peak. Kaldi's are on the scale of 16-bit integers."""
    return max(peak, 32768.0 if peak > 16 else 1.0)


def to_integers(samples: Array, bits: int) -> Array:
    """libsndfile would round down, and so not give back the integers that it read."""
    scale = 2.0 ** (bits - 1)
    return np.rint(samples.astype(float) * scale).clip(-scale, scale - 1).astype(np.int32)


@contextmanager
def open_sound(source: Path | IO[bytes], name: str) -> Iterator[Sound]:
    import soundfile

    class InOrder(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            """Otherwise soundfile seeks after each read, which garbles an MP3 file."""
            return False

    with ExitStack() as stack:
        stream, path = source, None
        if isinstance(stream, Path):
            try:
                path, stream = os.fsencode(stream), stack.enter_context(open(stream, "rb"))
                if not stream.seekable() or missing_length(os.pread(stream.fileno(), HEAD_BYTES, 0)):
                    path, stream = None, copied(stream, stack.enter_context(scratch_file()))
            except OSError as error:
                raise UnreadableSound(f"cannot read {name}: {error.strerror}") from error
        with _blaming(name):
            file = stack.enter_context(InOrder(path or stream))
            if file.format in ("MP3", "OGG"):
                file.close()
                if file.format == "OGG" and is_chained_ogg(stream):
                    raise UnreadableSound(
                        f"{name} is several Ogg streams end to end; convert it to WAV or FLAC"
                    )
                pipe = stack.enter_context(unmeasured_mp3(stream)) if file.format == "MP3" else None
                if pipe is None:
                    stream.seek(0)
                file = stack.enter_context(InOrder(path or stream if pipe is None else pipe))
        yield Sound(file, name)


def write_warped(sound: Sound, turns: Sequence[Turn], file: Path | IO[bytes], *, sixteen_bits: bool) -> int:
    """The number of samples."""
    if sixteen_bits:
        return sound.write(file, warped(sound.unit_blocks(), sound.rate, turns), "PCM_16")
    full_scale = sound.full_scale()
    return sound.write(file, warped(sound.blocks(), sound.rate, turns, full_scale))
