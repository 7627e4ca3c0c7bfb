"""Decoding any sound file that FFmpeg plays, through PyAV."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, groupby, pairwise
from typing import IO, Any

import av
import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.blocks import BLOCK_SAMPLES
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound
from kaldi_vtln.formats.sound.track_clock import TrackClock, lead_seconds

_CONTAINERS_WITH_LENGTH = {"mov", "matroska", "asf", "nistsphere", "flac", "wv", "ape"}
_SUBTYPES = {"pcm_s32": "PCM_32", "pcm_f32": "FLOAT", "pcm_f64": "DOUBLE"}  # FFmpeg's codec: libsndfile's
# A file is damaged if more than this cannot be decoded. A stream that was cut or joined has a broken frame at
# each seam, and must pass. Chosen by hand; no measurement is recorded.
_MOST_LOST_SECONDS = 0.1
_AMR_FRAME_SECONDS = 0.02  # fixed by the codec
_TAGS = (b"ID3", b"TAG", b"APETAG")  # how packets start that hold metadata and no audio


class FfmpegSound(Sound):
    """A sound file that FFmpeg decodes. Only its first audio track is read.

    Silence stands for the time before a late track starts, and for its gaps, so that times stay true.

    Args:
        file: The open file, which must be able to seek.
        name: What messages call it.
        links: The byte at which each of the files starts that were joined to make this one.
        to_the_end: Whether a WAV file's samples run to the end of the file, whatever its header says.
    """

    def __init__(self, file: IO[bytes], name: str, links: list[int], *, to_the_end: bool) -> None:
        # A playlist may name other files or addresses. With no protocol allowed, none is opened.
        self._options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if to_the_end else {})
        self._file, self.name, self._links = file, name, list(pairwise([*links, None]))
        with self._opened(*self._links[0]) as (container, stream):
            first = next(self._frames(container, stream), None)
            if first is None:
                raise UnreadableSound(f"{name} does not give audio: it has no samples")
            otherwise = "PCM_24" if first.format.name.startswith("s32") else "PCM_16"
            subtype = _SUBTYPES.get(stream.codec_context.name[:7], otherwise)
            if seconds := _claimed_seconds(container, stream):
                seconds += lead_seconds(container, stream, first)
            claimed = round(seconds * first.sample_rate)
            super().__init__(name, first.sample_rate, len(first.layout.channels), subtype, claimed)
            self._layout = first.layout
            if (tracks := len(container.streams.audio)) > 1:
                self.shortfall = f"{name} has {tracks} audio tracks, and only the first is read"

    @contextmanager
    def _opened(self, start: int | None, end: int | None) -> Iterator[tuple[Any, Any]]:
        """Open a range of the file's bytes, and yield PyAV's container and its first audio stream."""
        self._file.seek(first := start or 0)
        file = io.BytesIO(self._file.read(end - first if end else -1)) if start or end else self._file
        try:
            # Up to version 16, PyAV crashes on FLV if these are passed as `options`.
            with av.open(file, "r", container_options=self._options, metadata_errors="ignore") as container:
                if not container.streams.audio:
                    raise UnreadableSound(f"{self.name} does not give audio: it has no audio track")
                if container.streams.audio[0].codec_context is None:
                    raise UnreadableSound(f"{self.name} does not give audio: its codec is not known")
                yield container, container.streams.audio[0]
        except UnreadableSound:
            raise
        except (av.FFmpegError, OSError, ValueError) as error:
            cause = str(getattr(error, "strerror", None) or error)
            cause = "its format is not known, or it is damaged" if cause.startswith("Invalid data") else cause
            raise UnreadableSound(f"{self.name} does not give audio: {cause}") from error

    def _frames(self, container: Any, stream: Any) -> Iterator[Any]:
        """Decode a stream's frames, passing over bad packets. It is an error if too much is lost."""
        seconds, read_bytes, lost_bytes = 0.0, 0, 0
        codec = _decoder_of(stream)
        for packet in container.demux(stream):
            try:
                frames = codec.decode(packet)
            except av.FFmpegError:
                if codec.name.startswith("amr"):  # FFmpeg does not decode its frames of comfort noise
                    yield _silent_amr_frame(codec)
                    continue
                if seconds > 0 and not bytes(packet).startswith(_TAGS):
                    lost_bytes += packet.size
                continue
            read_bytes += packet.size
            seconds += sum(frame.samples / frame.sample_rate for frame in frames)
            yield from frames
        if (lost := seconds * lost_bytes / max(read_bytes, 1)) > _MOST_LOST_SECONDS:
            raise UnreadableSound(f"{self.name} is damaged: about {lost:.1f} s of it cannot be decoded")

    def _all_frames(self) -> Iterator[Any]:
        """Decode the frames of each of the joined files in turn. A float is so many seconds of silence."""
        for link in self._links:
            with self._opened(*link) as (container, stream):
                clock = TrackClock(container, stream)
                for frame in clock.with_gaps(self._frames(container, stream)):
                    if not isinstance(frame, float):
                        frame.pts = None  # or the resampler would fill or refuse a jump
                    yield frame
                if clock.first_reset is not None and container.streams.video:
                    self.shortfall = (
                        f"the clock of {self.name} jumps at {clock.first_reset:.1f} s, "
                        "so later times in its sound may not be those of its picture"
                    )

    def _decode(self) -> Iterator[Array]:
        """Yield blocks of samples. Joined parts all get the rate and the channels of the first."""
        for form, frames in groupby(self._all_frames(), _form_of):
            yield from (self._converted if form else self._silence)(frames)

    def _silence(self, gaps: Iterator[Any]) -> Iterator[Array]:
        """Yield blocks of zeros for some gaps, which are in seconds."""
        for left in range(round(sum(gaps) * self.rate), 0, -BLOCK_SAMPLES):
            yield np.zeros((min(left, BLOCK_SAMPLES), self.channels), self.dtype)

    def _converted(self, frames: Iterator[Any]) -> Iterator[Array]:
        """Yield blocks of samples from frames that all have one form."""
        kind = "dbl" if self.dtype == "float64" else "flt"
        resampler: Any = av.AudioResampler(kind, self._layout, self.rate, BLOCK_SAMPLES)
        try:
            for block in chain.from_iterable(map(resampler.resample, chain(frames, [None]))):
                samples = np.frombuffer(block.planes[0], self.dtype, block.samples * self.channels)
                yield samples.reshape(-1, self.channels).copy()
        except av.FFmpegError as error:
            raise UnreadableSound(f"{self.name} does not give audio: {error.strerror}") from error


