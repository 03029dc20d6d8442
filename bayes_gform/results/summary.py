"""From draws, replicates and simulation noise to the columns of a table."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from bayes_gform.results.measure_kinds import MEASURE_KINDS
from bayes_gform.results.record import Record
from bayes_gform.runtime import rubin

SOURCES = ("estimates", "noisy", "noise_base", "bootstrap", "bootstrap_point")

# So much of each tail is pulled in before the sets' means are taken, since a ratio's draws may have no mean.
_WINSORISED = 0.005


def are_risks(record: Record) -> np.ndarray:
    """Which quantities are the probability of an outcome."""
    ends = [model.name for model in record.end_outcomes if model.family == "binary"]
    proportions = [name for name, kind in MEASURE_KINDS.items() if kind.is_proportion]
    return np.isin(record.draws["measure"].values, proportions) | np.isin(record.draws["variable"].values, ends)


def imputed_sets(record: Record) -> dict[str, np.ndarray]:
    """The imputed set behind each draw and each replicate, by source, where Rubin's rules are to pool them."""
    found = {}
    fit = record.fit
    sets = record.cohort.imputed_sets
    # Results from before these rules do not say how their sets lie, and keep the figures that were published.
    if sets > 1 and not record.is_point and fit.sets_in_runs is not None:
        found["estimates"] = rubin.set_of_each_draw(fit.chains, fit.draws, sets, fit.sets_in_runs)
    if record.bootstrap and record.bootstrap.set_of_replicate is not None:
        found["bootstrap"] = np.array(record.bootstrap.set_of_replicate)
    return found


@dataclass(frozen=True)
class Layers:
    """One array from each source of a record, with draws or replicates along the first axis.

    A function of the estimates is applied to every layer, so each contrast gets its own interval and its own error.
    ``sets`` is as ``imputed_sets`` gives it.
    """

    arrays: Mapping[str, np.ndarray]
    level: float
    is_point: bool
    sets: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, record: Record, variable: str = "value", times: list[float] | None = None) -> "Layers":
        arrays = {}
        for source in SOURCES:
            if source not in record.groups:
                continue
            array = record.groups[source][variable]
            values = array.values
            if times is not None:
                values = values[..., np.searchsorted(array["time"].values, times)]
            # Chains and draws become one axis.
            arrays[source] = values.reshape(int(np.prod(values.shape[:-4])), *values.shape[-4:])
        return cls(arrays, record.level, record.is_point, imputed_sets(record))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Layers":
        with np.errstate(divide="ignore", invalid="ignore"):
            return replace(self, arrays={source: function(array) for source, array in self.arrays.items()})

    def take(self, places: list[int], axis: int) -> "Layers":
        return self.map(lambda values: values.take(places, axis=axis))

    def columns(self, is_ratio: bool = False, is_risk: np.ndarray | bool = False) -> dict[str, np.ndarray]:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # A quantity that is undefined in every draw is left blank.
            warnings.simplefilter("ignore", RuntimeWarning)
            columns = self._columns(is_ratio)
        if self.sets:
            # Rubin's limits reach further than the draws.
            for name in {"lower", "upper", "boot_lower", "boot_upper"} & set(columns):
                columns[name] = np.where(is_risk, np.clip(columns[name], 0, 1), columns[name])
        return columns

    def _columns(self, is_ratio: bool) -> dict[str, np.ndarray]:
        arrays = self.arrays
        draws = arrays["estimates"]
        if self.is_point:
            blank = np.full(draws.shape[1:], np.nan)
            columns = {"estimate": draws[0], "sd": blank, "lower": blank, "upper": blank}
        else:
            columns = _summarised(draws, self.level, self.sets.get("estimates"), is_ratio)
        if "noisy" in arrays:
            columns["mcse"] = np.sqrt(np.nanmean((arrays["noisy"] - arrays["noise_base"]) ** 2, axis=0))
        if "bootstrap" in arrays:
            replicates = arrays["bootstrap"]
            point = arrays.get("bootstrap_point", draws)[0]
            sets = self.sets.get("bootstrap")
            boot = _summarised(replicates, self.level, sets, is_ratio) | {"estimate": point}
            boot |= _wald_limits(point, replicates, self.level, sets, is_ratio)
            if self.is_point:
                columns |= {name: boot[name] for name in ("sd", "lower", "upper")}
            columns |= {f"boot_{name}": values for name, values in boot.items()}
        return columns


