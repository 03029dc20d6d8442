"""On the first run after installing, a second process compiles the later stages' code while the first one fits.

It only fills the cache. Whatever it has not finished in time, the first process compiles itself.
"""

import contextlib
import sys
from collections.abc import Iterator

from bayes_gform import code_cache
from bayes_gform.parallel.helper import helper
from bayes_gform.version import __version__

_DONE = repr(("compiled ahead", __version__, sys.version, sys.prefix))


@contextlib.contextmanager
def compiling_ahead(method: str, has_spare_core: bool) -> Iterator[None]:
    with helper(__name__, method, has_spare_core and code_cache.load(_DONE) is None) as process:
        yield
        if process is not None:
            code_cache.save(_DONE, b"")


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
