"""A whole fit by ``pm.sample``, in place of the fused sampler."""

import contextlib
import functools
import importlib.util
import logging
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from bayes_gform.families.latent.joined import fitted_with, members_of
from bayes_gform.families.regression import Regression
from bayes_gform.inference.blocks import Block
from bayes_gform.inference.naming import Naming
from bayes_gform.inference.points import Point
from bayes_gform.inference.posterior import Posterior, from_blocks
from bayes_gform.inference.problem import Problem
from bayes_gform.inference.pymc_model.joint import Joint, build_joint
from bayes_gform.inference.pymc_model.priors import scales_name
from bayes_gform.inference.samplers import BlockDraws, Sampling, collect
from bayes_gform.inference.sandwich.draws import tied_together
from bayes_gform.runtime import processes
from bayes_gform.runtime.errors import FitError, StudyError
from bayes_gform.runtime.links import to_link
from bayes_gform.runtime.workers import generator, serial_algebra

_TUNE = 500
_TARGET_ACCEPT = 0.9
_NUDGE = 1e-4
# The first guess at the variances weighs as much as so many draws, as in PyMC.
_DRAWS_OF_THE_GUESS = 10


class Trace(NamedTuple):
    posterior: xr.Dataset
    sample_stats: xr.Dataset


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Our own warnings say what PyMC's log would."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def sample_set(
    problem: Problem, regressions: Sequence[Regression], sampling: Sampling, index: int, cores: int
) -> Posterior:
    """One complete set, and the whole models that these regressions are parts of."""
    if sampling.sampler == "numpyro" and importlib.util.find_spec("numpyro") is None:
        raise StudyError("The numpyro sampler is not installed. Run pip install numpyro, or choose another sampler.")
    wanted = {each.name for regression in regressions for each in members_of(regression)}
    families = [family for family in problem.families if any(each.name in wanted for each in family.regressions)]
    # A model's other part brings with it all that is joined to the first.
    wanted = {each.name for regression in fitted_with(problem.regressions, families) for each in members_of(regression)}
    families = [family for family in problem.families if any(each.name in wanted for each in family.regressions)]
    joint = build_joint(problem, problem.completed(index), families, summed=True)
    length = max(sampling.draws, sampling.at_least)
    seeds = generator(problem.seed, "joint model", index).integers(2**31, size=sampling.chains).tolist()
    try:
        if sampling.sampler == "pymc":
            trace = _by_pymc(joint, length, seeds, cores)
        else:
            trace = _sample(
                joint.model,
                length,
                sampling.chains,
                cores=min(cores, sampling.chains),
                nuts_sampler=sampling.sampler,
                target_accept=_TARGET_ACCEPT,
                # PyMC 5 cannot pass them on to nutpie, and warns.
                initvals=None if sampling.sampler == "nutpie" else joint.starts,
                random_seed=seeds[0],
            )
    except pm.exceptions.SamplingError as error:
        raise FitError(f"The {sampling.sampler} sampler stopped: {str(error).splitlines()[0]}") from error
    naming = Naming.of(problem)
    sampled = [
        (block, sandwich, _of_block(trace, naming, block, point, sampling.draws, is_first=not at))
        for at, (block, sandwich, point) in enumerate(joint.blocks)
    ]
    return from_blocks(zip((block for block, _, _ in sampled), tied_together(sampled), strict=True), "nuts")


def _sample(model: pm.Model, length: int, chains: int, **options: Any) -> Trace:
    with _quiet():
        drawn = pm.sample(
            length,
            tune=_TUNE,
            chains=chains,
            progressbar=False,
            compute_convergence_checks=False,
            model=model,
            **options,
        )
    if (drawn.posterior.sizes["chain"], drawn.posterior.sizes["draw"]) != (chains, length):
        # PyMC takes an interruption as a request for the draws so far.
        raise KeyboardInterrupt
    return Trace(xr.Dataset(drawn.posterior.data_vars), xr.Dataset(drawn.sample_stats.data_vars))


