"""The forward simulation of a set of regimes: from one draw of the coefficients to every estimate."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.errors import StudyError
from bayes_gform.families.base import Family
from bayes_gform.inference.problem import Problem
from bayes_gform.simulation.assembly import Program, assemble
from bayes_gform.simulation.course import Course
from bayes_gform.simulation.outcomes import (
    Quantity,
    Relabel,
    Survival,
    Tally,
    mean_tallies,
    measure_tally,
    risk_tallies,
    unchanged,
)
from bayes_gform.simulation.population import Population, define_groups
from bayes_gform.simulation.runner import Draw, Runner
from bayes_gform.simulation.timeline import Timeline
from bayes_gform.study.regime import Strategy
from bayes_gform.workers import Workers

if TYPE_CHECKING:
    from bayes_gform.simulation.machine import Totals


@dataclass(frozen=True)
class Plan:
    """One regime's program, the tally behind each quantity, and those at risk of each event."""

    program: Program
    tallies: dict[Quantity, Tally]
    at_risk: dict[Quantity, Tally]


@dataclass(frozen=True)
class Curves:
    """``values`` are by quantity, regime, group and kept time; ``hazard_ratios`` by event, regime, group and period.

    Several draws add a first axis to both.
    """

    values: np.ndarray
    hazard_ratios: np.ndarray

    @classmethod
    def stack(cls, draws: Sequence["Curves"]) -> "Curves":
        return cls(np.array([each.values for each in draws]), np.array([each.hazard_ratios for each in draws]))


def study_tallies(
    course: Course, families: Sequence[Family], as_recorded: bool = False, relabel: Relabel = unchanged
) -> tuple[dict[Quantity, Tally], dict[Quantity, Tally]]:
    """The tally behind each quantity of a study, and those at risk of each event."""
    survival = Survival(course, families, as_recorded, relabel)
    events, at_risk = risk_tallies(survival, families)
    measures = dict(measure_tally(course, survival, measure) for measure in course.problem.study.measures)
    return events | mean_tallies(survival, families) | measures, at_risk


class Simulator:
    """Compiles the regimes, which checks them. With ``as_recorded``, deaths among the lost stay unrecorded."""

    def __init__(
        self, problem: Problem, strategies: Sequence[Strategy], reference: str, as_recorded: bool = False
    ) -> None:
        self.problem, self.strategies, self.as_recorded = problem, tuple(strategies), as_recorded
        self.regimes = [strategy.name for strategy in strategies]
        self.reference = self.regimes.index(reference)
        self.timeline = Timeline.of(problem.study, problem.cohort)
        self.groups = define_groups(problem.study, problem.cohort)
        self.widths = self.coefficient_widths()
        self.plans = [self.plan(Course(problem, strategy)) for strategy in strategies]
        self.quantities = list(self.plans[0].tallies)
        if not self.quantities:
            raise StudyError("There is nothing to estimate. Add a model for an event or an outcome.")
        self._runners = {0: self.runners_for(problem.cohort)}

    def __getstate__(self) -> dict[str, object]:
        """Another process makes its own runners from the cohort, which it already has."""
        return vars(self) | {"_runners": {}}

    def coefficient_widths(self) -> dict[str, int]:
        return {key: len(predictor.labels) for key, predictor in self.problem.predictors.items()}

    def plan(self, course: Course) -> Plan:
        tallies, at_risk = study_tallies(course, self.problem.families, self.as_recorded)
        return Plan(self.assemble(course, [*tallies.values(), *at_risk.values()]), tallies, at_risk)

    def assemble(self, course: Course, tallies: Sequence[Tally]) -> Program:
        return assemble(course, tallies, self.timeline.times, self.timeline.kept, self.widths)

    def runners_for(self, cohort: Cohort) -> list[Runner]:
        population = Population(self.problem.study, cohort, self.groups)
        return [Runner(plan.program, population, self.timeline.times, cohort.time_name) for plan in self.plans]

    def runners(self, imputed_set: int = 0) -> list[Runner]:
        if imputed_set not in self._runners:
            self._runners[imputed_set] = self.runners_for(self.problem.completed(imputed_set))
        return self._runners[imputed_set]

    @property
    def cost(self) -> int:
        """Instructions for one path of each person, under all regimes."""
        return self.problem.cohort.people * len(self.timeline.times) * sum(plan.program.cost for plan in self.plans)

    def curves(self, runners: Sequence[Runner], draw: Draw, paths: int, workers: Workers | None = None) -> Curves:
        """All estimates from one draw. Given ``workers``, its paths are shared out in parts that do not depend on their number."""
        from bayes_gform.simulation.hazard_ratio import hazard_ratios

        population = runners[0].population
        blocks, sizes = population.blocks(paths), population.members @ draw.weights * paths
        values, events, at_risk = [], [], []
        with np.errstate(divide="ignore", invalid="ignore"):
            for plan, runner in zip(self.plans, runners, strict=True):
                totals = _run(runner, draw, paths, blocks, workers)
                shares, slots = np.moveaxis(totals.sums / sizes[:, None, None], 2, 0), plan.program.slots
                values.append(
                    [
                        self._estimate(quantity, tally, slots[tally], shares, totals)
                        for quantity, tally in plan.tallies.items()
                    ]
                )
                events.append(shares[[slots[plan.tallies[quantity]] for quantity in plan.at_risk]])
                at_risk.append(shares[[slots[tally] for tally in plan.at_risk.values()]])
        periods = np.array(list(self.timeline.periods.values()))
        by_event = (np.ascontiguousarray(np.swapaxes(each, 0, 1)) for each in (events, at_risk))
        return Curves(np.swapaxes(values, 0, 1), hazard_ratios(*by_event, self.reference, periods))

    def _estimate(
        self, quantity: Quantity, tally: Tally, slot: int, shares: np.ndarray, totals: "Totals"
    ) -> np.ndarray:
        if tally.kind == "sum":
            widths = self.timeline.widths if quantity.measure == "restricted_mean" else 1
            return np.cumsum(shares[slot] * widths, axis=1)[:, self.timeline.kept]
        if tally.kind == "mean":
            return totals.means[:, :, slot, 0] / totals.means[:, :, slot, 1]
        histogram = totals.histograms[:, :, slot]
        below = np.cumsum(histogram[..., 0], axis=-1)
        place = (below >= below[..., -1:] * (quantity.q or 0.5) * (1 - 1e-12)).argmax(axis=-1)
        # The mean of the bin is exact for a variable with few values, where a midpoint would not be.
        weight, total = np.moveaxis(np.take_along_axis(histogram, place[..., None, None], axis=2)[:, :, 0], 2, 0)
        return tally.centre + tally.spread * total / weight


def _run(runner: Runner, draw: Draw, paths: int, blocks: np.ndarray, workers: Workers | None) -> "Totals":
    if workers is None:
        return runner.run(draw, paths, blocks)
    parts = np.array_split(blocks, min(16, len(blocks)))
    finished = workers.map(lambda _, part: runner.run(draw, paths, part), None, parts)
    return functools.reduce(lambda total, part: total._make(a + b for a, b in zip(total, part, strict=True)), finished)
