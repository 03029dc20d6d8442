"""The forward simulation of a set of regimes: from one draw of the coefficients to every estimate."""

import copy
import functools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.estimators.g_formula.compiler.assembly import Program, assemble
from bayes_gform.estimators.g_formula.estimands import Estimands, study_tallies
from bayes_gform.estimators.g_formula.outcomes import Quantity, Tally
from bayes_gform.estimators.g_formula.runner import Draw, Runner
from bayes_gform.inference.problem import Problem
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.results.measure_kinds import MEASURE_KINDS
from bayes_gform.runtime.workers import Workers
from bayes_gform.study.regime import Strategy

if TYPE_CHECKING:
    from bayes_gform.estimators.g_formula.compiler.machine import Totals

Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The values of ``Curves``; and the events and those at risk, by draw, event, regime, group and interval."""


@dataclass(frozen=True)
class Plan:
    """One regime's program, the tally behind each quantity, and those at risk of each event."""

    program: Program
    tallies: dict[Quantity, Tally]
    at_risk: dict[Quantity, Tally]


@dataclass(frozen=True)
class Curves:
    """``values`` are by quantity, regime, group and kept time; ``hazard_ratios`` by event, regime, group and period.

    The periods come once for each of the simulator's ``references``. Several draws add a first axis to both.
    """

    values: np.ndarray
    hazard_ratios: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.values, self.hazard_ratios))

    def __getitem__(self, draws: Any) -> "Curves":
        return Curves(self.values[draws], self.hazard_ratios[draws])

    @classmethod
    def joined(cls, parts: Sequence["Curves"]) -> "Curves":
        return cls(
            np.concatenate([part.values for part in parts]), np.concatenate([part.hazard_ratios for part in parts])
        )

    @classmethod
    def stack(cls, draws: Sequence["Curves"]) -> "Curves":
        return cls(np.array([draw.values for draw in draws]), np.array([draw.hazard_ratios for draw in draws]))


