"""Loads the compiler while a data file is read, since unpacking and parsing leave the interpreter idle."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

Read = TypeVar("Read")

_is_wanted = ContextVar("is_wanted", default=False)


@contextlib.contextmanager
def wanted() -> Iterator[None]:
    """For a run that will go on to fit and simulate."""
    token = _is_wanted.set(True)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def _load_compiler() -> None:
    from numba.core.registry import cpu_target

    cpu_target.target_context.refresh()


def beside(read: Callable[[], Read]) -> Read:
    """No more than the reading overlaps, since two threads that import parts of one library can deadlock."""
    if not _is_wanted.get() or "numba" in sys.modules:
        return read()
    # The reader wants the interpreter often and briefly, and would wait a whole interval each time.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(1) as thread:
            # Should it fail, the first use of the compiler will say why.
            thread.submit(_load_compiler)
            return read()
    finally:
        sys.setswitchinterval(interval)
