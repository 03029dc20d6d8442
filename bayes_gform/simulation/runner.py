"""Runs one regime's program for one draw."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_gform.errors import SimulationError
from bayes_gform.simulation.assembly import Program
from bayes_gform.simulation.instructions import BINS, LANES
from bayes_gform.simulation.population import Population
from bayes_gform.workers import stop_if_cancelled

if TYPE_CHECKING:
    from bayes_gform.simulation.machine import Totals

# Instructions for one call of the kernel: about a tenth of a second, after which Ctrl-C is heard.
_WORK_A_CALL = 5e8


@dataclass(frozen=True)
class Draw:
    """One set of coefficients, with the weights of the people and the key of the random numbers that go with it."""

    coefficients: Mapping[str, np.ndarray]
    weights: np.ndarray
    key: int


class Runner:
    def __init__(self, program: Program, population: Population, times: np.ndarray, time_name: str) -> None:
        self.program, self.population, self.times, self.time_name = program, population, times, time_name
        self.inputs = population.at_baseline(program.inputs)
        self._counts = {kind: program.count(kind) for kind in ("sum", "mean", "histogram", "record")}
        self._blocks_a_call = int(_WORK_A_CALL / (LANES * len(times) * (program.cost + 1))) + 1

    def run(self, draw: Draw, paths: int, blocks: np.ndarray) -> "Totals":
        """Weighted sums over the paths of ``blocks``."""
        from bayes_gform.simulation import machine
        from bayes_gform.vectormath import aligned

        program, population, counts = self.program, self.population, self._counts
        code = machine.Code(*program.arrays)
        groups, steps, kept = len(population.members), len(self.times), int(code.kept_index.max()) + 1
        totals = machine.Totals(
            np.zeros((groups, steps, counts["sum"])),
            np.zeros((groups, kept, counts["mean"], 2)),
            np.zeros((groups, kept, counts["histogram"], BINS, 2)),
            np.zeros((steps, len(program.checks)), dtype=bool),
            np.zeros((counts["record"], population.size * paths, steps)),
        )
        registers = aligned((program.registers, LANES), np.float64)
        registers[list(program.constants)] = np.array(list(program.constants.values()))[:, None]
        work = machine.Workspace(
            registers, np.zeros((2, LANES), np.int64), np.zeros((2, LANES), np.uint64), np.zeros(3, np.int64)
        )
        places, columns, factors = program.terms
        coefficients = np.concatenate([np.zeros(0), *(draw.coefficients[key] for key in program.keys)])
        with np.errstate(invalid="ignore"):
            weights = np.bincount(places, factors * coefficients[columns], steps * len(code.atoms))
        weights = weights.astype(float, copy=False).reshape(steps, len(code.atoms))
        for start in range(0, len(blocks), self._blocks_a_call):
            stop_if_cancelled()
            people = machine.People(
                self.inputs,
                population.order,
                blocks[start : start + self._blocks_a_call],
                population.groups_of_cell,
                paths,
            )
            work.position[:] = 0
            while (paused := machine.run(code, people, weights, draw.weights, np.uint64(draw.key), totals, work)) >= 0:
                callback, operands = program.callbacks[paused]
                registers[code.instructions[paused, 1]] = callback([registers[each] for each in operands], LANES)
        if totals.failures.any():
            step, check = np.argwhere(totals.failures)[0]
            raise SimulationError(
                f"{program.checks[check]}. This happens at {self.time_name} {self.times[step]:g}, under the regime '{program.regime}'."
            )
        return totals
