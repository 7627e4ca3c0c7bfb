"""What jobs on a Dask cluster need beyond the interface of `concurrent.futures`. Dask is never imported."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kaldi_vtln.lhotse.faults import blaming

_UNREACHABLE = "cannot reach Dask's scheduler, perhaps because the Client is closed"

# These are glibc's: the numbers of two options of `mallopt`, and the limits that it moves the second between.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_USUAL_REUSED_BYTES, _LARGEST_REUSED_BYTES = 2**17, 2**25


def threads_of(client: Any) -> int:
    """Ask a Dask `Client` how many threads its workers have in all."""
    with blaming(_UNREACHABLE):
        return sum(client.nthreads().values())


def forget_sent_tasks(client: Any) -> None:
    """Empty the logs in which a `Client` and its scheduler keep the messages that they have sent.

    Dask keeps each connection's last thousand for its own developers, and reads none of them again. They hold
    the tasks, which take about 400 kB each, so they would soon outweigh all else in both processes.
    """
    _empty_log(client.scheduler_comm)
    with blaming(_UNREACHABLE):
        client.run_on_scheduler(_empty_logs_of_scheduler)


def _empty_logs_of_scheduler(dask_scheduler: Any) -> None:
    """Run on the scheduler, which Dask passes to an argument of this name."""
    for connection in getattr(dask_scheduler, "stream_comms", {}).values():
        _empty_log(connection)


def _empty_log(connection: Any) -> None:
    """Empty a connection's log. That is no public part of Dask, so a later version may have none."""
    getattr(connection, "recent_message_log", []).clear()


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Let glibc reuse the memory of freed arrays during the block, as it does unless it is told otherwise.

    Dask starts its workers with `MALLOC_TRIM_THRESHOLD_`, under which every array of over 128 kB is fetched
    from the kernel afresh. That made estimation take 1.7 times as long.
    """
    trim_bytes = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not (trim_bytes.isdecimal() and platform.libc_ver()[0] == "glibc"):
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
    mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_REUSED_BYTES)
    try:
        yield
    finally:
        mallopt(_M_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _USUAL_REUSED_BYTES)))
        mallopt(_M_TRIM_THRESHOLD, int(trim_bytes))
