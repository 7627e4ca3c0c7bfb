"""Opening sound files: plain WAV directly, most others through libsndfile, and the rest through FFmpeg."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from io import FileIO
from pathlib import Path
from typing import IO, Any

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.blocks import BLOCK_SAMPLES
from kaldi_vtln.features.samples import INT16_SCALE, SampleFile, scratch_file
from kaldi_vtln.formats.sound.headers import (
    CHUNKED_FORMATS,
    Extent,
    PlainWav,
    extent_of_samples,
    is_measured_mp3,
    ogg_links,
    plain_wav,
)
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound

# A file with one of these suffixes is meant as audio, so the user is told if it cannot be read.
_SOUNDS = """.wav .wave .flac .ogg .oga .opus .spx .mp3 .mp2 .aif .aiff .aifc .au .caf .sph .wv1 .wv2 .shn
    .w64 .rf64 .raw .pcm .m4a .m4b .mp4 .aac .ac3 .wma .wmv .amr .awb .3gp .3ga .gsm .webm .weba .mka .mkv
    .mov .avi .ape .wv"""
# A file with one of these is not audio, and need not be opened to find that out.
_OTHERS = """.txt .lab .phn .wrd .textgrid .eaf .cha .rttm .ctm .stm .csv .tsv .json .jsonl .xml .html .md
    .pdf .doc .docx .xls .xlsx .png .jpg .jpeg .gif .npy .npz .pt .pkl .mat .h5 .parquet .ark .scp .zip .tar
    .gz .tgz .bz2 .xz .7z .py .sh"""
SOUND_SUFFIXES = frozenset(_SOUNDS.split())
_OTHER_SUFFIXES = frozenset(_OTHERS.split())
_TEXT_HEADED = (b"NIST_1A", b"#!AMR")  # how the sound files start whose headers look like text
_UNKNOWN_LENGTH = 2**60  # samples; libsndfile reports more than this when it does not know
_MOST_UNREAD_BYTES = 2**14  # the room that is allowed for tags after the samples


class PlainWavSound(Sound):
    """A whole WAV file of 16-bit samples, which are read with no library. Most corpora consist of such."""

    container, coding = "WAV", "PCM_16"

    def __init__(self, file: IO[bytes], name: str, header: PlainWav) -> None:
        super().__init__(name, header.rate, header.channels, self.coding, header.num_samples)
        self._file, self._start = file, header.start

    def _integers(self, first: int, end: int) -> Array:
        """Read the samples `(N, channels)` from `first` up to `end`, as they are stored."""
        width = 2 * self.channels
        try:
            self._file.seek(self._start + width * first)
            data = self._file.read(width * (end - first))
        except OSError as error:
            raise UnreadableSound(f"cannot read {self.name}: {error.strerror}") from error
        if len(data) < width * (end - first):
            raise UnreadableSound(f"{self.name} was cut short while it was being read")
        return np.ndarray((end - first, self.channels), "<i2", data)

    def _decode(self) -> Iterator[Array]:
        for first in range(0, self.claimed, BLOCK_SAMPLES):
            yield self._integers(first, min(first + BLOCK_SAMPLES, self.claimed)) / np.float32(INT16_SCALE)

    def channel(self, number: int) -> SampleFile:
        """Give one channel on the scale of 16-bit integers, to be read straight from the open file."""
        return SampleFile(
            lambda first, end: self._integers(first, end)[:, number].astype(np.float32), range(self.claimed)
        )


class LibsndfileSound(Sound):
    """A sound file that libsndfile decodes.

    `extent` is from `extent_of_samples`, or None. The attribute `coding` is libsndfile's name for the file's
    own sample format, which may be compressed.
    """

    def __init__(self, file: IO[bytes], name: str, extent: Extent | None) -> None:
        self._file, self.name, self._extent = file, name, extent
        with self._opened() as opened:
            claimed = opened.frames if opened.frames < _UNKNOWN_LENGTH else 0
            super().__init__(name, opened.samplerate, opened.channels, opened.subtype, claimed)
            self.container, self.coding = opened.format, opened.subtype
        if extent and extent.missing > 1:
            self.shortfall = f"{name} is cut short: its header gives a length of {extent.missing} bytes more"

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """Open the file with soundfile, at its start.

        libsndfile gets a file descriptor where there is one, since an interrupt in a callback to Python would
        be lost.
        """
        self._file.seek(0)
        has_descriptor = os.name == "posix" and isinstance(self._file, FileIO)
        try:
            source = os.dup(self._file.fileno()) if has_descriptor else self._file
            with _unseeking_class()(source, "r") as opened:
                yield opened
        except (RuntimeError, TypeError) as error:  # libsndfile's, and soundfile's for a file called .raw
            cause = str(getattr(error, "error_string", error)).rstrip(".")
            raise UnreadableSound(f"{self.name} does not give audio: {cause}") from error

    def _decode(self) -> Iterator[Array]:
        with self._opened() as opened:
            while len(block := opened.read(BLOCK_SAMPLES, self.dtype, always_2d=True)):
                yield block
            place = self._file.tell()
        unread = self._file.seek(0, os.SEEK_END) - place
        if self._extent is None and unread > _MOST_UNREAD_BYTES:
            raise UnreadableSound(f"{self.name} has {unread} bytes beyond the length that its header gives")


@cache
def _unseeking_class() -> Any:
    """Make a subclass of `SoundFile` that never seeks. soundfile is imported only on the first call."""
    import soundfile

    class InOrder(soundfile.SoundFile):  # type: ignore[misc]
        """A sound file that is read only in order."""

        def seekable(self) -> bool:
            """Deny it, or soundfile would seek after each read, which garbles an MP3 file."""
            return False

    return InOrder


def _decoder(file: IO[bytes], name: str) -> Sound:
    """Open a file as plain WAV, or else with libsndfile if that would read all of it, or with FFmpeg.

    FFmpeg gets WAV files whose header claims too little, MP3 files of unstated length, chained Ogg streams,
    MPEG audio in another container, and whatever libsndfile refuses.
    """
    file.seek(0)
    if not (start := file.read(4)):  # PyAV would print a traceback
        raise UnreadableSound(f"{name} does not give audio: it is empty")
    if start == b"RIFF" and (header := plain_wav(file)):
        return PlainWavSound(file, name, header)
    extent = extent_of_samples(file) if start in CHUNKED_FORMATS else None
    links = ogg_links(file) if start == b"OggS" else [0]
    is_stale = bool(extent and extent.unlisted)
    if is_stale and start == b"FORM":  # FFmpeg would believe this header too
        is_stale, extent = False, None
    is_guessed = start.startswith((b"ID3", b"\xff")) and not is_measured_mp3(file)
    if not (is_stale or is_guessed or links[1:]):
        with suppress(UnreadableSound):
            sound = LibsndfileSound(file, name, extent)
            if sound.container == "MP3" or not sound.coding.startswith("MPEG"):
                return sound
    try:
        from kaldi_vtln.formats.sound.ffmpeg import FfmpegSound
    except ImportError as error:
        raise UnreadableSound(f"{name} needs PyAV to be read ({error}); run `pip install av`") from error
    return FfmpegSound(file, name, links, to_the_end=is_stale)


@contextmanager
def open_sound(source: Path | IO[bytes], name: str) -> Iterator[Sound]:
    """Open a sound file, or a stream that can seek. `name` is what messages call it.

    The format is known by the contents, not by the suffix.
    """
    with ExitStack() as stack:
        if isinstance(source, Path):
            try:
                source = stack.enter_context(open(source, "rb", buffering=0))
                if not source.seekable():
                    source = copied(source, stack.enter_context(scratch_file()))
            except OSError as error:
                raise UnreadableSound(f"cannot read {name}: {error.strerror}") from error
        yield _decoder(source, name)


def copied(stream: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """Copy a stream's audio to the file `copy`, which can be read at any place, and return that file.

    From the middle of an archive, one WAV file is copied. Otherwise, all the rest of the stream is.
    """
    head = stream.read(8)
    if stream.seekable() and stream.tell() > 8 and head.startswith(b"RIFF"):
        copy.write(head + stream.read(int.from_bytes(head[4:], "little")))
    else:
        copy.write(head)
        shutil.copyfileobj(stream, copy)
    return copy


def is_sound_file(path: Path) -> bool:
    """Tell whether a file is audio: by its suffix or, if that says nothing, by trying to open it."""
    suffix = path.suffix.lower()
    if suffix in SOUND_SUFFIXES or suffix in _OTHER_SUFFIXES or not os.path.isfile(path):
        return suffix in SOUND_SUFFIXES
    with suppress(OSError, UnreadableSound):
        with open(path, "rb") as file:
            head = file.read(512)
        if head.startswith(_TEXT_HEADED) or any(byte < 9 for byte in head):
            with open_sound(path, str(path)):
                return True
    return False
