"""A sample of a table's rows, from which the meaning of its columns is judged."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from kaldi_vtln.formats.annotations.tables.cells import MISSING, Cells

SAMPLE_ROWS = 500  # a sample has up to twice as many
_Item = TypeVar("_Item")


class RowSampler:
    """A collector of rows at even steps through a table of any length.

    It also keeps the first row with a value in each of the `watched` columns, however sparse that is.
    """

    def __init__(self, watched: Iterable[int] = ()) -> None:
        self._empty = set(watched)
        self._even: list[Cells] = []
        self._rare: list[Cells] = []
        self._count, self._step = 0, 1

    def watch(self, place: int) -> None:
        """Watch one more column, in a table whose columns come to light as it is read."""
        self._empty.add(place)

    def add(self, cells: Cells) -> None:
        """Offer the next row."""
        if filled := self._empty and [place for place in self._empty if cells[place] not in MISSING]:
            self._empty.difference_update(filled)
            self._rare.append(cells)
        if self._count % self._step == 0:
            self._even.append(cells)
            if len(self._even) > 2 * SAMPLE_ROWS:
                self._even, self._step = self._even[::2], 2 * self._step
        self._count += 1

    def rows(self, width: int) -> list[Cells]:
        """Give the sample, with each row filled out to `width` cells."""
        kept = {id(cells): cells for cells in (*self._even, *self._rare)}
        return [[*cells, *[""] * (width - len(cells))] for cells in kept.values()]


def values_at(sample: Iterable[Cells], place: int | None) -> list[str]:
    """List the values in one column of a sample, without the empty cells. No column has no values."""
    return [] if place is None else [cells[place] for cells in sample if cells[place] not in MISSING]


def spread(items: Sequence[_Item], most: int) -> Sequence[_Item]:
    """Pick up to `most` items at even steps."""
    return items[:: max(1, -(-len(items) // most))]
