"""The warp of sound itself: each short spectrum is multiplied by its warped envelope over its own.

Pitch and timing stay as they are. The envelope is the power under triangular filters that are just wide
enough to blur the harmonics. That is what a front end measures, so the features of the result come close to
warped ones. A gain also changes its neighbours' envelope, so the gains are corrected a few times.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.audio.blocks import with_margins
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.families.warp_functions import DEFAULT_WARP_FUNCTION, warped_hz
from kaldi_vtln.features.front_end import FrontEnd, hz_to_mel, mel_to_hz
from kaldi_vtln.features.speech import running

PASSBAND = (
    0.95  # of half the sample rate. Above it a recorder's filter falls off, and that must not move down
)
DEFAULT_BAND_HZ = FrontEnd.low_freq_hz, PASSBAND * FrontEnd.sample_rate_hz / 2
_NARROWEST_HZ = 1000.0
_HOP_SECONDS, _OVERLAP = 0.008, 4
_REACH_HZ, _REACH_MEL = 175.0, 80.0  # of a filter to each side: the greater. Less would move a child's pitch
_FILTERS_PER_REACH, _ITERS = 2, 3
_EMPHASIS_HZ = 77.0  # above which Kaldi's pre-emphasis rises
_RANGE, _MOST_GAIN = 1e-12, 9.0  # of a spectrum's power that is looked at; the log of a gain in power
_CEILING = 0.98  # of full scale
_LEVEL_HOPS, _LEVEL_ROUNDS = 4, 3  # to each side; of making up for what limiting the peaks has taken
_MARGIN_HOPS = _OVERLAP + _LEVEL_ROUNDS * (2 * _LEVEL_HOPS + 2)
_SAMPLES_AT_ONCE = 2**16
_FAST_SIZES = np.unique([2**a * 3**b * 5**c for a in range(13) for b in range(4) for c in range(3)])


class AudioWarp(NamedTuple):
    """What lies outside `band_hz` is not moved."""

    warp: float
    band_hz: tuple[float, float] = DEFAULT_BAND_HZ
    function: str = DEFAULT_WARP_FUNCTION

    def checked(self) -> "AudioWarp":
        """For one that a user gave."""
        if isinstance(self.warp, bool) or not isinstance(self.warp, Real):
            raise VtlnError(f"a warp is a number, not {self.warp!r}")
        low, high = self.band_hz
        if not (0 <= low < high - _NARROWEST_HZ and high < 1e6):
            raise VtlnError(f"a band of {low:g} to {high:g} Hz is too narrow to warp, or is not a band")
        warped_hz(np.zeros(1), self.warp, FrontEnd(), self.function)
        return AudioWarp(float(self.warp), (float(low), float(high)), self.function)


class Turn(NamedTuple):
    """Where a warp holds, in seconds. With no `channel`, it is for all."""

    warp: AudioWarp
    start: float = 0.0
    end: float = np.inf
    channel: int | None = None


class _Filters(NamedTuple):
    """For the B bins of a spectrum up to the top of the band, and P places in the band."""

    own: Array  # `(B, P)`: from power to the envelope
    warped: Array  # `(B, P)`: to the envelope that is wanted
    blur: Array  # `(P, P)`
    to_bins: Array  # `(P, B)`


def _reach_hz(hz: Array) -> Array:
    return np.maximum(
        _REACH_HZ, mel_to_hz(hz_to_mel(hz) + _REACH_MEL / 2) - mel_to_hz(hz_to_mel(hz) - _REACH_MEL / 2)
    )


def _triangles(hz: Array, centres: Array, reaches: Array) -> Array:
    weights = np.maximum(1 - np.abs(hz[:, None] - centres) / reaches, 0)
    return weights / weights.sum(0)


@lru_cache(64)
def _filters(warp: AudioWarp, rate: int, size: int) -> _Filters:
    hz, high = np.fft.rfftfreq(size, 1 / rate), min(warp.band_hz[1], PASSBAND * rate / 2)
    hz, low = hz[hz <= high + 1e-6], min(warp.band_hz[0], high / 2)
    steps = np.cumsum(_FILTERS_PER_REACH * hz[1] / _reach_hz(hz))
    places = np.interp(np.linspace(steps[0], steps[-1], round(steps[-1]) + 1), steps, hz)
    front_end = FrontEnd(
        sample_rate_hz=max(2.0 * high, FrontEnd.sample_rate_hz), low_freq_hz=low, high_freq_hz=high
    )
    sources = np.where(places > low, warped_hz(places, warp.warp, front_end, warp.function), places)
    stretch, reaches = (
        np.gradient(sources, places).clip(min(1, 1 / warp.warp), max(1, 1 / warp.warp)),
        _reach_hz(places),
    )
    own, moved = _triangles(hz, places, reaches), _triangles(hz, sources, reaches * stretch)
    to_bins = np.array([np.interp(hz, places, unit) for unit in np.eye(len(places))])
    # Power is averaged after pre-emphasis, as in a front end. A flat spectrum stays flat.
    emphasised = (each * (hz[:, None] ** 2 + _EMPHASIS_HZ**2) for each in (own, moved))
    parts = (*(each / each.sum(0) for each in emphasised), to_bins @ own, to_bins)
    return _Filters(*(each.astype(np.float32) for each in parts))


def _gains(spectra: Array, filters: _Filters) -> Array:
    """`(T, B)`, in amplitude. They keep each frame's energy."""
    power = np.square(spectra.real) + np.square(spectra.imag)
    power = np.maximum(power / np.maximum(power.max(1, keepdims=True), 1e-30), _RANGE)
    wanted = np.log(power @ filters.warped)
    log_gains = wanted - np.log(power @ filters.own)
    for remaining in reversed(range(_ITERS)):
        gains = np.exp(log_gains.clip(-_MOST_GAIN, _MOST_GAIN) @ filters.to_bins)
        reached = power * gains
        if remaining:
            log_gains += (wanted - np.log(reached @ filters.own)) @ filters.blur
    return np.sqrt(gains * (power.sum(1) / reached.sum(1))[:, None])


