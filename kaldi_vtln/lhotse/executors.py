"""Running tasks on the caller's executor, such as a Dask `Client`, or on a pool of local processes."""

import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, closing
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import torch

from kaldi_vtln.errors import VtlnError
from kaldi_vtln.lhotse.dask_cluster import forget_sent_tasks, reusing_freed_memory, threads_of
from kaldi_vtln.lhotse.faults import blaming
from kaldi_vtln.progress import log
from kaldi_vtln.workers import follow_parent

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# These are counted for each job, and were chosen by hand.
_UNFINISHED = 2  # tasks are with the executor at a time, so that a worker never waits for its next
_UNRETURNED = 8  # tasks may be submitted while an earlier one holds up their results

_MOST_LOSSES = 3  # times that our own pool may lose a worker while one task is unfinished, as in Dask
_PATIENCE_SECONDS = 60  # without a result, after which we ask whether Dask has workers; chosen by hand
_LOGGED_TASKS = 16  # may gather in Dask's logs before those are emptied; chosen by hand


class Jobs:
    """This runs tasks on an executor, and keeps only a few for each job in flight, to bound the memory.

    The executor does the scheduling. Dask runs a killed worker's task again by itself. Python's pool of
    processes breaks instead, so if the pool is our own, a new one is given the tasks that were unfinished.

    Args:
        executor: An executor of `concurrent.futures`, a Dask `Client`, or None for our own pool.
        count: How many tasks can run at the same time.
    """

    def __init__(self, executor: Any, count: int) -> None:
        self.count, self._is_own, self._num_submitted = count, executor is None, 0
        self._dask = executor if hasattr(executor, "get_executor") else None
        if self._dask:  # so that Dask's futures are Python's, and fetch their results
            executor = executor.get_executor(pure=False)
        self._executor = _new_pool(count) if executor is None else executor

    @classmethod
    def chosen(cls, executor: Any, num_jobs: Any, stack: ExitStack, num_workers: int = 1) -> "Jobs | None":
        """Check a caller's arguments, and give their jobs, which `stack` closes, or None for this process."""
        if num_jobs is not None and (not isinstance(num_jobs, Integral) or int(num_jobs) < 1):
            raise VtlnError(f"`num_jobs` must be 1 or more, not {num_jobs!r}")
        if executor is None and num_jobs in (None, 1):
            return None
        if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
            raise VtlnError(
                f"`executor` must be a Dask Client or an executor of concurrent.futures, not {executor!r}"
            )
        if num_workers != 1:
            raise VtlnError("`num_workers` cannot go with `executor` or `num_jobs`; give only those")
        return stack.enter_context(closing(cls(executor, int(num_jobs or _capacity(executor)))))

    def map(self, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Generator[_Result, None, None]:
        """Yield `work(item)` for each item in order. Both must be picklable, and `work` may be run twice."""
        calls = (partial(_run_task, os.getpid(), work, item) for item in items)
        waiting: deque[_Task] = deque()
        try:
            while True:
                unfinished = [task.future for task in waiting if not task.future.done()]
                has_room = len(unfinished) < _UNFINISHED * self.count
                if has_room and len(waiting) < _UNRETURNED * self.count and (call := next(calls, None)):
                    waiting.append(_Task(call, self._submit(call)))
                elif not waiting:
                    return
                elif not waiting[0].future.done():
                    self._wait_for_any(unfinished)
                elif waiting[0].is_lost:
                    self._start_again(waiting)
                else:
                    with blaming("a job failed"):
                        result = waiting.popleft().future.result().pop()
                    yield result
        finally:
            # Tasks that have begun are waited for, except on Dask, which does not say which those are.
            wait([task.future for task in waiting if not task.future.cancel()])

    def _wait_for_any(self, futures: "list[Future[Any]]") -> None:
        """Wait until a task ends. Dask would wait in silence for a worker, so say if it has none."""
        has_warned = False
        while not wait(futures, _PATIENCE_SECONDS, FIRST_COMPLETED).done:
            if self._dask and not has_warned and not threads_of(self._dask):
                log.warning("the Dask cluster has no workers; waiting until one joins it")
                has_warned = True

    def _submit(self, call: Callable[[], Any]) -> "Future[Any]":
        """Give the executor a task. If it is broken, the future says so, like those that it broke with."""
        self._num_submitted += 1
        if self._dask and self._num_submitted % _LOGGED_TASKS == 0:
            forget_sent_tasks(self._dask)
        with blaming("cannot give the executor a task"):
            try:
                return self._executor.submit(call)
            except BrokenExecutor as error:
                lost: Future[Any] = Future()
                lost.set_exception(error)
                return lost

    def _start_again(self, waiting: "deque[_Task]") -> None:
        """Replace our own pool after it has lost a worker, and submit the tasks that it did not finish."""
        if not self._is_own:
            raise VtlnError(
                "a worker of the executor was killed, perhaps for lack of memory, and the executor takes no "
                "more tasks; a Dask Client survives that, and so does `num_jobs` with no `executor`"
            )
        waiting[0].losses += 1
        if waiting[0].losses >= _MOST_LOSSES:
            raise VtlnError(
                f"a worker process was killed {_MOST_LOSSES} times; it may have run out of memory"
            )
        self._executor.shutdown()
        self._executor = _new_pool(self.count)
        for task in waiting:
            if task.is_lost:
                task.future = self._submit(task.call)

    def close(self) -> None:
        """Stop our own pool. The caller's executor is left running."""
        if self._is_own:
            self._executor.shutdown(cancel_futures=True)


class _Task:
    """A task that has been submitted, and whose result has not been passed on."""

    def __init__(self, call: Callable[[], Any], future: "Future[Any]") -> None:
        self.call, self.future, self.losses = call, future, 0

    @property
    def is_lost(self) -> bool:
        """Whether the executor broke before it had finished the task."""
        return not self.future.cancelled() and isinstance(self.future.exception(), BrokenExecutor)


def _capacity(executor: Any) -> int:
    """Guess how many tasks an executor can run at a time. A Dask cluster may have no workers yet."""
    if hasattr(executor, "nthreads"):
        return max(threads_of(executor), os.cpu_count() or 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _new_pool(count: int) -> ProcessPoolExecutor:
    """Start a pool of local processes. Forks start at once, but are not safe on macOS or after CUDA."""
    method = "fork" if sys.platform == "linux" and not torch.cuda.is_initialized() else "spawn"
    return ProcessPoolExecutor(count, multiprocessing.get_context(method), follow_parent, (os.getpid(),))


def _run_task(client: int, work: Callable[[_Item], _Result], item: _Item) -> list[_Result]:
    """Do one task. Outside the process `client`, it takes one thread, as more would crowd the other jobs.

    The result comes in a list, which the client empties. Dask's futures lie in cycles of references, and
    would otherwise keep every result in memory until Python next collects all its garbage.
    """
    if os.getpid() == client:
        return [work(item)]
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)  # which also keeps torch from hanging in a fork
    with threadpool_limits(1), reusing_freed_memory():
        return [work(item)]
