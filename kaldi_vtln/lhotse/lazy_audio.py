"""Warping the audio of recordings and cuts as it is loaded."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from lhotse import Recording
from lhotse.augmentation import AudioTransform, Speed
from lhotse.cut import Cut, MixedCut, PaddingCut
from lhotse.utils import fastcopy

from kaldi_vtln.api.sample_arrays import WarpLike, audio_warp_of, method_name_of
from kaldi_vtln.api.transforms import Transform, Transforms, check_transforms
from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.features.samples import full_scale_of
from kaldi_vtln.lhotse.applied import (
    AUDIO_APPLIED,
    has_normalised_audio,
    is_audio_normalised,
    with_audio_mark,
)
from kaldi_vtln.lhotse.custom_fields import marked, transform_of
from kaldi_vtln.lhotse.mapping import map_cuts
from kaldi_vtln.lhotse.spans import spans_of
from kaldi_vtln.warp.audio_methods import DEFAULT_AUDIO_METHOD, audio_method_of
from kaldi_vtln.warp.envelope import DEFAULT_BAND_HZ, AudioWarp, Turn
from kaldi_vtln.warp.speed_change import speed_of
from kaldi_vtln.warp.warp_functions import DEFAULT_WARP_FUNCTION

_EDGE_SECONDS = 1e-3  # a cut that is this near its recording's length is all of it; chosen by hand


@dataclass
class WarpAudio(AudioTransform):  # type: ignore[misc]
    """This transform warps a recording as it is loaded. `warp_audio` adds it to `Recording.transforms`.

    To read a manifest that has one, import `kaldi_vtln.lhotse`. Workers that are sent the cuts need not.

    Args:
        warp, audio_method: As in `kaldi_vtln.warp_audio`.
        low_freq_hz, high_freq_hz: The band that is warped; its ends stay.
        function: Where the warp bends, as in `--warp-function`.
        normalises: Whether the warp is the speaker's own, and not an augmentation.
        sampling_rate: The audio's rate in Hz when it reaches this transform. The rate that lhotse passes
            is the one after any later resampling.

    Example:
        assert isinstance(vtln.warp_audio(cuts[0].recording, 0.9).transforms[0], vtln.WarpAudio)
    """

    warp: float
    low_freq_hz: float = DEFAULT_BAND_HZ[0]
    high_freq_hz: float = DEFAULT_BAND_HZ[1]
    function: str = DEFAULT_WARP_FUNCTION
    normalises: bool = False
    sampling_rate: int | None = None
    audio_method: str = DEFAULT_AUDIO_METHOD

    def __post_init__(self) -> None:
        self.warp = self._warp.warp

    @property
    def _warp(self) -> AudioWarp:
        return AudioWarp(self.warp, (self.low_freq_hz, self.high_freq_hz), self.function).checked()

    def __call__(self, samples: Array, sampling_rate: int) -> Array:
        """Warp samples that lhotse has loaded.

        Args:
            samples: `(channels, N)`.
            sampling_rate: In Hz, if this transform does not know its own.

        Returns:
            The warped samples, in the same layout.

        Example:
            deeper = vtln.WarpAudio(0.9)(cuts[0].load_audio(), 16000)
        """
        if not isinstance(samples, np.ndarray) or samples.ndim != 2:
            raise VtlnError(
                "WarpAudio takes a numpy array (channels, N), as lhotse loads it; "
                "for a tensor, a batch or another shape, use kaldi_vtln.warp_audio"
            )
        scale, rate = (
            full_scale_of(float(np.abs(samples).max(initial=0))),
            self.sampling_rate or sampling_rate,
        )
        blocks = audio_method_of(self.audio_method).warp([samples.T], rate, [Turn(self._warp)], scale)
        return np.ascontiguousarray(np.concatenate([samples.T[:0], *blocks]).T)

    def reverse_timestamps(
        self, offset: float, duration: float | None, sampling_rate: int
    ) -> tuple[Any, Any]:
        """Convert an offset and a duration in the warped audio to those in the original, in seconds."""
        speed = _speed(self.warp, self.audio_method)
        return (
            (offset, duration)
            if speed == 1
            else Speed(speed).reverse_timestamps(offset, duration, sampling_rate)
        )


def _speed(warp: WarpLike, method: str) -> float:
    """Give the factor by which a warp speeds audio up, which is 1 if the method keeps the length."""
    return speed_of(audio_warp_of(warp).warp) if audio_method_of(method).moves_times else 1.0


def _normalises(warp: object) -> bool:
    """Say whether a warp normalises its speaker. A plain number, or a warp to a child's voice, augments."""
    return isinstance(warp, Transform) and not warp.augments


