"""How long each speaker of a dataset speaks, from its tables and the headers of its recordings."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from kaldi_vtln.datasets.audio.recordings import Recordings
from kaldi_vtln.formats.sound.sound import UnreadableSound

# Recordings that are opened, so that the largest corpus takes seconds. A header takes up to a millisecond.
_MOST_OPENED = 3000
_MOST_SECONDS = 10.0  # after which no more are opened, as where each must be decoded


class SpeakingTime(NamedTuple):
    """The audio of one speaker, with its pauses."""

    utterances: int
    recordings: int
    seconds: float
    is_estimate: bool  # whether some of their recordings were not opened, and are taken to be like the rest


def _length(recordings: Recordings, recording: str) -> float:
    """Give a recording's length in seconds. It is decoded only if its header does not say."""
    with recordings.open(recording) as sound:
        return (sound.claimed or sum(map(len, sound.blocks()))) / sound.rate


def _mean(lengths: Iterable[float]) -> float:
    """Give the mean of those lengths that are not zero, or zero if there is none."""
    known = list(filter(None, lengths))
    return sum(known) / len(known) if known else 0.0


def speaking_times(recordings: Recordings) -> tuple[dict[str, SpeakingTime], list[str]]:
    """Sum each speaker's utterances, and also give the errors of any recordings that could not be opened."""
    segments, lengths, errors = recordings.segments, dict(recordings.listed_seconds()), []
    keys = (key for own in recordings.data.spk2utt.values() for key in own if key in segments)
    open_ended = (segments[key].recording for key in keys if segments[key].end < 0)
    unknown = list(dict.fromkeys(each for each in open_ended if each not in lengths))
    deadline = time.monotonic() + _MOST_SECONDS
    for recording in recordings.sample_of(unknown, _MOST_OPENED):
        if time.monotonic() > deadline:
            break
        try:
            lengths[recording] = _length(recordings, recording)
        except UnreadableSound as error:
            lengths[recording] = 0.0
            errors.append(str(error))
    usual, times = _mean(lengths.values()), {}
    for speaker, utterances in recordings.data.spk2utt.items():
        own = [segments[key] for key in utterances if key in segments]
        typical = _mean(lengths.get(each.recording, 0.0) for each in own) or usual
        ends = (each.end if each.end >= 0 else lengths.get(each.recording, typical) for each in own)
        seconds = sum(max(end - each.start, 0.0) for each, end in zip(own, ends, strict=True))
        is_estimate = any(each.end < 0 and each.recording not in lengths for each in own)
        times[speaker] = SpeakingTime(len(own), len({each.recording for each in own}), seconds, is_estimate)
    return times, errors
