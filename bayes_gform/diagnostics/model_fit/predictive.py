"""Posterior predictive checks: whether each model's replicates look like the data that it was fitted to."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gform.diagnostics.model_fit.row_arrays import RowLabels
from bayes_gform.diagnostics.verdict import Verdict, beyond_chance
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.predictions import central_coefficients, first_set_draws
from bayes_gform.estimators.predictive_draws import Replicates
from bayes_gform.estimators.spacing import spaced
from bayes_gform.families.base import Family
from bayes_gform.runtime import kish, limits
from bayes_gform.runtime.errors import StudyError, first_few
from bayes_gform.runtime.findings import Finding

DRAWS = 200
_PARTS = 5
_FEWEST_ROWS = 10
_CENTRE_DRAWS = 30

Statistics = dict[str, Callable[[np.ndarray], np.ndarray]]
"""For each summary's name, the values whose mean it is."""


def _chosen(source: DrawSource, count: int) -> np.ndarray:
    """Draws are used again when there are too few, as with a point estimate, each time with other random numbers."""
    return np.resize(spaced(first_set_draws(source), count), count)


def _parts(values: np.ndarray) -> list[np.ndarray]:
    """The rows in a few ranges of some values, from low to high and about equal in size. Ties stay together."""
    edges = np.unique(np.quantile(values, np.arange(1, _PARTS) / _PARTS, method="lower"))
    parts = [np.flatnonzero(np.searchsorted(edges, values) == index) for index in range(len(edges) + 1)]
    parts = [rows for rows in parts if len(rows) >= _FEWEST_ROWS]
    return parts if len(parts) > 1 else []


def _subsets(replicates: Replicates) -> dict[str, np.ndarray]:
    """A wrong trend shows over time, a wrong shape over the predictions, and a missing lag by the last value."""
    cohort, rows = replicates.cohort, replicates.rows
    times, subsets = cohort.times[rows], {"": np.arange(len(rows))}
    for part in _parts(times):
        span = " to ".join(dict.fromkeys(f"{end:g}" for end in (times[part].min(), times[part].max())))
        subsets[f", {cohort.time_name} {span}"] = part
    rankings = {"predictions": replicates.predicted(central_coefficients(replicates.source))}
    if replicates.family.model.is_covariate:
        before = cohort.history.columns[replicates.family.name][rows - 1]
        rankings["previous values"] = np.where(cohort.history.starts_person[rows], np.nan, before)
    for name, values in rankings.items():
        known = np.flatnonzero(np.isfinite(values))
        parts = _parts(values[known]) if len(known) else []
        subsets |= {f", {name} in group {at + 1} of {len(parts)}": known[part] for at, part in enumerate(parts)}
    return subsets


def _statistics(replicates: Replicates) -> tuple[Statistics, Statistics]:
    """The summaries that are taken in every subset, and those taken over all rows alone."""
    family, observed = replicates.family, replicates.observed
    if family.model.has_levels:
        return {f"share of {label}": functools.partial(np.equal, code) for label, code in family.levels.items()}, {}
    if family.model.is_binary:
        return {"share": lambda x: x}, {}
    # From replicates of its own, so that neither the data nor the others have helped to place it.
    others = replicates.draw(_chosen(replicates.source, _CENTRE_DRAWS), "centre", of_these_people=False)
    centre = np.median(list(others), axis=0)
    typical, large = np.quantile(np.abs(observed - centre), [0.5, 0.95])
    everywhere: Statistics = {"mean": lambda x: x, "mean absolute residual": lambda x: np.abs(x - centre)}
    overall: Statistics = {
        "share above the prediction": lambda x: x > centre,
        "share of small residuals": lambda x: np.abs(x - centre) <= typical,
        "share of large residuals": lambda x: np.abs(x - centre) > large,
    }
    if family.model.is_amount:
        overall["share of zeros"] = lambda x: x == 0
    return everywhere, overall


