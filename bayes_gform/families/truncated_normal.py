"""Linear regression for a variable that cannot pass one or two bounds."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_gform.families.base import Setting
from bayes_gform.families.continuous import Continuous
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood
from bayes_gform.families.normal import LOG_ROOT_TWO_PI, Gaussian
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node, apply
from bayes_gform.runtime.normal_tail import log_cdf
from bayes_gform.study.model import Model


def _log_mass(margins: list[np.ndarray]) -> np.ndarray | float:
    """log Phi(a) within one bound, and log(Phi(a) - Phi(-b)) within two, for the margins a <= b."""
    if not margins:
        return 0.0
    if len(margins) == 1:
        return log_cdf(margins[0])
    # The lower tail keeps its precision where the upper one rounds to 1.
    near = log_cdf(np.minimum(*margins))
    far = log_cdf(-np.maximum(*margins))
    return near + np.log(-np.expm1(far - near))


@dataclass(frozen=True)
class TruncatedGaussian(Likelihood):
    lower: float
    upper: float
    has_location_and_scale = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = Gaussian().by_row(eta, responses)
        precision = np.exp(-eta[1])
        # How far the location lies inside each finite bound, in standard deviations.
        bounds = [(sign, bound) for sign, bound in ((-1, self.lower), (1, self.upper)) if math.isfinite(bound)]
        margins = [(bound - eta[0]) * (sign * precision) for sign, bound in bounds]
        log_mass = _log_mass(margins)
        for (sign, _), margin in zip(bounds, margins, strict=True):
            density = np.exp(-0.5 * margin * margin - LOG_ROOT_TWO_PI - log_mass)
            slopes[0] += sign * density * precision
            slopes[1] += density * margin
        return value - log_mass, slopes

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        mu, sigma, (y,) = eta[0], pt.exp(eta[1]), responses
        # PyMC's gradient is not finite for a bound that is far away, or infinite. This far out, none changes the mass.
        lowest, highest = (
            pt.minimum(mu, np.array(self.upper)) - 12 * sigma,
            pt.maximum(mu, np.array(self.lower)) + 12 * sigma,
        )
        lower = pt.maximum(np.array(self.lower), pt.minimum(lowest, y - sigma))
        upper = pt.minimum(np.array(self.upper), pt.maximum(highest, y + sigma))
        return Stock("TruncatedNormal", y, {"mu": mu, "sigma": sigma, "lower": lower, "upper": upper})


def _bounds(model: Model) -> tuple[float, float]:
    return -np.inf if model.lower is None else model.lower, np.inf if model.upper is None else model.upper


class TruncatedNormal(Continuous):
    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        lower, upper = (self.transformed(bound).value for bound in _bounds(self.model))
        at_least = 0.0 if self.transform == "sqrt" else -np.inf
        self.likelihood = TruncatedGaussian(at_least if np.isnan(lower) else lower, upper)
        return (self.regress(setting, self.likelihood),)

    @classmethod
    def supports(cls, x: Node, model: Model) -> Node:
        lower, upper = _bounds(model)
        return super().supports(x, model) & (x >= lower) & (x <= upper)

    @classmethod
    def support_in_words(cls, model: Model) -> str:
        return "{}, between {:g} and {:g}".format(super().support_in_words(model), *_bounds(model))

    def draw(self) -> Node:
        location, sd = self.checked(self.location), apply("exp", self.log_sd.node)
        low, high = ((bound - location) / sd for bound in (self.likelihood.lower, self.likelihood.upper))
        return self.from_standard(self.noise("truncated_normal", low, high))