def _summarised(draws: np.ndarray, level: float, sets: np.ndarray | None, is_ratio: bool) -> dict[str, np.ndarray]:
    """The median, standard deviation and equal-tailed interval, over the draws in which the quantity is defined."""
    tail = (1 - level) / 2
    by_quantity = np.ascontiguousarray(np.moveaxis(draws, 0, -1))
    median, lower, upper, least, most = _quantiles(by_quantity, [0.5, tail, 1 - tail, _WINSORISED, 1 - _WINSORISED])
    plain = {"estimate": median, "sd": _deviations(by_quantity), "lower": lower, "upper": upper}
    if sets is None:
        return plain
    pooled = _pooled(draws, np.clip(draws, least, most), sets, level)
    if is_ratio:
        of_logs = _pooled(np.log(draws), np.log(np.clip(draws, least, most)), sets, level)
        pooled = {name: np.where(least > 0, np.exp(of_logs[name]), pooled[name]) for name in pooled}
        pooled["lower"] = np.where(least >= 0, np.maximum(pooled["lower"], 0), pooled["lower"])
    pooled["sd"] = np.sqrt(sum(rubin.variances(draws, sets)))
    is_pooled = (upper > lower) & np.isfinite(pooled["lower"] + pooled["upper"])
    return {name: np.where(is_pooled, pooled[name], plain[name]) for name in plain}


def _deviations(by_quantity: np.ndarray) -> np.ndarray:
    """Along the last axis. ``np.nanstd`` takes several times as long, so it is kept for where a draw is missing."""
    residuals = by_quantity - by_quantity.mean(axis=-1, keepdims=True)
    squares = np.einsum("...i,...i->...", residuals, residuals)
    deviations = np.array(np.sqrt(squares / np.float64(by_quantity.shape[-1] - 1)))
    is_missing = np.isnan(deviations)
    deviations[is_missing] = np.nanstd(by_quantity[is_missing], axis=-1, ddof=1)
    return deviations


def _quantiles(by_quantity: np.ndarray, shares: list[float]) -> list[np.ndarray]:
    """Along the last axis. ``np.nanquantile`` takes one quantity at a time, and makes NaN of an infinite draw."""
    ordered = np.sort(by_quantity, axis=-1)
    last = np.full((*ordered.shape[:-1], 1), ordered.shape[-1] - 1)
    # Sorting puts the missing draws last.
    has_missing = np.isnan(ordered[..., -1])
    last[has_missing] = np.maximum((~np.isnan(ordered[has_missing])).sum(axis=-1, keepdims=True) - 1, 0)

    def quantile(share: float) -> np.ndarray:
        place = last * share
        below = np.take_along_axis(ordered, np.floor(place).astype(int), axis=-1)
        above = np.take_along_axis(ordered, np.ceil(place).astype(int), axis=-1)
        return np.where(below == above, below, below + (above - below) * (place % 1))[..., 0]

    return [quantile(share) for share in shares]


def _pooled(draws: np.ndarray, winsorised: np.ndarray, sets: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Rubin's estimate and limits: each limit is the estimate plus or minus t times the root of W + (1 + 1/m) B.

    Each side takes its W from that side's quantile of the draws within the sets, so a skewed posterior stays skewed.
    """
    upper_tail = (1 + level) / 2
    means, place = rubin.set_means(winsorised, sets)
    residuals = np.moveaxis(draws - means[place], 0, -1)
    median, below, above = _quantiles(residuals, [0.5, 1 - upper_tail, upper_tail])
    between = rubin.between_variance(means)

    def margin(residual: np.ndarray) -> np.ndarray:
        total = ((residual - median) / NormalDist().inv_cdf(upper_tail)) ** 2 + between
        return rubin.t_quantile(upper_tail, between / total, len(means)) * np.sqrt(total)

    estimate = means.mean(axis=0) + median
    return {"estimate": estimate, "lower": estimate - margin(below), "upper": estimate + margin(above)}


def _wald_limits(
    point: np.ndarray, replicates: np.ndarray, level: float, sets: np.ndarray | None, is_ratio: bool
) -> dict[str, np.ndarray]:
    """On the log scale for a ratio."""
    upper_tail = (1 + level) / 2
    scaled = np.log(replicates) if is_ratio else replicates
    if sets is None:
        margin = NormalDist().inv_cdf(upper_tail) * np.nanstd(scaled, axis=0, ddof=1)
    else:
        within, between = rubin.variances(scaled, sets)
        total = within + between
        margin = rubin.t_quantile(upper_tail, np.nan_to_num(between / total), len(np.unique(sets))) * np.sqrt(total)
    if not is_ratio:
        return {"wald_lower": point - margin, "wald_upper": point + margin}
    margin = np.where((replicates <= 0).any(axis=0), np.nan, margin)
    return {"wald_lower": point * np.exp(-margin), "wald_upper": point * np.exp(margin)}
