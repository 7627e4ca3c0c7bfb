"""The files of a corpus, and which of them a name in a table stands for."""

import os
import posixpath
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from kaldi_vtln.formats.kaldi.archive_marks import marked_audio
from kaldi_vtln.formats.sound.sound_files import SOUND_SUFFIXES, is_sound_file
from kaldi_vtln.progress import log

# A folder that has all the files of one of these sets is the output of an earlier run.
_OUR_RESULTS = ("summary.json", "curves.ark"), ("evaluation.json",), ("unfinished_passes.json",)
_MOST_NAMESAKES = 1000  # sound files; a name that fits more than this is taken to fit none


def walk(folder: Path, above: frozenset[str] = frozenset()) -> Iterator[Path]:
    """Yield the files in and below a folder, except hidden ones and the output of earlier runs.

    Links are followed. `above` has the real paths of the folders on the way here, so that a loop of links
    ends.
    """
    if (real := os.path.realpath(folder)) in above:
        return
    try:
        entries = [entry for entry in os.scandir(folder) if not entry.name.startswith((".", "__MACOSX"))]
    except OSError as error:
        log.warning("passing over %s: %s", folder, error.strerror)
        return
    for entry in entries:
        path = folder / entry.name
        if not os.path.isdir(path):
            yield path
        elif marked_audio(path):
            log.info("passing over %s, which holds warped audio", path)
        elif not any(all(os.path.exists(path / name) for name in names) for names in _OUR_RESULTS):
            yield from walk(path, above | {real})


def stem_of(name: str) -> str:
    """Remove a path's suffix, and keep its folders."""
    return posixpath.splitext(name)[0]


def _without_sound_suffix(name: str) -> str:
    """Remove a path's suffix only if it is that of a sound file."""
    stem, suffix = posixpath.splitext(name)
    return stem if suffix.lower() in SOUND_SUFFIXES else name


def _normal(name: str) -> str:
    """Spell a path in one way, so that paths from any system can be compared.

    macOS stores accents apart from their letters, and Windows has its own slash.
    """
    return posixpath.normpath(unicodedata.normalize("NFC", name).replace("\\", "/"))


@dataclass(frozen=True)
class Listing:
    """The sound files of a corpus, and its other files, as paths from `root` with forward slashes."""

    root: Path
    sounds: list[str]
    others: list[str]

    @classmethod
    def of_files(cls, root: Path, files: Iterable[Path]) -> "Listing":
        """Sort files below `root` into sound files and others."""
        sounds: list[str] = []
        others: list[str] = []
        for file in files:
            (sounds if is_sound_file(file) else others).append("/".join(file.parts[len(root.parts) :]))
        return cls(root, sorted(sounds), sorted(others))

    @cached_property
    def _by_tail(self) -> dict[str, list[str]]:
        """The sound files by each ending of their paths, without the suffix: `b` and `a/b` for `a/b.wav`."""
        found = defaultdict(list)
        for name in self.sounds:
            parts = stem_of(_normal(name)).split("/")
            for first in range(len(parts)):
                found["/".join(parts[first:])].append(name)
        return dict(found)

    @cached_property
    def _folders(self) -> set[str]:
        """The folders that have sound files in or below them."""
        folders = {posixpath.dirname(_normal(name)) for name in self.sounds}
        return {"/".join(each.split("/")[:depth]) for each in folders for depth in range(each.count("/") + 2)}

    def _at(self, path: str) -> list[str]:
        """Find the sound file with this path, or else those that differ from it only in the suffix."""
        exact = [each for each in self._by_whole.get(stem_of(path), ()) if _normal(each) == path]
        return exact or self._by_whole.get(path) or self._by_whole.get(_without_sound_suffix(path), [])

    @cached_property
    def _by_whole(self) -> dict[str, list[str]]:
        """The sound files by their whole paths, without the suffix."""
        found = defaultdict(list)
        for name in self.sounds:
            found[stem_of(_normal(name))].append(name)
        return dict(found)

    def find(self, name: str, folder: str = "") -> list[str]:
        """Find the sound files that a table in `folder` may mean by a name.

        The name may lack its suffix or its folders. A longer path, such as one from another machine, must end
        in a sound file's whole path.
        """
        name, folder = _normal(name), _normal(folder) if folder else ""
        if found := self._at(posixpath.normpath(posixpath.join(folder, name))):
            return found
        parts = name.split("/")
        for tail in ("/".join(parts[first:]) for first in range(len(parts))):
            if found := self._at(posixpath.join(folder, tail)) or (self._at(tail) if parts[1:] else []):
                return found
        found = self._by_tail.get(name) or self._by_tail.get(_without_sound_suffix(name), [])
        if len(found) > _MOST_NAMESAKES:
            return []
        if folder and folder in self._folders:
            found = [each for each in found if _normal(each).startswith(f"{folder}/")]
        return found
