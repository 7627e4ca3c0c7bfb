"""The count of utterances that were used or skipped. As in Kaldi: warn, skip, count, and give totals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from kaldi_vtln.arrays import Array, Rows, row_blocks
from kaldi_vtln.errors import VtlnError
from kaldi_vtln.progress import counted, log

_MAX_WARNINGS = 200  # of each kind; later faults are only counted
MAX_FEATURE = 1e6  # the limit on a feature's size; no log energy or cepstrum comes near it


class BadUtterance(Exception):
    """One utterance must be skipped, for the reason in the message."""


class MissingUtterance(BadUtterance):
    """A table has no entry for an utterance.

    That is ordinary: alignment often fails for some utterances, or covers only a subset.
    """


@dataclass
class Tally:
    """A tally records the utterances that were used, and the reason why each of the others was skipped."""

    used: set[str] = field(default_factory=set)
    bad: dict[str, str] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    partial: dict[str, str] = field(default_factory=dict)  # what each recording that is cut short lacks

    def skip(self, utterance: str, reason: BadUtterance) -> None:
        """Record an utterance as missing or as bad. The warning comes when a tally absorbs this one."""
        (self.missing if isinstance(reason, MissingUtterance) else self.bad)[utterance] = str(reason)

    def absorb(self, other: "Tally") -> None:
        """Add another tally to this one, and warn of the skipped utterances that are new to this one.

        So an utterance is warned of once, however often it is read.
        """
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
        """Fail, with an example, if most utterances of the dataset `name` are bad or none was used."""
        first = islice((self.bad or self.missing).items(), 1)
        check_totals(self.totals(), name, "".join(f"; {key}: {reason}" for key, reason in first))

    def totals(self) -> dict[str, int]:
        """Give the counts, under the names that they are stored with."""
        return {
            "utterances_used": len(self.used),
            "utterances_bad": len(self.bad),
            "utterances_missing": len(self.missing),
        } | ({"recordings_in_part": len(self.partial)} if self.partial else {})

    def __str__(self) -> str:
        skipped = f"{len(self.bad)} bad and {len(self.missing)} missing were skipped"
        in_part = f"; {len(self.partial)} recordings are not whole" if self.partial else ""
        return f"{counted(len(self.used), 'utterance')} ({skipped}{in_part})"


def check_totals(totals: Mapping[str, int], name: str, example: str = "; see the jobs' logs") -> None:
    """Fail if most utterances are bad, or none was used."""
    bad, used = totals["utterances_bad"], totals["utterances_used"]
    if bad > used:
        raise VtlnError(f"most utterances of {name} are bad ({bad} of {bad + used}){example}")
    if not used:
        raise VtlnError(f"no utterance of {name} can be used{example}; is a table from another data set?")


def fault_in(feats: Rows) -> str | None:
    """Say why an utterance's features cannot be used, or give None if they can."""
    if 0 in feats.shape:
        return "it is empty"
    blocks = [feats] if isinstance(feats, np.ndarray) else row_blocks(feats)
    return None if all(map(_is_bounded, blocks)) else "it has NaN, infinite or huge values"


def _is_bounded(feats: Array) -> bool:
    """Tell whether every value is a number whose size is below `MAX_FEATURE`."""
    flat = feats.ravel("K")
    if flat.dtype.kind == "f" and np.vdot(flat, flat) < MAX_FEATURE**2:  # one quick pass clears nearly all
        return True
    return bool(feats.max() < MAX_FEATURE and feats.min() > -MAX_FEATURE)
