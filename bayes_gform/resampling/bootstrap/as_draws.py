"""Replicates that differ only in their coefficients and counts, simulated as a posterior's draws are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.noise import control_variate
from bayes_gform.estimators.g_formula.runner import Draw
from bayes_gform.estimators.g_formula.simulator import Simulator
from bayes_gform.resampling.bootstrap.replicates import counts_of, counts_of_starts


def can_be_draws(simulator: Simulator, replicates: int) -> bool:
    """Whether the control variate may serve, and the simulation is long enough for it to matter."""
    problem = simulator.problem
    # With late entry, a replicate may have nobody in the first intervals, and so other times than the cohort.
    if problem.imputes or problem.sets > 1 or problem.learned or simulator.late_entry:
        return False
    is_long = simulator.cost * replicates > control_variate.CHEAP_WORK / 4
    return is_long and control_variate.is_suited(simulator, replicates)


@dataclass(frozen=True)
class ReplicateSource(DrawSource):
    """``numbers`` are those of the replicates that could be fitted."""

    numbers: np.ndarray

    @classmethod
    def of_replicates(cls, simulator: Simulator, coefficients: np.ndarray, numbers: np.ndarray) -> "ReplicateSource":
        """``coefficients`` has a row for each replicate, with the predictors end to end."""
        columns = np.split(coefficients, np.cumsum(list(simulator.widths.values()), dtype=int), axis=1)[:-1]
        named = dict(zip(simulator.widths, columns, strict=True))
        return cls(simulator, named, np.zeros(len(numbers), int), simulator.problem.seed, False, numbers)

    def _counts(self, index: int) -> np.ndarray:
        number = int(self.numbers[index])
        of_people = counts_of(self.simulator.problem.cohort, self.seed, number)
        return counts_of_starts(self.simulator.starts, of_people, self.seed, number)

    def multipliers(self, index: int, span: int) -> Iterator[np.ndarray]:
        # Every replicate's are held at once. Nobody is drawn 128 times.
        starts = self.simulator.starts
        counts = np.zeros(starts.people, np.int8)
        counts[starts.person] = self._counts(index)
        yield from (counts[start : start + span] for start in range(0, len(counts), span))

    def draw(self, index: int, repeat: int = 0) -> Draw:
        draw = super().draw(index, repeat)
        return replace(draw, weights=draw.weights * self._counts(index))
