"""Runs independent tasks here, on threads or processes. ``repeats.cluster`` does the same on Dask."""

import contextlib
import functools
import os
import threading
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from bayes_gform.errors import StudyError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_thread = threading.local()


def generator(seed: int, *keys: int | str) -> np.random.Generator:
    """A random stream that depends on the seed and on what it is for, and on nothing that ran before it."""
    return np.random.default_rng([seed, *(zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys)])


class CancelledError(Exception):
    """The caller was interrupted, so this task's result is no longer wanted."""


def stop_if_cancelled() -> None:
    """Called between the steps of a long task, since Ctrl-C reaches the main thread alone."""
    if (cancelled := getattr(_thread, "cancelled", None)) is not None and cancelled.is_set():
        raise CancelledError


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ThreadpoolController()


def serial_algebra() -> contextlib.AbstractContextManager[Any]:
    """Threaded linear algebra adds in an order that depends on the number of cores, and so would the results."""
    return _thread_pools().limit(limits=1, user_api="blas")


def call_serially(function: Callable[[Shared, Item], Outcome], shared: Shared, item: Item) -> Outcome:
    with serial_algebra():
        return function(shared, item)


class Workers:
    """This machine's cores. Results come back in the order of the items, however many cores there are."""

    is_remote = False

    def __init__(self, jobs: int | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise StudyError(f"jobs must be 1 or more, not {jobs}.")
        self.jobs = self.local_jobs = jobs or _usable_cores()

    def map(
        self,
        function: Callable[[Shared, Item], Outcome],
        shared: Shared,
        items: Sequence[Item],
        *,
        holds_interpreter: bool = False,
    ) -> Iterator[Outcome]:
        """``function(shared, item)`` for each item. Long tasks that are mostly Python ask for processes."""
        with serial_algebra():
            if self.jobs == 1 or len(items) < 2:
                yield from (function(shared, item) for item in items)
            elif holds_interpreter:
                from joblib import Parallel, delayed

                processes = Parallel(min(self.jobs, len(items)), return_as="generator", max_nbytes=None)
                yield from processes(delayed(call_serially)(function, shared, item) for item in items)
            else:
                yield from self._on_threads(function, shared, items)

    def _on_threads(
        self, function: Callable[[Shared, Item], Outcome], shared: Shared, items: Sequence[Item]
    ) -> Iterator[Outcome]:
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(self.jobs, initializer=setattr, initargs=(_thread, "cancelled", cancelled))
        running: deque[Future[Outcome]] = deque()
        try:
            for item in items:
                running.append(pool.submit(function, shared, item))
                # Only a few results wait to be collected, so memory does not grow with the number of items.
                if len(running) > 4 * self.jobs:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
