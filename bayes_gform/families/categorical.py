"""Multinomial logistic regression, and what all families with levels share."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_gform.families.base import Family, Setting
from bayes_gform.families.binary import Bernoulli
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import NA, ZERO, Node, apply, combine, const, var, where
from bayes_gform.formulas.terms import distinct_codes
from bayes_gform.priors.predictor import Predictor
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import DataError, StudyError, suggest
from bayes_gform.runtime.links import log_softmax


class Multinomial(Likelihood):
    """The response is the level's index. The first level is the reference, and has no predictor."""

    can_separate = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_shares = log_softmax(eta)
        seen = np.arange(len(log_shares))[:, None] == responses[0]
        return (log_shares * seen).sum(axis=0), (seen - np.exp(log_shares))[1:]

    def curvature(self, eta: np.ndarray, responses: np.ndarray, index: int) -> np.ndarray:
        """p_j (1 - p_j) for the predictor's own level j, and -p_j p_k for each other level k."""
        log_shares = log_softmax(eta)[1:]
        curvature = -np.exp(log_shares + log_shares[index])
        curvature[index] = -np.exp(log_shares[index]) * np.expm1(log_shares[index])
        return curvature

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        return Stock("Categorical", responses[0].astype(int), {"logit_p": pt.stack([0 * eta[0], *eta], axis=-1)})


def multinomial(levels: int) -> Likelihood:
    return Bernoulli() if levels == 2 else Multinomial()


def index_of(x: Node, codes: Sequence[float]) -> Node:
    """The level's place among the codes, and missing where x is."""
    return combine("add", [x.equals(code) * index for index, code in enumerate(codes)])


def softmax(log_odds: Sequence[Node]) -> list[Node]:
    """Each level's probability, the reference level's first."""
    if len(log_odds) == 1:
        return [1 - apply("expit", log_odds[0]), apply("expit", log_odds[0])]
    largest = combine("max", [ZERO, *log_odds])
    weights = [apply("exp", each - largest) for each in (ZERO, *log_odds)]
    return [weight / combine("add", weights) for weight in weights]


class Levelled(Family):
    """A variable with a few levels. ``levels`` maps each label to its code, with the reference level first."""

    takes_text = True
    support = "one of its fitted levels"

    def find_levels(self, setting: Setting, *also: Node) -> dict[str, float]:
        """The levels that occur on the fitted rows, in the variable itself or in others that share its labels."""
        value, sources = self.value, (var(self.name), *also)
        observed = np.concatenate([setting.observed(source) for source in sources if source is not NA])
        codes = distinct_codes(value, observed, f"'{self.name}'", limits.OUTCOME_LEVELS)
        if self.model.levels is not None:
            try:
                listed = [value.code_of(label) for label in self.model.levels]
            except StudyError as error:
                raise StudyError(f"In the levels of '{self.name}': {error}") from None
            for code in (code for code in codes if code not in listed):
                label = value.label_of(code)
                rows = setting.cohort.history.holds(combine("or", [source.equals(code) for source in sources]))
                raise DataError(
                    f"'{self.name}' has the label '{label}', which is not among its levels, on "
                    f"{setting.cohort.where(rows)}.{suggest(label, self.model.levels)}"
                )
            codes = [code for code in listed if code in codes]
        if len(codes) < 2:
            raise DataError(
                f"'{self.name}' has fewer than two levels on the fitted rows, so there is nothing to model."
            )
        return {value.label_of(code): code for code in codes}

    def predictors_of_levels(self, needs_proper_intercept: bool = False) -> tuple[Predictor, ...]:
        """The log odds of each level but the reference."""
        options: dict[str, Any] = {"intercept": self.logistic_intercept(), "level_of": self.name}
        labels = list(self.levels)[1:]
        return tuple(
            self.predictor(label, needs_proper_intercept=needs_proper_intercept, **options) for label in labels
        )

    def possible(self, x: Node) -> Node:
        return combine("or", [x.equals(code) for code in self.levels.values()])

    def pick(self, at_most: Sequence[Node]) -> Node:
        """A random level, from the probability of being at or below each level but the last."""
        *lower, drawn = map(const, self.levels.values())
        for code, bound in reversed(list(zip(lower, at_most, strict=True))):
            drawn = where(self.noise("uniform") < bound, code, drawn)
        return drawn


class Categorical(Levelled):
    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        self.levels = self.find_levels(setting)
        self.log_odds = self.predictors_of_levels()
        response = index_of(var(self.name), list(self.levels.values()))
        return (
            Regression(self.name, multinomial(len(self.levels)), self.log_odds, self.model_rows.fitted, (response,)),
        )

    def draw(self) -> Node:
        shares = softmax([self.checked(predictor) for predictor in self.log_odds])
        return self.pick(list(itertools.accumulate(shares[:-1])))
