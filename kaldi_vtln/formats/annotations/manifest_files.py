"""Listing a corpus that is given as a manifest or as one sound file, and not as a folder."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.document import Document, Hints
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.registry import has_reader, is_text, open_document
from kaldi_vtln.formats.annotations.side_files import Placed
from kaldi_vtln.formats.annotations.turns import SpeakerTurn
from kaldi_vtln.formats.sound.sound_files import is_sound_file

_PLACEHOLDER = re.compile(r"^(?:\$\w+|\$?\{\w+\})/+")  # for the corpus's root, as SpeechBrain writes it


def _is_beside(name: str, stems: set[str], others: set[str]) -> bool:
    """Tell whether a file has one of the `stems`, as `talk.en.srt` has `talk`, and none of `others`."""
    while (shorter := stem_of(name)) != name:
        if (name := shorter) in stems or name in others:
            return name in stems
    return False


def _with_sidecars(root: Path, sounds: Iterable[str], more: Iterable[str] = ()) -> Listing:
    """List some sound files below `root`, with the files beside them that share their stems, and `more`."""
    by_folder, others = defaultdict(set), set(more)
    for sound in (listed := sorted(set(sounds))):
        folder, slash, name = sound.rpartition("/")
        by_folder[folder + slash].add(name)
    for folder, own in by_folder.items():
        if not (os.path.isdir(root / folder) and os.access(root / folder, os.R_OK)):
            continue
        rest = [name for name in os.listdir(root / folder) if name not in own]
        stems = set(map(stem_of, own)) if rest else set()
        near = [name for name in rest if _is_beside(name, stems, set()) and (root / folder / name).is_file()]
        unlisted = {name for name in near if is_sound_file(root / folder / name)}
        theirs = set(map(stem_of, unlisted)) - stems
        others.update(
            folder + name for name in near if name not in unlisted and _is_beside(name, stems, theirs)
        )
    return Listing(root, listed, sorted(others))


class _Manifest(Placed):
    """A table that is given as the corpus. Its sound files have whole paths."""

    def __init__(self, document: Document, account: Account) -> None:
        self.folder = Path(os.path.abspath(document.path)).parent
        super().__init__(document, self.folder, account)
        self._starts = list(map(str, (self.folder, self.folder / "clips", Path.cwd())))
        self._has_paths = False

    @cached_property
    def _nearby(self) -> Listing:
        """The files in and below the manifest's folder."""
        return Listing.of_folder(self.folder)

    def _files(self, name: str) -> list[str]:
        """Find a file by its path. The manifest's folder is searched only while no path has led to one."""
        name = _PLACEHOLDER.sub("", name.replace("\\", "/"))
        for start in self._starts:
            if os.path.isfile(file := os.path.normpath(os.path.join(start, name))):
                self._has_paths = True
                return [file]
        return [] if self._has_paths else [str(self.folder / each) for each in self._nearby.find(name)]


def _read_manifest(
    path: Path, document: Document | None, account: Account
) -> tuple[Listing, list[SpeakerTurn]]:
    """Read a table that is given as the corpus, and give the listing of its files and its turns.

    Its paths start at its own folder, at `clips` there as in Common Voice, or at the current directory. The
    listing's root is a folder above all the sound files: the manifest's own, if that is one.
    """
    is_table = document and not (document.is_sidecar or document.is_for_one_recording)
    turns, strays = _Manifest(document, account).located_turns() if document and is_table else ([], [])
    if not (document and (turns or strays)):
        raise VtlnError(
            f"{path} is not a table with a column of files and one of speakers or text; name those as in "
            "`columns=NAME:file,NAME:speaker`, or give the folder of its audio, and name it with `speakers`"
        )
    if not turns:
        raise VtlnError(f"none of the files in {path} is there, such as {strays[0]}")
    account.add_parsed(path, document.description)
    if strays:
        account.doubt(path, f"{len(strays)} of its files are not there, such as {strays[0]}")
    manifest = Path(os.path.abspath(path))
    root = Path(os.path.commonpath({os.path.dirname(turn.file) for turn in turns}))
    root = manifest.parent if root.is_relative_to(manifest.parent) else root
    skipped = len(os.path.join(root, ""))
    for place, turn in enumerate(turns):
        turns[place] = turn._replace(file=turn.file[skipped:].replace(os.sep, "/"))
    more = [manifest.relative_to(root).as_posix()] if manifest.is_relative_to(root) else []
    return _with_sidecars(root, (turn.file for turn in turns), more), turns


def listing_of_file(path: Path, hints: Hints, account: Account) -> tuple[Listing, list[SpeakerTurn]]:
    """List the corpus that one file stands for. For a manifest, also give its rows.

    A file that is neither known as sound nor as a table is taken for sound, so that an error says why not.
    """
    if path.is_file() and not is_sound_file(path) and (has_reader(path) or is_text(path)):
        document = open_document(path, hints, is_named=True)
        if document or has_reader(path):
            return _read_manifest(path, document, account)
    return _with_sidecars(path.parent, [path.name]), []
