"""A data directory's audio: `wav.scp`, with files or commands, and `segments`."""

import io
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.extraction import Extractor, resample
from kaldi_vtln.kaldi.streams import open_input
from kaldi_vtln.kaldi.text import read_table

_MAX_OVERSHOOT_SECONDS = 0.5  # as in extract-segments


def _decode(rxfilename: str) -> tuple[Array, int]:
    """Samples `(N, channels)` on the scale of 16-bit integers, and their rate."""
    import soundfile

    with open_input(rxfilename) as stream:
        raw = stream.read(8)
        in_archive = stream.seekable() and stream.tell() > 8 and raw.startswith(b"RIFF")
        raw += stream.read(int.from_bytes(raw[4:], "little") if in_archive else -1)
    data = raw.find(b"data", 12, 4096) if raw.startswith(b"RIFF") else -1
    if data > 0 and raw[data + 4 : data + 8] == bytes(4):  # a program that writes to a pipe leaves no length
        raw = raw[: data + 4] + (len(raw) - data - 8).to_bytes(4, "little") + raw[data + 8 :]
    try:
        samples, rate = soundfile.read(io.BytesIO(raw), dtype="float32", always_2d=True)
    except RuntimeError as error:
        raise VtlnError(
            f"{rxfilename} does not give audio: {getattr(error, 'error_string', error)}"
        ) from error
    if not np.isfinite(samples).all():
        raise VtlnError(f"{rxfilename} has samples that are not finite numbers")
    samples *= 32768
    return samples, rate


class AudioTable:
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

    def _segment(self, utterance: str) -> tuple[str, float, float, int]:
        """The recording, start and end in seconds (-1 for its end), and channel."""
        channel = max(self._extractor.framing.channel, 0)
        if self._segments is None:
            return utterance, 0, -1, channel
        try:
            recording, first, last, *rest = self._segments[utterance].split()
            start, end, channel = float(first), float(last), int(rest[0]) if rest else channel
            if channel >= 0 and 0 <= start < 1e9 and (start < end < 1e9 or end == -1):
                return recording, start, end, channel
        except (KeyError, ValueError):
            pass
        raise VtlnError(f"{self._segments_path} has no valid line '{utterance} <recording> <start> <end>'")

    def get(self, utterance: str) -> Callable[[], Array] | None:
        """What reads its samples, if it has any."""
        if self._segments is not None and utterance not in self._segments:
            return None
        return partial(self.samples, utterance) if self._segment(utterance)[0] in self._recordings else None

    def samples(self, utterance: str) -> Array:
        """One channel, at the front end's rate."""
        recording, start, end, channel = self._segment(utterance)
        where = f"{self._wav_scp}, key {recording}"
        try:
            samples, rate = self._decode(self._recordings[recording])
        except VtlnError as error:
            raise VtlnError(f"{where}: {error}") from error
        if channel >= samples.shape[1]:
            raise VtlnError(f"{where}: it has no channel {channel}")
        if end > len(samples) / rate + _MAX_OVERSHOOT_SECONDS:
            raise VtlnError(f"{where}: segment {utterance} ends at {end:g} s, after the recording does")
        samples = samples[int(start * rate + 0.5) : None if end == -1 else int(end * rate + 0.5), channel]
        wanted, framing = round(self._extractor.front_end.sample_rate_hz), self._extractor.framing
        if rate == wanted:
            return samples
        if not (framing.allow_downsample if rate > wanted else framing.allow_upsample):
            raise VtlnError(f"{where}: the audio is at {rate} Hz but the feature config says {wanted} Hz")
        return resample(samples, from_hz=rate, to_hz=wanted)
