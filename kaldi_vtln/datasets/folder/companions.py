"""Copying the other files among a corpus's recordings, so that the names and times in them stay true."""

import io
import json
import os
import posixpath
import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from kaldi_vtln.datasets.folder.retiming import Timing, in_folder, retimed
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.text_files import open_text
from kaldi_vtln.formats.annotations.time_stamps import may_have_times
from kaldi_vtln.formats.kaldi.archive_marks import MARK_FILE
from kaldi_vtln.progress import log

# These are left out, since they hold the unwarped speech or would have Kaldi warp it again.
_LEFT_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".7z", ".ark")
_LEFT_NAMES = ("feats.scp", "cmvn.scp", "spk2warp", "utt2warp", MARK_FILE)
_BEFORE_A_NAME = re.compile(r"""[\t,;|"'=<>(\[ \ufeff]|file://""")
_LONGEST_NAME = 1024  # characters before a sound file's suffix that are searched for the start of its name
_MOST_STARTS = 24  # places that are tried as that start


def companions_of(listing: Listing, data: Path) -> dict[str, Path]:
    """List the files to copy along with a corpus's recordings, by their paths in the new folder.

    `data` is the corpus as the user named it. If that is a manifest outside the tree of its files, it goes at
    the top.
    """
    left = {
        name
        for name in listing.others
        if name.lower().endswith(_LEFT_SUFFIXES) or posixpath.basename(name) in _LEFT_NAMES
    }
    if left:
        log.info("leaving out %d archives or files of features, such as %s", len(left), min(left))
    found = {name: listing.root / name for name in listing.others if name not in left}
    if (
        data.is_file()
        and data.name not in listing.sounds
        and not Path(os.path.abspath(data)).is_relative_to(os.path.abspath(listing.root))
    ):
        found.setdefault(data.name, data)
    return {name: file for name, file in found.items() if os.path.isfile(file)}


def _from_json(text: str) -> str:
    """Undo the escapes in a piece of a JSON string, if they are valid."""
    with suppress(ValueError):
        return str(json.loads(f'"{text}"'))
    return text


class Renamer:
    """A copier of files that brings the names of the recordings in them up to date.

    `new_names` has each sound file's path within `new_dir`, by its path in the listing. All else in a file
    stays, byte for byte.
    """

    def __init__(self, listing: Listing, new_names: dict[str, str], new_dir: Path) -> None:
        self._listing, self._new_names, self._new_dir = listing, new_names, new_dir.resolve()
        self._roots = {os.path.abspath(listing.root), os.path.realpath(listing.root)}
        suffixes = sorted({re.escape(posixpath.splitext(name)[1]) for name in new_names} - {""})
        self._suffix = re.compile(rf"(?:{'|'.join(suffixes) or '$^'})(?!\w|\.\w)")

    def _moved(self, name: str, source: Path, folder: str) -> str | None:
        """Give the new file's absolute path, if `name` would otherwise still lead into the old tree.

        `source` is the file that holds the name, and `folder` is where its copy goes within the new tree.
        """
        if any(posixpath.normpath(posixpath.join(start, name)) in self._new_names for start in (folder, "")):
            return None
        for whole in (os.path.abspath(os.path.join(start, name)) for start in (source.parent, "")):
            for root in self._roots:
                if new := self._new_names.get(whole.removeprefix(root + os.sep).replace(os.sep, "/")):
                    return (self._new_dir / new).as_posix()
        return None

    def _new_suffix(self, name: str, folder: str) -> str | None:
        """Give what replaces a name's suffix, or None if it names no recording that was written."""
        suffix = posixpath.splitext(name)[1]
        found = (each for each in self._listing.find(name, folder) if each.endswith(suffix))
        old = next((each for each in found if each in self._new_names), None)
        return old and self._new_names[old].removeprefix(stem_of(old))

    def _renamed(self, line: str, source: Path, folder: str) -> str:
        """Replace the old names of recordings in one line with their new ones.

        A name is found by its suffix. It may hold spaces and commas, so each place where it could start is
        tried.
        """
        parts, done, is_json = [""], 0, source.suffix.lower() in (".json", ".jsonl")
        for suffix in self._suffix.finditer(line):
            first = max(done, suffix.start() - _LONGEST_NAME)
            starts = [first, *(each.end() for each in _BEFORE_A_NAME.finditer(line, first, suffix.start()))]
            written = {start: line[start : suffix.end()] for start in starts[-_MOST_STARTS:]}
            names = {
                start: _from_json(each) if is_json else each.replace('""', '"')
                for start, each in written.items()
            }
            moves = (
                (start, new) for start, name in names.items() if (new := self._moved(name, source, folder))
            )
            if move := next(moves, None):
                parts += [line[done : move[0]], json.dumps(move[1])[1:-1] if is_json else move[1]]
            else:
                suffixes = filter(None, (self._new_suffix(name, folder) for name in names.values()))
                parts += [line[done : suffix.start()], next(suffixes, suffix[0])]
            done = suffix.end()
        return "".join(parts) + line[done:]

    def copy(self, source: Path, stage: Path, name: str, timings: Mapping[str, Timing]) -> bool:
        """Copy `source` to `name` below `stage`, with its names and times brought up to date.

        `timings` has those of the sound files whose times have moved. The result is False if the file was
        left out, because its times could not be moved.
        """
        (target := stage / name).parent.mkdir(parents=True, exist_ok=True)
        with open_text(source) as text:
            is_text = "\0" not in text.read(4096) and text.seek(0) == 0
            lines: Iterable[str] = text
            if is_text and timings and may_have_times(source):
                if (moved := retimed(source, text.read(), in_folder(self._listing, timings, source))) is None:
                    return False
                lines = io.StringIO(moved, newline="")
            elif not (is_text and any(map(self._suffix.search, text))):
                shutil.copyfile(source, target)
                return True
            text.seek(0)
            with open(target, "w", encoding=text.encoding, errors=text.errors, newline="") as new:
                new.writelines(self._renamed(line, source, posixpath.dirname(name)) for line in lines)
        return True
