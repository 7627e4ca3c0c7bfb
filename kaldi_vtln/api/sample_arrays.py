"""Estimating a warp from a caller's arrays of samples, and warping such arrays."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast, overload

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
Rows = Literal["channels", "batch"] | None  # what a caller says of the rows of samples `(K, N)`
MOST_CHANNELS = 64  # channels; an array with more is taken for a mistake. Chosen by hand
UNEVEN_BATCH = (
    "resampling gives each warp its own length, so the rows would no longer make a batch; "
    'warp them one by one, or use audio_method="envelope+pitch"'
)
_SPEAKER = "speaker"  # what warnings call the one speaker
# Two rows whose steps correlate above this are one sound. Chosen by hand: unrelated sentences are near 0.
_STEREO_CORRELATION = 0.5


def check_rows(rows: Rows) -> None:
    """Refuse a value of the argument `rows` that has no meaning."""
    if not (rows is None or (isinstance(rows, str) and rows in ("channels", "batch"))):
        raise VtlnError(f'`rows` is "channels" or "batch", not {rows!r}')


def checked_samples(samples: ArrayLike, rows: Rows) -> Array:
    """Convert a caller's samples to an array, and check its shape against what they say of its `rows`.

    Channels and a batch have the same shape `(K, N)`, and unrelated rows may be either, as in a telephone
    call. So unless the caller has said which, or they are plainly stereo, they are channels with a warning.
    """
    array = as_array(samples, "the samples", "fi", "floats or signed integers")
    if rows == "batch":
        if array.ndim != 2:
            raise VtlnError(f'the samples have the shape {array.shape}, but rows="batch" takes (batch, N)')
        return array
    if array.ndim not in (1, 2) or (array.ndim == 2 and min(array.shape) > MOST_CHANNELS):
        raise VtlnError(
            f"the samples have the shape {array.shape}; give (N,), (N, channels) or (channels, N), "
            'or (batch, N) with rows="batch"'
        )
    has_rows = array.ndim == 2 and 1 < len(array) < array.shape[1]
    if rows is None and has_rows and not _is_stereo(samples):
        warnings.warn(
            f"the {len(array)} rows of the samples are taken for the channels of one recording, which share "
            'one warp. If they are separate recordings, pass rows="batch"; if not, pass rows="channels"',
            stacklevel=3,  # the line that called the public function
        )
    return array


def _is_stereo(samples: ArrayLike) -> bool:
    """Tell whether samples `(K, N)` are plainly stereo: a numpy array of two rows that are much the same.

    A tensor never counts, because its rows are so often a batch. The steps between samples are compared, and
    not the samples, since two recordings may share a loud hum.
    """
    if not isinstance(samples, np.ndarray) or len(samples) != 2:
        return False
    stride = 1 + samples.shape[1] // BLOCK_SAMPLES
    steps = np.subtract(samples[:, 1::stride], samples[:, :-1:stride], dtype=float)
    with np.errstate(all="ignore"):  # a silent row gives NaN, and is like no other
        return bool(abs(np.corrcoef(steps)[0, 1]) > _STEREO_CORRELATION)


def _columns(array: Array) -> tuple[Array, float]:
    """Check the values of one recording, and give a view of it as `(N, channels)`, and its full scale."""
    peak = max(float(array.max(initial=0)), -float(array.min(initial=0)))
    if not np.isfinite(peak):
        raise VtlnError("the samples are not all finite numbers")
    return upright(array), full_scale_for(array.dtype, peak)


def full_scale_for(dtype: np.dtype[Any], peak: float) -> float:
    """Guess the full scale of samples of some type from their peak.

    A wide integer often holds the values of a narrower one.
    """
    if dtype.kind == "f":
        return full_scale_of(peak)
    bits = next(bits for bits in (16, 24, 32, 64) if peak <= 2.0 ** (bits - 1))
    return 2.0 ** (min(bits, 8 * dtype.itemsize) - 1)


def upright(array: Array) -> Array:
    """View samples as `(N, channels)`, taking the shorter axis for the channels."""
    return array[:, None] if array.ndim == 1 else array.T if 0 < array.shape[0] < array.shape[1] else array


def _blocks(columns: Array, scale: float) -> Iterator[Array]:
    """Give samples `(N, channels)` a block at a time, as floats whose full scale is 1."""
    blocks = (columns[start : start + BLOCK_SAMPLES] for start in range(0, len(columns), BLOCK_SAMPLES))
    if scale == 1 and columns.dtype == np.float32:
        return blocks
    return (np.divide(block, scale, dtype=float) for block in blocks)


@overload
def estimate_warp(
    samples: ArrayLike | list[ArrayLike],
    sample_rate: int,
    target: str | Path | Towards = ...,
    *,
    rows: Literal["channels"] | None = ...,
    **options: Any,
) -> Transform: ...


@overload
def estimate_warp(
    samples: ArrayLike,
    sample_rate: int,
    target: str | Path | Towards = ...,
    *,
    rows: Literal["batch"],
    **options: Any,
) -> list[Transform]: ...


def estimate_warp(
    samples: Any,
    sample_rate: int,
    target: str | Path | Towards = "adults",
    *,
    rows: Rows = None,
    **options: Any,
) -> Transform | list[Transform]:
    """Find one speaker's warp from their recordings.

    Args:
        samples: One recording or a list of them, each `(N,)`, `(N, channels)` or `(channels, N)`, in floats
            or signed integers.
        sample_rate: In Hz. The audio is resampled if the target needs another rate.
        target: A built-in voice, the directory that `evaluate` wrote, a `Reference` or a `Model`.
        rows: What the rows of samples `(K, N)` are: "channels", which are mixed, or a "batch" with a speaker
            in each. If it is not said, they are channels, with a warning unless they are plainly stereo.
        **options: Those of `Reference.estimate`.

    Returns:
        The speaker's `Transform`, or for a batch a list of them. Look at its `flags` before you trust its
        `warp`.

    Example:
        found = kaldi_vtln.estimate_warp(samples, 16000, target="men")
    """
    rate = checked_rate(sample_rate)
    check_rows(rows)
    choice, extractor, facts = choice_for_audio(target)
    if options.pop("per_utt", False):
        raise VtlnError(PER_UTT_NEEDS)
    check_workers(options.pop("num_workers", 1))
    chosen = changed_defaults(choice.options, options)
    if rows == "batch":
        people = {f"row-{number}": [row] for number, row in enumerate(checked_samples(samples, rows))}
    else:
        people = {_SPEAKER: []}
        for recording in samples if _is_several(samples) else [samples]:
            people[_SPEAKER].append(checked_samples(recording, rows))
    speakers = (speaker_of_arrays(key, own, rate, extractor, chosen) for key, own in people.items())
    estimator = Estimator(resolve_target(choice, facts, chosen))
    results = estimator.results(speakers, with_trans=estimator.needs_trans)
    found = [Transform.of(result, estimator.settings()) for result in results]
    return found if rows == "batch" else found[0]


def _is_several(samples: Any) -> bool:
    """Tell a list of recordings from one recording that is given as a list of numbers."""
    return isinstance(samples, (list, tuple)) and all(
        hasattr(each, "shape") and np.ndim(each) for each in samples
    )


def choice_for_audio(target: str | Path | Towards) -> tuple[TargetChoice, Extractor, DatasetFacts]:
    """Look up a caller's target, and give what computes its features from audio, and the facts of those."""
    choice = target.choice if isinstance(target, Towards) else TargetChoice.named(target)
    front_end = choice.front_end or DEFAULT_EXTRACTOR.front_end
    if front_end.pitch_dims:
        raise VtlnError("the target is for features with pitch, which is not computed here")
    facts = DatasetFacts(front_end, front_end.dim, computed=True)
    return choice, Extractor(front_end, DEFAULT_EXTRACTOR.framing), facts


