"""The links of a 0-or-1 variable other than the logit: each one's likelihood beside its probability as a graph."""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood
from bayes_gform.families.normal import LOG_ROOT_TWO_PI
from bayes_gform.formulas.nodes import Node, apply, const, where
from bayes_gform.runtime.normal_tail import MILLS_SCALE, log_cdf, mills_series


class LinkedBernoulli(Likelihood):
    can_separate = True

    @abstractmethod
    def link(self, probability: float) -> float: ...

    @abstractmethod
    def of_outcome(self, eta: np.ndarray, is_one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of each outcome, and its derivative."""

    @abstractmethod
    def probability(self, eta: Node) -> Node:
        """The inverse link. However small a probability is, it keeps about twelve digits."""

    @abstractmethod
    def log_odds(self, eta: Tensor, pm: Any, pt: Any) -> Tensor:
        """The inverse link in PyTensor. As log odds, it keeps its precision in both tails."""

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pymc as pm
        import pytensor.tensor as pt

        return Stock("Bernoulli", responses[0].astype(int), {"logit_p": self.log_odds(eta[0], pm, pt)})

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = self.of_outcome(eta[0], responses[0] == 1)
        return value, slope[None]

    def steepness(self, eta: np.ndarray) -> np.ndarray:
        return self.of_outcome(eta, np.array(True))[1] - self.of_outcome(eta, np.array(False))[1]


def _polynomial(x: Node, terms: Sequence[float]) -> Node:
    """With the constant term first."""
    return functools.reduce(lambda total, term: total * x + term, reversed(terms[:-1]), const(terms[-1]))


def _from_tail(eta: Node, tail: Node) -> Node:
    return where(eta < 0, tail, 1 - tail)


class Probit(LinkedBernoulli):
    def link(self, probability: float) -> float:
        return NormalDist().inv_cdf(probability)

    def log_odds(self, eta: Tensor, pm: Any, pt: Any) -> Tensor:
        standard = pm.Normal.dist(np.array(0.0), np.array(1.0))
        return pm.logcdf(standard, eta) - pm.logcdf(standard, -eta)

    def of_outcome(self, eta: np.ndarray, is_one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sign = np.where(is_one, 1.0, -1.0)
        value = log_cdf(sign * eta)
        return value, sign * np.exp(-0.5 * eta * eta - LOG_ROOT_TWO_PI - value)

    def probability(self, eta: Node) -> Node:
        x = apply("abs", eta)
        inverse = apply("div", 1, x + MILLS_SCALE)
        ratio = _polynomial(1 - inverse * (2 * MILLS_SCALE), mills_series()) * inverse
        return _from_tail(eta, ratio * apply("exp", x * x * -0.5))


class Cauchit(LinkedBernoulli):
    def link(self, probability: float) -> float:
        return math.tan(math.pi * (probability - 0.5))

    def log_odds(self, eta: Tensor, pm: Any, pt: Any) -> Tensor:
        return pt.log(pt.arctan2(1, -eta) / pt.arctan2(1, eta))

    def of_outcome(self, eta: np.ndarray, is_one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sign = np.where(is_one, 1.0, -1.0)
        angle = np.arctan2(1, -sign * eta)
        return np.log(angle / np.pi), sign / (1 + eta * eta) / angle

    def probability(self, eta: Node) -> Node:
        # The tail is an angle over pi. Halved three times, that angle is small enough for the arctangent's series.
        cotangent = apply("abs", eta)
        for _ in range(3):
            cotangent = cotangent + apply("sqrt", cotangent * cotangent + 1)
        tangent = apply("div", 1, cotangent)
        series = [8 / math.pi * (-1) ** power / (2 * power + 1) for power in range(10)]
        return _from_tail(eta, tangent * _polynomial(tangent * tangent, series))


class ComplementaryLogLog(LinkedBernoulli):
    def link(self, probability: float) -> float:
        return math.log(-math.log1p(-probability))

    def log_odds(self, eta: Tensor, pm: Any, pt: Any) -> Tensor:
        return pt.log1mexp(-pt.exp(eta)) + pt.exp(eta)

    def of_outcome(self, eta: np.ndarray, is_one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = np.clip(eta, -700, 700)
        rate = np.exp(held)
        chance = -np.expm1(-rate)
        value = np.where(is_one, np.log(chance) + np.minimum(eta - held, 0), -rate)
        return value, np.where(is_one, np.exp(held - rate) / chance, -rate)

    def probability(self, eta: Node) -> Node:
        rate = apply("exp", eta)
        series = [(-1) ** power / math.factorial(power + 1) for power in range(7)]
        return where(rate < 0.03, rate * _polynomial(rate, series), 1 - apply("exp", 0 - rate))


class LogBinomial(LinkedBernoulli):
    """The probability is exp(eta) up to ``TOP``. There it bends, with no kink, to approach 1 exponentially.

    So every coefficient gives a probability, on the data's histories and on simulated ones, and the log likelihood
    is still concave. Where no fitted row is above ``TOP``, its maximum is the plain log-binomial model's.
    """

    TOP = 0.999
    BEND, _DECAY = math.log(TOP), TOP / (1 - TOP)

    def link(self, probability: float) -> float:
        return math.log(min(probability, self.TOP))

    def log_odds(self, eta: Tensor, pm: Any, pt: Any) -> Tensor:
        log_rest = pt.log1mexp(pt.minimum(eta, self.BEND)) - self._DECAY * pt.maximum(eta - self.BEND, 0)
        return pt.log1mexp(log_rest) - log_rest

    def of_outcome(self, eta: np.ndarray, is_one: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, past = np.minimum(eta, self.BEND), np.maximum(eta - self.BEND, 0)
        log_rest = np.log(-np.expm1(below)) - self._DECAY * past
        rest, by_rest = np.exp(log_rest), -1 / np.expm1(np.minimum(-below, 700))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_chance = np.where(past > 0, np.log1p(-rest), eta)
            by_chance = np.where(past > 0, self._DECAY * rest / (1 - rest), 1.0)
        return np.where(is_one, log_chance, log_rest), np.where(is_one, by_chance, by_rest)

    def probability(self, eta: Node) -> Node:
        bent = 1 - apply("exp", (self.BEND - eta) * self._DECAY) * (1 - self.TOP)
        return where(eta < self.BEND, apply("exp", eta), bent)


BINARY_LINKS: dict[str | None, LinkedBernoulli] = {
    "probit": Probit(),
    "cloglog": ComplementaryLogLog(),
    "cauchit": Cauchit(),
    "log": LogBinomial(),
}
