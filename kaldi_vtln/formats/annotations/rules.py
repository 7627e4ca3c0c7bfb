"""`--speakers`: from a folder, one sound file or a manifest, to its files and who speaks in them."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.by_path import (
    by_channel,
    by_file,
    by_folder,
    by_pattern,
    folder_at,
    named,
)
from kaldi_vtln.formats.annotations.by_table import Claims, merged, named_table, reader_for, tables_beside
from kaldi_vtln.formats.annotations.listing import Listing, walk
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.keys import table_key
from kaldi_vtln.progress import log

AUTO, FOLDER = "auto", "folder"
PATH_RULES = {FOLDER: by_folder, "file": by_file, "channel": by_channel, "regex": by_pattern}
_WORDS = {FOLDER: "the folders", "file": "the files", "channel": "the channels", "regex": "the pattern"}
_WITHIN = "table:"  # and a path from the corpus's root
_MOST_NAMED = 3


class Layout(NamedTuple):
    listing: Listing
    turns: list[SpeakerTurn]
    rule: str  # that gives the same again


def _with_sidecars(root: Path, sounds: list[Path], more: list[Path]) -> Listing:
    """With the files beside them that share their stems."""
    stems = defaultdict(set)
    for sound in sounds:
        stems[sound.parent].add(sound.stem)
    beside = (
        file
        for folder, own in stems.items()
        if os.path.isdir(folder) and os.access(folder, os.R_OK)
        for file in folder.iterdir()
        if file.stem in own and os.path.isfile(file)
    )
    others = Listing.of_files(root, {*beside, *more}.difference(sounds)).others
    return Listing(root, sorted({"/".join(sound.parts[len(root.parts) :]) for sound in sounds}), others)


def _of_manifest(path: Path) -> tuple[Listing, list[SpeakerTurn]]:
    """Its paths start at its own folder, or at the current one. Its root is the folder above them all."""
    reader, manifest = reader_for(path.name), Path(os.path.abspath(path))
    if not (reader and not reader.is_sidecar and (turns := reader.read(path))):
        raise VtlnError(
            f"{path} is not a table with a column of files and one of speakers or text; "
            "give the folder of its audio, and name it with `speakers`"
        )
    starts = [manifest.parent, manifest.parent / "clips", Path.cwd()]
    files = {}
    for name in dict.fromkeys(turn.file for turn in turns):
        places = [Path(os.path.normpath(start / name.replace("\\", "/"))) for start in starts]
        files[name] = next(filter(os.path.isfile, places), None)
    if not (sounds := list(filter(None, files.values()))):
        raise VtlnError(f"none of the files in {path} is there, such as {turns[0].file}")
    if lacking := [name for name, file in files.items() if not file]:
        log.warning("%d files of %s are not there, such as %s", len(lacking), path, lacking[0])
    root = Path(os.path.commonpath({each.parent for each in sounds}))
    root = manifest.parent if root.is_relative_to(manifest.parent) else root
    listing = _with_sidecars(root, sounds, [manifest] * manifest.is_relative_to(root))
    found = ((turn, files[turn.file]) for turn in turns)
    return listing, [
        turn._replace(file="/".join(file.parts[len(root.parts) :])) for turn, file in found if file
    ]


def _completed(listing: Listing, turns: list[SpeakerTurn], source: str) -> list[SpeakerTurn]:
    """A file that no table gives a speaker gets its folder's, if no table knows better, or is its own."""
    known = {turn.file for turn in turns}
    turns = turns + [SpeakerTurn(file) for file in listing.sounds if file not in known]
    if unnamed := [turn.file for turn in turns if not turn.speaker]:
        log.warning(
            "%d files have no speaker in %s, such as %s; folders or files stand in",
            len(unnamed),
            source,
            unnamed[0],
        )
    mixed = {folder for turn in turns if turn.speaker and turn.speaker != (folder := folder_at(turn.file, 1))}
    return named(turns, lambda turn: turn.speaker or (top := folder_at(turn.file, 1)) * (top not in mixed))


def _source(claims: Claims) -> str:
    names = list(map(str, claims))
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (
        len(names) > _MOST_NAMED
    )


def _by_named_table(listing: Listing, rule: str) -> tuple[list[SpeakerTurn], str]:
    """The turns; and the table's path, from the root if it lies within, so that the corpus may move."""
    table = listing.root / rule.removeprefix(_WITHIN) if rule.startswith(_WITHIN) else Path(rule)
    if not os.path.isfile(table):
        raise VtlnError(
            "`speakers` is auto, folder, folder:N, file, channel, regex:PATTERN or a table; "
            f"there is no file {table}"
        )
    turns = merged(named_table(listing, table))
    if unlisted := sorted(set(listing.sounds) - {turn.file for turn in turns}):
        log.warning(
            "leaving out %d sound files that %s does not list, such as %s", len(unlisted), table, unlisted[0]
        )
    within = Path(os.path.relpath(table, listing.root)).as_posix()
    return turns, _WITHIN + within if within in listing.others else os.path.abspath(table)


def find_layout(path: Path, rule: str = AUTO) -> Layout:
    """`rule` is a value of `--speakers`. One line of the log says what was used."""
    rows = None
    if path.is_dir():
        listing = Listing.of_files(path, walk(path))
    elif reader_for(path.name):
        listing, rows = _of_manifest(path)
    else:
        listing = _with_sidecars(path.parent, [path], [])
    if not listing.sounds:
        raise VtlnError(f"{path} has no feats.scp, no wav.scp and no sound files")
    claims: Claims = {}
    if rule == AUTO:
        claims = (
            tables_beside(listing)
            if rows is None
            else {path: rows}
            if any(row.speaker for row in rows)
            else {}
        )
        rule = AUTO if claims else FOLDER if rows is None else "file"
    kind, _, argument = rule.partition(":")
    if claims:
        turns, source = _completed(listing, merged(claims), _source(claims)), _source(claims)
    elif kind in PATH_RULES and (kind in (FOLDER, "regex") or not argument):
        unnamed = (
            merged({path: [row._replace(speaker="") for row in rows]})
            if rows
            else map(SpeakerTurn, listing.sounds)
        )
        turns, source = PATH_RULES[kind](listing.root, list(unnamed), argument), _WORDS[kind]
    else:
        source, (turns, rule) = rule, _by_named_table(listing, rule)
    turns = [turn._replace(speaker=table_key(turn.speaker)) for turn in turns]
    count = len({turn.speaker for turn in turns})
    log.info("%d speaker%s, from %s", count, "s" * (count != 1), source)
    return Layout(listing, sorted(turns, key=lambda turn: (turn.file, turn.start, turn.speaker)), rule)
