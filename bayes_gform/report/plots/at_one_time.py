"""Plots that compare regimes or groups at one time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_gform.report.plots import canvas
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View, cell
from bayes_gform.report.wording import Outcome

ROW_LABEL_WIDTH = 20
ESTIMATORS = {"g_formula": "g-formula", "weighted": "weighted", "iterated": "iterated", "targeted": "targeted"}


def forest(
    ax: Axes,
    view: View,
    outcome: Outcome,
    regimes: str | Sequence[str] | None = None,
    groups: str | Sequence[str] | None = None,
    time: float | None = None,
    contrast: str | None = "difference",
    reference: str | None = None,
) -> Legend:
    """A row for each group, with a mark for each regime. For one group, a row for each regime."""
    reference = None if contrast is None else reference or view.reference
    names = view.chosen_regimes(regimes, without=reference)
    groups = [groups] if isinstance(groups, str) else groups or view.groups
    time = view.last_time_of(outcome) if time is None else time
    columns = view.summary(outcome, names, groups, [time], contrast, reference)
    labels = [view.against(name, reference) for name in names]
    by_group = len(groups) > 1
    legend = {}
    for index, name in enumerate(names):
        row = canvas.scaled(cell(columns, index, slice(None), 0), 1 if contrast == "ratio" else outcome.factor)
        shift = 0.7 * (index - (len(names) - 1) / 2) / len(names)
        places = np.arange(len(groups)) + (shift if by_group else index)
        style = canvas.regime_style(name, view)
        style["linestyle"] = "none"
        (legend[labels[index]],) = ax.plot(row["estimate"], places, markersize=5, **style)
        if np.isfinite(row["upper"] - row["lower"]).any():
            ax.hlines(places, row["lower"], row["upper"], color=style["color"], linewidth=1.4)
    rows = [view.labels(group) for group in groups] if by_group else [view.regime(name) for name in names]
    name_rows(ax, rows, is_striped=by_group)
    if contrast is not None:
        canvas.mark_null(ax, contrast, along="x")
    heading = "Regime" if reference is None else f"Against {view.regime(reference)}"
    canvas.label_axes(ax, view.value_label(outcome, contrast, time), "Group" if by_group else heading)
    return legend if by_group else {}


def estimators(ax: Axes, view: View, outcome: Outcome, rows: pd.DataFrame) -> Legend:
    """A row for each regime, with a mark for each estimator in ``rows``, and a bar where it has an interval."""
    names, legend = [name for name in ESTIMATORS if name in rows and rows[name].notna().any()], {}
    for index, name in enumerate(names):
        places = np.arange(len(rows)) + 0.7 * (index - (len(names) - 1) / 2) / len(names)
        style = canvas.series_style(list(ESTIMATORS).index(name), len(ESTIMATORS))
        style["linestyle"] = "none"
        values = outcome.factor * rows.reindex(columns=[name, f"{name}_lower", f"{name}_upper"]).to_numpy(dtype=float)
        (legend[ESTIMATORS[name]],) = ax.plot(values[:, 0], places, markersize=5, **style)
        ax.hlines(places, values[:, 1], values[:, 2], color=style["color"], linewidth=1.4)
    name_rows(ax, [view.regime(name) for name in rows["regime"]], is_striped=True)
    canvas.label_axes(ax, view.value_label(outcome, None, rows["time"].iloc[0]), "Regime")
    return legend


def cross_check_rows(view: View) -> dict[str, pd.DataFrame]:
    """For each variable, the estimators' values from the fullest check that was run."""
    for name, estimator in (("doubly_robust", "targeted"), ("weighting", "weighted")):
        if (table := view.record.tables.get(name)) is not None and len(table):
            table = table.rename(columns={"lower": f"{estimator}_lower", "upper": f"{estimator}_upper"})
            parts = {str(variable): rows for variable, rows in table.groupby("variable", sort=False)}
            chief = [each.variable for each in view.outcomes if each.variable in parts]
            return {variable: parts[variable] for variable in dict.fromkeys([*chief, *parts])}
    return {}


def name_rows(ax: Axes, rows: Sequence[str], is_striped: bool) -> None:
    for place in range(1, len(rows) * is_striped, 2):
        ax.axhspan(place - 0.5, place + 0.5, color="#f2f2f2", linewidth=0, zorder=0)
    canvas.label_ticks(ax.yaxis, range(len(rows)), rows, width=ROW_LABEL_WIDTH)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
