"""Normal errors about a positive mean, whose log or inverse is the linear predictor."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_gform.families.base import Setting
from bayes_gform.families.continuous import Continuous
from bayes_gform.families.in_pymc import Observed, Tensor
from bayes_gform.families.likelihood import Likelihood, Objective, RowByRow, Rows
from bayes_gform.families.normal import Gaussian
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node, apply
from bayes_gform.runtime.errors import DataError


@dataclass(frozen=True)
class LinkedGaussian(Likelihood):
    """The inverse link's mean is infinite from its pole on: it never comes back as a negative number."""

    link: str

    def mean_and_slope(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(eta) if self.link == "log" else 1 / np.maximum(eta, 0)
        return mean, mean if self.link == "log" else -mean * mean

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, slope = self.mean_and_slope(eta[0])
        value, slopes = Gaussian().by_row(np.array([mean, eta[1]]), responses)
        slopes[0] *= slope
        return value, slopes

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        mean = pt.exp(eta[0]) if self.link == "log" else 1 / pt.maximum(eta[0], 0)
        return Gaussian().in_pymc([mean, eta[1]], responses)

    def unit(self, eta: np.ndarray) -> np.ndarray | float:
        return 1.0 if self.link == "log" else eta[0]

    def summed(self, rows: Rows) -> Objective:
        return _Scoring(self, rows)


class _Scoring(RowByRow):
    likelihood: LinkedGaussian

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The expected information, which unlike the observed one is positive far from the mode too."""
        rows, information = self.rows, np.zeros((len(coefficients), len(coefficients)))
        eta, design = rows.predictors(coefficients), rows.designs[0]
        with np.errstate(all="ignore"):
            pull = self.likelihood.mean_and_slope(eta[0])[1] * np.exp(-eta[1])
            information[:-1, :-1] = (design * (rows.weights * pull * pull)) @ design.T
        information[-1, -1] = 2 * rows.weights.sum()
        return *self.evaluate(coefficients), information


class LinkedNormal(Continuous):
    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        return (self.regress(setting, LinkedGaussian(str(self.model.link))),)

    def in_predictor_units(self, centre: float, sd: float) -> tuple[float, float]:
        if centre <= 0:
            response = f"{self.transform}({self.name})" if self.transform else self.name
            raise DataError(
                f"The {self.model.link} link gives positive means, but that of '{response}' is {centre:.3g} on the "
                "fitted rows. Remove the link, or recode the variable under [data.columns]."
            )
        relative = min(sd / centre, 1.0)
        return (math.log(centre), relative) if self.model.link == "log" else (1 / centre, relative / centre)

    def mean(self) -> Node:
        eta = self.checked(self.location)
        return apply("exp", eta) if self.model.link == "log" else apply("div", 1, apply("max", eta, 0))

    def draw(self) -> Node:
        return self.from_standard(self.noise("normal"))
