"""The files of a corpus, and which of them a name in a table stands for."""

import os
import posixpath
import re
import unicodedata
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from kaldi_vtln.formats.kaldi.archive_marks import marked_audio
from kaldi_vtln.formats.packed.shard_lists import is_shard_list
from kaldi_vtln.formats.sound.sound_files import SOUND_SUFFIXES, is_sound_file
from kaldi_vtln.progress import log, quietly

# A folder that has all the files of one of these sets is the output of an earlier run.
_OUR_RESULTS = ("summary.json", "curves.ark"), ("evaluation.json",), ("unfinished_passes.json",)
_MOST_NAMESAKES = 1000  # sound files; a name that fits more than this is taken to fit none
# An ending of a side file's stem that says what kind of file it is, and so is no part of a recording's name.
_KIND_OF_FILE = re.compile(
    r"(?<=.)[_ -](?:annotat|transcri|diari[sz]|align|segment|caption|subtitle|whisper|"
    r"(?:event|label|word|turn|speaker|timestamp)s$|vtc$)[a-z]*$",
    re.IGNORECASE,
)
_MICROPHONES = ("_mic1", "_mic2")  # endings of VCTK's recordings, which share one transcript


def _folders_below(folder: Path, above: frozenset[str] = frozenset()) -> Iterator[tuple[Path, list[str]]]:
    """Yield a folder and each below it with the names of its files, as `walk` describes.

    `above` has the real paths of the folders on the way here, so that a loop of links ends.
    """
    if (real := os.path.realpath(folder)) in above:
        return
    files, inner = list[str](), list[str]()
    try:
        for entry in os.scandir(folder):
            if not entry.name.startswith((".", "__MACOSX")):
                is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                (inner if is_folder else files).append(entry.name)
    except OSError as error:
        log.warning("passing over %s: %s", folder, error.strerror)
        return
    yield folder, files
    for path in (folder / name for name in inner):
        if marked_audio(path):
            log.info("passing over %s, which holds warped audio", path)
        elif not any(all(os.path.exists(path / name) for name in names) for names in _OUR_RESULTS):
            yield from _folders_below(path, above | {real})


def walk(folder: Path) -> Iterator[Path]:
    """Yield the files in and below a folder, except hidden ones and earlier results. Links are followed."""
    return (own / name for own, names in _folders_below(folder) for name in names)


def is_shard_name(name: str) -> bool:
    """Tell whether a file is named as Parquet or a tar file is, either of which may hold recordings."""
    return name.lower().endswith((".parquet", ".tar", ".tar.gz", ".tgz"))


def is_packed(path: Path) -> bool:
    """Tell whether a path is a shard, a list of them, or a folder of them with no loose audio or tables."""
    if not os.path.isdir(path):
        if not (is_shard_name(path.name) and os.path.exists(path)):
            return is_shard_list(path)
        from kaldi_vtln.formats.packed.shard_files import may_hold_audio

        return may_hold_audio(path)
    if any(os.path.exists(path / name) for name in ("wav.scp", "feats.scp", "utt2spk")):
        return False
    has_shards = False
    with quietly():  # what is passed over is told when the corpus is read
        for file in walk(path):
            if is_sound_file(file):
                return False
            has_shards = has_shards or is_shard_name(file.name)
    return has_shards


def stem_of(name: str) -> str:
    """Remove a path's suffix, and keep its folders. This is several times as fast as `splitext`."""
    stem, _, suffix = name.rpartition(".")
    return name if "/" in suffix or stem.rstrip(".")[-1:] in ("", "/") else stem


def _without_sound_suffix(name: str) -> str:
    """Remove a path's suffix only if it is that of a sound file."""
    stem, dot, suffix = name.rpartition(".")
    return stem if dot + suffix.lower() in SOUND_SUFFIXES and stem[-1:] not in ("", "/") else name


def _normal(name: str) -> str:
    """Spell a path in one way, so that paths from any system can be compared.

    macOS stores accents apart from their letters, and Windows has its own slash.
    """
    if name.isascii() and name[-1:].isalnum() and not ("\\" in name or "./" in name or "//" in name):
        return name  # nearly every name is so, and this is far quicker
    return posixpath.normpath(unicodedata.normalize("NFC", name).replace("\\", "/"))


