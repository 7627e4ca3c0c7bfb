"""A WebDataset shard: a tar file in which the members that share a key, up to the first dot, are one row.

The `webdataset` library is not used. A round trip through it drops links, members with no suffix, and every
member's owner and date.
"""

import gzip
import io
import posixpath
import re
import tarfile
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables.json_text import parse_json, rewritten
from kaldi_vtln.formats.annotations.text_files import encoding_of
from kaldi_vtln.formats.packed.shard import NewRow, Row, Shard
from kaldi_vtln.formats.packed.tar_members import is_gzipped_tar, open_tar
from kaldi_vtln.formats.sound.sound_files import SOUND_SUFFIXES

_MOST_JSON_BYTES = 2**24  # of a member; the words of ten hours, with their times, take less
_MOST_TEXT_BYTES = 2**18  # of any other member that is read
_MOST_HELD_BYTES = 2**30  # of all such members of one shard
_SNIFFED_BYTES = 512  # at the start of a member, in which a zero shows that it is not text
_GZIP_LEVEL = 1  # higher levels take several times as long, and gain a few percent on sound
_MOST_NAMED = 6  # kinds of member that are named as not read
_TIMED_LINE = re.compile(r"\d:\d\d[:.,]\d|^\W*\d+(?:\.\d+)?[\s,;-]+\d+(?:\.\d+)?\s", re.MULTILINE)
_TIMED_SUFFIXES = (".rttm", ".ctm", ".stm", ".uem", ".phn", ".wrd", ".csv", ".tsv", ".jsonl", ".xml", ".eaf")
_VIDEOS = ("mp4", "mkv", "mov", "avi", "webm", "wmv")  # which yield to a row's plain sound
_NO_ROW = -1


class _Member(NamedTuple):
    """A regular member of an archive, with its contents if it may be text."""

    number: int  # among all the members
    name: str
    offset: int
    size: int
    contents: bytes | None

    @property
    def is_sound(self) -> bool:
        return posixpath.splitext(self.name)[1].lower() in SOUND_SUFFIXES


def _key_of(name: str) -> str:
    """Give a member's key, which is its path up to the first dot of its last part."""
    folder, slash, last = name.rpartition("/")
    return folder + slash + last.partition(".")[0]


def _text_of(contents: bytes) -> tuple[str, str]:
    """Decode a member, and give its text and its encoding."""
    encoding = encoding_of(contents)
    return contents.decode(encoding, "replace" if "16" in encoding else "surrogateescape"), encoding


def _value_of(name: str, text: str) -> Any:
    """Parse a member as JSON, or as a single value. It is an error if it is neither."""
    if name.lower().endswith(".json"):
        return parse_json(text, name)
    text = text.strip("\ufeff \t\r\n")
    is_words = "\n" not in text or name.lower().endswith(".txt")
    if not is_words or "\0" in text or name.lower().endswith(_TIMED_SUFFIXES):
        raise VtlnError(f"{name} is not a single value")
    if _TIMED_LINE.search(text) and ("\n" in text or "\t" in text):
        raise VtlnError(f"{name} has times")
    return text


@dataclass(frozen=True)
class TarShard(Shard):
    """A WebDataset shard. Its rows are in the order of their sounds.

    Attributes:
        is_gzipped: Whether it can only be read in order.
        offsets: The byte at which each row's sound starts.
        sizes: The number of bytes in each row's sound.
        key_lengths: The number of characters in each row's key.
        owners: The row of each member that is a sound or part of a record, or else `_NO_ROW`.
        other_names: The names of the sounds that are not rows.
    """

    is_gzipped: bool
    offsets: "array[int]"
    sizes: "array[int]"
    key_lengths: "array[int]"
    owners: "array[int]"
    other_names: frozenset[str]

    def run_of(self, row: int) -> range:
        return range(len(self.offsets)) if self.is_gzipped else range(row, row + 1)

    def sounds(self, run: range) -> Iterator[bytes]:
        with open_tar(self.path) as archive:
            for row in run:
                yield archive.read_at(self.offsets[row], self.sizes[row])

    def write(self, stream: BinaryIO, new_row: Callable[[int], NewRow | None]) -> None:
        with ExitStack() as stack:
            target: Any = stream
            if self.is_gzipped:
                target = stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0))
            copy: Any = stack.enter_context(tarfile.TarFile(fileobj=target, mode="w", encoding="utf-8"))
            members = stack.enter_context(open_tar(self.path)).members()
            for row, (member, read) in zip(self.owners, members, strict=False):
                if row == _NO_ROW or not (new := new_row(row)):
                    contents = read()
                elif member.offset_data == self.offsets[row]:
                    member.name, contents = self._new_name(member.name, new), new.sound.read_bytes()
                    new.sound.unlink()
                else:
                    contents = _edited(member.name, member.name[self.key_lengths[row] + 1 :], read(), new)
                member.size = len(contents)
                stated = member.pax_headers.items()  # which would prevail over a new name or size
                member.pax_headers = {key: value for key, value in stated if key not in ("path", "size")}
                copy.addfile(member, io.BytesIO(contents))
                copy.members.clear()

    def _new_name(self, name: str, new: NewRow) -> str:
        """Give a sound's new name. It keeps its old suffix as well, if another member has that name."""
        renamed = new.renamed(name)
        is_taken = renamed != name and renamed in self.other_names
        return name + posixpath.splitext(renamed)[1] if is_taken else renamed


