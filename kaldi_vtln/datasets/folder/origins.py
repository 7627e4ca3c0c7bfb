"""What the check for several voices needs of a folder: the sides of a call, and the remedy to suggest."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import islice

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.samples import mono_file
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound

_CALL_FILES = 2  # of a speaker's files, in which the channels are compared
_CALL_BLOCKS = 100  # of samples, from the start of each of those
_TURN_SECONDS = 0.25  # over which the channels' power is compared
_DOMINANCE = 4.0  # times the power of any other, for a channel to lead
_LEAST_TURNS = 0.1  # of the time in which a channel must lead, to be a side of a call


def _take_turns(samples: Array, rate: int) -> list[int]:
    """The channels that are each well above all the others for a while, as the sides of a call are."""
    size = int(_TURN_SECONDS * rate)
    power = samples[: len(samples) // size * size].reshape(-1, size, samples.shape[1]).var(1)
    loud = power[power.max(1) > power.max(initial=0) / 300]
    ordered = np.sort(loud, axis=1)
    leaders = loud.argmax(1)[ordered[:, -1] > _DOMINANCE * ordered[:, -2]]
    return np.flatnonzero(np.bincount(leaders, minlength=1) > _LEAST_TURNS * len(loud)).tolist()


def sides_of_calls(
    open_each: Iterable[AbstractContextManager[Sound]], extractor: Extractor
) -> Iterator[list[Array]]:
    """For the first few recordings, give the features of each channel, if the channels take turns."""
    for opened in islice(open_each, _CALL_FILES):
        try:
            with opened as sound:
                blocks = islice(sound.unit_blocks(), _CALL_BLOCKS)
                samples = np.concatenate([np.zeros((0, sound.channels), np.float32), *blocks])
        except UnreadableSound:
            continue
        if len(channels := _take_turns(samples, sound.rate)) > 1:
            yield [_features_of(samples, sound.rate, channel, extractor) for channel in channels]


def _features_of(samples: Array, rate: int, channel: int, extractor: Extractor) -> Array:
    with mono_file([samples], rate, extractor.front_end, channel) as mono:
        return extractor.compute(mono)


def way_to_separate(files: Iterable[str]) -> tuple[str, str]:
    """Say what the parts of a speaker in these files are to the user, and the options that tell them apart."""
    paths = [file.split("/") for file in files]
    level = next((n for n, names in enumerate(zip(*paths, strict=False), 1) if len(set(names)) > 1), 0)
    by_name = "`speakers=regex:PATTERN`, `speakers=file` or a table as `speakers=FILE`"
    if not level:
        return "stretches", "an RTTM file or a TextGrid as `speakers=FILE`"
    if all(len(path) > level for path in paths):
        return "folders or files", f"`speakers=folder:{level}`, {by_name}"
    return "files", by_name
