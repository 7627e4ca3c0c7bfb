"""The rules of `--speakers`, and the steps of those that read tables."""

import os
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.by_path import (
    by_channel,
    by_file,
    by_folder,
    by_pattern,
    folder_at,
    named,
)
from kaldi_vtln.formats.annotations.by_table import claims_among, named_table
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.listing import Listing
from kaldi_vtln.formats.annotations.merging import Claim, merged
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.progress import first_few, log

AUTO = "auto"
FOLDER = "folder"
PATH_RULES = {FOLDER: by_folder, "file": by_file, "channel": by_channel, "regex": by_pattern}
_WITHIN = "table:"  # in a recorded rule, this comes before a table's path from the corpus's root
_MOST_NAMED = 3  # tables that a message names


def _unlisted(listing: Listing, turns: list[SpeakerTurn]) -> list[str]:
    """List the sound files that have no turns."""
    known = {turn.file for turn in turns}
    return [file for file in listing.sounds if file not in known]


def completed_turns(listing: Listing, turns: list[SpeakerTurn], source: str) -> list[SpeakerTurn]:
    """Give a speaker to each sound file that the tables leave without one.

    It is the name of the file's top folder, unless the tables put another speaker in that folder. Then, or if
    it is in no folder, the file is its own speaker. `source` names the tables in the warning.
    """
    turns = turns + list(map(SpeakerTurn, _unlisted(listing, turns)))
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


def names_of_tables(claims: list[Claim]) -> str:
    """Name the first few tables, for a message."""
    return first_few([str(claim.path) for claim in claims], _MOST_NAMED)


def by_named_table(
    listing: Listing, rule: str, hints: Hints, account: Account
) -> tuple[list[SpeakerTurn], str]:
    """Read the turns of the table that `rule` names, and give them with the rule to record.

    That has the table's path from the root if it lies within the corpus, so that the corpus may move. The
    corpus's other files only go into the account.
    """
    table = listing.root / rule.removeprefix(_WITHIN) if rule.startswith(_WITHIN) else Path(rule)
    if not os.path.isfile(table):
        raise VtlnError(
            "`speakers` is auto, folder, folder:N, file, channel, regex:PATTERN or a table; "
            f"there is no file {table}"
        )
    turns = merged([named_table(listing, table, hints, account)], account)
    if unlisted := _unlisted(listing, turns):
        log.warning(
            "leaving out %d sound files that %s does not list, such as %s", len(unlisted), table, unlisted[0]
        )
    within = Path(os.path.relpath(table, listing.root)).as_posix()
    rest = (name for name in listing.others if name != within)
    claims_among(listing, rest, hints, account, are_followed=False)
    return turns, _WITHIN + within if listing.has_other(within) else os.path.abspath(table)
