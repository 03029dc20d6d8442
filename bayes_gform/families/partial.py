"""Rows that do not cover one interval of the median length.

The last response is their time at risk in units of such an interval, and is 1 if it is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.cohort.model_rows import ModelRows
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood, Objective, RowByRow
from bayes_gform.families.regression import Regression
from bayes_gform.families.rows import Density, KernelDensity, Rows, SubsampledLikelihood
from bayes_gform.formulas.nodes import ONE

# Compiled code goes through about so many events while NumPy goes through a subsample of all the rows.
_MOST_EVENTS_KEPT = 8000


def by_person_time(whole: Regression, model_rows: ModelRows, partial: Callable[[Likelihood], Likelihood]) -> Regression:
    """The regression, with each row counted for its time at risk."""
    time_at_risk = model_rows.exposure * model_rows.length
    if time_at_risk is ONE:
        return whole
    return replace(whole, likelihood=partial(whole.likelihood), responses=(*whole.responses, time_at_risk))


@dataclass(frozen=True)
class _Partial(Likelihood):
    whole: Likelihood
    can_separate = True

    def steepness(self, eta: np.ndarray) -> np.ndarray:
        return self.whole.steepness(eta)


class PartlyCounted(_Partial):
    """A count's mean is in proportion to the time at risk."""

    is_count = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = np.log(responses[1:]).sum(axis=0)
        return self.whole.by_row(np.concatenate([eta[:1] + offset, eta[1:]]), responses[:1])

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        return self.whole.in_pymc([eta[0] + np.log(responses[1]), *eta[1:]], responses[:1])


class PartlyAtRisk(_Partial):
    """With a hazard h for one interval, nothing happens in f intervals with probability (1 - h)^f."""

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        share = responses[1:].prod(axis=0)
        is_zero = (responses[0] == 0) | (share != 1)
        value, slopes = (each * share for each in self.whole.by_row(eta, 1.0 - is_zero[None]))
        early = (responses[0] == 1) & (share != 1)
        with np.errstate(all="ignore"):
            return np.where(early, np.log(-np.expm1(value)), value), np.where(early, -slopes / np.expm1(-value), slopes)

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        whole = self.whole.in_pymc(eta, responses[:1])
        log_none = -pt.softplus(whole.inputs[0]) * responses[1]
        return Stock("Bernoulli", whole.observed, {"logit_p": pt.log1mexp(log_none) - log_none})

    def summed(self, rows: Rows) -> Objective:
        """Without an event the share is only a weight, so those rows keep the fast path."""
        y, share = rows.responses
        early = (y == 1) & (share != 1)
        weighted = self.whole.summed(replace(rows, responses=y[None], weights=rows.weights * share * ~early))
        if not early.any():
            return weighted
        if isinstance(weighted, RowByRow):
            # There is no compiled path to keep, and so the events can be subsampled with the rest.
            return super().summed(rows)
        return _Sum(self, rows, weighted, Objective(self, rows.take(early)))


class _Sum(RowByRow):
    def __init__(self, likelihood: Likelihood, rows: Rows, most: Objective, few: Objective) -> None:
        super().__init__(likelihood, rows)
        self._most, self._few = most, few

    def _added(self, most: Density) -> Density:
        if isinstance(most, KernelDensity):
            from bayes_gform.families.kernels.whitened_rows import with_timed_events

            return with_timed_events(most, self._few.rows)

        def density(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            one, other = most(coefficients), self._few.evaluate(coefficients)
            return one[0] + other[0], one[1] + other[1]

        return density

    def evaluate(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        return self._added(self._most.evaluate)(coefficients)

    def with_information(self, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        one, other = self._most.with_information(coefficients), self._few.with_information(coefficients)
        return one[0] + other[0], one[1] + other[1], one[2] + other[2]

    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        return self._added(self._most.near(centre, root))

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        if len(self._few.rows.weights) > _MOST_EVENTS_KEPT:
            return super().subsample(centre, root, rng)
        sampled = self._most.subsample(centre, root, rng)
        return None if sampled is None else replace(sampled, density=self._added(sampled.density))
