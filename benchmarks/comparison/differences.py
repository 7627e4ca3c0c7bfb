"""Measure how far two outcomes of a scenario lie apart, and judge whether that is more than rounding."""

import difflib
import re
from typing import Any, NamedTuple

import numpy as np

from comparison.recording import Outcome

# For each kind of number, a pattern for the names of its values and the largest difference that is allowed.
# The first pattern that matches gives the kind. The limits are for one machine, where the same code gives the
# same bits. Other BLAS kernels (OPENBLAS_CORETYPE=Nehalem) moved b4cd9f5's warps by 0.0001, and put six
# scenarios beyond them: references and features by up to 0.011, and matrices by up to 0.005.
KINDS = {
    "warp": (r"/(\w+_)?warps?$", 0.001),
    "uncertainty": (r"/uncertainty$", 0.001),
    "audio": (r"/samples$", 2 / 32768),  # two steps of a 16-bit sample
    "compressed": (r"^compressed/feats|/compressed$", 0.02),  # one step of Kaldi's or lilcom's
    "features": (r"feats[^/]*\.ark/|/features$", 0.001),
    "curve": (r"curves\.ark/", 0.001),
    "reference": (r"\.npz/", 0.001),
    "matrix": (r"\.ark/|/(raw|trans|matrix|mean|level)$", 0.001),
    "other": (r"", 0.001),
}
# Differences of the other kinds are divided by 1 + the largest old magnitude in their column.
ABSOLUTE_KINDS = ("warp", "uncertainty", "audio")
# A change in these is a note: messages may be reworded, and any rounding changes a checksum.
NOTED = r"(^|/)(log|printed|page|vtln_fingerprint)$"
IGNORED = r"[./]checksums(/|$)"  # by which a command notices a user's edits; they hold no result
MOST_LINES = 6  # of faults, and of notes, that are shown for a scenario


class Comparison(NamedTuple):
    """This says how one scenario differs between the two sides."""

    largest: dict[str, float]  # the difference, for each kind of number that the scenario has
    faults: list[str]
    notes: list[str]
    count: int  # of the values that were compared

    @property
    def is_identical(self) -> bool:
        return not (self.faults or self.notes or any(self.largest.values()))


def kind_of(name: str) -> str:
    return next(kind for kind, (pattern, _) in KINDS.items() if re.search(pattern, name))


def distance(old: np.ndarray, new: np.ndarray, kind: str) -> float:
    """Give the largest difference between two arrays. It is infinite where only one is not a number."""
    if kind == "audio" and old.dtype.kind == "i":
        old, new = (each / -float(np.iinfo(each.dtype).min) for each in (old, new))
    old, new = old.astype(float), new.astype(float)
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    sizes = np.abs(np.where(np.isfinite(old), old, 0))
    if old.ndim > 1:
        sizes = np.broadcast_to(sizes.max(axis=-2, keepdims=True, initial=0), old.shape)
    old, new, sizes = old[differ], new[differ], sizes[differ]
    if not (np.isfinite(old).all() and np.isfinite(new).all()):
        return np.inf
    scale = 1.0 if kind in ABSOLUTE_KINDS else 1 + sizes
    return float((np.abs(new - old) / scale).max(initial=0))


def changed_lines(old: Any, new: Any) -> str:
    """Show the first lines that one text has and the other lacks."""
    lines = difflib.unified_diff(str(old).splitlines(), str(new).splitlines(), n=0, lineterm="")
    changed = [line[:200] for line in list(lines)[2:] if not line.startswith("@@")]
    return "".join(f"\n        {line}" for line in changed[:MOST_LINES])


def compare(old: Outcome, new: Outcome) -> Comparison:
    """Compare every value of a scenario's two outcomes."""
    failures = [
        f"fails on the {side} side: {each.failure}"
        for side, each in (("old", old), ("new", new))
        if each.failure
    ]
    if failures:
        return Comparison({}, failures, [], 0)
    largest: dict[str, float] = {}
    names = [name for name in old.values | new.values if not re.search(IGNORED, name)]
    faults, notes = [], []
    for name in names:
        before, after = old.values.get(name), new.values.get(name)
        complaints = notes if re.search(NOTED, name) else faults
        if before is None:
            notes.append(f"{name} is new")
        elif after is None:
            faults.append(f"{name} is lost")
        elif isinstance(before, str) or isinstance(after, str):
            if type(before) is not type(after) or before != after:
                complaints.append(f"{name} changed:{changed_lines(before, after)}")
        else:
            before, after, kind = np.asarray(before), np.asarray(after), kind_of(name)
            if (before.shape, before.dtype) != (after.shape, after.dtype):
                faults.append(f"{name} was {before.dtype}{before.shape}, and is {after.dtype}{after.shape}")
                continue
            found = distance(before, after, kind)
            if complaints is faults:
                largest[kind] = max(found, largest.get(kind, 0.0))
            if found > KINDS[kind][1]:
                values = f", from {before} to {after}" if before.ndim == 0 else ""
                complaints.append(f"{name} differs by {found:.2g}{values}")
    faults.sort(key=lambda fault: not re.search(r"/(flags|warp|uncertainty) ", fault))  # these matter most
    return Comparison(largest, faults, notes, len(names))


def describe(name: str, comparison: Comparison) -> str:
    """Give a scenario's line of the report, with its first faults and notes below it."""
    verdict = "DIFFERENT" if comparison.faults else "identical" if comparison.is_identical else "close"
    sizes = ", ".join(
        f"{kind} {comparison.largest[kind]:.1g}" for kind in KINDS if kind in comparison.largest
    )
    lines = [f"{name:36} {verdict:10} {sizes}"]
    for label, complaints in (("fault", comparison.faults), ("note", comparison.notes)):
        lines += [f"    {label}: {each}" for each in complaints[:MOST_LINES]]
        if len(complaints) > MOST_LINES:
            lines.append(f"    and {len(complaints) - MOST_LINES} more {label}s")
    return "\n".join(lines)
