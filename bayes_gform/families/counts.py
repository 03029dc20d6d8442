"""Counts with a log link: the Poisson family, and the negative binomial that mixes it over a gamma."""

from collections.abc import Callable

import numpy as np

from bayes_gform.families.base import Family, Setting, lognormal
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood
from bayes_gform.families.partial import PartlyCounted, by_person_time
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node, apply, var
from bayes_gform.runtime.links import log_expit
from bayes_gform.study.model import Model


def _of_counts(function: Callable[[np.ndarray], np.ndarray], counts: np.ndarray) -> np.ndarray:
    """A costly function of whole numbers, looked up in a table where that is the shorter."""
    largest = counts.max(initial=0)
    if not largest < len(counts):
        return function(counts)
    return function(np.arange(largest + 1)).take(counts.astype(int))


class PoissonCounts(Likelihood):
    can_separate = is_count = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import gammaln

        y, mean = responses[0], np.exp(eta[0])
        return y * eta[0] - mean - _of_counts(lambda count: gammaln(count + 1), y), (y - mean)[None]

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        return Stock("Poisson", responses[0].astype(int), {"mu": pt.exp(eta[0])})


class OverdispersedCounts(Likelihood):
    """The variance is mean + mean**2 / shape.

    With p = mean / (mean + shape) and q = 1 - p, the probability of y is C(y + shape - 1, y) q^shape p^y.
    """

    can_separate = is_count = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import digamma, gammaln

        y = responses[0]
        shape = np.exp(eta[1, :1])
        log_odds = eta[0] - eta[1]
        log_p = log_expit(log_odds)
        log_q = log_expit(-log_odds)
        log_ways = _of_counts(lambda count: gammaln(count + shape) - gammaln(shape) - gammaln(count + 1), y)
        ways_by_shape = _of_counts(lambda count: digamma(count + shape) - digamma(shape), y)
        by_log_odds = y - (y + shape) * np.exp(log_p)
        by_log_shape = shape * (ways_by_shape + log_q) - by_log_odds
        return log_ways + shape * log_q + y * log_p, np.array([by_log_odds, by_log_shape])

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        return Stock("NegativeBinomial", responses[0].astype(int), {"mu": pt.exp(eta[0]), "alpha": pt.exp(eta[1])})


class Poisson(Family):
    support = "a whole number of 0 or more"
    takes_parts_of_intervals = True

    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        self.log_mean = self.predictor(response_mean=float(np.log(setting.observed().mean() or 1)))
        whole = Regression(self.name, PoissonCounts(), (self.log_mean,), self.model_rows.fitted, (var(self.name),))
        return (by_person_time(whole, self.model_rows, PartlyCounted),)

    @classmethod
    def supports(cls, x: Node, model: Model) -> Node:
        return (x >= 0) & (x < np.inf) & apply("floor", x).equals(x)

    def draw(self) -> Node:
        return self.count(self.rate())

    def rate(self) -> Node:
        """The mean count in the whole of the row's own interval."""
        return apply("exp", self.checked(self.log_mean)) * self.model_rows.length

    def count(self, mean: Node) -> Node:
        message = f"In the model for '{self.name}', the counts run away. Write a lag of a count as log(1 + lag(x))"
        return Node("checked", (self.noise("poisson", mean), mean, self.model_rows.applies), message)


class NegativeBinomial(Poisson):
    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        super().describe(setting)
        self.log_shape = self.scalar("shape", "log", lognormal(2, 2.5))
        predictors = (self.log_mean, self.log_shape)
        whole = Regression(self.name, OverdispersedCounts(), predictors, self.model_rows.fitted, (var(self.name),))
        return (by_person_time(whole, self.model_rows, PartlyCounted),)

    def draw(self) -> Node:
        shape = apply("exp", self.log_shape.node)
        return self.count(self.rate() * self.noise("gamma", shape) / shape)
