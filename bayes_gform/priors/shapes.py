"""The prior on the curves and pairs of ``flexible()``.

Their coefficients are normal about 0. Those of a curve have a standard deviation of its own. Those of a
pair have the product of its own scale and one that all pairs share, so that a few pairs can be large while most are
nothing. Each scale is half Student's t, on the scale of the link or in standard deviations of a numeric response.

Shrinking a confounder's shape leaves some of its effect to the treatment, which biases the treatment's own. So the
prior of each curve and pair is wider in the one direction in which it predicts the treatment.
"""

from collections.abc import Sequence

import numpy as np

from bayes_gform.formulas.terms import Term
from bayes_gform.priors.builder import SCALE_DF, SLAB_SD, PriorBuilder

CURVE_WIDTH = 0.25
PAIRS_WIDTH = 0.1
CONFOUNDING_SLOPE = 0.05
"""A shape that predicts the treatment with coefficients of this length has twice the variance in their direction."""
_LONGEST_SLOPES = 1.0

_NORMAL = "normal(0, a learned spread), wider for a shape that predicts the treatment"
IN_WORDS = {
    "curve": f"{_NORMAL}; the spread is half_student_t({SCALE_DF}, {CURVE_WIDTH:g})",
    "pair": f"{_NORMAL}; the spread is half_student_t({SCALE_DF}, 1) times a shared "
    f"half_student_t({SCALE_DF}, {PAIRS_WIDTH:g})",
}


def covariance_root(term: Term) -> np.ndarray:
    """The symmetric R for which a shape's coefficients are R x, where x are independent with the learned spread.

    With g the shape's coefficients in the regression of a treatment, and c the ``CONFOUNDING_SLOPE``,

        R R' = I + sum over the treatments of g g' / c^2.

    It reads the model's inputs alone, and not its response. A g longer than 1 is cut to that length, since it has no
    bound where a rule decides the treatment.
    """
    covariance = np.eye(len(term.columns))
    for slopes in term.treatment_slopes:
        bounded = slopes / max(np.linalg.norm(slopes) / _LONGEST_SLOPES, 1)
        covariance += np.outer(bounded, bounded) / CONFOUNDING_SLOPE**2
    variances, directions = np.linalg.eigh(covariance)
    return (directions * np.sqrt(variances)) @ directions.T


def learn_shapes(shapes: Sequence[Term], priors: PriorBuilder, start: int, unit: float) -> None:
    """The terms' coordinates begin at ``start``, and ``unit`` takes them to the response's own scale."""
    of_pairs = []
    for term in shapes:
        members = list(range(start, start + len(term.columns)))
        start += len(members)
        if term.kind == "curve":
            priors.learn_scale(f"spread of {term.label}", members, unit, CURVE_WIDTH)
        else:
            priors.learn_scale(f"local scale of {term.label}", members, 1.0)
            of_pairs += members
        # Where some rows are predicted perfectly, the slab keeps a scale from running off.
        priors.floor[members] = SLAB_SD**-2
    if of_pairs:
        priors.learn_scale("spread of all pairs", of_pairs, unit, PAIRS_WIDTH)
