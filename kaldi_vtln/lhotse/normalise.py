"""Normalised features of cuts, and cuts that store them."""

from collections.abc import Iterable, Iterator
from uuid import uuid4

import numpy as np
from lhotse import CutSet, Features, MonoCut
from lhotse.cut import Cut, MixedCut
from lhotse.features.io import FeaturesWriter
from lhotse.utils import fastcopy

from kaldi_vtln.api.transforms import Transforms
from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.cut_features import CutFeatures
from kaldi_vtln.lhotse.extractors import ExtractorLike, stored_type
from kaldi_vtln.lhotse.faults import blaming, checked_cuts
from kaldi_vtln.lhotse.marks import APPLIED, KEY, WARP, check_transforms, is_normalised, marked, transform_of
from kaldi_vtln.lhotse.spans import frame_owners, spans_of


def refuse_normalised(cut: Cut) -> None:
    if is_normalised(cut):
        raise VtlnError(
            f"the features of cut {cut.id} are already normalised ({APPLIED}); use the original cuts"
        )


def check_extractor(source: CutFeatures, transforms: Transforms) -> None:
    if differences := source.front_end.differences(transforms.front_end):
        raise VtlnError(f"the transforms were estimated with another front end ({'; '.join(differences)})")


def transformed(cut: Cut, feats: Array, frame_shift: float, transforms: Transforms) -> Array:
    """Each frame of a cut's features `(T, D)` through its speaker's transform. Padding stays as it is."""
    spans, out = spans_of(cut), feats.astype(np.float32)
    owners = frame_owners(cut, spans, len(feats), frame_shift)
    chosen = [transform_of(span, transforms) for span in spans]
    for transform in set(chosen):
        rows = np.isin(owners, [index for index, each in enumerate(chosen) if each is transform])
        out[rows] = transform.transform(feats[rows])
    return out


def _source(cut: Cut, transforms: Transforms, extractor: ExtractorLike | None) -> CutFeatures:
    check_transforms(transforms)
    source = CutFeatures.of(transforms.front_end if extractor is None else extractor, cut)
    check_extractor(source, transforms)
    return source


def load_normalised(cut: Cut, transforms: Transforms, extractor: ExtractorLike | None = None) -> Array:
    """`cut.load_features()`, normalised. `extractor` computes the features of a cut that has none."""
    if not isinstance(cut, Cut):
        raise VtlnError(f"expected one cut, not a {type(cut).__name__}")
    refuse_normalised(cut)
    if not spans_of(cut) and cut.has_features:
        return cut.load_features()
    return transformed(cut, *_source(cut, transforms, extractor).read(cut), transforms)


def _flattened(cut: MixedCut) -> MonoCut:
    """As lhotse stores the features of a mixed cut."""
    supervisions = [fastcopy(each, recording_id=cut.id) for each in cut.supervisions]
    custom = cut.custom
    warps = {((span.supervision or span.cut).custom or {}).get(WARP) for span in spans_of(cut)}
    if len(warps) > 1:
        custom = {name: value for name, value in custom.items() if name not in (WARP, KEY)}
    return MonoCut(
        cut.id, start=0, duration=cut.duration, channel=0, supervisions=supervisions, custom=custom
    )


def stored_cuts(
    cuts: Iterable[Cut], transforms: Transforms, writer: FeaturesWriter, extractor: ExtractorLike | None
) -> Iterator[Cut]:
    source = None
    for cut in cuts:
        if not spans_of(cut):
            yield cut
            continue
        refuse_normalised(cut)
        source = source or _source(cut, transforms, extractor)
        feats, frame_shift = source.read(cut)
        feats = transformed(cut, feats, frame_shift, transforms)
        with blaming(f"cannot store the features of cut {cut.id}"):
            key = writer.write(str(uuid4()), feats)
        new = marked(cut, transforms)
        new = _flattened(new) if isinstance(new, MixedCut) else new
        features = Features(
            type=stored_type(cut) if cut.has_features or source.config is None else source.config.name,
            num_frames=len(feats),
            num_features=feats.shape[1],
            frame_shift=frame_shift,
            sampling_rate=cut.sampling_rate,
            start=new.start,
            duration=cut.duration,
            storage_type=writer.name,
            storage_path=str(writer.storage_path),
            storage_key=key,
            recording_id=cut.id if isinstance(cut, MixedCut) else cut.recording_id,
            channels=new.channel,
        )
        yield fastcopy(new, features=features, custom=(new.custom or {}) | {APPLIED: True})


def store_normalised(
    cuts: Iterable[Cut],
    transforms: Transforms,
    writer: FeaturesWriter,
    extractor: ExtractorLike | None = None,
) -> CutSet:
    """Write normalised features with one of lhotse's writers, and return cuts that have them and their warps.

    `extractor` computes the features of cuts that have none. As in lhotse, a mixed cut becomes a `MonoCut`.
    """
    if not isinstance(writer, FeaturesWriter):
        raise VtlnError(f"expected an open writer, such as NumpyFilesWriter(path), not {writer!r}")
    return CutSet.from_cuts(stored_cuts(checked_cuts(cuts), transforms, writer, extractor))
