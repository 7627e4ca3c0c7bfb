"""Kaldi's rspecifiers and wspecifiers, and the ranges that an scp entry may end with."""

import re
from dataclasses import dataclass

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError

_READ_FLAGS = {"o", "no", "s", "ns", "cs", "ncs", "p", "np", "bg", "b", "t"}
_WRITE_FLAGS = {"t", "b", "f", "nf", "p"}
_SPAN = r"\s*(?::|([0-9]{1,10}):([0-9]{1,10}))\s*"
_RANGE = re.compile(f"{_SPAN}(?:,{_SPAN})?")
_SPARE_ROWS = 3  # Kaldi lets a row range overshoot by less than this, as segment times are rounded


@dataclass(frozen=True)
class ReadSpecifier:
    """The parts of an rspecifier, which says where to read a table."""

    filename: str
    is_scp: bool
    is_sorted: bool  # the flag `s`
    permissive: bool  # the flag `p`: a record that cannot be read counts as absent


@dataclass(frozen=True)
class WriteSpecifier:
    """The parts of a wspecifier, which says where to write a table."""

    ark: str | None
    scp: str | None
    text: bool  # the flag `t`
    flush: bool  # the flag `f`
    permissive: bool  # the flag `p`: with only an scp, a key that it lacks is not written


def _split(specifier: str, allowed: set[str], what: str) -> tuple[list[str], list[str], str]:
    """Split a specifier into its kinds (`ark`, `scp`), all its words before the colon, and the rest."""
    head, colon, rest = specifier.partition(":")
    words = [word.strip() for word in head.split(",")]
    kinds = [word for word in words if word in ("ark", "scp")]
    if not colon or not kinds:
        raise VtlnError(f"'{specifier}' is not {what}: it must start with ark: or scp:")
    for word in words:
        if word not in allowed and word not in kinds:
            raise VtlnError(f"'{specifier}' is not {what}: unknown flag '{word}'")
    return kinds, words, rest.strip()


def _last_says(words: list[str], yes: str, no: str) -> bool:
    """Tell whether a flag is on: whether `yes` is among the words, and no `no` comes after it."""
    return [word for word in words if word in (yes, no)][-1:] == [yes]


def parse_rspecifier(specifier: str) -> ReadSpecifier:
    """Parse an rspecifier, such as `scp:feats.scp` or `ark,s,cs:-`."""
    kinds, words, filename = _split(specifier, _READ_FLAGS, "an rspecifier")
    if len(kinds) > 1:
        raise VtlnError(f"'{specifier}' is not an rspecifier: give ark or scp, not both")
    return ReadSpecifier(
        filename, kinds == ["scp"], _last_says(words, "s", "ns"), _last_says(words, "p", "np")
    )


def parse_wspecifier(specifier: str) -> WriteSpecifier:
    """Parse a wspecifier, such as `ark,t:-` or `ark,scp:trans.ark,trans.scp`."""
    kinds, words, rest = _split(specifier, _WRITE_FLAGS, "a wspecifier")
    names = [name.strip() for name in rest.split(",", len(kinds) - 1)]
    if kinds not in (["ark"], ["scp"], ["ark", "scp"]) or len(names) != len(kinds):
        raise VtlnError(f"'{specifier}' is not a wspecifier: use ark:A, scp:S or ark,scp:A,S")
    files = dict(zip(kinds, names, strict=True))
    if len(files) == 2 and (files["ark"] in ("", "-") or files["ark"].startswith("|")):
        raise VtlnError(f"'{specifier}': an scp can only point into an ark that is a plain file")
    text, flush = _last_says(words, "t", "b"), _last_says(words, "f", "nf")
    return WriteSpecifier(files.get("ark"), files.get("scp"), text, flush, "p" in words)


def split_range(entry: str) -> tuple[str, str | None]:
    """Split an scp entry from any range at its end: `a.ark:12[0:9,:]` gives `a.ark:12` and `0:9,:`."""
    if entry.endswith("]") and "[" in entry:
        location, _, spans = entry[:-1].rpartition("[")
        return location, spans
    return entry, None


def take_range(matrix: Array, spans: str, *, name: str) -> Array:
    """Cut a range of rows `r1:r2`, or of rows and columns `r1:r2,c1:c2`, out of a matrix.

    Both ends are included, as in Kaldi.
    """
    match = _RANGE.fullmatch(spans)
    if not match or matrix.ndim != 2:
        raise VtlnError(f"{name}: [{spans}] is not a matrix range such as [0:99] or [0:99,0:12]")
    slices = []
    for axis, spare in enumerate((_SPARE_ROWS, 0)):
        first, last = match[2 * axis + 1], match[2 * axis + 2]
        if first and not int(first) <= int(last) < matrix.shape[axis] + spare:
            raise VtlnError(f"{name}: the range [{spans}] does not fit a matrix of shape {matrix.shape}")
        slices.append(slice(int(first), int(last) + 1) if first else slice(None))
    return matrix[tuple(slices)]
