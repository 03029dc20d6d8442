"""Follows a likelihood along the one parameter that the data say least about, where no quadratic would do.

Such are the degrees of freedom of nearly normal errors, and the shape of nearly Poisson counts. They range widely and
move every row, so a sample of the rows cannot stand for the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from bayes_gform.families.rows import Rows

# A parameter with a smaller posterior standard deviation is served well enough by a quadratic.
_WIDE = 0.03
_STANDARD_DEVIATIONS = 6
_NODES = chebyshev.chebpts1(32)
_DEGREES = np.arange(len(_NODES))


@dataclass(frozen=True)
class Ridge:
    """The line centre + u * direction, for u in [-1, 1], on which the others follow the coefficient at ``index``."""

    index: int
    centre: np.ndarray
    direction: np.ndarray

    @classmethod
    def of(cls, rows: Rows, centre: np.ndarray, covariance: np.ndarray) -> "Ridge | None":
        """Along the widest of the predictors that have one coefficient, if it is wide."""
        scalars = [part.start for part in rows.slices[1:] if part.stop - part.start == 1]
        sd = np.sqrt(covariance.diagonal())
        if not scalars or sd[scalars].max() < _WIDE:
            return None
        index = scalars[sd[scalars].argmax()]
        return cls(index, centre, _STANDARD_DEVIATIONS * covariance[index] / sd[index])

    @property
    def nodes(self) -> np.ndarray:
        return self.centre + np.outer(_NODES, self.direction)

    def covariance_across(self, covariance: np.ndarray) -> np.ndarray:
        """That of the coefficients, given the place along the ridge."""
        return covariance - np.outer(self.direction, self.direction) / _STANDARD_DEVIATIONS**2

    def place(self, coefficients: np.ndarray) -> float:
        return float((coefficients[self.index] - self.centre[self.index]) / self.direction[self.index])


class AlongRidge:
    """A function f near a ridge b(u), as f(b(u)) + f'(b(u)) (b - b(u)), interpolated from the ridge's nodes.

    That is a(u) + g(u)'(b - centre), where a and g are Chebyshev series.
    """

    def __init__(self, ridge: Ridge, at_nodes: Sequence[tuple[float, np.ndarray]]) -> None:
        self._ridge = ridge
        values = np.array([value for value, _ in at_nodes])
        gradients = np.array([gradient for _, gradient in at_nodes])
        intercepts = values - _NODES * (gradients @ ridge.direction)
        series = np.linalg.solve(chebyshev.chebvander(_NODES, _DEGREES[-1]), np.column_stack([intercepts, gradients]))
        derivatives = np.vstack([chebyshev.chebder(series), np.zeros(series.shape[1])])
        self._series = np.hstack([series, derivatives])

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        ridge = self._ridge
        polynomials = np.cos(_DEGREES * np.arccos(ridge.place(coefficients)))
        terms = (polynomials @ self._series).reshape(2, -1)
        value, by_place = terms[:, 0] + terms[:, 1:] @ (coefficients - ridge.centre)
        gradient = terms[0, 1:]
        gradient[ridge.index] += by_place / ridge.direction[ridge.index]
        return value, gradient
