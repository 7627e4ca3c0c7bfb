"""Whatever FFmpeg plays, through PyAV."""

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

_MEASURED = {"mov", "matroska", "asf", "nistsphere", "flac", "wv", "ape"}  # containers that know their length
_SUBTYPES = {"pcm_s32": "PCM_32", "pcm_f32": "FLOAT", "pcm_f64": "DOUBLE"}
_MOST_LOST_SECONDS = 0.1  # a stream that was cut or joined has a broken frame at each seam
_AMR_FRAME_SECONDS = 0.02
_TAGS = (b"ID3", b"TAG", b"APETAG")


class FfmpegSound(Sound):
    """`links` says where the files start that were joined to make this one.

    With `to_the_end`, a WAV file's samples run to the end of the file, whatever its header says.
    """

    def __init__(self, file: IO[bytes], name: str, links: list[int], *, to_the_end: bool) -> None:
        # A playlist may name other files or addresses. With no protocol allowed, none is opened.
        self._options = {"protocol_whitelist": "none"} | ({"ignore_length": "1"} if to_the_end else {})
        self._file, self.name, self._links = file, name, list(pairwise([*links, None]))
        with self._opened(*self._links[0]) as (container, stream):
            first = next(self._frames(container, stream), None)
            if first is None:
                raise UnreadableSound(f"{name} does not give audio: it has no samples")
            subtype = _SUBTYPES.get(
                stream.codec_context.name[:7], "PCM_24" * first.format.name.startswith("s32")
            )
            claimed = round(_seconds(container, stream) * first.sample_rate)
            super().__init__(name, first.sample_rate, len(first.layout.channels), subtype, claimed)
            self._layout = first.layout
            if (tracks := len(container.streams.audio)) > 1:
                self.shortfall = f"{name} has {tracks} audio tracks, and only the first is read"

    @contextmanager
    def _opened(self, start: int | None, end: int | None) -> Iterator[tuple[Any, Any]]:
        self._file.seek(first := start or 0)
        file = io.BytesIO(self._file.read(end - first if end else -1)) if start or end else self._file
        try:
            with av.open(file, "r", options=self._options, metadata_errors="ignore") as container:
                if not container.streams.audio:
                    raise UnreadableSound(f"{self.name} does not give audio: it has no audio track")
                yield container, container.streams.audio[0]
        except UnreadableSound:
            raise
        except (av.FFmpegError, OSError, ValueError) as error:
            cause = str(getattr(error, "strerror", None) or error)
            cause = "its format is not known, or it is damaged" if cause.startswith("Invalid data") else cause
            raise UnreadableSound(f"{self.name} does not give audio: {cause}") from error

    def _frames(self, container: Any, stream: Any) -> Iterator[Any]:
        seconds, read_bytes, lost_bytes = 0.0, 0, 0
        codec = stream.codec_context
        for packet in container.demux(stream):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                if codec.name.startswith("amr"):  # FFmpeg does not decode its frames of comfort noise
                    yield _silence(codec)
                    continue
                lost_bytes += packet.size * (seconds > 0 and not bytes(packet).startswith(_TAGS))
                continue
            read_bytes += packet.size
            seconds += sum(frame.samples / frame.sample_rate for frame in frames)
            yield from frames
        if (lost := seconds * lost_bytes / max(read_bytes, 1)) > _MOST_LOST_SECONDS:
            raise UnreadableSound(f"{self.name} is damaged: about {lost:.1f} s of it cannot be decoded")

    def _all_frames(self) -> Iterator[Any]:
        for link in self._links:
            with self._opened(*link) as opened:
                for frame in self._frames(*opened):
                    frame.pts = None  # or the resampler would fill or refuse a jump
                    yield frame

    def _decode(self) -> Iterator[Array]:
        """Parts that were joined may differ in rate and channels. They all get those of the first."""
        kind = "dbl" if self.dtype == "float64" else "flt"
        parts = groupby(
            self._all_frames(), lambda each: (each.sample_rate, each.layout.name, each.format.name)
        )
        for _, frames in parts:
            resampler: Any = av.AudioResampler(kind, self._layout, self.rate, BLOCK_SAMPLES)
            try:
                for block in chain.from_iterable(map(resampler.resample, chain(frames, [None]))):
                    samples = np.frombuffer(block.planes[0], self.dtype, block.samples * self.channels)
                    yield samples.reshape(-1, self.channels).copy()
            except av.FFmpegError as error:
                raise UnreadableSound(f"{self.name} does not give audio: {error.strerror}") from error


def _silence(codec: Any) -> Any:
    """An AMR frame of it."""
    zeros = np.zeros((1, round(_AMR_FRAME_SECONDS * codec.sample_rate)), np.float32)
    frame = av.AudioFrame.from_ndarray(zeros, "fltp", "mono")
    frame.sample_rate = codec.sample_rate
    return frame


def _seconds(container: Any, stream: Any) -> float:
    """That its header promises, or 0."""
    if container.format.name.split(",")[0] not in _MEASURED:
        return 0.0
    if stream.duration:
        return float(stream.duration * stream.time_base)
    return (container.duration or 0) / av.time_base * (len(container.streams) == 1)
