"""A record from which no small count of people can be read, or worked out from the others.

Hiding the small cells alone would not do. Totals, the models' rows and the numbers at risk are tied by so many sums
that a hidden cell is nearly always a difference of two others. So every count is rounded too.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gform.results.parts import FittedModel, Grid, Simulation
from bayes_gform.results.record import SUMMARIES, Record
from bayes_gform.results.summary import SOURCES
from bayes_gform.runtime.errors import whole_number
from bayes_gform.study.families import entry_of
from bayes_gform.study.report import LARGEST_WITHHELD

STEP = 5
_COUNT = re.compile(r"(?!share_)(\w+_)?(people|rows|trials|events|count|missing|followed|followers|person_time)(_\w+)?")
_SIZES = ("people", "rows")
_OBSERVED = ("observed", "unweighted")
_FROM_OBSERVED = ("simulated", "difference", "standard_errors", "due_to_leaving")
_SHARES = (
    "share_of_people",
    "share_of_people_intervened",
    "share_of_person_time_intervened",
    "share_impossible",
    "share_unsupported",
    "share_set_outside_range",
)
_NUMBER = r"(?<![\w.])\d+(?:[,.]\d+)*(?:e[-+]?\d+)?(?!\w)"
_SINGULAR = re.compile(r"# (row|value|event|exit|visit|death|person)\b")


def is_count(column: object) -> bool:
    return bool(_COUNT.fullmatch(str(column)))


@dataclass(frozen=True)
class Rounding:
    """Counts below ``limit`` are withheld, and the rest go to the nearest 5."""

    limit: int

    @classmethod
    def under(cls, smallest: int) -> "Rounding":
        """A sum of rounded counts can pin a withheld one only at 0 or at the most, so that must not be small."""
        smallest = whole_number(smallest, "withhold_under", 2, LARGEST_WITHHELD)
        return cls(smallest + 1 + (2 - smallest) % STEP)

    def numbers(self, counts: Any) -> np.ndarray:
        """NaN where they are withheld."""
        counts = np.asarray(counts, dtype=float)
        return np.where(counts < self.limit, np.nan, STEP * np.floor(counts / STEP + 0.5))

    def __call__(self, count: Any) -> Any:
        if pd.isna(count):
            return count
        return f"<{self.limit}" if count < self.limit else int(self.numbers(count))

    def shares(self, shares: Any, people: Any) -> np.ndarray:
        """To steps of five people or more. Each step is twice another, so rounding again tells nothing new."""
        step = 2 ** np.ceil(np.log2(STEP / self.numbers(people)))
        return step * np.round(np.asarray(shares, dtype=float) / step)


def withheld(record: Record, under: int) -> Record:
    """For showing, and not for saving."""
    rounding = Rounding.under(under)
    cohort = replace(record.cohort, people=rounding(record.cohort.people), rows=rounding(record.cohort.rows))
    models = [replace(model, rows=rounding(model.rows), events=rounding(model.events)) for model in record.models]
    findings = [replace(finding, text=_masked(finding.text, record.time_name)) for finding in record.findings]
    return replace(
        record,
        withheld_below=rounding.limit,
        cohort=cohort,
        models=tuple(models),
        simulated=record.simulated and _without_counts(record.simulated, rounding),
        remarks=tuple(_masked(remark, record.time_name) for remark in record.remarks),
        findings=tuple(findings),
        grids=tuple(withheld_grid(grid, under) for grid in record.grids),
        groups={
            name: _without_baseline(record, each) if name in SOURCES else each for name, each in record.groups.items()
        },
        tables={name: _table(record, name, table, rounding) for name, table in record.tables.items()},
    )


def _without_counts(simulation: Simulation, rounding: Rounding) -> Simulation:
    trials = simulation.trials
    if trials is not None:
        events = {name: rounding(count) for name, count in trials.events.items()}
        trials = replace(trials, people=rounding(trials.people), trials=rounding(trials.trials), events=events)
    simulation = replace(simulation, trials=trials, other_people=rounding(simulation.other_people))
    late_entry = simulation.late_entry and replace(simulation.late_entry, entered=())
    # The number of paths is a multiple of the number of people.
    return replace(simulation, late_entry=late_entry, paths=int(float(f"{simulation.paths:.2g}")))


def withheld_grid(grid: Grid, under: int) -> Grid:
    """Neighbouring points of a grid over the data may differ by a few people."""
    rounding = Rounding.under(under)
    time_name = grid.study.get("data", {}).get("time", "time")
    columns = dict(grid.columns)
    for name in columns.keys() & _SIZES:
        # A grid that was saved under the study's own rule has its smallest counts as text already.
        columns[name] = [count if isinstance(count, str) else rounding(count) for count in columns[name]]
    columns["note"] = [_masked(note, time_name) for note in columns["note"]]
    return replace(grid, columns=columns, warnings=tuple(_masked(text, time_name) for text in grid.warnings))


def _is_measured(model: FittedModel) -> bool:
    """Whether its values lie on a continuum, so that their mean counts nobody."""
    return entry_of(model.family).takes("clip")


def _counted_at_baseline(record: Record) -> list[str]:
    """The estimates that in the first interval are no estimates, but shares or sums of the people's own values."""
    models = zip(record.study["model"], record.models, strict=True)
    names = [
        found.name
        for keys, found in models
        if not _is_measured(found)
        and entry_of(found.family).role not in ("event", "cause")
        and keys.get("first") != "modelled"
        and "at" not in keys
    ]
    # With one interval, a measure is the study's answer.
    names += [each["name"] for each in record.study.get("measure", []) if record.draws.sizes["time"] > 1]
    variables = record.draws["variable"].values.tolist()
    return [each for each in variables if each in names or each.partition(":")[0] in names]


