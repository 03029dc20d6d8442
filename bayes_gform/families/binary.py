"""The binary, event and censoring families, which are logistic unless they have another link."""

import numpy as np

from bayes_gform.families.base import Family, Setting
from bayes_gform.families.binary_links import BINARY_LINKS, LinkedBernoulli
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Density, Likelihood, LookedUp, Objective, Rows, SubsampledLikelihood
from bayes_gform.families.partial import PartlyAtRisk, by_person_time
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import ONE, Node, apply, var, where
from bayes_gform.priors.predictor import Predictor
from bayes_gform.runtime.links import to_link
from bayes_gform.study.model import Model

# Single precision halves the memory traffic. Its rounding error grows with the weight of a merged row.
_LARGEST_SINGLE_WEIGHT = 5000


class Bernoulli(Likelihood):
    """The log odds are the sum of the predictors."""

    can_separate = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from bayes_gform.families.kernels.binary_kernels import row_terms

        y, terms = np.array(responses[0], dtype=float), np.empty((3, eta.shape[1]))
        row_terms(eta.sum(axis=0), y, np.ones(len(y)), terms)
        return terms[0], np.broadcast_to(terms[1], eta.shape)

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        return Stock("Bernoulli", responses[0].astype(int), {"logit_p": sum(eta[1:], eta[0])})

    def summed(self, rows: Rows) -> Objective:
        if len(rows.designs) > 1:
            return super().summed(rows)
        return _LookedUpBernoulli(self, rows) if rows.factored else _FusedBernoulli(self, rows)


class _FusedBernoulli(Objective):
    """One compiled pass over the design gives the value and its derivatives."""

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        from bayes_gform.families.kernels import binary_kernels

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
        if len(weights) < 512 or weights.max() > _LARGEST_SINGLE_WEIGHT:
            return self.evaluate
        from bayes_gform.families.kernels.whitened_rows import WhitenedRows

        return WhitenedRows.of(self.rows, centre, root).density()

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        from bayes_gform.families.kernels.whitened_rows import subsample

        return subsample(self.rows, centre, root, rng)


class _LookedUpBernoulli(LookedUp):
    def near(self, centre: np.ndarray, root: np.ndarray) -> Density:
        from bayes_gform.families.kernels.lookup_rows import lookup_density, suits_single_precision

        (design,) = self.designs
        if self.rows.weights.max() > _LARGEST_SINGLE_WEIGHT or not suits_single_precision(design, root):
            return self.evaluate
        return lookup_density(self.rows, design, centre, root)

    def subsample(self, centre: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> SubsampledLikelihood | None:
        from bayes_gform.families.kernels.whitened_rows import least_cost, subsample

        if least_cost(self.rows) > self.designs[0].cost:
            return None
        return subsample(self.rows, centre, root, rng)


class Binary(Family):
    support = "0 or 1"
    takes_parts_of_intervals = True
    link: LinkedBernoulli | None = None

    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        self.link = BINARY_LINKS.get(self.model.link)
        self.eta = self._logistic(setting) if self.link is None else self._scaled(self.link, setting.observed())
        whole = Regression(self.name, self.link or Bernoulli(), (self.eta,), self.model_rows.fitted, (var(self.name),))
        return (by_person_time(whole, self.model_rows, PartlyAtRisk),)

    def _logistic(self, setting: Setting) -> Predictor:
        """What can happen only once has an even chance, by default, over the whole follow-up and not in an interval."""
        intervals = len(setting.cohort.grid) if self.model.ends_follow_up or self.model.absorbing else 1
        return self.predictor(intercept=self.logistic_intercept(float(to_link(1 - 0.5 ** (1 / intervals), "logit"))))

    def _scaled(self, link: LinkedBernoulli, observed: np.ndarray) -> Predictor:
        """Default priors that say what the logit's do, near the observed share. A rare cauchit's slopes are huge."""
        level = link.link((observed.sum() + 0.5) / (len(observed) + 1))
        # One unit of log odds, in the link's units. Near 1 the log link's would shrink to nothing.
        unit = max(1 / float(link.steepness(np.array(level))), 0.25)
        reach = unit if self.model.parsed.terms.intercept else float(np.hypot(level, unit))
        return self.predictor(response_mean=level, response_sd=reach, intercept=self.logistic_intercept())

    @classmethod
    def supports(cls, x: Node, model: Model) -> Node:
        return x.equals(0) | x.equals(1)

    def probability(self) -> Node:
        """In the row's own interval: 1 - (1 - h)^length, if the model is of a hazard h."""
        if self.model_rows.length is ONE:
            return self.inverse_link()
        return 1 - apply("pow", 1 - self.inverse_link(), self.model_rows.length)

    def inverse_link(self) -> Node:
        """What the model itself predicts. A hazard is that of an interval of the median length."""
        eta = self.checked(self.eta)
        return apply("expit", eta) if self.link is None else self.link.probability(eta)

    def over_chance_of_zero(self, before: Node) -> Node:
        """``before``, divided by the probability of a 0 where the model applies."""
        if self.link is None and self.model.learner is None and self.model_rows.length is ONE:
            return Node("over_survival", (before, self.checked(self.eta), self.model_rows.applies))
        return before / where(self.model_rows.applies, 1 - self.probability(), 1)

    def draw(self) -> Node:
        return self.noise("uniform") < self.probability()
