"""A parsed file in its corpus: which recordings it means, and what it says of them."""

import os
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, PLAIN_TEXT, Document, Hints, SoundFacts
from kaldi_vtln.formats.annotations.listing import Listing, is_one_recording
from kaldi_vtln.formats.annotations.plain_files import (
    MAY_BE_TRANSCRIPT,
    PROSE,
    Verdict,
    is_words,
    known_by_name,
    may_be_a_recordings,
    verdict_on,
    verdict_on_transcript,
)
from kaldi_vtln.formats.annotations.registry import is_text, open_document
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.sound.sound import UnreadableSound
from kaldi_vtln.formats.sound.sound_files import open_sound

_CACHED_NAMES = 256  # the latest names in a document whose recordings are remembered


def sound_facts(path: Path) -> SoundFacts | None:
    """Read a sound file's header, or give None if it cannot be read."""
    try:
        with open_sound(path, str(path)) as sound:
            return SoundFacts(sound.rate, sound.claimed / sound.rate or np.inf, sound.channels, path)
    except UnreadableSound:  # this is reported later, when the samples are read
        return None


class Placed(ABC):
    """The `Surroundings` of a document whose recordings are files below `root`."""

    def __init__(self, document: Document, root: Path, account: Account) -> None:
        self.document, self.root, self.account = document, root, account
        self.files = lru_cache(_CACHED_NAMES)(self._files)
        self._facts = lru_cache(_CACHED_NAMES)(lambda file: sound_facts(root / file))

    @abstractmethod
    def _files(self, name: str) -> list[str]:
        """Find the sound files that a name in the document may mean. `files` remembers the answers."""

    def sound(self, name: str = OWN_RECORDING) -> SoundFacts | None:
        """Describe a recording, or give None if the name fits none."""
        return self._facts(files[0]) if is_one_recording(files := self.files(name)) else None

    def note(self, text: str) -> None:
        """Record how some part of the document was taken."""
        self.account.note(self.document.path, text)

    def doubt(self, text: str) -> None:
        """Record that some part of the document was passed over or guessed at."""
        self.account.doubt(self.document.path, text)

    def located_turns(self) -> tuple[list[SpeakerTurn], list[str]]:
        """Give the document's turns with the paths of their sound files.

        Also give the names that fit no sound file, or several. Their turns are left out.
        """
        found, strays = [], dict[str, None]()
        for turn in self.document.turns(self):
            if is_one_recording(files := self.files(turn.file)):
                found += [SpeakerTurn(file, *turn[1:]) for file in files]
            else:
                strays[turn.file] = None
        return found, list(strays)


class SideFile(Placed):
    """A document among the files of a listing, or one that the user has named for them."""

    def __init__(self, document: Document, listing: Listing, account: Account) -> None:
        super().__init__(document, listing.root, account)
        name = Path(os.path.relpath(document.path, listing.root)).as_posix()
        self.listing, self._name = listing, document.path.name if name.startswith("../") else name
        self.folder = posixpath.dirname(self._name)

    @cached_property
    def own(self) -> list[str]:
        """The recording that the document's header names, or that it mirrors, or the only one by it."""
        listing, media = self.listing, self.document.media
        mirrored = listing.mirrored_by(self._name)
        if media and not set(mirrored).intersection(listing.namesakes(media)):
            last = media.replace("\\", "/").rpartition("/")[2]
            if is_one_recording(named := listing.find(media, self.folder) or listing.find(last, self.folder)):
                if mirrored:
                    self.doubt(f"it is taken for the recording that its header names, such as {named[0]}")
                return named
        if mirrored or not (self.document.has_times or self.document.is_sidecar):
            return mirrored
        return listing.only_recording_for(self._name)

    @cached_property
    def _names_one_recording(self) -> bool:
        """Whether all the document's turns are in one recording."""
        plain = _Unplaced(self.document, self.root, Account())
        return len({turn.file for turn in self.document.turns(plain)}) == 1

    def _files(self, name: str) -> list[str]:
        """Find the files of a name. A diariser's file for one recording may call that anything."""
        if name == OWN_RECORDING:
            return self.own
        found = self.listing.find(name, self.folder)
        if self.document.is_sidecar and self.own and found != self.own:
            is_stronger = not is_one_recording(found) or self.listing.mirrored_by(self._name)
            return self.own if is_stronger and self._names_one_recording else found
        return found


class _Unplaced(Placed):
    """Surroundings with no recordings, in which a document can be asked for its names."""

    def _files(self, name: str) -> list[str]:
        return []


def opened(listing: Listing, name: str, hints: Hints, path: Path) -> Document | Verdict:
    """Parse the file at `path`, which a listing calls `name`. If no reader takes it, judge what it may hold.

    Raises:
        VtlnError: If it is damaged, or cannot be read.
    """
    found = _opened_by_format(listing, name, hints, path)
    if isinstance(found, Document) or not (
        found.description in PROSE or found.suspicion == MAY_BE_TRANSCRIPT
    ):
        return found
    from kaldi_vtln.formats.annotations.timed.notes import read_notes, recording_in_name

    if not os.path.isfile(path):
        return found
    if name.lower().endswith(".pdf") or not is_text(path):
        is_about_one = found.description and recording_in_name(listing, name)
        return (
            Verdict(suspicion="it may have notes on a recording, and is not read") if is_about_one else found
        )
    return read_notes(path, name, listing, may_be_transcript=bool(found.suspicion)) or found


def _opened_by_format(listing: Listing, name: str, hints: Hints, path: Path) -> Document | Verdict:
    """Do the work of `opened`, without searching prose for times."""
    description = known_by_name(name)
    # A recording of the word "notice" may have a notice.txt.
    if description and not (may_be_a_recordings(name) and listing.mirrored_by(name)):
        return Verdict(description)
    document = open_document(path, hints)
    is_bare_text = (
        document
        and document.is_for_one_recording
        and is_words(name)
        and (not document.has_times or document.description == PLAIN_TEXT)
    )
    if document and not is_bare_text:
        return document
    has_recording = bool(listing.mirrored_by(name))
    if document and has_recording:
        return verdict_on_transcript(path) or document
    return verdict_on(path, listing, has_recording=has_recording)


def documents_among(
    listing: Listing, names: Iterable[str], hints: Hints, account: Account
) -> Iterator[tuple[str, Document | VtlnError]]:
    """Yield each file's name with its document, or with its error. The other files go into the account."""
    for name in names:
        try:
            found = opened(listing, name, hints, listing.root / name)
        except VtlnError as error:
            yield name, error
            continue
        if isinstance(found, Document):
            yield name, found
        elif found.description:
            account.add_plain(listing.root / name, found.description)
        else:
            account.pass_over(listing.root / name, found.suspicion)
