"""The rows of the data over which a population's starts are followed.

Without trials, each person is one start, and each row is followed once. In sequential trials a row can belong to many
trials. The estimators read both through ``FollowedRows``, a stretch at a time, so that no table is ever stacked.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.population import Population
from bayes_gform.formulas.history import History
from bayes_gform.formulas.nodes import Node


@dataclass(frozen=True)
class Stretch:
    """Pairs of a start and a row of the cohort on which it is followed.

    A cell is one person in one interval of follow-up, and is numbered as a row of the cohort is. Without trials it is
    the row itself. With them, a stretch holds a single interval of follow-up, its ``step``.
    """

    rows: np.ndarray
    starts: np.ndarray
    cells: np.ndarray
    step: int | None = None

    def take(self, chosen: np.ndarray) -> "Stretch":
        return Stretch(self.rows[chosen], self.starts[chosen], self.cells[chosen], self.step)


RowValues = Callable[[Stretch], np.ndarray]
"""A number for each pair of a whole stretch. It may depend on the start as well as on the row."""

OnCohort = Callable[[Cohort], Sequence[np.ndarray]]
"""Gives columns over the rows of a cohort."""

WeightedRows = Iterable[tuple[Stretch, np.ndarray]]
"""Stretches, or parts of them, each with its weights."""


def by_row(values: np.ndarray) -> RowValues:
    """Values that depend on the cohort's row alone."""
    return lambda stretch: values[stretch.rows]


@dataclass(frozen=True)
class Products:
    """On a stretch: each factor of a weight, and the product of them all over the start's ``earlier`` intervals."""

    stretch: Stretch
    factors: Mapping[str, np.ndarray]
    earlier: np.ndarray

    def through(self, names: Iterable[str]) -> np.ndarray:
        """The product up to a point in the interval at which these factors have come in."""
        product = self.earlier
        for name in names:
            product = product * self.factors[name]
        return product


class FollowedRows(ABC):
    """The first ``steps`` intervals of follow-up.

    Over the cohort's rows, ``is_followed`` marks those that any start reaches, ``is_cell`` those that number a cell,
    and ``interval`` gives each cell's interval of follow-up.
    """

    is_followed: np.ndarray
    is_cell: np.ndarray
    interval: np.ndarray

    def __init__(self, population: Population, steps: int) -> None:
        self.population = population
        self.cohort = population.cohort
        self.steps = steps
        self.is_left_truncated = self.cohort.enters_late and not population.has_trials
        self.is_last_row = np.append(self.cohort.history.starts_person[1:], True)

    @abstractmethod
    def stretches(self) -> Iterator[Stretch]:
        """Every pair once, with each start's in order of time."""

    def evaluate(self, function: OnCohort, graphs: Sequence[Node]) -> list[RowValues]:
        """The columns that a function gives on a cohort's rows. It reads ``graphs``, which may count from a start."""
        return [by_row(column) for column in function(self.cohort)]

    @abstractmethod
    def products(self, factors: Mapping[str, RowValues]) -> Iterable[Products]:
        """The running product of factors that are named by their models. It can be gone through more than once."""

    @abstractmethod
    def by_cell(
        self, weighted: WeightedRows, columns: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The cells that these pairs fall in, the weight of each, and each column's weighted mean in it."""

    def counts(self, model: str, stretch: Stretch) -> bool:
        """Whether a model's turn is part of follow-up on a stretch, and not of the history before a start."""
        return True

    def lengths(self, steps: int) -> np.ndarray:
        """In how many of the first ``steps`` intervals of follow-up each start is observed."""
        population = self.population
        last_rows = np.flatnonzero(self.is_last_row)[population.person]
        return np.maximum(np.minimum(last_rows - population.rows + 1, steps - population.entry), 0)

    def is_exit(self, stretch: Stretch) -> np.ndarray:
        """Whether a pair is its start's last."""
        return self.is_last_row[stretch.rows] | (self.interval[stretch.cells] == self.steps - 1)


class CohortRows(FollowedRows):
    """Each person is followed once, from their entry. One stretch holds them all."""

    def __init__(self, population: Population, steps: int) -> None:
        super().__init__(population, steps)
        history = self.cohort.history
        self.interval = self.cohort.interval
        self.is_followed = (history.step >= 0) & (self.interval < steps)
        self.is_cell = self.is_followed
        rows = np.flatnonzero(self.is_followed)
        self._whole = Stretch(rows, history.person[rows], rows)

    def stretches(self) -> Iterator[Stretch]:
        yield self._whole

    def products(self, factors: Mapping[str, RowValues]) -> Iterable[Products]:
        rows = self._whole.rows
        values = {name: factor(self._whole) for name, factor in factors.items()}
        if not values:
            return [Products(self._whole, values, np.ones(len(rows)))]
        combined = np.ones(len(self.cohort.history))
        combined[rows] = np.prod(list(values.values()), axis=0)
        earlier = product_before(self.cohort.history, combined)
        return [Products(self._whole, values, earlier[rows])]

    def by_cell(
        self, weighted: WeightedRows, columns: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        ((stretch, weights),) = weighted
        return stretch.cells, weights, [column[stretch.rows] for column in columns]


def product_before(history: History, factor: np.ndarray) -> np.ndarray:
    """The product over each person's earlier rows, from baseline on."""
    product = np.ones(len(history))
    for rows in history.rows_by_step[1:]:
        product[rows] = product[rows - 1] * factor[rows - 1]
    return product
