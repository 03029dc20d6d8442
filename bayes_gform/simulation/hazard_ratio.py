"""The hazard ratio of a marginal Cox model on two regimes' curves."""

import numpy as np

from bayes_gform.vectormath import kernel, subroutine

# With expected counts in place of a sample, Efron's sum over tied events becomes an integral over the share of them
# already removed from the risk set. These are Gauss and Legendre's points for it.
_points, _weights = np.polynomial.legendre.leggauss(4)
_REMOVED, _WEIGHTS = tuple((_points + 1) / 2), tuple(_weights / 2)


@subroutine
def _solve(events: np.ndarray, at_risk: np.ndarray, other_events: np.ndarray, other_at_risk: np.ndarray) -> float:
    total, other_total = 0.0, 0.0
    for k in range(len(events)):
        total, other_total = total + events[k], other_total + other_events[k]
    if not (total > 0 and other_total > 0):
        return 0.0 if other_total > 0 else np.nan
    ratio = total / other_total
    for _ in range(100):
        expected, information = 0.0, 0.0
        for k in range(len(events)):
            for point in range(len(_REMOVED)):
                own = ratio * (at_risk[k] - _REMOVED[point] * events[k])
                share = own / (own + other_at_risk[k] - _REMOVED[point] * other_events[k] + 1e-300)
                expected += _WEIGHTS[point] * (events[k] + other_events[k]) * share
                information += _WEIGHTS[point] * (events[k] + other_events[k]) * share * (1 - share)
        step = (total - expected) / information
        ratio *= np.exp(min(max(step, -1.0), 1.0))
        if abs(step) < 1e-7:
            return ratio
    return np.nan


@kernel
def hazard_ratios(events: np.ndarray, at_risk: np.ndarray, reference: int, periods: np.ndarray) -> np.ndarray:
    """From arrays by event, regime, group and interval, to ratios by event, regime, group and period.

    ``periods`` holds each one's first interval and the one after its last.
    """
    ratios = np.ones((events.shape[0], events.shape[1], events.shape[2], len(periods)))
    for event, regime, group, period in np.ndindex(ratios.shape):
        if regime != reference:
            start, stop = periods[period, 0], periods[period, 1]
            ratios[event, regime, group, period] = _solve(
                events[event, regime, group, start:stop],
                at_risk[event, regime, group, start:stop],
                events[event, reference, group, start:stop],
                at_risk[event, reference, group, start:stop],
            )
    return ratios
