"""Turns chains that ran on a subsample of the likelihood into chains from the true posterior."""

import numpy as np

from bayes_gform.families.likelihood import SubsampledLikelihood
from bayes_gform.parallel.workers import Workers, stop_if_cancelled

LEAST_EFFICIENCY = 0.95
"""The weights must leave the draws this share of their worth. Uneven weights could hide a part of the posterior."""

LARGEST_WEIGHT = 3
"""Times the mean. A few such draws cost little worth, but show a tail that the subsample makes too thin."""

NEGLIGIBLE_RANGE = 0.1
"""Where the log weights span less, correcting would replace only one draw in a hundred.

So they are first found for evenly spaced draws, and for each coefficient's least and greatest.
"""

_DRAWS_TRIED, _DRAWS_A_TASK = 150, 50


def _shortfall(subsample: SubsampledLikelihood, coefficients: np.ndarray) -> np.ndarray:
    stop_if_cancelled()
    return subsample.shortfall(coefficients)


def corrected(
    subsample: SubsampledLikelihood, coefficients: np.ndarray, rng: np.random.Generator, cores: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The chain and draw to keep at each place, or nothing if the subsample is too poor.

    Each draw is weighted by the likelihood of all the rows over the subsample's. Resampling is systematic and keeps
    each chain's order, so that R-hat and the effective size see what it repeats.
    """
    chains, length, width = coefficients.shape
    draws = coefficients.reshape(-1, width)
    log_weights, is_tried = np.empty(len(draws)), np.arange(len(draws)) % max(len(draws) // _DRAWS_TRIED, 1) == 0
    is_tried[draws.argmin(axis=0)] = is_tried[draws.argmax(axis=0)] = True
    for among in (is_tried, ~is_tried) if not is_tried.all() else (is_tried,):
        parts = np.array_split(draws[among], -(-among.sum() // _DRAWS_A_TASK))
        log_weights[among] = np.concatenate(list(Workers(cores).map(_shortfall, subsample, parts)))
        if np.ptp(log_weights[is_tried]) < NEGLIGIBLE_RANGE:
            return np.arange(chains)[:, None], np.tile(np.arange(length), (chains, 1))
    log_weights = log_weights.reshape(chains, length)
    if not np.isfinite(log_weights).all():
        return None
    weights = np.exp(log_weights - log_weights.max())
    if weights.mean() ** 2 < LEAST_EFFICIENCY * np.mean(weights**2) or weights.max() > LARGEST_WEIGHT * weights.mean():
        return None
    ends = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True)
    chosen = [np.searchsorted(each[:-1], (np.arange(length) + rng.random()) / length) for each in ends]
    return np.arange(chains)[:, None], np.array(chosen)
