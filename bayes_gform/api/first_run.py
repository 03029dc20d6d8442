"""On the first run after installing, a second process compiles the later stages' code while the first one fits.

It only fills the cache. Whatever it has not finished in time, the first process compiles itself.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

from bayes_gform import code_cache
from bayes_gform.version import __version__

_PROGRAM = f"""
import sys
method, *sys.path[:] = sys.argv[1:]
from bayes_gform.startup import start_quickly
from {__name__} import serve
start_quickly(needs_dask=False)
serve(method)
"""
_DONE = repr(("compiled ahead", __version__, sys.version, sys.prefix))


@contextlib.contextmanager
def compiling_ahead(method: str, has_spare_core: bool) -> Iterator[None]:
    process = None
    if has_spare_core and code_cache.load(_DONE) is None:
        with contextlib.suppress(OSError):
            silent = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen([sys.executable, "-c", _PROGRAM, method, *sys.path], **silent)  # type: ignore[call-overload]
    try:
        yield
        if process is not None:
            code_cache.save(_DONE, b"")
    finally:
        if process is not None:
            process.kill()
            process.wait()


def serve(method: str) -> None:
    """The second process: it calls the kernels as a run would, on next to nothing."""
    import numpy as np

    if method in ("nuts", "laplace"):
        from bayes_gform.families.kernels.binary_kernels import BLOCK, values_at
        from bayes_gform.inference.nuts import transport

        vector, matrix = np.zeros(0), np.zeros((0, 0))
        transport.shift(vector, matrix, vector)
        transport.pull_back(0.0, vector, vector, (vector, vector, matrix, np.zeros(0, int), vector, vector), matrix)
        values_at(np.zeros((0, 2, BLOCK), np.float32), np.zeros((0, 0), np.float32))

    import pandas as pd

    from bayes_gform.api.study import Study

    study = Study(data={"id": "id", "time": "t"}, models=[{"formula": "y ~ 1", "family": "event"}])
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [0, 1, 0, 0]})
    study.with_posterior({"y": {}}, frame).simulate(simulations=2, checks=False, jobs=1, progress=False)
