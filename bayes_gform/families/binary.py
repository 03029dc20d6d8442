"""Logistic regression: the binary, event and censoring families."""

import numpy as np

from bayes_gform.families.base import Family, Setting
from bayes_gform.families.likelihood import Density, Likelihood, Objective, Rows, Sketch, expit, log_expit
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node, apply, var
from bayes_gform.study.model import Model


class Bernoulli(Likelihood):
    """The log odds are the sum of the predictors."""

    can_separate = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds, y = eta.sum(axis=0), responses[0]
        return log_expit(np.where(y == 1, odds, -odds)), np.broadcast_to(y - expit(odds), eta.shape)

    def summed(self, rows: Rows) -> Objective:
        return _FusedBernoulli(self, rows) if len(rows.designs) == 1 else Objective(self, rows)


class _FusedBernoulli(Objective):
    """One compiled pass over the design gives the value and its derivatives."""

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        from bayes_gform.families import binary_kernels

        super().__init__(likelihood, rows)
        self._kernels = binary_kernels
        self._arrays = tuple(
            np.ascontiguousarray(a) for a in (rows.designs[0], rows.offsets[0], rows.responses[0], rows.weights)
        )

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        return self._kernels.exact(*self._arrays, np.ascontiguousarray(coefficients), False)[:2]

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return self._kernels.exact(*self._arrays, np.ascontiguousarray(coefficients), True)

    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        weights = self.rows.weights
        # Single precision halves the memory traffic. Its rounding error grows with the weight of a merged row.
        if len(weights) < 512 or weights.max() > 5000:
            return self.evaluate
        from bayes_gform.families.binary_sketch import WhitenedRows

        return WhitenedRows.of(self.rows, centre, root).density()

    def sketch(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> Sketch | None:
        from bayes_gform.families.binary_sketch import sketch

        return sketch(self.rows, centre, root, rng)


class Binary(Family):
    support = "0 or 1"

    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        self.log_odds = self.predictor()
        return (Regression(self.name, Bernoulli(), (self.log_odds,), self.gate.fitted, (var(self.name),)),)

    @classmethod
    def supports(cls, x: Node, model: Model) -> Node:
        return x.equals(0) | x.equals(1)

    def probability(self) -> Node:
        return apply("expit", self.checked(self.log_odds))

    def draw(self) -> Node:
        return self.noise("uniform") < self.probability()
