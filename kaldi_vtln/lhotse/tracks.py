"""Listing the tracks of a mixed cut, and telling those of speech from those of noise."""

from collections.abc import Iterator
from typing import NamedTuple

from lhotse.cut import Cut, MixedCut, PaddingCut

_TOUCHING_SECONDS = 1e-3  # tracks that overlap by less than this only touch; chosen by hand


class Track(NamedTuple):
    """A track is one of the cuts that a mixed cut is made of, with its place in the mixture."""

    cut: Cut  # not mixed
    offset: float  # in seconds from the start of the outermost cut
    snr: float | None  # in dB, if it was mixed in at a signal-to-noise ratio

    @property
    def is_transcribed(self) -> bool:
        """Whether any supervision of the track has text."""
        return any(supervision.text for supervision in self.cut.supervisions)

    def overlap(self, other: "Track") -> float:
        """Give the seconds for which this track and another sound together."""
        end = min(self.offset + self.cut.duration, other.offset + other.cut.duration)
        return max(end - max(self.offset, other.offset), 0.0)


def _leaves(cut: Cut, offset: float = 0.0, snr: float | None = None) -> Iterator[Track]:
    """Give the tracks of a cut that are not muted, padding included, from mixtures nested to any depth."""
    if not isinstance(cut, MixedCut):
        yield Track(cut, offset, snr)
        return
    for track in cut.tracks:
        if not track.mute:
            own = None if track.is_snr_reference else track.snr
            yield from _leaves(track.cut, offset + track.offset, snr if own is None else own + (snr or 0))


def tracks_of(cut: Cut) -> Iterator[Track]:
    """Give the tracks of a cut that are heard, without padding. A cut that is not mixed is its own track."""
    return (track for track in _leaves(cut) if not isinstance(track.cut, PaddingCut))


def _is_speech(added: Track, base: list[Track]) -> bool:
    """Say whether a track that was mixed in at an SNR is speech, and not noise.

    It is speech if it is a turn that follows the `base` tracks, which have no SNR, or if it is transcribed
    and laid over a quieter background. docs/lhotse.md lists the rules.
    """
    overlap = sum(map(added.overlap, base))
    if not added.is_transcribed:
        return bool(added.cut.supervisions) and overlap < _TOUCHING_SECONDS
    if (added.snr or 0) < 0 and not any(track.cut.supervisions for track in base):
        return True
    return overlap < min(added.cut.duration, sum(track.cut.duration for track in base)) / 2


def speech_tracks(cut: Cut) -> list[Track]:
    """List the tracks of a cut that are not noise.

    Noise is mixed in at an SNR, and lhotse gives every piece of one noise the same SNR. So if one track is
    noise, all those with its SNR are. If that leaves none, one track is kept, with a supervision if possible.
    """
    tracks, base = list(tracks_of(cut)), [track for track in _leaves(cut) if track.snr is None]
    noise = {track.snr for track in tracks if track.snr is not None and not _is_speech(track, base)}
    if speech := [track for track in tracks if track.snr not in noise]:
        return speech
    return [track for track in tracks if track.cut.supervisions][:1] or tracks[:1]
