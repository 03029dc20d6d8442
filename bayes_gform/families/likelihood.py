"""A likelihood row by row, and the same summed over a block of rows as a function of the coefficients."""

from abc import ABC, abstractmethod

import numpy as np

from bayes_gform.families.in_pymc import Observed, Tensor
from bayes_gform.families.rows import Density, KernelDensity, Rows, SubsampledLikelihood

__all__ = ["Density", "KernelDensity", "Likelihood", "Objective", "Rows", "SubsampledLikelihood"]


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

    def summed(self, rows: Rows) -> "Objective":
        return Objective(self, rows)


class Objective:
    """The log likelihood of a block. The common families replace these methods with faster ones."""

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        self.likelihood, self.rows = likelihood, rows
        self._parts = list(zip(rows.slices, rows.designs, strict=True))

    @property
    def cost(self) -> int:
        """Roughly the arithmetic in one gradient."""
        return len(self.rows.weights) * (10 + sum(map(len, self.rows.designs)))

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        rows = self.rows
        eta = rows.offsets.copy()
        for index, (part, design) in enumerate(self._parts):
            eta[index] += coefficients[part] @ design
        with np.errstate(all="ignore"):
            values, slopes = self.likelihood.by_row(eta, rows.responses)
            weighted = slopes * rows.weights
            gradient = np.concatenate([design @ slope for design, slope in zip(rows.designs, weighted, strict=True)])
            return float(values @ rows.weights), gradient

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient and minus the Hessian. Rows are independent, so few differences are needed."""
        rows = self.rows
        eta = rows.predictors(coefficients)
        information = np.zeros((len(coefficients), len(coefficients)))
        for index, (part, design) in enumerate(self._parts):
            if len(design):
                with np.errstate(all="ignore"):
                    step = 1e-5 * (np.exp(eta[1]) if index == 0 and self.likelihood.has_location_and_scale else 1)
                    nudge = step * (np.arange(len(eta)) == index)[:, None]
                    below, above = (self.likelihood.by_row(eta + sign * nudge, rows.responses)[1] for sign in (-1, 1))
                    curvature = (below - above) * rows.weights / (2 * step)
                    for (other_part, other_design), weights in zip(self._parts, curvature, strict=True):
                        information[part, other_part] = (design * weights) @ other_design.T
        return *self.evaluate(coefficients), (information + information.T) / 2

    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        """``evaluate`` at its fastest, up to a constant, about ``centre`` with precision ``root @ root.T``."""
        return self.evaluate

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        """A stand-in for ``near``, where one would save much time."""
        return None
