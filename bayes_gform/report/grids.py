"""A sensitivity grid in words and tables."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import pandas as pd

from bayes_gform.report.assumption_labels import assumption_label, main_setting, setting_label
from bayes_gform.report.labels import Labels
from bayes_gform.report.tables import PageTable
from bayes_gform.report.view import View
from bayes_gform.report.wording import (
    METHODS,
    RATIO,
    Outcome,
    Scale,
    counted,
    decimals_for,
    exact,
    in_sentence,
    listed,
    number,
    percent,
    sentence_case,
)
from bayes_gform.resampling.sensitivity.tipping import tipping_points
from bayes_gform.results.parts import Grid
from bayes_gform.study.regime import NATURAL

_CROSSINGS = {"estimate": "the estimate", "lower": "the lower limit", "upper": "the upper limit"}
_FIGURES = ["estimate", "lower", "upper"]


class GridView:
    """A grid as the plots and tables ask for it. ``table`` has each assumption's labelled values under its path."""

    def __init__(self, grid: Grid, study: Mapping[str, Any] | None = None, outcome: Outcome | None = None) -> None:
        """The labels are those of ``study``, which by default is the grid's own."""
        self.grid = grid
        self.study = study or grid.study
        self.labels = Labels.of(self.study)
        self.paths = [assumption.path for assumption in grid.assumptions]
        self.axes = [assumption_label(assumption, self.study, self.labels) for assumption in grid.assumptions]
        settings = {
            assumption.path: list(
                map(partial(setting_label, assumption, labels=self.labels), grid.columns[assumption.path])
            )
            for assumption in grid.assumptions
        }
        self.table = pd.DataFrame({**grid.columns, **settings}).astype(dict.fromkeys(_FIGURES, float))
        self.contrast: str = grid.target("contrast")
        self.outcome = outcome or Outcome.of(self.table, self.labels)
        self.interval = f"{percent(grid.level)} interval"
        self.has_intervals = bool(self.table["lower"].notna().any())
        self.tipping_points = tipping_points(self.table, self.paths)

    @classmethod
    def all_of(cls, view: View) -> list[Self]:
        return [cls(grid, view.study, view.outcome(grid.target("variable"))) for grid in view.record.grids]

    @property
    def name(self) -> str:
        if self.grid.name in self.labels.words:
            return self.labels.heading(self.grid.name)
        return sentence_case(self.grid.name.replace("_", " "))

    @property
    def varied(self) -> str:
        """As the assumptions stand in a sentence."""
        return listed(map(in_sentence, self.axes))

    @property
    def scale(self) -> Scale:
        if self.contrast == "ratio":
            return RATIO
        factor = self.outcome.factor
        return Scale(decimals_for(factor * self.table["estimate"], 3), factor)

    @property
    def measured(self) -> pd.DataFrame | None:
        if self.grid.measured is None:
            return None
        measured = pd.DataFrame(self.grid.measured)
        return measured.assign(covariate=measured["covariate"].map(self.labels))

    def _regime(self, name: str) -> str:
        if name == NATURAL:
            return "the natural course"
        labels = {each.name: self.labels.regime(each.name, each.family, each.parameters) for each in self.grid.regimes}
        return f"'{labels.get(name, name)}'"

    @property
    def target(self) -> str:
        """As in "'always' against 'never', month 4"."""
        regime = self._regime(self.grid.target("regime"))
        compared = f"{regime} against {self._regime(self.grid.target('reference'))}"
        if self.contrast in ("direct", "indirect"):
            compared = f"{self.contrast} effect in {regime}"
        group = self.grid.target("group")
        who = "" if group == "all" else f", in the group '{self.labels(group)}'"
        return f"{compared}{self.labels.then(self.grid.target('time'))}{who}"

    @property
    def subject(self) -> str:
        kind = "Ratio of" if self.contrast == "ratio" else "Difference in"
        return f"{kind} the {self.outcome.name}, {self.target}"

    def sentences(self) -> list[str]:
        """What the grid shows, and how it was reached."""
        fitted = self.table.dropna(subset="estimate")
        if fitted.empty:
            return ["No point of the grid has an estimate."]
        is_ratio = self.contrast == "ratio"
        null = int(is_ratio)
        unit = " percentage points" * (self.outcome.is_proportion and not is_ratio)
        lowest = self.scale(fitted["estimate"].min())
        highest = self.scale(fitted["estimate"].max())
        span = f"is {lowest}" if lowest == highest else f"runs from {lowest} to {highest}"
        lines = [f"Over {counted(len(fitted), 'point')}, the estimate {span}{unit}."]
        if self.has_intervals:
            holding = int(((fitted["lower"] <= null) & (null <= fitted["upper"])).sum())
            how_many = {0: "none", len(fitted): "all"}.get(holding, holding)
            lines.append(f"The {self.interval} includes {null} at {how_many} of them.")
        if len(fitted) < len(self.table):
            lines.append(f"There is no estimate at {counted(len(self.table) - len(fitted), 'other point')}.")
        if settings := self._main_settings():
            lines.append(f"In the main analysis, {listed(settings)}.")
        if self.grid.method in METHODS:
            lines.append(f"Estimated by {METHODS[self.grid.method]}.")
        return lines

    def _main_settings(self) -> list[str]:
        settings = []
        for assumption, axis in zip(self.grid.assumptions, self.axes, strict=True):
            value = main_setting(assumption, self.study)
            if value is not None:
                settings.append(f"the {in_sentence(axis)} is {exact(setting_label(assumption, value, self.labels))}")
        return settings

    def warnings(self) -> list[str]:
        """The sampler's on the fit that the points share, and a pointer to each point's own."""
        noted = int((self.table["note"] != "").sum())
        if not noted:
            return list(self.grid.warnings)
        return [*self.grid.warnings, f"The table has a warning or a note on {noted} of the {len(self.table)} points."]

    def points_table(self) -> PageTable:
        """With the points' notes beneath it."""
        points = self.table.to_dict("records")
        notes = list(dict.fromkeys(point["note"] for point in points if point["note"]))
        has_people = "people" in self.table
        scale = self.scale
        rows = []
        for point in points:
            row = [*(exact(point[path]) for path in self.paths), scale.with_interval(point)]
            if has_people:
                row.append(number(point["people"]))
            if notes:
                row.append(str(notes.index(point["note"]) + 1) if point["note"] else "")
            rows.append(row)
        heading = "Ratio" if self.contrast == "ratio" else "Difference" + ", points" * self.outcome.is_proportion
        heading += f" ({self.interval})" * self.has_intervals
        header = [*self.axes, heading, *["People"] * has_people, *["Note"] * bool(notes)]
        remarks = [f"Note {place}: {note}" for place, note in enumerate(notes, 1)]
        return PageTable(f"{self.name}: {in_sentence(self.subject)}", header, rows, len(self.paths), remarks)

    def tipping_table(self) -> PageTable:
        rows = []
        for point in self.tipping_points.to_dict("records"):
            values = dict.fromkeys(self.paths, exact(point["held_at"])) | {
                point["assumption"]: _rounded(point["value"])
            }
            rows.append([_CROSSINGS[point["crossing"]], *values.values()])
        remark = "Interpolated between neighbouring points of the grid."
        if not rows:
            remark = "None: nothing crosses the null between neighbouring numeric values of the grid."
        header = ["Crosses the null", *self.axes]
        return PageTable(f"Tipping points: {in_sentence(self.name)}", header, rows, 1, [remark])

    def tables(self) -> list[PageTable]:
        """Only numbers can have a tipping point between them."""
        has_numbers = any(not isinstance(value, str) for path in self.paths for value in self.table[path])
        return [self.points_table(), self.tipping_table()] if has_numbers else [self.points_table()]


def _rounded(value: float) -> str:
    return exact(float(f"{value:.3g}"))


def varied_in_words(view: View) -> list[str]:
    """For the methods and the protocol."""
    grids = GridView.all_of(view)
    if not grids:
        return []
    opening = "In sensitivity analyses" if len(grids) > 1 else "In a sensitivity analysis"
    return [f"{opening} we varied {'; '.join(grid.varied for grid in grids)}."]


def not_run(view: View) -> str:
    """Of the study's own grids that these results lack."""
    shown = {grid.name for grid in view.record.grids}
    names = [f"'{grid['name']}'" for grid in view.study.get("sensitivity", []) if grid["name"] not in shown]
    if not names:
        return ""
    return (
        f"The study also plans {listed(names)}, which these results lack. The command bayes-gform sensitivity adds "
        "them, given the same study and output folder; in Python, Result.with_sensitivity does."
    )
