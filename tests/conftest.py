import gc
import os

# The workers have a core each, and idle threads of linear algebra would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Without its bytecode, each of the tests' many subprocesses would spend a second on compiling the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# With PyMC, JAX and Dask loaded, each full sweep takes a third of a second.
gc.set_threshold(100_000)

from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
