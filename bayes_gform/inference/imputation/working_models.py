"""Models for the missing values that the study has none for: baseline covariates and observed first values.

Each is a regression on the baseline variables before it, so together they are a joint distribution (Bartlett and
others, 2015). What a value says of later treatment and outcomes comes from the study's own models.

A variable with no family of its own is a category if it has few values, a count or a hurdle if over 5% are 0, and
otherwise normal, perhaps as its log or root.
"""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.model_rows import ModelRows
from bayes_gform.families.base import Family, Setting
from bayes_gform.formulas.grammar import SITE
from bayes_gform.formulas.nodes import NA, ONE, ZERO, Node, apply, lag, var, where
from bayes_gform.formulas.terms import INTERCEPT, Column, Term
from bayes_gform.inference.imputation.many_levels import NestedDichotomies
from bayes_gform.priors.predictor import UNSTRATIFIED
from bayes_gform.runtime import limits
from bayes_gform.study.model import Model
from bayes_gform.study.spec import StudySpec

# Numbers with this few values may be codes, so no order or shape is assumed.
_MOST_CODES = 8
# Rarer levels of a predictor share the reference level's term.
_MOST_INDICATORS = 30
# The gain in log likelihood for which a transformation is preferred to none.
_WORTH_TRANSFORMING = 3


def working_model(study: StudySpec, cohort: Cohort, name: str, observed: np.ndarray) -> Model:
    """The family of the variable's own model, or else one that suits its observed values."""
    own = next((model for model in study.models if model.name == name), None)
    if own is None:
        family, transform = _family_for(observed, _is_a_category(study, cohort, name))
        return Model(formula=_formula(name, transform), family=family)
    family = "categorical" if own.is_ordinal else own.family
    return Model(formula=_formula(name, own.parsed.transform), family=family, lower=own.lower, upper=own.upper)


def _formula(name: str, transform: str | None) -> str:
    return f"`{name}` ~ 1" if transform is None else f"{transform}(`{name}`) ~ 1"


def _is_a_category(study: StudySpec, cohort: Cohort, name: str) -> bool:
    """Whether it holds text, or some model has levels of it: under its own name, a derived one, or from the past."""
    if cohort.scope.lookup(name).is_text:
        return True
    for model in study.models:
        factors = (factor for product in model.parsed.terms.products for factor in product)
        trees = (factor.arguments.get("x" if factor.kind in ("C", SITE) else "by") for factor in factors)
        sources = [cohort.scope.bind(tree).node for tree in trees if isinstance(tree, ast.expr)]
        if model.by is not None:
            sources.append(cohort.scope.value(model.by, f"the model for '{model.name}'").node)
        if var(name) in map(_at_any_time, sources):
            return True
    return False


def _at_any_time(node: Node) -> Node:
    return _at_any_time(node.args[0]) if node.op in ("lag", "baseline") else node


def has_many_levels(model: Model, values: np.ndarray) -> bool:
    return model.is_covariate and model.is_nominal and len(np.unique(values[~np.isnan(values)])) > limits.OUTCOME_LEVELS


def _family_for(observed: np.ndarray, is_category: bool) -> tuple[str, str | None]:
    distinct = np.unique(observed)
    if is_category or len(distinct) <= min(_MOST_CODES, max(len(observed) / 3, 2)):
        return "categorical", None
    if distinct[0] < 0:
        return "normal", None
    if np.mean(observed == 0) > 0.05:
        return "negative_binomial" if np.all(distinct % 1 == 0) and observed.mean() < 10 else "hurdle", None
    # Box and Cox's profile likelihood, among the powers that a model can have.
    logs = np.log(np.maximum(observed, distinct[distinct > 0][0] / 2))
    gains = {
        None: _WORTH_TRANSFORMING / len(observed) - np.log(observed.std()),
        "sqrt": -np.log(2 * np.sqrt(observed).std()) - logs.mean() / 2,
        "log": -np.log(logs.std()) - logs.mean() if distinct[0] > 0 else -np.inf,
    }
    return "normal", max(gains, key=lambda transform: gains[transform])


def as_predictor(model: Model, observed: np.ndarray) -> list[Node]:
    """A variable's columns in the working models of others."""
    x = var(model.name)
    if model.is_covariate and model.is_nominal:
        codes, counts = np.unique(observed, return_counts=True)
        return [x.equals(code) for code in codes[np.argsort(-counts, kind="stable")[1 : _MOST_INDICATORS + 1]]]
    if model.is_semicontinuous:
        return [x > 0, apply("log", where(x > 0, x, 1))]
    if model.is_count:
        return [apply("log", x + 1)]
    return [x if model.parsed.transform is None else apply(model.parsed.transform, x)]


def at_baseline(columns: Sequence[Node]) -> list[Node]:
    return [Node("baseline", (column,)) for column in columns]


def lagged(columns: Sequence[Node]) -> list[Node]:
    return [lag(column) for column in columns]


def bind_working_model(
    model: Model, label: str, rows: Node, predictors: Sequence[Sequence[Node]], cohort: Cohort
) -> Family | None:
    """On a complete cohort, with a term for each list of columns. Its parameters' names begin with ``label``."""
    if not (fitted := cohort.history.holds(rows)).any():
        return None
    terms = tuple(
        Term(f"term {number}", "plain", tuple(Column(f"term {number}[{at}]", node) for at, node in enumerate(columns)))
        for number, columns in enumerate(filter(None, predictors), 1)
    )
    model_rows = ModelRows(model, rows, ONE, NA)
    is_nested = has_many_levels(model, cohort.history.columns[model.name])
    kind = NestedDichotomies if is_nested else model.entry.load()
    family = kind(Setting(model_rows, cohort, fitted, (INTERCEPT, *terms), UNSTRATIFIED, (), (), cohort.grid, 0, ZERO))
    family.regressions = tuple(
        replace(
            regression,
            name=f"{label}_{regression.name}",
            predictors=tuple(replace(each, key=f"{label}_{each.key}") for each in regression.predictors),
        )
        for regression in family.regressions
    )
    return family
