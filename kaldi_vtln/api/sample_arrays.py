"""A caller's samples: to a warp, and to warped samples."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kaldi_vtln.api.array_corpus import Recorded, as_array
from kaldi_vtln.api.reference import named_reference
from kaldi_vtln.api.towards import Towards
from kaldi_vtln.api.transforms import Transform
from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.blocks import BLOCK_SAMPLES, SampleFile
from kaldi_vtln.features.extraction import Extractor
from kaldi_vtln.features.samples import DEFAULT_EXTRACTOR, features_and_fine, mono_file
from kaldi_vtln.formats.sound.sound import checked_rate, full_scale_of
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD, audio_method_of
from kaldi_vtln.warp.envelope import AudioWarp, Turn
from kaldi_vtln.warp.speed_change import TimeMap

WarpLike = float | Transform | AudioWarp
_MOST_CHANNELS = 64


def _columns(samples: ArrayLike) -> tuple[Array, Array, float]:
    """The array, a view of it as `(N, channels)`, and its full scale."""
    array = as_array(samples, "the samples", "fi", "floats or signed integers")
    if array.ndim not in (1, 2) or (array.ndim == 2 and min(array.shape) > _MOST_CHANNELS):
        raise VtlnError(
            f"the samples have the shape {array.shape}; give (N,), (N, channels) or (channels, N)"
        )
    peak = max(float(array.max(initial=0)), -float(array.min(initial=0)))
    if not np.isfinite(peak):
        raise VtlnError("the samples are not all finite numbers")
    if array.dtype.kind == "f":
        scale = full_scale_of(peak)
    else:  # a wide type often holds the values of a narrower one
        bits = next(bits for bits in (16, 24, 32, 64) if peak <= 2.0 ** (bits - 1))
        scale = 2.0 ** (min(bits, 8 * array.itemsize) - 1)
    return array, _upright(array), scale


def _upright(array: Array) -> Array:
    return array[:, None] if array.ndim == 1 else array.T if 0 < array.shape[0] < array.shape[1] else array


def _blocks(columns: Array, scale: float) -> Iterator[Array]:
    return (
        columns[start : start + BLOCK_SAMPLES].astype(float) / scale
        for start in range(0, len(columns), BLOCK_SAMPLES)
    )


def estimate_warp(
    samples: ArrayLike | list[ArrayLike],
    sample_rate: int,
    target: str | Path | Towards = "adults",
    **options: Any,
) -> Transform:
    """Find one speaker's warp from their recordings.

    Args:
        samples: One recording or a list of them, each `(N,)`, `(N, channels)` or `(channels, N)`, in floats
            or signed integers.
        sample_rate: In Hz. Any will do.
        target: A built-in voice, the directory that `evaluate` wrote, a `Reference` or a `Model`.
        **options: Those of `Reference.estimate`.

    Returns:
        Their `Transform`. Look at its `flags` before you trust its `warp`.

    Example:
        found = kaldi_vtln.estimate_warp(samples, 16000, target="men")
    """
    rate = checked_rate(sample_rate)
    towards = target if isinstance(target, Towards) else named_reference(target, DEFAULT_EXTRACTOR.front_end)
    extractor = Extractor(towards.front_end, DEFAULT_EXTRACTOR.framing)
    if extractor.front_end.pitch_dims:
        raise VtlnError("the target is for features with pitch, which is not computed here")
    several = isinstance(samples, (list, tuple)) and all(
        hasattr(each, "shape") and np.ndim(each) for each in samples
    )

    def mono(recording: Any) -> AbstractContextManager[SampleFile]:
        return mono_file(_blocks(*_columns(recording)[1:]), rate, extractor.front_end)

    def read(recording: Any) -> Array:
        with mono(recording) as file:
            return file[:]

    recorded = Recorded(extractor, rate, [], [], [])
    for recording in samples if several else [samples]:  # type: ignore[union-attr]
        with mono(recording) as file:
            feats, fine = features_and_fine(file, extractor)
        if len(feats):
            recorded.feats.append(feats)
            recorded.fine.append(fine)
            recorded.samples.append(partial(read, recording))
    if not recorded.feats:
        raise VtlnError("there is less than a frame of audio")
    return towards.estimate_recorded(recorded, options)


def audio_warp_of(warp: WarpLike) -> AudioWarp:
    if isinstance(warp, AudioWarp):
        return warp
    if isinstance(warp, Transform):
        return warp.audio_warp or AudioWarp(warp.warp)
    return AudioWarp(warp).checked()


def method_name_of(warp: WarpLike, audio_method: str | None) -> str:
    """The one that was asked for; or a transform's own; or the default."""
    own = warp.audio_method if isinstance(warp, Transform) else DEFAULT_AUDIO_METHOD
    return own if audio_method is None else audio_method


def warp_audio(
    samples: ArrayLike,
    sample_rate: int,
    warp: WarpLike,
    *,
    audio_method: str | None = None,
) -> Array:
    """Move the formants of a sound.

    Args:
        samples: `(N,)`, `(N, channels)` or `(channels, N)`, in floats or signed integers.
        sample_rate: In Hz.
        warp: From 0.5 to 2; below 1 lowers the formants. A `Transform` also knows the speech's band.
        audio_method: "envelope" keeps the pitch and the length. "envelope+pitch" keeps only the length.
            "resample" multiplies the pitch by the warp, and divides the length by it. The default is what
            `evaluate` chose, or else "envelope".

    Returns:
        The new samples, in the same type and layout, and at the same level.

    Example:
        deeper = kaldi_vtln.warp_audio(samples, 16000, 0.9)
    """
    (array, columns, scale), turns = _columns(samples), [Turn(audio_warp_of(warp))]
    method, rate = audio_method_of(method_name_of(warp, audio_method)), checked_rate(sample_rate)
    length = len(columns)
    if method.moves_times:
        length = round(rate * TimeMap.of(turns).moved(length / rate))
    is_turned = array.ndim == 2 and columns is not array
    out, done = (
        np.empty((array.shape[0], length) if is_turned else (length, *array.shape[1:]), array.dtype),
        0,
    )
    upright = out[:, None] if out.ndim == 1 else out.T if is_turned else out
    for block in method.warp(_blocks(columns, scale), rate, turns, 1.0):
        block = np.multiply(block, scale, dtype=float)
        if array.dtype.kind == "i":
            block = np.rint(block).clip(-scale, scale - 1)
        upright[done : done + len(block)] = block
        done += len(block)
    return out