def _by_pymc(joint: Joint, length: int, seeds: list[int], cores: int) -> Trace:
    """PyMC's own NUTS, with each chain a task for our processes. The other samplers use threads.

    Where PyMC's processes are spawned, as on Windows and macOS, each runs the user's script again, which fails unless
    it has a main guard.
    """
    starts, step = _starts_and_step(joint, seeds)
    run_chain = functools.partial(_one_chain, joint.model, step, step.sampling_state, length)
    tasks = list(zip(starts, seeds, strict=True))
    count = min(cores, len(tasks))
    work = processes.packed(run_chain) if count > 1 else None
    chains = list(map(run_chain, tasks) if work is None else processes.on_processes(work, tasks, count))
    posterior = xr.concat([chain.posterior for chain in chains], "chain")
    return Trace(posterior, xr.concat([chain.sample_stats for chain in chains], "chain"))


def _starts_and_step(joint: Joint, seeds: list[int]) -> tuple[list[dict[str, np.ndarray]], Any]:
    """As PyMC's ``jitter+adapt_diag``, but on the scale of the posterior in place of a scale of 1.

    A parameter such as log sigma is known to within 0.005 in 20,000 rows, and PyMC would spend its first hundred
    iterations on steps as short as that. A variance starts at 1 / max(curvature at the mode, 1).
    """
    model = joint.model
    at_mode = make_initial_point_fn(model=model, overrides=joint.starts)(seeds[0])
    mode = DictToArrayBijection.map({variable.name: at_mode[variable.name] for variable in model.value_vars})
    gradient = DictToArrayBijection.mapf(model.compile_dlogp(), at_mode)
    slopes = gradient(mode)
    curvature = np.empty(len(slopes))
    for index in range(len(slopes)):
        nudged = mode.data.copy()
        nudged[index] += _NUDGE
        curvature[index] = (slopes[index] - gradient(mode._replace(data=nudged))[index]) / _NUDGE
    variances = 1 / np.maximum(np.nan_to_num(curvature, posinf=1), 1)
    starts = []
    for seed in seeds:
        jitter = generator(seed, "start").uniform(-1, 1, len(variances)) * np.sqrt(variances)
        starts.append(DictToArrayBijection.rmap(mode._replace(data=mode.data + jitter)))
    potential = QuadPotentialDiagAdapt(len(variances), mode.data, variances, _DRAWS_OF_THE_GUESS)
    return starts, pm.NUTS(model.value_vars, potential=potential, target_accept=_TARGET_ACCEPT, model=model)


def _one_chain(model: pm.Model, step: Any, untuned: Any, length: int, task: tuple[dict[str, np.ndarray], int]) -> Trace:
    """The compiled ``step`` serves one chain after another, and each tunes it afresh."""
    start, seed = task
    step.sampling_state = untuned
    with serial_algebra():
        return _sample(model, length, 1, cores=1, nuts_sampler="pymc", step=step, initvals=start, random_seed=seed)


def _of_block(trace: Trace, naming: Naming, block: Block, point: Point, keep: int, is_first: bool) -> BlockDraws:
    """One sampler moves all the blocks: they share its divergences, and its totals are counted with the first."""
    posterior, links = trace.posterior, {each.key: each.link for each in block.regression.predictors}
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    own = [
        to_link(posterior[naming.variables[key]].values.reshape(*shape, -1)[..., among], links[key])
        for key, _, among in block.places()
    ]
    x = point.prior.unconstrain(block.standardised(np.concatenate(own, axis=-1)))
    log_scales = np.empty((*shape, 0))
    for member in (each for each in block.members if each.prior.shrinkage is not None):
        scales = posterior[scales_name(member.regression.name)].values
        scales = scales.reshape(*shape, len(member.regression.strata), -1)[:, :, member.stratum]
        log_scales = np.concatenate([log_scales, np.log(scales)], axis=-1)
    names = ("diverging", "energy", "n_steps", "step_size") if is_first else ("diverging",)
    statistics = {name: trace.sample_stats[name].values for name in names if name in trace.sample_stats}
    return collect(block, point, x, log_scales, statistics, keep)