def _without_baseline(record: Record, draws: xr.Dataset) -> xr.Dataset:
    is_counted = draws["variable"].isin(_counted_at_baseline(record)) & (draws["time"] == draws["time"].values[0])
    return draws.assign(value=draws["value"].where(~is_counted))


def _masked(message: str, time_name: str) -> str:
    """Nothing tells a count in a sentence from another number, so only times are kept."""
    number = re.compile(rf"(?<!\bat {re.escape(time_name)} ){_NUMBER}")
    masked = number.sub("#", message)
    return _SINGULAR.sub(lambda found: "# people" if found[1] == "person" else f"{found[0]}s", masked)


def _table(record: Record, name: str, table: pd.DataFrame, rounding: Rounding) -> pd.DataFrame:
    if table.empty or name == "parameters":
        return table
    if name == "cohort":
        table = _baseline(table, rounding, bool(record.description and record.description.is_weighted))
    elif name == "follow_up":
        table = _rates(table, rounding)
    elif name == "missing_values":
        table = table.assign(share_missing=rounding.numbers(table["missing"]) / rounding.numbers(table["rows"]))
    elif name == "imputed_values":
        table = _imputed_values(table, rounding)
    elif name == "estimators":
        # Each step of a weighted curve would give away that interval's number of events.
        return table.iloc[:0]
    elif name == "natural_course":
        table = _natural_course(record, table, rounding)
    else:
        told = [*_OBSERVED, *_FROM_OBSERVED] if "observed" in table else ["share_held_by_one"]
        table, people = table.drop(columns=told, errors="ignore"), record.cohort.people
        table = table.assign(**{each: rounding.shares(table[each], people) for each in _SHARES if each in table})
    counts = [column for column in table if is_count(column) and table[column].dtype.kind in "fiu"]
    if name == "cohort" and not table["missing"].any():
        # That the data are complete tells nothing about anyone.
        counts.remove("missing")
    return table.assign(**{each: pd.Series(map(rounding, table[each]), table.index, object) for each in counts})


def _digits(values: pd.Series, digits: int) -> pd.Series:
    return values.astype(float).map(lambda value: float(f"{value:.{digits}g}"))


