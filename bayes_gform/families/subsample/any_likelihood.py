"""The subsampled likelihood of any family, from its ``by_row`` alone.

With l the log likelihood of all the rows and s that of a weighted sample of them, the sampler runs on s + q, where q is
the second-order expansion of l - s at the mode. Its draws are corrected afterwards by what that lacks of l.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from bayes_gform.families.rows import Rows, SubsampledLikelihood
from bayes_gform.families.subsample import selection
from bayes_gform.families.subsample.remainders import ByRow, remainders
from bayes_gform.families.subsample.ridge import AlongRidge, Ridge

# NumPy takes about as long to start on its arrays as to go through so many rows.
_FEWEST_TAKEN = 400
_FEWEST_ROWS = 3 * _FEWEST_TAKEN
_ROWS_A_COEFFICIENT = 20
_PROBES = 24
# Standard deviations of the error in the log likelihood. Below the first, the correction weighs its fewest draws.
# Above the second, it would refuse them.
_NEGLIGIBLE_ERROR = 0.005
_MOST_ERROR = 0.2


class Summed(Protocol):
    """An ``Objective``."""

    rows: Rows

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]: ...

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]: ...

    def values(self, points: np.ndarray) -> np.ndarray: ...


def subsample(
    by_row: ByRow,
    summed: Callable[[Rows], Summed],
    rows: Rows,
    centre: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> SubsampledLikelihood | None:
    """For a posterior about ``centre`` with precision ``root @ root.T``. Nothing, if too many rows would be needed."""
    row_count = len(rows.weights)
    if row_count < _FEWEST_ROWS or not np.isfinite(rows.offsets).all():
        return None
    inverse_root = np.linalg.inv(root)
    covariance = inverse_root.T @ inverse_root
    ridge = Ridge.of(rows, centre, covariance)
    if ridge:
        covariance = ridge.covariance_across(covariance)
    sizes = remainders(by_row, rows, centre, covariance)
    # A remainder that happens to be near 0 at the mode is not so everywhere, and must not give its row a huge weight.
    sizes = np.maximum(sizes, np.median(sizes) / 4)
    with np.errstate(all="ignore"):
        chances = selection.chances_of(sizes, max(_FEWEST_TAKEN, _ROWS_A_COEFFICIENT * len(centre)))
    if not chances.mean() <= selection.LARGEST_SHARE:
        return None

    whole = _Whole(summed(rows), centre, ridge)
    probes = centre + rng.standard_normal((_PROBES, len(centre))) @ inverse_root
    at_probes = whole.objective.values(probes)

    def tried(chances: np.ndarray) -> tuple[_StandIn, float]:
        with np.errstate(all="ignore"):
            stand_in = _StandIn(whole, summed(selection.sampled(rows, chances, rng)))
            return stand_in, float(np.std(at_probes - stand_in.values(probes)))

    stand_in, error = tried(chances)
    if not math.isfinite(error):
        return None
    wanted = _cheapest_count(stand_in.row_count, error, row_count)
    if wanted > 1.5 * stand_in.row_count:
        with np.errstate(all="ignore"):
            stand_in, error = tried(selection.chances_of(sizes, wanted))
    share = stand_in.row_count / row_count
    if not (error < _MOST_ERROR and share <= selection.LARGEST_SHARE):
        return None
    return SubsampledLikelihood(stand_in, stand_in.shortfall, share)


def _cheapest_count(taken: int, error: float, row_count: int) -> int:
    """How many rows to take, if ``taken`` of them leave this error.

    With m of n rows the error is c / sqrt(m). Sampling costs about 6 m a draw, and correcting about 12 n times the
    error, since the share of the draws that are weighed grows with it. The sum is least at m = (n c)^(2/3).
    """
    error_of_one = error * math.sqrt(taken)
    balanced = (row_count * error_of_one) ** (2 / 3)
    enough = (error_of_one / _NEGLIGIBLE_ERROR) ** 2
    return int(min(balanced, enough))


class _Whole:
    """What a stand-in needs of all the rows: their expansion at the centre, and their tangents along any ridge."""

    def __init__(self, objective: Summed, centre: np.ndarray, ridge: Ridge | None) -> None:
        self.objective = objective
        self.centre = centre
        self.ridge = ridge
        self.expansion = objective.with_information(centre)
        self.at_nodes = [objective.evaluate(node) for node in ridge.nodes] if ridge else []


class _StandIn:
    """The density s + q, plus what that misses along any ridge. Past the ridge's ends it is the true likelihood."""

    def __init__(self, whole: _Whole, few: Summed) -> None:
        self._whole = whole
        self._few = few
        self.row_count = len(few.rows.weights)
        value, gradient, information = few.with_information(whole.centre)
        self._value = whole.expansion[0] - value
        self._gradient = whole.expansion[1] - gradient
        self._information = whole.expansion[2] - information
        if whole.ridge:
            missed = []
            for node, (true_value, true_gradient) in zip(whole.ridge.nodes, whole.at_nodes, strict=True):
                value, gradient = self._with_quadratic(node)
                missed.append((true_value - value, true_gradient - gradient))
            self._along_ridge = AlongRidge(whole.ridge, missed)

    def _with_quadratic(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._few.evaluate(coefficients)
        move = coefficients - self._whole.centre
        slope = self._gradient - self._information @ move
        return value + self._value + 0.5 * float(move @ (self._gradient + slope)), gradient + slope

    def __call__(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        ridge = self._whole.ridge
        if ridge is None:
            return self._with_quadratic(coefficients)
        if not abs(ridge.place(coefficients)) <= 1:
            return self._whole.objective.evaluate(coefficients)
        value, gradient = self._with_quadratic(coefficients)
        missed_value, missed_gradient = self._along_ridge(coefficients)
        return value + missed_value, gradient + missed_gradient

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.array([self(point)[0] for point in points])

    def shortfall(self, points: np.ndarray) -> np.ndarray:
        return self._whole.objective.values(points) - self.values(points)
