"""Rank-normalised split R-hat and bulk effective sample size, from ArviZ, for many quantities at once."""

import numpy as np

_SHORTEST_CHAIN = 8
# NUTS stops at a random phase of its orbit, so however well it mixes, successive squared deviations correlate by up
# to a half. That makes the variance of their mean so many times that of independent draws.
_SLOWNESS_OF_SPREADS = 3
_FALSE_ALARMS = 0.001


def convergence_limits(draws: int) -> tuple[float, float]:
    """The largest R-hat and least effective size to accept. Short chains cannot resolve an R-hat of 1.01."""
    return 1 + max(0.01, 20 / draws), min(400, draws / 5)


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk effective size of draws by chain, draw and quantity. NaN where they are constant or too few."""
    bulk_r_hat, folded_r_hat, size = _diagnostics(draws)
    return np.fmax(bulk_r_hat, folded_r_hat), size


def convergence_with_limit(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Also the limit that the largest R-hat is over if, and only if, some quantity's chains disagree."""
    chains, length, _ = draws.shape
    bulk_r_hat, folded_r_hat, size = _diagnostics(draws)
    limit, _ = convergence_limits(chains * length)
    if length >= _SHORTEST_CHAIN and not np.any(bulk_r_hat > limit):
        limit = max(limit, _largest_by_chance(*draws.shape))
    return np.fmax(bulk_r_hat, folded_r_hat), size, limit


def chains_disagree(draws: np.ndarray, most_r_hat: float) -> np.ndarray:
    """Which quantities' R-hat is over the limit, unless that is only from spreads that differ as little as chance's."""
    bulk_r_hat, folded_r_hat, _ = _diagnostics(draws)
    return (bulk_r_hat > most_r_hat) | (folded_r_hat > max(most_r_hat, _largest_by_chance(*draws.shape)))


def _largest_by_chance(chains: int, length: int, quantities: int) -> float:
    """The R-hat of spreads that chance seldom takes any of so many quantities over.

    On a perfect normal posterior, 4 chains of 500 put up to 1 quantity in 40 over 1.01 by their spreads. For m half
    chains of n draws, R-hat^2 = 1 + (B / W - 1) / n, where by chance B / W is the slowness times chi^2 / (m - 1), on
    m - 1 degrees of freedom. The false alarms are shared among the quantities.
    """
    from scipy.special import chdtri

    df = 2 * chains - 1
    variance_ratio = _SLOWNESS_OF_SPREADS * chdtri(df, _FALSE_ALARMS / max(quantities, 1)) / df
    return float(np.sqrt(1 + (variance_ratio - 1) / max(length // 2, 1)))


def convergence_over_sets(draws: np.ndarray, sets: int) -> tuple[np.ndarray, np.ndarray]:
    """With the chains end to end, the draws are those of one imputed set after another.

    Autocorrelation alone can miss some of the variation between a few sets. So the size is at most that of batch
    means, with a batch for each of the m sets: m times the draws' variance, over the variance of the sets' means.
    """
    r_hat, size = convergence(draws)
    set_means = draws.reshape(sets, -1, draws.shape[2]).mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        bound = sets * draws.var(axis=(0, 1)) / set_means.var(axis=0)
    return r_hat, np.where(bound < size, bound, size)


def _diagnostics(draws: np.ndarray) -> np.ndarray:
    """The R-hat of the draws, that of their distances from the median, and the bulk effective size.

    ArviZ is handed chains that are already split and ranked, since it gives no R-hat for a single chain, and each
    imputed set has only one.
    """
    diagnostics = np.full((3, draws.shape[2]), np.nan)
    is_usable = np.isfinite(draws).all(axis=(0, 1)) & (np.ptp(draws, axis=(0, 1)) > 0)
    if draws.shape[1] < _SHORTEST_CHAIN or not is_usable.any():
        return diagnostics

    from arviz_stats.base import array_stats

    by_quantity = np.moveaxis(draws[:, :, is_usable], 2, 0)
    half = draws.shape[1] // 2
    split = np.concatenate([by_quantity[:, :, :half], by_quantity[:, :, -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    with np.errstate(divide="ignore", invalid="ignore"):
        diagnostics[0, is_usable] = array_stats.rhat(bulk, method="identity")
        diagnostics[1, is_usable] = array_stats.rhat(folded, method="identity")
        diagnostics[2, is_usable] = array_stats.ess(bulk, method="identity")
    return diagnostics


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    """The normal quantile of (rank - 3/8) / (count + 1/4), within each quantity along the first axis."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(chains.shape)
