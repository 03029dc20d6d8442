"""For a model that misses the natural course, the one obvious term that would improve its fit most.

Each candidate gets a score test, with a robust variance. Among those that are beyond chance by Bonferroni's rule, the
best has the greatest statistic less twice its degrees of freedom. Learners, and models with ``(1 | id)`` or an
unmeasured variable, are not tried.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.required_columns import names_of, through_derived
from bayes_gform.diagnostics.score_tests import ScoreTests
from bayes_gform.diagnostics.verdict import FALSE_ALARMS
from bayes_gform.estimators.predictions import Coefficients, some_people
from bayes_gform.families.base import Family
from bayes_gform.formulas.grammar import SITE, Factor, Product, parse_formula
from bayes_gform.formulas.spelling import line, quoted
from bayes_gform.formulas.terms import TermBuilder
from bayes_gform.inference.problem import Problem
from bayes_gform.runtime.errors import GformError
from bayes_gform.study.model import Model

_MOST_MODELS = 4
_MOST_CURVED = 30
_MOST_PAIRED = 10
_MOST_COLUMNS = 12
_MOST_CELLS = 2_000_000
"""Of a model's design. With more, the tests use some of the people."""
_KNOTS = (3, 4, 5)


@dataclass(frozen=True)
class Candidate:
    """A formula with one new ``term``, which may stand in place of an old one. A lag reaches back ``depth`` rows."""

    kind: str
    term: str
    formula: str
    replaces: bool = False
    depth: int = 0


@dataclass(frozen=True)
class Repair:
    model: str
    candidate: Candidate
    statistic: float
    df: int

    @property
    def gain(self) -> float:
        """About how far Akaike's criterion would fall. A step's edge was chosen from the data, so counts too."""
        parameters = 2 * self.df if self.candidate.term.startswith("cut(") else self.df
        return self.statistic - 2 * parameters


def repair_advice(problem: Problem, coefficients: Coefficients, quantities: Iterable[str]) -> str:
    """A sentence for the warning about these quantities, or nothing if no term clearly helps.

    Their own models come first. If those fit, the fault may lie in the models that feed them.
    """
    own = _families_behind(problem, quantities)
    inputs = through_derived(problem.study, {name for family in own for name in family.model.parsed.terms.names})
    feeding = [family for family in problem.families if family.name in inputs and family not in own]
    for families in (own, feeding):
        repairs = [best_repair(problem, family, coefficients) for family in families[:_MOST_MODELS]]
        best = max(filter(None, repairs), key=lambda repair: repair.gain, default=None)
        if best is not None:
            return (
                f" By score tests, {best.candidate.kind} in the model for '{best.model}' helps most (chi-squared "
                f"{best.statistic:.0f} on {best.df} df). Try {line('formula', best.candidate.formula)}"
            )
    return ""


def _families_behind(problem: Problem, quantities: Iterable[str]) -> list[Family]:
    """A quantity is a variable, a level or cause of one, as in "death:cancer", or one of the study's measures."""
    expressions = {measure.name: measure.expression for measure in problem.study.measures}
    names = set()
    for quantity in quantities:
        names |= {quantity, quantity.partition(":")[0]}
        names |= through_derived(problem.study, names_of(expressions.get(quantity)))
    return [family for family in problem.families if family.name in names]


