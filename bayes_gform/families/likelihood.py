"""A likelihood row by row, and the same summed over a block of rows as a function of the coefficients."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from bayes_gform.families.in_pymc import Observed, Tensor
from bayes_gform.families.rows import Density, KernelDensity, Rows, SubsampledLikelihood
from bayes_gform.families.subsample.any_likelihood import subsample

__all__ = ["Density", "KernelDensity", "Likelihood", "Objective", "RowByRow", "Rows", "SubsampledLikelihood"]

_DIFFERENCE_STEP = 1e-5
_POINTS_AT_ONCE = 8


class Likelihood(ABC):
    """Every parameter of a family is a linear predictor, if only a constant one. So one interface serves them all."""

    can_separate = False
    is_count = False
    has_location_and_scale = False
    """Whether the first predictor is in the response's units, and the second is the log of its scale."""

    @abstractmethod
    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log likelihood, and its derivative by each predictor."""

    @abstractmethod
    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        """The same distribution in PyMC. That is the definition, which the tests hold ``by_row`` to."""

    def steepness(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of the log odds, or of the log mean, by the first predictor."""
        return np.ones_like(eta)

    def unit(self, eta: np.ndarray) -> np.ndarray | float:
        """A change in the first predictor over which a row's log likelihood bends appreciably."""
        return np.exp(eta[1]) if self.has_location_and_scale else 1.0

    def curvature(self, eta: np.ndarray, responses: np.ndarray, index: int) -> np.ndarray:
        """Minus the derivative of each row's slopes by one predictor. By default, from central differences."""
        step = _DIFFERENCE_STEP * (self.unit(eta) if index == 0 else 1.0)
        nudge = step * (np.arange(len(eta)) == index)[:, None]
        below = self.by_row(eta - nudge, responses)[1]
        above = self.by_row(eta + nudge, responses)[1]
        return (below - above) / (2 * step)

    def summed(self, rows: Rows) -> "Objective":
        return _LookedUpRowByRow(self, rows) if rows.factored else RowByRow(self, rows)


class Objective:
    """The log likelihood of a block. The common families replace these methods with faster ones."""

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        self.likelihood, self.rows = likelihood, rows

    @property
    def cost(self) -> int:
        """Roughly the arithmetic in one gradient."""
        return len(self.rows.weights) * (10 + sum(map(len, self.rows.designs)))

    @functools.cached_property
    def _pieces(self) -> list[Rows]:
        return self.rows.pieces

    @np.errstate(all="ignore")
    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value = 0.0
        gradient = np.zeros(len(coefficients))
        for rows in self._pieces:
            values, slopes = self.likelihood.by_row(rows.predictors(coefficients), rows.responses)
            value += float(values.dot(rows.weights))
            gradient += np.concatenate(list(map(np.matmul, rows.designs, slopes * rows.weights)))
        return value, gradient

    @np.errstate(all="ignore")
    def values(self, points: np.ndarray) -> np.ndarray:
        """The value at each row of coefficients, for one pass of the design through memory."""
        values = np.zeros(len(points))
        for rows in self._pieces:
            parts = list(zip(rows.slices, rows.designs, strict=True))
            for start in range(0, len(points), _POINTS_AT_ONCE):
                batch = points[start : start + _POINTS_AT_ONCE]
                products = np.stack([batch[:, part].dot(design) for part, design in parts], axis=1)
                for index, product in enumerate(products, start):
                    values[index] += self.likelihood.by_row(product + rows.offsets, rows.responses)[0] @ rows.weights
        return values

    @np.errstate(all="ignore")
    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient and minus the Hessian."""
        information = np.zeros((len(coefficients), len(coefficients)))
        for rows in self._pieces:
            eta = rows.predictors(coefficients)
            parts = zip(rows.slices, rows.designs, strict=True)
            fitted = [(index, part, design) for index, (part, design) in enumerate(parts) if len(design)]
            for place, (index, part, design) in enumerate(fitted):
                curvature = self.likelihood.curvature(eta, rows.responses, index) * rows.weights
                for other, other_part, other_design in fitted[place:]:
                    information[part, other_part] += design @ (other_design * curvature[other]).T
        return *self.evaluate(coefficients), np.triu(information) + np.triu(information, 1).T

    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        """``evaluate`` at its fastest, up to a constant, about ``centre`` with precision ``root @ root.T``."""
        return self.evaluate

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        """A stand-in for ``near``, where one would save much time."""
        return None


class RowByRow(Objective):
    """A log likelihood that is no more than the weighted sum of ``by_row``, and so can be subsampled."""

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        summed = functools.partial(Objective, self.likelihood)
        return subsample(self.likelihood.by_row, summed, self.rows, centre, root, rng)


class LookedUp(Objective):
    """For a wide design, whose levels and baseline covariates are looked up."""

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        super().__init__(likelihood, rows)
        assert rows.factored is not None
        self.designs = rows.factored

    def _predictors(self, coefficients: np.ndarray) -> np.ndarray:
        parts = zip(self.designs, self.rows.slices, strict=True)
        return self.rows.offsets + np.array([design.predictor(coefficients[part]) for design, part in parts])

    @np.errstate(all="ignore")
    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        weights = self.rows.weights
        values, slopes = self.likelihood.by_row(self._predictors(coefficients), self.rows.responses)
        gradients = [design.gradient(slope * weights) for design, slope in zip(self.designs, slopes, strict=True)]
        return float(values @ weights), np.concatenate(gradients)

    @np.errstate(all="ignore")
    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        rows = self.rows
        eta = self._predictors(coefficients)
        information = np.zeros((len(coefficients), len(coefficients)))
        fitted = [index for index, design in enumerate(self.designs) if design.width]
        for place, index in enumerate(fitted):
            curvature = self.likelihood.curvature(eta, rows.responses, index) * rows.weights
            for other in fitted[place:]:
                products = self.designs[index].cross_products(self.designs[other], curvature[other])
                information[rows.slices[index], rows.slices[other]] = products
        return *self.evaluate(coefficients), np.triu(information) + np.triu(information, 1).T


class _LookedUpRowByRow(LookedUp, RowByRow):
    pass
