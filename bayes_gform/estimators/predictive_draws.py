"""Posterior predictive draws: each variable drawn again on its fitted rows, given the observed history."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.predictions import Coefficients, predict
from bayes_gform.families.base import Family
from bayes_gform.families.binary import Binary
from bayes_gform.families.counts import Poisson
from bayes_gform.families.latent.cause import Cause
from bayes_gform.families.latent.joined import Joined, fitted_with
from bayes_gform.families.latent.recorded_cause import RecordedCause
from bayes_gform.formulas.history import History
from bayes_gform.formulas.nodes import ELEMENTWISE, ONE, Node, apply, rewritten, var, walk
from bayes_gform.inference.latent import linear_predictors
from bayes_gform.inference.person_level.block import JoinedBlock, joined_block
from bayes_gform.inference.person_level.values import from_population, given_the_data
from bayes_gform.learners.learned import HeldOut, Learned
from bayes_gform.runtime.normal_tail import truncated_quantile
from bayes_gform.runtime.workers import generator

_PURPOSE = "replicates"
_RANDOM = ("uniform", "normal", "gamma", "poisson", "truncated_normal")


class Replicates:
    """One model's fitted ``rows`` in the first complete set, and its ``observed`` values there. Nothing is clipped."""

    def __init__(self, family: Family, source: DrawSource) -> None:
        self.family, self.source, self.cohort = family, source, source.simulator.problem.cohort
        self.rows = np.flatnonzero(self.cohort.history.holds(family.model_rows.fitted))
        self.observed = self.cohort.history.value(var(family.name))[self.rows]

    @functools.cached_property
    def _held_out(self) -> HeldOut:
        """A learner is judged on people that it did not see, since it can all but memorise the others."""
        assert isinstance(self.family, Learned)
        return self.family.held_out(self.cohort, self.rows)

    def predicted(self, coefficients: Coefficients) -> np.ndarray:
        """What ranks the rows from low to high: the first linear predictor, or a learner's prediction."""
        if isinstance(self.family, Learned):
            predicted = self._held_out.predicted
            return predicted if predicted.ndim == 1 else predicted[:, 1]
        unknown = {each.variable.column: np.zeros(len(self.cohort.history)) for each in self.family.effects}
        eta = predict(self.family.regressions[0], self.cohort.with_columns(unknown), self.rows, coefficients)[0]
        model = self.family.model
        return -eta if model.is_continuous and model.link == "inverse" else eta

    def draw(self, chosen: np.ndarray, purpose: str = _PURPOSE, of_these_people: bool = True) -> Iterator[np.ndarray]:
        """One replicate for each chosen draw of the posterior.

        Unmeasured variables are drawn with it: given the data for these very people, or else from the population.
        """
        rng = generator(self.source.seed, purpose, self.family.name)
        if isinstance(self.family, Cause):
            return self._recorded_causes(self.family, chosen, rng)
        if isinstance(self.family, Learned):
            return (self.family.replicate(self._held_out, rng) for _ in chosen)
        sets = (self._inputs(draw, place, purpose, of_these_people) for place, draw in enumerate(chosen))
        return self._from_graph(sets, rng)

    def unmeasured_shift(self, draw: int) -> np.ndarray:
        """What unmeasured variables add to the linear predictor in this draw's replicate, when every draw is chosen."""
        inputs = self._inputs(draw, draw, _PURPOSE, of_these_people=True)
        return np.sum([effect.size(inputs) * inputs[effect.variable.column] for effect in self.family.effects], axis=0)

    def _inputs(self, draw: int, place: int, purpose: str, of_these_people: bool) -> dict[str, np.ndarray]:
        """A draw's coefficients, and the unmeasured variables of the replicate at this place among the chosen."""
        inputs = self.source.coefficients_of(draw)
        if self.family.effects:
            rng = generator(self.source.seed, purpose, "unmeasured", place)
            inputs |= self._unmeasured(inputs, of_these_people, rng)
        return inputs

    @functools.cached_property
    def _joined(self) -> JoinedBlock:
        regressions = fitted_with(self.source.simulator.problem.regressions, [self.family])
        return joined_block(next(each for each in regressions if isinstance(each, Joined)), self.cohort)

    def _unmeasured(
        self, coefficients: Coefficients, of_these_people: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        people, variables = self.cohort.people, [each.variable for each in self.family.effects]
        if of_these_people:
            drawn = given_the_data(self._joined, coefficients, people, rng)
        else:
            drawn = {each.column: from_population(each, coefficients, people, rng) for each in variables}
        return {name: values[self.cohort.history.person[self.rows]] for name, values in drawn.items()}

    def _from_graph(self, sets: Iterable[Coefficients], rng: np.random.Generator) -> Iterator[np.ndarray]:
        """A row that was seen for a part of its interval is drawn for that part."""
        family, history, exposure = self.family, self.cohort.history, self.family.model_rows.exposure
        graph = family.draw()
        if exposure is not ONE and isinstance(family, Binary):
            graph = family.noise("uniform") < 1 - apply("pow", 1 - family.probability(), exposure)
        elif exposure is not ONE and isinstance(family, Poisson):
            part = history.value(exposure)[self.rows]
            return (
                rng.binomial(each.astype(int), part) * 1.0 for each in redrawn(graph, history, self.rows, sets, rng)
            )
        return redrawn(graph, history, self.rows, sets, rng)

    def _recorded_causes(self, family: Cause, chosen: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The label that a death would be given, knowing that it has one."""
        record, codes, size = family.record, np.array(list(family.levels.values())), len(self.rows)
        assert isinstance(record.likelihood, RecordedCause)
        labels = [np.array([np.full(size, index), np.full(size, -1)]) for index in range(len(codes))]
        for eta in linear_predictors(record.predictors, self.cohort, self.rows, self.source.coefficients, chosen):
            at_most = np.cumsum([record.likelihood.joint(eta, label).sum(axis=0) for label in labels], axis=0)
            yield codes[(rng.random(size) * at_most[-1] > at_most).sum(axis=0)]


def redrawn(
    graph: Node, history: History, rows: np.ndarray, sets: Iterable[Coefficients], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Evaluates the very graph that the simulation compiles, on some observed rows, for each set of coefficients.

    A set also holds, for those rows, each unmeasured variable that the history lacks.
    """
    root = rewritten(graph, lambda node: node.args[0] if node.op == "checked" else node)
    varying: dict[Node, None] = {}
    for node in walk([root], lambda node: () if node.op == "predictor" else node.args):
        is_unmeasured = node.op == "var" and node.value not in history.columns
        if node.op in (*_RANDOM, "predictor", "call") or is_unmeasured or any(arg in varying for arg in node.args):
            varying[node] = None
    designs = {node: history.matrix(node.args, rows) for node in varying if node.op == "predictor"}
    inputs = [*dict.fromkeys(a for node in varying if node not in designs for a in node.args if a not in varying)]
    fixed = dict(zip(inputs, history.matrix(inputs, rows), strict=True))
    for coefficients in sets:
        known = dict(fixed)
        for node in varying:
            if node in designs:
                known[node] = coefficients[node.value] @ designs[node]
            elif node.op == "var":
                known[node] = coefficients[node.value]
            elif node.op in _RANDOM:
                known[node] = _random(node.op, [known[arg] for arg in node.args], len(rows), rng)
            elif node.op == "call":
                known[node] = node.value([known[arg] for arg in node.args], len(rows))
            else:
                with np.errstate(all="ignore"):
                    known[node] = ELEMENTWISE[node.op](*(known[arg] for arg in node.args))
        yield known[root]


def _random(kind: str, parameters: list[np.ndarray], size: int, rng: np.random.Generator) -> np.ndarray:
    match kind:
        case "uniform":
            return rng.random(size)
        case "normal":
            return rng.standard_normal(size)
        case "gamma":
            return rng.standard_gamma(parameters[0], size)
        case "poisson":
            return rng.poisson(np.minimum(parameters[0], 1e15), size).astype(float)
    return truncated_quantile(rng.random(size), *parameters)
