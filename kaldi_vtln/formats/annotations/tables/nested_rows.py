"""Seeing nested objects, as JSON and Parquet have them, as the rows of tables.

An object within an object adds columns with dotted names, such as `wav.start`. A list of objects is a sheet
of its own, whose rows inherit the recording, the speaker and the channel of the object that holds them.
"""

import json
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables.cells import has_sound_suffix
from kaldi_vtln.formats.annotations.tables.columns import columns_of
from kaldi_vtln.formats.annotations.tables.json_text import printable

KEY = "__key__"  # the column that has the key under which an object stands
VALUE = "value"  # the column that has a plain value which stands under a recording's name
ABOVE = "../"  # what comes before the name of an inherited column
_INHERITED = ("file", "speaker", "channel", "sex", "age", "start")
_JUDGED_KEYS = 20  # of an object, to tell whether they are columns or the names of rows
_SHOWN_ITEMS = 4  # of a list of plain values, in its cell

Slot = tuple[Any, Any]  # the place of a value: an object and one of its keys, or a list and an index


class Node(NamedTuple):
    """One object, as a row.

    Attributes:
        keys: The keys that lead to its list, which name its sheet.
        slots: The places of its values, by their columns' names.
    """

    keys: tuple[str, ...]
    slots: dict[str, Slot]


def cell_of(value: Any) -> str:
    """Give a value as the text of a cell."""
    if isinstance(value, str):
        return printable(value.strip())
    if isinstance(value, (list, tuple)):
        shown = [each[:_SHOWN_ITEMS] if isinstance(each, list) else each for each in value[:_SHOWN_ITEMS]]
        return json.dumps(shown, default=str, skipkeys=True) if shown else ""
    return "" if value is None else str(value)


def _first_object(value: Any) -> dict[str, Any] | None:
    """Give a value that is an object, or the first of a list of objects."""
    first = value[0] if isinstance(value, list) and value else value
    return first if isinstance(first, dict) else None


class Walker:
    """A finder of the rows in nested values."""

    def __init__(self, hints: Hints) -> None:
        self._role = lru_cache(4096)(lambda name: columns_of([name], hints).each[0].role)

    def _is_keyed(self, item: dict[str, Any], is_top: bool) -> bool:
        """Tell whether an object's keys name its rows, as the utterances' ids do in SpeechBrain's JSON."""
        if not item or has_sound_suffix(next(iter(item))):
            return bool(item)
        if not isinstance(next(iter(item.values())), (dict, list)):
            return False
        pairs = list(islice(item.items(), _JUDGED_KEYS))
        rows = [_first_object(value) for _, value in pairs if value != []]
        if not rows or None in rows or any(self._role(key) in (*_INHERITED, "text") for key, _ in pairs):
            return False
        shared = set.intersection(*(set(row or ()) for row in rows))
        roles = {self._role(key) for key in shared}
        if len(rows) == 1:
            return is_top and isinstance(pairs[0][1], dict) and "file" in roles
        are_alike = all(set(row or ()) == shared for row in rows)
        return "file" in roles or (are_alike and bool(roles & {"speaker", "start", "text", "duration"}))

    def _indices_of_columns(self, item: dict[str, Any]) -> list[Any]:
        """List the rows of an object that holds a table column by column, as pandas writes one by default."""
        if not all(isinstance(own, (dict, list)) for own in item.values()):
            return []
        if not any(self._role(name) == "file" for name in item):
            return []
        indices = [list(own if isinstance(own, dict) else range(len(own))) for own in item.values()]
        are_numbered = all(own == indices[0] for own in indices) and all(
            str(each).isdecimal() for each in indices[0]
        )
        has_objects = are_numbered and any(
            _first_object(own[each]) for own in item.values() for each in indices[0]
        )
        return indices[0] if are_numbered and not has_objects else []

    def _flatten(
        self, item: dict[str, Any], prefix: str, slots: dict[str, Slot], lists: list[tuple[str, Any]]
    ) -> None:
        """Add an object's plain values to `slots`, and its collections of rows to `lists`."""
        for key, value in item.items():
            if not isinstance(value, (dict, list)) or (inner := _first_object(value)) is None:
                slots[prefix + key] = item, key
            elif key == "sources" and isinstance(value, list) and len(value) == 1:  # lhotse's one file
                self._flatten(inner, f"{prefix}{key}.", slots, lists)
            elif isinstance(value, list) or self._is_keyed(value, False):
                lists.append((prefix + key, value))
            else:
                self._flatten(value, f"{prefix}{key}.", slots, lists)

    def _object(self, item: dict[str, Any], keys: tuple[str, ...], given: dict[str, Slot]) -> Iterator[Node]:
        """Yield the row of one object, and then those within it."""
        slots: dict[str, Slot] = {}
        lists: list[tuple[str, Any]] = []
        self._flatten(item, "", slots, lists)
        slots |= given
        yield Node(keys, slots)
        if lists:
            inherited = {
                ABOVE + name.removeprefix(ABOVE): ({"": holder[key]}, "")
                for name, (holder, key) in reversed(slots.items())
                if self._role(name) in _INHERITED or has_sound_suffix(cell_of(holder[key]))
            }
            for name, value in lists:
                yield from self.nodes(value, (*keys, name), inherited)

    def nodes(
        self, value: Any, keys: tuple[str, ...] = (), given: dict[str, Slot] | None = None
    ) -> Iterator[Node]:
        """Yield each row in a value, before those that lie within it. All have the `given` slots too."""
        given = given or {}
        if isinstance(value, list):
            for item in value:
                if isinstance(item, dict):
                    yield from self._object(item, keys, given)
        elif isinstance(value, dict) and not keys and (indices := self._indices_of_columns(value)):
            yield from (Node(keys, {name: (own, index) for name, own in value.items()}) for index in indices)
        elif isinstance(value, dict) and self._is_keyed(value, not keys):
            for key, item in value.items():
                own = given | {KEY: ({"": key}, "")}
                if _first_object(item) is not None:
                    yield from self.nodes(item if isinstance(item, list) else [item], keys, own)
                else:
                    yield Node(keys, own | {VALUE: (value, key)})
        elif isinstance(value, dict):
            yield from self._object(value, keys, given)
