"""Setting aside the copies whose times could not follow their recordings, so that none is taken for true."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.plain_files import UNMOVED_LIST, UNMOVED_SUFFIX

_HEADING = "# The recordings here have changed in speed, but these files still have times from before.\n"


@dataclass
class UnmovedTimes:
    """The files of a new directory that have times from before the warp.

    Attributes:
        stage: Where the directory is being written.
        account: Takes the warnings about all its copies.
        causes: Why each such file has those times, by its new name.
    """

    stage: Path
    account: Account = field(default_factory=Account)
    causes: dict[str, str] = field(default_factory=dict)

    def set_aside(self, source: Path, name: str, cause: str) -> str:
        """Copy a file as it is, under its name with a suffix that no tool reads, and give that name."""
        cause = cause.replace(f"{source}, ", "at ").replace(f"{source}: ", "").replace(f"{source} ", "it ")
        (self.stage / name).unlink(missing_ok=True)
        shutil.copyfile(source, self.stage / (new := name + UNMOVED_SUFFIX))
        self.causes[new] = cause
        self.account.doubt(
            source, f"set aside as *{UNMOVED_SUFFIX}, since its times cannot be moved: {cause}"
        )
        return new

    def check_strays(self, source: Path, target: Path, stray: str, *, has_others: bool) -> None:
        """Record that a copy has times in recordings that are not known, such as `stray`.

        Unless it `has_others`, they may be the corpus's own under other names, and this raises.
        """
        if not has_others:
            raise VtlnError(f"it names none of the recordings, but others, such as {stray}")
        cause = f"its times stay as they were in recordings that are not in the corpus, such as {stray}"
        self.add_partly_moved(source, target, cause)

    def add_partly_moved(self, source: Path, target: Path, cause: str) -> None:
        """Record that a copy keeps its name, as its main times have moved, though some others have not."""
        name = target.relative_to(self.stage).as_posix()
        self.causes[name] = f"{self.causes[name]}; {cause}" if name in self.causes else cause
        self.account.doubt(source, cause)

    def keep(self, source: Path, name: str, cause: str) -> None:
        """Record that a copy has times that were not moved, but keeps its name, since it holds the audio."""
        self.causes[name] = cause
        self.account.doubt(source, f"its copy has times that may not be true: {cause}")

    def add_edited(self, name: str) -> None:
        """Record that a copy which the user has changed stays, and so has the times of an earlier run."""
        self.causes[name] = "you changed it, so this run has left its times as they were"

    def write_list(self) -> list[str]:
        """Write the file that lists them all, if there are any, and give the names of what was written."""
        if not self.causes:
            return []
        rows = (f"{name}\t{' '.join(cause.split())}\n" for name, cause in sorted(self.causes.items()))
        (self.stage / UNMOVED_LIST).write_text(_HEADING + "".join(rows), "utf-8", "backslashreplace")
        return [UNMOVED_LIST]
