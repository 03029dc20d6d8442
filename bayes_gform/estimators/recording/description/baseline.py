"""The baseline table: each covariate at each person's time zero, overall and by their treatment then."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.population import EVERYONE, Population
from bayes_gform.cohort.required_columns import analysed, through_derived
from bayes_gform.formulas.grammar import SITE
from bayes_gform.formulas.value import Value
from bayes_gform.inference.problem import Problem
from bayes_gform.results.record import SUMMARIES
from bayes_gform.study.spec import StudySpec

Arms = Mapping[str, np.ndarray]
"""Everyone, and then those with each first treatment, as masks of the people."""

COLUMNS = ["variable", "level", "treatment", "people", "missing", "count", "share", *SUMMARIES]
FEWEST_SUMMARISED = 5
"""The mean of fewer people than this would come close to showing one person's data."""
_MOST_ARMS = 5
_MOST_LEVELS = 12


def treatments(study: StudySpec) -> list[str]:
    """What the regimes assign, in the order in which it happens. Baseline variables come before any model."""
    assigned = dict.fromkeys(name for each in study.strategies for rule in each.rules for name in rule.targets)
    place = {model.name: index for index, model in enumerate(study.models)}
    return sorted(assigned, key=lambda name: place.get(name, -1))


def person_weights(study: StudySpec, cohort: Cohort) -> np.ndarray | None:
    """Each person's weight in the population that the estimates are for."""
    weights = [] if cohort.sampling_weights is None else [cohort.sampling_weights]
    if study.data.weights is not None:
        history = cohort.history
        weights.append(history.value(cohort.scope.number(study.data.weights, "'weights'"))[history.baseline_rows])
    return np.prod(weights, axis=0) if weights else None


def rows_at_time_zero(cohort: Cohort, population: Population) -> np.ndarray:
    """Each person's baseline. With trials, the start of the first, of those who have one."""
    if not population.has_trials:
        return cohort.history.baseline_rows
    _, first_trials = np.unique(population.person, return_index=True)
    return population.rows[first_trials]


def _levels(value: Value, values: np.ndarray) -> dict[str, np.ndarray]:
    """Those that occur, in the data's order and under the data's labels."""
    present = np.unique(values[~np.isnan(values)]).tolist()
    names = {code: label for label, code in value.labels.items()}
    order = [code for code in names if code in present] if value.is_text else present
    return {names.get(code) or f"{code:.10g}": values == code for code in order}


def _merged(levels: dict[str, np.ndarray], most: int) -> dict[str, np.ndarray]:
    if len(levels) <= most:
        return levels
    rare = sorted(levels, key=lambda label: -levels[label].sum())[most - 1 :]
    others = np.any([levels.pop(label) for label in rare], axis=0)
    return levels | {f"({len(rare)} others)": others}


def arms(cohort: Cohort, rows: np.ndarray, treatment: str | None) -> Arms:
    """Only the first interval's treatment may split the people: those who start later had to survive until then."""
    everyone = {EVERYONE: np.ones(len(rows), dtype=bool)}
    if treatment is None:
        return everyone
    value = cohort.scope.lookup(treatment)
    values = cohort.history.columns[treatment][rows]
    known = values[~np.isnan(values)]
    if value.is_text or len(np.unique(known)) <= _MOST_ARMS:
        parts = _merged(_levels(value, values), _MOST_ARMS)
    else:
        cut = float(f"{np.median(known):.3g}")
        parts = {f"<= {cut:g}": values <= cut, f"> {cut:g}": values > cut}
        if not (known > cut).any():
            parts = {f"< {cut:g}": values < cut, f">= {cut:g}": values >= cut}
    parts = {f"'{label}'" if label == EVERYONE else label: members for label, members in parts.items()}
    parts = {label: members for label, members in (parts | {"(missing)": np.isnan(values)}).items() if members.any()}
    return everyone | parts if len(parts) > 1 else everyone


