"""A data directory's audio: `wav.scp`, with files or commands, and `segments`."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.resampling import resample
from kaldi_vtln.features.samples import INT16_SCALE, scratch_file
from kaldi_vtln.formats.kaldi.streams import open_input
from kaldi_vtln.formats.kaldi.text import read_table
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.sound_files import copied, open_sound

_MAX_OVERSHOOT_SECONDS = 0.5  # of a segment past its recording's end; the default of Kaldi's extract-segments


class Segment(NamedTuple):
    """The part of a recording that an utterance is, as in a line of `segments`.

    Times are in seconds, and an `end` of -1 is the end of the recording. Channels count from 0.
    """

    recording: str
    start: float = 0.0
    end: float = -1.0
    channel: int | None = None

    @classmethod
    def parse(cls, utterance: str, row: str, path: Path) -> "Segment":
        """Parse what follows an utterance's id in `segments`. `path` names that file in an error."""
        try:
            recording, first, last, *rest = row.split()
            start, end, channel = float(first), float(last), int(rest[0]) if rest else None
            if (channel or 0) >= 0 and 0 <= start < 1e9 and (start < end < 1e9 or end == -1):
                return cls(recording, start, end, channel)
        except ValueError:
            pass
        raise VtlnError(f"{path} has no valid line '{utterance} <recording> <start> <end>'")

    def kaldis_channel(self, extractor: Extractor) -> int:
        """Give the channel that Kaldi would read: the segment's, the config's, or else the first."""
        return max(extractor.framing.channel, 0) if self.channel is None else self.channel

    def rows(self, utterance: str, length: int, rate: int) -> slice:
        """Give the segment's slice of a recording that has `length` samples at `rate` Hz."""
        if self.end > length / rate + _MAX_OVERSHOOT_SECONDS:
            raise UnreadableSound(f"segment {utterance} ends at {self.end:g} s, after the recording does")
        return slice(int(self.start * rate + 0.5), None if self.end == -1 else int(self.end * rate + 0.5))


@contextmanager
def open_recording(source: str | Path) -> Iterator[Sound]:
    """Open an entry of `wav.scp`, which may be a command. A `Path` is always a plain file."""
    name = str(source).strip() if isinstance(source, str) else str(source)
    if isinstance(source, Path) or (os.path.isfile(name) and not name.endswith(".gz")):
        with open_sound(Path(name), name) as sound:
            yield sound
        return
    with scratch_file() as copy:
        try:
            with open_input(source) as stream:
                copied(stream, copy)
        except VtlnError as error:
            raise UnreadableSound(str(error)) from error
        with open_sound(copy, "the standard input" if name == "-" else name) as sound:
            yield sound


def _decode(rxfilename: str) -> tuple[Array, int]:
    """Read a whole recording, as samples `(N, channels)` on the scale of 16-bit integers, and their rate."""
    with open_recording(rxfilename) as sound:
        blocks = [np.zeros((0, sound.channels)), *(INT16_SCALE * block for block in sound.blocks())]
        return np.concatenate(blocks, dtype=np.float32), sound.rate


class AudioTable:
    """The audio of stored features, as Kaldi gave it to their extractor."""

    def __init__(self, data_dir: Path, extractor: Extractor) -> None:
        self._wav_scp, self._segments_path = data_dir / "wav.scp", data_dir / "segments"
        if not self._wav_scp.exists():
            raise VtlnError(f"{data_dir} has no wav.scp, and this method needs the audio")
        if extractor.framing.subtract_mean:
            raise VtlnError("the methods on audio do not support a feature config with --subtract-mean=true")
        self._recordings = read_table(self._wav_scp)
        self._segments = read_table(self._segments_path) if self._segments_path.exists() else None
        self._extractor = extractor
        self._decode = lru_cache(1)(_decode)  # the segments of a recording usually come together

    def _segment(self, utterance: str) -> Segment:
        """Give an utterance's segment. Without `segments`, it is the whole recording of that id."""
        if self._segments is None:
            return Segment(utterance)
        return Segment.parse(utterance, self._segments.get(utterance, ""), self._segments_path)

    def get(self, utterance: str) -> Callable[[], Array] | None:
        """Give a function that reads an utterance's samples, or None if it has no audio."""
        if self._segments is not None and utterance not in self._segments:
            return None
        return partial(self.samples, utterance) if self._segment(utterance)[0] in self._recordings else None

    def samples(self, utterance: str) -> Array:
        """Read an utterance's samples, from one channel and at the front end's rate."""
        segment = self._segment(utterance)
        where, channel = f"{self._wav_scp}, key {segment.recording}", segment.kaldis_channel(self._extractor)
        try:
            samples, rate = self._decode(self._recordings[segment.recording])
            rows = segment.rows(utterance, len(samples), rate)
        except VtlnError as error:
            raise VtlnError(f"{where}: {error}") from error
        if channel >= samples.shape[1]:
            raise VtlnError(f"{where}: it has no channel {channel}")
        wanted, framing = round(self._extractor.front_end.sample_rate_hz), self._extractor.framing
        if rate == wanted:
            return samples[rows, channel]
        if not (framing.allow_downsample if rate > wanted else framing.allow_upsample):
            raise VtlnError(f"{where}: the audio is at {rate} Hz but the feature config says {wanted} Hz")
        return resample(samples[rows, channel], from_hz=rate, to_hz=wanted)
