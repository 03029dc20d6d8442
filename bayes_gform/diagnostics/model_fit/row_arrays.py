"""Values by draw and fitted row, or by draw and person, labelled for ArviZ.

They are large: 2,000 draws of 100,000 rows take 1.6 GB. So each is computed when it is first read, as xarray does with
the variables of a file, and only for the draws that were selected.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_gform.inference.naming import safe_name
from bayes_gform.inference.problem import Problem
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import StudyError
from bayes_gform.runtime.workers import serial_algebra

ByDraw = Callable[[np.ndarray], Iterator[np.ndarray]]
"""Given rising draws, counted with the chains end to end, it yields the values of all rows under each."""

# The log likelihood of whole people has these names already.
_RESERVED = ("history", "person", "cluster")


@dataclass(frozen=True)
class RowLabels:
    """For a model of y: the variable ``y``, its dimension ``y_row``, and along that ``y_person`` and ``y_time``."""

    variable: str
    dimension: str
    coords: dict[str, Any]

    @classmethod
    def of(cls, problem: Problem, name: str, rows: np.ndarray) -> "RowLabels":
        cohort = problem.cohort
        taken = {*_RESERVED, *(safe_name(family.name) for family in problem.families)}

        def unused(label: str) -> str:
            while label in taken:
                label += "_"
            return label

        variable = safe_name(name)
        if variable in _RESERVED:
            variable = unused(variable)
        dimension = unused(f"{variable}_row")
        coords = {
            dimension: np.arange(len(rows)),
            unused(f"{variable}_person"): (dimension, np.asarray(cohort.ids)[cohort.history.person[rows]]),
            unused(f"{variable}_time"): (dimension, cohort.times[rows]),
        }
        return cls(variable, dimension, coords)

    def on_demand(self, by_draw: ByDraw, shape: tuple[int, int], dtype: type) -> xr.Variable:
        """``shape`` is that of the chains and draws."""
        return on_demand(self.variable, self.dimension, by_draw, (*shape, len(self.coords[self.dimension])), dtype)


def on_demand(name: str, dimension: str, by_draw: ByDraw, shape: tuple[int, int, int], dtype: type) -> xr.Variable:
    """An array by chain, draw and one more dimension. It keeps its values once they have been read."""
    lazy = indexing.LazilyIndexedArray(_OnDemand(name, by_draw, shape, np.dtype(dtype)))
    return xr.Variable(("chain", "draw", dimension), indexing.MemoryCachedArray(lazy))


@dataclass(frozen=True, eq=False)
class _OnDemand(BackendArray):
    name: str
    by_draw: ByDraw
    shape: tuple[int, int, int]
    dtype: np.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._computed)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_OnDemand":
        """ArviZ copies what it compares, and the cohort need not be copied with it."""
        return self

    def _computed(self, key: tuple[Any, ...]) -> np.ndarray:
        chains, draws, rows = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        wanted = np.add.outer(chains * self.shape[1], draws)
        count = wanted.size * rows.size
        if count > limits.ARVIZ_VALUES:
            step = 2 * count // limits.ARVIZ_VALUES
            raise StudyError(
                f"'{self.name}' has {count:,} values, and the limit is {limits.ARVIZ_VALUES:,}. "
                f"Keep fewer draws, as in idata.sel(draw=slice(None, None, {step}))."
            )
        values = np.empty(wanted.shape + rows.shape, self.dtype)
        distinct = np.unique(wanted)
        with serial_algebra():
            for draw, by_row in zip(distinct, self.by_draw(distinct), strict=True):
                values[wanted == draw] = by_row[key[2]]
        return values
