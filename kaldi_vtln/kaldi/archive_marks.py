"""The mark of normalised features or audio. It lies beside them, so every copy of a data directory has it.

It names each file with a fingerprint, so that what is computed again there does not inherit it.
"""

import json
import os
import re
import zlib
from collections.abc import Iterable
from functools import cache
from itertools import groupby
from operator import methodcaller
from pathlib import Path
from typing import Any

from kaldi_vtln.atomic import new_file
from kaldi_vtln.kaldi.specifiers import split_range
from kaldi_vtln.kaldi.streams import open_file, split_offset

MARK_FILE = "vtln_applied.json"
_UNLISTED = "feats.ark"  # the one archive of a mark that lists none, as in format 1
_FINGERPRINT_BYTES = 2**16


def _fingerprint(archive: Path) -> str:
    with open_file(archive) as stream:
        return f"{os.fstat(stream.fileno()).st_size}-{zlib.crc32(stream.read(_FINGERPRINT_BYTES)):08x}"


def _read_mark(directory: Path) -> dict[str, Any] | None:
    try:
        mark = json.loads((directory / MARK_FILE).read_bytes())
    except OSError:
        return None
    except ValueError:  # a mark all the same
        return {}
    return mark if isinstance(mark, dict) else {}


def archives_of(entries: Iterable[str], suffix: str = "ark") -> dict[Path, None]:
    """The files that scp entries such as `feats.ark:12[0:9]` point into, or that their commands name."""
    parts = map(methodcaller("rpartition", ":"), entries)
    distinct = {
        f"{name}:1" if name and place.isdecimal() else name + colon + place: None
        for name, colon, place in parts
    }
    names = {split_offset(split_range(entry.strip())[0])[0]: None for entry in distinct}
    commands = [name for name in names if name.endswith("|")]
    named = (match for name in commands for match in re.findall(rf"[^\s'\"|:,]+\.{suffix}\b", name))
    return dict.fromkeys(map(Path, [*(name for name in names if not name.endswith("|")), *named]))


def is_marked(entries: Iterable[str]) -> bool:
    """Whether any of these scp entries is for normalised features."""
    read = cache(_read_mark)
    for archive in archives_of(entries):
        for path in {archive, Path(os.path.realpath(archive))} if os.path.isfile(archive) else ():
            if (mark := read(path.parent)) is not None and not mark.get("augments"):
                listed = mark.get("archives")
                if (
                    _fingerprint(path) in listed.values()
                    if isinstance(listed, dict)
                    else path.name == _UNLISTED
                ):
                    return True
    return False


def write_marks(archives: Iterable[Path], record: dict[str, Any]) -> None:
    """`record` says how the features were made. Other archives that a directory's mark lists stay marked."""
    for directory, own in groupby(sorted(archives), lambda archive: archive.parent):
        listed = (_read_mark(directory) or {}).get("archives", {})
        listed |= {archive.name: _fingerprint(archive) for archive in own}
        with new_file(directory / MARK_FILE) as stream:
            stream.write(json.dumps(record | {"archives": listed}).encode() + b"\n")


def _files_in(mark: dict[str, Any] | None, kind: str) -> dict[str, str]:
    listed = (mark or {}).get(kind)
    return listed if isinstance(listed, dict) else {}


def marked_audio(directory: Path) -> dict[str, str]:
    """The warped sound files in or below a directory that `apply --audio` wrote, with their fingerprints."""
    return _files_in(_read_mark(directory), "audio")


def unchanged_files(directory: Path, kind: str = "audio") -> dict[str, str]:
    """Those of them, or of the files that were "copied" with them, that are still as they were written."""
    return {
        name: own
        for name, own in _files_in(_read_mark(directory), kind).items()
        if os.path.isfile(directory / name) and _fingerprint(directory / name) == own
    }


def is_marked_audio(files: Iterable[Path]) -> bool:
    """Whether any of these is normalised. Its mark may be in any directory above it."""

    @cache
    def listed(directory: Path) -> set[str]:
        mark = _read_mark(directory) or {}
        return set() if mark.get("augments") else set(map(str, _files_in(mark, "audio").values()))

    @cache
    def marks_above(directory: Path) -> list[set[str]]:
        whole = Path(os.path.realpath(directory))
        return list(filter(None, map(listed, (whole, *whole.parents))))

    return any(
        os.path.isfile(file) and _fingerprint(file) in mark
        for file in files
        for mark in marks_above(file.parent)
    )


def fingerprints(directory: Path, names: Iterable[Path]) -> dict[str, str]:
    return {name.as_posix(): _fingerprint(directory / name) for name in names}


def write_audio_mark(directory: Path, audio: dict[str, str], record: dict[str, Any]) -> None:
    """For files, with their fingerprints, below a directory that is still being staged."""
    (directory / MARK_FILE).write_text(json.dumps(record | {"archives": {}, "audio": audio}) + "\n")
