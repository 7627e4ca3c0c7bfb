"""Keeping a sound track on the clock of its file, by which subtitles and other annotations count.

A video's sound may start after its picture, and a track may have gaps. Its frames' time stamps show both.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import Any

# A frame that is further than this from its place is out of step. It is the default of `min_hard_comp` in
# FFmpeg's resampler, and well above the rounding of time stamps and the delay of any codec.
_TOLERANCE_SECONDS = 0.1
# In these formats the clock may be set anew, as where two recordings were joined. FFmpeg's own program takes
# a jump of more than 10 s for that (`dts_delta_threshold`).
_RESETTING_FORMATS = ("mpegts", "mpeg", "ogg")
_LONGEST_GAP_SECONDS = 10.0
_MOST_SILENCE_SECONDS = 6 * 3600.0  # in all; a limit, so that a damaged time stamp cannot fill the disk


def lead_seconds(container: Any, stream: Any, first: Any) -> float:
    """Give the time from the start of a file to the `first` frame of its sound.

    The file starts with its earliest track, as in a player. If that is the sound, the result is 0, whatever
    its time stamps say of the encoder's delay.
    """
    if first.time is None or stream.start_time is None:
        return 0.0
    starts = {
        each.index: float(each.start_time * each.time_base)
        for each in container.streams
        if each.start_time is not None and each.time_base and each.type in ("audio", "video")
    }
    if (earliest := min(starts.values())) >= starts[stream.index]:
        return 0.0
    return max(first.time - earliest, 0.0)


class TrackClock:
    """Finds the silence that belongs before and between the frames of one of PyAV's audio streams.

    Attributes:
        first_reset: The time in seconds at which the time stamps first jumped in a way that no silence makes
            up for, or None. It is sure only once `with_gaps` has ended.
    """

    def __init__(self, container: Any, stream: Any) -> None:
        self._container, self._stream = container, stream
        self._may_reset = container.format.name in _RESETTING_FORMATS
        self.first_reset: float | None = None

    def with_gaps(self, frames: Iterable[Any]) -> Iterator[Any]:
        """Yield the frames, and before each one that comes late, the seconds of silence as a float."""
        origin, elapsed, silence = None, 0.0, 0.0
        padded: Iterable[Any] = chain(frames, [None])
        for frame, following in pairwise(padded):
            gap = jump = 0.0
            if origin is None and frame.time is not None:
                gap = jump = 0.0 if elapsed else lead_seconds(self._container, self._stream, frame)
                origin = frame.time - elapsed - gap
            elif origin is not None and (jump := _jump(frame, following, origin + elapsed)):
                gap = 0.0 if self._may_reset and jump > _LONGEST_GAP_SECONDS else jump
            if 0 < gap <= _MOST_SILENCE_SECONDS - silence:
                yield gap
                elapsed, silence = elapsed + gap, silence + gap
            elif jump and origin is not None:
                origin += jump
                self.first_reset = elapsed if self.first_reset is None else self.first_reset
            elapsed += frame.samples / frame.sample_rate
            yield frame


def _jump(frame: Any, following: Any, expected: float) -> float:
    """Give the seconds by which a frame is later than `expected`, or 0 if it is in step.

    The `following` frame must bear it out, since a single time stamp may be damaged.
    """
    if frame.time is None or following is None or following.time is None:
        return 0.0
    own = frame.time - expected
    next_one = following.time - expected - frame.samples / frame.sample_rate
    is_borne_out = abs(next_one - own) < abs(own) / 2 or 0 < own < next_one
    return own if abs(own) > _TOLERANCE_SECONDS and is_borne_out else 0.0
