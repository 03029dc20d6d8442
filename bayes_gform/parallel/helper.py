"""A second process that does one job beside this one, and what makes such a short life start quickly."""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

_PROGRAM = """
import importlib, os, sys
module, argument, *sys.path[:] = sys.argv[1:]
from bayes_gform.parallel.helper import start_quickly
start_quickly(needs_dask=False)
importlib.import_module(module).serve(argument)
os._exit(0)
"""


class _WithoutDask(PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if fullname in ("dask", "distributed") else super().find_spec(fullname, path, target)


def start_quickly(needs_dask: bool) -> None:
    """For a process that is all ours, before it loads any library."""
    # Imports make some 700,000 lasting objects, and sweeping them is a tenth of a short run. So the first sweep waits.
    gc.set_threshold(900_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000))
    # Linear algebra is held to one thread throughout, but the idle ones would spin as the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not needs_dask:
        # xarray loads Dask wherever it finds it, which takes most of a second. Now it is as if never installed.
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]


@contextlib.contextmanager
def helper(module: str, argument: str = "", is_wanted: bool = True) -> Iterator["subprocess.Popen[bytes] | None"]:
    """A process that calls the module's ``serve(argument)``, and ends with the block. None, if it cannot be had."""
    process = None
    if is_wanted:
        with contextlib.suppress(OSError):
            command = [sys.executable, "-c", _PROGRAM, module, argument, *sys.path]
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
    try:
        yield process
    finally:
        if process is not None:
            process.kill()
            process.wait()
