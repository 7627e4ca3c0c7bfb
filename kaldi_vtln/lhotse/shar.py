"""Reading a directory in lhotse's Shar format as the input of a command."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from lhotse import CutSet
from lhotse.cut import Cut
from lhotse.utils import fastcopy

from kaldi_vtln.errors import VtlnError

_SHARD = re.compile(r"([^.]+)(\.\d+)?\.(tar|tar\.gz|jsonl|jsonl\.gz)")
_ADDED_BY_READER = ("shard_origin", "shar_epoch")


def _fields(directory: Path) -> dict[str, list[str]]:
    """List the shards of each field of a Shar directory, such as its cuts and its features.

    Left to itself, lhotse would take any other file in the directory, such as a config, for a field.
    """
    matches = [match for path in sorted(directory.iterdir()) if (match := _SHARD.fullmatch(path.name))]
    numbered = any(match[1] == "cuts" and match[2] for match in matches)
    shards: dict[str, dict[str, str]] = defaultdict(dict)
    for match in matches:
        if match[2] if numbered else not match[2] and (match[1] == "cuts" or "tar" in match[3]):
            shards[match[1]][match[2] or ""] = str(directory / match[0])
    for field, own in shards.items():
        if odd := own.keys() ^ shards["cuts"].keys():
            lacking = "cuts" if min(odd) in own else field
            raise VtlnError(f"{directory} lacks the shard {lacking}{min(odd)}; copy or write it again")
    return {field: list(own.values()) for field, own in shards.items()}


def read_shar(directory: Path) -> Iterator[Cut]:
    """Iterate over the cuts of a Shar directory, and raise an error at the end if a shard was cut short."""
    fields = _fields(directory)
    cuts, count = CutSet.from_shar(fields=fields), 0
    for cut in cuts:
        count += 1
        for name in _ADDED_BY_READER:
            cut.drop_custom(name)
        yield cut
    if count != len(cuts):  # lhotse stops at the end of the shortest field
        raise VtlnError(f"{directory} lists {len(cuts)} cuts but has data for {count}; a shard is cut short")


def _is_held(value: object) -> bool:
    """Say whether a recording or an array has its data in memory or in a shard, and not in its own file."""
    return bool(getattr(value, "is_in_memory", False) or getattr(value, "is_placeholder", False))


def without_held_data(cut: Cut) -> Cut:
    """Drop from a cut the audio and custom arrays that lie inside shards.

    A manifest can only point to data, so it cannot keep them. A cut that has none is returned itself.
    """
    if not hasattr(cut, "recording"):
        return cut
    custom = {name: value for name, value in (cut.custom or {}).items() if not _is_held(value)}
    if not _is_held(cut.recording) and len(custom) == len(cut.custom or {}):
        return cut
    return fastcopy(cut, recording=None if _is_held(cut.recording) else cut.recording, custom=custom or None)
