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
from bayes_gform.formulas.terms import INTERCEPT, Column, Term
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.mode import find_mode
from bayes_gform.inference.newton import positive_definite
from bayes_gform.priors.predictor import Predictor
from bayes_gform.study.kinds import treatments_of
from bayes_gform.study.spec import StudySpec

_MOST_TREATMENT_COLUMNS = 3
_CLEAR_EVIDENCE = 2.0
"""Akaike's price for a parameter. The coefficients are shrunk, so chance seldom reaches it."""


def with_treatment_slopes(setting: Setting, study: StudySpec) -> tuple[Term, ...]:
    """The model's terms, where each curve and pair has its coefficients in the treatments' regressions, at the mode.

    With V their posterior covariance, coefficients g clearly predict the treatment if g' V^-1 g is over 2.
    """
    treatments = treatments_of(study)
    slopes: dict[Term, list[np.ndarray]] = {term: [] for term in setting.terms if term.is_shape}
    bearing = {term for term in slopes if _reads_only(term.columns[0], treatments)}
    for regression, _ in treatment_regressions(setting, study):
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
            if mode.x[part] @ np.linalg.solve(covariance[part, part], mode.x[part]) > _CLEAR_EVIDENCE:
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
    regressions = []
    for column in columns[:_MOST_TREATMENT_COLUMNS]:
        values = setting.observed(column.node)
        if np.ptp(values) > 0:
            regressions.append((_on_other_terms(column, values, setting), set(variables(column.node))))
    return regressions


def _reads_only(column: Column, treatments: set[str]) -> bool:
    names = set(variables(column.node))
    return bool(names) and names <= treatments


def _on_other_terms(column: Column, values: np.ndarray, setting: Setting) -> Regression:
    """Logistic for a flag. Otherwise it is linear, in standard deviations or in typical changes if those are less."""
    last = lag(column.node, np.nan)
    changes = values - setting.observed(last)
    changes = changes[np.isfinite(changes)]
    mean = float(values.mean())
    unit = float(values.std())
    past: tuple[Term, ...] = ()
    if changes.any():
        # Without its past, a decision that lasts would count anew on every row, and chance would pass for a shape.
        past = _terms_for(last, mean)
        unit = min(unit, float(np.sqrt(np.mean(changes**2))))
    others = [term for term in setting.terms if _is_free_of(term, column.node)]
    location = Predictor(column.label, column.label, (INTERCEPT, *past, *others))
    rows = setting.model_rows.fitted
    if np.isin(values, (0, 1)).all():
        return Regression(column.label, Bernoulli(), (location,), rows, (column.node,))
    standardised = (column.node - mean) * (1 / unit)
    sigma = Term("sigma", "scalar", (Column("sigma", ONE),))
    scale = Predictor("sigma", column.label, (sigma,), link="log", role="nuisance", scalar_priors=(lognormal(1, 2),))
    return Regression(column.label, Gaussian(), (location, scale), rows, (standardised,))


def _terms_for(last: Node, mean: float) -> tuple[Term, ...]:
    """The last value, and an intercept for the rows where it is missing, or is the log of a dose of 0."""
    is_known = is_true(apply("abs", last) < np.inf)
    nodes = {"last value": where(is_known, last, mean), "has a last value": is_known}
    return tuple(Term(label, "plain", (Column(label, node),)) for label, node in nodes.items())


def _is_free_of(term: Term, treatment: Node) -> bool:
    """Whether a term may predict a treatment's column: an earlier value of the treatment may, but no function of it."""
    if term.kind == "intercept":
        return False
    if not set(variables(treatment)) & set(variables(*(column.node for column in term.columns))):
        return True
    return len(term.columns) == 1 and term.columns[0].node.op == "lag" and term.columns[0].node.depth > treatment.depth
