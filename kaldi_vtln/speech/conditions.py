"""The survey of a speaker's recordings: their stretches of speech, their usable band and their noise."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_vtln.arrays import Array, mean_of_rows, running, starts_of
from kaldi_vtln.features.front_end import Band, FrontEnd
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.speech.band_and_noise import Noise, band_and_noise
from kaldi_vtln.speech.bursts import (
    MARGIN_FRAMES,
    Burst,
    Loudness,
    are_loudest,
    at_usual_shift,
    find_bursts,
    first_maxima,
    levels,
)
from kaldi_vtln.speech.tones import without_tones
from kaldi_vtln.speech.utterances import Speaker, Utterance

SURVEY_FRAMES = 60_000  # of a speaker's stretches are looked at, which bounds the memory and the time
_LEVELS_AT_ONCE = 2**15  # frames, with padding, in a batch of utterances that is searched for bursts

# No tuning is recorded for these two. benchmarks/conditions.py measures the warps that they give with pauses
# and noise, on AN4 and speechocean762.
_PAUSE_SHARES = (0.3, 0.5)  # shares of pause, between which CMVN's moments give way to the stretches' own
_LEAST_CONTRAST = 1.0  # natural log of power by which a frame must be above the noise to count as speech

_NO_ROWS = np.zeros(0, np.intp)
_Item = TypeVar("_Item")


class Stretch(NamedTuple):
    """A stretch is a run of an utterance's frames that holds speech.

    Where a VAD is given, it is the whole utterance.
    """

    start: int
    end: int
    rows: Array  # the frames in it that count as speech, from the start of the utterance


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions say how a speaker was recorded. The means are `(D,)`, of the stored features."""

    front_end: FrontEnd
    band: Band  # the channels that hold their speech
    mean: Array  # of the speech
    clean_mean: Array  # of the speech, once the noise is subtracted
    unpaused: Moments  # what CMVN would find without the long pauses
    speech_share: float  # the loudest share of each stretch, which counts as speech
    loudness: Loudness = Loudness()  # of their usual burst, which tells it from others' bursts
    noise: Noise | None = None  # None for clean speech
    least_level: float = -np.inf  # of a frame that is not buried in the noise

    def without_noise(self, feats: Array) -> Array:
        """Subtract the noise from stored features `(T, D)`. Clean speech is left as it is."""
        return self.noise.removed(feats) if self.noise else feats

    def find_stretches(self, utterance: Utterance, *, however_faint: bool = False) -> list[Stretch]:
        """Find the speech in an utterance that the survey did not read, by what it learned from the rest.

        With `however_faint`, bursts are kept even if they are far below the speaker's usual one, and frames
        even if they are buried in the noise.
        """
        if utterance.voiced is not None:
            return [Stretch(0, len(utterance.feats), np.flatnonzero(utterance.voiced))]
        ((_, pieces),) = _pieces([utterance], self.front_end)
        if not however_faint:
            pieces = [piece for piece in pieces if piece.belongs_to(self.loudness)]
        if not pieces:
            return []
        level, rows, _ = _loudest(pieces, self.speech_share)
        return _stretches(pieces, rows if however_faint else rows[level[rows] > self.least_level])


class Survey(NamedTuple):
    """A survey holds a speaker's conditions and stretches, with the frames that they were found from."""

    conditions: Conditions
    stretches: Mapping[str, Sequence[Stretch]]  # of each utterance with no VAD that it covered to the end
    feats: Array  # of the speaker's own stretches, end to end, and without the noise
    rows: Array  # of the speech among those
    phases: Array  # of those rows, counted from the loudest frame of their stretch


class _Piece(NamedTuple):
    """A piece holds the frames of a burst or, where a VAD chose the speech, all the frames near that."""

    utterance: str
    feats: Array
    level: Array
    burst: Burst | None
    voiced: Array | None = None

    def first(self, count: int) -> "_Piece":
        """Cut the piece to at most `count` frames."""
        if len(self.feats) <= count:
            return self
        voiced = None if self.voiced is None else self.voiced[:count]
        return _Piece(self.utterance, self.feats[:count], self.level[:count], self.burst, voiced)

    def belongs_to(self, speaker: Loudness) -> bool:
        """Tell whether the piece is loud enough to be a speaker's own. What a VAD chose always is."""
        return not self.burst or speaker.owns(self.burst)


