"""Vocal tract length perturbation in lhotse's datasets: of the features, or of the cuts' audio."""

from typing import Any

import numpy as np
import torch
from lhotse import CutSet
from lhotse.cut import Cut, MixedCut, PaddingCut
from lhotse.utils import fastcopy

from kaldi_vtln.api import augmentation
from kaldi_vtln.api.augmentation import MAX_WARP, MIN_WARP, check_draws, scattered
from kaldi_vtln.api.matrices import warp_matrix
from kaldi_vtln.api.warp_finder import Clip
from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.extractors import ExtractorLike, front_end_of
from kaldi_vtln.lhotse.faults import checked_cuts
from kaldi_vtln.lhotse.lazy_audio import warp_audio
from kaldi_vtln.lhotse.mapping import map_cuts
from kaldi_vtln.lhotse.spans import spans_of
from kaldi_vtln.warp.audio_methods import audio_method_of
from kaldi_vtln.warp.batch_warp import BatchWarp
from kaldi_vtln.warp.envelope import AudioWarp


class RandomWarp:
    """Give each sequence of features a random warp, as an entry of `input_transforms`. It needs no audio.

    The draws are torch's, so they follow `torch.manual_seed`, and differ between workers and between epochs.

    Args:
        extractor: What made the features.
        min_warp, max_warp: The range from which the warp is drawn.
        p: The chance that a sequence is changed.
        sampling_rate: In Hz, for the torchaudio extractors.

    Example:
        perturbed = vtln.RandomWarp(Fbank(), p=0.5)(torch.tensor(cuts[0].load_features())[None])
    """

    def __init__(
        self,
        extractor: ExtractorLike,
        *,
        min_warp: float = MIN_WARP,
        max_warp: float = MAX_WARP,
        p: float = 1.0,
        sampling_rate: float | None = None,
    ) -> None:
        self.front_end = front_end_of(extractor, sampling_rate)
        check_draws(min_warp, max_warp, p)
        warp_matrix(self.front_end, np.array([min_warp, max_warp]))  # fail here, not in a worker
        self.min_warp, self.max_warp, self.p = min_warp, max_warp, p
        self._warp = BatchWarp(self.front_end)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes from a pickle. An earlier release's has no module."""
        vars(self).update({"_warp": BatchWarp(state["front_end"])}, **state)

    def __call__(self, features: torch.Tensor, supervision_segments: object = None) -> torch.Tensor:
        """Warp each sequence of a batch, with the chance `p`.

        Args:
            features: `(B, T, D)`, before masking or global normalisation. Frames of one value are padding.
            supervision_segments: What lhotse passes to such a transform; it is not used.

        Returns:
            Features of the same shape, type and device, with the padding as it was.

        Example:
            perturbed = vtln.RandomWarp(Fbank())(torch.tensor(cuts[0].load_features())[None])
        """
        self._warp.check_features(features)
        chances, places = torch.rand(2, len(features), device="cpu").double()
        warps = torch.where(chances < self.p, self.min_warp + places * (self.max_warp - self.min_warp), 1.0)
        if features.is_cpu and features.dtype == torch.float32 and not features.requires_grad:
            return self._warped_in_loader(features, warps)
        return self._warp(features, warps)

    def _warped_in_loader(self, features: torch.Tensor, warps: torch.Tensor) -> torch.Tensor:
        """Give what the module would for a loader's batch, but multiply only the frames that change.

        The module cannot skip any, as it must be one differentiable graph that never waits for its device.
        """
        drawn, dim = torch.nonzero(warps != 1)[:, 0], features.shape[2]
        units = torch.eye(dim, dtype=torch.float32, device="cpu").expand(len(drawn), dim, dim)
        matrices = self._warp(units, warps[drawn])  # a warped unit vector is a column of the warp's matrix
        warped = features.clone(memory_format=torch.contiguous_format)
        for item, matrix in zip(drawn.tolist(), matrices, strict=True):
            old, new = features[item], warped[item]
            is_padding = _is_padding(old.numpy())
            end = np.flatnonzero(~is_padding).max(initial=-1) + 1
            torch.mm(old[:end], matrix, out=new[:end])
            inner = np.flatnonzero(is_padding[:end])
            new.numpy()[inner] = old.numpy()[inner]
        return warped


def _is_padding(feats: Array) -> Array:
    """Mark the frames of features `(T, D)` that have one value throughout. Two columns rule out most."""
    is_flat = feats[:, 0] == feats[:, -1]
    suspects = feats[is_flat]
    is_flat[is_flat] = (suspects == suspects[:, :1]).all(1)
    return is_flat


