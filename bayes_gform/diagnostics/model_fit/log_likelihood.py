"""The log likelihood under each draw, of each person and of each fitted row, for leave-one-out cross-validation."""

import functools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayes_gform.diagnostics.model_fit.row_arrays import RowLabels
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.predictive_draws import Replicates
from bayes_gform.families.latent.joined import Joined, fitted_with
from bayes_gform.formulas.nodes import ZERO
from bayes_gform.inference.blocks import Block, build_blocks
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import StudyError, first_few


def log_likelihood(problem: Problem, posterior: Posterior, names: list[str]) -> xr.Dataset:
    """Summed over the named models and a person's rows, with each variable on its own scale.

    As in the fit, it is raised to the person's sampling weight. With clusters it is summed within them, so that
    cross-validation leaves out a whole cluster.
    People with no fitted rows are left out: they add nothing, and ArviZ 1 cannot smooth a constant.
    """
    cohort, (chains, draws) = problem.cohort, posterior.shape
    if posterior.sets > 1:
        raise StudyError(
            "With imputed sets, a person has no single likelihood. Compare the models on one set, or on complete cases."
        )
    if chains * draws * cohort.people > limits.KEPT_VALUES:
        raise StudyError(
            f"The log likelihood would hold {chains * draws * cohort.people:,} values, and the limit is "
            f"{limits.KEPT_VALUES:,}. Fit with fewer draws."
        )
    total, coefficients = np.zeros((chains * draws, cohort.people)), posterior.coefficients()
    has_rows = np.zeros(cohort.people, dtype=bool)
    for regression in fitted_with(problem.regressions, [problem.family(name) for name in names]):
        if isinstance(regression, Joined) and (others := [e.name for e in regression.members if e.name not in names]):
            raise StudyError(
                f"The models '{regression.name}' share an unmeasured variable, so a person has one likelihood for them "
                f"all. Name {first_few([repr(each) for each in others])} too."
            )
        for block in (block for block in build_blocks(regression, cohort) if len(block.source)):
            has_rows[block.person] = True
            for part in block.members:
                log_jacobian = cohort.history.value(part.regression.log_jacobian)
                total += np.bincount(part.person, log_jacobian[part.source], cohort.people)
            own = np.hstack([coefficients[key][:, among] for key, _, among in block.places()])
            for by_person, standardised in zip(total, block.standardised(own), strict=True):
                by_person += np.bincount(
                    block.person, block.log_likelihoods(standardised)[block.merged_into], cohort.people
                )
    if (weights := cohort.sampling_weights) is not None:
        total *= weights / weights.mean()
    unit, labels, total = "person", np.asarray(cohort.ids)[has_rows], total[:, has_rows]
    if cohort.clusters is not None and problem.study.data.cluster != problem.study.data.id:
        labels, member = np.unique(cohort.clusters[has_rows], return_inverse=True)
        unit, total = "cluster", np.array([np.bincount(member, each) for each in total])
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), unit: labels}
    return xr.Dataset({"history": (tuple(coords), total.reshape(chains, draws, -1))}, coords)


def with_row_log_likelihoods(by_person: xr.Dataset, source: DrawSource) -> xr.Dataset:
    """Adds each model's log likelihood under its variable's name, on the rows of its replicates.

    They are coordinates, which ArviZ finds by name as it does variables. With a second variable, ``loo`` and
    ``compare`` would insist on a name, and ``psense`` would count the data twice.
    """
    problem = source.simulator.problem
    shape = (by_person.sizes["chain"], by_person.sizes["draw"])
    coords = {}
    for family in problem.families:
        model = Replicates(family, source)
        labels = RowLabels.of(problem, family.name, model.rows)
        coords |= labels.coords
        coords[labels.variable] = labels.on_demand(functools.partial(_by_row, model), shape, np.float64)
    return by_person.assign_coords(coords)


def _by_row(model: Replicates, draws: np.ndarray) -> Iterator[np.ndarray]:
    """w (log p(y | history) + log Jacobian), summed over the model's parts, for the relative sampling weight w.

    Where unmeasured variables enter, it is given their values in that draw, which are those of its replicate. A death
    whose cause is missing has no replicate, and so no row.
    """
    cohort = model.cohort
    history = cohort.history
    blocks = [block for regression in model.family.regressions for block in build_blocks(regression, cohort)]
    blocks = [block for block in blocks if len(block.source)]
    log_jacobians = [history.value(block.regression.log_jacobian)[block.source] for block in blocks]
    standardised = [block.standardised(_own_coefficients(block, model.source)) for block in blocks]
    for draw in draws:
        shift = np.zeros(len(history))
        if model.family.effects:
            shift[model.rows] = model.unmeasured_shift(draw)
        total = np.zeros(len(history))
        for block, coefficients, log_jacobian in zip(blocks, standardised, log_jacobians, strict=True):
            log_density = _of_source_rows(block, coefficients[draw], shift)
            total[block.source] += block.source_weights * (log_density + log_jacobian)
        yield total[model.rows]


def _own_coefficients(block: Block, source: DrawSource) -> np.ndarray:
    """Draws by coefficients. A block may have none, as when its predictor is an offset alone."""
    parts = [source.coefficients[key][:, among] for key, _, among in block.places()]
    return np.hstack([np.empty((len(source), 0)), *parts])


def _of_source_rows(block: Block, coefficients: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """``shift`` is what unmeasured variables add on each of the cohort's rows. Rows that were equal differ by it."""
    if block.regression.predictors[0].unmeasured is ZERO:
        return block.log_likelihoods(coefficients)[block.merged_into]
    eta = block.rows.predictors(coefficients)[:, block.merged_into]
    eta[0] += shift[block.source]
    with np.errstate(all="ignore"):
        return block.regression.likelihood.by_row(eta, block.rows.responses[:, block.merged_into])[0]
