"""Splitting a set of cuts into parts that jobs can read for themselves.

A manifest splits into blocks of lines, and Shar into its shards. Behind anything that may change the cuts,
such as `map` or `filter`, they can only be read in turn, since the function may keep a state.
"""

import gzip
import json
import os
import zlib
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lhotse import CutSet
from lhotse.cut import Cut
from lhotse.lazy import (
    LazyInfiniteApproximateMultiplexer,
    LazyIteratorChain,
    LazyManifestIterator,
    LazyRepeater,
    LazyShuffler,
)
from lhotse.serialization import deserialize_item
from lhotse.shar import LazySharIterator

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.held_data import is_plain_tar
from kaldi_vtln.lhotse.shar import Shard

_BLOCK_BYTES = 2**21  # of a manifest's lines, about half a second's work; chosen by hand


@dataclass(frozen=True)
class _Block:
    """A block gives the cuts of some lines of a manifest, which it holds compressed."""

    lines: bytes

    def __iter__(self) -> Iterator[Cut]:
        lines = zlib.decompress(self.lines).removeprefix(BOM_UTF8).split(b"\n")
        return (deserialize_item(json.loads(line)) for line in lines if line.strip())


@dataclass(frozen=True)
class ManifestFile:
    """This gives the cuts of a file of JSON Lines.

    lhotse's own reader stops at a byte-order mark or a blank line, which an editor may have left.
    """

    path: Path

    def blocks(self) -> Iterator[_Block]:
        """Read the file in blocks of whole lines, without parsing them."""
        with (gzip.open if self.path.suffix == ".gz" else open)(self.path, "rb") as stream:
            while lines := stream.read(_BLOCK_BYTES) + stream.readline():
                yield _Block(zlib.compress(lines, 1))

    def __iter__(self) -> Iterator[Cut]:
        return (cut for block in self.blocks() for cut in block)


def has_lines(manifest: Path | str) -> bool:
    """Say whether a manifest's name calls for JSON Lines, with one cut to a line, and not one JSON list."""
    return str(manifest).endswith((".jsonl", ".jsonl.gz"))


def parts_of(cuts: Any) -> Iterator[Iterable[Cut]] | None:
    """Split cuts into small picklable parts, in no promised order, or give None if they cannot be split."""
    if (files := _files_of(cuts)) is None:
        return None
    return (part for file in files for part in (file.blocks() if isinstance(file, ManifestFile) else [file]))


def _files_of(cuts: Any) -> list[ManifestFile | Shard] | None:
    """List the files that hold just these cuts, or give None. A subclass of lhotse's might read otherwise."""
    if isinstance(cuts, (ManifestFile, Shard)):
        return [cuts]
    if type(cuts) is LazyManifestIterator:
        return [ManifestFile(Path(cuts.path))] if os.path.isfile(cuts.path) and has_lines(cuts.path) else None
    if type(cuts) is LazySharIterator:
        if cuts.split_for_dataloading or cuts.slice_length or any(cuts.cut_map_fns):
            return None
        return list(_shards_behind(cuts))
    if type(cuts) not in (CutSet, LazyIteratorChain, LazyShuffler):
        return None
    lists = [_files_of(each) for each in _wrapped(cuts)]
    return None if None in lists else [file for own in lists for file in own or ()]


def _anywhere(path: Path | str) -> str:
    """Name a file so that a worker with another working directory finds it. Pipes and URLs are unchanged."""
    return os.path.abspath(path) if os.path.isfile(path) else str(path)


def _wrapped(cuts: Any) -> list[Any]:
    """List the iterables that one of lhotse's sets or lazy iterators draws its cuts from."""
    if isinstance(cuts, CutSet):
        return [cuts.data]
    return [cuts.iterator] if hasattr(cuts, "iterator") else list(getattr(cuts, "iterators", ()))


def _origins(cuts: Any) -> Iterator[Any]:
    """Give the innermost iterables, from which the cuts come before anything is done to them."""
    if not (inner := _wrapped(cuts)):
        yield cuts
    for each in inner:
        yield from _origins(each)


def _shar_readers(cuts: Any) -> list[LazySharIterator]:
    """List lhotse's readers of any Shar that some cuts come from."""
    return [each for each in _origins(cuts) if isinstance(each, LazySharIterator)]


def _shards_behind(cuts: Any) -> Iterator[Shard]:
    """Give the shards of any Shar that some cuts come from."""
    for reader in _shar_readers(cuts):
        for shard in reader.shards:
            yield Shard({field: _anywhere(path) for field, path in shard.items()})


def check_shards(cuts: Any) -> None:
    """Refuse Shar whose tar files are cut short. lhotse's reader may just leave out the rest of a shard."""
    for shard in _shards_behind(cuts):
        shard.check_whole()


def _is_endless(cuts: Any) -> bool:
    """Say whether it is known that some cuts never end, as after `repeat()` with no number of times."""
    if type(cuts) is LazyInfiniteApproximateMultiplexer or (
        type(cuts) is LazyRepeater and cuts.times is None
    ):
        return True
    if type(cuts) is not CutSet and type(cuts).__module__ != LazyRepeater.__module__:
        return False  # someone else's iterator may stop when it likes
    ends_with_any = getattr(cuts, "stop_early", False)  # an option of `mux`
    return (all if ends_with_any else any)(map(_is_endless, _wrapped(cuts)))


def check_finite(cuts: Any) -> None:
    """Refuse cuts that never end, since reading through them would not either."""
    if _is_endless(cuts):
        raise VtlnError("the cut set never ends; give it as it was before `repeat` or `infinite_mux`")


def can_be_read_again(cuts: Any) -> bool:
    """Say whether it is known that some cuts can be iterated a second time, as a generator's cannot."""
    return all(
        isinstance(each, (list, tuple, dict, ManifestFile, Shard, LazySharIterator)) or _files_of(each)
        for each in _origins(cuts)
    )


def input_files_behind(cuts: Any) -> list[Path]:
    """List the manifests that some lazy cuts are read from, and the files of any Shar."""
    plain = [Path(each.path) for each in _origins(cuts) if isinstance(each, LazyManifestIterator)]
    return plain + [Path(path) for shard in _shards_behind(cuts) for path in shard.files.values()]


def shar_dirs_behind(cuts: Any) -> list[Path]:
    """List the Shar directories that some cuts are read from. Shar opened as lists of files has none."""
    return [reader.in_dir for reader in _shar_readers(cuts) if hasattr(reader, "in_dir")]


def is_in_memory(cuts: Any) -> bool:
    """Say whether the caller holds all these cuts already, so that keeping some of them costs nothing."""
    return isinstance(cuts.data if isinstance(cuts, CutSet) else cuts, (list, tuple, dict))


def tars_behind(cuts: Any) -> dict[str, list[str]]:
    """List the plain tar files of any Shar that the cuts come from, as `with_places` takes them."""
    shards = (shard for reader in _shar_readers(cuts) for shard in reader.shards)
    return {
        str(shard["cuts"]): [os.path.abspath(path) for path in shard.values() if is_plain_tar(path)]
        for shard in shards
    }
