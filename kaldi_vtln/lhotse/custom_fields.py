"""What cuts and supervisions carry in `custom`, and how each finds its transform."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from lhotse import CutSet
from lhotse.cut import Cut, MixedCut, PaddingCut
from lhotse.utils import fastcopy

from kaldi_vtln.api.transforms import Transform, Transforms
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.mapping import map_cuts
from kaldi_vtln.lhotse.spans import NOISE, Span, spans_of
from kaldi_vtln.lhotse.tracks import speech_tracks

WARP = "vtln_warp"
KEY = "vtln_key"  # of a transform that is not a speaker's: lhotse changes ids as it truncates or perturbs


def check_transforms(transforms: Transforms) -> None:
    if not isinstance(transforms, Transforms):
        raise VtlnError(f"expected the Transforms that `estimate` returns, not a {type(transforms).__name__}")


def _key_of(span: Span, transforms: Transforms) -> str:
    key = span.utterance if transforms.per_utt else span.speaker
    if key in transforms:
        return key
    carried = ((span.supervision or span.cut).custom or {}).get(KEY)
    if isinstance(carried, str) and carried in transforms:
        return carried
    kind = "utterance" if transforms.per_utt else "speaker" if span.has_speaker else "cut"
    raise VtlnError(f"there is no transform for {kind} {key}; estimate on cuts that include it")


def transform_of(span: Span, transforms: Transforms) -> Transform:
    return transforms[_key_of(span, transforms)]


def _with_marks(item: Any, marks: dict[str, Any], **changes: Any) -> Any:
    others = {name: value for name, value in (item.custom or {}).items() if name not in (WARP, KEY)}
    return fastcopy(item, custom=others | marks or None, **changes)


def marked(cut: Cut, transforms: Transforms) -> Cut:
    """A copy with warps on its supervisions, and on the cut or its tracks where all of it has one warp."""
    spans, speech = spans_of(cut), {id(track.cut) for track in speech_tracks(cut)}

    def marks(chosen: list[Span]) -> dict[str, Any]:
        keys = {_key_of(span, transforms) for span in chosen}
        if len(keys) != 1:
            return {}
        key = keys.pop()
        by_speaker = chosen[0].has_speaker and not transforms.per_utt
        return {WARP: transforms[key].warp} | ({} if by_speaker else {KEY: key})

    def rebuilt(part: Cut) -> Cut:
        if isinstance(part, PaddingCut):
            return part
        if isinstance(part, MixedCut):
            return fastcopy(part, tracks=[fastcopy(track, cut=rebuilt(track.cut)) for track in part.tracks])
        own = [span for span in spans if span.cut is part]
        by_supervision = {id(span.supervision): marks([span]) for span in own}
        other = {} if id(part) in speech else {NOISE: True}
        supervisions = [_with_marks(each, by_supervision.get(id(each), other)) for each in part.supervisions]
        return _with_marks(part, marks(own), supervisions=supervisions)

    return rebuilt(cut)


def attach_warps(cuts: Iterable[Cut], transforms: Transforms) -> CutSet:
    """Record each speaker's warp on their cuts, and leave the features as they are.

    Args:
        cuts: A `CutSet`, or any finite iterable of cuts.
        transforms: From `estimate`.

    Returns:
        Copies with `custom["vtln_warp"]` on each supervision, and on each cut that has one warp. A lazy set
        stays lazy.

    Example:
        warp = vtln.attach_warps(cuts, cut_transforms)[0].vtln_warp
    """
    check_transforms(transforms)
    return map_cuts(partial(marked, transforms=transforms), cuts)
