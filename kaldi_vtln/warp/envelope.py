"""The warp of sound itself: each short spectrum is multiplied by its warped envelope over its own.

Pitch and timing stay as they are. The envelope is the power under triangular filters that are just wide
enough to blur the harmonics. That is what a front end measures, so the features of the result come close to
warped ones. A gain also changes its neighbours' envelope, so the gains are corrected a few times.
"""

import importlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from kaldi_vtln.arrays import Array, running
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.blocks import with_margins
from kaldi_vtln.features.front_end import FrontEnd, hz_to_mel, mel_to_hz
from kaldi_vtln.warp.pitch import PITCH_POWER, pitch_change
from kaldi_vtln.warp.warp_functions import DEFAULT_WARP_FUNCTION, warped_hz

PASSBAND = 0.95  # of half the sample rate. Above it a recorder's filter falls off, which must not move down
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
_REACH_SECONDS = _HOP_SECONDS * _OVERLAP / 2  # of a frame, to each side
_HOPS_AT_ONCE, _IN_CACHE = 1536, 2**17  # the second counts samples of frames
_MOST_UNLIKE = 1e-5  # share of a channel's energy; rounding a quieter copy leaves about this much
_SCIPY_ABOVE_HZ = 16000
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
    power = np.square(spectra.real)
    power += np.square(spectra.imag)
    power *= 1 / np.maximum(power.max(1, keepdims=True), 1e-30)
    power += _RANGE
    wanted = np.log(power @ filters.warped)
    log_gains = wanted - np.log(power @ filters.own)
    for _ in range(_ITERS - 1):
        reached = log_gains.clip(-_MOST_GAIN, _MOST_GAIN) @ filters.to_bins
        np.exp(reached, out=reached)
        reached *= power
        log_gains += (wanted - np.log(reached @ filters.own)) @ filters.blur
    gains = log_gains.clip(-_MOST_GAIN, _MOST_GAIN) / 2 @ filters.to_bins
    np.exp(gains, out=gains)
    gains *= np.sqrt(np.einsum("tb->t", power) / np.einsum("tb,tb->t", power * gains, gains))[:, None]
    return gains


def _runs(turns: Sequence[Turn], times: Array) -> Iterator[tuple[AudioWarp, slice]]:
    """Runs of frames that have one warp. A frame that only touches a turn belongs to the nearest.

    Where turns overlap, a frame belongs to the one that it lies deepest in.
    """
    distances = np.array([np.maximum(turn.start - times, times - turn.end) for turn in turns])
    nearest = np.where(distances.min(0) < _REACH_SECONDS, distances.argmin(0), -1)
    for first, end in pairwise([0, *(1 + np.flatnonzero(np.diff(nearest))).tolist(), len(times)]):
        if nearest[first] >= 0 and (warp := turns[nearest[first]].warp).warp != 1:
            yield warp, slice(first, end)


@lru_cache(8)
def _transforms(hop: int, rate: int) -> tuple[Any, Array, Array]:
    """The FFT's module, and the windows before and after it. scipy's is quicker, but slow to import."""
    window = np.hanning(_OVERLAP * hop + 1)[:-1].astype(np.float32)
    fft = importlib.import_module("scipy.fft") if rate > _SCIPY_ABOVE_HZ else np.fft
    return fft, window, window * (hop / (window @ window))


