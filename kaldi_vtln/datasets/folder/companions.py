"""Copying the other files among a corpus's recordings, so that the names and times in them stay true."""

import posixpath
from collections.abc import Mapping
from pathlib import Path

from kaldi_vtln.datasets.folder.renaming import RELATIVE_PATHS, Renamer
from kaldi_vtln.datasets.folder.retiming import Timing
from kaldi_vtln.datasets.folder.unmoved_times import UnmovedTimes
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import OWN_RECORDING, Document, Hints
from kaldi_vtln.formats.annotations.listing import Listing, is_one_recording
from kaldi_vtln.formats.annotations.side_files import SideFile, opened
from kaldi_vtln.formats.annotations.tables.table import Table
from kaldi_vtln.formats.annotations.text_files import text_lines
from kaldi_vtln.formats.packed.shard_lists import is_shard_list


class _FolderChanges(SideFile):
    """The `Changes` of a corpus, as one of its documents sees them. It notes what the document asks for."""

    def __init__(self, document: Document, copier: "Copier", folder: str, *, whole_paths: bool) -> None:
        super().__init__(document, copier.listing, copier.account)
        self._copier, self._new_folder, self._whole_paths = copier, folder, whole_paths
        self.moves_times = bool(copier.timings)
        self.has_found, self.stray = False, ""  # whether a time's recording was found, and one that was not
        self.unmoved: list[str] = []  # why some of its times stay as they were

    def leave_unmoved(self, cause: str) -> None:
        """Record that some times in the copy are as they were."""
        self.unmoved.append(cause)

    def time(self, seconds: float, name: str = OWN_RECORDING, channel: int | None = None) -> float:
        """Move a time. One in a recording that has no copy stays as it is."""
        if not self.moves_times:
            return seconds
        if not is_one_recording(files := self.files(name)):
            if name == OWN_RECORDING:
                raise VtlnError("no one recording has its name")
            if files:
                raise VtlnError(f"a name could be that of more than one recording, such as {name}")
            self.stray = name
            return seconds
        self.has_found = True
        timing = next(filter(None, map(self._copier.timings.get, files)), None)
        return timing.true_time(seconds, channel) if timing else seconds

    def name(self, name: str) -> str:
        """Give the name by which the copy must call a recording."""
        return self._copier.renamer.name(
            name, self.document.path, self._new_folder, whole_paths=self._whole_paths
        )


class Copier:
    """A copier of a corpus's other files, which goes through each one's parser if it has one.

    Args:
        listing: The corpus.
        hints: What the user has said of its tables.
        renamer: Knows the recordings' new names.
        timings: Those of the sound files whose times have moved, by their paths in the listing.
        unmoved: Takes the files whose times cannot be moved, and has the stage that all are copied to.
    """

    def __init__(
        self,
        listing: Listing,
        hints: Hints,
        renamer: Renamer,
        timings: Mapping[str, Timing],
        unmoved: UnmovedTimes,
    ) -> None:
        self.listing, self.renamer, self.timings, self.account = listing, renamer, timings, unmoved.account
        self._hints, self._unmoved = hints, unmoved

    def copy(self, source: Path, name: str) -> str:
        """Copy `source` to `name` in the new tree, and give that name, or the one it is set aside under."""
        (target := self._unmoved.stage / name).parent.mkdir(parents=True, exist_ok=True)
        folder, found = posixpath.dirname(name), None
        try:
            found = opened(self.listing, name, self._hints, source)
            if isinstance(found, Document) and self._needs_parser(found):
                self._write(found, target, folder)
                return name
            cause = "" if isinstance(found, Document) else found.suspicion
        except VtlnError as error:
            cause = str(error)
        if cause and self.timings:
            return self._unmoved.set_aside(source, name, cause)
        if cause and isinstance(found, Document):
            self.account.doubt(source, f"it is copied as plain text, as {cause}")
        if is_shard_list(source) and not self._lists_new_shards(source, target):
            self.account.doubt(source, "its copy does not lead to the warped shards; put the new paths in it")
        self.renamer.copy(source, target, folder, self.account)
        return name

    def _lists_new_shards(self, source: Path, target: Path) -> bool:
        """Tell whether every line of a list of shards leads from its copy to a file of the new tree."""
        paths = ((target.parent / line.strip()).resolve() for line in text_lines(source) if line.strip())
        return all(path.is_relative_to(self._unmoved.stage.resolve()) and path.is_file() for path in paths)

    def _needs_parser(self, document: Document) -> bool:
        """Tell whether a document has anything to rewrite: times that move, or recordings that it names."""
        return not document.is_for_one_recording or bool(
            document.media or (self.timings and (document.has_times or isinstance(document, Table)))
        )

    def _write(self, document: Document, target: Path, folder: str) -> None:
        """Write a document anew. If it cannot hold the new files' whole paths, it gets relative ones."""
        for whole_paths in (True, False):
            changes = _FolderChanges(document, self, folder, whole_paths=whole_paths)
            try:
                with open(target, "wb") as stream:
                    document.write(stream, changes)
                break
            except (VtlnError, UnicodeError) as error:
                if not whole_paths:
                    raise VtlnError(str(error)) from error
        if not whole_paths:
            self.account.doubt(document.path, RELATIVE_PATHS)
        for cause in changes.unmoved:
            self._unmoved.add_partly_moved(document.path, target, cause)
        if changes.stray:
            self._unmoved.check_strays(document.path, target, changes.stray, has_others=changes.has_found)