def speaker_of_arrays(
    name: str, recordings: list[Array], rate: int, extractor: Extractor, options: Options
) -> Speaker:
    """Make a `Speaker` by computing their recordings' features. Any shorter than a frame is left out."""

    def mono(recording: Array) -> AbstractContextManager[SampleFile]:
        return mono_file(_blocks(*_columns(recording)), rate, extractor.front_end)

    def read(recording: Array) -> Array:
        with mono(recording) as file:
            return file[:]

    utterances: list[Utterance] = []
    for recording in recordings:
        with mono(recording) as file:
            feats, fine = extractor.compute_with_fine(file)
        if len(feats):
            key, audio = f"{name}-{len(utterances)}", (extractor, partial(read, recording))
            utterances.append(Utterance(key, feats, audio=audio, fine=fine))
    if not utterances:
        raise VtlnError("there is less than a frame of audio")
    moments = Moments.from_stats(np.sum([cmvn_stats(each.feats) for each in utterances], axis=0))
    whole = Speaker(name, moments, lambda: utterances, info=SpeakerInfo(highest_hz=rate / 2))
    if not (options.max_utts or search_of(options).needs_audio):
        return whole
    return replace(whole, utterances=lambda: utterances[: options.max_utts or None], whole=whole)


def audio_warp_of(warp: WarpLike) -> AudioWarp:
    """Turn a number or a `Transform` into an `AudioWarp`, which also has the band to be warped."""
    if isinstance(warp, AudioWarp):
        return warp
    if isinstance(warp, Transform):
        return warp.audio_warp or AudioWarp(warp.warp)
    is_scalar_array = getattr(warp, "shape", None) == ()  # as is an item of a tensor of warps
    return AudioWarp(cast(Any, warp).item() if is_scalar_array else warp).checked()


