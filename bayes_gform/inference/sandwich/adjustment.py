"""A log likelihood stretched about its maximum, so that its curvature is the sandwich's (Chandler and Bate, 2007)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_gform.families.likelihood import Density, Objective, SubsampledLikelihood


@dataclass(frozen=True)
class Adjustment:
    """The adjusted log likelihood at b is the weighted one at centre + C (b - centre), where C is the ``matrix``.

    Its information is C'HC, and C is chosen to make that H V^-1 H, the inverse of the sandwich variance. This is the
    horizontal adjustment, as R's chandwich calls it.
    """

    centre: np.ndarray
    matrix: np.ndarray

    def __call__(self, coefficients: Any) -> Any:
        """Where to read the weighted likelihood. It serves tensors too."""
        return (coefficients - self.centre) @ self.matrix.T + self.centre


class AdjustedObjective(Objective):
    def __init__(self, weighted: Objective, adjustment: Adjustment) -> None:
        super().__init__(weighted.likelihood, weighted.rows)
        self._weighted = weighted
        self._adjustment = adjustment

    @property
    def cost(self) -> int:
        return self._weighted.cost

    def _stretched(self, weighted: Density) -> Density:
        def density(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = weighted(self._adjustment(coefficients))
            return value, gradient @ self._adjustment.matrix

        return density

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        return self._stretched(self._weighted.evaluate)(coefficients)

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        matrix = self._adjustment.matrix
        value, gradient, information = self._weighted.with_information(self._adjustment(coefficients))
        return value, gradient @ matrix, matrix.T @ information @ matrix

    def _weighted_root(self, root: np.ndarray) -> np.ndarray:
        """A precision L L' here is C'^-1 L L' C^-1 where the weighted likelihood is read."""
        square_root = np.linalg.solve(self._adjustment.matrix.T, root)
        return np.linalg.qr(square_root.T).R.T

    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        return self._stretched(self._weighted.near(self._adjustment(centre), self._weighted_root(root)))

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        weighted = self._weighted.subsample(self._adjustment(centre), self._weighted_root(root), rng)
        if weighted is None:
            return None

        def shortfall(points: np.ndarray) -> np.ndarray:
            return weighted.shortfall(self._adjustment(points))

        return replace(weighted, density=self._stretched(weighted.density), shortfall=shortfall)
