"""Warn, skip, count, and close with totals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from kaldi_vtln.arrays import Array
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.progress import log

_MAX_WARNINGS = 200
MAX_FEATURE = 1e6  # no log energy or cepstrum comes near this


class BadUtterance(Exception):
    """Says why one utterance must be skipped."""


class MissingUtterance(BadUtterance):
    """A table has nothing for it. That is ordinary: alignment often fails for some, or covers a subset."""


@dataclass
class Tally:
    used: set[str] = field(default_factory=set)
    bad: dict[str, str] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    partial: dict[str, str] = field(default_factory=dict)  # by recording: what it lacks. The rest is used

    def skip(self, utterance: str, reason: BadUtterance) -> None:
        (self.missing if isinstance(reason, MissingUtterance) else self.bad)[utterance] = str(reason)

    def absorb(self, other: "Tally") -> None:
        """Add another's counts. Each skipped utterance is warned of once, however often it is read."""
        self.used |= other.used
        for mine, theirs in (
            (self.bad, other.bad),
            (self.missing, other.missing),
            (self.partial, other.partial),
        ):
            what = "using only part of" if mine is self.partial else "skipping utterance"
            for utterance, reason in theirs.items():
                if utterance in mine:
                    continue
                if len(mine) < _MAX_WARNINGS:
                    log.warning("%s %s: %s", what, utterance, reason)
                elif len(mine) == _MAX_WARNINGS:
                    log.warning("there are more like that; they are counted but not listed")
                mine[utterance] = reason

    def check(self, name: str) -> None:
        first = islice((self.bad or self.missing).items(), 1)
        check_totals(self.totals(), name, "".join(f"; {key}: {reason}" for key, reason in first))

    def totals(self) -> dict[str, int]:
        return {
            "utterances_used": len(self.used),
            "utterances_bad": len(self.bad),
            "utterances_missing": len(self.missing),
        } | ({"recordings_in_part": len(self.partial)} if self.partial else {})

    def __str__(self) -> str:
        skipped = f"{len(self.bad)} bad and {len(self.missing)} missing were skipped"
        in_part = f"; {len(self.partial)} recordings are not whole" * bool(self.partial)
        return f"{len(self.used)} utterances ({skipped}{in_part})"


def check_totals(totals: Mapping[str, int], name: str, example: str = "; see the jobs' logs") -> None:
    """Fail if most utterances are bad, or none was used."""
    bad, used = totals["utterances_bad"], totals["utterances_used"]
    if bad > used:
        raise VtlnError(f"most utterances of {name} are bad ({bad} of {bad + used}){example}")
    if not used:
        raise VtlnError(f"no utterance of {name} can be used{example}; is a table from another data set?")


def fault_in(feats: Array) -> str | None:
    """Why an utterance's features cannot be used, if they cannot."""
    if not feats.size:
        return "it is empty"
    flat = feats.ravel("K")
    if flat.dtype.kind == "f" and np.vdot(flat, flat) < MAX_FEATURE**2:  # one quick pass clears nearly all
        return None
    if not (feats.max() < MAX_FEATURE and feats.min() > -MAX_FEATURE):
        return "it has NaN, infinite or huge values"
    return None
