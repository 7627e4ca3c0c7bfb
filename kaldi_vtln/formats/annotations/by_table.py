"""Finding speakers from the tables that come with a corpus. RTTM files and TextGrids count as tables too."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.row_tables import read_delimited, read_json, read_utt2spk
from kaldi_vtln.formats.annotations.rttm import read_rttm
from kaldi_vtln.formats.annotations.textgrids import read_textgrid
from kaldi_vtln.formats.annotations.turns import SpeakerTurn, reconciled, with_own_names
from kaldi_vtln.progress import log


class Reader(NamedTuple):
    """How to read one kind of table of speakers."""

    read: Callable[[Path], list[SpeakerTurn]]
    is_sidecar: bool = False  # whether such a file is usually for one recording, and names speakers afresh


_TEXTGRID = Reader(read_textgrid, is_sidecar=True)
READERS = {  # by suffix, or by the whole name
    ".csv": Reader(read_delimited),
    ".tsv": Reader(read_delimited),
    ".json": Reader(read_json),
    ".jsonl": Reader(read_json),
    ".rttm": Reader(read_rttm, is_sidecar=True),
    ".textgrid": _TEXTGRID,
    "utt2spk": Reader(read_utt2spk),
}
# For a table that the user names, and whose suffix says nothing.
_UNKNOWN = Reader(lambda path: read_delimited(path) or read_json(path) or read_utt2spk(path))
Claims = dict[Path, list[SpeakerTurn]]  # the turns that each table gives


def reader_for(name: str) -> Reader | None:
    """Choose the reader for a file by its name, or give None if it is no known kind of table."""
    name = posixpath.basename(name).lower()
    return READERS.get(name) or READERS.get(posixpath.splitext(name)[1])


def file_finder(listing: Listing, table: Path, names: set[str]) -> Callable[[str], list[str]]:
    """Make a function that finds the sound files that a name in a table may mean.

    `names` has all the names of files in the table. An RTTM file or a TextGrid that has only one is about the
    sound file of its own stem, or else the one that it names, or else the corpus's only one.
    """
    folder = Path(os.path.relpath(table.parent, listing.root)).as_posix()
    folder = "" if folder == "." or folder.startswith("..") else folder
    find = cache(partial(listing.find, folder=folder))
    if (reader_for(table.name) or _UNKNOWN).is_sidecar and len(names) == 1:
        own = find(table.stem) or find(*names) or (listing.sounds if len(listing.sounds) == 1 else [])
        return lambda _: own
    return find


def located(listing: Listing, table: Path, turns: list[SpeakerTurn]) -> tuple[list[SpeakerTurn], list[str]]:
    """Replace the file names in a table's turns with the listing's paths.

    Also give the names that fit no sound file, or several. Their turns are left out.
    """
    find = file_finder(listing, table, names := {turn.file for turn in turns})
    strays = {name for name in names if len(set(map(stem_of, find(name)))) != 1}
    found = [
        turn._replace(file=file) for turn in turns if turn.file not in strays for file in find(turn.file)
    ]
    return found, sorted(strays)


def named_table(listing: Listing, table: Path) -> Claims:
    """Read the turns of a table that the user chose, which must give speakers to some of the files."""
    turns = (reader_for(table.name) or _UNKNOWN).read(table)
    if not (turns := [turn for turn in turns if turn.speaker]):
        raise VtlnError(
            f"{table} names no speakers; a table needs a header with columns such as path and speaker, "
            "and a TextGrid needs a tier for each speaker"
        )
    found, strays = located(listing, table, turns)
    if not found:
        raise VtlnError(f"{table} names none of the sound files in {listing.root}; its first is {strays[0]}")
    _tell_strays({table: strays})
    return {table: found}


def tables_beside(listing: Listing) -> Claims:
    """Read the turns of every table in a corpus that gives speakers.

    TextGrids count only if their tiers have at least two speakers' names among them all.
    """
    claims, strays = {}, {}
    broken: list[str] = []
    for table, reader in ((listing.root / name, reader_for(name)) for name in listing.others):
        try:
            turns = [turn for turn in reader.read(table) if turn.speaker] if reader else []
        except VtlnError as error:
            if reader is not _TEXTGRID:
                raise VtlnError(f"{error}; mend it, or say who speaks with `speakers`") from error
            broken.append(str(error))
            continue
        if turns:
            claims[table], strays[table] = located(listing, table, turns)
    if broken:
        log.warning("passing over %d TextGrids that cannot be read: %s", len(broken), broken[0])
    grids = [table for table in claims if reader_for(table.name) is _TEXTGRID]
    if len({turn.speaker for table in grids for turn in claims[table]}) < 2:
        for table in grids:
            del claims[table], strays[table]
    _tell_strays(strays)
    return {table: turns for table, turns in claims.items() if turns}


def _tell_strays(strays: dict[Path, list[str]]) -> None:
    """Warn once of all the tables' names that fit no sound file, or several."""
    if names := {name: table for table, own in strays.items() for name in own}:
        name, table = next(iter(names.items()))
        log.warning("%d names fit no sound file, or several, such as %s in %s", len(names), name, table)


def merged(claims: Claims) -> list[SpeakerTurn]:
    """Merge the turns of several tables into one list. It is an error if two tables disagree."""
    by_file: dict[str, dict[Path, list[SpeakerTurn]]] = defaultdict(lambda: defaultdict(list))
    for table, turns in claims.items():
        for turn in turns:
            by_file[turn.file][table].append(turn)
    general: list[SpeakerTurn] = []
    local: list[SpeakerTurn] = []
    for file, own in by_file.items():
        ordered = sorted(own.items(), key=lambda item: item[1][0].is_whole)
        (local if _all_sidecars(own) else general).extend(reconciled(file, ordered))
    return general + with_own_names(local)


def _all_sidecars(tables: Iterable[Path]) -> bool:
    """Tell whether all these tables are of the kinds that are usually for one recording."""
    return all((reader_for(table.name) or _UNKNOWN).is_sidecar for table in tables)
