"""The manifests of fairseq's wav2vec: a line with a folder, and then each file in it with its samples."""

import posixpath
from dataclasses import dataclass, replace
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.cells import Cells, has_sound_suffix
from kaldi_vtln.formats.annotations.tables.headerless import numbered_columns
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.tables.row_edits import Edits
from kaldi_vtln.formats.annotations.tables.table import Sheet
from kaldi_vtln.formats.annotations.tables.table_text import head_lines
from kaldi_vtln.formats.annotations.tables.text_table import Layout, TextTable, sheet_of


@dataclass(frozen=True)
class FairseqList(TextTable):
    """A manifest of fairseq's.

    Attributes:
        root: The folder in its first line, from which its paths start.
    """

    root: str = ""

    def meaning(self, sheet: Sheet, surroundings: Surroundings) -> Meaning:
        """Find how the rows are to be read, with the root before each name."""
        return replace(super().meaning(sheet, surroundings), folder=posixpath.join(self.root, ""))

    def _new_root(self, changes: Changes) -> str:
        """Find the folder that takes the root's place, from the first rows that are renamed."""
        for name, _ in self.sheets[0].sample:
            old = posixpath.join(self.root, name)
            if posixpath.dirname(new := changes.name(old)) != posixpath.dirname(old):
                return new.rsplit("/", name.count("/") + 1)[0]
            if new != old:
                break
        return self.root

    def new_title(self, text: str, changes: Changes) -> str:
        """Put the new root in the first line."""
        return text.replace(self.root, self._new_root(changes), 1)

    def new_names(self, cells: Cells, file: int | None, changes: Changes) -> Edits:
        """Rename the recording in one row, by its path from the new root."""
        if (new := changes.name(old := posixpath.join(self.root, cells[0]))) == old:
            return {}
        if not new.startswith(root := posixpath.join(self._new_root(changes), "")):
            raise VtlnError(f"{new} does not lie in {root}, as its other recordings do")
        return {0: new.removeprefix(root)}


def read(path: Path, hints: Hints) -> FairseqList | None:
    """Read the layout of a manifest of fairseq's, or give None if the file is not one."""
    lines = head_lines(path, 3)
    if len(lines) < 2 or not lines[0].strip() or "\t" in lines[0] or has_sound_suffix(lines[0]):
        return None
    name, _, samples = lines[1].partition("\t")
    if not (has_sound_suffix(name) and samples.strip().isdecimal()):
        return None
    layout = Layout("\t", ("1", "2"), skipped=1)
    sheets = [sheet_of(path, layout, numbered_columns(["file", "num_samples"], Hints()))]
    description, root = "a manifest of fairseq's", lines[0].strip()
    return FairseqList(
        path, description, has_times=True, sheets=sheets, hints=hints, layout=layout, root=root
    )
