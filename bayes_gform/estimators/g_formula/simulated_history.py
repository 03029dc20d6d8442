"""The reference simulator's paths: a person-period table that is filled in as they are drawn."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_gform.cohort.cohort import AFTER_ENTRY, INTERVAL, UNTIL_EXIT
from bayes_gform.cohort.horizon import extended_grid
from bayes_gform.cohort.population import Population
from bayes_gform.estimators.g_formula.runner import Draw
from bayes_gform.formulas.history import SINCE_START, History
from bayes_gform.formulas.nodes import ELEMENTWISE, OBSERVED, Node, rewritten, var, walk
from bayes_gform.inference.problem import Problem
from bayes_gform.learners.learned import Prediction
from bayes_gform.runtime.errors import SimulationError
from bayes_gform.runtime.normal_tail import truncated_quantile
from bayes_gform.runtime.workers import generator

# SciPy's Poisson quantile fails for means some way beyond this.
_HUGE_MEAN = 1e9


def _quantile_functions() -> Mapping[str, Callable[..., Any]]:
    """Each kind of noise is a function of one uniform number, so regimes that share that number stay close."""
    from scipy import special, stats

    def poisson(uniform: np.ndarray, mean: np.ndarray) -> np.ndarray:
        nearly_normal = np.floor(mean + np.sqrt(mean) * special.ndtri(uniform) + 0.5)
        return np.where(mean < _HUGE_MEAN, stats.poisson.ppf(uniform, np.minimum(mean, _HUGE_MEAN)), nearly_normal)

    return {
        "uniform": lambda uniform: uniform,
        "normal": special.ndtri,
        "gamma": lambda uniform, shape: special.gammaincinv(shape, uniform),
        "poisson": poisson,
        "truncated_normal": truncated_quantile,
    }


class SimulatedHistory:
    """One path for each of ``starts``: the person's rows up to that start, then a row for each later interval.

    The later rows begin as copies of the start's row. Graphs are evaluated, and values assigned, on the rows ``now``.
    Tables with the same ``draw`` and ``batch`` have the same random numbers.
    """

    def __init__(
        self, problem: Problem, population: Population, starts: np.ndarray, times: np.ndarray, draw: Draw, batch: int
    ) -> None:
        """``times`` are the reported ones, and ``interval`` is each row's place among them."""
        self.draw = draw
        self.batch = batch
        self.times = times
        self.time_name = problem.cohort.time_name
        observed = population.cohort.history
        entry = population.entry[starts]
        start_rows = population.rows[starts]
        earlier = start_rows - np.flatnonzero(observed.starts_person)[population.person[starts]]
        lengths = earlier + len(times) - entry
        self.path = np.repeat(np.arange(len(starts)), lengths)
        self.elapsed = np.arange(len(self.path)) - (np.cumsum(lengths) - lengths + earlier)[self.path]
        self.step = observed.step[start_rows][self.path] + self.elapsed
        self.interval = entry[self.path] + self.elapsed
        source = start_rows[self.path] + np.minimum(self.elapsed, 0)
        self.columns = {name: column[source] for name, column in observed.columns.items()}
        self.columns[SINCE_START] = self.elapsed.astype(float)
        self._population = population
        self._start = starts[self.path]
        self._stand_ins: dict[Node, Node] = {}
        self._noise = _quantile_functions()
        self._fill_in_what_is_not_modelled(problem)

    def _fill_in_what_is_not_modelled(self, problem: Problem) -> None:
        """The cohort's time, a follow-up that nothing ends, and each path's own unmeasured variables."""
        self.move_to(self.elapsed >= 0)
        cohorts_interval = (self._population.origin[self._start] + self.interval)[self.now]
        self.assign(self.time_name, extended_grid(problem.study, problem.cohort)[cohorts_interval])
        self.assign(INTERVAL, cohorts_interval)
        self.assign(UNTIL_EXIT, 1)
        for model in problem.study.models:
            if model.ends_follow_up:
                self.assign(model.name, 0)
        self.move_to(self.step > 0)
        self.assign(AFTER_ENTRY, 1)
        for variable in problem.person_level:
            self.move_to(self.elapsed == 0)
            drawn = self.value(variable.draw())
            self.move_to(self.elapsed >= 0)
            self.assign(variable.column, drawn[self.path[self.now]])

    def move_to(self, rows: np.ndarray) -> None:
        self.now = np.flatnonzero(rows)
        self._forget()

    def assign(self, name: str, values: np.ndarray | float) -> None:
        if name not in self.columns:
            self.columns[name] = np.zeros(len(self.path))
        self.columns[name][self.now] = values
        self._forget()

    def assign_in_transforms(self, name: str, clipped: Node, values: np.ndarray) -> None:
        """Gives the ``clipped`` form of a treatment a column of its own, since what a regime assigns is not clipped."""
        column = f"<in transforms> {name}"
        self.columns.setdefault(column, self.columns[name].copy())
        self._stand_ins[clipped] = var(column)
        self.assign(column, values)

    def _forget(self) -> None:
        self._known: dict[Node, np.ndarray] = {}
        self._history = History(self.columns, self.path, self.step)

    def value(self, node: Node) -> np.ndarray:
        if node not in self._known:
            with np.errstate(all="ignore"):
                self._known[node] = np.broadcast_to(self._computed(node), len(self.now))
        return self._known[node]

    def by_interval(self, node: Node) -> np.ndarray:
        """The values by path and interval, with 0 off the rows ``now``."""
        values = np.zeros((self.path[-1] + 1, len(self.times)))
        values[self.path[self.now], self.interval[self.now]] = self.value(node)
        return values

    def require(self, is_sound: np.ndarray, message: str) -> None:
        if not is_sound.all():
            time = self.times[self.interval[self.now][~is_sound].min()]
            raise SimulationError(f"{message}. This happens at {self.time_name} {time:g}.")

    def _computed(self, node: Node) -> Any:
        if node in self._stand_ins:
            return self.value(self._stand_ins[node])
        if node.op == "const":
            return node.value
        if node.op == "baseline" and node.value == OBSERVED:
            return self._population.values([node])[0, self._start[self.now]]
        if node.op not in (*ELEMENTWISE, *self._noise, "predictor", "checked", "call"):
            return self._from_history(node)
        args = [self.value(arg) for arg in node.args]
        if node.op in ELEMENTWISE:
            return ELEMENTWISE[node.op](*args)
        if node.op in self._noise:
            return self._noise[node.op](self.value(self._uniform(node.value)), *args)
        if node.op == "predictor":
            return sum(slope * column for slope, column in zip(self.draw.coefficients[node.value], args, strict=True))
        if node.op == "checked":
            value, probe, active = args
            self.require((active == 0) | np.isfinite(probe + active), node.value)
            return value
        if isinstance(node.value, Prediction):
            return node.value(args, len(self.now), self.draw.learners.get(node.value.trained.name))
        return node.value(args, len(self.now))

    def _from_history(self, node: Node) -> np.ndarray:
        """A column, or a function of the past, just as the fit evaluates it. A rule's past coins are columns too."""
        if any(each.op == "uniform" for each in walk([node])):
            node = rewritten(node, lambda each: self._uniform(each.value) if each.op == "uniform" else each)
        if self._stand_ins:
            node = rewritten(node, lambda each: self._stand_ins.get(each, each))
        return self._history.value(node)[self.now]

    def _uniform(self, stream: str) -> Node:
        if (name := f"<{stream}>") not in self.columns:
            self.columns[name] = generator(self.draw.key, self.batch, stream).random(len(self.path))
            self._history = History(self.columns, self.path, self.step)
        return var(name)
