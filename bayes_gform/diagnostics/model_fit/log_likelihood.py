"""The log likelihood under each draw, of each person and of each fitted row, for leave-one-out cross-validation."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.diagnostics.model_fit.row_arrays import RowLabels, on_demand
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.predictions import Coefficients
from bayes_gform.estimators.predictive_draws import Replicates
from bayes_gform.families.latent.joined import Joined, fitted_with, members_of
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import ZERO
from bayes_gform.inference.blocks import Block, build_blocks
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.runtime.errors import StudyError, first_few


def log_likelihood(problem: Problem, posterior: Posterior, names: list[str]) -> xr.Dataset:
    """Summed over the named models and a person's rows, with each variable on its own scale.

    As in the fit, it is raised to the person's sampling weight. With clusters it is summed within them, so that
    cross-validation leaves out a whole cluster.
    People with no fitted rows are left out: they add nothing, and ArviZ 1 cannot smooth a constant.
    """
    cohort = problem.cohort
    if posterior.sets > 1:
        raise StudyError(
            "With imputed sets, a person has no single likelihood. Compare the models on one set, or on complete cases."
        )
    regressions = fitted_with(problem.regressions, [problem.family(name) for name in names])
    has_rows = np.zeros(cohort.people, dtype=bool)
    for regression in regressions:
        others = [member.name for member in members_of(regression) if member.name not in names]
        if isinstance(regression, Joined) and others:
            raise StudyError(
                f"The models '{regression.name}' share an unmeasured variable, so a person has one likelihood for them "
                f"all. Name {first_few([repr(name) for name in others])} too."
            )
        has_rows[cohort.history.person[cohort.history.holds(regression.rows)]] = True
    if cohort.clusters is not None and problem.study.data.cluster != problem.study.data.id:
        unit = "cluster"
        labels, unit_of = np.unique(cohort.clusters[has_rows], return_inverse=True)
    else:
        unit = "person"
        labels = np.asarray(cohort.ids)[has_rows]
        unit_of = np.arange(len(labels))
    chains, draws = posterior.shape
    by_draw = functools.partial(_by_unit, cohort, regressions, posterior.coefficients(), has_rows, unit_of)
    history = on_demand("history", unit, by_draw, (chains, draws, len(labels)), np.float64)
    return xr.Dataset({"history": history}, {"chain": np.arange(chains), "draw": np.arange(draws), unit: labels})


def _by_unit(
    cohort: Cohort,
    regressions: Sequence[Regression],
    coefficients: Coefficients,
    has_rows: np.ndarray,
    unit_of: np.ndarray,
    draws: np.ndarray,
) -> Iterator[np.ndarray]:
    """``unit_of`` numbers the person or the cluster of each of the people who have rows."""
    blocks = _blocks_with_rows(regressions, cohort)
    standardised = [_standardised(block, coefficients, draws) for block in blocks]
    log_jacobian = np.zeros(cohort.people)
    for block in blocks:
        for part in block.members:
            by_row = cohort.history.value(part.regression.log_jacobian)[part.source]
            log_jacobian += np.bincount(part.person, by_row, cohort.people)
    weights = cohort.sampling_weights
    relative_weights = 1.0 if weights is None else weights / weights.mean()
    for place in range(len(draws)):
        by_person = log_jacobian.copy()
        for block, values in zip(blocks, standardised, strict=True):
            by_row = block.log_likelihoods(values[place])[block.merged_into]
            by_person += np.bincount(block.person, by_row, cohort.people)
        yield np.bincount(unit_of, (relative_weights * by_person)[has_rows])


def with_row_log_likelihoods(by_person: xr.Dataset, source: DrawSource) -> xr.Dataset:
    """Adds each model's log likelihood under its variable's name, on the rows of its replicates.

    They are coordinates, which ArviZ finds by name as it does variables. With a second variable, ``loo`` and
    ``compare`` would insist on a name, and ``psense`` would count the data twice.
    """
    problem = source.simulator.problem
    shape = (by_person.sizes["chain"], by_person.sizes["draw"])
    coords: dict[str, Any] = {}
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
    blocks = _blocks_with_rows(model.family.regressions, cohort)
    log_jacobians = [history.value(block.regression.log_jacobian)[block.source] for block in blocks]
    standardised = [_standardised(block, model.source.coefficients, draws) for block in blocks]
    for place, draw in enumerate(draws):
        shift = np.zeros(len(history))
        if model.family.effects:
            shift[model.rows] = model.unmeasured_shift(draw)
        total = np.zeros(len(history))
        for block, coefficients, log_jacobian in zip(blocks, standardised, log_jacobians, strict=True):
            log_density = _of_source_rows(block, coefficients[place], shift)
            total[block.source] += block.source_weights * (log_density + log_jacobian)
        yield total[model.rows]


def _blocks_with_rows(regressions: Sequence[Regression], cohort: Cohort) -> list[Block]:
    return [block for regression in regressions for block in build_blocks(regression, cohort) if len(block.source)]


def _standardised(block: Block, coefficients: Coefficients, draws: np.ndarray) -> np.ndarray:
    """The block's coefficients, with a row for each of these draws."""
    parts = [coefficients[key][draws, among] for key, _, among in block.places()]
    return block.standardised(np.hstack(parts))


def _of_source_rows(block: Block, coefficients: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """``shift`` is what unmeasured variables add on each of the cohort's rows. Rows that were equal differ by it."""
    if block.regression.predictors[0].unmeasured is ZERO:
        return block.log_likelihoods(coefficients)[block.merged_into]
    eta = block.rows.predictors(coefficients)[:, block.merged_into]
    eta[0] += shift[block.source]
    with np.errstate(all="ignore"):
        return block.regression.likelihood.by_row(eta, block.rows.responses[:, block.merged_into])[0]
