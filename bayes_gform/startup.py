"""What makes a process of our own start quickly."""

import ctypes
import gc
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _MEGABYTE = -1, -2, -3, 2**20


class _WithoutDask(PathFinder):
    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if fullname in ("dask", "distributed") else super().find_spec(fullname, path, target)


def _keep_freed_memory() -> None:
    """glibc hands each freed column back to the system, and the next one's pages then fault in one at a time."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        set_option(_M_TRIM_THRESHOLD, 128 * _MEGABYTE)
        set_option(_M_TOP_PAD, 64 * _MEGABYTE)


def start_quickly(needs_dask: bool) -> None:
    """For a process that is all ours, before it loads any library."""
    # Imports make some 700,000 lasting objects, and sweeping them is a tenth of a short run. So the first sweep waits.
    gc.set_threshold(900_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(100_000))
    # Linear algebra is held to one thread throughout, but the idle ones would spin as the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_freed_memory()
    if not needs_dask:
        # xarray loads Dask wherever it finds it, which takes most of a second. Now it is as if never installed.
        sys.meta_path[:] = [_WithoutDask if finder is PathFinder else finder for finder in sys.meta_path]
