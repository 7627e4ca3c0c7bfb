"""A change of pitch that keeps the formants and the length: pitch-synchronous overlap-add (PSOLA).

Voiced sound is cut into grains of one period each, which are laid down again closer or further apart. The
periods come from each frame's autocorrelation, divided by that of its window.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kaldi_vtln.arrays import Array

# Pitch differs between men, women and children by about this power of the ratio of their formants.
PITCH_POWER = 2.5
_LOWEST_HZ, _HIGHEST_HZ = 65.0, 520.0  # of a voice that is looked for
_NEW_HZ = (55.0, 650.0)  # of one that is made
_HOP_SECONDS, _FRAME_SECONDS = 0.01, 0.045
_HEARD_HZ, _LAG_RATE_HZ = (50.0, 1400.0), 8000  # the band of the autocorrelation, and about its rate
_VOICED, _FAINTEST = 0.42, 3e-4  # the least correlation, and share of the loudest frame's power
_OCTAVE_COST, _UNUSUAL_COST = 0.03, 0.2  # for each octave down; and each beyond half of one from the usual
_USUAL_REACH = 25  # voiced frames to each side
_SLACK = 0.15  # of a period, within which the next grain is placed


def _correlations(samples: Array, rate: int, hop: int) -> tuple[Array, Array, Array]:
    """For a frame round the middle of each hop: `(T, L)`, those L lags in samples, and its power `(T,)`."""
    length = round(_FRAME_SECONDS * rate)
    size, window = 1 << (length + round(rate / _LOWEST_HZ)).bit_length(), np.hanning(length).astype("f4")
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, ((length - hop) // 2, length)), length)
    frames = frames[: len(samples) : hop]
    hz, points = np.fft.rfftfreq(size, 1 / rate), 2 * round(size * _LAG_RATE_HZ / rate / 2)
    spectra = np.fft.rfft((frames - frames.mean(1, keepdims=True)) * window, size)[:, hz < _HEARD_HZ[1]]
    spectra[:, : np.searchsorted(hz, _HEARD_HZ[0])] = 0
    found, own = (np.fft.irfft(np.abs(each) ** 2, points) for each in (spectra, np.fft.rfft(window, size)))
    lags = np.arange(points) * size / points
    kept = (rate / _HIGHEST_HZ <= lags) & (lags <= rate / _LOWEST_HZ)
    return found[:, kept] / (found[:, :1] + 1e-30) * own[0] / own[kept], lags[kept], found[:, 0]


def periods(samples: Array, rate: int, hop: int) -> Array:
    """In samples, for each hop; 0 where the sound is not voiced."""
    correlations, lags, power = _correlations(samples, rate, hop)
    is_peak = np.pad(np.diff(np.sign(np.diff(correlations))) < 0, ((0, 0), (1, 1)))
    scores = np.where(is_peak, np.minimum(correlations, 1), -9) - _OCTAVE_COST * np.log2(lags / lags[0])
    is_loud = power > _FAINTEST * power.max()
    if not (is_clear := is_loud & (scores.max(1) > _VOICED)).any():
        return np.zeros(len(power))
    # The usual period is that of the moments around, since another voice may have the next turn.
    (clear,) = is_clear.nonzero()
    best = np.pad(lags[scores.argmax(1)[clear]], _USUAL_REACH, mode="reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(best, 2 * _USUAL_REACH + 1), axis=1)
    octaves = np.log2(lags / np.interp(np.arange(len(power)), clear, usual)[:, None])
    scores -= _UNUSUAL_COST * np.maximum(np.abs(octaves) - 0.5, 0)
    found = np.where(is_loud & (scores.max(1) > _VOICED - 0.1), lags[scores.argmax(1)], 0)
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(found, 2), 5), axis=1)


def _marks(samples: Array, period_at: Array) -> list[int]:
    """One in each period of voiced sound. They spread from its highest peak, each like its neighbour."""
    edge = int(period_at.max())
    if len(samples) <= 2 * edge:
        return []
    first = edge + int(np.abs(samples[edge:-edge]).argmax())
    marks = [first]
    for direction in (-1, 1):
        mark = first
        while True:
            period = int(period_at[mark])
            half, slack, guess = period // 2, max(1, int(_SLACK * period)), mark + direction * period
            if min(mark, guess - slack) < half or max(mark, guess + slack) + half > len(samples):
                break
            near = samples[guess - slack - half : guess + slack + half]
            mark = guess - slack + int(np.correlate(near, samples[mark - half : mark + half]).argmax())
            marks.append(mark)
    return sorted(marks)


def _rise(length: int) -> Array:
    return np.sin(np.pi / 2 / length * np.arange(length)) ** 2


def _respaced(samples: Array, marks: list[int], rate: int, factor: float) -> Array:
    """The samples with new grains from the first mark to the last. The old sound fades out and in there."""
    new, spacings = samples.copy(), np.diff(marks)
    wanted = np.clip(spacings / factor, rate / _NEW_HZ[1], rate / _NEW_HZ[0])
    cycles = np.append(0, np.cumsum(spacings / wanted))
    places = np.interp(np.linspace(0, cycles[-1], max(round(cycles[-1]), 1) + 1), cycles, marks)
    nearest = np.interp(places, marks, np.arange(len(marks))).round().astype(int).tolist()
    new[marks[0] : marks[-1]] = 0
    for (start, end), (one, other) in zip(
        pairwise(places.round().astype(int)), pairwise(nearest), strict=True
    ):
        old, next_old = marks[one], marks[other]
        length = min(end - start, spacings[min(one, len(spacings) - 1)], len(samples) - old, next_old)
        rise = _rise(length)
        new[start : start + length] += (1 - rise) * samples[old : old + length]
        new[end - length : end] += rise * samples[next_old - length : next_old]
    return new


def _stretches(is_voiced: Array, factors: Array) -> Iterator[slice]:
    """Of voiced samples that have one factor, other than 1."""
    wanted = np.where(is_voiced, factors, 1)
    edges = [0, *(1 + np.flatnonzero(np.diff(wanted))).tolist(), len(wanted)]
    return (slice(start, end) for start, end in pairwise(edges) if wanted[start] != 1)


def pitch_change(samples: Array, rate: int, factors: Array) -> Array:
    """What to add to samples `(N,)` to multiply their pitch by `factors` `(N,)`."""
    change, hop = np.zeros_like(samples), round(_HOP_SECONDS * rate)
    if len(samples) < hop or (factors == 1).all():
        return change
    period_at = periods(samples, rate, hop).repeat(hop)[: len(samples)]
    for own in _stretches(period_at > 0, factors):
        if len(marks := _marks(samples[own], period_at[own])) > 1:
            change[own] = _respaced(samples[own], marks, rate, factors[own.start]) - samples[own]
    return change