class Simulator(Estimands):
    """Compiles the regimes. With ``as_recorded``, deaths among the lost stay unrecorded."""

    is_compiled = True
    smoothing_bins: int | None = None

    def __init__(
        self, problem: Problem, strategies: Sequence[Strategy], reference: str, as_recorded: bool = False
    ) -> None:
        super().__init__(problem, strategies, reference)
        self.as_recorded = as_recorded
        self.widths = self.coefficient_widths()
        self.plans = [self.plan(graph) for graph in self.graphs()]
        self.quantities = list(self.plans[0].tallies)
        self._runners = {0: self.runners_for(problem.cohort)}

    def __getstate__(self) -> dict[str, object]:
        """Another process makes its own runners from the cohort, which it already has."""
        return vars(self) | {"_runners": {}}

    def coefficient_widths(self) -> dict[str, int]:
        return {key: len(predictor.labels) for key, predictor in self.problem.predictors.items()}

    def plan(self, graph: RegimeGraph) -> Plan:
        tallies, at_risk = study_tallies(graph, self.problem.families, self.as_recorded)
        program = self.assemble(graph, [*tallies.values(), *at_risk.values()])
        return Plan(program, tallies, at_risk)

    def assemble(self, graph: RegimeGraph, tallies: Sequence[Tally]) -> Program:
        """A program for the tallies, and for those behind their pooled rates and their smooth twins."""
        of_rates = [part for tally in tallies if tally.pooled for part in tally.pooled.tallies]
        twins = [tally.smooth for tally in tallies if tally.smooth]
        return assemble(graph, [*tallies, *of_rates, *twins], self.timeline.times, self.timeline.kept, self.widths)

    def smoothed(self, quantities: Collection[Quantity], bins: int | None) -> "Simulator":
        """For changes between draws: with the smooth twins of some tallies, and quantiles smoothed over fewer bins."""
        smoothed = copy.copy(self)
        smoothed._runners = self._runners
        smoothed.smoothing_bins = bins
        smoothed.plans = []
        for plan in self.plans:
            twins = {quantity: plan.tallies[quantity].smooth or plan.tallies[quantity] for quantity in quantities}
            smoothed.plans.append(replace(plan, tallies=plan.tallies | twins))
        return smoothed

    def runners_for(self, cohort: Cohort) -> list[Runner]:
        """One for each regime."""
        starts = self.starts_in(cohort)
        return [Runner(plan.program, starts, self.timeline.times, cohort.time_name) for plan in self.plans]

    def brief_runner(self, graph: RegimeGraph, tallies: Sequence[Tally], imputed_set: int = 0) -> Runner:
        """For tallies that are not the study's own, on so few paths that the code is better compiled quickly."""
        program = self.assemble(graph, tallies)
        population = self.runners(imputed_set)[0].population
        return Runner(program, population, self.timeline.times, self.problem.cohort.time_name, brief=True)

    def runners(self, imputed_set: int = 0) -> list[Runner]:
        if self.population.is_elsewhere:
            # Only the cohort is imputed, so another table's people are the same in every set.
            imputed_set = 0
        if imputed_set not in self._runners:
            self._runners[imputed_set] = self.runners_for(self.problem.completed(imputed_set))
        return self._runners[imputed_set]

    @property
    def sets_share_starts(self) -> bool:
        """Not so where imputed values decide who is eligible for a trial."""
        if not self.population.has_trials:
            return True
        others = (self.runners(imputed_set)[0].population for imputed_set in range(1, self.problem.sets))
        return all(np.array_equal(starts.rows, self.starts.rows) for starts in others)

    @property
    def cost(self) -> int:
        """Instructions for one path from each start, under all regimes."""
        return self.starts.size * len(self.timeline.times) * sum(plan.program.cost for plan in self.plans)

    def curves(self, runners: Sequence[Runner], draw: Draw, paths: int, workers: Workers | None = None) -> Curves:
        """All estimates from one draw. ``workers`` share its paths, in parts that do not depend on their number."""
        return self.curves_of_each(runners, [draw], paths, workers)[0]

    def curves_of_each(
        self, runners: Sequence[Runner], draws: Sequence[Draw], paths: int, workers: Workers | None = None
    ) -> Curves:
        values, events, at_risk = self.estimates(runners, draws, paths, workers)
        if self.late_entry:
            # A group has no estimate before any of its people have entered.
            for of_draw, draw in zip(values, draws, strict=True):
                entered = runners[0].population.entered(draw.weights, len(self.timeline.times))
                of_draw[..., entered[:, self.timeline.kept] == 0] = np.nan
        return self.with_hazard_ratios(values, events, at_risk)

    def with_hazard_ratios(self, values: np.ndarray, events: np.ndarray, at_risk: np.ndarray) -> Curves:
        from bayes_gform.estimators.g_formula.hazard_ratio import hazard_ratios

        periods = np.array(list(self.timeline.periods.values()))
        ratios = [hazard_ratios(events, at_risk, reference, periods) for reference in self.references]
        return Curves(values, np.concatenate(ratios, axis=-1))

    def estimates(
        self, runners: Sequence[Runner], draws: Sequence[Draw], paths: int, workers: Workers | None
    ) -> Estimates:
        population = runners[0].population
        blocks = population.blocks(paths)
        bins = self.smoothing_bins

        def tallied(plan: Plan, runner: Runner) -> list[np.ndarray]:
            sums = []
            means = []
            quantiles = []
            # Histograms are large, so each is read and dropped before the next draw's is made.
            for totals in _run(runner.with_bins(bins) if bins else runner, draws, paths, blocks, workers):
                sums.append(totals.sums)
                means.append(totals.means)
                quantiles.append(quantiles_of(plan, totals.histograms, smoothed=bool(bins)))
            return [np.array(sums), np.array(means), np.array(quantiles)]

        group_weights = np.array([population.members @ draw.weights for draw in draws])
        return self.from_tallies(map(tallied, self.plans, runners), group_weights * paths)

    def empty_estimates(self, draws: int, groups: int) -> Estimates:
        regimes = len(self.plans)
        values = np.empty((draws, len(self.quantities), regimes, groups, len(self.timeline.kept)))
        events = np.empty((draws, len(self.plans[0].at_risk), regimes, groups, len(self.timeline.times)))
        return values, events, np.empty_like(events)

    def from_tallies(self, by_regime: Iterable[Iterable[np.ndarray]], sizes: np.ndarray) -> Estimates:
        """From each regime's sums, means and quantiles, by draw. ``sizes`` weighs the paths, by draw and group."""
        values, events, at_risk = self.empty_estimates(*sizes.shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            for regime, (plan, (sums, means, quantiles)) in enumerate(zip(self.plans, by_regime, strict=True)):
                slots = plan.program.slots
                shares = sums / sizes[:, :, None, None]
                for place, (quantity, tally) in enumerate(plan.tallies.items()):
                    if tally.kind == "sum":
                        added = tally.pooled.increments(sums, slots) if tally.pooled else shares[..., slots[tally]]
                        values[:, place, regime] = self._accumulated(quantity, added)
                    elif tally.kind == "mean":
                        values[:, place, regime] = means[..., slots[tally], 0] / means[..., slots[tally], 1]
                    else:
                        values[:, place, regime] = quantiles[:, place]
                for place, (quantity, tally) in enumerate(plan.at_risk.items()):
                    events[:, place, regime] = shares[..., slots[plan.tallies[quantity]]]
                    at_risk[:, place, regime] = shares[..., slots[tally]]
        return values, events, at_risk

    def _accumulated(self, quantity: Quantity, added: np.ndarray) -> np.ndarray:
        """A risk, a total or a restricted mean at the kept times, from what each interval adds to it."""
        if MEASURE_KINDS[quantity.measure].is_time:
            added = added * self.timeline.widths
        return np.cumsum(added, axis=-1)[..., self.timeline.kept]


def quantiles_of(plan: Plan, histograms: np.ndarray, smoothed: bool = False) -> np.ndarray:
    """By quantity, group and kept time; 0 for the quantities that are not quantiles."""
    from bayes_gform.estimators.g_formula.quantiles import read_quantiles, read_smoothly

    read = read_smoothly if smoothed else read_quantiles
    quantiles = np.zeros((len(plan.tallies), *histograms.shape[:2]))
    if not histograms.size:
        return quantiles
    for place, (quantity, tally) in enumerate(plan.tallies.items()):
        if tally.kind == "histogram":
            standardised = read(histograms, plan.program.slots[tally], quantity.q or 0.5)
            quantiles[place] = tally.centre + tally.scale * standardised
    return quantiles


def _run(
    runner: Runner, draws: Sequence[Draw], paths: int, blocks: np.ndarray, workers: Workers | None
) -> Iterator["Totals"]:
    if workers is None:
        yield from runner.run_each(draws, paths, blocks)
        return

    def run_part(draw: Draw, part: np.ndarray) -> "Totals":
        return runner.run(draw, paths, part)

    parts = np.array_split(blocks, min(16, len(blocks)))
    for draw in draws:
        yield functools.reduce(_added, workers.map(run_part, draw, parts))


def _added(first: "Totals", second: "Totals") -> "Totals":
    return type(first)(*(a + b for a, b in zip(first, second, strict=True)))