def _edited(name: str, field: str, contents: bytes, new: NewRow) -> bytes:
    """Bring a member of a row's record up to date. All but the values that change stays as it is written."""
    text, encoding = _text_of(contents)
    if not (record := new.edited({field: (old := _value_of(name, text))})):
        return contents
    try:
        is_json = name.lower().endswith(".json")
        text = rewritten(text, record[field]) if is_json else text.replace(old, record[field], 1)
    except VtlnError as error:
        raise VtlnError(f"{name} cannot be brought up to date: {error}") from error
    return text.encode(encoding, "surrogateescape")


def _scanned(path: Path) -> tuple[list[_Member], list[str], int]:
    """List an archive's regular members and the names of its links and devices, and count all its members."""
    regular, odd, count, held_bytes = [], [], 0, 0
    with open_tar(path) as archive:
        for count, (info, read) in enumerate(archive.members(), 1):
            if info.isdir() or posixpath.basename(info.name).startswith("."):  # such as macOS's ._a.wav
                continue
            if not info.isreg():
                odd.append(info.name)
                continue
            member = _Member(count - 1, info.name, info.offset_data, info.size, None)
            most_bytes = _MOST_JSON_BYTES if info.name.lower().endswith(".json") else _MOST_TEXT_BYTES
            if not member.is_sound and info.size <= most_bytes and _may_be_text(contents := read()):
                member, held_bytes = member._replace(contents=contents), held_bytes + info.size
            if held_bytes > _MOST_HELD_BYTES:
                raise VtlnError(f"{path} has over 1 GB of JSON and text, which is the limit; split it")
            regular.append(member)
    return regular, odd, count


def _may_be_text(contents: bytes) -> bool:
    """Tell whether a member starts as text does."""
    head = contents[:_SNIFFED_BYTES]
    return b"\0" not in head or "\0" not in _text_of(head)[0]


def _grouped(members: list[_Member]) -> dict[str, list[_Member]]:
    """Group members by their keys, even where they do not lie together.

    Several sounds with one key, such as `a.1.wav` and `a.2.wav`, go by their whole stems, unless they share
    another member such as `a.json`.
    """
    by_key, groups = defaultdict(list), defaultdict(list)
    for member in members:
        by_key[_key_of(member.name)].append(member)
    for key, own in by_key.items():
        stems = {posixpath.splitext(member.name)[0] for member in own if member.is_sound}
        goes_by_stems = len(stems) > 1 and all(posixpath.splitext(each.name)[0] in stems for each in own)
        for member in own:
            groups[posixpath.splitext(member.name)[0] if goes_by_stems else key].append(member)
    return groups


def _takes(own: list[_Member]) -> Iterator[list[_Member]]:
    """Split the members of one key where a name comes again, since a writer may use a key twice."""
    take: dict[str, _Member] = {}
    for member in own:
        if member.name in take:
            yield list(take.values())
            take = {}
        take[member.name] = member
    yield list(take.values())


def _named(examples: dict[str, str]) -> tuple[str, ...]:
    """Name some kinds of member, each by the first of its kind."""
    named = tuple(f"members such as {name}" for name in examples.values())
    return named if len(named) <= _MOST_NAMED else (*named[:_MOST_NAMED], "other members")


def read_tar(path: Path, hints: Hints) -> tuple[Shard, list[Row]] | None:
    """Read all that an archive says of its sounds, in one pass, or give None if it has none.

    Of several sounds with one key, that is read whose suffix `hints` call the file, or else the first.
    """
    members, odd, count = _scanned(path)
    roles = {name.lower().lstrip("."): role for name, role in hints.columns.items()}
    unread: dict[str, str] = {}
    other_sounds: dict[str, str] = {}
    found = []
    for key, own in ((key, take) for key, group in _grouped(members).items() for take in _takes(group)):
        fields = {member.name[len(key) + 1 :]: member for member in own}
        sounds = sorted(filter(lambda field: fields[field].is_sound, fields))
        sounds.sort(key=lambda field: (roles.get(field.lower()) != "file", field.lower().endswith(_VIDEOS)))
        record, parts = {}, []
        for field, member in fields.items():
            if sounds and member.contents is not None:
                with suppress(VtlnError):
                    record[field] = _value_of(member.name, _text_of(member.contents)[0])
                    parts.append(member.number)
            if field not in record and field not in sounds[:1] and roles.get(field.lower()) != "ignore":
                (other_sounds if member.is_sound else unread).setdefault(field, member.name)
        if sounds:
            found.append((fields[sounds[0]], key, record, parts))
    if not found:
        return None
    found.sort(key=lambda each: each[0].number)
    owners = array("l", [_NO_ROW]) * count
    for row, (sound, _, _, parts) in enumerate(found):
        for number in (sound.number, *parts):
            owners[number] = row
    shard = TarShard(
        path,
        "a WebDataset shard",
        "__key__",
        (*_named(unread), *(f"links or devices such as {name}" for name in odd[:1])),
        _named(other_sounds),
        is_gzipped_tar(path),
        array("q", (each[0].offset for each in found)),
        array("q", (each[0].size for each in found)),
        array("l", (len(each[1]) for each in found)),
        owners,
        frozenset(each.name for each in members if each.is_sound and owners[each.number] == _NO_ROW),
    )
    return shard, [Row(sound.name, record) for sound, _, record, _ in found]
