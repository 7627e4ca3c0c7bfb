"""The account of a corpus: what each file beside its audio was taken for, and what was passed over.

Files of which the same is said form a group that keeps only a few names, so a million files give a few lines.
"""

import re
from dataclasses import dataclass, field
from pathlib import PurePath

from kaldi_vtln.progress import log

_MOST_NAMED = 6  # files that a group names
_MOST_WARNINGS = 12  # lines; one more names the files of all the groups that are left
_MOST_GROUPS = 200  # of one kind of statement; the files of any more share one group
_PARTICULARS = re.compile(r"\d+(?:\.\d+)?|such as \S+")  # what may differ among the statements of a group
_PUNCTUATION = re.compile(r"[\W_]")


@dataclass
class Group:
    """Files of which much the same is said. `text` is what was said of the first."""

    text: str
    count: int = 0
    names: list[str] = field(default_factory=list)
    _last: str = ""

    def add(self, name: str) -> None:
        """Count a file, unless it is the one that was counted last."""
        if name != self._last:
            self.count, self._last = self.count + 1, name
            if len(self.names) < _MOST_NAMED:
                self.names.append(name)

    @property
    def files(self) -> str:
        """The files' names, as in "a.txt, b.txt and 7 more"."""
        more = self.count - len(self.names)
        return ", ".join(self.names) + (f" and {more:,} more" if more else "")


_Groups = dict[tuple[str, str], Group]  # by the files' suffix and the gist of what is said


@dataclass
class Account:
    """What became of each file of a corpus that is not a recording.

    Attributes:
        source: Where the speakers came from, as in "the folders".
        parsed: The files that a format's reader took, by their description.
        plain: The files that are known to hold no speakers or times.
        notes: How parts of the files were taken, such as a table's columns.
        doubts: The files, or parts of files, that were passed over or guessed at.
    """

    source: str = ""
    parsed: _Groups = field(default_factory=dict)
    plain: _Groups = field(default_factory=dict)
    notes: _Groups = field(default_factory=dict)
    doubts: _Groups = field(default_factory=dict)

    def add_parsed(self, file: PurePath | str, description: str) -> None:
        """Record that a file was parsed, as in "a CHAT transcript"."""
        _add(self.parsed, file, description)

    def add_plain(self, file: PurePath | str, description: str) -> None:
        """Record that a file holds no speakers or times, being for instance "a picture"."""
        self.plain.setdefault(("", description), Group(description)).add(str(file))

    def note(self, file: PurePath | str, text: str) -> None:
        """Record how some part of a file was taken."""
        _add(self.notes, file, text)

    def doubt(self, file: PurePath | str, text: str) -> None:
        """Record that some part of a file was passed over or guessed at, for `warn`."""
        _add(self.doubts, file, text)

    def pass_over(self, file: PurePath | str, cause: str) -> None:
        """Record that a whole file was passed over, for `warn`."""
        _add(self.doubts, file, f"passed over, as {cause}")

    def check_columns(self, corpus: PurePath, names: list[str]) -> None:
        """Doubt any of the columns that the user named of which nothing was said. It may be mistyped."""
        said = " ".join(group.text for groups in (self.notes, self.doubts) for group in groups.values())
        plain = _PUNCTUATION.sub("", said.lower())
        if lacking := [name for name in names if _PUNCTUATION.sub("", name.lower()) not in plain]:
            self.doubt(corpus, f"`columns` names {', '.join(lacking)}, which none of its tables has")

    def warn(self, earlier: "Account | None" = None) -> None:
        """Log a warning for each group of doubts that an `earlier` account lacks, and name its files."""
        groups = [group for key, group in self.doubts.items() if not (earlier and key in earlier.doubts)]
        for group in groups[:_MOST_WARNINGS]:
            log.warning("%s: %s", group.files, group.text)
        if rest := groups[_MOST_WARNINGS:]:
            files = "; ".join(group.files for group in rest[:_MOST_WARNINGS])
            more = " and others" if rest[_MOST_WARNINGS:] else ""
            log.warning("%s%s: all or part is passed over; `kaldi-vtln inspect` says why", files, more)


def _add(groups: _Groups, file: PurePath | str, text: str) -> None:
    """Put a file in the group of those of its suffix of which the same is said, apart from numbers."""
    name = str(file)
    text = text.removeprefix(f"{name}: ").replace(f"as {name}, ", "as at ").replace(f"as {name} ", "as it ")
    suffix = name.rpartition("/")[2].partition(".")[2].rpartition(".")[2].lower()
    key = suffix, _PARTICULARS.sub("", text.replace(name, ""))
    if key not in groups and len(groups) >= _MOST_GROUPS:
        key, text = ("", ""), "various others"
    if key not in groups:
        groups[key] = Group(text)
    groups[key].add(name)
