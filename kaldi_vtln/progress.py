"""The package's log, and its display of progress: a bar on a terminal, or else an occasional log line."""

import logging
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

from kaldi_vtln.workers import forked_map

log = logging.getLogger("kaldi_vtln")

_SECONDS_BETWEEN_LINES = 30
_T = TypeVar("_T")
_Result = TypeVar("_Result")
_is_quiet = ContextVar("is_quiet", default=False)

log.addFilter(lambda _: not _is_quiet.get())


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the package's log during the block, for this thread only."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def progress(items: Iterable[_T], *, total: int, what: str) -> Iterator[_T]:
    """Yield `items`, and show how many of `total` have gone by if the log is at INFO level."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from tqdm import tqdm
        from tqdm.contrib.logging import logging_redirect_tqdm

        with logging_redirect_tqdm([log]):
            yield from tqdm(items, total=total, desc=what, unit="", leave=False)
        return
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", what, done, total)
            last = time.monotonic()
        yield item


def map_with_progress(
    work: Callable[[_T], _Result], items: Sequence[_T], *, what: str, num_workers: int
) -> Iterator[_Result]:
    """Do `work` on each item in order, in forked workers if there are several, and show the progress."""
    if num_workers == 1:
        return map(work, progress(items, total=len(items), what=what))
    return progress(forked_map(work, items, num_workers), total=len(items), what=what)


def counted(number: int, noun: str, *, commas: bool = False) -> str:
    """Write a number with its noun, as in "1 speaker" or "1200 speakers".

    `commas` groups the digits, for a page or a table. The log has none, because scripts read its totals.
    """
    return f"{number:{',' if commas else ''}} {noun}{'' if number == 1 else 's'}"


def first_few(names: Collection[str], most: int) -> str:
    """Join at most `most` names for a message, and count the rest, as in "anna, ben and 7 more"."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(islice(names, most)) + more