def _baseline(table: pd.DataFrame, rounding: Rounding, is_weighted: bool) -> pd.DataFrame:
    known = table["people"] - table["missing"].fillna(0)
    # The known are never shown, so their rounded number must come from counts that are.
    shown = rounding.numbers(table["people"]) - np.nan_to_num(rounding.numbers(table["missing"]))
    count = rounding.numbers(table["count"])
    with np.errstate(divide="ignore", invalid="ignore"):
        share = rounding.shares(table["share"], shown) if is_weighted else np.minimum(count / shown, 1)
    # An exact mean, times a rounded number of people, would give back both that number and the sum.
    table = table.assign(mean=_digits(table["mean"], 3), sd=_digits(table["sd"], 3))
    summaries = {name: table[name].where(known >= rounding.limit) for name in SUMMARIES}
    return table.assign(share=np.where(np.isnan(count), np.nan, share), **summaries)


def _imputed_values(table: pd.DataFrame, rounding: Rounding) -> pd.DataFrame:
    """A mean without quartiles is a share, from which a count could be read."""
    is_shown = table["count"] >= rounding.limit
    figures = table.columns[table.columns.get_loc("count") + 1 :]
    summaries = {name: _digits(table[name], 3).where(is_shown) for name in figures}
    summaries["mean"] = summaries["mean"].where(table["median"].notna(), rounding.shares(table["mean"], table["count"]))
    return table.assign(**summaries)


def _rates(table: pd.DataFrame, rounding: Rounding) -> pd.DataFrame:
    is_shown = table["people"] >= rounding.limit
    time = table["person_time"].where(is_shown)
    rate = rounding.numbers(table["events"]) / rounding.numbers(time)
    changes = {"person_time": time, "median_follow_up": table["median_follow_up"].where(is_shown), "rate": rate}
    if "weighted_rate" in table:
        # Moved as the crude rate was, or the two together would give the rounding away.
        changes["weighted_rate"] = _digits(table["weighted_rate"] * rate / table["rate"], 2)
    return table.assign(**changes)


def _natural_course(record: Record, table: pd.DataFrame, rounding: Rounding) -> pd.DataFrame:
    """A step in an observed risk, times the number at risk, is a count of events."""
    is_first = table["time"] == record.draws["time"].values[0]
    table = table[~(is_first & table["variable"].isin(_counted_at_baseline(record)))]
    at_risk = record.tables.get("at_risk")
    people = np.zeros(len(table)) if at_risk is None else table["time"].map(at_risk.set_index("time")["people"])
    # An outcome at the end may be known for far fewer than are at risk.
    people = np.fmin(people, table["variable"].map({model.name: model.rows for model in record.models}))
    measured = [model.name for model in record.models if _is_measured(model)]
    is_measured = table["variable"].isin(measured) & (np.asarray(people) >= rounding.limit)
    changes = {name: table[name].where(is_measured, rounding.shares(table[name], people)) for name in _OBSERVED}
    shift = table["observed"] - changes["observed"]
    reach = (table["upper"] - table["lower"]) / 2
    if "residual" in table:
        reach = (table["residual_upper"] - table["residual_lower"]) / 2
    # The band's width is a function of the observed share.
    reach, difference = reach.where(is_measured, _digits(reach, 1)), table["difference"] + shift
    table = table.drop(columns=["residual", "residual_lower", "residual_upper"], errors="ignore")
    return table.assign(**changes, difference=difference, lower=difference - reach, upper=difference + reach)


def withheld_in(page: str) -> int | None:
    """A smallest count that withholds just as a page does, going by its remark."""
    remark = re.search(r"Counts below (\d+) are withheld", page)
    return None if remark is None else min(int(remark[1]) - 1, LARGEST_WITHHELD)


def withholding_remark(record: Record) -> str:
    limit = record.withheld_below
    if limit is None:
        return ""
    return (
        f"Counts below {limit} are withheld, and all others are rounded to the nearest {STEP}, so they may not add up. "
        "Observed shares and curves are rounded to match, and numbers in warnings and notes are replaced by #."
    )
