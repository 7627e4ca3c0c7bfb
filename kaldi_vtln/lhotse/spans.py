"""Finding who speaks in which frames of a cut."""

from typing import NamedTuple

import numpy as np
from lhotse import SupervisionSegment
from lhotse.cut import Cut, MixedCut

from kaldi_vtln.arrays import Array
from kaldi_vtln.lhotse.frames import rows_of
from kaldi_vtln.lhotse.tracks import speech_tracks, tracks_of
from kaldi_vtln.speech.utterances import SpeakerInfo, speaker_info

# This custom field says that a supervision is of added noise. Once a mixture is stored as one cut, it has no
# tracks to show that.
NOISE = "vtln_noise"


class Span(NamedTuple):
    """A span is the part of a supervision that lies in a cut, or all of a cut that has no supervision.

    Its times are in seconds from the start of the outermost cut.
    """

    cut: Cut  # the cut that it lies in; in a mixed cut, that of its track
    supervision: SupervisionSegment | None
    start: float
    end: float

    @property
    def utterance(self) -> str:
        """The id of the span's supervision, or of its cut if it has none."""
        return str((self.supervision or self.cut).id)

    @property
    def has_speaker(self) -> bool:
        """Whether the span has a supervision that names a speaker."""
        return self.supervision is not None and self.supervision.speaker not in (None, "")

    @property
    def speaker(self) -> str:
        """The name of the span's speaker, or the id of its cut if none is named."""
        return str(self.supervision.speaker if self.supervision and self.has_speaker else self.cut.id)

    @property
    def elapsed(self) -> float:
        """The seconds of the span's supervision that lie before the start of its cut."""
        return max(-self.supervision.start, 0.0) if self.supervision else 0.0

    def rows(self, frame_shift: float) -> slice:
        """Find the span's frames in the features of the outermost cut. `frame_shift` is in seconds."""
        return rows_of(self.start, self.end - self.start, frame_shift, self.cut.sampling_rate)


def spans_of(cut: Cut) -> list[Span]:
    """List the spans of speech in a cut, in the order in which they start.

    In a mixed cut, a track with no supervision is taken for noise if another track has one.
    """
    tracks, spans = speech_tracks(cut), []
    for track, offset, _ in tracks:
        for supervision in track.supervisions:
            start, end = max(supervision.start, 0), min(supervision.end, track.duration)
            if start < end and not (supervision.custom or {}).get(NOISE):
                spans.append(Span(track, supervision, offset + start, offset + end))
    if not spans:
        spans = [Span(track, None, offset, offset + track.duration) for track, offset, _ in tracks]
    return sorted(spans, key=lambda span: span.start)


def solo_rows(spans: list[Span], num_frames: int, frame_shift: float) -> list[Array]:
    """Find the frames of each span in which nobody else speaks."""
    speaking = {span.speaker: np.zeros(num_frames, bool) for span in spans}
    for span in spans:
        speaking[span.speaker][span.rows(frame_shift)] = True
    alone = np.sum(list(speaking.values()), axis=0) == 1
    return [rows.start + np.flatnonzero(alone[rows]) for rows in (span.rows(frame_shift) for span in spans)]


def frame_owners(cut: Cut, spans: list[Span], num_frames: int, frame_shift: float) -> Array:
    """Give each frame of a cut the index of the span whose transform it gets, or -1 for padding: `(T,)`.

    An overlap goes to the span that starts last, and a frame outside all spans to the nearest.
    """
    owners = np.full(num_frames, -1)
    for index, span in enumerate(spans):
        owners[span.rows(frame_shift)] = index
    owned = np.flatnonzero(owners >= 0)
    if not owned.size:
        return owners
    owners = owners[owned[np.searchsorted((owned[1:] + owned[:-1]) / 2, np.arange(num_frames))]]
    if isinstance(cut, MixedCut):
        audible = np.zeros(num_frames, bool)
        for track, offset, _ in tracks_of(cut):
            audible[rows_of(offset, track.duration, frame_shift, cut.sampling_rate)] = True
        owners[~audible] = -1
    return owners


def speaker_info_of(span: Span) -> SpeakerInfo:
    """Give the sex and age of a span's speaker, as far as its supervision says."""
    if span.supervision is None:
        return SpeakerInfo()
    return speaker_info(span.supervision.gender, (span.supervision.custom or {}).get("age"))
