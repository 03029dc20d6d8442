"""Sorts a population's starts into the blocks of lanes that the machine runs together."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bayes_gform.cohort.population import Population
from bayes_gform.estimators.g_formula.compiler.instructions import LANES
from bayes_gform.formulas.nodes import Node, rewritten, var
from bayes_gform.regimes.regime_graph import UNDER_REFERENCE
from bayes_gform.runtime.workers import generator

_MOST_STARTS = 100_000
_STARTS_A_PERSON = 3
_FEWEST_SAMPLED = 20_000


@dataclass(frozen=True, eq=False)
class BlockedPopulation(Population):
    """Starts with the same groups, origin and entry form a cell, and a block of lanes stays within one cell.

    A ``part`` knows which starts were ``taken`` from the whole.
    """

    taken: np.ndarray | None = None

    @classmethod
    def sorting(cls, population: Population) -> "BlockedPopulation":
        return cls(**{field.name: getattr(population, field.name) for field in fields(Population)})

    def thinned(self, seed: int) -> "BlockedPopulation":
        """Where trials are very many, a sample of them, so that the work grows with the people and not the trials.

        Among the trials of each combination of groups, one is drawn from each run of neighbours, and weighted by the
        run's length. That is unbiased. The bootstrap of people takes in the little variance that it adds.
        """
        most = max(_MOST_STARTS, _STARTS_A_PERSON * self.cohort.people)
        if self.size <= most:
            return self
        rng = generator(seed, "sample of trials")
        order = np.lexsort(self.members)
        members = self.members[:, order]
        combinations = np.split(order, np.flatnonzero((members[:, 1:] != members[:, :-1]).any(axis=0)) + 1)
        run_length = np.zeros(self.size)
        for starts in combinations:
            runs = min(len(starts), max(most // len(combinations), _FEWEST_SAMPLED))
            bounds = np.arange(runs + 1) * len(starts) // runs
            run_length[starts[rng.integers(bounds[:-1], bounds[1:])]] = np.diff(bounds)
        chosen = np.flatnonzero(run_length)
        return self.part(chosen, self.weights[chosen] * run_length[chosen], self.members[:, chosen])

    def part(self, starts: np.ndarray, weights: np.ndarray, members: np.ndarray) -> "BlockedPopulation":
        """Some of the starts, for ``Runner.on``, in groups of their own. One may be taken more than once."""
        return replace(
            self,
            rows=self.rows[starts],
            weights=weights,
            members=members,
            origin=self.origin[starts],
            entry=self.entry[starts],
            taken=starts,
        )

    def values(self, nodes: Sequence[Node]) -> np.ndarray:
        """Until the start, the two histories of a mediation's regime are both the observed one."""

        def as_observed(node: Node) -> Node:
            return var(node.value.removeprefix(UNDER_REFERENCE)) if node.op == "var" else node

        return super().values([rewritten(node, as_observed) for node in nodes])

    @functools.cached_property
    def _cell_keys(self) -> np.ndarray:
        return np.vstack([self.members, self.origin, self.entry]).astype(np.int32)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The starts, cell by cell."""
        return np.lexsort(self._cell_keys)

    @functools.cached_property
    def _cell_bounds(self) -> np.ndarray:
        """Where each cell begins in ``order``, and then where the last ends."""
        keys = self._cell_keys[:, self.order]
        changes = np.flatnonzero((keys[:, 1:] != keys[:, :-1]).any(axis=0)) + 1
        return np.concatenate([[0], changes, [self.size]])

    @property
    def cells(self) -> list[np.ndarray]:
        """The starts of each."""
        return np.split(self.order, self._cell_bounds[1:-1])

    @functools.cached_property
    def strata(self) -> list[list[np.ndarray]]:
        """The cells, with those together that differ only in when their trials start."""
        strata: dict[tuple[bytes, int], list[np.ndarray]] = {}
        for cell in self.cells:
            key = (self.members[:, cell[0]].tobytes(), int(self.entry[cell[0]]))
            strata.setdefault(key, []).append(cell)
        return list(strata.values())

    @functools.cached_property
    def groups_of_cell(self) -> np.ndarray:
        """A row for each cell: the number of its groups, and then their indices."""
        table = np.zeros((len(self._cell_bounds) - 1, len(self.members) + 1), dtype=np.int64)
        for row, start in zip(table, self.order[self._cell_bounds[:-1]], strict=True):
            groups = np.flatnonzero(self.members[:, start])
            row[0] = len(groups)
            row[1 : len(groups) + 1] = groups
        return table

    def blocks(self, paths: int, by_person: bool = False) -> np.ndarray:
        """A row for each block: where its cell begins in ``order``, its first lane there, its lanes in use, the cell,
        its origin, and the cohort's interval in which its paths begin.

        With ``by_person``, a block holds one start's paths. They must then divide equally among the blocks they need.
        """
        lanes = paths // -(-paths // LANES) if by_person else LANES
        paths_by_cell = np.diff(self._cell_bounds) * paths
        blocks_by_cell = -(-paths_by_cell // lanes)
        cell = np.repeat(np.arange(len(blocks_by_cell)), blocks_by_cell)
        first_block = np.cumsum(blocks_by_cell) - blocks_by_cell
        first_lane = (np.arange(len(cell)) - first_block[cell]) * lanes
        used = np.minimum(paths_by_cell[cell] - first_lane, lanes)
        place = self._cell_bounds[cell]
        start = self.order[place]
        origin = self.origin[start]
        return np.column_stack([place, first_lane, used, cell, origin, origin + self.entry[start]]).astype(np.int64)