def _form_of(frame: Any) -> tuple[int, str, str] | None:
    """Give a frame's rate, channels and sample format, or None for a stretch of silence."""
    return None if isinstance(frame, float) else (frame.sample_rate, frame.layout.name, frame.format.name)


def _decoder_of(stream: Any) -> Any:
    """Give the decoder for a stream: FFmpeg's choice, except that Speex goes to libspeex where there is one.

    FFmpeg's own decoder turns wide-band Speex into noise in the builds of PyAV 13 to 15, which have libspeex.
    """
    own = stream.codec_context
    if own.name != "speex" or "libspeex" not in av.codecs_available:
        return own
    codec: Any = av.CodecContext.create("libspeex", "r")
    codec.extradata, codec.sample_rate = own.extradata, own.sample_rate
    codec.layout = "stereo" if own.channels == 2 else "mono"
    return codec


def _silent_amr_frame(codec: Any) -> Any:
    """Make one frame of silence, in place of an AMR frame that cannot be decoded."""
    zeros = np.zeros((1, round(_AMR_FRAME_SECONDS * codec.sample_rate)), np.float32)
    frame = av.AudioFrame.from_ndarray(zeros, "fltp", "mono")
    frame.sample_rate = codec.sample_rate
    return frame


def _claimed_seconds(container: Any, stream: Any) -> float:
    """Give the length that a file's header claims for an audio stream, or 0 if it claims none."""
    if (kind := container.format.name.split(",")[0]) not in _CONTAINERS_WITH_LENGTH:
        return 0.0
    if stream.duration and kind != "asf":  # which gives each stream the length of the whole file
        return float(stream.duration * stream.time_base)
    if len(container.streams) > 1:  # the container's length may be that of another stream
        return 0.0
    end = float((stream.duration or 0) * stream.time_base) or (container.duration or 0) / av.time_base
    return max(end - max(container.start_time or 0, 0) / av.time_base, 0.0)
