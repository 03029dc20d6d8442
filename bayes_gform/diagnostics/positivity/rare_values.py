"""Whether a value is one that such people hardly ever get, as a graph that serves the paths and the data alike."""

import ast
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from bayes_gform.cohort.checks import needed_now
from bayes_gform.estimators.predictions import rough_fit, some_people, with_coefficients
from bayes_gform.families.base import Family
from bayes_gform.families.binary import Binary
from bayes_gform.families.categorical import Categorical, Levelled, index_of, multinomial, softmax
from bayes_gform.families.continuous import Continuous
from bayes_gform.families.counts import NegativeBinomial, Poisson
from bayes_gform.families.hurdle import Hurdle
from bayes_gform.families.ordinal import Ordinal
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import FIRST, ONE, ZERO, Node, apply, combine, is_true, lag, var, variables, where
from bayes_gform.formulas.terms import INTERCEPT, plain_term
from bayes_gform.formulas.value import Value
from bayes_gform.inference.problem import Problem
from bayes_gform.learners.learned import Learned
from bayes_gform.priors.predictor import Predictor

RARE = 0.01
"""A probability under this is rare. So is a dose whose density is under this share of the natural dose's."""
_BELOW_ORDINARY = 0.1
"""Where a value is rare for everyone, as a start on any one day is, it must also be this far below its usual rate."""
_FEW_VALUES = 10
_ROWS_A_TERM = 5


def is_continuous(problem: Problem, name: str) -> bool:
    for model in problem.study.models:
        if model.name == name:
            return not model.has_few_values
    history = problem.cohort.history
    values = np.unique(history.columns[name][history.baseline_rows])
    return not problem.cohort.scope.lookup(name).is_text and len(values) > _FEW_VALUES


