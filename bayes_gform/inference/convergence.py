"""Rank-normalised R-hat and bulk effective size (Vehtari and others, 2021), for many quantities at once.

ArviZ gives the same figures, and the tests hold these to it. It takes one quantity at a time, which for a study with
thousands of coefficients in each imputed set would cost more than the sampling.
"""

import numpy as np

# NUTS stops at a random phase of its orbit, so however well it mixes, successive squared deviations correlate by up
# to a half. That makes the variance of their mean so many times that of independent draws.
_SLOWNESS_OF_SPREADS = 3
_FALSE_ALARMS = 0.001


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk effective size of draws by chain, draw and quantity. NaN where they are constant or too few."""
    of_centres, of_spreads, size = _diagnosed(draws)
    return np.fmax(of_centres, of_spreads), size


def chains_disagree(draws: np.ndarray, most_r_hat: float) -> np.ndarray:
    """Which quantities' R-hat is over the limit, unless that is only from spreads that differ as little as chance's.

    On a perfect normal posterior, 4 chains of 500 put up to 1 quantity in 40 over 1.01 by their spreads.
    """
    from scipy.special import chdtri

    (chains, length, quantities), (of_centres, of_spreads, _) = draws.shape, _diagnosed(draws)
    ratio = chdtri(2 * chains - 1, _FALSE_ALARMS / quantities) / (2 * chains - 1)
    by_chance = np.sqrt(1 + (_SLOWNESS_OF_SPREADS * ratio - 1) / max(length // 2, 1))
    return (of_centres > most_r_hat) | (of_spreads > max(most_r_hat, by_chance))


def _diagnosed(draws: np.ndarray) -> np.ndarray:
    """The R-hats of the draws and of their distances from the median, and the bulk effective size."""
    found = np.full((3, draws.shape[2]), np.nan)
    usable = np.isfinite(draws).all(axis=(0, 1)) & (np.ptp(draws, axis=(0, 1)) > 0) & (draws.shape[1] >= 8)
    if usable.any():
        half, by_quantity = draws.shape[1] // 2, np.moveaxis(draws[:, :, usable], 2, 0)
        split = np.concatenate([by_quantity[:, :, :half], by_quantity[:, :, -half:]], axis=1)
        bulk = _normal_scores(split)
        tails = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            found[:, usable] = _r_hat(bulk), _r_hat(tails), _effective_size(bulk)
    return found


def convergence_over_sets(draws: np.ndarray, sets: int) -> tuple[np.ndarray, np.ndarray]:
    """With the chains end to end, the draws are those of one imputed set after another.

    Autocorrelation alone can miss some of the variation between a few sets, so their means also bound the size.
    """
    r_hat, size = convergence(draws)
    by_set = draws.reshape(sets, -1, draws.shape[2])
    with np.errstate(divide="ignore", invalid="ignore"):
        bound = sets * draws.var(axis=(0, 1)) / by_set.mean(axis=1).var(axis=0)
    return r_hat, np.where(bound < size, bound, size)


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(chains.reshape(len(chains), -1), axis=1)
    return ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(chains.shape)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    length, within = chains.shape[2], chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((length - 1) / length + chains.mean(axis=2).var(axis=1, ddof=1) / within)


def _effective_size(chains: np.ndarray) -> np.ndarray:
    length, total = chains.shape[2], chains.shape[1] * chains.shape[2]
    spectrum = np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :, :length].mean(axis=1) / length
    within = covariance[:, :1] * length / (length - 1)
    pooled = covariance[:, :1] + chains.mean(axis=2).var(axis=1, ddof=1)[:, None]
    correlation = 1 - (within - covariance) / pooled
    correlation[:, 0] = 1
    # Geyer's rule: sums of neighbouring pairs, up to the first that is not positive, made non-increasing.
    pairs = correlation[:, : (length - 1) // 2 * 2].reshape(len(chains), -1, 2)
    sums = pairs.sum(axis=2)
    stops = np.where((sums <= 0).any(axis=1), (sums <= 0).argmax(axis=1), sums.shape[1] - 1)
    counted = np.minimum.accumulate(sums, axis=1) * (np.arange(sums.shape[1]) < stops[:, None])
    time = -1 + 2 * counted.sum(axis=1) + np.maximum(pairs[np.arange(len(pairs)), stops, 0], 0)
    return total / np.maximum(time, 1 / np.log10(total))
