"""Loading JSON within limits, and writing it back with only the changed values written anew.

The standard library parses it. Its writer would not keep the spacing, the escapes or the spelling of numbers,
so changed values are put in their places in the old text.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.annotations.tables.table_text import open_table, text_writer

MOST_CHARACTERS = 2**28  # of a text that is parsed whole, which then takes some ten times as many bytes
MOST_DEPTH = 64  # lists and objects within one another
_STRING = r'"[^"\\]*(?:\\.[^"\\]*)*"'
_SCALAR = re.compile(rf'{_STRING}|[^\s"\[\]{{}}:,\ufeff\x1a]+', re.DOTALL)
_SURROGATE = re.compile("[\ud800-\udfff]")
_DECODER = json.JSONDecoder(strict=False)  # which lets a string hold a raw tab


def json_text_of(path: Path) -> str:
    """Read the whole text of a JSON file, which may be gzipped, with any byte-order mark."""
    with open_table(path) as stream:
        text = stream.read(MOST_CHARACTERS + 1)
    if len(text) > MOST_CHARACTERS:
        raise VtlnError(f"{path} is over the limit of 256 MB for one JSON value; write it as JSON lines")
    return text


def _is_too_deep(value: Any) -> bool:
    """Tell whether lists and objects lie more than `MOST_DEPTH` deep in a value."""
    level = [value]
    for _ in range(MOST_DEPTH + 1):
        parents = [each for each in level if isinstance(each, (dict, list))]
        if not parents:
            return False
        level = [child for each in parents for child in (each.values() if isinstance(each, dict) else each)]
    return True


def parse_json(text: str, path: Path | str, line: int = 1) -> Any:
    """Parse one JSON value. An error names `path`, in which the text starts at `line`.

    A string may hold a lone surrogate, which no encoding can write. Pass one through `printable` before it
    is used as a name or a transcript.
    """
    try:
        value = _DECODER.decode(text.lstrip("\ufeff").rstrip("\x1a"))
        is_too_deep = text.count("[") + text.count("{") > MOST_DEPTH and _is_too_deep(value)
    except RecursionError:
        is_too_deep = True
    except ValueError as error:
        number = line + min(getattr(error, "lineno", 1) - 1, text.rstrip().count("\n"))
        raise VtlnError(f"{path}, line {number}: it is not JSON ({getattr(error, 'msg', error)})") from error
    if is_too_deep:
        raise VtlnError(f"{path} is nested more than {MOST_DEPTH} deep, which is the limit for JSON")
    return value


def load_json(path: Path) -> Any:
    """Parse a file that holds one JSON value."""
    return parse_json(json_text_of(path), path)


def printable(text: str) -> str:
    """Replace each lone surrogate in a text with the replacement character.

    Those that stand for the bytes of a file's name which is not UTF-8 are kept.
    """
    return text if text.isascii() else re.sub("[\ud800-\udc7f\udd00-\udfff]", "\ufffd", text)


def _scalars(value: Any) -> Iterator[Any]:
    """Yield the keys, strings, numbers and constants in a value, in the order in which they are written."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield key
            yield from _scalars(each)
    elif isinstance(value, (list, tuple)):
        for each in value:
            yield from _scalars(each)
    else:
        yield value


def _spelled(old: str, value: Any) -> str:
    """Write a scalar. It is the `old` text if that has the same value, and otherwise escapes as that does."""
    was = _DECODER.decode(old)
    if was == value or (was != was and value != value):
        return old
    is_escaped = old.isascii() or bool(isinstance(value, str) and _SURROGATE.search(value))
    new = json.dumps(value, ensure_ascii=is_escaped)
    return new.replace("/", "\\/") if "\\/" in old else new


def rewritten(text: str, value: Any) -> str:
    """Write a value in the style of the `text` that it was parsed from.

    Its keys and scalars may have changed since, but not their number or their order.
    """
    parts, done = [], 0
    try:
        for token, scalar in zip(_SCALAR.finditer(text), _scalars(value), strict=True):
            if (new := _spelled(token[0], scalar)) != token[0]:
                parts += [text[done : token.start()], new]
                done = token.end()
    except ValueError as error:
        raise VtlnError("one of its objects has the same key twice; remove one") from error
    return "".join(parts) + text[done:]


def write_json(stream: BinaryIO, path: Path, value: Any) -> None:
    """Write a value that `load_json` gave and that was then changed, in the style and encoding of `path`."""
    text = rewritten(json_text_of(path), value)
    with text_writer(stream, path) as write:
        write(text)
