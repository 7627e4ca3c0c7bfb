"""What an earlier `apply --audio` left in a folder, and which of that a rerun removes."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from kaldi_vtln.formats.kaldi.archive_marks import UnchangedFiles, read_mark
from kaldi_vtln.progress import log


class EarlierTree(NamedTuple):
    """The files that a folder's mark lists. Several corpora may have been written into one folder.

    Attributes:
        corpus: The path of this run's corpus, from the folder.
        own: The files that came from that corpus.
        others: The files that came from each other corpus, by its path.
    """

    corpus: str
    own: set[str]
    others: dict[str, list[str]]

    @classmethod
    def read(cls, new_dir: Path, data: Path) -> "EarlierTree":
        """Read the mark in `new_dir`, if any, for a run on the corpus at `data`."""
        mark, corpus = read_mark(new_dir) or {}, _path_from(new_dir, data)
        listed = {name for kind in ("audio", "copied") for name in _table(mark, kind) if _is_within(name)}
        others = {
            path: sorted(listed.intersection(map(str, names)))
            for path, names in _table(mark, "other_corpora").items()
            if isinstance(names, list)
        }
        last = str(mark.get("corpus") or _path_from(new_dir, Path(str(mark.get("data")))))
        others[last] = sorted(listed.difference(*others.values()))
        return cls(corpus, set(others.pop(corpus, ())), others)

    def record(self, new_dir: Path, written: Collection[str]) -> dict[str, Any]:
        """Give the keys for the new mark, and warn of other corpora's files that stay beside `written`."""
        staying = {
            path: own
            for path, names in self.others.items()
            if (own := [name for name in names if name not in written and os.path.lexists(new_dir / name)])
        }
        if names := [name for own in staying.values() for name in own]:
            log.warning(
                "%s still has %d files that came from another corpus, such as %s",
                new_dir,
                len(names),
                names[0],
            )
        return {"corpus": self.corpus, **({"other_corpora": staying} if staying else {})}


def unclaimed(companions: dict[str, Path], new_dir: Path, ours: dict[str, str]) -> dict[str, Path]:
    """Leave out of the files to copy any that the user has put in `new_dir`, or has changed there.

    `ours` has the earlier copies that are unchanged, and so may be replaced.
    """
    theirs = [name for name in companions if name not in ours and os.path.lexists(new_dir / name)]
    if theirs:
        log.warning(
            "keeping %d files that you put in %s or changed, such as %s", len(theirs), new_dir, theirs[0]
        )
    return {name: companions[name] for name in companions.keys() - theirs}


def stale_files(new_dir: Path, names: set[str], earlier: UnchangedFiles, told: set[str]) -> set[str]:
    """Pick out, from the names of files that this run does not write, those of an earlier run that must go.

    One that the user has changed stays with a warning, unless they have been `told` of it already.
    """
    stale = {name for name in names if name in earlier.audio or name in earlier.copied}
    if stale:
        log.info(
            "removing %d files that the corpus no longer gives, such as %s", len(stale), new_dir / min(stale)
        )
    if edited := sorted(name for name in names - stale - told if os.path.lexists(new_dir / name)):
        log.warning(
            "keeping %d files that you changed, though the corpus no longer gives them, such as %s",
            len(edited),
            new_dir / edited[0],
        )
    return stale


def _table(mark: dict[str, Any], key: str) -> dict[str, Any]:
    """Give one of a mark's tables, or an empty one if it lacks that."""
    return table if isinstance(table := mark.get(key), dict) else {}


def _is_within(name: str) -> bool:
    """Tell whether a path in a mark stays inside its folder, as it does unless the mark is damaged."""
    return not {"", ".", ".."}.intersection(name.split("/"))


def _path_from(new_dir: Path, data: Path) -> str:
    """Give the way from the new folder to a corpus, which holds if the two are moved together."""
    try:
        return Path(os.path.relpath(os.path.realpath(data), os.path.realpath(new_dir))).as_posix()
    except ValueError:  # they are on different drives
        return str(data)
