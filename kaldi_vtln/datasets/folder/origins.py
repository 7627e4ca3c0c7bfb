"""The remedy to suggest when a speaker of a folder seems to be several people."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from itertools import islice

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.formats.annotations.by_path import finer_levels
from kaldi_vtln.formats.sound.sound import Sound, UnreadableSound

_CALL_FILES = 2  # how many of a speaker's files have their channels compared
_CALL_BLOCKS = 100  # blocks of `BLOCK_SAMPLES` that are read from the start of each of those files

# These four were chosen by hand; no measurement is recorded.
_TURN_SECONDS = 0.25  # the window in which the channels' power is compared
_LOUD_RANGE = 300  # a ratio of powers (25 dB); windows that are further below the loudest are pauses
_DOMINANCE = 4.0  # a ratio of powers (6 dB), by which a channel must exceed every other to lead
_LEAST_TURNS = 0.1  # the share of the loud windows in which a channel must lead, to be a side of a call


def _take_turns(samples: Array, rate: int) -> list[int]:
    """Find the channels that are each well above all the others for a while, as the sides of a call are."""
    size = int(_TURN_SECONDS * rate)
    power = samples[: len(samples) // size * size].reshape(-1, size, samples.shape[1]).var(1)
    loud = power[power.max(1) > power.max(initial=0) / _LOUD_RANGE]
    ordered = np.sort(loud, axis=1)
    leaders = loud.argmax(1)[ordered[:, -1] > _DOMINANCE * ordered[:, -2]]
    return np.flatnonzero(np.bincount(leaders, minlength=1) > _LEAST_TURNS * len(loud)).tolist()


def channels_take_turns(open_each: Iterable[AbstractContextManager[Sound]]) -> bool:
    """Tell whether any of the first few recordings has channels that take turns, as a call's do."""
    for opened in islice(open_each, _CALL_FILES):
        try:
            with opened as sound:
                blocks = islice(sound.unit_blocks(), _CALL_BLOCKS)
                samples = np.concatenate([np.zeros((0, sound.channels), np.float32), *blocks])
        except UnreadableSound:
            continue
        if len(_take_turns(samples, sound.rate)) > 1:
            return True
    return False


def way_to_separate(files: Iterable[str]) -> tuple[str, str]:
    """Say how to split a speaker who is in these files, for the warning of several voices.

    Returns what the speaker's parts are to the user, such as "files", and the options that tell them apart.
    """
    paths = [file.split("/") for file in files]
    by_name = "`speakers=regex:PATTERN`, `speakers=file` or a table as `speakers=FILE`"
    if all(path == paths[0] for path in paths):
        return "stretches", "an RTTM file or a TextGrid as `speakers=FILE`"
    if finer := finer_levels(paths):
        return "folders or files", f"{finer}, {by_name}"
    return "files", by_name
