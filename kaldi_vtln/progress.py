"""Logging, and progress: a bar on a terminal, an occasional log line elsewhere."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

log = logging.getLogger("kaldi_vtln")

_SECONDS_BETWEEN_LINES = 30
_T = TypeVar("_T")
_is_quiet = ContextVar("is_quiet", default=False)

log.addFilter(lambda _: not _is_quiet.get())


@contextmanager
def quietly() -> Iterator[None]:
    """Log nothing from this thread."""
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
