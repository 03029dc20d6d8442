"""The table of contrasts: between regimes, between groups, and within a mediation."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_gform.results.mediation import WITHHELD, decomposition
from bayes_gform.results.parts import SimulatedMediation
from bayes_gform.results.public_health import attributable_fractions, numbers_needed
from bayes_gform.results.record import Record
from bayes_gform.results.summary import Layers, are_risks
from bayes_gform.results.tidy import Axes, Axis, Times, stacked, tidy
from bayes_gform.runtime.errors import StudyError, suggest

Pair = tuple[str, str]
"""A regime, and the one that it is set against."""

_VALUES_AT_ONCE = 200_000
_KEYS = ["contrast", "measure", "variable", "regime", "reference", "group", "time"]
_LAST_COLUMNS = ("e_value", "e_value_limit", "note")


def contrasts(record: Record, times: Times = None, reference: str | None = None) -> pd.DataFrame:
    """Each regime against the reference, the study's further pairs, and the groups against one another."""
    axes = Axes.of(record, times)
    layers = Layers.of(record, times=axes.times)
    pairs = _pairs(record, reference)
    frames = [regime_contrasts(record, times, reference)]
    frames += _between_groups(record, axes, "group_difference", layers, axes.regime)
    differences = _compared(record, layers, pairs, np.subtract)
    frames += _between_groups(record, axes, "difference_of_differences", differences, _axis(pairs))
    for mediation in record.simulation.mediations:
        frames += _mediated(record, mediation, axes)
    table = stacked(frames, _KEYS)
    columns = [name for name in table if name not in _LAST_COLUMNS]
    columns += [name for name in _LAST_COLUMNS if name in table or name != "note"]
    return table.reindex(columns=columns).fillna({"note": ""})


def regime_contrasts(record: Record, times: Times = None, reference: str | None = None) -> pd.DataFrame:
    """Those of the contrasts that set one regime against another."""
    axes = Axes.of(record, times)
    layers = Layers.of(record, times=axes.times)
    pairs = _pairs(record, reference)
    by_pair = [axes.quantity, _axis(pairs), axes.group, axes.time]
    differences = tidy(_compared(record, layers, pairs, np.subtract).columns(), by_pair)
    is_defined = differences["estimate"].notna()
    is_risk = differences["variable"].isin(record.draws["variable"].values[are_risks(record)])

    ratio_columns = _compared(record, layers, pairs, np.divide).columns(is_ratio=True)
    ratios = tidy(ratio_columns | e_values(ratio_columns), by_pair)
    ratios.loc[~is_risk, ["e_value", "e_value_limit"]] = np.nan
    # A ratio of means says nothing where the variable can be negative, or the reference's mean is 0.
    has_ratio = is_risk | (np.isfinite(ratios["estimate"]) & ~ratios["variable"].isin(record.simulation.signed))

    frames = [
        differences[is_defined].assign(contrast="difference"),
        ratios[is_defined & has_ratio].assign(contrast="ratio"),
        *_hazard_ratios(record, pairs),
    ]
    if "attributable_fraction" in record.simulation.further_contrasts:
        frames.append(_attributable_fractions(record, axes, layers))
    if "number_needed" in record.simulation.further_contrasts:
        frames.append(numbers_needed(differences[is_defined & is_risk]).assign(contrast="number_needed"))
    return stacked(frames, _KEYS)


