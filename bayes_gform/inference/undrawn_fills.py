"""Lags whose fill is a first value that a path has not yet drawn, when the model that uses them has its turn."""

from dataclasses import replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.defaults.fills import lagged_names
from bayes_gform.cohort.required_columns import trees_of_model
from bayes_gform.formulas.nodes import ONE, ZERO, Node, lag, variables, walk
from bayes_gform.formulas.terms import Column, Term, plain_term
from bayes_gform.study.kinds import treatments_of
from bayes_gform.study.spec import StudySpec

_ROWS_AT_MOST = 20_000


def undrawn_fills(study: StudySpec, cohort: Cohort, index: int) -> dict[str, float]:
    """A constant for each such variable. Its rows get an intercept of their own, so a straight line does not feel it.

    It is the usual first value, and not 0, so that it distorts no knot and is in the domain of a log.
    """
    model = study.models[index]
    if model.starts_observed or model.of is not None or (model.at is not None and len(cohort.grid) > 1):
        return {}
    later = [other for other in study.models[index:] if other.is_covariate]
    undrawn = {other.name for other in later if not other.starts_observed or other.name in treatments_of(study)}
    fills = {}
    for name in sorted(undrawn & lagged_names(study, list(trees_of_model(model)))):
        value = cohort.scope.lookup(name)
        if value.fill == "first" and not cohort.scope.fills_with_zero:
            first = np.sort(cohort.history.columns[name][cohort.history.baseline_rows])
            first = first[~np.isnan(first)]
            fills[name] = 0.0 if value.is_text or not len(first) else float(first[len(first) // 2])
    return fills


def with_fills(cohort: Cohort, fills: dict[str, float]) -> Cohort:
    values = {name: replace(cohort.scope.lookup(name), fill=fill) for name, fill in fills.items()}
    return replace(cohort, scope=cohort.scope.extended(values)) if fills else cohort


def own_intercepts(
    cohort: Cohort, fills: dict[str, float], terms: tuple[Term, ...], strata: tuple[Column, ...], rows: np.ndarray
) -> list[Term]:
    """A term for the rows that take each depth of those fills, unless the model's terms give them one already."""
    columns = [column.node for term in terms for column in term.columns]
    depths = {_depth(node) for node in walk(columns) if node.op == "lag" and fills.keys() & set(variables(node))}
    chosen = np.flatnonzero(rows)
    chosen = np.random.default_rng(0).permutation(chosen)[:_ROWS_AT_MOST]
    added = []
    for depth in sorted(depths):
        is_filled = ZERO
        for _ in range(depth):
            is_filled = lag(is_filled, ONE)
        if not _is_spanned(cohort, is_filled, columns, strata, chosen):
            label = "first interval" if depth == 1 else f"first {depth} intervals"
            added.append(plain_term(label, is_filled))
            columns.append(is_filled)
    return added


def _depth(node: Node) -> int:
    return 1 + _depth(node.args[0]) if node.op == "lag" else 0


def _is_spanned(
    cohort: Cohort, target: Node, columns: list[Node], strata: tuple[Column, ...], rows: np.ndarray
) -> bool:
    for inside in cohort.history.matrix([stratum.node for stratum in strata], rows) == 1:
        table = cohort.history.matrix([target, *columns], rows[inside]).T
        design = table[:, 1:] / np.maximum(np.linalg.norm(table[:, 1:], axis=0), 1e-300)
        residual = table[:, 0] - design @ np.linalg.lstsq(design, table[:, 0], rcond=None)[0]
        if residual @ residual > 1e-8:
            return False
    return True
