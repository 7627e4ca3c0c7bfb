"""Finding the transcript of each sound file, wherever a corpus keeps it."""

import posixpath
import re
from contextlib import suppress

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.by_table import located, reader_for
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.text_files import text_lines
from kaldi_vtln.formats.annotations.textgrids import textgrid_words
from kaldi_vtln.formats.annotations.turns import SpeakerTurn

_TIMIT_SPAN = re.compile(r"^0 \d{4,} ")  # its transcripts start with their first and last sample


def _rows(listing: Listing, name: str) -> list[SpeakerTurn]:
    """Read the rows of a table, Kaldi's `text` or LibriSpeech's `.trans.txt`. Other files have none."""
    path, reader = listing.root / name, reader_for(name)
    if posixpath.basename(name) == "text" or name.endswith(".trans.txt"):
        lines = (line.split(None, 1) for line in text_lines(path))
        return [SpeakerTurn(words[0], text="".join(words[1:])) for words in lines if words]
    with suppress(VtlnError):  # a table that `--speakers` has passed over
        return reader.read(path) if reader and not reader.is_sidecar else []
    return []


def with_transcripts(listing: Listing, turns: list[SpeakerTurn]) -> list[SpeakerTurn]:
    """Add a transcript to each turn that is a whole file and has none.

    It comes from a table, or else from a `.lab`, `.txt` or TextGrid file beside the recording.
    """
    if all(turn.text is not None or not turn.is_whole for turn in turns):
        return turns
    rows = (located(listing, listing.root / name, _rows(listing, name))[0] for name in listing.others)
    texts = {row.file: row.text for own in rows for row in own if row.is_whole and row.text is not None}
    beside = {
        stem_of(name): name
        for suffix in (".textgrid", ".txt", ".lab")
        for name in listing.others
        if name.lower().endswith(suffix)
    }

    def text_of(file: str) -> str | None:
        """Find the transcript of one sound file, if it has one."""
        if file in texts or stem_of(file) not in beside:
            return texts.get(file)
        if (path := listing.root / beside[stem_of(file)]).suffix.lower() != ".textgrid":
            return _TIMIT_SPAN.sub("", "".join(text_lines(path)))
        with suppress(VtlnError):  # `tables_beside` warns of TextGrids that cannot be read
            return textgrid_words(path)
        return None

    return [
        turn._replace(text=text_of(turn.file)) if turn.text is None and turn.is_whole else turn
        for turn in turns
    ]