def _recording(recording: Recording, warp: WarpLike, method: str) -> Recording:
    """Copy a recording, adding a `WarpAudio` to its transforms and giving it the length that will result."""
    own, normalises = audio_warp_of(warp), _normalises(warp)
    if isinstance(warp, Transform) and has_normalised_audio(recording):
        raise VtlnError(f"the audio of {recording.id} is already normalised; use the original")
    added = WarpAudio(own.warp, *own.band_hz, own.function, normalises, recording.sampling_rate, method)
    timed = (
        recording if (speed := _speed(warp, method)) == 1 else recording.perturb_speed(speed, affix_id=False)
    )
    return fastcopy(timed, transforms=[*(recording.transforms or []), added])


def _warped_part(part: Cut, warp: WarpLike, method: str, *, is_only_warp: bool) -> Cut:
    """Copy a cut that is not mixed, with a warped recording and no stored features.

    lhotse takes recordings with one id for the same, and other cuts may get other warps of this one. So the
    recording gets a new id, unless the cut is all of it, or `is_only_warp` says that all cuts get this warp.
    """
    if isinstance(warp, Transform) and is_audio_normalised(part):
        raise VtlnError(f"the audio of {part.id} is already normalised ({AUDIO_APPLIED}); use the original")
    recording = _recording(part.recording, warp, method)
    if (speed := _speed(warp, method)) != 1:  # lhotse moves the times; `WarpAudio` resamples
        part = fastcopy(part, features=None).perturb_speed(speed, affix_id=False)
    supervisions = part.supervisions
    is_whole = (
        part.duration > recording.duration - _EDGE_SECONDS and np.size(part.channel) == recording.num_channels
    )
    if not (is_whole or is_only_warp):
        recording = fastcopy(recording, id=f"{recording.id}_vtln{audio_warp_of(warp).warp:.4f}")
        supervisions = [fastcopy(each, recording_id=recording.id) for each in supervisions]
    new = fastcopy(part, features=None, recording=recording, supervisions=supervisions)
    return with_audio_mark(new) if _normalises(warp) else new


def _cut(
    cut: Cut, warp: WarpLike | Transforms, audio_method: str | None, *, is_only_warp: bool = False
) -> Cut:
    """Copy a cut of any kind with warped audio. With `Transforms`, each track gets its own speaker's warp.

    Pickles of lazy cut sets name this function and its arguments, so do not rename them.
    """
    spans = spans_of(cut) if isinstance(warp, Transforms) else []

    def rebuilt(part: Cut) -> Cut:
        if isinstance(part, PaddingCut):
            return part.drop_features()
        if isinstance(part, MixedCut):
            return fastcopy(part, tracks=[fastcopy(track, cut=rebuilt(track.cut)) for track in part.tracks])
        if not part.has_recording:
            raise VtlnError(f"cut {part.id} has no audio")
        own = (
            {transform_of(span, warp) for span in spans if span.cut is part}
            if isinstance(warp, Transforms)
            else {warp}
        )
        if len(own) > 1:
            raise VtlnError(
                f"cut {part.id} needs several warps; "
                "split it with trim_to_supervisions(keep_overlapping=False)"
            )
        if not own:
            return fastcopy(part, features=None)
        method = method_name_of(chosen := own.pop(), audio_method)
        if part is not cut and _speed(chosen, method) != 1:
            raise VtlnError(
                f"cut {cut.id} is mixed or padded; resampling changes lengths, so warp its parts first"
            )
        return _warped_part(part, chosen, method, is_only_warp=is_only_warp)

    return marked(rebuilt(cut), warp) if isinstance(warp, Transforms) else rebuilt(cut)


def warp_audio(
    audio: Recording | Cut | Iterable[Cut],
    warp: WarpLike | Transforms,
    *,
    audio_method: str | None = None,
) -> Any:
    """Copy recordings or cuts so that their audio is warped each time that it is loaded.

    Args:
        audio: A recording, a cut or some cuts.
        warp: A number or a `Transform` for them all. With `Transforms`, each cut gets its speaker's.
        audio_method: As in `kaldi_vtln.warp_audio`. After "resample", the times of cuts and supervisions are
            those of the new sound.

    Returns:
        A copy with the same ids, and no stored features. If a cut is only part of its recording, that gets an
        id with the warp in it. A lazy set stays lazy.

    Example:
        warped = vtln.warp_audio(cuts, cut_transforms)[0].load_audio()
    """
    if isinstance(warp, Mapping):
        check_transforms(warp)
    if isinstance(audio, Recording):
        if isinstance(warp, Transforms):
            raise VtlnError("a recording has no speaker; give it one Transform, or a number")
        return _recording(audio, warp, method_name_of(warp, audio_method))
    if isinstance(audio, Cut):
        return _cut(audio, warp, audio_method)
    warped_cut = partial(
        _cut, warp=warp, audio_method=audio_method, is_only_warp=not isinstance(warp, Transforms)
    )
    return map_cuts(warped_cut, audio)
