"""The groups that ArviZ's comparisons and plots need, beside the posterior."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from bayes_gform.diagnostics.model_fit.log_likelihood import log_likelihood, with_row_log_likelihoods
from bayes_gform.diagnostics.model_fit.predictive import predictive_groups, predictive_groups_by_draw
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.recording.labelling import parameter_dataset
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.naming import Naming, safe_name
from bayes_gform.inference.posterior import Posterior, fit_set
from bayes_gform.inference.problem import Problem
from bayes_gform.inference.samplers import Sampling
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import GformError
from bayes_gform.runtime.findings import Finding

Groups = dict[str, xr.Dataset]

_REPLICATES_OF_ONE_SET = 100


def arviz_groups(
    record: Record, posterior: Posterior, source: DrawSource, replicates: int | None
) -> tuple[Groups, list[Finding]]:
    """Every group that this fit can have, and a warning for each that it cannot."""
    problem = source.simulator.problem
    names = [family.name for family in problem.families]
    makers: dict[str, Callable[[], Groups]] = {
        "log_likelihood": lambda: {"log_likelihood": _log_likelihood(posterior, source, names)},
        "prior": lambda: {"prior": _prior(problem, posterior)},
    }
    groups = {**record.groups, "log_prior": _log_prior(problem, posterior, record)}
    if replicates is not None:
        groups |= predictive_groups(source, names, replicates)
    elif posterior.sets > 1:
        # Only the first imputed set is kept, and most draws belong to the others.
        groups |= predictive_groups(source, names, _REPLICATES_OF_ONE_SET)
    else:
        groups |= predictive_groups_by_draw(source, names, posterior.shape)
    warnings = []
    for name, make in makers.items():
        try:
            groups |= make()
        except GformError as error:
            warnings.append(Finding.warning("check-failed", f"The group {name} is left out. {error}"))
    return groups, warnings


def _log_likelihood(posterior: Posterior, source: DrawSource, names: list[str]) -> xr.Dataset:
    by_person = log_likelihood(source.simulator.problem, posterior, names)
    return with_row_log_likelihoods(by_person, source)


def _prior(problem: Problem, posterior: Posterior) -> xr.Dataset:
    chains, draws = posterior.shape
    drawn = fit_set(problem.regressions, problem.cohort, Sampling("prior", draws, chains), problem.seed, 0)
    return parameter_dataset(Naming.of(problem, drawn.parameters), drawn.parameters)


def _log_prior(problem: Problem, posterior: Posterior, record: Record) -> xr.Dataset:
    """For each regression, up to a constant. Draws from elsewhere bring no learned scales, so theirs is left out."""
    totals = {regression.name: np.zeros(posterior.shape) for regression in problem.regressions}
    if "block_log_prior" in record.groups.get("sample_stats", {}):
        by_block = np.moveaxis(record.groups["sample_stats"]["block_log_prior"].values, -1, 0)
        for name, values in zip(record.tables["blocks"]["model"], by_block, strict=True):
            totals[name] += values
    else:
        for regression in problem.regressions:
            for block in build_blocks(regression, problem.cohort):
                parts = [posterior.parameters[key].values[..., among] for key, _, among in block.places()]
                coefficients = np.concatenate(parts, axis=-1)
                unconstrained = block.prior.unconstrain(block.standardised(coefficients))
                scale_count = len(block.prior.shrinkage.df) if block.prior.shrinkage else 0
                totals[regression.name] += block.prior.log_density(unconstrained, np.zeros(scale_count))
    coords = {name: np.arange(size) for name, size in zip(("chain", "draw"), posterior.shape, strict=True)}
    return xr.Dataset({safe_name(name): (tuple(coords), values) for name, values in totals.items()}, coords)