def best_repair(problem: Problem, family: Family, coefficients: Coefficients) -> Repair | None:
    """Among the terms that are beyond chance by Bonferroni's rule, the one with the greatest gain."""
    from scipy.special import chdtrc

    # A person's unmeasured level is no part of the rows' likelihood, so any lag would seem to be missing.
    if family.unmeasured or not family.regressions or family.model.learner is not None:
        return None
    width = sum(len(term.columns) for term in family.terms)
    cohort = some_people(problem.cohort, min(50_000, _MOST_CELLS // width))
    fitted = np.flatnonzero(cohort.history.holds(family.model_rows.fitted))
    if not len(fitted):
        return None
    parts = _parts(family, cohort, coefficients)
    builder = TermBuilder(cohort.scope, cohort.history, fitted)
    present = {term.label for term in family.terms}
    candidates = [new for new in _candidates(problem, family, cohort, fitted) if new.term not in present]
    repairs = []
    for candidate in candidates:
        try:
            statistic, cautious, df = _tested(candidate, builder, parts)
        except GformError:
            # Such as a spline with more knots than its variable has values.
            continue
        if df and chdtrc(df, cautious) < FALSE_ALARMS / len(candidates):
            repairs.append(Repair(family.name, candidate, statistic, df))
    return max(repairs, key=lambda repair: repair.gain, default=None)


def _parts(family: Family, cohort: Cohort, coefficients: Coefficients) -> list[tuple[np.ndarray, ScoreTests]]:
    """The rows and the tests of each predictor that has the formula's terms. A hurdle has two."""
    parts = []
    for regression in family.regressions:
        rows = np.flatnonzero(cohort.history.holds(regression.rows))
        for place, predictor in enumerate(regression.predictors):
            if predictor.terms is family.terms and len(rows):
                parts.append((rows, ScoreTests(regression, place, cohort, rows, coefficients)))
    return parts


def _tested(
    candidate: Candidate, builder: TermBuilder, parts: list[tuple[np.ndarray, ScoreTests]]
) -> tuple[float, float, int]:
    """Summed over the parts, which for the levels of a category is only rough. With no df, it is not to be offered."""
    terms = parse_formula(candidate.formula).terms
    unsmoothed = tuple(product for product in terms.products if product[0].kind not in ("s", SITE))
    built = builder.build(replace(terms, products=unsmoothed))
    nodes = [column.node for term in built if term.label == candidate.term for column in term.columns]
    if not 0 < len(nodes) <= _MOST_COLUMNS:
        return 0, 0, 0
    history = builder.history
    scores = []
    for rows, tests in parts:
        columns = history.matrix(nodes, rows)
        # Where a lag is only its fill, it may be the response's own first value. Those rows get an intercept.
        is_filled = history.step[rows] < candidate.depth
        columns = np.where(is_filled, 0, columns)
        if not np.isfinite(columns).all():
            return 0, 0, 0
        scores.append(tests.test(columns, is_filled[None] * 1.0 if is_filled.any() else None))
    is_collinear = not candidate.replaces and any(score.df < len(nodes) for score in scores)
    df = 0 if is_collinear else sum(score.df for score in scores)
    return sum(score.statistic for score in scores), sum(score.cautious for score in scores), df


def _candidates(problem: Problem, family: Family, cohort: Cohort, fitted: np.ndarray) -> Iterator[Candidate]:
    model = family.model
    formula = " ".join(model.formula.split())
    products = model.parsed.terms.products
    learned = {factor for group in model.parsed.flexible for factor in group}
    lone = [product[0] for product in products if len(product) == 1]

    def adding(kind: str, term: str, depth: int = 0) -> Candidate:
        return Candidate(kind, term, f"{formula} + {term}", depth=depth)

    if problem.study.data.has_time:
        yield from (adding("a term for time", term) for term in _time_terms(family, cohort, fitted))
    numbers = (factor for factor in lone if factor not in learned and _can_bend(factor, cohort, fitted))
    for factor in islice(numbers, _MOST_CURVED):
        kind = "a curve in time" if names_of(_variable(factor)) == {cohort.time_name} else "a curve"
        yield from _curves(kind, factor, formula, model)
    for other in problem.study.models:
        if other.is_time_varying and other.name in {model.name, *model.parsed.terms.names}:
            yield from (adding("a lag", _lag(other, depth), depth) for depth in (1, 2))
    crossable = [factor for factor in lone if factor.kind in ("", "I", "C") or _variable(factor)][:_MOST_PAIRED]
    for pair in combinations(crossable, 2):
        if not learned.issuperset(pair):
            sides = [_straight_line(factor) for factor in pair]
            yield adding("an interaction", ":".join(sides))


def _can_bend(factor: Factor, cohort: Cohort, fitted: np.ndarray) -> bool:
    """A flag has no curve, and a model may have hundreds of flags."""
    if _variable(factor) is None:
        return False
    values = cohort.history.value(cohort.scope.bind(factor.arguments["x"]).node)[fitted]
    return bool(np.any((values > values.min()) & (values < values.max())))


def _time_terms(family: Family, cohort: Cohort, fitted: np.ndarray) -> Iterator[str]:
    time = quoted(cohort.time_name)
    for scale in [time, f"log({time})"] if cohort.grid[0] > 0 else [time]:
        yield scale
        yield from (f"rcs({scale}, {knots})" for knots in _KNOTS)
    if family.model.is_event or family.model.absorbing:
        # What mostly happens within a short while needs its steps there, and not where the rows are.
        times = cohort.times[fitted]
        happened = times[cohort.history.columns[family.name][fitted] == 1]
        for shares in ([0.5], [0.9], [0.3, 0.9], [0.1, 0.5, 0.9]) if len(happened) else ():
            ends = np.quantile(happened, shares, method="lower")
            edges = sorted({times[times > end].min() for end in ends if end < times.max()})
            if edges:
                yield f"cut({time}, [{', '.join(f'{edge:.10g}' for edge in edges)}])"


def _variable(factor: Factor) -> str | None:
    """What a straight line, or a spline with a count of knots, is a function of, as it was written."""
    if factor.kind == "":
        return factor.text
    inside = re.fullmatch(r"I\((.*)\)|r[cq]s\((.*), ?\d+\)", factor.text)
    return None if inside is None else inside[1] or inside[2]


def _straight_line(factor: Factor) -> str:
    if factor.kind in ("", "I", "C"):
        return factor.text
    variable = str(_variable(factor))
    return variable if re.fullmatch(r"[\w.]+(\([\w.]+\))?", variable) else f"I({variable})"


def _curves(kind: str, factor: Factor, formula: str, model: Model) -> Iterator[Candidate]:
    """A spline holds the straight line, so takes its place. Where that line must stay, a square goes beside it."""
    variable = _variable(factor)
    if variable is None:
        return
    products = parse_formula(formula).terms.products
    is_crossed = any(factor in product for product in products if len(product) > 1)
    if is_crossed or model.term_priors:
        square = f"I({variable}**2)" if factor.kind == "" else f"I(({variable})**2)"
        yield Candidate(kind, square, f"{formula} + {square}")
        return
    for knots in (*_KNOTS, 7) if factor.kind in ("rcs", "rqs") else _KNOTS:
        spline = f"rcs({variable}, {knots})"
        rewritten = _with_term_replaced(formula, products, factor, spline)
        if rewritten is not None and spline != factor.text:
            yield Candidate(kind, spline, rewritten, replaces=True)


def _with_term_replaced(formula: str, products: tuple[Product, ...], old: Factor, new: str) -> str | None:
    """The same letters may stand inside another term, so each place is tried until the other terms survive."""
    others = set(products) - {(old,)}
    for match in re.finditer(rf"(?<=[~+]) ?{re.escape(old.text)}(?= ?(\+|-|$))", formula):
        rewritten = f"{formula[: match.start()]} {new}{formula[match.end() :]}"
        try:
            found = set(parse_formula(rewritten).terms.products)
        except GformError:
            continue
        if others < found and (old,) not in found:
            return rewritten
    return None


def _lag(model: Model, depth: int) -> str:
    """What is modelled on the log scale is lagged on it too, or its paths could explode."""
    lagged = f"lag({quoted(model.name)})" if depth == 1 else f"lag({quoted(model.name)}, {depth})"
    if model.is_amount:
        return f"log(1 + {lagged})"
    return lagged if model.parsed.transform is None else f"{model.parsed.transform}({lagged})"
