"""The prior on the curves and pairs of ``flexible()``.

Their coefficients are normal about 0. Those of a pair have as their standard deviation the product of its own scale
and one that all pairs share, so that a few pairs can be large while most are nothing. A few curves have a scale each.
Many share one as pairs do, or else each would fit some noise, which together draws a risk difference towards 0. Each
scale is half Student's t, on the scale of the link or in standard deviations of a numeric response.

Shrinking a confounder's shape leaves some of its effect to the treatment, which biases the treatment's own. So the
prior of each curve and pair is wider in the one direction in which it predicts the treatment. A curve that clearly
does so shares no scale, and nor does a dose's own.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bayes_gform.formulas.terms import Term
from bayes_gform.priors.builder import SCALE_DF, SLAB_SD, PriorBuilder

WIDTHS = {"curve": 0.25, "pair": 0.1}
MOST_SEPARATE_CURVES = 6
"""So few say little of a shared scale, which would then only shrink the largest of them."""
CONFOUNDING_SLOPE = 0.05
"""A shape that predicts the treatment with coefficients of this length has twice the variance in their direction."""
_LONGEST_SLOPES = 1.0


def _sharing(terms: Sequence[Term]) -> list[Term]:
    """The shapes whose scale has a factor in common with others of their kind."""
    pairs = [term for term in terms if term.kind == "pair"]
    curves = [term for term in terms if term.kind == "curve" and not term.bears_on_treatment]
    return [*curves, *pairs] if len(curves) > MOST_SEPARATE_CURVES else pairs


def in_words(kind: str, terms: Sequence[Term]) -> str:
    """The prior of these terms, which are all of a predictor's curves or all of its pairs."""
    own = f"half_student_t({SCALE_DF}, {WIDTHS[kind]:g})"
    shared = f"half_student_t({SCALE_DF}, 1) times a shared {own}"
    count = len(_sharing(terms))
    mixed = f"{shared}, or {own} where a curve is a treatment's or predicts one"
    spread = {0: own, len(terms): shared}.get(count, mixed)
    return f"normal(0, a learned spread), wider for a shape that predicts the treatment; the spread is {spread}"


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
    sharing = _sharing(shapes)
    members_by_kind = defaultdict[str, list[int]](list)
    for term in shapes:
        members = list(range(start, start + len(term.columns)))
        start += len(members)
        if term in sharing:
            priors.learn_scale(f"local scale of {term.label}", members, 1.0)
            members_by_kind[term.kind] += members
        else:
            priors.learn_scale(f"spread of {term.label}", members, unit, WIDTHS[term.kind])
        # Where some rows are predicted perfectly, the slab keeps a scale from running off.
        priors.floor[members] = SLAB_SD**-2
    for kind, members in members_by_kind.items():
        priors.learn_scale(f"spread of all {kind}s", members, unit, WIDTHS[kind])