def _model_table(replicates: Replicates, draws: int, level: float) -> pd.DataFrame:
    subsets, (everywhere, overall) = _subsets(replicates), _statistics(replicates)
    cells = [(name, label) for name in everywhere for label in subsets] + [(name, "") for name in overall]

    cohort, functions = replicates.cohort, everywhere | overall
    person = cohort.history.person[replicates.rows]
    weights = np.ones(len(person)) if cohort.sampling_weights is None else cohort.sampling_weights[person]
    shares = {label: weights[rows] / weights[rows].sum() for label, rows in subsets.items()}

    def summarise(values: dict[str, np.ndarray]) -> list[float]:
        return [values[name][subsets[label]] @ shares[label] for name, label in cells]

    seen = {name: function(replicates.observed) * 1.0 for name, function in functions.items()}
    residuals, summaries = {name: each.copy() for name, each in seen.items()}, []
    for x in replicates.draw(_chosen(replicates.source, draws)):
        values = {name: function(x) for name, function in functions.items()}
        summaries.append(summarise(values))
        for name in functions:
            residuals[name] -= values[name] / draws
    observed, drawn = np.array(summarise(seen)), np.array(summaries)
    lower, median, upper = np.quantile(drawn, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    # A count's variance grows with it, so a rare thing that was seen a few times is not many errors from never.
    counts = np.array([kish.effective_size(shares[label]) for _, label in cells])
    is_share = np.array([name.startswith("share") for name, _ in cells])
    variance = drawn.var(axis=0, ddof=1) + is_share * np.abs(observed - median) / counts / 2
    if cohort.clusters is not None or cohort.sampling_weights is not None:
        # The replicates draw each row on its own, and know nothing of how people were sampled.
        unit = person if cohort.clusters is None else cohort.clusters[person]
        by_design = [_by_units(residuals[name][subsets[at]], shares[at], unit[subsets[at]]) for name, at in cells]
        variance = np.maximum(variance, by_design)
    return pd.DataFrame(
        {
            "model": replicates.family.name,
            "statistic": [name + label for name, label in cells],
            "observed": observed,
            "replicated": median,
            "lower": lower,
            "upper": upper,
            "standard_errors": (observed - median) / np.sqrt(variance + 1e-24),
            "flagged": (observed < drawn.min(axis=0)) | (observed > drawn.max(axis=0)),
        }
    )


def _by_units(residuals: np.ndarray, shares: np.ndarray, unit: np.ndarray) -> float:
    """The variance of a weighted mean, from its sums within independent units."""
    sums, units = np.bincount(unit, shares * (residuals - residuals @ shares)), len(np.unique(unit))
    return float(sums @ sums) * units / max(units - 1, 1)


def predictive_table(source: DrawSource, draws: int = DRAWS) -> pd.DataFrame:
    """A summary is flagged when no replicate reaches it, and it is beyond chance for the number of summaries."""
    if not 50 <= draws <= 100_000:
        raise StudyError(f"A predictive check needs from 50 to 100,000 draws, not {draws:,}.")
    problem = source.simulator.problem
    frames = [_model_table(Replicates(each, source), draws, problem.study.report.level) for each in problem.families]
    table = pd.concat(frames, ignore_index=True)
    table["flagged"] &= table["standard_errors"].abs() > beyond_chance(len(table))
    return table


def predictive_check(source: DrawSource) -> Verdict:
    """Each model's worst summary."""
    table = predictive_table(source)
    ranked = table.assign(distance=table["standard_errors"].abs()).sort_values(["flagged", "distance"], kind="stable")
    worst = table.loc[ranked.drop_duplicates("model", keep="last").index.sort_values()].reset_index(drop=True)
    named = [
        f"'{row.model}' ({row.statistic}: {row.observed:.3g} observed, {row.replicated:.3g} replicated)"
        for row in worst[worst["flagged"]].itertuples()
    ]
    warning = Finding.warning(
        "predictive-misfit",
        f"Some models do not reproduce the data that they were fitted to: {first_few(named, 3)}. "
        "Add terms for time, lags or curvature, or try another family.",
    )
    return Verdict({"predictive": worst}, [warning] * bool(named))


def predictive_groups(source: DrawSource, names: list[str], draws: int) -> dict[str, xr.Dataset]:
    """ArviZ's groups, with so many replicates of each model as one chain. A category is given as its level's index."""
    models = [Replicates(source.simulator.problem.family(name), source) for name in names]
    if draws < 1 or draws * sum(len(model.rows) for model in models) > limits.KEPT_VALUES:
        raise StudyError(
            f"draws must be 1 or more, and the replicates may hold up to {limits.KEPT_VALUES:,} values. "
            "Ask for fewer draws or models."
        )

    def drawn(model: Replicates, labels: RowLabels) -> xr.Variable:
        values = np.array([_coded(model.family, replicate) for replicate in model.draw(_chosen(source, draws))])
        return xr.Variable(("chain", "draw", labels.dimension), values[None].astype(_dtype(model.family), copy=False))

    return _groups(models, drawn, (1, draws))


def predictive_groups_by_draw(source: DrawSource, names: list[str], shape: tuple[int, int]) -> dict[str, xr.Dataset]:
    """The same, with a replicate under each draw of the posterior, as LOO-PIT needs. They are drawn when first read."""
    models = [Replicates(source.simulator.problem.family(name), source) for name in names]

    def drawn(model: Replicates, labels: RowLabels) -> xr.Variable:
        return labels.on_demand(functools.partial(_under_draws, model), shape, _dtype(model.family))

    return _groups(models, drawn, shape)


def _under_draws(model: Replicates, draws: np.ndarray) -> Iterator[np.ndarray]:
    """The draws in between use up their random numbers too, so that no replicate depends on which are asked for."""
    every = np.arange(draws.max(initial=-1) + 1)
    for replicate in itertools.compress(model.draw(every), np.isin(every, draws)):
        yield _coded(model.family, replicate)


def _groups(
    models: list[Replicates], drawn: Callable[[Replicates, RowLabels], xr.Variable], shape: tuple[int, int]
) -> dict[str, xr.Dataset]:
    observed = {}
    replicated = {}
    coords: dict[str, Any] = {}
    for model in models:
        labels = RowLabels.of(model.source.simulator.problem, model.family.name, model.rows)
        values: np.ndarray = _coded(model.family, model.observed).astype(_dtype(model.family))
        observed[labels.variable] = (labels.dimension, values)
        replicated[labels.variable] = drawn(model, labels)
        coords |= labels.coords
    samples = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    return {
        "observed_data": xr.Dataset(observed, coords),
        "posterior_predictive": xr.Dataset(replicated, coords | samples),
    }


def _coded(family: Family, values: np.ndarray) -> np.ndarray:
    if family.model.has_levels:
        return pd.Index(list(family.levels.values())).get_indexer(values)
    return values


def _dtype(family: Family) -> type:
    """ArviZ tells a discrete variable by its type."""
    if family.model.is_binary:
        return np.int8
    if family.model.has_levels or family.model.is_count:
        return np.int64
    return np.float64
