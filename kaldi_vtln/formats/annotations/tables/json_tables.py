"""Manifests in JSON and JSON lines: those of NeMo, WeNet, SpeechBrain, lhotse, GigaSpeech and their like.

A file may hold an object on each line, a list of objects, an object that is keyed by utterance, or the facts
of the one clip beside it.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Changes, Hints, Surroundings
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix
from kaldi_vtln.formats.annotations.tables.columns import TIME_ROLES, Columns
from kaldi_vtln.formats.annotations.tables.json_heads import names_sounds
from kaldi_vtln.formats.annotations.tables.json_text import json_text_of, load_json, parse_json, rewritten
from kaldi_vtln.formats.annotations.tables.meaning import Meaning
from kaldi_vtln.formats.annotations.tables.nested_table import (
    NestedTable,
    Record,
    RecordEditor,
    TooManyKeys,
    sheets_of,
)
from kaldi_vtln.formats.annotations.tables.table import Sheet, traits_of
from kaldi_vtln.formats.annotations.tables.table_text import head_of, table_lines, text_writer

_BLANK = " \t\r\n\ufeff\x1a"
_USEFUL_ROLES = {"speaker", "text", *TIME_ROLES}


@dataclass(frozen=True)
class JsonTable(NestedTable):
    """A table in JSON.

    Attributes:
        has_lines: Whether each line is a value of its own.
    """

    has_lines: bool = False

    def records(self) -> Iterator[Record]:
        """Yield the value on each line, or else the file's one value."""
        return _records(self.path, self.has_lines)

    def meaning(self, sheet: Sheet, surroundings: Surroundings) -> Meaning:
        """Find how a sheet is to be read, allowing that a lone object describes the clip beside it."""
        found = super().meaning(sheet, surroundings)
        is_lone_object = self.path.suffix.lower() == ".json" and not sheet.keys and len(sheet.sample) == 1
        return replace(found, may_be_facts=True) if is_lone_object else found

    def aliases(self, surroundings: Surroundings) -> Mapping[str, str]:
        """Give the recordings' paths for lhotse's supervisions, from the manifest beside them."""
        beside = self.path.with_name(self.path.name.replace("supervisions", "recordings"))
        if beside == self.path or not beside.is_file() or not (table := read(beside, Hints())):
            return {}
        places = {column.name: place for place, column in enumerate(table.sheets[0].columns.each)}
        if not {"id", "sources.source"} <= places.keys():
            return {}
        pairs = (
            (cells[places["id"]], cells[places["sources.source"]]) for _, cells in table.rows(table.sheets[0])
        )
        return {key: source for key, source in pairs if has_sound_suffix(source)}

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the table with new names and times, and every other byte as it was."""
        editor = RecordEditor(self, changes)
        texts = enumerate(table_lines(self.path), 1) if self.has_lines else [(1, json_text_of(self.path))]
        with text_writer(stream, self.path) as write:
            for line, text in texts:
                if text.strip(_BLANK):
                    new = editor.edited(line, parse_json(text, self.path, line))
                    text = text if new == parse_json(text, self.path, line) else rewritten(text, new)
                write(text)


def _records(path: Path, has_lines: bool) -> Iterator[Record]:
    """Yield the value on each line with its number, or else the file's one value with 0."""
    if not has_lines:
        yield 0, load_json(path)
        return
    for line, text in enumerate(table_lines(path), 1):
        if text.strip(_BLANK):
            yield line, parse_json(text, path, line)


def _has_lines(path: Path) -> bool:
    """Tell whether a file's first line is a whole object, and more lines follow."""
    lines = (line for line in table_lines(path) if line.strip(_BLANK))
    first = next(lines, "").strip(_BLANK)
    if first.startswith("{") and first.endswith("}") and next(lines, None):
        with suppress(VtlnError):
            return isinstance(parse_json(first, path), dict)
    return False


def _with_channels_from_0(sheet: Sheet) -> Sheet:
    """Mark a sheet's channels as counted from 0, as lhotse's are, unless the user has said otherwise."""
    columns: Columns = sheet.columns
    for place in columns.places("channel"):
        columns = columns.changed(place, "channel", columns.each[place].unit or "0")
    return sheet._replace(columns=columns)


def read(path: Path, hints: Hints) -> JsonTable | None:
    """Read the layout of a table in JSON, or give None if it has no files, speakers, texts or times.

    Damaged JSON is an error only if it begins as a manifest does.
    """
    if not (head := head_of(path).lstrip()).startswith(("{", "[")):
        return None
    try:
        has_lines = _has_lines(path)
        sheets = sheets_of(path, _records(path, has_lines), hints)
    except TooManyKeys:
        return None
    except VtlnError:
        if names_sounds(head, hints):
            raise
        return None
    if not any(sheet.names_recordings or any(map(sheet.values, _USEFUL_ROLES)) for sheet in sheets):
        return None
    if "supervisions" in path.name or "cuts" in path.name:
        sheets = list(map(_with_channels_from_0, sheets))
    traits = traits_of(path, sheets)
    description = "a table in JSON lines" if has_lines else "a table in JSON"
    if traits["is_for_one_recording"] and len(sheets[0].sample) == 1:
        description = "the facts of one recording, in JSON"
    return JsonTable(path, description, sheets=sheets, hints=hints, has_lines=has_lines, **traits)
