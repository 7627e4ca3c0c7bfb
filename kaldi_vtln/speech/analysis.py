"""How a speaker was recorded: the pauses, the usable band and the noise."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_vtln.arrays import Array, starts_of
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.speech.band import log_channels, usable_band
from kaldi_vtln.speech.bursts import (
    MARGIN_FRAMES,
    SMOOTHING_REACH,
    Burst,
    Loudness,
    are_loudest,
    at_usual_shift,
    find_bursts,
    first_maxima,
    levels,
    rows_of,
    running,
    smoothed,
)
from kaldi_vtln.speech.tones import without_tones
from kaldi_vtln.speech.utterances import Utterance

SURVEY_FRAMES = 60_000  # of a speaker's speech are looked at
_QUIET_SHARE = 0.1  # of the frames of bursts, with their margins, stand for the noise
_FEWEST_FOR_A_BAND = 50  # frames of speech
_TIGHT, _LOOSE = 0.3, 0.5  # shares of pause between which the speaker's mean gives way to that of the bursts
_CLEAN, _NOISY = 4.0, 3.0  # levels of speech over noise between which subtraction fades in
_OVERSUBTRACTION, _LEAST_GAIN = 1.2, 0.08
_LEAST_CONTRAST = 1.0
_FRAMES_AT_ONCE, _LEVELS_AT_ONCE, _SUMMED_AT_ONCE = 8192, 2**15, 2048
_Item = TypeVar("_Item")


@dataclass(frozen=True, eq=False)
class Noise:
    """Steady noise, and its subtraction. It fills the valleys of the spectrum, which no warp explains."""

    front_end: FrontEnd
    band: Band
    mean: Array  # `(D,)` of the stored features in pauses
    strength: float  # 0 for clean speech, which is left as it is

    def removed(self, feats: Array) -> Array:
        if not self.strength:
            return feats
        blocks = np.array_split(feats, 1 + len(feats) // _FRAMES_AT_ONCE)
        return np.concatenate([block + self._change(block) for block in blocks])

    def _change(self, feats: Array) -> Array:
        front_end, band = self.front_end, self.band
        above = log_channels(feats, front_end) - log_channels(self.mean[None], front_end)
        change = self._log_gains(above[:, band.channels]) / np.float32(front_end.to_log_power)
        change = change @ front_end.from_channels[:, band.channels].T.astype(np.float32)
        if (column := front_end.energy_column) is not None:
            change[:, column] = self._log_gains(feats[:, column] - self.mean[column])
        return change

    def _log_gains(self, above: Array) -> Array:
        power = smoothed(np.exp(above.clip(-30, 30)), self.front_end.in_frames(SMOOTHING_REACH))
        return np.float32(self.strength) * np.log((1 - _OVERSUBTRACTION / power).clip(_LEAST_GAIN, 1))


@dataclass(frozen=True, eq=False)
class Conditions:
    """Means are `(D,)`, of the stored features."""

    noise: Noise
    share: float  # of each burst that counts as speech
    loudness: Loudness
    least_level: float  # of a frame that is not buried in the noise
    mean: Array  # of the speech
    clean_mean: Array  # of the same, without the noise
    unpaused: Moments  # what CMVN would find without the long pauses
    bursts: dict[str, list[Burst]]  # of the utterances that were looked at

    @property
    def band(self) -> Band:
        return self.noise.band

    def speech_rows(self, utterance: Utterance, *, however_faint: bool = False) -> Array:
        if utterance.voiced is not None:
            return np.flatnonzero(utterance.voiced)
        level = levels(utterance.feats, self.noise.front_end)
        if (bursts := self.bursts.get(utterance.key)) is None:
            (bursts,) = _bursts_of([utterance.feats], [level], self.noise.front_end)
        own = [each for each in bursts if however_faint or self.loudness.owns(each)]
        rows = rows_of(level, own, self.share)
        return rows if however_faint else rows[level[rows] > self.least_level]


class _Piece(NamedTuple):
    feats: Array
    level: Array
    burst: Burst | None
    voiced: Array | None = None  # in its place, where a VAD chose the frames


class Heard(NamedTuple):
    """What a survey looked at."""

    feats: Array  # of the speaker's own bursts, end to end, and without the noise
    rows: Array  # of the speech among them
    phases: Array  # of those rows, counted from the loudest frame of their burst


def _in_batches(items: Iterable[_Item], length: Callable[[_Item], int]) -> Iterator[list[_Item]]:
    batch: list[_Item] = []
    longest = 0
    for item in items:
        longest = max(longest, length(item))
        if batch and longest * (len(batch) + 1) > _LEVELS_AT_ONCE:
            yield batch
            batch, longest = [], length(item)
        batch.append(item)
    yield from [batch] * bool(batch)


def _bursts_of(feats: list[Array], levels_of: list[Array], front_end: FrontEnd) -> list[list[Burst]]:
    """Of each utterance. A tone or music cuts one in two, so it is no part of any burst, floor or peak."""
    stretches = without_tones(feats, front_end)
    tracks = (
        at_usual_shift(level[each], front_end)
        for level, own in zip(levels_of, stretches, strict=True)
        for each in own
    )
    found = (bursts for batch in _in_batches(tracks, len) for bursts in find_bursts(batch))
    return [[burst.within(each, front_end) for each in own for burst in next(found)] for own in stretches]


def _pieces(utterances: Iterable[Utterance], front_end: FrontEnd) -> Iterator[tuple[Utterance, list[_Piece]]]:
    margin = front_end.in_frames(MARGIN_FRAMES)
    for batch in _in_batches(utterances, lambda each: len(each.feats)):
        levels_of = [levels(utterance.feats, front_end) for utterance in batch]
        unmarked = [n for n, each in enumerate(batch) if each.voiced is None]
        found = iter(
            _bursts_of([batch[n].feats for n in unmarked], [levels_of[n] for n in unmarked], front_end)
        )
        for utterance, level in zip(batch, levels_of, strict=True):
            feats, pieces = utterance.feats, []
            if utterance.voiced is None:
                for burst in next(found):
                    own = slice(burst.start, burst.end)
                    part = feats[own] if 4 * (burst.end - burst.start) > len(feats) else feats[own].copy()
                    pieces.append(_Piece(part, level[own], burst))
            elif (near := running(np.maximum, utterance.voiced.astype(bool), margin)).any():
                pieces.append(_Piece(feats[near], level[near], None, utterance.voiced[near]))
            yield utterance, pieces


def _joined(pieces: list[_Piece], share: float) -> tuple[Array, Array, Array, Array]:
    """End to end: the features, their levels, the rows of speech, and the phases of those."""
    feats = np.concatenate([piece.feats[: 2 * SURVEY_FRAMES] for piece in pieces])
    level = np.concatenate([piece.level[: 2 * SURVEY_FRAMES] for piece in pieces])
    lengths = np.minimum([len(piece.level) for piece in pieces], 2 * SURVEY_FRAMES)
    starts = starts_of(lengths)[:-1]
    is_speech = are_loudest(level, starts, lengths, share)
    for piece, start, length in zip(pieces, starts.tolist(), lengths.tolist(), strict=True):
        if piece.voiced is not None:
            is_speech[start : start + length] = piece.voiced[:length]
    (rows,) = is_speech.nonzero()
    return feats, level, rows, rows - first_maxima(level, starts, lengths).repeat(lengths)[rows]


def survey(
    utterances: Iterable[Utterance], moments: Moments, front_end: FrontEnd, share: float
) -> tuple[Conditions, Heard]:
    """`moments` are those of the user's CMVN. They stand in for what there is no speech to measure."""
    pieces: list[_Piece] = []
    bursts, seen, held = {}, 0, 0
    for utterance, own in _pieces(utterances, front_end):
        bursts[utterance.key] = [piece.burst for piece in own if piece.burst]
        pieces += own
        seen, held = seen + len(utterance.feats), held + sum(len(piece.feats) for piece in own)
        if held >= SURVEY_FRAMES:
            break
    loudness = Loudness.of([piece.burst for piece in pieces if piece.burst])
    pieces = [piece for piece in pieces if not piece.burst or loudness.owns(piece.burst)]
    starts = starts_of([len(piece.feats) for piece in pieces])
    kept = pieces[: starts.searchsorted(SURVEY_FRAMES)]
    feats, level, loud, phases = _joined(kept, share) if kept else np.zeros((4, 0), np.intp)
    if not len(loud):
        silence = Noise(front_end, front_end.whole_band, moments.mean, 0.0)
        nothing = Heard(np.zeros((0, front_end.dim), np.float32), *np.zeros((2, 0), np.intp))
        return Conditions(
            silence, share, loudness, -np.inf, moments.mean, moments.mean, moments, bursts
        ), nothing
    paused = float(np.interp(1 - starts[-1] / seen, [_TIGHT, _LOOSE], [0, 1]))
    mean = _mean_of(feats, loud)
    noise, least = _noise(feats, level, loud, mean, front_end), -np.inf
    if noise.strength and any(piece.burst for piece in kept):
        floor = levels(noise.mean[None], front_end)[0]
        least = float(min(floor + _LEAST_CONTRAST, np.median(level[loud]) - 1e-3))  # at most half is dropped
        stand_out = level[loud] > least
        loud, phases = loud[stand_out], phases[stand_out]
        mean = _mean_of(feats, loud)
    unpaused = moments
    if paused:
        own_moments = np.array(Moments.from_stats(cmvn_stats(feats)))
        weights = paused * (np.arange(front_end.dim) < front_end.dim - front_end.pitch_dims)
        unpaused = Moments(*(weights * own_moments + (1 - weights) * np.array(moments)))
    clean = noise.removed(feats)
    clean_mean = _mean_of(clean, loud) if noise.strength else mean
    heard = Heard(clean, loud, phases)
    return Conditions(noise, share, loudness, least, mean, clean_mean, unpaused, bursts), heard


