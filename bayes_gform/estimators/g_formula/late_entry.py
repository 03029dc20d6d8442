"""What a risk means when people enter at different times, and when it is easily misread.

Each hazard is pooled over the paths that have entered, weighted by their survival since entry. A summed count is drawn
for the whole interval of entry, so its lag is slightly large in the next. A bootstrap replicate without the earliest
entrants has no risks, restricted means or totals, since they would count from a later time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_gform.cohort.population import Group, Population
from bayes_gform.estimators.g_formula.timeline import Timeline
from bayes_gform.formulas.nodes import HISTORY_OPS, Node, walk
from bayes_gform.inference.problem import Problem
from bayes_gform.regimes.influence import affected_by, model_inputs, outcome_inputs, used_by, with_followed
from bayes_gform.runtime.errors import StudyError, first_few
from bayes_gform.runtime.findings import Finding
from bayes_gform.study.regime import Strategy

FEWEST_ENTERED = 30
"""Fewer people than this are few, unless they are a tenth of all who ever enter."""

_CODE = "late-entry-history"


def _is_running(node: Node) -> bool:
    return node.op in (*HISTORY_OPS, "recursion") and node.op != "baseline"


@dataclass(frozen=True)
class LateEntry:
    """``entered`` counts those who have entered so far, by group and interval."""

    problem: Problem
    timeline: Timeline
    groups: Sequence[Group]
    entered: np.ndarray

    @classmethod
    def of(cls, problem: Problem, timeline: Timeline, groups: Sequence[Group], population: Population) -> "LateEntry":
        entered = population.entered(population.weights > 0, len(timeline.times))
        for group in (group for group, counts in zip(groups, entered, strict=True) if not counts[-1]):
            raise StudyError(
                f"Nobody in the group '{group.label}' has entered by {problem.cohort.time_name} "
                f"{timeline.times[-1]:g}, where the simulation ends. Give a later horizon, or change the group."
            )
        return cls(problem, timeline, groups, entered)

    @property
    def counts_from(self) -> list[float]:
        """For each group, the start of the first interval that any of its people are in."""
        return self.timeline.starts[(self.entered > 0).argmax(axis=1)].tolist()

    def about(self) -> dict[str, Any]:
        return {
            "counts_from": self.counts_from[0],
            "by_group": {group.label: time for group, time in zip(self.groups, self.counts_from, strict=True)},
            "entered": self.entered[0, self.timeline.kept].astype(int).tolist(),
        }

    def note(self) -> str:
        start = self._at(self.counts_from[0])
        blank = " Earlier times have no estimate." if not self.entered[0, 0] else ""
        return (
            f"People enter late, so risks count from {start}, for someone free of events then.{blank} They are those "
            "of a population that starts each regime at the cohort's own times of entry, and not of one that followed "
            f"it from {start}."
        )

    def warnings(self, strategies: Sequence[Strategy]) -> list[Finding]:
        return [
            Finding.warning(_CODE, each)
            for each in (*self._through_history(strategies), *self._outlasting(), *self._few())
        ]

    def _at(self, time: float) -> str:
        return f"{self.problem.cohort.time_name} {time:g}"

    def _through_history(self, strategies: Sequence[Strategy]) -> list[str]:
        problem, routes = self.problem, dict[str, None]()
        outcomes = outcome_inputs(problem)
        running = list(filter(_is_running, walk(outcomes)))
        used, remembered = used_by(problem, outcomes), used_by(problem, running)
        for targets in dict.fromkeys(strategy.targets for strategy in strategies if strategy.targets):
            routes |= dict.fromkeys(f"the past of '{name}'" for name in targets if name in remembered)
            affected = affected_by(problem, targets)
            relaying = (name for name in sorted(affected & used) if name in remembered or self._relays(name, affected))
            routes |= dict.fromkeys(f"'{name}'" for name in relaying)
        if not routes:
            return []
        return [
            f"The regimes act through {first_few(list(routes))}, so the risk depends on how long people have followed "
            "them, and each person starts at their own entry. The estimates are not the risks had everyone followed a "
            f"regime from {self._at(self.counts_from[0])}. For an effect that counts from the regime's start, use "
            "the time since entry as the time, and the time of entry as a covariate."
        ]

    def _relays(self, name: str, affected: set[str]) -> bool:
        """Not so a count that is itself the outcome, and that follows from its own interval's treatment alone."""
        problem, family = self.problem, self.problem.family(name)
        own = with_followed(problem, model_inputs(family) if family.model.when else family.inputs)
        others = [root for each in problem.families if each is not family for root in model_inputs(each)]
        has_a_past = family.model.absorbing or any(map(_is_running, walk(own)))
        return has_a_past or bool(affected & used_by(problem, own)) or name in used_by(problem, others)

    def _outlasting(self) -> list[str]:
        simulated, observed = int((self.entered[0] > 0).sum()), int(self.problem.cohort.history.step.max()) + 1
        if simulated <= observed:
            return []
        last = self.timeline.times[len(self.timeline.times) - simulated + observed - 1]
        return [
            f"The earliest entrants are simulated for {simulated} intervals, and nobody was followed for more than "
            f"{observed}. After {self._at(last)}, the estimates take the models to hold for longer since entry than "
            f"the data show. To stay within the data, write horizon = {last:g} under [simulation]."
        ]

    def _few(self) -> list[str]:
        starts, found, enough_from = self.timeline.starts, [], 0
        for group, counts, start in zip(self.groups, self.entered, self.counts_from, strict=True):
            first, enough = (counts > 0).argmax(), (counts >= min(FEWEST_ENTERED, counts[-1] / 10)).argmax()
            whose = "" if group is self.groups[0] else f" of the group '{group.label}'"
            if start > self.counts_from[0]:
                found.append(f"nobody{whose} has entered before {self._at(start)}, so its risk counts only from then")
            elif enough > first:
                found.append(f"only {counts[enough - 1]:.0f}{whose} have entered before {self._at(starts[enough])}")
            enough_from = max(enough_from, int(enough))
        if not found:
            return []
        return [
            f"Few people stand for the first intervals: {'; '.join(found[:3])}. Their hazards are part of every later "
            f"risk. To count from {self._at(starts[enough_from])}, write start = "
            f"{self.timeline.times[enough_from]:g} under [data]."
        ]
