"""How the terms of a flexible model predict the treatments in it.

A curve or a pair that predicts the treatment confounds it, even if its effect on the response is too weak to be seen.
So these regressions have a say in which pairs are kept, and in how far each shape is shrunk.
"""

from dataclasses import replace

import numpy as np

from bayes_gform.families.base import Setting, lognormal
from bayes_gform.families.binary import Bernoulli
from bayes_gform.families.normal import Gaussian
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import ONE, Node, apply, is_true, lag, variables, where
from bayes_gform.formulas.terms import INTERCEPT, Column, Term, plain_term
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.mode import find_mode
from bayes_gform.inference.newton import positive_definite
from bayes_gform.priors.predictor import Predictor
from bayes_gform.study.kinds import treatments_of
from bayes_gform.study.spec import StudySpec

_MOST_TREATMENT_COLUMNS = 3
_CLEAR_EVIDENCE = 2.0
"""Akaike's price for a parameter. Chance takes a curve in five or ten past it, which is then only shrunk less."""
_LEAST_SHARE_OF_SPREAD = 0.01
"""A part of a dose that varies less than this, as by rounding, confounds nothing."""


def with_treatment_slopes(setting: Setting, study: StudySpec) -> tuple[Term, ...]:
    """The model's terms, where each curve and pair has its coefficients in the treatments' regressions, at the mode.

    With V their posterior covariance, coefficients g clearly predict the treatment if g' V^-1 g is over 2. With m
    regressions, chance has m tries, so it must be over 2 + 2 log m.
    """
    treatments = treatments_of(study)
    slopes: dict[Term, list[np.ndarray]] = {term: [] for term in setting.terms if term.is_shape}
    bearing = {term for term in slopes if _reads_only(term.columns[0], treatments)}
    regressions = treatment_regressions(setting, study)
    for regression, _ in regressions:
        location = regression.predictors[0]
        shapes = [term for term in location.terms if term.is_shape]
        if not shapes:
            continue
        (block,) = build_blocks(regression, setting.cohort)
        mode = find_mode(block.objective, block.prior, block.prior.centre(), ~block.prior.assumed, tolerance=1e-3)
        coefficients = block.own_scale(block.prior.constrain(mode.x))
        covariance = np.linalg.inv(positive_definite(mode.information))
        for term in shapes:
            start = location.columns.index(term.columns[0])
            part = slice(start, start + len(term.columns))
            slopes[term].append(coefficients[part])
            evidence = mode.x[part] @ np.linalg.solve(covariance[part, part], mode.x[part])
            if evidence > _CLEAR_EVIDENCE + 2 * np.log(len(regressions)):
                bearing.add(term)
    return tuple(
        replace(term, treatment_slopes=tuple(slopes.get(term, ())), bears_on_treatment=term in bearing)
        for term in setting.terms
    )


def treatment_regressions(setting: Setting, study: StudySpec) -> list[tuple[Regression, set[str]]]:
    """Each of the model's terms in a treatment, regressed on its past and the other terms, with its name."""
    treatments = treatments_of(study)
    lines = [term for term in setting.terms if term.kind == "plain"]
    columns = [column for term in lines for column in term.columns if _reads_only(column, treatments)]
    return [
        (regression, set(variables(column.node)))
        for column in columns[:_MOST_TREATMENT_COLUMNS]
        for regression in _regressions_of(column, setting)
    ]


def _reads_only(column: Column, treatments: set[str]) -> bool:
    names = set(variables(column.node))
    return bool(names) and names <= treatments


def _regressions_of(column: Column, setting: Setting) -> list[Regression]:
    """Logistic for two values, and linear for more.

    Each row after a person's first is taken given the last. Otherwise a decision that lasts would count anew on every
    row, and chance would pass for a shape. Only fitted rows count as the past: one that the model never sees may hold
    the very decision that is confounded.
    """
    distinct = np.unique(setting.observed(column.node))
    if len(distinct) < 2:
        return []
    value = column.node > float(distinct.mean()) if len(distinct) == 2 else column.node
    fitted = is_true(setting.model_rows.fitted)
    last = lag(where(fitted, value, np.nan), np.nan)
    others = tuple(term for term in setting.terms if _is_free_of(term, column.node))
    if len(distinct) == 2:
        return [_of_a_flag(column.label, value, last, others, setting)]
    return _of_a_dose(column.label, value, last, others, setting)


def _of_a_flag(label: str, flag: Node, last: Node, others: tuple[Term, ...], setting: Setting) -> Regression:
    """One regression serves all rows, since those on which the flag seldom changes weigh little in it."""
    has_last = ~apply("missing", last)
    rows = setting.model_rows.fitted
    flags = setting.observed(flag)
    if (setting.observed(last) == 1 - flags).any():
        filled = where(has_last, last, float(flags.mean()))
        others = (plain_term("last value", filled), plain_term("has a last value", has_last), *others)
    else:
        rows = rows & ~has_last
    return Regression(label, Bernoulli(), (Predictor(label, label, (INTERCEPT, *others)),), rows, (flag,))


def _of_a_dose(label: str, dose: Node, last: Node, others: tuple[Term, ...], setting: Setting) -> list[Regression]:
    """One regression for first doses, and one for what is new in later ones, which may be on a far smaller scale."""
    doses = setting.observed(dose)
    lasts = setting.observed(last)
    is_later = ~np.isnan(lasts)
    is_first = apply("missing", last)
    parts = [(dose, is_first)]
    if is_later.any():
        deviations = lasts[is_later] - lasts[is_later].mean()
        (persistence,) = np.linalg.lstsq(deviations[:, None], doses[is_later] - doses[is_later].mean())[0]
        parts.append((dose - last * float(persistence), ~is_first))
    sigma = Term("sigma", "scalar", (Column("sigma", ONE),))
    scale = Predictor("sigma", label, (sigma,), link="log", role="nuisance", scalar_priors=(lognormal(1, 2),))
    predictors = Predictor(label, label, (INTERCEPT, *others)), scale
    regressions = []
    for response, rows in parts:
        values = setting.observed(response)[setting.observed(rows) == 1]
        if values.std() > _LEAST_SHARE_OF_SPREAD * doses.std():
            standardised = (response - float(values.mean())) * float(1 / values.std())
            fitted = setting.model_rows.fitted & rows
            regressions.append(Regression(label, Gaussian(), predictors, fitted, (standardised,)))
    return regressions


def _is_free_of(term: Term, treatment: Node) -> bool:
    """Whether a term may predict a treatment's column: an earlier value of the treatment may, but no function of it."""
    if term.kind == "intercept":
        return False
    if not set(variables(treatment)) & set(variables(*(column.node for column in term.columns))):
        return True
    return len(term.columns) == 1 and term.columns[0].node.op == "lag" and term.columns[0].node.depth > treatment.depth