def method_name_of(warp: WarpLike, audio_method: str | None) -> str:
    """Choose the audio method: the one that was asked for, or else a transform's own, or the default."""
    own = warp.audio_method if isinstance(warp, Transform) else DEFAULT_AUDIO_METHOD
    return own if audio_method is None else audio_method


def warp_audio(
    samples: ArrayLike,
    sample_rate: int,
    warp: WarpLike | Sequence[WarpLike] | Array,
    *,
    audio_method: str | None = None,
    rows: Rows = None,
) -> Array:
    """Move the formants of a sound.

    Args:
        samples: `(N,)`, `(N, channels)` or `(channels, N)`, in floats or signed integers.
        sample_rate: In Hz.
        warp: From 0.5 to 2; below 1 lowers the formants. A `Transform` also knows the speech's band. A batch
            takes one for all its rows, or one for each.
        audio_method: "envelope" keeps the pitch and the length. "envelope+pitch" keeps only the length.
            "resample" multiplies the pitch by the warp, and divides the length by it. The default is what
            `evaluate` chose, or else "envelope".
        rows: What the rows of samples `(K, N)` are: "channels" or a "batch". If it is not said, they are
            channels, with a warning unless they are plainly stereo.

    Returns:
        The new samples, in the same type and layout, and at the same level.

    Example:
        deeper = kaldi_vtln.warp_audio(samples, 16000, 0.9)
    """
    check_rows(rows)
    array, rate = checked_samples(samples, rows), checked_rate(sample_rate)
    if rows != "batch":
        return _warped(array, rate, cast(WarpLike, warp), audio_method)
    warps = _for_each_row(warp, len(array))
    new = [_warped(row, rate, own, audio_method) for row, own in zip(array, warps, strict=True)]
    if len({len(row) for row in new}) > 1:
        raise VtlnError(UNEVEN_BATCH)
    return np.array(new) if new else array.copy()


def _for_each_row(warp: Any, count: int) -> list[WarpLike]:
    """Give each row of a batch its warp, from one for them all, or from a list, an array or a tensor."""
    given = warp.tolist() if hasattr(warp, "tolist") else warp
    if isinstance(given, AudioWarp) or not isinstance(given, Sequence):
        return [given] * count
    if len(given) != count:
        raise VtlnError(f"there are {len(given)} warps for a batch of {count}; give one, or one for each row")
    return list(given)


def _warped(array: Array, rate: int, warp: WarpLike, audio_method: str | None) -> Array:
    """Warp one recording that `checked_samples` has given, and keep its type and layout."""
    (columns, scale), turns = _columns(array), [Turn(audio_warp_of(warp))]
    method = audio_method_of(method_name_of(warp, audio_method))
    length = len(columns)
    if method.moves_times:
        length = round(rate * TimeMap.of(turns).moved(length / rate))
    is_turned = array.ndim == 2 and columns is not array
    out, done = (
        np.empty((array.shape[0], length) if is_turned else (length, *array.shape[1:]), array.dtype),
        0,
    )
    written = out[:, None] if out.ndim == 1 else out.T if is_turned else out
    for block in method.warp(_blocks(columns, scale), rate, turns, 1.0):
        block = block if scale == 1 else np.multiply(block, scale, dtype=float)
        if array.dtype.kind == "i":
            block = np.rint(block).clip(-scale, scale - 1)
        written[done : done + len(block)] = block
        done += len(block)
    return out
