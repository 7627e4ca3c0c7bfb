"""Finding the transcript of each sound file, wherever a corpus keeps it."""

import posixpath
from collections import defaultdict
from contextlib import suppress

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.side_files import SideFile, documents_among
from kaldi_vtln.formats.annotations.timed.caption_voices import without_voices
from kaldi_vtln.formats.annotations.timed.prose_times import without_marks
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_PREFERRED = (".lab", ".txt", ".textgrid")  # of a recording's own files, before those of any other suffix


def _rank(name: str, sound: str) -> tuple[bool, bool, int]:
    """Order a recording's own files: those of its very stem, then those beside it, then by their suffixes."""
    stem, suffix = posixpath.splitext(name)
    has_other_stem = posixpath.basename(stem) != posixpath.basename(stem_of(sound))
    return has_other_stem, stem != stem_of(sound), (*_PREFERRED, suffix.lower()).index(suffix.lower())


def _texts_in_rows(side: SideFile) -> dict[str, str]:
    """Read the words of each recording from a table's rows. Those of its parts are joined in their order."""
    rows = [turn for turn in side.located_turns()[0] if turn.text is not None]
    parts = defaultdict(list)
    for turn in sorted((turn for turn in rows if not turn.is_whole), key=lambda turn: turn.start):
        parts[turn.file].append(turn.text or "")
    wholes = {turn.file: turn.text or "" for turn in rows if turn.is_whole}
    return {file: " ".join(own) for file, own in parts.items()} | wholes


def _transcripts(listing: Listing, hints: Hints) -> dict[str, str]:
    """Read the transcripts of whole sound files, by their paths. A table comes before a recording's own file.

    What is wrong with a file is passed over, since it was told when the speakers were found.
    """
    account, in_tables = Account(), dict[str, str]()
    beside: dict[str, tuple[tuple[bool, bool, int], str]] = {}
    for name, document in documents_among(listing, listing.others, hints, account):
        if not isinstance(document, Document):
            continue
        side = SideFile(document, listing, account)
        with suppress(VtlnError):
            if not document.is_for_one_recording:
                in_tables |= _texts_in_rows(side)
            elif side.own and (text := document.transcript(side)) is not None:
                for file in side.own:
                    found = _rank(name, file), text
                    beside[file] = min(beside.get(file, found), found, key=lambda each: each[0])
    return {file: text for file, (_, text) in beside.items()} | in_tables


def with_transcripts(listing: Listing, turns: list[SpeakerTurn], hints: Hints) -> list[SpeakerTurn]:
    """Add a transcript to each whole file that has none, and take times and labels out of every text."""
    are_lacking = any(turn.text is None and turn.is_whole for turn in turns)
    texts = _transcripts(listing, hints) if are_lacking else {}

    def worded(turn: SpeakerTurn) -> SpeakerTurn:
        text = texts.get(turn.file) if turn.text is None and turn.is_whole else turn.text
        text = text and without_voices(without_marks(text))
        return turn if text == turn.text else turn._replace(text=text)

    return list(map(worded, turns))
