"""Kaldi's option syntax, in conf files and in the `*_opts` files of a model directory."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.formats.kaldi.text import read_lines, words
from kaldi_vtln.keys import decode, normal_name


def parse_bool(text: str) -> bool:
    """Read a truth value as Kaldi does. An empty text, as after a bare flag, is true."""
    if text.lower() not in ("true", "t", "1", "", "false", "f", "0"):
        raise ValueError(text)
    return text.lower() in ("true", "t", "1", "")


def parse_value(text: str, kind: type, *, name: str) -> Any:
    """Convert an option's text to `kind`. `name` is what an error calls the option."""
    try:
        value = parse_bool(text) if kind is bool else kind(text)
        if kind is float and not math.isfinite(value):
            raise ValueError(text)
    except ValueError:
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise VtlnError(f"{name} must be {wanted}, not {text!r}") from None
    return value


def read_options(path: str | Path, *, one_per_line: bool = True) -> dict[str, str]:
    """Read a file of `--name=value` options, as texts by their names without the dashes.

    A bare flag has an empty value, and the last value of an option wins. Without `one_per_line`, spaces
    separate options too, as in `cmvn_opts`.
    """
    options = {}
    for number, raw in read_lines(path):
        line = decode(raw.partition(b"#")[0].strip())
        for item in [line] if one_per_line and line else words(line):
            name, _, value = item.partition("=")
            if not name.startswith("--") or len(name.split()) != 1:
                raise VtlnError(f"{path}, line {number}: expected --name=value, found {item[:60]!r}")
            options[normal_name(name[2:].strip())] = value.strip()
    return options


def typed_options(
    options: Mapping[str, str], kinds: Mapping[str, type], source: str | Path
) -> dict[str, Any]:
    """Convert options to the types that `kinds` gives for their names. Any other name is an error."""
    for name in options:
        if name not in kinds:
            raise VtlnError(f"{source}: unknown or unsupported option --{name}")
    return {
        name: parse_value(text, kinds[name], name=f"{source}: --{name}") for name, text in options.items()
    }
