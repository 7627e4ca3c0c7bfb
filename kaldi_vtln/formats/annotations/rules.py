"""The rules of `--speakers`, and the steps of those that read a manifest or a table."""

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

AUTO = "auto"
FOLDER = "folder"
PATH_RULES = {FOLDER: by_folder, "file": by_file, "channel": by_channel, "regex": by_pattern}
_WITHIN = "table:"  # in a recorded rule, this comes before a table's path from the corpus's root
_MOST_NAMED = 3  # tables that a message names


def with_sidecars(root: Path, sounds: list[Path], more: list[Path]) -> Listing:
    """List some sound files, with the files beside them that share their stems, and those in `more`."""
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
    """Read a table that is given as the corpus, and give the listing of its files and its turns.

    Its paths start at its own folder, at `clips` there as in Common Voice, or at the current directory. The
    listing's root is a folder above all the sound files: the manifest's own, if that is one.
    """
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
    listing = with_sidecars(root, sounds, [manifest] if manifest.is_relative_to(root) else [])
    found = ((turn, files[turn.file]) for turn in turns)
    return listing, [
        turn._replace(file="/".join(file.parts[len(root.parts) :])) for turn, file in found if file
    ]


def completed_turns(listing: Listing, turns: list[SpeakerTurn], source: str) -> list[SpeakerTurn]:
    """Give a speaker to each sound file that the tables leave without one.

    It is the name of the file's top folder, unless the tables put another speaker in that folder. Then, or if
    it is in no folder, the file is its own speaker. `source` names the tables in the warning.
    """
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

    def speaker_of(turn: SpeakerTurn) -> str:
        top = folder_at(turn.file, 1)
        return turn.speaker or ("" if top in mixed else top)

    return named(turns, speaker_of)


def names_of_tables(claims: Claims) -> str:
    """Name the first few tables, for a message."""
    names = list(map(str, claims))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def by_named_table(listing: Listing, rule: str) -> tuple[list[SpeakerTurn], str]:
    """Read the turns of the table that `rule` names, and give them with the rule to record.

    That has the table's path from the root if it lies within the corpus, so that the corpus may move.
    """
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