def _owners(turns: Sequence[Turn], times: Array) -> Iterator[tuple[AudioWarp, Array]]:
    """Each warp's frames. A frame that only touches a turn belongs to the nearest."""
    reach = _HOP_SECONDS * _OVERLAP / 2
    near = [turn for turn in turns if turn.start - reach < times[-1] and turn.end + reach > times[0]]
    if not near:
        return
    distances = np.array([np.maximum(turn.start - times, times - turn.end) for turn in near])
    nearest = np.where(distances.min(0) < reach, distances.argmin(0), -1)
    for index, turn in enumerate(near):
        if turn.warp.warp != 1 and len(rows := np.flatnonzero(nearest == index)):
            yield turn.warp, rows


def _change(hops: Array, start: float, rate: int, turns: Sequence[Turn]) -> Array:
    """What the warps add to samples `(H, hop)` that begin at `start` seconds."""
    hop, count = hops.shape[1], len(hops) - _OVERLAP + 1
    size, change = _OVERLAP * hop, np.zeros_like(hops)
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    frames = np.lib.stride_tricks.sliding_window_view(hops.ravel(), size)[::hop]
    for warp, rows in _owners(turns, start + (np.arange(count) + _OVERLAP / 2) * hop / rate):
        filters = _filters(warp, rate, size)
        spectra = np.fft.rfft(frames[rows] * window)[:, : len(filters.own)].astype(np.complex64, copy=False)
        added = np.fft.irfft(spectra * (_gains(spectra, filters) - 1), size)
        added *= window * (hop / (window @ window))
        for part in range(_OVERLAP):
            change[rows + part] += added[:, part * hop : (part + 1) * hop]
    return change


def _averaged(values: Array, reach: int) -> Array:
    return np.convolve(values, np.hanning(2 * reach + 3)[1:-1] / (reach + 1), "same")


def _level_gains(old: Array, new: Array) -> Array:
    """`(H, hop)`: they change slowly, and give `new` the level of `old`."""
    before, after = (
        _averaged(np.einsum("hn,hn->h", each, each, dtype=float), _LEVEL_HOPS) for each in (old, new)
    )
    gains = 1 + _averaged(np.sqrt((before + 1e-30) / (after + 1e-30)) - 1, _LEVEL_HOPS).astype(np.float32)
    ramp = np.arange(old.shape[1], dtype=np.float32) / old.shape[1]
    return gains[:, None] + np.diff(gains, append=gains[-1])[:, None] * ramp


def _safe_gains(old: Array, change: Array) -> Array:
    """`(H, hop)`: they restore the level, and dip smoothly round any peak that would clip.

    Away from any change they are exactly 1.
    """
    new, gains, reach = old + change, np.ones_like(old), old.shape[1] // 4
    for _ in range(_LEVEL_ROUNDS):
        gains *= _level_gains(old, new * gains)
        peaks = np.abs(new * gains) * (change.any(1) | (gains != 1).any(1))[:, None]
        if peaks.max() <= _CEILING:
            break
        excess = running(np.maximum, 1 - _CEILING / np.maximum(peaks.ravel(), _CEILING), reach)
        gains *= 1 - _averaged(excess, reach).reshape(old.shape)
    return gains


def warped(
    blocks: Iterable[Array], rate: int, turns: Sequence[Turn], full_scale: float = 1.0
) -> Iterator[Array]:
    """Blocks `(N, channels)`, to as many samples. Outside the turns, and at warp 1, they are the same."""
    hop = int(_FAST_SIZES[np.abs(_FAST_SIZES - _HOP_SECONDS * rate).argmin()])
    margin, size = _MARGIN_HOPS * hop, hop * max(_SAMPLES_AT_ONCE // hop, 8 * _MARGIN_HOPS)
    for start, length, samples in with_margins(blocks, size, margin):
        out, own = samples[margin : margin + length].copy(), slice(margin, margin + length)
        for channel, column in enumerate(samples.T):
            hops = np.pad((column / full_scale).astype(np.float32), (0, -len(column) % hop)).reshape(-1, hop)
            here = [turn for turn in turns if turn.channel in (None, channel)]
            if (change := _change(hops, (start - margin) / rate, rate, here)).any():
                change.ravel()[: max(margin - start, 0)] = 0
                out[:, channel] += full_scale * change.ravel()[own]
                out[:, channel] *= _safe_gains(hops, change).ravel()[own]
        yield out
