"""Reading lhotse's Shar format one shard at a time, without reading the audio or features in it."""

import json
import os
import re
import tarfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from lhotse import CutSet
from lhotse.cut import Cut
from lhotse.serialization import deserialize_item
from lhotse.shar.utils import fill_shar_placeholder

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.faults import blaming
from kaldi_vtln.lhotse.held_data import ADDED_BY_READER, Place, is_plain_tar

_SHARD = re.compile(r"([^.]+)(\.\d+)?\.(tar|tar\.gz|jsonl|jsonl\.gz)")
_END_MARK = bytes(2 * tarfile.BLOCKSIZE)


@dataclass(frozen=True)
class Shard:
    """A shard gives its cuts, with a `Place` for the data in each plain tar file.

    lhotse reads its other files, such as those that are compressed or come through a pipe.
    """

    files: Mapping[str, str]  # by the field, such as "cuts" or "recording"

    def __iter__(self) -> Iterator[Cut]:
        tars = {field: _items(path) for field, path in self.files.items() if is_plain_tar(path)}
        cuts = CutSet.from_shar(
            fields={field: [path] for field, path in self.files.items() if field not in tars}
        )
        count = 0
        for cut, *items in zip(cuts, *tars.values(), strict=False):
            for field, (cut_id, item) in zip(tars, items, strict=True):
                if item is not None and cut_id != cut.id:
                    raise VtlnError(
                        f"{self.files[field]} has the data of {cut_id} where cut {cut.id} should be"
                    )
                if item is not None:
                    setattr(cut, field, item)
            for name in ADDED_BY_READER:
                cut.drop_custom(name)
            count += 1
            yield cut
        if os.path.isfile(listing := self.files["cuts"]) and count != len(cuts):
            raise VtlnError(
                f"{listing} lists {len(cuts)} cuts but has data for {count}; a shard is cut short"
            )

    def check_whole(self) -> None:
        """Refuse a shard if one of its plain tar files ends before its cuts do.

        The cuts are counted only if a file lacks tar's mark of the end, so a whole shard costs little.
        """
        if not all(_has_end_mark(path) for path in self.files.values() if is_plain_tar(path)):
            with blaming(f"cannot read the shard {self.files['cuts']}"):
                for _ in self:
                    pass


def _has_end_mark(path: str) -> bool:
    """Say whether a tar file ends in the two blocks of zeros that are written as it is closed."""
    with open(path, "rb") as stream:
        stream.seek(max(os.path.getsize(path) - len(_END_MARK), 0))
        return stream.read() == _END_MARK


def _items(path: str) -> Iterator[tuple[str, Any]]:
    """Give each cut's id with its recording or array in a tar file, or with None if it has none there.

    The members come in pairs: the data, and then their manifest.
    """
    whole = os.path.abspath(path)
    with blaming(f"cannot read the shard {path}"), tarfile.open(path, "r:") as tar:
        members = iter(tar)
        for data, described in zip(members, members, strict=False):
            name, item = PurePosixPath(data.name), None
            if not described.name.endswith(".nometa"):
                item = deserialize_item(
                    json.loads(Place(whole, described.offset_data, described.size).read())
                )
                fill_shar_placeholder(item, Place(whole, data.offset_data, data.size), name)
            yield str(name.with_suffix("")), item


def shards_in(directory: Path) -> list[Shard]:
    """List the shards of a Shar directory.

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
    return [Shard({field: own[number] for field, own in shards.items()}) for number in shards["cuts"]]
