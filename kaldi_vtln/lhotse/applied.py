"""Marking cuts whose features or audio are normalised, so that they are not warped twice.

lhotse's `Features` has no custom fields, and a cut's `custom` outlives its features. So the mark is in the
features' storage key, or beside their Kaldi archive. A copy of the features gets a new key, and is known by a
fingerprint in `custom`, which features that are computed again do not match.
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

# These are the names of fields in `custom`.
APPLIED = "vtln_applied"  # the features were normalised; it is also a part of their storage key
FINGERPRINT = "vtln_fingerprint"  # some values of those features, by which a copy is known
AUDIO_APPLIED = "vtln_audio_applied"  # the audio was normalised; saving it drops `WarpAudio`, but not this
# The features came from Kaldi, so the type that lhotse records for them may be wrong. The value is True for
# normalised features, and the features' fingerprint for those that get no mark.
IMPORTED = "vtln_imported"
_MARKED_KEY = re.compile(rf"-{APPLIED}\b|(^|/)\+\d+,\d+")


def write_marked(writer: FeaturesWriter, feats: Array) -> str:
    """Store normalised features, and return a storage key that has the mark in it.

    The key of a lilcom archive is a list of offsets, so its mark is a plus sign before the first number.
    """
    key = writer.write(f"{uuid4()}-{APPLIED}", feats)
    return f"+{key}" if writer.name == LilcomChunkyWriter.name else key


def _with_custom(cut: Cut, fields: dict[str, object], *, without: str = "") -> Cut:
    """Copy a cut, adding `fields` to its `custom` and removing the field `without`.

    Its supervisions are changed likewise, since `decompose` keeps their `custom` and drops the cut's.
    """

    def updated(custom: dict[str, object] | None) -> dict[str, object]:
        return {name: value for name, value in (custom or {}).items() if name != without} | fields

    supervisions = [fastcopy(each, custom=updated(each.custom)) for each in cut.supervisions]
    return fastcopy(cut, supervisions=supervisions, custom=updated(cut.custom))


def _custom_values(cut: Cut, name: str) -> list[object]:
    """Collect the values of a custom field from a cut and its supervisions."""
    return [each.custom[name] for each in (cut, *cut.supervisions) if name in (each.custom or {})]


def with_mark(cut: Cut, fingerprint: str, imported: bool) -> Cut:
    """Copy a cut, noting in `custom` that its features are normalised, and whether they came from Kaldi."""
    fields: dict[str, object] = {FINGERPRINT: fingerprint, **({IMPORTED: True} if imported else {})}
    new = _with_custom(cut, fields, without=IMPORTED)
    return fastcopy(new, custom=new.custom | {APPLIED: True})


def with_kaldi_origin(cut: Cut, fingerprint: str) -> Cut:
    """Copy a cut, noting in `custom` that its features were made from ones imported from Kaldi.

    This is for augmented features, which get no mark because they may yet be normalised.
    """
    return _with_custom(cut, {IMPORTED: fingerprint})


@lru_cache(maxsize=64)
def _script(path: str, _version: tuple[int, int]) -> dict[str, str]:
    """Read an scp file once. `_version` is its inode and time, so that a changed file is read again."""
    return read_table(Path(path))


def _is_marked_in_storage(features: Features) -> bool:
    """Say whether features have the mark in their storage key, or beside their Kaldi archive."""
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
    """Say whether a cut's stored features may be a copy of those that gave one of the fingerprints."""
    # Our features and their copies name a recording. Those of `compute_and_store_features` do not.
    if not fingerprints or cut.features.recording_id is None:
        return False
    feats = stored_features(cut)
    return not all(rules_out(each, feats) for each in fingerprints)


def _holds_normalised(cut: Cut) -> bool:
    """Say whether the stored features of a cut that is not mixed are normalised."""
    if _is_marked_in_storage(cut.features):
        return True
    custom = cut.custom or {}
    if custom.get(APPLIED) and FINGERPRINT not in custom:  # an earlier release's mark: trust it
        return True
    return _matches_any(cut, set(map(str, _custom_values(cut, FINGERPRINT))))


def has_normalised_audio(recording: Recording | None) -> bool:
    """Say whether `warp_audio` has added its speaker's warp to a recording's transforms."""
    return any(
        each.get("kwargs", {}).get("normalises")
        if isinstance(each, dict)
        else getattr(each, "normalises", False)
        for each in getattr(recording, "transforms", None) or []
    )


def with_audio_mark(cut: Cut) -> Cut:
    """Copy a cut, noting in `custom` that its audio is normalised."""
    return _with_custom(cut, {AUDIO_APPLIED: True})


def is_audio_normalised(part: Cut) -> bool:
    """Say whether a cut that is not mixed has its audio normalised on loading, or was saved so."""
    return any(_custom_values(part, AUDIO_APPLIED)) or has_normalised_audio(getattr(part, "recording", None))


def is_normalised(cut: Cut) -> bool:
    """Say whether any track of a cut has normalised audio or normalised stored features."""
    parts = [track.cut for track in tracks_of(cut)]
    return any(map(is_audio_normalised, parts)) or (
        cut.has_features and any(part.has_features and _holds_normalised(part) for part in parts)
    )


def refuse_normalised(cut: Cut) -> None:
    """Raise an error if a cut is already normalised."""
    if is_normalised(cut):
        raise VtlnError(
            f"the features of cut {cut.id} are already normalised ({APPLIED}); use the original cuts"
        )


def is_from_kaldi(cut: Cut) -> bool:
    """Say whether a cut's stored features were imported from Kaldi, or transformed from such features."""
    first = next(tracks_of(cut)).cut
    notes = _custom_values(first, IMPORTED)
    return (
        is_imported(first.features)
        or (True in notes and _holds_normalised(first))
        or _matches_any(first, {each for each in notes if isinstance(each, str)})
    )
