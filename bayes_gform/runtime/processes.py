"""Runs tasks in other processes, each of which is given the work that they share only once."""

import contextlib
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import cloudpickle
import joblib
import psutil

from bayes_gform.runtime.errors import GformError

# joblib keeps its processes for the next call, and these hold a copy of the cohort.
_SECONDS_TO_STAY_IDLE = 10
_SECONDS_BETWEEN_LOOKS = 0.5

_work_of_this_process: list[Callable[[Any], Any]] = []


def packed(work: Callable[[Any], Any]) -> bytes | None:
    """Nothing, if the work cannot leave this process, as when a user's rule holds an open file."""
    try:
        return bytes(cloudpickle.dumps(work))
    except (pickle.PicklingError, TypeError, RecursionError):
        return None


def _end_with(parent_id: int) -> None:
    """A parent that is killed cannot end its workers, which would go on with their tasks and keep their memory."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _start(work: bytes, parent_id: int) -> None:
    threading.Thread(target=_end_with, args=(parent_id,), daemon=True).start()
    # Ctrl-C reaches every process in the terminal. The parent answers it, and ends these.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _work_of_this_process.append(pickle.loads(work))  # noqa: S301 - the bytes come straight from the parent


def _run(item: Any) -> Any:
    return _work_of_this_process[-1](item)


def on_processes(work: bytes, items: Sequence[Any], count: int) -> Iterator[Any]:
    """The packed work's result for each item, in order."""
    parallel = joblib.Parallel(
        count,
        backend="loky",
        return_as="generator",
        batch_size=1,
        # Otherwise an item's large arrays would arrive read-only.
        max_nbytes=None,
        initializer=_start,
        initargs=(work, os.getpid()),
        idle_worker_timeout=_SECONDS_TO_STAY_IDLE,
    )
    outcomes = parallel(joblib.delayed(_run)(item) for item in items)
    try:
        for _ in items:
            yield next(outcomes)
    except BrokenExecutor as error:
        raise GformError("A worker process was killed, most likely for lack of memory. Use fewer jobs.") from error
    finally:
        with warnings.catch_warnings():
            # After a failure or Ctrl-C, joblib warns of the tasks that it cancels.
            warnings.simplefilter("ignore", UserWarning)
            outcomes.close()
