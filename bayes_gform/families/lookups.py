"""A wide design as look-ups: sets of columns that take few distinct values between them, each held once.

A category's indicators take one pattern of values for each level, and baseline covariates one for each person,
however they were centred, scaled or mixed. So a product with the design is one with a small table, and then an index.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

FEWEST_COLUMNS = 24
"""With fewer columns in look-ups, the plain products are as quick."""

_FEWEST_ROWS = 2000
_WIDE_TERM = 16
_LEAST_ROWS_A_PATTERN = 3
_NEIGHBOURS_COMPARED = 4000
# Equal rows that went through a product of matrices may differ in their last bits.
_ROUNDING = 1e-12
_FINGERPRINT_DECIMALS = 8


@dataclass(frozen=True)
class Lookup:
    """Those ``columns`` of the design are ``table[:, pattern]``."""

    columns: np.ndarray
    table: np.ndarray
    pattern: np.ndarray

    def cross_products(self, other: "Lookup", weights: np.ndarray) -> np.ndarray:
        """T C U', for the two tables T and U, where C sums the weights of the rows with each pair of patterns."""
        from scipy.sparse import csr_array

        if len(other.columns) > len(self.columns):
            return other.cross_products(self, weights).T
        shape = self.table.shape[1], other.table.shape[1]
        summed_weights = csr_array((weights, (self.pattern, other.pattern)), shape=shape)
        return np.asarray(self.table @ (summed_weights @ other.table.T))


@dataclass(frozen=True)
class FactoredDesign:
    """A design X, by column and row. The columns that are in none of the ``lookups`` have a pattern for each row."""

    lookups: tuple[Lookup, ...]
    rest: Lookup

    @property
    def parts(self) -> tuple[Lookup, ...]:
        return *self.lookups, self.rest

    @functools.cached_property
    def width(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def cost(self) -> int:
        """The multiplications in one product."""
        return sum(part.table.size for part in self.parts)

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        """b'X."""
        eta = coefficients[self.rest.columns] @ self.rest.table
        for lookup in self.lookups:
            eta += (coefficients[lookup.columns] @ lookup.table)[lookup.pattern]
        return np.asarray(eta)

    def gradient(self, slopes: np.ndarray) -> np.ndarray:
        """X s, from a slope for each row."""
        gradient = np.empty(self.width)
        gradient[self.rest.columns] = self.rest.table @ slopes
        for lookup in self.lookups:
            gradient[lookup.columns] = lookup.table @ np.bincount(lookup.pattern, slopes, lookup.table.shape[1])
        return gradient

    def cross_products(self, other: "FactoredDesign", weights: np.ndarray) -> np.ndarray:
        """X diag(weights) Z', with another design Z on the same rows."""
        products = np.empty((self.width, other.width))
        for (first, left), (second, right) in itertools.product(enumerate(self.parts), enumerate(other.parts)):
            if other is self and second < first:
                block = products[np.ix_(right.columns, left.columns)].T
            else:
                block = left.cross_products(right, weights)
            products[np.ix_(left.columns, right.columns)] = block
        return products

    @classmethod
    def plain(cls, design: np.ndarray) -> "FactoredDesign":
        return cls((), Lookup(np.arange(len(design)), design, np.arange(design.shape[1])))


def factored(design: np.ndarray, term_widths: Sequence[int]) -> FactoredDesign | None:
    """Nothing where that would save little. The terms only say where to look: every look-up is checked on every row."""
    width, row_count = design.shape
    if width < FEWEST_COLUMNS or row_count < _FEWEST_ROWS:
        return None
    is_left = np.ones(width, dtype=bool)
    lookups = []

    def attempt(columns: np.ndarray) -> None:
        lookup = _lookup(design, columns) if len(columns) else None
        if lookup is not None:
            lookups.append(lookup)
            is_left[columns] = False

    for start, stop in itertools.pairwise(np.cumsum([0, *term_widths])):
        if stop - start >= _WIDE_TERM:
            attempt(np.arange(start, stop))
    steady = _steady_columns(design, np.flatnonzero(is_left))
    if len(steady) >= _WIDE_TERM:
        attempt(steady)
    rest = np.flatnonzero(is_left)
    if width - len(rest) < FEWEST_COLUMNS:
        return None
    return FactoredDesign(tuple(lookups), Lookup(rest, design[rest], np.arange(row_count)))


def _steady_columns(design: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Those that seldom change from one row to the next, as a person's baseline covariates and lasting states do.

    If the k steadiest change between them at a share f of the rows, looking them up saves k (1 - f) products a row.
    """
    if not len(columns):
        return columns
    rows = np.random.default_rng(0).integers(1, design.shape[1], _NEIGHBOURS_COMPARED)
    changes = np.abs(design[np.ix_(columns, rows)] - design[np.ix_(columns, rows - 1)]) > _ROUNDING
    # Baseline covariates all change where the person does, so the columns that change there alone come first.
    is_new_person = changes.sum(axis=0) > changes.sum(axis=0).mean()
    steadiest = np.lexsort([changes.sum(axis=1), changes[:, ~is_new_person].sum(axis=1)])
    shares = np.logical_or.accumulate(changes[steadiest]).mean(axis=1)
    savings = np.arange(1, len(columns) + 1) * (1 - shares) * (shares * _LEAST_ROWS_A_PATTERN < 1)
    count = savings.argmax() + 1 if savings.any() else 0
    return np.sort(columns[steadiest[:count]])


def _lookup(design: np.ndarray, columns: np.ndarray) -> Lookup | None:
    """Nothing if the patterns are too many. Rows are matched by two random combinations of the columns."""
    multipliers = np.zeros((2, len(design)))
    multipliers[:, columns] = np.random.default_rng(0).uniform(1, 2, (2, len(columns)))
    first, second = np.round(multipliers @ design, _FINGERPRINT_DECIMALS)
    pattern, distinct = pd.factorize(first + 1j * second, use_na_sentinel=False)
    if len(distinct) * _LEAST_ROWS_A_PATTERN > len(pattern):
        return None
    examples = np.empty(len(distinct), dtype=np.int64)
    examples[pattern] = np.arange(len(pattern))
    table = design[np.ix_(columns, examples)]
    for column, values in zip(columns, table, strict=True):
        if not np.abs(values[pattern] - design[column]).max() <= _ROUNDING * np.abs(values).max():
            return None
    return Lookup(columns, table, pattern)