def _mean_of(feats: Array, rows: Array) -> Array:
    """Products are far quicker than picking the rows. They are in blocks, for float32's sake."""
    chosen = np.zeros(len(feats), np.float32)
    chosen[rows] = 1
    blocks = (slice(start, start + _SUMMED_AT_ONCE) for start in range(0, len(feats), _SUMMED_AT_ONCE))
    return sum((chosen[block].dot(feats[block]) for block in blocks), np.zeros(feats.shape[1])) / len(rows)


def _noise(feats: Array, level: Array, loud: Array, mean: Array, front_end: FrontEnd) -> Noise:
    count = max(1, int(_QUIET_SHARE * len(feats)))
    quiet = np.argpartition(smoothed(level, front_end.in_frames(SMOOTHING_REACH)), count - 1)[:count]
    means = np.array([mean, _mean_of(feats, quiet)])
    if front_end.energy_column is None:
        speech, pauses = log_channels(means, front_end)
    else:  # the channels are then not linear in the features
        speech, pauses = (log_channels(feats[rows], front_end).mean(0, dtype=float) for rows in (loud, quiet))
    is_enough = len(loud) >= front_end.in_frames(_FEWEST_FOR_A_BAND)
    band = usable_band(speech, pauses, front_end) if is_enough else front_end.whole_band
    strength = float(np.interp((speech - pauses)[band.channels].mean(), [_NOISY, _CLEAN], [1, 0]))
    return Noise(front_end, band, means[1].astype(np.float32), strength)
