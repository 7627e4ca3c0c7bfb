"""The tracks of a mixed cut, and which of them are noise."""

from collections.abc import Iterator
from typing import NamedTuple

from lhotse.cut import Cut, MixedCut, PaddingCut

_TOUCHING_SECONDS = 1e-3


class Track(NamedTuple):
    cut: Cut  # not mixed
    offset: float
    snr: float | None  # in dB, if it was mixed in at a signal-to-noise ratio

    @property
    def is_transcribed(self) -> bool:
        return any(supervision.text for supervision in self.cut.supervisions)

    def overlap(self, other: "Track") -> float:
        end = min(self.offset + self.cut.duration, other.offset + other.cut.duration)
        return max(end - max(self.offset, other.offset), 0.0)


def _leaves(cut: Cut, offset: float = 0.0, snr: float | None = None) -> Iterator[Track]:
    if not isinstance(cut, MixedCut):
        yield Track(cut, offset, snr)
        return
    for track in cut.tracks:
        if not track.mute:
            own = None if track.is_snr_reference else track.snr
            yield from _leaves(track.cut, offset + track.offset, snr if own is None else own + (snr or 0))


def tracks_of(cut: Cut) -> Iterator[Track]:
    """Those that are heard, without padding. A cut that is not mixed is its own track."""
    return (track for track in _leaves(cut) if not isinstance(track.cut, PaddingCut))


def _is_speech(added: Track, base: list[Track]) -> bool:
    """Whether a track with an SNR is a turn after the others, or speech laid over a background."""
    overlap = sum(map(added.overlap, base))
    if not added.is_transcribed:
        return bool(added.cut.supervisions) and overlap < _TOUCHING_SECONDS
    if (added.snr or 0) < 0 and not any(track.cut.supervisions for track in base):
        return True
    return overlap < min(added.cut.duration, sum(track.cut.duration for track in base)) / 2


def speech_tracks(cut: Cut) -> list[Track]:
    """All but noise, which is mixed in at an SNR. lhotse gives every piece of one noise the same SNR."""
    tracks, base = list(tracks_of(cut)), [track for track in _leaves(cut) if track.snr is None]
    noise = {track.snr for track in tracks if track.snr is not None and not _is_speech(track, base)}
    if speech := [track for track in tracks if track.snr not in noise]:
        return speech
    return [track for track in tracks if track.cut.supervisions][:1] or tracks[:1]
