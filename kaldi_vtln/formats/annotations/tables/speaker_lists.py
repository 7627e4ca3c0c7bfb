"""The lists of speakers, chapters and books that come with LibriSpeech, MLS, VCTK and TIMIT.

They name no recordings, and hold no times but totals of minutes. Those corpora keep each speaker in a folder.
"""

import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from kaldi_vtln.formats.annotations.document import Changes, Document, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.table_text import head_of
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.kaldi.streams import open_file

# By a file's name: what it is, and a pattern that one of its first lines has.
KINDS = {
    "speakers.txt": ("LibriSpeech's list of speakers", r";ID *\| *SEX *\| *SUBSET"),
    "chapters.txt": ("LibriSpeech's list of chapters", r";ID *\| *READER *\| *MINUTES"),
    "books.txt": ("LibriSpeech's list of books", r"\d+ *\|[^|\n]*\|"),
    "metainfo.txt": ("MLS's list of speakers", r" *SPEAKER *\| *GENDER *\| *PARTITION"),
    "speaker-info.txt": ("VCTK's list of speakers", r"ID\s+AGE\s+GENDER"),
    "spkrinfo.txt": ("TIMIT's list of speakers", r"; *ID\s+Sex\s+DR"),
}


@dataclass(frozen=True)
class SpeakerList(Document):
    """A list that describes speakers or what they read."""

    def turns(self, surroundings: Surroundings) -> Iterable[SpeakerTurn]:
        """Give no turns, and say why."""
        surroundings.note("it does not say which recordings its speakers are in")
        return ()

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Copy the list."""
        with open_file(self.path) as old:
            shutil.copyfileobj(old, stream)


def read(path: Path, hints: Hints) -> SpeakerList | None:
    """Recognise such a list by its name and its header, or give None."""
    description, pattern = KINDS.get(path.name.lower(), ("", ""))
    is_one = pattern and re.search(f"^{pattern}", head_of(path), re.MULTILINE | re.IGNORECASE)
    return SpeakerList(path, description) if is_one else None