class RareValues:
    """For one variable that regimes set.

    Its own model judges, wherever that gives the value. A first value that comes from the data, or a baseline column,
    is judged by a rough model of the first interval: on its own model's terms, or else on all the study's.
    """

    def __init__(self, problem: Problem, name: str) -> None:
        self.problem, self.name = problem, name
        self.family = next((family for family in problem.families if family.name == name), None)
        self._sources = list(problem.families) if self.family is None else [self.family]
        self._limits: dict[tuple[Node, ...], float] = {}

    def test(self, value: Node, natural: Node) -> Node:
        family = self.family
        later = ZERO if family is None else family.model_rows.applies & self._by_own_model(family, value, natural)
        if family is not None and not family.model.starts_observed:
            return is_true(later)
        return is_true(where(FIRST, self._at_first(value, natural), later))

    @property
    def terms(self) -> dict[str, Value]:
        """What the judging models know of a person, as it was written."""
        scope, terms = self.problem.cohort.scope, dict[str, Value]()
        for model in (family.model for family in self._sources):
            trees = [factor.arguments["x"] for product in model.parsed.terms.products for factor in product]
            terms |= {ast.unparse(tree): scope.bind(tree) for tree in trees}
            terms |= {model.by: scope.value(model.by, "'by'")} if model.by else {}
        return {text: value for text, value in terms.items() if self.family or self._comes_first(value.node)}

    def _by_own_model(self, family: Family, value: Node, natural: Node) -> Node:
        if isinstance(family, Binary):
            return self._is_unlikely(family, value, [0, 1], [1 - family.probability(), family.probability()])
        if isinstance(family, Learned):
            return ZERO
        if isinstance(family, Levelled):
            return self._is_unlikely(family, value, list(family.levels.values()), _level_chances(family))
        if isinstance(family, Poisson):
            # On the scale of its root, a count has about the same spread whatever its mean (Anscombe).
            mean = apply("exp", family.log_mean.node)
            excess = mean / apply("exp", family.log_shape.node) if isinstance(family, NegativeBinomial) else ZERO
            centre, spread = apply("sqrt", mean + 0.375), apply("sqrt", excess + 1) * 0.5
            return _is_far(apply("sqrt", value + 0.375), apply("sqrt", natural + 0.375), centre, spread)
        if not isinstance(family, Continuous):
            return ZERO
        centre, spread = family.mean(), apply("exp", family.log_sd.node)
        if not isinstance(family, Hurdle):
            return _is_far(family.transformed(value), family.transformed(natural), centre, spread)
        positive, usual = apply("expit", family.log_odds.node), where(natural > 0, apply("log", natural), centre)
        is_far = where(value > 0, _is_far(apply("log", value), usual, centre, spread), 0)
        return is_far | self._is_unlikely(family, value, [0, 1], [1 - positive, positive], positive_only=True)

    def _is_unlikely(
        self, family: Family, value: Node, codes: list[float], chances: Sequence[Node], positive_only: bool = False
    ) -> Node:
        """Each change to a level has its own usual rate, and so has staying there."""
        x, before = var(self.name), lag(var(self.name), family.value.reference or 0)
        x, before, value = (each > 0 if positive_only else each for each in (x, before, value))
        tests = []
        for code, chance in zip(codes, chances, strict=True):
            was, fitted = before.equals(code), family.model_rows.fitted
            limit = where(was, *(self._limit(x.equals(code), fitted & rows, fitted) for rows in (was, ~was)))
            tests.append(value.equals(code) & (chance < limit))
        return combine("or", tests)

    def _limit(self, happens: Node, *among: Node) -> float:
        """From its rate on the first of these sets of rows on which it ever happens."""
        if (key := (happens, *among)) not in self._limits:
            holds = self.problem.cohort.history.holds
            counts = ((np.count_nonzero(rows & holds(happens)), np.count_nonzero(rows)) for rows in map(holds, among))
            rate = next((hits / rows for hits, rows in counts if hits), 1)
            self._limits[key] = min(RARE, _BELOW_ORDINARY * rate)
        return self._limits[key]

    def _at_first(self, value: Node, natural: Node) -> Node:
        codes, fitted = self._first_model
        if not fitted:
            return ZERO
        if not codes:
            return _is_far(self._scaled(value), self._scaled(natural), *fitted)
        is_likely = [
            value.equals(code) & (chance >= self._limit(var(self.name).equals(code), FIRST))
            for code, chance in zip(codes, fitted, strict=True)
        ]
        return ~combine("or", is_likely)

    def _scaled(self, x: Node) -> Node:
        family = self.family
        return family.transformed(x) if isinstance(family, Continuous) and not isinstance(family, Hurdle) else x

    def _comes_first(self, node: Node) -> bool:
        """Whether a term is known before this variable is, in the first interval."""
        study, cohort = self.problem.study, self.problem.cohort
        order = [model.name for model in study.models]
        later = study.models[order.index(self.name) :] if self.family else study.models
        unknown = {self.name, *(model.name for model in later if not model.starts_observed)}
        is_in_data = set(variables(node)) <= set(cohort.history.columns)
        return is_in_data and not unknown & set(needed_now(study, cohort, [node], first=True))

    @functools.cached_property
    def _first_model(self) -> tuple[list[float], list[Node]]:
        """The levels and their probabilities; or no levels, with a centre and a spread; or nothing, on too few rows."""
        cohort, x = self.problem.cohort, var(self.name)
        everyone = cohort.take(cohort.history.step <= 0)
        cohort, among = some_people(everyone, 20_000), FIRST & ~apply("missing", self._scaled(x))
        rows = np.flatnonzero(cohort.history.holds(among))
        lines = [term for source in self._sources for term in source.terms if not term.is_shape]
        columns = [column.node for term in lines for column in term.columns]
        columns += [stratum.node for each in self._sources for stratum in each.strata]
        columns = [node for node in dict.fromkeys(columns) if self._comes_first(node)]
        design, observed = cohort.history.matrix(columns, rows), cohort.history.value(self._scaled(x))[rows]
        if len(rows) < 2 * _ROWS_A_TERM:
            return [], []
        kept = np.flatnonzero(np.isfinite(design).all(axis=1) & (design != design[:, :1]).any(axis=1))
        kept = kept if len(rows) >= _ROWS_A_TERM * len(kept) else kept[:0]
        if is_continuous(self.problem, self.name):
            return [], _least_squares([columns[at] for at in kept], design[kept], observed)
        if len(codes := np.unique(observed).tolist()) == 1:
            return codes, [ONE]
        terms = (INTERCEPT, *(plain_term(str(at), columns[at]) for at in kept))
        predictors = tuple(Predictor(f"<first {code}>", self.name, terms) for code in codes[1:])
        regression = Regression(self.name, multinomial(len(codes)), predictors, among, (index_of(x, codes),))
        slopes = rough_fit(regression, cohort)
        return codes, softmax([with_coefficients(predictor.node, slopes) for predictor in predictors])


def _level_chances(family: Levelled) -> list[Node]:
    if isinstance(family, Categorical):
        return softmax([predictor.node for predictor in family.log_odds])
    assert isinstance(family, Ordinal)
    cuts = itertools.accumulate([ZERO, *(apply("exp", gap.node) for gap in family.log_gaps)])
    at_most = [ZERO, *(apply("expit", cut - family.location.node) for cut in cuts), ONE]
    return [upper - lower for lower, upper in itertools.pairwise(at_most)]


def _is_far(value: Node, natural: Node, centre: Node, spread: Node) -> Node:
    """Against the natural value's density, so that a small shift of a value which is itself unusual does not count."""
    assigned, own = value - centre, natural - centre
    return assigned * assigned - own * own > spread * spread * (-2 * math.log(RARE))


def _least_squares(columns: list[Node], design: np.ndarray, observed: np.ndarray) -> list[Node]:
    centres, scales = design.mean(axis=1), design.std(axis=1)
    standard = (design.T - centres) / scales
    slopes = np.linalg.lstsq(standard, observed - observed.mean(), rcond=1e-8)[0]
    residuals = observed - observed.mean() - standard @ slopes
    parts = [(node - at) * slope for node, at, slope in zip(columns, centres, slopes / scales, strict=True)]
    spread = math.sqrt(residuals @ residuals / (len(observed) - len(columns) - 1))
    return [combine("add", [ONE * observed.mean(), *parts]), ONE * spread]