def _covariates(study: StudySpec, cohort: Cohort) -> list[str]:
    """The columns that the analysis rests on, but for the time and for what follows the first treatment."""
    used = through_derived(study, analysed(study)) - {study.data.id, *study.simulation.columns}
    used -= {cohort.time_name, study.data.start_name}
    first = next(iter(treatments(study)), None)
    is_later = first is not None and first not in (model.name for model in study.models)
    for model in study.models:
        is_later |= model.name == first
        is_known_before = model.starts_observed and study.trials is None
        if not model.is_time_varying or (is_later and not is_known_before):
            used.discard(model.name)
    return [name for name in cohort.history.columns if name in used and name != first]


def _categories(study: StudySpec) -> set[str]:
    """The columns that some model takes as categories, even if they hold numbers."""
    names = {model.name for model in study.models if model.is_covariate and model.has_levels}
    factors = (factor for model in study.models for product in model.parsed.terms.products for factor in product)
    trees = (factor.arguments["x"] for factor in factors if factor.kind in ("C", SITE))
    return names | {tree.id for tree in trees if isinstance(tree, ast.Name)}


def baseline_table(problem: Problem, rows: np.ndarray, arms: Arms, weights: np.ndarray | None) -> pd.DataFrame:
    """Counts are of people. Shares and summaries are weighted, and of the values that were known before imputing."""
    study, cohort = problem.study, problem.given[0]
    categories = _categories(study)
    if weights is not None:
        weights = weights[cohort.history.person[rows]]
    lines = []
    for name in _covariates(study, cohort):
        value = cohort.scope.lookup(name)
        values = cohort.history.columns[name][rows]
        is_known = ~np.isnan(values)
        known = {arm: members & is_known for arm, members in arms.items()}
        if not (value.is_text or value.labels) and np.isin(values[is_known], (0, 1)).all():
            cells = _shares({"1": values == 1}, known, weights)
        elif value.is_text or name in categories or np.isin(values[is_known], list(value.labels.values())).all():
            cells = _shares(_merged(_levels(value, values), _MOST_LEVELS), known, weights)
        else:
            cells = _summaries(values, known, weights)
        for cell in cells:
            people = int(arms[cell["treatment"]].sum())
            missing = np.nan if len(problem.given) > 1 else people - int(known[cell["treatment"]].sum())
            lines.append({"variable": name, "level": "", "people": people, "missing": missing, **cell})
    return pd.DataFrame(lines, columns=COLUMNS)


def _shares(levels: Mapping[str, np.ndarray], known: Arms, weights: np.ndarray | None) -> Iterator[dict[str, Any]]:
    for level, has_it in levels.items():
        for arm, members in known.items():
            part, whole = (each.sum() if weights is None else weights @ each for each in (has_it & members, members))
            count = int((has_it & members).sum())
            yield {"level": level, "treatment": arm, "count": count, "share": part / whole if whole else np.nan}


def _summaries(values: np.ndarray, known: Arms, weights: np.ndarray | None) -> Iterator[dict[str, Any]]:
    sizes = {arm: int(members.sum()) for arm, members in known.items()}
    hidden = {arm for arm, size in sizes.items() if size < FEWEST_SUMMARISED}
    if 0 < sum(sizes[arm] for arm in hidden - {EVERYONE}) < FEWEST_SUMMARISED:
        # Their mean would follow from everyone's and the other arms'.
        hidden.update(sorted(sizes.keys() - hidden - {EVERYONE}, key=lambda arm: (sizes[arm], arm))[:1])
    for arm, members in known.items():
        own = None if weights is None else weights[members]
        is_blank = arm in hidden or (own is not None and np.count_nonzero(own) < FEWEST_SUMMARISED)
        yield {"treatment": arm, **({} if is_blank else _summary(values[members], own))}


def _summary(values: np.ndarray, weights: np.ndarray | None) -> dict[str, float]:
    if weights is None:
        quartiles = np.quantile(values, [0.5, 0.25, 0.75])
    else:
        quartiles = np.quantile(values, [0.5, 0.25, 0.75], weights=weights, method="inverted_cdf")
    sd = np.sqrt(np.cov(values, aweights=weights))
    return dict(zip(SUMMARIES, map(float, [np.average(values, weights=weights), sd, *quartiles]), strict=True))
