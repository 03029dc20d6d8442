"""Proportional-odds regression."""

import itertools

import numpy as np

from bayes_gform.families.base import Setting, lognormal
from bayes_gform.families.categorical import Levelled, index_of
from bayes_gform.families.in_pymc import Observed, Stock, Tensor
from bayes_gform.families.likelihood import Likelihood
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import ZERO, Node, apply, var
from bayes_gform.runtime.links import log_expit


class ProportionalOdds(Likelihood):
    """The first cut is at 0, and the later predictors are the logs of the gaps between cuts."""

    can_separate = True

    def by_row(self, eta: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between cuts a < b, the probability is expit(b - eta) expit(eta - a) (1 - exp(a - b))."""
        level = responses[0].astype(int)
        gaps = np.exp(eta[1:, 0])
        cuts = np.concatenate([[-np.inf, 0], gaps.cumsum(), [np.inf]])
        widths = np.concatenate([[np.inf], gaps, [np.inf]])
        log_under_upper = log_expit(cuts[1:].take(level) - eta[0])
        log_over_lower = log_expit(eta[0] - cuts.take(level))
        value = log_under_upper + log_over_lower + np.log(-np.expm1(-widths)).take(level)

        by_upper = -np.expm1(log_under_upper)
        slopes = np.empty_like(eta)
        slopes[0] = -np.expm1(log_over_lower) - by_upper
        # A gap is the width of its own level, and moves both cuts of every higher one.
        by_width = by_upper + (1 / np.expm1(widths)).take(level)
        level_of_gap = np.arange(1, len(eta))[:, None]
        slopes[1:] = gaps[:, None] * (by_width * (level == level_of_gap) - slopes[0] * (level > level_of_gap))
        return value, slopes

    def in_pymc(self, eta: list[Tensor], responses: np.ndarray) -> Observed:
        import pytensor.tensor as pt

        cuts = pt.cumsum(pt.stack([pt.zeros_like(eta[0]), *map(pt.exp, eta[1:])], axis=-1), axis=-1)
        return Stock(
            "OrderedLogistic", responses[0].astype(int), {"eta": eta[0], "cutpoints": cuts}, {"compute_p": False}
        )


class Ordinal(Levelled):
    def describe(self, setting: Setting) -> tuple[Regression, ...]:
        self.levels = self.find_levels(setting)
        labels = list(self.levels)
        self.location = self.predictor()
        self.log_gaps = tuple(
            self.scalar(f"width[{label}]", "log", lognormal(1, 1.5), "coefficient") for label in labels[1:-1]
        )
        response = index_of(var(self.name), list(self.levels.values()))
        return (
            Regression(
                self.name, ProportionalOdds(), (self.location, *self.log_gaps), self.model_rows.fitted, (response,)
            ),
        )

    def draw(self) -> Node:
        cuts = itertools.accumulate([ZERO, *(apply("exp", gap.node) for gap in self.log_gaps)])
        return self.pick([apply("expit", cut - self.checked(self.location)) for cut in cuts])
