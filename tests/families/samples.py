"""For each family: known parameters, and its distribution under them as SciPy states it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.special import expit, softmax

from tests.families.studies import one_interval, regression


class Transformed:
    """A variable whose logarithm or root has a known distribution."""

    def __init__(self, inner, name):
        self.inner, self.name = inner, name

    def rvs(self, size, random_state):
        return {"log": np.exp, "sqrt": np.square}[self.name](self.inner.rvs(size=size, random_state=random_state))

    def cdf(self, y):
        return self.inner.cdf(getattr(np, self.name)(y))

    def logpdf(self, y):
        """On the transformed scale, which is where the model is fitted."""
        return self.inner.logpdf(getattr(np, self.name)(y))


class Hurdle:
    def __init__(self, positive, of_log):
        self.positive, self.amount = positive, Transformed(of_log, "log")

    def rvs(self, size, random_state):
        return (random_state.random(size) < self.positive) * self.amount.rvs(size, random_state)

    def cdf(self, y):
        return (y >= 0) * (1 - self.positive) + self.positive * self.amount.cdf(np.maximum(y, 1e-300))

    def logpdf(self, y):
        return np.where(y > 0, np.log(self.positive) + self.amount.logpdf(y + (y == 0)), np.log1p(-self.positive))


class Levels:
    """The levels 0, 1, ..., with a column of probabilities for each row."""

    def __init__(self, shares):
        self.shares = shares

    def rvs(self, size, random_state):
        return (random_state.random(size) > self.shares.cumsum(axis=0)[:-1]).sum(axis=0)

    def cdf(self, y):
        return (self.shares * (np.arange(len(self.shares))[:, None] <= y)).sum(axis=0)

    def logpmf(self, y):
        return np.log(self.shares[y.astype(int), np.arange(len(y))])


def truncated(location, sd, lower, upper):
    return stats.truncnorm((lower - location) / sd, (upper - location) / sd, location, sd)


def ordered(location, cuts):
    return Levels(np.diff(expit(np.array([-np.inf, *cuts, np.inf])[:, None] - location), axis=0))


@dataclass(frozen=True)
class Sample:
    """``given`` is the distribution at each x, under ``truth``: the parameters by their names in the trace."""

    family: str
    truth: dict
    given: Callable
    keys: dict = field(default_factory=dict)
    response: str = "y"

    def study(self, terms="x", **keys):
        return regression(f"{self.response} ~ {terms}", self.family, **(self.keys | keys))

    def frame(self, size, seed=0):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 3, size)
        return one_interval(x=x, y=self.given(x).rvs(size=size, random_state=rng) * 1.0)

    def log_likelihood(self, frame):
        given = self.given(frame.x.to_numpy())
        return (given.logpmf if hasattr(given, "logpmf") else given.logpdf)(frame.y.to_numpy()).sum()


def line(intercept, slope, sigma):
    return {"y": [intercept, slope], "y_sigma": sigma}


SAMPLES = {
    "binary": Sample("binary", {"y": [-0.5, 0.8]}, lambda x: stats.bernoulli(expit(-0.5 + 0.8 * x))),
    "normal": Sample("normal", line(100, 8, 5), lambda x: stats.norm(100 + 8 * x, 5)),
    "log": Sample(
        "normal", line(1, 0.4, 0.6), lambda x: Transformed(stats.norm(1 + 0.4 * x, 0.6), "log"), {}, "log(y)"
    ),
    "sqrt": Sample("normal", line(20, 2, 3), lambda x: Transformed(stats.norm(20 + 2 * x, 3), "sqrt"), {}, "sqrt(y)"),
    "student_t": Sample("student_t", line(2, -1, 1.5) | {"y_df": 4}, lambda x: stats.t(4, 2 - x, 1.5)),
    "lower bound": Sample(
        "truncated_normal", line(0.5, 1, 2), lambda x: truncated(0.5 + x, 2, 0, np.inf), {"lower": 0}
    ),
    "upper bound": Sample("truncated_normal", line(0, 1, 1), lambda x: truncated(x, 1, -np.inf, 2), {"upper": 2}),
    "two bounds": Sample(
        "truncated_normal", line(2, 1, 1.5), lambda x: truncated(2 + x, 1.5, 1, 5), {"lower": 1, "upper": 5}
    ),
    "bounded log": Sample(
        "truncated_normal",
        line(1, 0.5, 1),
        lambda x: Transformed(truncated(1 + 0.5 * x, 1, -np.inf, np.log(20)), "log"),
        {"lower": 0, "upper": 20},
        "log(y)",
    ),
    "hurdle": Sample(
        "hurdle",
        line(2, 0.3, 0.7) | {"y:positive": [0.4, -0.5]},
        lambda x: Hurdle(expit(0.4 - 0.5 * x), stats.norm(2 + 0.3 * x, 0.7)),
    ),
    "categorical": Sample(
        "categorical",
        {"y:1": [-0.5, 0.6], "y:2": [0.3, -0.7]},
        lambda x: Levels(softmax([0 * x, -0.5 + 0.6 * x, 0.3 - 0.7 * x], axis=0)),
    ),
    "ordinal": Sample(
        "ordinal",
        {"y": [0.5, 0.9], "y_width[1]": 0.8, "y_width[2]": 1.5},
        lambda x: ordered(0.5 + 0.9 * x, [0, 0.8, 2.3]),
    ),
    "poisson": Sample("poisson", {"y": [0.5, 1.3]}, lambda x: stats.poisson(np.exp(0.5 + 1.3 * x))),
    "negative_binomial": Sample(
        "negative_binomial",
        {"y": [1, 0.5], "y_shape": 0.8},
        lambda x: stats.nbinom(0.8, 0.8 / (0.8 + np.exp(1 + 0.5 * x))),
    ),
}
