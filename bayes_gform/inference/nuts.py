"""Runs nutpie's NUTS on a log density."""

import contextlib
from dataclasses import dataclass

import numpy as np

from bayes_gform import compat
from bayes_gform.errors import FitError
from bayes_gform.families.likelihood import Density
from bayes_gform.progress import Advance
from bayes_gform.workers import stop_if_cancelled

STATISTICS = ("diverging", "n_steps", "step_size", "energy", "depth")


@dataclass(frozen=True)
class Chains:
    """Positions and the sampler's statistics, by chain and draw."""

    positions: np.ndarray
    statistics: dict[str, np.ndarray]


def run_nuts(
    density: Density,
    size: int,
    *,
    chains: int,
    tune: int,
    draws: int,
    accept: float,
    seed: int,
    cores: int,
    advance: Advance,
) -> Chains:
    """Whole chains or an exception, never a part of them. ``advance`` is told of each share of the work."""
    compat.arviz()
    import nutpie
    import pyarrow
    from nutpie.compiled_pyfunc import from_pyfunc

    finished = [0]

    def record(position: np.ndarray) -> dict[str, np.ndarray]:
        finished[0] += 1
        return {"position": position}

    def start(chain_seed: int) -> np.ndarray:
        return np.random.default_rng(chain_seed).uniform(-1, 1, size)

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        ["position"],
        make_initial_point_fn=start,
    )
    options = {"target_accept": accept, "progress_bar": False, "blocking": False, "return_raw_trace": True}
    sampler = nutpie.sample(model, draws=draws, tune=tune, chains=chains, cores=cores, seed=seed, **options)
    total, reported, trace = chains * (tune + draws), 0, None
    try:
        while trace is None:
            with contextlib.suppress(TimeoutError):
                trace = sampler.wait(timeout=0.2)
            stop_if_cancelled()
            advance((min(finished[0], total) - reported) / total)
            reported = min(finished[0], total)
    except BaseException as error:
        # A blocking call would hand back the draws so far, as if they were the whole trace.
        with contextlib.suppress(Exception):
            sampler.cancel()
        if isinstance(error, RuntimeError):
            raise FitError(f"The sampler stopped: {str(error).splitlines()[0]}") from error
        raise
    values, statistics = ([pyarrow.record_batch(batch) for batch in each] for each in trace.get_arrow_trace())
    if any(batch.num_rows != tune + draws for batch in values):
        raise FitError("The sampler stopped before its chains were complete.")
    positions = np.array([batch.column("position").flatten().to_numpy().reshape(-1, size)[tune:] for batch in values])
    by_name = {
        name: [batch.column(name).to_numpy(zero_copy_only=False)[tune:] for batch in statistics] for name in STATISTICS
    }
    return Chains(positions, {name: np.array(each) for name, each in by_name.items()})
