"""The mark that says that features or audio are already normalised, so that they are not warped twice.

The mark is a JSON file beside the archives or the recordings, so every copy of a data directory leads to it.
It names each file with a fingerprint, so that what is computed again in the same place is not taken for
normalised. A fingerprint reads only the start of a file, so the mark of audio also has whole checksums, to
notice edits.
"""

import json
import os
import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from operator import methodcaller
from pathlib import Path
from typing import Any

from kaldi_vtln.atomic import new_file
from kaldi_vtln.formats.kaldi.specifiers import split_range
from kaldi_vtln.formats.kaldi.streams import open_file, split_offset
from kaldi_vtln.user_edits import checksum

MARK_FILE = "vtln_applied.json"
_UNLISTED = "feats.ark"  # the one archive of a mark that lists none, as in format 1
_AUDIO_SUFFIX = "(?:wav|flac)"  # the formats of a data directory from `apply --audio`
_FINGERPRINT_BYTES = 2**16  # read from the start of a file


def _fingerprint(archive: Path) -> str:
    """Identify a file cheaply, by its size and the CRC-32 of its start."""
    with open_file(archive) as stream:
        return f"{os.fstat(stream.fileno()).st_size}-{zlib.crc32(stream.read(_FINGERPRINT_BYTES)):08x}"


def read_mark(directory: Path) -> dict[str, Any] | None:
    """Read a directory's mark. Give None if it has none, and an empty mark if that is damaged."""
    try:
        mark = json.loads((directory / MARK_FILE).read_bytes())
    except OSError:
        return None
    except ValueError:  # a mark all the same
        return {}
    return mark if isinstance(mark, dict) else {}


def archives_of(entries: Iterable[str], suffix: str = "ark") -> dict[Path, None]:
    """List the files that scp entries such as `feats.ark:12[0:9]` point into, as a dictionary's keys.

    For an entry that is a command, they are the files in it whose suffix matches the pattern `suffix`.
    """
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
    """Tell whether any of these scp entries points into an archive of normalised features."""
    read = cache(read_mark)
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
    """Mark archives as normalised, with a `record` of how their features were made.

    Other archives that a directory's mark already lists stay marked.
    """
    for directory, own in groupby(sorted(archives), lambda archive: archive.parent):
        listed = (read_mark(directory) or {}).get("archives", {})
        listed |= {archive.name: _fingerprint(archive) for archive in own}
        with new_file(directory / MARK_FILE) as stream:
            stream.write(json.dumps(record | {"archives": listed}).encode() + b"\n")


def _files_in(mark: dict[str, Any] | None, kind: str) -> dict[str, str]:
    """Give the table of files that a mark has under the key `kind`, or an empty one."""
    listed = (mark or {}).get(kind)
    return listed if isinstance(listed, dict) else {}


def marked_audio(directory: Path) -> dict[str, str]:
    """Give the fingerprints of the warped sound files that a directory's mark lists, by their paths.

    It is empty unless `apply --audio` wrote the directory.
    """
    return _files_in(read_mark(directory), "audio")


@dataclass(frozen=True)
class UnchangedFiles:
    """The files that an earlier `apply --audio` wrote, and that are still as its mark describes them.

    Attributes:
        audio: The fingerprints of the recordings, by their paths within the directory.
        copied: The same for the files that were copied with them.
        checksums: The checksums of all that were verified to the last byte. Earlier releases stored none,
            so a long file of theirs may have been edited beyond its fingerprint.
    """

    audio: dict[str, str]
    copied: dict[str, str]
    checksums: dict[str, str]


def unchanged_files(directory: Path) -> UnchangedFiles:
    """Compare the files below a directory with its mark of warped audio, if it has one."""
    mark = read_mark(directory)
    recorded, verified = _files_in(mark, "checksums"), {}
    unchanged: dict[str, dict[str, str]] = {"audio": {}, "copied": {}}
    for kind, files in unchanged.items():
        for name, fingerprint in _files_in(mark, kind).items():
            file = directory / name
            if not os.path.isfile(file) or _fingerprint(file) != fingerprint:
                continue
            if name in recorded or file.stat().st_size <= _FINGERPRINT_BYTES:
                whole = checksum(file)
                if whole != recorded.get(name, whole):
                    continue
                verified[name] = whole
            files[name] = fingerprint
    return UnchangedFiles(unchanged["audio"], unchanged["copied"], verified)


def was_edited_late(directory: Path, name: str, new: Path) -> bool:
    """Tell whether a file with no checksum, which differs from its `new` version, is an edit of that.

    It is taken for one if it has the same length and start, and was written after its mark.
    """
    old = directory / name
    is_newer = old.stat().st_mtime_ns > (directory / MARK_FILE).stat().st_mtime_ns
    return is_newer and new.is_file() and _fingerprint(old) == _fingerprint(new)


def is_marked_audio(files: Iterable[Path]) -> bool:
    """Tell whether any of these sound files is normalised. Its mark may be in any directory above it."""

    @cache
    def listed(directory: Path) -> set[str]:
        mark = read_mark(directory) or {}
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


def reads_marked_audio(entries: Iterable[str]) -> bool:
    """Tell whether any of these entries of a `wav.scp`, be it a file or a command, reads normalised audio."""
    return is_marked_audio(archives_of(entries, _AUDIO_SUFFIX))


def write_audio_mark(
    stage: Path, audio: Iterable[str], copied: Iterable[str], kept: UnchangedFiles, record: dict[str, Any]
) -> None:
    """Write the mark of a directory of warped audio that is still being staged.

    `audio` and `copied` name the new files below `stage`, `kept` has those of earlier runs that stay, and
    `record` says how they were made.
    """
    new_audio = {name: _fingerprint(stage / name) for name in audio}
    new_copied = {name: _fingerprint(stage / name) for name in sorted(copied)}
    files = {
        "archives": {},
        "audio": kept.audio | new_audio,
        "copied": kept.copied | new_copied,
        "checksums": kept.checksums | {name: checksum(stage / name) for name in new_audio | new_copied},
    }
    (stage / MARK_FILE).write_text(json.dumps(record | files) + "\n")
