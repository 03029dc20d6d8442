"""Runs one regime's program for one draw."""

import copy
import itertools
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from bayes_gform.estimators.g_formula.blocks import BlockedPopulation
from bayes_gform.estimators.g_formula.compiler.assembly import Program
from bayes_gform.estimators.g_formula.compiler.instructions import BINS, LANES, Op
from bayes_gform.estimators.g_formula.summands import Summands
from bayes_gform.learners.learned import Prediction
from bayes_gform.learners.training import Trained
from bayes_gform.runtime.errors import SimulationError
from bayes_gform.runtime.workers import stop_if_cancelled

if TYPE_CHECKING:
    from bayes_gform.estimators.g_formula.compiler.machine import ByBlock, Code, People, Totals, Workspace

# Instructions for one call of the kernel: about a tenth of a second, after which Ctrl-C is heard.
_WORK_A_CALL = 5e8
_MOST_DRAWS_A_CALL = 16
# A forest takes as long to start predicting as to predict a thousand rows, so it is given many blocks at once.
_BLOCKS_FOR_A_LEARNER = 128
# So many repay a call of a rule in Python, and their registers still fit the processor's second cache.
_BLOCKS_FOR_A_RULE = 32
# Writing the code holds the interpreter, so two threads would take twice as long over it as one.
_WRITING_CODE = threading.Lock()


@dataclass(frozen=True)
class Draw:
    """One set of coefficients, with the weights of the people and the key of the random numbers that go with it.

    A bootstrap replicate has its own ``learners`` too, by variable.
    """

    coefficients: Mapping[str, np.ndarray]
    weights: np.ndarray
    key: int
    learners: Mapping[str, Trained] = field(default_factory=dict)


