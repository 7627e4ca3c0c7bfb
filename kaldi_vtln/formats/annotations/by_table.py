"""Finding speakers from the files that come with a corpus, and accounting for every one of those files."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.listing import Listing, is_one_recording
from kaldi_vtln.formats.annotations.merging import Claim
from kaldi_vtln.formats.annotations.registry import open_document
from kaldi_vtln.formats.annotations.side_files import Placed, SideFile, documents_among
from kaldi_vtln.formats.annotations.text_files import text_lines
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

# Such a file may name the speakers of a whole corpus, so the folders must not stand in if it is damaged.
_TABLES = (".csv", ".tsv", ".json", ".jsonl", ".parquet", ".rttm", "utt2spk")
# The share of a document's time that may have no speaker without a warning, as a diariser leaves a few words.
# Chosen by hand; no measurement is recorded.
_MOST_UNNAMED = 0.1
_JUDGED_LINES = 20  # that show whether a file has the form of `utt2spk`


def _by_channel(placed: Placed, turns: list[SpeakerTurn]) -> list[SpeakerTurn]:
    """Take the channels for the speakers in a document that names only those, if a recording has several."""
    places = {(turn.file, turn.channel) for turn in turns}
    if len(places) == len(dict(places)):
        placed.doubt("its channels are passed over, as it names no speakers; give it as the corpus itself")
        return []
    placed.note("it names no speakers, so each channel is taken for one")
    return [turn._replace(speaker=f"ch{(turn.channel or 0) + 1}") for turn in turns]


def _with_speakers(placed: Placed, turns: list[SpeakerTurn]) -> list[SpeakerTurn]:
    """Pick out the turns that have speakers, and tell of any parts of recordings that are thus left out."""
    named = [turn for turn in turns if turn.speaker]
    if not named and any(turn.channel is not None for turn in turns):
        return _by_channel(placed, turns)
    if named and len(named) < len(turns):
        lost = [turn for turn in turns if not (turn.speaker or turn.is_whole)]
        lost_time, named_time = (sum(min(t.end - t.start, 1e9) for t in own) for own in (lost, named))
        if lost:
            tell = placed.doubt if lost_time > _MOST_UNNAMED * (lost_time + named_time) else placed.note
            tell(f"{len(lost)} of its turns have no speaker, and are left out")
    return named


def _claim_of(side: SideFile) -> tuple[Claim, list[str]]:
    """Read the turns to which a document gives speakers, and its names that fit no recording, or several."""
    document = side.document
    turns, strays = side.located_turns()
    side.account.add_parsed(document.path, document.description)
    if document.is_for_one_recording and not (side.own or turns):
        if document.has_times or strays:
            side.account.pass_over(
                document.path, "no one recording has its name; rename it after its recording"
            )
    elif strays:
        side.doubt(
            f"{len(strays)} of the recordings that it names are missing or ambiguous, such as {strays[0]}"
        )
    return Claim(document.path, _with_speakers(side, turns), document.is_sidecar), strays


def _is_utt2spk(table: Path, listing: Listing) -> bool:
    """Tell whether a file of any name has the form of Kaldi's `utt2spk`: two fields a line, and no header."""
    rows = [line.split() for line in islice(text_lines(table), _JUDGED_LINES) if line.strip()]
    are_pairs = bool(rows) and all(len(row) == 2 and not re.search("[,;|{]", row[0]) for row in rows)
    has_other_ids = any(table.with_name(name).exists() for name in ("segments", "wav.scp"))
    return are_pairs and bool(listing.namesakes(rows[0][0]) or has_other_ids or "utt2spk" in table.name)


def named_table(listing: Listing, table: Path, hints: Hints, account: Account) -> Claim:
    """Read the turns of a file that the user chose, which must give speakers to some of the sound files."""
    document = open_document(table, hints, is_named=True)
    if not (hints.columns or table.suffix.lower() in _TABLES) and _is_utt2spk(table, listing):
        from kaldi_vtln.formats.annotations.tables.kaldi_lists import Utt2Spk

        document = Utt2Spk(table, "a table in the form of utt2spk")
    claim, strays = _claim_of(SideFile(document, listing, account)) if document else (Claim(table, []), [])
    if claim.turns:
        return claim
    if strays:
        first = table.stem if strays[0] == OWN_RECORDING else strays[0]
        raise VtlnError(f"{table} names none of the sound files in {listing.root}; its first is {first}")
    raise VtlnError(
        f"{table} names no speakers; a table needs a header with columns such as path and speaker, or "
        "`columns=NAME:file,NAME:speaker`, and a TextGrid needs a tier for each speaker"
    )


def _is_needed(listing: Listing, name: str) -> bool:
    """Tell whether a file may be a table of speakers, and is not just the JSON beside one recording."""
    is_beside_one = name.lower().endswith(".json") and listing.mirrored_by(name)
    return name.lower().endswith(_TABLES) and not is_beside_one and (listing.root / name).is_file()


def listed_lengths(listing: Listing, hints: Hints) -> dict[str, float]:
    """Read the lengths in seconds that a corpus's tables give to its sound files, by their paths.

    What is wrong with a table is passed over, since it was told when the speakers were found.
    """
    account, lengths = Account(), {}
    tables = (name for name in listing.others if _is_needed(listing, name))
    for _, found in documents_among(listing, tables, hints, account):
        if isinstance(found, Document) and found.has_times:
            side = SideFile(found, listing, account)
            with suppress(VtlnError):
                for name, seconds in found.lengths(side):
                    if 0 < seconds < math.inf and is_one_recording(files := side.files(name)):
                        lengths[files[0]] = seconds
    return lengths


def claims_among(
    listing: Listing, names: Iterable[str], hints: Hints, account: Account, *, are_followed: bool
) -> list[Claim]:
    """Account for some of a listing's other files, and give the claims of those that say who speaks.

    `are_followed` says whether the speakers are to come from these files. If so, a damaged table is an error.
    If not, the claims keep only their first turns.
    """
    claims = []
    for name, found in documents_among(listing, names, hints, account):
        try:
            if not isinstance(found, Document):
                raise found
            claim, _ = _claim_of(SideFile(found, listing, account))
        except VtlnError as error:
            if are_followed and _is_needed(listing, name):
                raise VtlnError(f"{error}; mend it, or say who speaks with `speakers`") from error
            account.pass_over(listing.root / name, str(error))
            continue
        if claim.turns:
            claims.append(claim if are_followed else claim._replace(turns=claim.turns[:1]))
    return claims