@dataclass(frozen=True)
class Listing:
    """The sound files of a corpus, and its other files, as sorted paths from `root` with forward slashes."""

    root: Path
    sounds: list[str]
    others: list[str]

    @classmethod
    def of_folder(cls, root: Path) -> "Listing":
        """Sort the files that `walk` finds in a folder into sound files and others."""
        sounds: list[str] = []
        others: list[str] = []
        for folder, names in _folders_below(root):
            start = "".join(f"{part}/" for part in folder.parts[len(root.parts) :])
            for name in names:
                is_sound = _without_sound_suffix(name) != name or is_sound_file(folder / name)
                (sounds if is_sound else others).append(start + name)
        return cls(root, sorted(sounds), sorted(others))

    @cached_property
    def _by_stem(self) -> dict[str, str | list[str]]:
        """The sound files by their bare stems. To save memory, only namesakes are in a list."""
        found: dict[str, str | list[str]] = {}
        for name in self.sounds:
            stem = stem_of(_normal(name)).rpartition("/")[2]
            if isinstance(earlier := found.setdefault(stem, name), list):
                earlier.append(name)
            elif earlier is not name:
                found[stem] = [earlier, name]
        return found

    @cached_property
    def _namesakes_by_tail(self) -> dict[str, list[str]]:
        """The sound files that share a stem, by each tail of their paths: `a/b` and `/a/b` for `a/b.wav`."""
        found = defaultdict(list)
        for name in (name for own in self._by_stem.values() if isinstance(own, list) for name in own):
            parts = ["", *stem_of(_normal(name)).split("/")]
            for first in range(len(parts) - 1):
                found["/".join(parts[first:])].append(name)
        return dict(found)

    @cached_property
    def _folders(self) -> set[str]:
        """The folders that have sound files in or below them."""
        folders = {_normal(each) if each else "" for each in map(posixpath.dirname, self.sounds)}
        return {"/".join(each.split("/")[:depth]) for each in folders for depth in range(each.count("/") + 2)}

    @cached_property
    def _folder_names(self) -> set[str]:
        """The last part of each of `_folders`."""
        return set(map(posixpath.basename, self._folders))

    def forget_index(self) -> None:
        """Free the index of names, which is larger than the listing. It is made again when it is needed."""
        for name in ("_by_stem", "_namesakes_by_tail"):
            vars(self).pop(name, None)

    def _ending_in(self, tail: str) -> list[str]:
        """Find the sound files whose paths, less the suffix, end in `tail`. A leading slash is the root."""
        found = self._by_stem.get(tail.rpartition("/")[2], [])
        if "/" not in tail or not found:
            return [found] if isinstance(found, str) else found
        if isinstance(found, list):
            return self._namesakes_by_tail.get(tail, [])
        return [found] if f"//{stem_of(_normal(found))}".endswith(f"/{tail}") else []

    def _at(self, path: str) -> list[str]:
        """Find the sound file with this path, or else those that differ from it only in the suffix."""
        exact = [each for each in self._ending_in(f"/{stem_of(path)}") if _normal(each) == path]
        return exact or self._ending_in(f"/{path}") or self._ending_in(f"/{_without_sound_suffix(path)}")

    def namesakes(self, name: str) -> list[str]:
        """Find the sound files, in any folder, that have a name's last part, which may lack a suffix."""
        last, by_stem = _normal(name).rpartition("/")[2], self._by_stem
        found = by_stem.get(last) or by_stem.get(_without_sound_suffix(last), [])
        return [found] if isinstance(found, str) else found

    def find(self, name: str, folder: str = "") -> list[str]:
        """Find the sound files that a table in `folder` may mean by a name.

        The name may lack its suffix or its folders. A longer path, such as one from another machine, must end
        in a sound file's whole path. Of several namesakes, it means the one whose folders mirror `folder`.
        """
        if not (namesakes := self.namesakes(name)):
            return []
        if len(namesakes) == 1:
            is_bare = not (folder or "/" in name or "\\" in name)
            if is_bare or namesakes[0] == (f"{folder}/{name}" if folder else name):
                return namesakes
        name, folder = _normal(name), _normal(folder) if folder else ""
        if found := self._at(posixpath.normpath(posixpath.join(folder, name))):
            return found
        parts = name.split("/")
        for tail in ("/".join(parts[first:]) for first in range(len(parts))):
            if found := self._at(posixpath.join(folder, tail)) or (self._at(tail) if parts[1:] else []):
                return found
        tail = name if self._ending_in(name) else _without_sound_suffix(name)
        found = self._nearest(tail, folder) if folder else self._ending_in(tail)
        return found if len(found) <= _MOST_NAMESAKES else []

    def _nearest(self, tail: str, folder: str) -> list[str]:
        """Find the sound files that end in `tail`, and whose folders have most in common with `folder`."""
        parts, found = folder.split("/"), self._ending_in(tail)
        if folder in self._folders:
            return _below(found, folder)
        for depth in range(1, len(parts) + 1):  # as `aligned/anna` mirrors `wav/anna`
            found = self._ending_in("/".join([*parts[-depth:], tail])) or found
        for depth in range(1, len(parts)):  # as `anna/aligned` mirrors `anna/wav`
            found = _below(found, "/".join(parts[:depth])) or found
        if not 1 < len(found) <= _MOST_NAMESAKES:
            return found
        shared = [len(set(parts).intersection(_normal(each).split("/"))) for each in found]
        most = max(shared)
        return [each for each, count in zip(found, shared, strict=True) if count == most]

    def mirrored_by(self, name: str) -> list[str]:
        """Find the recording whose name and folders the side file `name` mirrors, if there is just one.

        That may be several files that differ in their suffixes or their microphones. The side file may have
        an ending too many, as `talk.en.srt` and `talk_transcript.json` have for `talk.wav`.
        """
        folder, _, stem = name.rpartition("/")
        while (shorter := stem_of(stem)) != stem:
            if found := self.find(stem := shorter, folder):
                return found if is_one_recording(found) and not self._is_anothers(name, found[0]) else []
        if (bare := _KIND_OF_FILE.sub("", stem)) != stem:
            return self.mirrored_by(posixpath.join(folder, f"{bare}.txt"))
        takes = (self.find(stem + ending, folder) for ending in _MICROPHONES)
        return [file for found in takes if is_one_recording(found) for file in found]

    def _is_anothers(self, name: str, sound: str) -> bool:
        """Tell whether a side file lies in another's folder, and so is for a lost namesake of `sound`.

        Such a folder has the name of one that holds other recordings. Or else a file of the same name lies in
        a folder beside it that does mirror the sound's.
        """
        parts, theirs = name.split("/"), sound.split("/")[:-1]
        for place, part in enumerate(parts[:-1]):
            if part in theirs:
                continue
            if _normal(part) in self._folder_names:
                return True
            rivals = ([*parts[:place], other, *parts[place + 1 :]] for other in theirs)
            if any(rival[:-1] != theirs and self.has_other("/".join(rival)) for rival in rivals):
                return True
        return False

    def has_other(self, name: str) -> bool:
        """Tell whether a path is among the files that are not sound."""
        place = bisect_left(self.others, name)
        return self.others[place : place + 1] == [name]

    def only_recording_in(self, folder: str) -> list[str]:
        """Find the recording in or below a folder, if it has just one."""
        return sounds if len(sounds := _below(self.sounds, folder, most=2)) == 1 else []

    def only_recording_for(self, name: str) -> list[str]:
        """Find the one recording in a side file's folder or in the corpus, if it has no other such file.

        So `visit1/turns.rttm` is for `visit1/audio.wav`.
        """
        folder, suffix = posixpath.dirname(name), posixpath.splitext(name)[1].lower()
        for place in (folder, ""):
            if sounds := self.only_recording_in(place):
                rivals = [each for each in _below(self.others, place) if each.lower().endswith(suffix)]
                return sounds if rivals in ([], [name]) else []
        return []


def _below(names: list[str], folder: str, most: int | None = None) -> list[str]:
    """Pick from sorted paths those that lie in or below a folder, or the first `most` of them."""
    if not folder:
        return names[:most]
    for form in ("NFC", "NFD"):
        prefix = unicodedata.normalize(form, folder)
        first, end = (bisect_left(names, prefix + after) for after in "/0")  # 0 is the character after /
        if first < end:
            return names[first : min(end, first + (most or end))]
    return []


def is_one_recording(files: list[str]) -> bool:
    """Tell whether there are some sound files, and they differ only in their suffixes."""
    return len(files) == 1 or len(set(map(stem_of, files))) == 1
