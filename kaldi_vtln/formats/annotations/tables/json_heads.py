"""Telling from the start of a JSON file whether it is a manifest of sound files, without parsing it."""

import re
from pathlib import Path

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix
from kaldi_vtln.formats.annotations.tables.columns import columns_of, is_vague
from kaldi_vtln.formats.annotations.tables.table_text import head_of

_STRING = re.compile(r'"([^"\\]*(?:\\.[^"\\]*)*)"(\s*:)?')  # with a colon if it is a key
_LHOTSE_KEYS = {"supervisions", "tracks", "sources", "recording_id"}


def names_sounds(head: str, hints: Hints) -> bool:
    """Tell whether the start of a JSON text names recordings, by its keys or by its strings."""
    strings = _STRING.findall(head)
    columns = columns_of(dict.fromkeys(text for text, colon in strings if colon), hints)
    files = [columns.each[place] for place in columns.places("file")]
    if any(not is_vague(column) for column in files) or any(has_sound_suffix(text) for text, _ in strings):
        return True
    return bool(files) and ("speaker" in columns.roles or any(column.name != "id" for column in files))


def has_json_rows(path: Path) -> bool:
    """Tell whether a JSON file's first objects name sound files, as in NeMo's manifests.

    lhotse's manifests do not count. They are known by keys such as `supervisions` and `sources`.
    """
    try:
        head = head_of(path).lstrip()
    except VtlnError:
        return False
    first = head.partition("\n")[0].rstrip()
    head = first if first.endswith("}") else head
    keys = {text for text, colon in _STRING.findall(head) if colon}
    return head.startswith(("{", "[")) and not keys & _LHOTSE_KEYS and names_sounds(head, Hints())
