"""The hazard ratio of a marginal Cox model on two regimes' curves.

It solves the score equation on their expected events and numbers at risk, with Efron's handling of ties. Time after a
competing event does not count as at risk.
"""

import math

import numpy as np

from bayes_gform.runtime.vectormath import bare_kernel, subroutine

# With expected counts in place of a sample, Efron's sum over tied events becomes an integral over the share of them
# already removed from the risk set. These are Gauss and Legendre's points for it.
_points, _weights = np.polynomial.legendre.leggauss(4)
_REMOVED, _WEIGHTS = tuple((_points + 1) / 2), tuple(_weights / 2)


@subroutine
def _solve(events: np.ndarray, at_risk: np.ndarray, own: int, other: int, start: int, stop: int) -> float:
    total, other_total = 0.0, 0.0
    for k in range(start, stop):
        total, other_total = total + events[own, k], other_total + events[other, k]
    if not (total > 0 and other_total > 0):
        return 0.0 if other_total > 0 else np.nan
    ratio = total / other_total
    for _ in range(100):
        expected, information = 0.0, 0.0
        for k in range(start, stop):
            for point in range(len(_REMOVED)):
                left = ratio * (at_risk[own, k] - _REMOVED[point] * events[own, k])
                share = left / (left + at_risk[other, k] - _REMOVED[point] * events[other, k] + 1e-300)
                counted = _WEIGHTS[point] * (events[own, k] + events[other, k]) * share
                expected, information = expected + counted, information + counted * (1 - share)
        step = (total - expected) / information
        ratio *= np.exp(1.0 if step > 1 else -1.0 if step < -1 else step)
        if abs(step) < 1e-7:
            return ratio
    return np.nan


@bare_kernel
def solve_rows(
    events: np.ndarray, at_risk: np.ndarray, references: np.ndarray, periods: np.ndarray, ratios: np.ndarray
) -> None:
    for row in range(len(events)):
        for period in range(len(periods) if references[row] != row else 0):
            ratios[row, period] = _solve(events, at_risk, row, references[row], periods[period, 0], periods[period, 1])


def hazard_ratios(events: np.ndarray, at_risk: np.ndarray, reference: int, periods: np.ndarray) -> np.ndarray:
    """From arrays that end in regime, group and interval, to ratios that end in regime, group and period.

    ``periods`` holds each one's first interval and the one after its last.
    """
    *shape, steps = events.shape
    rows = np.arange(math.prod(shape)).reshape(shape)
    references, ratios = np.broadcast_to(rows[..., [reference], :], shape).flatten(), np.ones((rows.size, len(periods)))
    solve_rows(events.reshape(-1, steps), at_risk.reshape(-1, steps), references, periods, ratios)
    return ratios.reshape(*shape, len(periods))
