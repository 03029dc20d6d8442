"""The people's own values that a program's ``person_sums`` add up, without their zeros."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_gform.estimators.g_formula.blocks import BlockedPopulation
from bayes_gform.estimators.g_formula.compiler.assembly import Program

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NO_ARRAYS = np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0)


@dataclass(frozen=True)
class Summands:
    """``matrix`` has a row for each sum and start, the sums one after another, and a column for each linear term."""

    matrix: "csr_array | None"
    sums: int = 0

    @classmethod
    def of(cls, program: Program, population: BlockedPopulation) -> "Summands":
        if not program.person_sums:
            return cls(None)
        from scipy.sparse import csr_array, vstack

        distinct = {graphs for _, graphs in program.person_sums}
        by_graphs = {graphs: csr_array(population.values(graphs).T) for graphs in distinct}
        shape = population.size, len(program.atoms)
        by_sum = []
        for first_term, graphs in program.person_sums:
            values = by_graphs[graphs]
            by_sum.append(csr_array((values.data, values.indices + first_term, values.indptr), shape=shape))
        return cls(vstack(by_sum, format="csr"), len(by_sum))

    def take(self, starts: np.ndarray) -> "Summands":
        if self.matrix is None:
            return self
        rows = np.arange(self.matrix.shape[0]).reshape(self.sums, -1)[:, starts]
        return Summands(self.matrix[rows.ravel()], self.sums)

    @functools.cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each row begins, and each entry's term and value. One set of types spares compiling for another."""
        if self.matrix is None:
            return _NO_ARRAYS
        return self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.int32, copy=False), self.matrix.data

    def differ(self, other: "Summands") -> np.ndarray | bool:
        """Whether each start has other values there."""
        if self.matrix is None:
            return False
        return np.asarray(np.diff((self.matrix != other.matrix).indptr).reshape(self.sums, -1).any(axis=0))
