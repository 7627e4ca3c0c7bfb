"""The mark of normalised features on cuts.

lhotse's `Features` has no custom fields, and a cut's `custom` outlives its features. So the mark is in the
features' storage key, or beside their Kaldi archive. Copies that get a new key are known by a fingerprint in
`custom`, which features computed again do not match.
"""

import os
import re
from functools import lru_cache
from pathlib import Path
from uuid import uuid4

from lhotse import Features, LilcomChunkyWriter, Recording
from lhotse.cut import Cut
from lhotse.features.io import FeaturesWriter
from lhotse.utils import fastcopy

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.archive_marks import is_marked
from kaldi_vtln.formats.kaldi.text import read_table
from kaldi_vtln.lhotse.fingerprint import rules_out
from kaldi_vtln.lhotse.storage import is_imported, stored_features
from kaldi_vtln.lhotse.tracks import tracks_of

APPLIED = "vtln_applied"
FINGERPRINT = "vtln_fingerprint"
AUDIO_APPLIED = "vtln_audio_applied"  # in `custom`, which outlives the transform when the audio is saved
# The features were Kaldi's, so their type may be wrong. It is True, or the fingerprint of unmarked features.
IMPORTED = "vtln_imported"
_MARKED_KEY = re.compile(rf"-{APPLIED}\b|(^|/)\+\d+,\d+")


def write_marked(writer: FeaturesWriter, feats: Array) -> str:
    """The storage key. That of a lilcom archive is a list of offsets, where only a plus sign has room."""
    key = writer.write(f"{uuid4()}-{APPLIED}", feats)
    return f"+{key}" if writer.name == LilcomChunkyWriter.name else key


def _with_custom(cut: Cut, fields: dict[str, object], *, without: str = "") -> Cut:
    """Supervisions get them too, since `decompose` keeps their `custom` and drops the cut's."""

    def updated(custom: dict[str, object] | None) -> dict[str, object]:
        return {name: value for name, value in (custom or {}).items() if name != without} | fields

    supervisions = [fastcopy(each, custom=updated(each.custom)) for each in cut.supervisions]
    return fastcopy(cut, supervisions=supervisions, custom=updated(cut.custom))


def _custom_values(cut: Cut, name: str) -> list[object]:
    return [each.custom[name] for each in (cut, *cut.supervisions) if name in (each.custom or {})]


def with_mark(cut: Cut, fingerprint: str, imported: bool) -> Cut:
    fields: dict[str, object] = {FINGERPRINT: fingerprint, **({IMPORTED: True} if imported else {})}
    new = _with_custom(cut, fields, without=IMPORTED)
    return fastcopy(new, custom=new.custom | {APPLIED: True})


def with_kaldi_origin(cut: Cut, fingerprint: str) -> Cut:
    """For features that were made from imported ones, and get no mark because they may yet be normalised."""
    return _with_custom(cut, {IMPORTED: fingerprint})


@lru_cache(maxsize=64)
def _script(path: str, _version: tuple[int, int]) -> dict[str, str]:
    return read_table(Path(path))


def _is_marked_in_storage(features: Features) -> bool:
    key, path = features.storage_key, str(features.storage_path)
    if isinstance(key, str) and _MARKED_KEY.search(key):
        return True
    if is_imported(features):
        return is_marked([path])
    if features.storage_type == "kaldiio" and os.path.isfile(path):
        status = os.stat(path)
        entry = _script(path, (status.st_ino, status.st_mtime_ns)).get(key)
        return entry is not None and is_marked([entry])
    return False


def _matches_any(cut: Cut, fingerprints: set[str]) -> bool:
    # Our features and their copies name a recording. Those of `compute_and_store_features` do not.
    if not fingerprints or cut.features.recording_id is None:
        return False
    feats = stored_features(cut)
    return not all(rules_out(each, feats) for each in fingerprints)


def _holds_normalised(cut: Cut) -> bool:
    if _is_marked_in_storage(cut.features):
        return True
    custom = cut.custom or {}
    if custom.get(APPLIED) and FINGERPRINT not in custom:  # an earlier release's, which cannot be checked
        return True
    return _matches_any(cut, set(map(str, _custom_values(cut, FINGERPRINT))))


def has_normalised_audio(recording: Recording | None) -> bool:
    """Whether `warp_audio` has given it its speaker's warp."""
    return any(
        each.get("kwargs", {}).get("normalises")
        if isinstance(each, dict)
        else getattr(each, "normalises", False)
        for each in getattr(recording, "transforms", None) or []
    )


def with_audio_mark(cut: Cut) -> Cut:
    return _with_custom(cut, {AUDIO_APPLIED: True})


def is_audio_normalised(part: Cut) -> bool:
    """Of a cut that is not mixed: whether its audio is warped as it is loaded, or was before it was saved."""
    return any(_custom_values(part, AUDIO_APPLIED)) or has_normalised_audio(getattr(part, "recording", None))


def is_normalised(cut: Cut) -> bool:
    """Whether the stored features of any track are, or the audio that they come from."""
    parts = [track.cut for track in tracks_of(cut)]
    return any(map(is_audio_normalised, parts)) or (
        cut.has_features and any(part.has_features and _holds_normalised(part) for part in parts)
    )


def refuse_normalised(cut: Cut) -> None:
    if is_normalised(cut):
        raise VtlnError(
            f"the features of cut {cut.id} are already normalised ({APPLIED}); use the original cuts"
        )


def is_from_kaldi(cut: Cut) -> bool:
    """Whether the stored features were imported from Kaldi, or transformed from such features."""
    first = next(tracks_of(cut)).cut
    notes = _custom_values(first, IMPORTED)
    return (
        is_imported(first.features)
        or (True in notes and _holds_normalised(first))
        or _matches_any(first, {each for each in notes if isinstance(each, str)})
    )
