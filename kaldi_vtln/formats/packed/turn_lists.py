"""Turns that a row holds as lists side by side, such as `speakers`, `timestamps_start` and `timestamps_end`.

Hugging Face's datasets for diarisation have them so, and `datasets` stores any sequence of records so. Tables
know turns only as a list of records.
"""

import re
from functools import lru_cache
from itertools import zip_longest

from kaldi_vtln.formats.annotations.document import Hints
from kaldi_vtln.formats.annotations.tables.columns import TIME_ROLES, columns_of
from kaldi_vtln.formats.packed.shard import Record

_LISTS = "lists"  # the key under which a record's lists become one list of records
_PLURAL = re.compile(r"^timestamps?_|s$")  # what the name of a list adds to that of its items


@lru_cache(4096)
def _item_name(name: str, hinted: tuple[tuple[str, str], ...]) -> str:
    """Give `name_of_items` for hints that are a tuple of pairs."""
    for each in (name, _PLURAL.sub("", name)):
        if role := columns_of([each], Hints(dict(hinted))).each[0].role:
            return each if role in ("speaker", *TIME_ROLES) else ""
    return ""


def name_of_items(name: str, hints: Hints) -> str:
    """Give the name of a column that is as a list's items, if they are speakers or times, or else ""."""
    return _item_name(name, tuple(hints.columns.items()))


def _turn_lists(record: Record, hints: Hints) -> dict[str, str]:
    """Find a record's lists of speakers or times, and give their keys by the names of their items."""
    return {
        name: key
        for key, value in record.items()
        if isinstance(value, list) and _LISTS not in record and (name := name_of_items(key, hints))
        if not any(isinstance(each, list | dict) for each in value)
    }


def zipped(record: Record, hints: Hints) -> Record:
    """Copy a record and those in it, with their lists of speakers and times as one list of records."""
    lists = _turn_lists(record, hints)
    new = {
        key: zipped(value, hints) if isinstance(value, dict) else value
        for key, value in record.items()
        if key not in lists.values()
    }
    rows = zip_longest(*(record[key] for key in lists.values()))
    turns = [dict(zip(lists, items, strict=True)) for items in rows]
    return new | {_LISTS: turns} if turns else new


def unzipped(new: Record, old: Record, hints: Hints) -> Record:
    """Put the values of `new`, which `zipped` made and which then changed, in the layout of `old`."""
    lists = {key: name for name, key in _turn_lists(old, hints).items()}
    values = iter(new.items())
    record: Record = {}
    for key, value in old.items():
        if key in lists:
            record[key] = [turn[lists[key]] for turn in new.get(_LISTS, [])[: len(value)]]
        else:
            new_key, own = next(values)  # a key that names the sound may have changed
            record[new_key] = unzipped(own, value, hints) if isinstance(value, dict) else own
    return record
