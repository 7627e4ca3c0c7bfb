"""Setting aside the copies whose times could not follow their recordings, so that none is taken for true."""

import shutil
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.account import Account
from kaldi_vtln.formats.annotations.plain_files import UNMOVED_LIST, UNMOVED_SUFFIX

_HEADING = "# The recordings here have changed in speed, but these files still have times from before.\n"


class UnmovedTimes:
    """The files of a new directory, which is still in `stage`, that have times from before the warp."""

    def __init__(self, stage: Path) -> None:
        self.stage, self.account = stage, Account()
        self._causes: dict[str, str] = {}

    def set_aside(self, source: Path, name: str, cause: str) -> str:
        """Copy a file as it is, under its name with a suffix that no tool reads, and give that name."""
        cause = cause.replace(f"{source}, ", "at ").replace(f"{source}: ", "").replace(f"{source} ", "it ")
        (self.stage / name).unlink(missing_ok=True)
        shutil.copyfile(source, self.stage / (new := name + UNMOVED_SUFFIX))
        self._causes[new] = cause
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
        self._causes[target.relative_to(self.stage).as_posix()] = cause
        self.account.doubt(source, cause)

    def keep(self, source: Path, name: str, cause: str) -> None:
        """Record that a copy has times that were not moved, but keeps its name, since it holds the audio."""
        self._causes[name] = cause
        self.account.doubt(source, f"its copy has times that may not be true: {cause}")

    def add_edited(self, name: str) -> None:
        """Record that a copy which the user has changed stays, and so has the times of an earlier run."""
        self._causes[name] = "you changed it, so this run has left its times as they were"

    def write_list(self) -> list[str]:
        """Write the file that lists them all, if there are any, and give the names of what was written."""
        if not self._causes:
            return []
        rows = (f"{name}\t{' '.join(cause.split())}\n" for name, cause in sorted(self._causes.items()))
        (self.stage / UNMOVED_LIST).write_text(_HEADING + "".join(rows), "utf-8", "backslashreplace")
        return [UNMOVED_LIST]
