"""Finding whether each speaker of a stereo recording has a channel of their own.

The Montreal Forced Aligner gives the first half of a TextGrid's tiers to the left channel of any stereo file,
and the rest to the right. Most stereo files with two tiers were never meant for it, and have both people in
both channels. So the sound is asked, and the aligner's order is followed only where the sound cannot say.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.formats.annotations.document import Surroundings
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.formats.sound.sound_files import open_sound

# These were chosen by hand; no measurement is recorded.
_LEAST_RATIO = 4.0  # of the powers in a speaker's own channel and in the other, which is 6 dB
_MOST_CORRELATION = 0.3  # between two channels that hold different voices
_SHORTEST_SECONDS = 0.3  # of a stretch that is listened to
_ENOUGH_SECONDS = 10.0  # that are listened to for each speaker

_Spans = list[tuple[float, float]]  # starts and ends in seconds, in order


def _stretches_alone(turns: Sequence[SpeakerTurn]) -> dict[str, _Spans]:
    """Find the stretches in which only one person speaks, by speaker, with the first to be heard first."""
    edges = [(time, step, turn.speaker) for turn in turns for time, step in ((turn.start, 1), (turn.end, -1))]
    speaking: dict[str, int] = {}
    found: dict[str, _Spans] = {}
    last = 0.0
    for time, step, speaker in sorted(edges):
        if time - last >= _SHORTEST_SECONDS and len(speaking) == 1:
            found.setdefault(next(iter(speaking)), []).append((last, time))
        if count := speaking.pop(speaker, 0) + step:
            speaking[speaker] = count
        last = time
    return found


def _first_seconds(spans: Iterable[tuple[float, float]]) -> _Spans:
    """Cut some stretches down to the first `_ENOUGH_SECONDS` of them."""
    kept, left = [], _ENOUGH_SECONDS
    for start, end in sorted(spans):
        if left > 0:
            kept.append((start, min(end, start + left)))
            left -= end - start
    return kept


def _products(path: Path, spans: _Spans) -> Array:
    """Sum the products `(2, 2)` of a recording's two channels over some stretches."""
    products, done = np.zeros((2, 2)), 0
    # A damaged recording is reported later, when its speech is read.
    with suppress(UnreadableSound), open_sound(path, str(path)) as sound:
        edges = np.round(np.array(spans) * sound.rate).astype(int)
        for block in sound.blocks():
            for first, last in np.maximum(edges - done, 0):
                if len(part := block[first:last]):
                    centred = part - part.mean(0, dtype=np.float64)
                    products += centred.T @ centred
            done += len(block)
            if done >= edges.max():
                break
    return products


def _louder_channel(products: Array) -> int | None:
    """Give the channel that is by far the louder, if one is."""
    powers = np.diag(products)
    return int(powers.argmax()) if powers.max() > _LEAST_RATIO * powers.min() else None


def _has_two_voices(products: Array) -> bool:
    """Tell whether both channels have sound, and it is not the same sound."""
    powers = np.diag(products)
    are_alike = products[0, 1] ** 2 >= _MOST_CORRELATION**2 * powers.prod()
    return not are_alike and bool(powers.max() < _LEAST_RATIO**4 * powers.min())


def speaker_channels(turns: Sequence[SpeakerTurn], surroundings: Surroundings) -> dict[str, int]:
    """Give each speaker their channel, from 0, or give nobody one if they share the recording's channels."""
    speakers = list(dict.fromkeys(turn.speaker for turn in turns))
    if len(speakers) < 2 or not (sound := surroundings.sound()) or sound.channels != 2 or not sound.path:
        return {}
    channels = {}
    for speaker, spans in _stretches_alone(turns).items():
        if (channel := _louder_channel(_products(sound.path, _first_seconds(spans)))) is None:
            return {}
        channels[speaker] = channel
    if len(set(channels.values())) == 2:
        surroundings.note("its speakers are heard in one channel each, and are given those channels")
        return channels
    if len(speakers) != 2 or len(channels) == 2:
        return {}
    unheard = next(speaker for speaker in speakers if speaker not in channels)
    together = _first_seconds((turn.start, turn.end) for turn in turns if turn.speaker == unheard)
    if not _has_two_voices(_products(sound.path, together)):
        return {}
    if channels:
        surroundings.note("one speaker is heard in one channel, so the other is given the other")
        return channels | {unheard: 1 - next(iter(channels.values()))}
    surroundings.doubt(
        "its two speakers never speak alone, so the first is given the left channel and the second the "
        "right, as by the Montreal Forced Aligner; if that is wrong, pass `speakers=channel`"
    )
    return {speaker: channel for channel, speaker in enumerate(speakers)}
