"""The person-period table that everything downstream works from."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_gform.cohort.flow import Step
from bayes_gform.formulas.history import History
from bayes_gform.formulas.nodes import ONE, Node, var
from bayes_gform.formulas.scope import Scope, text_code
from bayes_gform.formulas.value import Value
from bayes_gform.runtime.errors import first_few
from bayes_gform.runtime.findings import Finding
from bayes_gform.study.data import Missing

# Columns that no expression can name. Each is present only where it says something.
INTERVAL = "<interval>"
"""With late entry, the row's place in the grid. ``History.step`` counts from the person's own entry."""
UNTIL_EXIT = "<share until exit>"
"""The share of the interval that had passed at the person's exit, for whatever reason; 1 on other rows."""
AFTER_ENTRY = "<share after entry>"
"""The share of the interval that was left at the person's entry; 1 on other rows."""
SAMPLING_WEIGHT = "<sampling weight>"
CLUSTER = "<cluster>"

EventTiming = Literal["unknown", "within", "start", "end"]
"""Where in their intervals the events fall: the data do not say, or at times of their own, or on one edge."""


@dataclass(frozen=True)
class Cohort:
    """Histories, with the names that expressions may use on them.

    ``grid`` holds the times from baseline on. ``computed_from`` gives, for each of ``[data.columns]``, the columns
    that it was computed from, directly or not. ``summed`` names the columns that add up what happened in an interval.
    ``starts_at_an_instant`` says that the first interval has no length, and that nobody has an event or a modelled
    censoring in it. ``begins`` is the time at which that interval begins, if the layout has a say in it.
    ``recorded_at`` holds, for a variable that a wide table lacks at some times, a condition for the other times.
    ``changes_at_visits`` names the variables that change at visits inside intervals, which people had to survive to.
    ``missing_rule`` is the study's ``[missing]``, for messages.
    """

    history: History
    scope: Scope
    ids: np.ndarray
    grid: np.ndarray
    time_name: str
    notes: tuple[str, ...] = ()
    computed_from: Mapping[str, frozenset[str]] = field(default_factory=dict)
    warnings: tuple[Finding, ...] = ()
    summed: frozenset[str] = frozenset()
    starts_at_an_instant: bool = False
    event_timing: EventTiming = "unknown"
    begins: float | None = None
    recorded_at: Mapping[str, Node] = field(default_factory=dict)
    flow: tuple[Step, ...] = ()
    changes_at_visits: frozenset[str] = frozenset()
    missing_rule: Missing | None = None

    @property
    def people(self) -> int:
        return len(self.ids)

    @property
    def times(self) -> np.ndarray:
        return self.history.columns[self.time_name]

    @property
    def enters_late(self) -> bool:
        return INTERVAL in self.history.columns

    @property
    def interval(self) -> np.ndarray:
        """Each row's place in the grid."""
        return self.history.columns[INTERVAL].astype(np.int64) if self.enters_late else self.history.step

    @property
    def share_until_exit(self) -> Node:
        return var(UNTIL_EXIT) if UNTIL_EXIT in self.history.columns else ONE

    @property
    def share_after_entry(self) -> Node:
        return var(AFTER_ENTRY) if AFTER_ENTRY in self.history.columns else ONE

    @property
    def sampling_weights(self) -> np.ndarray | None:
        """One for each person."""
        return self._by_person(SAMPLING_WEIGHT)

    @functools.cached_property
    def clusters(self) -> np.ndarray | None:
        """Each person's cluster, numbered from 0."""
        codes = self._by_person(CLUSTER)
        return None if codes is None else np.unique(codes, return_inverse=True)[1]

    def _by_person(self, name: str) -> np.ndarray | None:
        column = self.history.columns.get(name)
        return None if column is None else column[self.history.baseline_rows]

    def noting(self, *notes: str) -> "Cohort":
        return replace(self, notes=(*self.notes, *notes))

    def warning(self, *warnings: Finding) -> "Cohort":
        return replace(self, warnings=(*self.warnings, *warnings))

    def counted(self, step: str) -> "Cohort":
        """With its present size added to ``flow``."""
        return replace(self, flow=(*self.flow, Step(step, self.people, len(self.history))))

    def with_columns(self, columns: Mapping[str, np.ndarray]) -> "Cohort":
        return replace(self, history=self.history.with_columns(columns))

    def take(self, rows: np.ndarray) -> "Cohort":
        """Keep the rows of a mask, and the people who still have any."""
        return replace(self, history=self.history.take(rows), ids=self.ids[np.unique(self.history.person[rows])])

    def some_people(self, rows: int) -> "Cohort":
        """Every so many people, with about so many rows in all: enough for a rough look, at a bounded cost."""
        if len(self.history) <= rows:
            return self
        return self.take(spread_sample(self.people, rows / len(self.history))[self.history.person])

    def resample(self, counts: np.ndarray) -> "Cohort":
        """A cohort that holds each person as many times as ``counts`` says."""
        chosen = np.repeat(np.arange(self.people), counts)
        lengths = np.bincount(self.history.person)[chosen]
        person = np.repeat(np.arange(len(chosen)), lengths)
        shift = np.flatnonzero(self.history.starts_person)[chosen] - (np.cumsum(lengths) - lengths)
        rows = np.arange(len(person)) + shift[person]
        columns = {name: column[rows] for name, column in self.history.columns.items()}
        return replace(self, history=History(columns, person, self.history.step[rows]), ids=self.ids[chosen])

    def where(self, rows: np.ndarray) -> str:
        """The rows of a mask in words: how many, and the first time of each of the first few people."""
        found = np.flatnonzero(rows)
        _, firsts = np.unique(self.history.person[found], return_index=True)
        shown = [
            f"person {self.ids[self.history.person[row]]} at {self.time_name} {self.times[row]:g}"
            for row in found[firsts[:3]]
        ]
        more = f" and {len(firsts) - 3:,} more people" if len(firsts) > 3 else ""
        return f"{len(found):,} row{'s' * (len(found) != 1)} ({first_few(shown)}{more})"

    def frame(self, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame({name: decode(self.history.columns[name], self.scope.values[name]) for name in names})


def spread_sample(count: int, share: float) -> np.ndarray:
    """A mask of about that share of so many things, and of no fewer than 50."""
    # By the golden ratio, since a fixed stride could fall in step with the order of the file.
    return np.arange(count) * 0.6180339887498949 % 1 < max(share, 50 / count)


def encode(name: str, column: pd.Series, labels: Mapping[str, float] | None = None) -> tuple[np.ndarray, Value]:
    """A column of a clean table as floats, with its labels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(dtype=float), Value(var(name), labels or {})
    levels = [str(level) for level in column.cat.categories]
    codes = np.array([*map(text_code, levels), np.nan])
    return codes[column.cat.codes.to_numpy()], Value.text(var(name), levels)


def decode(values: np.ndarray, value: Value) -> np.ndarray | pd.Categorical:
    if not value.is_text:
        return values
    return pd.Categorical.from_codes(pd.Index(list(value.labels.values())).get_indexer(values), list(value.labels))
