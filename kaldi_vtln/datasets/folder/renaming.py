"""Bringing the names of recordings up to date in the files that are copied with them."""

import json
import os
import posixpath
import re
import shutil
from contextlib import suppress
from pathlib import Path

from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.listing import Listing, stem_of
from kaldi_vtln.formats.annotations.text_files import open_text

_BEFORE_A_NAME = re.compile(r"""[\t,;|"'=<>(\[ \ufeff]|file://""")
_LONGEST_NAME = 1024  # characters before a sound file's suffix that are searched for the start of its name
_MOST_STARTS = 24  # places that are tried as that start
_PLAIN_PATH = re.compile(r"[\w/.+@-]*")  # one that splits no row and ends no string, in any format
RELATIVE_PATHS = "it cannot hold the new folder's whole path, so its paths now start at its own folder"


def _from_json(text: str) -> str:
    """Undo the escapes in a piece of a JSON string, if they are valid."""
    with suppress(ValueError):
        return str(json.loads(f'"{text}"'))
    return text


class Renamer:
    """A finder of recordings' new names, which also searches for the old ones in files that have no parser.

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

    def name(self, name: str, source: Path, folder: str, *, whole_paths: bool) -> str:
        """Give the new name for one that a parser has found in `source`, whose copy goes into `folder`.

        A path into the old tree becomes a whole path or, without `whole_paths`, one from there.
        """
        if not self._suffix.fullmatch(suffix := posixpath.splitext(name)[1]):
            return name
        if moved := self._moved(name, source, folder):
            return moved if whole_paths else self._from(folder, moved)
        return name.removesuffix(suffix) + (self._new_suffix(name, folder) or suffix)

    def _from(self, folder: str, path: str) -> str:
        """Turn a new file's whole path into one from a folder of the new tree."""
        return posixpath.relpath(path, (self._new_dir / folder).as_posix())

    def _can_hold_paths(self, line: str, start: int, end: int, encoding: str) -> bool:
        """Tell whether the new folder's path can take the place of a name, in a text of unknown format."""
        path = self._new_dir.as_posix()
        is_alone = not line[:start].strip("\ufeff") and not line[end:].strip()
        is_quoted = line[start - 1 : start] == line[end : end + 1] == '"' and not re.search(r'["\\&<]', path)
        is_encoded = path.encode(encoding, "ignore").decode(encoding, "ignore") == path
        return is_encoded and (is_alone or is_quoted or bool(_PLAIN_PATH.fullmatch(path)))

    def _renamed(self, line: str, source: Path, folder: str, encoding: str, account: Account) -> str:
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
                start, path = move
                if not (is_json or self._can_hold_paths(line, start, suffix.end(), encoding)):
                    path = self._from(folder, path)
                    account.doubt(source, RELATIVE_PATHS)
                parts += [line[done:start], json.dumps(path)[1:-1] if is_json else path]
            else:
                suffixes = filter(None, (self._new_suffix(name, folder) for name in names.values()))
                parts += [line[done : suffix.start()], next(suffixes, suffix[0])]
            done = suffix.end()
        return "".join(parts) + line[done:]

    def copy(self, source: Path, target: Path, folder: str, account: Account) -> None:
        """Copy a file that no parser rewrites to `target`, which will lie in `folder` of the new tree."""
        with open_text(source) as text:
            is_text = "\0" not in text.read(4096) and text.seek(0) == 0
            if not (is_text and any(map(self._suffix.search, text))):
                shutil.copyfile(source, target)
                return
            text.seek(0)
            with open(target, "w", encoding=text.encoding, errors=text.errors, newline="") as new:
                new.writelines(self._renamed(line, source, folder, text.encoding, account) for line in text)
