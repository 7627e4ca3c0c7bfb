"""Applying a function to each cut of a set, whether the set is lazy or not."""

from collections.abc import Callable, Iterable

from lhotse import CutSet
from lhotse.cut import Cut

from kaldi_vtln.lhotse.faults import checked_cuts


def map_cuts(change: Callable[[Cut], Cut], cuts: Iterable[Cut]) -> CutSet:
    """Apply `change` to each cut.

    A lazy set stays lazy. Any other is changed now, so that a fault shows at once.
    """
    if isinstance(cuts, CutSet) and cuts.is_lazy:
        return cuts.map(change)
    return CutSet.from_cuts(map(change, checked_cuts(cuts)))
