"""How the times of a recording moved, when `--audio-method=resample` changed its speed."""

from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.warp.speed_change import TimeMap

# A time this near to a recording's end is taken for its length, which tables round and codecs pad.
# Chosen by hand; no measurement is recorded.
_END_SLACK_SECONDS = 0.25
_SAME_SECONDS = 1e-3  # channels whose times differ by less than this, which tables seldom show, agree


class Timing(NamedTuple):
    """How the times of one recording moved when it was warped."""

    rate: int  # in Hz
    seconds: float  # its length before it was warped
    maps: list[TimeMap]  # for each channel, or one for all

    def moved(self, time: float, channel: int | None) -> float:
        """Give the new time, in seconds, of an old one. With no channel, it is the latest in any channel."""
        own = self.maps if channel is None else [self.maps[channel % len(self.maps)]]
        return max(each.moved(time) for each in own)

    def true_time(self, time: float, channel: int | None) -> float:
        """Give the new time as `moved` does, but refuse a moment that is now elsewhere in each channel."""
        latest = self.moved(time, channel)
        is_moment = channel is None and self.maps[1:] and time < self.seconds - _END_SLACK_SECONDS
        if is_moment and latest - min(each.moved(time) for each in self.maps) > _SAME_SECONDS:
            raise VtlnError("its recording's channels now have different speeds, and it names none")
        return latest
