"""Estimating a warp from a caller's arrays of samples, and warping such arrays."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kaldi_vtln.api.towards import PER_UTT_NEEDS, Towards
from kaldi_vtln.api.transforms import Transform
from kaldi_vtln.arrays import Array, as_array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.estimation.estimator import Estimator
from kaldi_vtln.estimation.evidence.sources import changed_defaults, search_of
from kaldi_vtln.features.blocks import BLOCK_SAMPLES
from kaldi_vtln.features.extraction import DEFAULT_EXTRACTOR, Extractor
from kaldi_vtln.features.pipeline import Moments, cmvn_stats
from kaldi_vtln.features.samples import SampleFile, checked_rate, full_scale_of, mono_file
from kaldi_vtln.options import Options, check_workers
from kaldi_vtln.speech.contents import DatasetFacts
from kaldi_vtln.speech.utterances import Speaker, SpeakerInfo, Utterance
from kaldi_vtln.targets.resolve import TargetChoice, resolve_target
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD, audio_method_of
from kaldi_vtln.warp.envelope import AudioWarp, Turn
from kaldi_vtln.warp.speed_change import TimeMap

WarpLike = float | Transform | AudioWarp
MOST_CHANNELS = 64  # channels; an array with more is taken for a mistake. Chosen by hand
_SPEAKER = "speaker"  # what warnings call the one speaker


def _columns(samples: ArrayLike) -> tuple[Array, Array, float]:
    """Check a caller's samples, and return the array, a view of it as `(N, channels)`, and its full scale."""
    array = as_array(samples, "the samples", "fi", "floats or signed integers")
    if array.ndim not in (1, 2) or (array.ndim == 2 and min(array.shape) > MOST_CHANNELS):
        raise VtlnError(
            f"the samples have the shape {array.shape}; give (N,), (N, channels) or (channels, N)"
        )
    peak = max(float(array.max(initial=0)), -float(array.min(initial=0)))
    if not np.isfinite(peak):
        raise VtlnError("the samples are not all finite numbers")
    return array, _upright(array), full_scale_for(array.dtype, peak)


def full_scale_for(dtype: np.dtype[Any], peak: float) -> float:
    """Guess the full scale of samples of some type from their peak.

    A wide integer often holds the values of a narrower one.
    """
    if dtype.kind == "f":
        return full_scale_of(peak)
    bits = next(bits for bits in (16, 24, 32, 64) if peak <= 2.0 ** (bits - 1))
    return 2.0 ** (min(bits, 8 * dtype.itemsize) - 1)


def _upright(array: Array) -> Array:
    """View samples as `(N, channels)`, taking the shorter axis for the channels."""
    return array[:, None] if array.ndim == 1 else array.T if 0 < array.shape[0] < array.shape[1] else array


def _blocks(columns: Array, scale: float) -> Iterator[Array]:
    """Give samples `(N, channels)` a block at a time, as floats whose full scale is 1."""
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
        sample_rate: In Hz. The audio is resampled if the target needs another rate.
        target: A built-in voice, the directory that `evaluate` wrote, a `Reference` or a `Model`.
        **options: Those of `Reference.estimate`.

    Returns:
        The speaker's `Transform`. Look at its `flags` before you trust its `warp`.

    Example:
        found = kaldi_vtln.estimate_warp(samples, 16000, target="men")
    """
    rate = checked_rate(sample_rate)
    choice, extractor, facts = choice_for_audio(target)
    if options.pop("per_utt", False):
        raise VtlnError(PER_UTT_NEEDS)
    check_workers(options.pop("num_workers", 1))
    chosen = changed_defaults(choice.options, options)
    speaker = _speaker(samples, rate, extractor, chosen)
    estimator = Estimator(resolve_target(choice, facts, chosen))
    (result,) = estimator.results([speaker], with_trans=estimator.needs_trans)
    return Transform.of(result, estimator.settings())


def choice_for_audio(target: str | Path | Towards) -> tuple[TargetChoice, Extractor, DatasetFacts]:
    """Look up a caller's target, and give what computes its features from audio, and the facts of those."""
    choice = target.choice if isinstance(target, Towards) else TargetChoice.named(target)
    front_end = choice.front_end or DEFAULT_EXTRACTOR.front_end
    if front_end.pitch_dims:
        raise VtlnError("the target is for features with pitch, which is not computed here")
    facts = DatasetFacts(front_end, front_end.dim, computed=True)
    return choice, Extractor(front_end, DEFAULT_EXTRACTOR.framing), facts


def _speaker(samples: Any, rate: int, extractor: Extractor, options: Options) -> Speaker:
    """Make a `Speaker` by computing their recordings' features. Any shorter than a frame is left out."""

    def mono(recording: ArrayLike) -> AbstractContextManager[SampleFile]:
        return mono_file(_blocks(*_columns(recording)[1:]), rate, extractor.front_end)

    def read(recording: ArrayLike) -> Array:
        with mono(recording) as file:
            return file[:]

    several = isinstance(samples, (list, tuple)) and all(
        hasattr(each, "shape") and np.ndim(each) for each in samples
    )
    utterances: list[Utterance] = []
    for recording in samples if several else [samples]:
        with mono(recording) as file:
            feats, fine = extractor.compute_with_fine(file)
        if len(feats):
            key, audio = f"{_SPEAKER}-{len(utterances)}", (extractor, partial(read, recording))
            utterances.append(Utterance(key, feats, audio=audio, fine=fine))
    if not utterances:
        raise VtlnError("there is less than a frame of audio")
    moments = Moments.from_stats(np.sum([cmvn_stats(each.feats) for each in utterances], axis=0))
    whole = Speaker(_SPEAKER, moments, lambda: utterances, info=SpeakerInfo(highest_hz=rate / 2))
    if not (options.max_utts or search_of(options).needs_audio):
        return whole
    return replace(whole, utterances=lambda: utterances[: options.max_utts or None], whole=whole)


def audio_warp_of(warp: WarpLike) -> AudioWarp:
    """Turn a number or a `Transform` into an `AudioWarp`, which also has the band to be warped."""
    if isinstance(warp, AudioWarp):
        return warp
    if isinstance(warp, Transform):
        return warp.audio_warp or AudioWarp(warp.warp)
    return AudioWarp(warp).checked()


def method_name_of(warp: WarpLike, audio_method: str | None) -> str:
    """Choose the audio method: the one that was asked for, or else a transform's own, or the default."""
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