def e_values(ratios: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """VanderWeele and Ding's E-values of risk ratios: of the estimate, and of the interval's end that is nearer 1."""
    nearer_limit = np.clip(1, ratios["lower"], ratios["upper"])
    return {"e_value": _e_value(ratios["estimate"]), "e_value_limit": _e_value(nearer_limit)}


def _e_value(ratio: np.ndarray) -> np.ndarray:
    """R + sqrt(R (R - 1)), where R is the ratio or its inverse, whichever is above 1."""
    with np.errstate(all="ignore"):
        above = np.maximum(ratio, 1 / ratio)
        return np.where(ratio >= 0, above + np.sqrt(above * (above - 1)), np.nan)


def _regimes(record: Record) -> list[str]:
    return [regime.name for regime in record.simulation.regimes]


def _pairs(record: Record, reference: str | None) -> list[Pair]:
    names = _regimes(record)
    reference = reference or record.simulation.reference
    if reference not in names:
        raise StudyError(f"The reference '{reference}' is not a regime.{suggest(reference, names)}")
    against_reference = [(name, reference) for name in names if name != reference]
    return list(dict.fromkeys([*against_reference, *record.simulation.pairs]))


def _axis(pairs: Sequence[Pair]) -> Axis:
    return {"regime": [regime for regime, _ in pairs], "reference": [against for _, against in pairs]}


def _compared(record: Record, layers: Layers, pairs: Sequence[Pair], compare: np.ufunc) -> Layers:
    """With the pairs in place of the regimes."""
    names = _regimes(record)
    regimes = [names.index(regime) for regime, _ in pairs]
    references = [names.index(against) for _, against in pairs]
    return layers.map(lambda values: compare(values[:, :, regimes], values[:, :, references]))


def _attributable_fractions(record: Record, axes: Axes, layers: Layers) -> pd.DataFrame:
    natural, *others = _regimes(record)
    pairs = [(name, natural) for name in others]
    ratios = _compared(record, layers, pairs, np.divide).columns(is_ratio=True)
    table = tidy(attributable_fractions(ratios), [axes.quantity, _axis(pairs), axes.group, axes.time])
    is_risk = table["variable"].isin(record.draws["variable"].values[are_risks(record)])
    return table[is_risk & np.isfinite(table["estimate"])].assign(contrast="attributable_fraction")


def _hazard_ratios(record: Record, pairs: Sequence[Pair]) -> list[pd.DataFrame]:
    """They cannot be had from the risks, so only the pairs that were simulated have them."""
    draws = record.draws
    simulation = record.simulation
    events: Axis = {"variable": draws["event"].values, "measure": ["risk"] * draws.sizes["event"]}
    names = ["hazard_ratio", *(f"hazard_ratio:{period}" for period in draws["period"].values[1:])]
    periods: Axis = {"contrast": names, "time": draws["period_end"].values}
    stored = {
        "hazard_ratio": [(name, simulation.reference) for name in _regimes(record)],
        "pair_hazard_ratio": list(simulation.pairs),
    }
    frames = []
    wanted = set(pairs)
    for variable, stored_pairs in stored.items():
        places = [place for place, pair in enumerate(stored_pairs) if pair in wanted]
        if not places:
            continue
        wanted -= set(stored_pairs)
        columns = Layers.of(record, variable).take(places, axis=2).columns(is_ratio=True)
        compared = _axis([stored_pairs[place] for place in places])
        frames.append(tidy(columns, [events, compared, {"group": draws["group"].values}, periods]))
    return frames


def _between_groups(record: Record, axes: Axes, contrast: str, layers: Layers, regimes: Axis) -> list[pd.DataFrame]:
    """Each group against the later ones of its split. The pairs may be thousands, so only a few are held at a time."""
    splits = record.simulation.group_splits
    labels = axes.group["group"]
    pairs = [pair for pair in itertools.combinations(range(1, len(splits)), 2) if splits[pair[0]] == splits[pair[1]]]
    if not pairs:
        return []
    # With the groups first and the draws last, a pair's differences are made and sorted within the processor's cache.
    by_group = layers.map(lambda values: np.ascontiguousarray(values.swapaxes(0, 3).swapaxes(3, 4)))
    values_a_pair = sum(values[0].size for values in by_group.arrays.values())
    at_once = 1 + _VALUES_AT_ONCE // max(values_a_pair, 1)
    batches = (pairs[start : start + at_once] for start in range(0, len(pairs), at_once))
    parts = [_group_differences(by_group, batch).columns() for batch in batches]
    columns = {name: np.concatenate([part[name] for part in parts], axis=2) for name in parts[0]}
    pair_labels = [f"{labels[first]} vs {labels[second]}" for first, second in pairs]
    table = tidy(columns, [axes.quantity, regimes, {"group": pair_labels}, axes.time])
    return [table.assign(contrast=contrast).dropna(subset="estimate")]


def _group_differences(by_group: Layers, pairs: Sequence[tuple[int, int]]) -> Layers:
    """By draw, quantity, regime, pair and time, from layers by group, quantity, regime, time and draw."""

    def differences(values: np.ndarray) -> np.ndarray:
        by_pair = np.empty((*values.shape[1:3], len(pairs), *values.shape[3:]))
        for place, (first, second) in enumerate(pairs):
            np.subtract(values[first], values[second], out=by_pair[:, :, place])
        return np.moveaxis(by_pair, -1, 0)

    return by_group.map(differences)


def _mediated(record: Record, mediation: SimulatedMediation, axes: Axes) -> list[pd.DataFrame]:
    frames = {}
    for name, columns in decomposition(record, mediation, axes.times).items():
        frame = tidy(columns, [axes.quantity, axes.group, axes.time])
        frames[name] = frame.assign(contrast=name, regime=mediation.name, reference=mediation.reference)
    is_defined = frames.pop("total")["estimate"].notna()
    share = frames["share_mediated"]
    share["note"] = np.where(share["estimate"].isna(), WITHHELD, "")
    return [frame[is_defined] for frame in frames.values()]
