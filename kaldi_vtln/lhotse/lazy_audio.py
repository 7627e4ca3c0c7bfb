"""Recordings and cuts whose audio is warped as it is loaded."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from lhotse import CutSet, Recording
from lhotse.augmentation import AudioTransform
from lhotse.cut import Cut, MixedCut, PaddingCut
from lhotse.utils import fastcopy

from kaldi_vtln.api.sample_arrays import audio_warp_of
from kaldi_vtln.api.transforms import Transform, Transforms
from kaldi_vtln.arrays import Array
from kaldi_vtln.audio.envelope import DEFAULT_BAND_HZ, AudioWarp, Turn, warped
from kaldi_vtln.audio.sound_files import full_scale_of
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.families.warp_functions import DEFAULT_WARP_FUNCTION
from kaldi_vtln.lhotse.applied import has_normalised_audio
from kaldi_vtln.lhotse.faults import checked_cuts
from kaldi_vtln.lhotse.marks import marked, transform_of
from kaldi_vtln.lhotse.spans import spans_of


@dataclass
class WarpAudio(AudioTransform):  # type: ignore[misc]
    """An entry of `Recording.transforms`. To read a manifest that has one, import `kaldi_vtln.lhotse`."""

    warp: float
    low_freq_hz: float = DEFAULT_BAND_HZ[0]
    high_freq_hz: float = DEFAULT_BAND_HZ[1]
    function: str = DEFAULT_WARP_FUNCTION
    normalises: bool = False  # whether the warp is the speaker's own, and not an augmentation
    sampling_rate: int | None = None  # at this step. lhotse passes the rate after any later resampling

    def __post_init__(self) -> None:
        self.warp = self._warp.warp

    @property
    def _warp(self) -> AudioWarp:
        return AudioWarp(self.warp, (self.low_freq_hz, self.high_freq_hz), self.function).checked()

    def __call__(self, samples: Array, sampling_rate: int) -> Array:
        """`(channels, N)`."""
        scale = full_scale_of(float(np.abs(samples).max(initial=0)))
        blocks = warped([samples.T], self.sampling_rate or sampling_rate, [Turn(self._warp)], scale)
        return np.ascontiguousarray(np.concatenate([samples.T[:0], *blocks]).T)

    def reverse_timestamps(
        self, offset: float, duration: float | None, sampling_rate: int
    ) -> tuple[Any, Any]:
        return offset, duration


def _recording(recording: Recording, warp: float | Transform) -> Recording:
    own, normalises = audio_warp_of(warp), isinstance(warp, Transform)
    if normalises and has_normalised_audio(recording):
        raise VtlnError(f"the audio of {recording.id} is already normalised; use the original")
    added = WarpAudio(own.warp, *own.band_hz, own.function, normalises, recording.sampling_rate)
    return fastcopy(recording, transforms=[*(recording.transforms or []), added])


def _cut(cut: Cut, warp: float | Transform | Transforms) -> Cut:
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
        return fastcopy(
            part, features=None, recording=_recording(part.recording, *own) if own else part.recording
        )

    return marked(rebuilt(cut), warp) if isinstance(warp, Transforms) else rebuilt(cut)


def warp_audio(audio: Recording | Cut | Iterable[Cut], warp: float | Transform | Transforms) -> Any:
    """A copy of a recording, a cut or some cuts, with audio that is warped as it is loaded.

    With `Transforms`, each cut gets its speaker's warp. Ids and times stay, and stored features are dropped.
    """
    if isinstance(audio, Recording):
        if isinstance(warp, Transforms):
            raise VtlnError("a recording has no speaker; give it one Transform, or a number")
        return _recording(audio, warp)
    if isinstance(audio, Cut):
        return _cut(audio, warp)
    if isinstance(audio, CutSet) and audio.is_lazy:
        return audio.map(partial(_cut, warp=warp))
    return CutSet.from_cuts(_cut(cut, warp) for cut in checked_cuts(audio))
