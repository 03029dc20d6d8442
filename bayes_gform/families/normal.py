"""Linear regression."""

import math

import numpy as np

from bayes_gform.families.base import Setting
from bayes_gform.families.continuous import Continuous
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Density, KernelDensity, Likelihood, Objective, Rows
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ROWS_AT_ONCE = 4096


class Gaussian(Likelihood):
    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = np.exp(-eta[1])
        z = (responses[0] - eta[0]) * precision
        return -0.5 * z * z - eta[1] - LOG_ROOT_TWO_PI, np.array([z * precision, z * z - 1])

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        return Stock("Normal", responses[0], {"mu": eta[0], "sigma": pt.exp(eta[1])})

    def summed(self, rows: Rows) -> Objective:
        return _SufficientGaussian(self, rows)


class _SufficientGaussian(Objective):
    """The rows enter only through their cross-products, so a gradient costs the same for any size of cohort."""

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        from bayes_gform.families.kernels.normal_kernels import from_sums

        super().__init__(likelihood, rows)
        design, y = rows.designs[0], rows.responses[0] - rows.offsets[0]
        self._count = float(rows.weights.sum())
        parts = (slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(y), _ROWS_AT_ONCE))
        products = ((design[:, part] * rows.weights[part]) @ design[:, part].T for part in parts)
        self._gram = sum(products, np.zeros((len(design), len(design))))
        # Sums about the least-squares fit keep their precision when the residuals are small beside the response.
        self._fit = np.linalg.lstsq(self._gram, design @ (y * rows.weights), rcond=1e-13)[0]
        residual = y - self._fit @ design
        self._score = design @ (residual * rows.weights)
        # A perfect fit, as to a table of cell means, would otherwise send sigma to 0 and the density to infinity.
        squares = max(float(residual**2 @ rows.weights), 1e-12 * float(y**2 @ rows.weights), 1e-200)
        self._density = KernelDensity(from_sums, (self._gram, self._fit, self._score, np.array([squares, self._count])))

    @property
    def cost(self) -> int:
        return self._gram.size

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._density(np.ascontiguousarray(coefficients))
        return value - self._count * LOG_ROOT_TWO_PI, gradient

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The expected information, which unlike the observed one is positive far from the mode too."""
        information = np.zeros((len(coefficients), len(coefficients)))
        information[:-1, :-1] = self._gram * math.exp(min(-2 * coefficients[-1], 600))
        information[-1, -1] = 2 * self._count
        return *self.evaluate(coefficients), information

    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        return self._density


class Normal(Continuous):
    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        return (self.regress(setting, Gaussian()),)

    def draw(self) -> Node:
        return self.from_standard(self.noise("normal"))