def is_digital_silence(feats: Array) -> bool:
    """Tell whether all the frames of an utterance are the same."""
    return bool(feats[0, 0] == feats[-1, 0] and len(feats) > 1 and (feats == feats[0]).all())


def survey(speaker: Speaker, front_end: FrontEnd, speech_share: float) -> Survey:
    """Find the stretches of speech in a speaker's first utterances, and measure the conditions on them.

    Where there is no speech to measure, the moments of the user's CMVN stand in.
    """
    audible = (each for each in speaker.utterances() if not is_digital_silence(each.feats))
    heard, all_pieces, num_frames = _first_pieces(audible, front_end)
    loudness = Loudness.of([piece.burst for piece in all_pieces if piece.burst])
    own = [piece for piece in all_pieces if piece.belongs_to(loudness)]
    starts = starts_of([len(piece.feats) for piece in own])
    kept = own[: starts.searchsorted(SURVEY_FRAMES)]
    pieces = [piece.first(2 * SURVEY_FRAMES) for piece in kept]
    level, rows, phases = _loudest(pieces, speech_share) if pieces else (_NO_ROWS,) * 3
    moments, highest_hz = speaker.moments, speaker.info.highest_hz
    if not len(rows):
        band = front_end.band_below(front_end.whole_band, highest_hz)
        conditions = Conditions(front_end, band, moments.mean, moments.mean, moments, speech_share, loudness)
        return Survey(conditions, {}, np.zeros((0, front_end.dim), np.float32), _NO_ROWS, _NO_ROWS)

    feats = np.concatenate([piece.feats for piece in pieces])
    mean, least_level = mean_of_rows(feats, rows), -np.inf
    band, noise = band_and_noise(feats, level, rows, mean, front_end)
    if noise and any(piece.burst for piece in pieces):
        above_noise = levels(noise.mean[None], front_end)[0] + _LEAST_CONTRAST
        least_level = float(min(above_noise, np.median(level[rows]) - 1e-3))  # at most half is dropped
        stand_out = level[rows] > least_level
        rows, phases = rows[stand_out], phases[stand_out]
        mean = mean_of_rows(feats, rows)
    clean = noise.removed(feats) if noise else feats

    band = front_end.band_below(band, highest_hz)
    conditions = Conditions(
        front_end,
        band,
        mean,
        clean_mean=mean_of_rows(clean, rows) if noise else mean,
        unpaused=_unpaused(moments, feats, 1 - starts[-1] / num_frames, front_end),
        speech_share=speech_share,
        loudness=loudness,
        noise=noise and replace(noise, band=band),
        least_level=least_level,
    )
    cut_short = {piece.utterance for piece in own[len(kept) :]}
    cut_short |= {piece.utterance for piece in kept if len(piece.feats) > 2 * SURVEY_FRAMES}
    stretches: dict[str, list[Stretch]] = {each: [] for each in heard if each not in cut_short}
    for piece, stretch in zip(pieces, _stretches(pieces, rows), strict=True):
        if piece.utterance in stretches:
            stretches[piece.utterance].append(stretch)
    return Survey(conditions, stretches, clean, rows, phases)


def _first_pieces(
    utterances: Iterable[Utterance], front_end: FrontEnd
) -> tuple[list[str], list[_Piece], int]:
    """Read utterances and cut them into pieces, until those hold `SURVEY_FRAMES`.

    Returns:
        The keys of the utterances that came with no VAD, the pieces, and the number of frames that were read.
    """
    keys: list[str] = []
    pieces: list[_Piece] = []
    num_read = num_held = 0
    for utterance, own in _pieces(utterances, front_end):
        if utterance.voiced is None:
            keys.append(utterance.key)
        pieces += own
        num_read += len(utterance.feats)
        num_held += sum(len(piece.feats) for piece in own)
        if num_held >= SURVEY_FRAMES:
            break
    return keys, pieces, num_read