class Runner:
    def __init__(
        self, program: Program, population: BlockedPopulation, times: np.ndarray, time_name: str, brief: bool = False
    ) -> None:
        """``brief`` says that few paths will be run, so that the code is better compiled quickly than well."""
        self.brief, self.bins = brief, BINS
        self.program, self.population, self.times, self.time_name = program, population, times, time_name
        self.inputs = population.values(program.inputs)
        self.summands = Summands.of(program, population)
        self._counts = {kind: program.count(kind) for kind in ("sum", "mean", "histogram", "record")}
        self._blocks_a_call = int(_WORK_A_CALL / (LANES * len(times) * (program.cost + 1))) + 1
        self._compiled: list[tuple[Code, object]] = []

    def __getstate__(self) -> dict[str, object]:
        """Machine code means nothing in another process."""
        return vars(self) | {"_compiled": []}

    def on(self, part: BlockedPopulation) -> "Runner":
        """The same program, for a ``part`` of the people."""
        runner = copy.copy(self)
        runner.population, runner._compiled = part, self._compiled
        assert part.taken is not None
        runner.inputs = np.ascontiguousarray(self.inputs[:, part.taken])
        runner.summands = self.summands.take(part.taken)
        return runner

    def with_bins(self, bins: int) -> "Runner":
        """With few paths, clearing and reading fine histograms would take longer than running them."""
        runner = copy.copy(self)
        runner.bins, runner._compiled = bins, self._compiled
        return runner

    def _code(self) -> "Code":
        if not self._compiled:
            with _WRITING_CODE:
                self._compiled[:] = self._compiled or [self._written()]
        return self._compiled[0][0]

    def _written(self) -> tuple["Code", object]:
        """The code, and the functions that must stay alive beside their addresses."""
        from bayes_gform.estimators.g_formula.compiler import machine
        from bayes_gform.estimators.g_formula.compiler.fusing import fuse

        program, fused = self.program, fuse(self.program, self.brief)
        is_rare = np.isin(program.instructions[:, 0], (Op.GAMMA, Op.POISSON, Op.TRUNCATED_NORMAL))
        functions = [*fused.functions, *([machine.rare_draws()] if is_rare.any() else [])]
        addresses = np.array([function.address for function in functions], dtype=np.uint64)
        keys = machine.interval_keys(program.streams, len(program.times))
        tables = program.times, keys, program.streams, program.strides, program.kept_index
        return machine.Code(fused.instructions, fused.sections, addresses, *tables), functions

    def run(self, draw: Draw, paths: int, blocks: np.ndarray) -> "Totals":
        """Weighted sums over the paths of ``blocks``."""
        return next(self.run_each([draw], paths, blocks))

    def run_by_block(
        self, draw: Draw, paths: int, blocks: np.ndarray, thresholds: np.ndarray
    ) -> tuple["Totals", "ByBlock"]:
        """Also each block's own totals. ``ByBlock`` describes the ``thresholds``."""
        from bayes_gform.estimators.g_formula.compiler.machine import ByBlock

        tallies = np.zeros((len(blocks), len(self.times), self._counts["sum"] + 2 * self._counts["mean"]))
        by_block = ByBlock(tallies, np.zeros((len(blocks), *thresholds.shape)), thresholds)
        return next(self.run_each([draw], paths, blocks, by_block)), by_block

    def run_each(
        self, draws: Sequence[Draw], paths: int, blocks: np.ndarray, by_block: "ByBlock | None" = None
    ) -> Iterator["Totals"]:
        from bayes_gform.estimators.g_formula.compiler import machine
        from bayes_gform.estimators.g_formula.compiler.fusing import LANES_A_TURN

        program, population = self.program, self.population
        # A rule in Python is given every lane, so the spare ones must hold real values too.
        step = LANES if program.callbacks else LANES_A_TURN
        has_learner = any(isinstance(callback, Prediction) for callback, _ in program.callbacks.values())
        if program.callbacks:
            parts = _in_step(blocks, _BLOCKS_FOR_A_LEARNER if has_learner else _BLOCKS_FOR_A_RULE)
            work = self._workspace(max((part.stop - part.start for part in parts), default=0))
        else:
            parts = [slice(start, start + self._blocks_a_call) for start in range(0, len(blocks), self._blocks_a_call)]
            work = self._workspace(1)
        # Mirrored paths cancel much of each other's noise. Those that the user is given must be independent.
        how = population.groups_of_cell, paths, not self._counts["record"], step
        tallies, below, thresholds = by_block or (np.zeros((0,) * rank) for rank in (3, 5, 4))
        calls = [
            (
                machine.People(self.inputs, self.summands.arrays, population.order, blocks[part], *how),
                machine.ByBlock(tallies[part], below[part], thresholds),
            )
            for part in parts
        ]
        # A call that is too short holds the interpreter for longer than it runs, so threads would gain nothing.
        at_once = int(np.clip(self._blocks_a_call // max(len(blocks), 1), 1, _MOST_DRAWS_A_CALL))
        if program.callbacks or self._counts["histogram"] or self._counts["record"]:
            at_once = 1
        for first in range(0, len(draws), at_once):
            totals = self._totals(draws[first : first + at_once], paths, calls, work)
            if totals.failures.any():
                _, step, check = np.argwhere(totals.failures)[0]
                raise SimulationError(
                    f"{program.checks[check]}. This happens at {self.time_name} {self.times[step]:g}, "
                    f"under the regime '{program.regime}'."
                )
            yield from map(machine.Totals._make, zip(*totals, strict=True))

    def _totals(
        self, draws: Sequence[Draw], paths: int, calls: list[tuple["People", "ByBlock"]], work: "Workspace"
    ) -> "Totals":
        """With a first axis for the draws."""
        from bayes_gform.estimators.g_formula.compiler import machine

        code, population, counts = self._code(), self.population, self._counts
        groups, steps, kept = len(population.members), len(self.times), int(code.kept_index.max()) + 1
        totals = machine.Totals(
            np.zeros((len(draws), groups, steps, counts["sum"])),
            np.zeros((len(draws), groups, kept, counts["mean"], 2)),
            np.zeros((len(draws), groups, kept, counts["histogram"], self.bins, 2)),
            np.zeros((len(draws), steps, len(self.program.checks)), dtype=bool),
            np.zeros((len(draws), counts["record"], population.size * paths, steps)),
        )
        person_weights = np.array([draw.weights for draw in draws], dtype=float)
        keys = np.array([draw.key for draw in draws], dtype=np.uint64)
        stacked = machine.Draws(self._term_weights(draws), person_weights, keys)
        for people, by_block in calls:
            work.position[:] = 0
            work.tallied[:, 0] = np.inf
            while True:
                stop_if_cancelled()
                status = machine.run(code, people, stacked, totals, by_block, work)
                if status == machine.FINISHED:
                    break
                target, place = code.instructions[status, 1:3].tolist()
                self._call_back(place, target, work.registers[: len(people.blocks)], draws[0])
        return totals

    def _workspace(self, spaces: int) -> "Workspace":
        from bayes_gform.estimators.g_formula.compiler.machine import Workspace
        from bayes_gform.runtime.vectormath import aligned

        program = self.program
        registers = aligned((spaces, program.registers, LANES), np.float64)
        registers[:, list(program.constants)] = np.array(list(program.constants.values()))[:, None]
        lanes = np.zeros((spaces, 3, LANES), np.int64)
        keys = aligned((spaces, 4, LANES), np.uint64)
        tallied = np.zeros((spaces, 1 + self._counts["sum"] + 2 * self._counts["mean"]))
        return Workspace(registers, lanes, keys, np.zeros(3, np.int64), tallied)

    def _call_back(self, place: int, target: int, registers: np.ndarray, draw: Draw) -> None:
        callback, operands = self.program.callbacks[place]
        arrays, size = [registers[:, each].ravel() for each in operands], len(registers) * LANES
        if isinstance(callback, Prediction):
            values = callback(arrays, size, draw.learners.get(callback.trained.name))
        else:
            values = callback(arrays, size)
        registers[:, target] = np.broadcast_to(values, size).reshape(-1, LANES)

    def _term_weights(self, draws: Sequence[Draw]) -> np.ndarray:
        """By draw, the cohort's interval and linear term."""
        from bayes_gform.estimators.g_formula.compiler.machine import add_terms

        program = self.program
        weights = np.zeros((len(draws), len(program.times), len(program.atoms)))
        by_model = (np.array([draw.coefficients[key] for draw in draws]) for key in program.keys)
        coefficients = np.hstack([np.zeros((len(draws), 0)), *by_model])
        add_terms(*program.terms, coefficients, weights.reshape(len(draws), -1))
        return weights


def _in_step(blocks: np.ndarray, most: int) -> list[slice]:
    """Runs of blocks with the same origin and first interval, which therefore pause together."""
    changes = np.flatnonzero(np.diff(blocks[:, -2:], axis=0).any(axis=1)) + 1
    runs = itertools.pairwise([0, *changes, len(blocks)])
    return [slice(first, min(first + most, stop)) for start, stop in runs for first in range(start, stop, most)]
