"""The rules of `--speakers`, and the steps that those which read a manifest or a table need."""

import os
from collections import defaultdict
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.by_path import (
    by_channel,
    by_file,
    by_folder,
    by_pattern,
    folder_at,
    named,
)
from kaldi_vtln.formats.annotations.by_table import Claims, merged, named_table, reader_for
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.progress import log

AUTO, FOLDER = "auto", "folder"
PATH_RULES = {FOLDER: by_folder, "file": by_file, "channel": by_channel, "regex": by_pattern}
_WITHIN = "table:"  # and a path from the corpus's root
_MOST_NAMED = 3


def with_sidecars(root: Path, sounds: list[Path], more: list[Path]) -> Listing:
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


def read_manifest(path: Path) -> tuple[Listing, list[SpeakerTurn]]:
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
    listing = with_sidecars(root, sounds, [manifest] * manifest.is_relative_to(root))
    found = ((turn, files[turn.file]) for turn in turns)
    return listing, [
        turn._replace(file="/".join(file.parts[len(root.parts) :])) for turn, file in found if file
    ]


def completed_turns(listing: Listing, turns: list[SpeakerTurn], source: str) -> list[SpeakerTurn]:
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


def names_of_tables(claims: Claims) -> str:
    names = list(map(str, claims))
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (
        len(names) > _MOST_NAMED
    )


def by_named_table(listing: Listing, rule: str) -> tuple[list[SpeakerTurn], str]:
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