def _check_one_speaker_each(cut: Cut) -> None:
    """Refuse a cut that has several speakers in one track, since a track's audio gets only one warp."""
    first_speakers: dict[int, str] = {}  # by the `id` of each track's cut
    for span in spans_of(cut):
        if span.has_speaker and first_speakers.setdefault(id(span.cut), span.speaker) != span.speaker:
            raise VtlnError(
                f"cut {span.cut.id} has several speakers, and no one warp brings them all to the target; "
                "split it with trim_to_supervisions(keep_overlapping=False)"
            )


def _clip_of(cut: Cut) -> Clip:
    """Make a clip that loads only the part of a cut's audio that is asked for."""
    length, rate = cut.num_samples, cut.sampling_rate

    def read(first: int, end: int) -> Array:
        if end - first == length:
            return cut.load_audio()
        return cut.truncate(offset=first / rate, duration=(end - first) / rate, preserve_id=True).load_audio()

    return Clip(length, rate, read)


class RandomAudioWarp:
    """Give each cut's audio a random warp, as an entry of `cut_transforms`.

    A warped cut loses its stored features, so use `OnTheFlyFeatures`. With a `target`, some or all of its
    audio is read once more, to find its speaker's warp. Each track of a mixed cut gets its own, and must have
    one speaker.

    Args:
        **options: Those of `kaldi_vtln.RandomAudioWarp`.

    Example:
        childlike = vtln.RandomAudioWarp(target="children", audio_method="envelope+pitch", p=0.5)
        audio = childlike(cuts)[0].load_audio()
    """

    def __init__(self, **options: Any) -> None:
        self._draws = augmentation.RandomAudioWarp(**options)

    def __call__(self, cuts: CutSet) -> CutSet:
        """Draw a warp for each cut, with the chance `p`.

        Args:
            cuts: A `CutSet`, or any finite iterable of cuts.

        Returns:
            The cuts, with audio that is warped as it is loaded. A lazy set stays lazy, and draws anew each
            time that it is read.

        Example:
            perturbed = vtln.RandomAudioWarp()(cuts)
        """
        if isinstance(cuts, CutSet) and cuts.is_lazy:
            return map_cuts(self._warped, cuts)
        return CutSet.from_cuts(self._all_warped(list(checked_cuts(cuts))))

    def _warped(self, cut: Cut) -> Cut:
        """Draw for one cut, and warp it if the draw says so. Pickles of lazy cut sets name this method."""
        return self._all_warped([cut])[0]

    def _all_warped(self, cuts: list[Cut]) -> list[Cut]:
        """Draw for each of some cuts, and warp the chosen ones. Their speakers are estimated together."""
        if self._draws.target:
            for cut in cuts:
                _check_one_speaker_each(cut)
        drawn = [(cut, self._draws.draw()) for cut in cuts]
        parts = [part for cut, draw in drawn if draw is not None for part in self._parts(cut)]
        found = self._draws.own_warps(list(map(_clip_of, parts)))
        own = {id(part): warp for part, warp in zip(parts, found, strict=True)}
        return [cut if draw is None else self._with_draw(cut, draw, own) for cut, draw in drawn]

    def _parts(self, cut: Cut) -> list[Cut]:
        """List the parts of a cut that each get one warp: the cut itself, or the sound in its tracks."""
        draws = self._draws
        if isinstance(cut, PaddingCut):
            return []
        if not cut.has_recording:
            raise VtlnError(f"cut {cut.id} has no audio; RandomWarp warps stored features")
        if draws.target and isinstance(cut, MixedCut) and not audio_method_of(draws.audio_method).moves_times:
            return [part for track in cut.tracks for part in self._parts(track.cut)]
        return [cut]

    def _with_draw(self, cut: Cut, draw: float, own: dict[int, AudioWarp]) -> Cut:
        """Warp a cut by the random warp `draw`, times the `own` warp that is under each part's `id`."""
        if id(cut) in own:
            return warp_audio(cut, scattered(own[id(cut)], draw), audio_method=self._draws.audio_method)
        if isinstance(cut, PaddingCut):
            return cut.drop_features() if cut.has_recording else cut
        tracks = [fastcopy(track, cut=self._with_draw(track.cut, draw, own)) for track in cut.tracks]
        return fastcopy(cut, tracks=tracks)
