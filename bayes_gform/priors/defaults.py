"""The scale of the default prior on each term, which no unit, origin, label or reference level may change.

A power or product is first taken as its residual on the formula's lower terms, so a calendar year needs no centring.
Splines are orthonormalised. The one exception to the rule is g's reference level in ``s(x) + s(x, by=g)``.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from bayes_gform.formulas.nodes import Node
from bayes_gform.priors.orthogonal import orthonormaliser
from bayes_gform.priors.products import Degrees, Product, degrees, is_indicator

INDICATOR_SCALE = 1.5
"""For the difference between two levels, however rare one of them is."""
SLOPE_SCALE = 1.0
"""For one standard deviation."""

# A residual this small beside the column's own values is what rounding leaves of nothing.
_ROUNDING = 1e-12
# Above this correlation, a column is taken for a power or a product that was computed before the data came to us.
_NEAR_COPY = 0.95
_NUMBERS_AT_ONCE = 65_536


class Design:
    """A predictor's columns as they are transformed in place, so that ``columns`` is ``to_own.T`` times the raw ones.

    ``factors`` holds the values of whatever the columns are products of. ``absorbing`` marks the columns whose
    coefficient may take up a part of another's, as one with a prior on its own scale may not.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        columns: np.ndarray,
        shares: np.ndarray,
        factors: Mapping[Node, np.ndarray],
        absorbing: np.ndarray,
        spans_constant: bool,
    ) -> None:
        self.nodes, self.columns, self.shares, self.factors = nodes, columns, shares, factors
        self.absorbing, self.spans_constant = absorbing, spans_constant
        self.to_own = np.eye(len(nodes))
        self.degrees = [degrees(node) for node in nodes]
        self._ranges = [_range_of_two_values(column) for column in columns]
        self._sizes = np.sqrt(np.einsum("ji,ji,i->j", columns, columns, shares))
        self._near_copies = np.zeros((len(nodes), len(nodes)), dtype=bool)
        self._dependent = np.zeros(len(nodes), dtype=bool)
        self._is_lower: dict[Hashable, np.ndarray] = {}
        self._is_centred = False

    def centre(self, is_constant: np.ndarray) -> None:
        """Let the first column, the intercept, carry the others' means."""
        means = np.where(is_constant, self.columns[:, 0], self.columns @ self.shares)
        self.columns[1:] -= means[1:, None]
        self.to_own[0, 1:], self._is_centred = -means[1:], True

    @functools.cached_property
    def _spaced_rows(self) -> np.ndarray:
        return np.searchsorted(np.cumsum(self.shares)[:-1], np.linspace(0, 1, 203)[1:-1])

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """From the means, where some term can carry those."""
        if not self.spans_constant or not values.size:
            return values
        return (values - (values @ self.shares)[:, None]) * varies(values)[:, None]

    def covariance(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((len(values), len(values)))
        if not values.size:
            return total
        means = values @ self.shares * self.spans_constant
        for start in range(0, len(self.shares), step := max(_NUMBERS_AT_ONCE // len(values), 4096)):
            rows = slice(start, start + step)
            deviations = values[:, rows] - means[:, None]
            deviations *= np.sqrt(self.shares[rows])
            # NumPy does half the work for a matrix times its own transpose.
            total += deviations @ deviations.T
        counts = varies(values) | (not self.spans_constant)
        return total * np.outer(counts, counts)

    def find_dependence(self) -> None:
        covariance = self.covariance(self.columns)
        order = np.argsort([each.total() for each in self.degrees], kind="stable")
        self._dependent[order] = orthonormaliser(covariance[np.ix_(order, order)])[1]
        deviations = np.sqrt(np.diag(covariance))
        # An indicator is no power or product of a number, so it counts as the lower term wherever it stands.
        indicators = np.array([each is not None for each in self._ranges]) & ~self._dependent
        may_be_lower = np.tri(len(covariance), k=-1, dtype=bool) | indicators
        self._near_copies = may_be_lower & (np.abs(covariance) > _NEAR_COPY * np.outer(deviations, deviations))

    def transform(self, part: slice, matrix: np.ndarray) -> None:
        self.to_own[:, part] = self.to_own[:, part] @ matrix
        diagonal = np.diag(matrix)
        if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
            self.columns[part] *= diagonal[:, None]
        else:
            self.columns[part] = matrix.T @ self.columns[part]

    def subtract(self, index: int, others: np.ndarray, amounts: np.ndarray) -> None:
        self.columns[index] -= amounts @ self.columns[others]
        self.to_own[:, index] -= self.to_own[:, others] @ amounts

    def take_residual(self, index: int, is_alone: bool, constants: np.ndarray) -> None:
        """Free a power or a product of the lower terms that the formula holds. ``constants`` span a constant."""
        lower = self._lower(self.degrees[index])
        if is_alone and self._ranges[index] is None and not self._dependent[index]:
            has_no_higher_degree = [each.total() <= self.degrees[index].total() for each in self.degrees]
            lower |= self._near_copies[index] & has_no_higher_degree
        if len(others := np.flatnonzero(lower & self.absorbing)):
            self.subtract(index, others, self._regression(self.columns[[index]], others)[0])
        if len(constants) and self.columns.size and (len(others) or not self._is_centred):
            heights = self.columns[constants].max(axis=1)
            self.subtract(index, constants, self.columns[index] @ self.shares / np.where(heights > 0, heights, 1))
        if len(others):
            # A high power of a calendar year differs from the lower ones by less than a covariance can resolve.
            self._dependent[index] = (
                self.covariance(self.columns[[index]])[0, 0] <= (_ROUNDING * self._sizes[index]) ** 2
            )
            if self._dependent[index]:
                self.columns[index] = np.mean(self.columns[index]) * (not len(constants))

    def _lower(self, than: Degrees) -> np.ndarray:
        key = frozenset(than.items())
        if key not in self._is_lower:
            self._is_lower[key] = np.array([bool(each) and each < than for each in self.degrees])
        return self._is_lower[key] & ~self._dependent

    def _regression(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Each row of values' coefficients on some columns."""
        basis = self.deviations(self.columns[others])
        weighted = basis * self.shares
        transform, dependent = orthonormaliser(weighted @ basis.T)
        independent = transform[:, ~dependent]
        return self.deviations(values) @ weighted.T @ independent @ independent.T

    def default_precision(self, indices: Sequence[int]) -> np.ndarray:
        """The inverse scale matrix for one term's own coefficients. Its columns are residuals, and not yet scaled."""
        products = [Product.of(self.nodes[index]) for index in indices]
        shared = set.intersection(*(set(each.factors) for each in products))

        def step(index: int, product: Product, factor: Node) -> float | None:
            """The difference between a factor's two values, if it has no more."""
            if is_indicator(factor):
                return 1.0
            if factor not in shared:
                return None
            if len(product.factors) > 1:
                return _range_of_two_values(self.factors[factor])
            whole = self._ranges[index]
            return whole and whole / abs(product.constant or 1)

        levels, numbers, steps = [], [], np.ones(len(indices))
        for at, (index, product) in enumerate(zip(indices, products, strict=True)):
            found = [(factor, step(index, product, factor)) for factor in product.factors]
            levels.append(frozenset(factor for factor, size in found if size is not None))
            numbers.append(Product(product.constant, tuple(factor for factor, size in found if size is None)))
            steps[at] = math.prod(size or 1.0 for _, size in found)
        kinds = list(dict.fromkeys(levels))
        # Every two levels differ alike, the reference level among them.
        between_levels = np.linalg.inv([[0.5 ** (len(one ^ other) / 2) for other in kinds] for one in kinds])
        at_level = [kinds.index(each) for each in levels]
        if any(each.factors for each in numbers):
            distinct = list(dict.fromkeys(numbers))
            values = (
                self._residuals(distinct)
                if any(levels)
                else self.columns[[indices[numbers.index(each)] for each in distinct]]
            )
            at_number = [distinct.index(each) for each in numbers]
            within = self._precision_of_numbers(values)[np.ix_(at_number, at_number)]
        else:
            within, steps = np.array(INDICATOR_SCALE**-2), steps * [abs(each.constant or 1) for each in numbers]
        return between_levels[np.ix_(at_level, at_level)] * within * np.outer(steps, steps)

    def _residuals(self, numbers: Sequence[Product]) -> np.ndarray:
        """The numeric factors of a product with an indicator, each as it would be by itself."""
        ones = np.ones(len(self.shares))
        values = np.array(
            [math.prod(map(self.factors.__getitem__, each.factors), start=ones) * each.constant for each in numbers]
        )
        for row, each in zip(values, numbers, strict=True):
            if len(others := np.flatnonzero(self._lower(sum(map(degrees, each.factors), Degrees())))):
                row -= self._regression(row[None], others)[0] @ self.columns[others]
        return values

    def _precision_of_numbers(self, values: np.ndarray) -> np.ndarray:
        root = np.linalg.inv(orthonormaliser(self.covariance(values))[0])
        typical = _typical_departure(values[0], self.shares, self._spaced_rows) / INDICATOR_SCALE
        return root.T @ root * max(1 / SLOPE_SCALE, typical / root[0, 0]) ** 2


def varies(values: np.ndarray) -> np.ndarray:
    """Which rows are not constant. A few of their values nearly always show it."""
    found = np.ptp(values[:, :: 1 + values.shape[1] // 500], axis=1) > 0
    for row in np.flatnonzero(~found):
        found[row] = np.ptp(values[row]) > 0
    return found


def _range_of_two_values(values: np.ndarray) -> float | None:
    if len(np.unique(values[:50])) > 2:
        return None
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    return float(high - low) if np.all((values == low) | (values == high)) else None


def _typical_departure(values: np.ndarray, shares: np.ndarray, spaced_rows: np.ndarray) -> float:
    """Where most rows share one value, as with a dose that few get, how far the others lie from it; or else 0.

    Such a variable is nearly a rare indicator, and a prior for each standard deviation would be far too wide.
    """
    if not len(values):
        return 0.0
    distinct, counts = np.unique(values[spaced_rows], return_counts=True)
    usual = distinct[counts.argmax()]
    share = shares @ (values != usual)
    return math.sqrt(shares @ (values - usual) ** 2 / share) if 0 < share < 0.5 else 0.0
