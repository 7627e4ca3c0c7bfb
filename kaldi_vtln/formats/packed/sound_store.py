"""Reading the sounds of shards in any order, in a time that stays in proportion to what is read.

A gzipped archive, or a row group of Parquet, can only be read from its start. So each process keeps its place
in one such run of rows, and a run that has been read too often is copied to a temporary file.
"""

import os
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from kaldi_vtln.formats.packed.shard import Shard
from kaldi_vtln.spool import Spool

# A run is copied once it has been read this many times over. A command that reads in order takes up to three
# passes: for the headers of a few sounds, for those of all, and for the samples.
_MOST_PASSES = 3
_Run = tuple[int, range]  # the number of a shard, and some of its rows


class SoundStore:
    """Gives the bytes of any row's sound. Forked workers may each go on using it."""

    def __init__(self, shards: Sequence[Shard]) -> None:
        self._shards = shards
        self._rows_read = Counter[_Run]()
        self._copies: dict[_Run, tuple[Spool, list[int]]] = {}
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Forget the open files, whose positions a forked worker would share with its parent."""
        self._process = os.getpid()
        self._spool: Spool | None = None
        self._run: _Run | None = None
        self._following: Iterator[bytes] = iter(())
        self._row, self._sound = -1, b""

    def read(self, shard: int, row: int) -> bytes:
        """Give the sound file of a row of a shard, which is empty if the row has none."""
        if self._process != os.getpid():
            self._start_afresh()
        run = shard, (rows := self._shards[shard].run_of(row))
        if len(rows) == 1:
            return next(self._shards[shard].sounds(rows))
        if run not in self._copies and (run != self._run or row < self._row):
            if self._rows_read[run] >= _MOST_PASSES * len(rows):
                self._copy(run)
            else:
                self._run, self._following, self._row = run, self._shards[shard].sounds(rows), rows.start - 1
        if run in self._copies:
            spool, offsets = self._copies[run]
            return spool.get(offsets[row - rows.start]).tobytes()
        self._rows_read[run] += row - self._row
        self._run = None  # until the row is reached, so that after an error the next call starts again
        while self._row < row:
            self._sound, self._row = next(self._following), self._row + 1
        self._run = run
        return self._sound

    def _copy(self, run: _Run) -> None:
        """Copy the sounds of a run to this process's temporary file."""
        if self._spool is None:
            self._spool = Spool()
            weakref.finalize(self, self._spool.close)
        spool, sounds = self._spool, self._shards[run[0]].sounds(run[1])
        self._copies[run] = spool, [spool.put(np.frombuffer(sound, np.uint8)) for sound in sounds]
