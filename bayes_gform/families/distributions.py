"""The distribution behind each stated prior: its support, density and quantiles."""

import functools
import math
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from bayes_gform.errors import StudyError
from bayes_gform.families.likelihood import to_link
from bayes_gform.study.priors import Prior

_Z = NormalDist().inv_cdf(0.975)
# A compiled PyTensor function keeps its state between calls, and chains run on several threads.
_ONE_AT_A_TIME = threading.Lock()
# These graphs are tiny, and compiling them would take longer than all their calls.
_MODE = "FAST_COMPILE"


class Distribution(ABC):
    low: float = -math.inf
    high: float = math.inf

    @abstractmethod
    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its derivative."""

    @abstractmethod
    def quantile(self, probability: Any) -> Any: ...

    @abstractmethod
    def to_pymc(self, pm: Any, name: str) -> Any: ...


@dataclass(frozen=True)
class Gaussian(Distribution):
    """A normal distribution or, with ``of_log``, a log-normal one."""

    mean: float
    sd: float
    of_log: bool = False

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = ((np.log(x) if self.of_log else x) - self.mean) / self.sd
        value, slope = -0.5 * z * z - math.log(self.sd * math.sqrt(2 * math.pi)), -z / self.sd
        return (value - np.log(x), (slope - 1) / x) if self.of_log else (value, slope)

    def quantile(self, probability: Any) -> Any:
        from scipy.special import ndtri

        value = self.mean + self.sd * ndtri(probability)
        return np.exp(value) if self.of_log else value

    def to_pymc(self, pm: Any, name: str) -> Any:
        return (pm.LogNormal if self.of_log else pm.Normal)(name, self.mean, self.sd)


@dataclass(frozen=True)
class StudentT(Distribution):
    df: float
    mean: float
    sd: float

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        df, z = self.df, (x - self.mean) / self.sd
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(math.sqrt(df * math.pi) * self.sd)
        return constant - (df + 1) / 2 * np.log1p(z * z / df), -(df + 1) * z / (df + z * z) / self.sd

    def quantile(self, probability: Any) -> Any:
        from scipy.special import stdtrit

        return self.mean + self.sd * stdtrit(self.df, probability)

    def to_pymc(self, pm: Any, name: str) -> Any:
        return pm.StudentT(name, nu=self.df, mu=self.mean, sigma=self.sd)


@dataclass(frozen=True)
class Beta(Distribution):
    a: float
    b: float
    low = 0.0
    high = 1.0

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = self.log_density_of_logit(to_link(x, "logit"))
        return value - np.log(x * (1 - x)), (slope - 1 + 2 * x) / (x * (1 - x))

    def log_density_of_logit(self, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b, minus_log_rest = self.a, self.b, np.logaddexp(0, logit)
        constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
        return constant + a * logit - (a + b) * minus_log_rest, (a + b) * np.exp(-minus_log_rest) - b

    def quantile(self, probability: Any) -> Any:
        from scipy.special import betaincinv

        return betaincinv(self.a, self.b, probability)

    def to_pymc(self, pm: Any, name: str) -> Any:
        return pm.Beta(name, self.a, self.b)


@dataclass(frozen=True)
class Uniform(Distribution):
    low: float
    high: float

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.full_like(x, -math.log(self.high - self.low)), np.zeros_like(x)

    def quantile(self, probability: Any) -> Any:
        return self.low + (self.high - self.low) * probability

    def to_pymc(self, pm: Any, name: str) -> Any:
        return pm.Uniform(name, self.low, self.high)


class FromPyMC(Distribution):
    """Any continuous scalar PyMC distribution, with its density compiled by PyTensor."""

    def __init__(self, distribution: Any) -> None:
        import pymc as pm
        import pytensor
        import pytensor.tensor as pt
        from pymc.distributions.shape_utils import change_dist_size
        from pymc.distributions.transforms import _default_transform
        from pymc.pytensorf import rvs_in_graph

        self._distribution = distribution
        x = pt.dvector()
        try:
            log_density = pm.logp(distribution, x)
            self._sorted_draws = np.sort(pm.draw(change_dist_size(distribution, 20_000), random_seed=0, mode=_MODE))
        except NotImplementedError:
            raise StudyError(
                'A PyMC prior must be a proper distribution that PyMC has a density for. For no prior, write "flat".'
            ) from None
        if rvs_in_graph(log_density):
            raise StudyError(
                "A PyMC prior must have numbers as its parameters, not other distributions. For a learned spread, "
                "use horseshoe(), s() or (1 | group), or extend the model from build_model()."
            )
        slope = pt.grad(log_density.sum(), x, disconnected_inputs="ignore")
        self._density = pytensor.function([x], [log_density, slope], mode=_MODE)
        try:
            self._quantile = pytensor.function([x], pm.icdf(distribution, x), mode=_MODE)
        except NotImplementedError:
            self._quantile = None
        if (transform := _default_transform(distribution.owner.op, distribution)) is not None:
            ends = transform.backward(pt.as_tensor(np.array([-800.0, 800.0])), *distribution.owner.inputs)
            with np.errstate(all="ignore"):
                self.low, self.high = sorted(float(end) for end in ends.eval(mode=_MODE))

    def log_density(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with _ONE_AT_A_TIME:
            value, slope = self._density(x.ravel())
        return value.reshape(x.shape), slope.reshape(x.shape)

    def quantile(self, probability: Any) -> Any:
        if self._quantile is None:
            return np.interp(probability, np.linspace(0, 1, len(self._sorted_draws)), self._sorted_draws)
        with _ONE_AT_A_TIME:
            return self._quantile(np.ravel(probability)).reshape(np.shape(probability))

    def to_pymc(self, pm: Any, name: str) -> Any:
        from pymc.distributions.shape_utils import change_dist_size

        # A fresh copy, with its own random state, for each term that shares the prior.
        return pm.modelcontext(None).register_rv(change_dist_size(self._distribution, ()), name)


_from_pymc = functools.lru_cache(maxsize=64)(FromPyMC)


def distribution_of(prior: Prior, link: str = "identity") -> Distribution:
    match prior.kind, prior.arguments:
        case "normal" | "lognormal", (mean, sd):
            return Gaussian(mean, sd, of_log=prior.kind == "lognormal")
        case "penalty", (strength, mean):
            return Gaussian(mean, 1 / math.sqrt(strength))
        case "ratio", (low, high):
            return Gaussian(math.log(low * high) / 2, math.log(high / low) / (2 * _Z), of_log=link == "log")
        case "student_t" | "beta" | "uniform", arguments:
            return {"student_t": StudentT, "beta": Beta, "uniform": Uniform}[prior.kind](*arguments)
    if prior.distribution is None:
        raise StudyError(f"The prior '{prior}' was a PyMC object, which no file can hold. Give it again from Python.")
    return _from_pymc(prior.distribution)
