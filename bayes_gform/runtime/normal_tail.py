"""The standard normal's upper tail Q(x) = P(Z > x): its log and inverse in NumPy, and polynomials for compiled code.

The polynomials are fitted to SciPy's values, and have their constant term first.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

MILLS_SCALE = 4.0
DEGREE = 20
_SMALLEST_TAIL = 1e-300


def _scaled_tail(x: np.ndarray) -> np.ndarray:
    """exp(x^2 / 2) Q(x)."""
    from scipy.special import erfcx

    return erfcx(x / math.sqrt(2)) / 2


@functools.cache
def mills_series() -> tuple[float, ...]:
    """(x + k) exp(x^2 / 2) Q(x) is smooth and bounded in (x - k) / (x + k), so one polynomial serves every x >= 0."""
    u = chebyshev.chebpts1(DEGREE + 1)
    x = MILLS_SCALE * (1 + u) / (1 - u)
    return tuple(chebyshev.cheb2poly(chebyshev.chebfit(u, (x + MILLS_SCALE) * _scaled_tail(x), DEGREE)).tolist())


@functools.cache
def quantile_series() -> tuple[float, ...]:
    """P in x = t - (log t + P(2 / sqrt(t) - 1)) / t, where t = sqrt(-2 log Q(x)), for every x >= 0."""
    x = 4 / (1 + chebyshev.chebpts1(10 * DEGREE)) ** 2 - 1
    # This is t^2 - x^2, from which t - x follows without cancellation.
    excess = -2 * np.log(_scaled_tail(x))
    t = np.sqrt(x * x + excess)
    rest = excess * t / (t + x) - np.log(t)
    return tuple(chebyshev.cheb2poly(chebyshev.chebfit(2 / np.sqrt(t) - 1, rest, DEGREE)).tolist())


def log_cdf(x: np.ndarray) -> np.ndarray:
    """log Q(-x). It is ``scipy.special.log_ndtr``, which takes twice as long, and so is kept for where Q underflows."""
    from scipy.special import log_ndtr, ndtr

    tail = ndtr(-np.abs(x))
    if tail.min(initial=1) < _SMALLEST_TAIL:
        return log_ndtr(x)
    return np.where(x < 0, np.log(tail), np.log1p(-tail))


def truncated_quantile(share: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The z at which Q(z) = (1 - share) Q(low) + share Q(high). It is ``scipy.stats.truncnorm.ppf``, but quicker."""
    from scipy.special import log_ndtr, ndtri_exp

    # Reflected so that the interval lies mostly above 0, where Q keeps its precision.
    sign = np.where(high < -low, -1.0, 1.0)
    log_tail = np.logaddexp(np.log1p(-share) + log_ndtr(-sign * low), np.log(share) + log_ndtr(-sign * high))
    return np.where(low < high, np.clip(-sign * ndtri_exp(log_tail), low, high), np.nan)
