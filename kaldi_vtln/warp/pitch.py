"""A change of pitch that keeps the formants and the length: pitch-synchronous overlap-add (PSOLA).

Voiced sound is cut into grains of one period each, which are laid down again closer or further apart. The
periods come from each frame's autocorrelation, divided by that of its window.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from kaldi_vtln.arrays import Array

# No measurement is recorded for any of these values.
# Pitch differs between men, women and children by about this power of the ratio of their formants.
PITCH_POWER = 2.5
_LOWEST_HZ = 65.0  # the lowest pitch that is looked for
_HIGHEST_HZ = 520.0  # and the highest
_NEW_HZ = (55.0, 650.0)  # the range of a pitch that is made
_HOP_SECONDS = 0.01  # between the frames of the pitch tracker
_FRAME_SECONDS = 0.045  # the length of each
_ANALYSED_HZ = (50.0, 1400.0)  # the band that the autocorrelation is taken of
_LAG_RATE_HZ = 8000  # about the rate at which its lags are sampled
_VOICED = 0.42  # the correlation, less its costs, above which a frame is clearly voiced
_VOICED_MARGIN = 0.1  # how much lower it may be, once the usual period is known
_FAINTEST = 3e-4  # share of the loudest frame's power that a voiced frame must exceed
_OCTAVE_COST = 0.03  # taken from a correlation for each octave down
_UNUSUAL_COST = 0.2  # and for each octave from the usual period, beyond the first half
_USUAL_REACH = 25  # clearly voiced frames to each side, whose median is the usual period
_SLACK = 0.15  # share of a period by which a pitch mark may lie from where it is expected


def _correlations(samples: Array, rate: int, hop: int) -> tuple[Array, Array, Array]:
    """Compute the normalised autocorrelation of a frame round the middle of each hop.

    Returns:
        The correlations `(T, L)`, their L lags in samples, and each frame's power `(T,)`.
    """
    length = round(_FRAME_SECONDS * rate)
    size, window = 1 << (length + round(rate / _LOWEST_HZ)).bit_length(), np.hanning(length).astype("f4")
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, ((length - hop) // 2, length)), length)
    frames = frames[: len(samples) : hop]
    hz, points = np.fft.rfftfreq(size, 1 / rate), 2 * round(size * _LAG_RATE_HZ / rate / 2)
    spectra = np.fft.rfft((frames - frames.mean(1, keepdims=True)) * window, size)[:, hz < _ANALYSED_HZ[1]]
    spectra[:, : np.searchsorted(hz, _ANALYSED_HZ[0])] = 0
    found, own = (np.fft.irfft(np.abs(each) ** 2, points) for each in (spectra, np.fft.rfft(window, size)))
    lags = np.arange(points) * size / points
    kept = (rate / _HIGHEST_HZ <= lags) & (lags <= rate / _LOWEST_HZ)
    return found[:, kept] / (found[:, :1] + 1e-30) * own[0] / own[kept], lags[kept], found[:, 0]


def periods(samples: Array, rate: int, hop: int) -> Array:
    """Track the pitch period, in samples, for each hop. It is 0 where the sound is not voiced."""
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
    found = np.where(is_loud & (scores.max(1) > _VOICED - _VOICED_MARGIN), lags[scores.argmax(1)], 0)
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(found, 2), 5), axis=1)


def _marks(samples: Array, period_at: Array) -> list[int]:
    """Place a pitch mark in each period of voiced samples, given the period at every sample.

    The first is at the highest peak. The marks spread from there, each to where the waveform is most like
    that at its neighbour.
    """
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
    """Make a fade from 0 towards 1, which is half a Hann window."""
    return np.sin(np.pi / 2 / length * np.arange(length)) ** 2


def _respaced(samples: Array, marks: list[int], rate: int, factor: float) -> Array:
    """Multiply the pitch by `factor` from the first mark to the last, by laying the grains down again.

    The old sound fades out at the first mark, and in again at the last.
    """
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


def _voiced_runs(is_voiced: Array, factors: Array) -> Iterator[slice]:
    """Give the runs of voiced samples that have one pitch factor, other than 1."""
    wanted = np.where(is_voiced, factors, 1)
    edges = [0, *(1 + np.flatnonzero(np.diff(wanted))).tolist(), len(wanted)]
    return (slice(start, end) for start, end in pairwise(edges) if wanted[start] != 1)


def pitch_change(samples: Array, rate: int, factors: Array) -> Array:
    """Compute what to add to samples `(N,)` in order to multiply their pitch by `factors` `(N,)`."""
    change, hop = np.zeros_like(samples), round(_HOP_SECONDS * rate)
    if len(samples) < hop or (factors == 1).all():
        return change
    period_at = periods(samples, rate, hop).repeat(hop)[: len(samples)]
    for own in _voiced_runs(period_at > 0, factors):
        if len(marks := _marks(samples[own], period_at[own])) > 1:
            change[own] = _respaced(samples[own], marks, rate, factors[own.start]) - samples[own]
    return change