def _change(hops: Array, start: float, rate: int, turns: Sequence[Turn]) -> Array:
    """What the warps add to samples `(H, hop)` that begin at `start` seconds."""
    hop, count = hops.shape[1], len(hops) - _OVERLAP + 1
    size, change, (fft, before, after) = _OVERLAP * hop, np.zeros_like(hops), _transforms(hop, rate)
    frames, batch = (
        np.lib.stride_tricks.sliding_window_view(hops.ravel(), size)[::hop],
        max(_IN_CACHE // size // 16, 1) * 16,
    )
    padded = np.zeros((batch, size // 2 + 1), np.complex64)
    for warp, rows in _runs(turns, start + (np.arange(count) + _OVERLAP / 2) * hop / rate):
        filters = _filters(warp, rate, size)
        padded[:, (bins := len(filters.own)) :] = 0
        for first in range(rows.start, rows.stop, batch):
            spectra = np.ascontiguousarray(
                fft.rfft(frames[first : rows.stop][:batch] * before)[:, :bins], np.complex64
            )
            length = len(spectra)
            np.multiply(spectra, _gains(spectra, filters) - 1, out=padded[:length, :bins])
            added = fft.irfft(padded[:length], size)
            added *= after
            for part in range(_OVERLAP):
                change[first + part :][:length] += added[:, part * hop : (part + 1) * hop]
    return change


@lru_cache(8)
def _kernel(reach: int) -> Array:
    return np.hanning(2 * reach + 3)[1:-1] / (reach + 1)


def _averaged(values: Array, reach: int) -> Array:
    return np.convolve(values, _kernel(reach), "same")


def _energies(hops: Array) -> Array:
    return _averaged(np.einsum("hn,hn->h", hops, hops).astype(float), _LEVEL_HOPS) + 1e-30


def _at_safe_level(old: Array, change: Array) -> tuple[Array, Array]:
    """`old + change` at the level of `old`, with a smooth dip round any peak that would clip.

    Also which of the hops are changed at all.
    """
    changed, wanted, hop = np.einsum("hn,hn->h", change, change) > 0, _energies(old), old.shape[1]
    new, ramps = old + change, np.array([np.ones(hop), np.arange(hop) / hop], np.float32)
    for _ in range(_LEVEL_ROUNDS):
        gains = 1 + _averaged(np.sqrt(wanted / _energies(new)) - 1, _LEVEL_HOPS).astype(np.float32)
        lines = np.column_stack([gains, np.diff(gains, append=gains[-1])])
        new *= lines @ ramps
        changed |= (lines != [1, 0]).any(1)
        if max(new.max(), -new.min()) <= _CEILING:
            break
        peaks = np.abs(new) * changed[:, None]
        excess = running(np.maximum, 1 - _CEILING / np.maximum(peaks.ravel(), _CEILING), hop // 4)
        if not (dips := _averaged(excess, hop // 4).reshape(old.shape)).any():
            break
        new *= 1 - dips
        changed |= dips.any(1)
    return new, changed


def _scale_between(one: Array, other: Array) -> float:
    """If `other` is only `one` at another level, as in most stereo files of one microphone; or else 0."""
    cross, first, second = (
        np.einsum("hn,hn->h", *pair).sum(dtype=float) for pair in ((one, other), (one, one), (other, other))
    )
    return float(cross / first) if cross**2 > (1 - _MOST_UNLIKE) * first * second else 0.0


def _pitch_change(hops: Array, start: float, rate: int, turns: Sequence[Turn], own: slice) -> Array:
    """What it adds to samples `(H, hop)`. Blocks are apart, so `own` keeps its pitch at its very ends."""
    factors, hop = np.ones(len(hops)), hops.shape[1]
    for warp, rows in _runs(turns, start + (np.arange(len(hops)) + 0.5) * hop / rate):
        factors[rows] = warp.warp**PITCH_POWER
    factors = factors.repeat(hop)
    change = np.zeros(hops.size, np.float32)
    change[own] = pitch_change(hops.ravel()[own], rate, factors[own])
    return change.reshape(hops.shape)


def warped(
    blocks: Iterable[Array],
    rate: int,
    turns: Sequence[Turn],
    full_scale: float = 1.0,
    *,
    moves_pitch: bool = False,
) -> Iterator[Array]:
    """Blocks `(N, channels)`, to as many samples. Outside the turns, and at warp 1, they are the same."""
    hop = int(_FAST_SIZES[np.abs(_FAST_SIZES - _HOP_SECONDS * rate).argmin()])
    margin, size = _MARGIN_HOPS * hop, hop * _HOPS_AT_ONCE
    starts, ends = np.reshape([(turn.start, turn.end) for turn in turns], (-1, 2)).T
    for start, length, samples in with_margins(blocks, size, margin):
        first, last = (start - margin) / rate, (start + length + margin) / rate
        near = [turns[index] for index in np.flatnonzero((starts < last) & (ends > first)).tolist()]
        out, own = samples[margin : margin + length].copy(), slice(margin, margin + length)
        previous: tuple[list[Turn], Array, Array] | None = None
        for channel, column in enumerate(samples.T):
            if not (here := [turn for turn in near if turn.channel in (None, channel)]):
                continue
            hops = np.zeros((-(-len(column) // hop), hop), np.float32)
            np.divide(column, full_scale, out=hops.ravel()[: len(column)], casting="same_kind")
            if previous and previous[0] == here and (scale := _scale_between(previous[1], hops)):
                change = scale * previous[2]
            else:
                change = _change(hops, first, rate, here)
                change.ravel()[: max(margin - start, 0)] = 0
                if moves_pitch:
                    change += _pitch_change(hops + change, first, rate, here, own)
                previous = here, hops, change
            new, changed = _at_safe_level(hops, change)
            new *= full_scale
            where = True if changed.all() else changed.repeat(hop)[own]
            np.copyto(out[:, channel], new.ravel()[own], where=where)
        yield out