def _pieces(utterances: Iterable[Utterance], front_end: FrontEnd) -> Iterator[tuple[Utterance, list[_Piece]]]:
    """Cut each utterance into the pieces that may hold speech."""
    margin = front_end.in_frames(MARGIN_FRAMES)
    for batch in _in_batches(utterances, lambda each: len(each.feats)):
        levels_of = [levels(utterance.feats, front_end) for utterance in batch]
        unmarked = [n for n, each in enumerate(batch) if each.voiced is None]
        bursts = iter(
            _bursts_of([batch[n].feats for n in unmarked], [levels_of[n] for n in unmarked], front_end)
        )
        for utterance, level in zip(batch, levels_of, strict=True):
            key, feats, pieces = utterance.key, utterance.feats, []
            if utterance.voiced is None:
                for burst in next(bursts):
                    own = slice(burst.start, burst.end)
                    # A view of a short burst would keep the whole of a long utterance in memory.
                    part = feats[own] if 4 * (burst.end - burst.start) > len(feats) else feats[own].copy()
                    pieces.append(_Piece(key, part, level[own], burst))
            elif (near := running(np.maximum, utterance.voiced.astype(bool), margin)).any():
                pieces.append(_Piece(key, feats[near], level[near], None, utterance.voiced[near]))
            yield utterance, pieces


def _in_batches(items: Iterable[_Item], length: Callable[[_Item], int]) -> Iterator[list[_Item]]:
    """Group items so that each group, padded to its longest, has at most `_LEVELS_AT_ONCE` frames."""
    batch: list[_Item] = []
    longest = 0
    for item in items:
        longest = max(longest, length(item))
        if batch and longest * (len(batch) + 1) > _LEVELS_AT_ONCE:
            yield batch
            batch, longest = [], length(item)
        batch.append(item)
    if batch:
        yield batch


def _bursts_of(feats: list[Array], levels_of: list[Array], front_end: FrontEnd) -> list[list[Burst]]:
    """Find the bursts of each of some utterances, from its features and its levels.

    A tone or music cuts an utterance in two, so that it is no part of a burst, a floor or a peak.
    """
    parts = without_tones(feats, front_end)
    tracks = (
        at_usual_shift(level[part], front_end)
        for level, own in zip(levels_of, parts, strict=True)
        for part in own
    )
    found = (bursts for batch in _in_batches(tracks, len) for bursts in find_bursts(batch))
    return [[burst.within(part, front_end) for part in own for burst in next(found)] for own in parts]


def _loudest(pieces: Sequence[_Piece], share: float) -> tuple[Array, Array, Array]:
    """Choose the frames of speech in pieces that are laid end to end: the loudest `share` of each burst.

    Returns:
        The level of every frame, the rows of speech, and each row's distance from its piece's loudest frame.
    """
    level = np.concatenate([piece.level for piece in pieces])
    lengths = np.array([len(piece.level) for piece in pieces])
    starts = starts_of(lengths)[:-1]
    is_speech = are_loudest(level, starts, lengths, share)
    for piece, start in zip(pieces, starts.tolist(), strict=True):
        if piece.voiced is not None:
            is_speech[start : start + len(piece.voiced)] = piece.voiced
    (rows,) = is_speech.nonzero()
    return level, rows, rows - first_maxima(level, starts, lengths).repeat(lengths)[rows]


def _stretches(pieces: Sequence[_Piece], rows: Array) -> list[Stretch]:
    """Make a stretch of each piece, with its part of the `rows` that `_loudest` chose.

    A burst's rows are then counted from the start of its utterance.
    """
    starts = starts_of([len(piece.level) for piece in pieces])
    bounds = rows.searchsorted(starts)
    firsts = [piece.burst.start if piece.burst else 0 for piece in pieces]
    rows = rows + (firsts - starts[:-1]).repeat(np.diff(bounds))
    return [
        Stretch(first, first + len(piece.level), rows[start:end])
        for piece, first, (start, end) in zip(pieces, firsts, pairwise(bounds.tolist()), strict=True)
    ]


def _unpaused(moments: Moments, feats: Array, pause_share: float, front_end: FrontEnd) -> Moments:
    """Move the moments of CMVN towards those of the stretches' `feats`, as far as the pauses are long."""
    if not (weight := float(np.interp(pause_share, _PAUSE_SHARES, [0, 1]))):
        return moments
    own = np.array(Moments.from_stats(cmvn_stats(feats)))
    weights = weight * (np.arange(front_end.dim) < front_end.dim - front_end.pitch_dims)
    return Moments(*(weights * own + (1 - weights) * np.array(moments)))
