"""The envelope method on one channel of sound that is still arriving.

It takes the steps of `envelope.warped` on a short window that slides over the sound. Each frame is warped
once for good, so a new warp fades in as the frames overlap. The rumble and those frames come out as they do
offline. Only the slow gain that restores the level would need to see further ahead than the delay allows. It
is found from what has come so far, and each block fades in from what the one before expected.
"""

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.warp.envelope import (
    OVERLAP,
    RUMBLE_HOPS,
    AudioWarp,
    Filters,
    at_safe_level,
    filters_of,
    frame_changes,
    frames_of,
    hop_at,
    overlap_add,
    rumble_of,
)

MOST_DELAY_SECONDS = 0.1  # of sound that is ever held back
_UNSETTLED_HOPS = RUMBLE_HOPS + OVERLAP - 1  # at the end of a window, which later sound will still change
# Hops before a block, over which its level is measured too. On AN4's training men, 20 came no nearer to
# `envelope.warped` than this does, but for 1 dB on clipped speech.
_PAST_HOPS = 8


class LiveEnvelope:
    """This warps one channel as it arrives. The result does not depend on how the sound is cut into chunks.

    Args:
        rate: The sample rate, in Hz.
        warp: The first warp, which holds until `move_to` gives another.
    """

    def __init__(self, rate: int, warp: AudioWarp) -> None:
        self._rate, self._hop = rate, hop_at(rate)
        self._window_hops = _PAST_HOPS + int(MOST_DELAY_SECONDS * rate / self._hop)
        self._block_hops = self._window_hops - _PAST_HOPS - _UNSETTLED_HOPS  # that are given out at a time
        self.move_to(warp)
        self._start()

    def _start(self) -> None:
        """Get ready for a new sound, before which there is only padding."""
        self._padding = _PAST_HOPS * self._hop  # the samples of the window that lie before the sound
        self._samples = np.zeros(self._padding)  # the past hops, and then all that is held back
        self._next_frame = _PAST_HOPS - OVERLAP + 1  # the first of the window that is not warped for good
        self._settled = np.zeros((self._window_hops, self._hop), np.float32)  # what those before it add
        self._expected: Array | None = None  # what the last block would have added to the next hop

    @property
    def samples_due(self) -> int:
        """The number of samples that would bring the next block out."""
        return self._window_hops * self._hop - len(self._samples)

    def move_to(self, warp: AudioWarp) -> None:
        """Use another warp for the frames to come."""
        self._filters: Filters | None = None if warp.warp == 1 else filters_of(warp, self._rate)

    def process(self, samples: Array, full_scale: float) -> Array:
        """Take samples `(N,)`, and give those that are ready. Changed peaks stay below `full_scale`."""
        held, blocks = np.concatenate([self._samples, samples]), [np.zeros(0)]
        size, step = self._window_hops * self._hop, self._block_hops * self._hop
        while len(held) >= size:
            blocks.append(self._next_block(held[:size], full_scale))
            held = held[step:]
        self._samples = held if held.base is None else held.copy()  # a view would keep a long chunk in memory
        return np.concatenate(blocks)

    def finish(self, full_scale: float) -> Array:
        """Give all the samples that are held back, as the end of the sound. A new sound may follow."""
        first, end, rest = _PAST_HOPS * self._hop, len(self._samples), np.zeros(0)
        if end > first:
            window = np.pad(self._samples, (0, (self._window_hops + _PAST_HOPS) * self._hop - end))
            self._settled = np.pad(self._settled, ((0, _PAST_HOPS), (0, 0)))
            added = self._added(window, end, full_scale, num_frames=_PAST_HOPS + self._window_hops)
            rest = self._samples[first:] + added.ravel()[: end - first]
        self._start()
        return rest

    def _next_block(self, window: Array, full_scale: float) -> Array:
        """Warp the block that follows the past hops of a full window, and slide the window on."""
        count, hop = self._block_hops, self._hop
        added = self._added(window, len(window), full_scale, num_frames=_PAST_HOPS + count)
        self._expected, self._next_frame = added[count], _PAST_HOPS
        self._settled = np.concatenate([self._settled[count:], np.zeros_like(added[:count])])
        self._padding = max(self._padding - count * hop, 0)
        return window[_PAST_HOPS * hop :][: count * hop] + added[:count].ravel()

    def _added(self, window: Array, end: int, full_scale: float, num_frames: int) -> Array:
        """Compute what to add to each hop of a window after the past ones. Its sound stops at sample `end`.

        The window's first `num_frames` are settled. The others are warped again with the next window.
        """
        hops = window.astype(np.float32).reshape(-1, self._hop)
        if self._filters is None and not self._settled.any():
            return np.zeros_like(hops[_PAST_HOPS:])
        rumble = rumble_of(hops, self._rate, slice(self._padding, end), full_scale)
        old, change = hops - rumble, np.zeros_like(hops)
        if self._filters is not None:
            frames = frame_changes(frames_of(old[self._next_frame :]), self._rate, self._filters)
            count = num_frames - self._next_frame
            overlap_add(frames[:count], self._settled[self._next_frame :])
            overlap_add(frames[count:], change[num_frames:])
        change += self._settled
        change.ravel()[: self._padding] = 0
        new, changed = at_safe_level(old, change, rumble, full_scale)
        added = ((new - hops) * changed[:, None])[_PAST_HOPS:]
        if self._expected is not None:
            added[0] += (self._expected - added[0]) * (1 - np.arange(self._hop) / self._hop)
        return added
