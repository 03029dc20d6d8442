"""The curves and pairs that ``flexible()`` learned, as pictures in place of their coefficients."""

import re
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_gform.formulas.flexible import LEAST_SHAPE
from bayes_gform.report.plots import canvas
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.plots.selection import Drawing, Sheet
from bayes_gform.report.view import View
from bayes_gform.results.parts import FittedModel
from bayes_gform.study.families import entry_of

_OF_A_SHAPE = re.compile(r"(spread of |local scale of )?(curve|pair)\(|spread of all (curves|pairs)")
_MOST_BANDS = 4


def without_shapes(coefficients: pd.DataFrame) -> pd.DataFrame:
    """Less the coefficients and scales of curves and pairs, which mean nothing one by one."""
    return coefficients.loc[[not _OF_A_SHAPE.match(term) for term in coefficients["term"]]]


def shapes_of(view: View, model: str | None = None) -> list[pd.DataFrame]:
    """The rows of each curve or pair, the largest of each model first."""
    if "shapes" not in view.record.tables:
        return []
    table = view.record.tables["shapes"]
    shapes = table.groupby(["model", "part", "term"], sort=False)
    return [rows for _, rows in shapes if model in (None, rows["model"].iloc[0])]


def is_flexible(model: FittedModel) -> bool:
    return any(term.term.endswith("of flexible()") for term in model.terms)


def explanation(view: View, model: FittedModel) -> str:
    """Nothing for a model with no curve or pair."""
    if not is_flexible(model):
        return ""
    rest = "The table has the straight lines, and coefficients.csv has every coefficient."
    if not shapes_of(view, model.name):
        return f"No curve or pair departs from straight lines by as much as {LEAST_SHAPE:g}. {rest}"
    return (
        f"These are the largest curves and pairs, among those that depart from straight lines by {LEAST_SHAPE:g} or "
        "more (as a root mean square, on the link's scale or in standard deviations of a numeric response). They show "
        f"what predicts the variable, and need not be causal. {rest}"
    )


def drawings(view: View, model: str) -> list[Drawing]:
    return [
        Drawing(_caption(view, rows), Sheet(), partial(shape, view=view, rows=rows)) for rows in shapes_of(view, model)
    ]


def _caption(view: View, rows: pd.DataFrame) -> str:
    first = rows.iloc[0]
    response = view.labels(first["model"]) + f" ({first['part']})" * bool(first["part"])
    variable = view.labels.within(first["variable"])
    by = f", by {view.labels.within(first['by'])}" * bool(first["by"])
    start = "its first level" if first["level"] else "its middle value"
    bands = f" With {view.interval}s." * bool(rows["lower"].notna().any() and rows["at"].nunique() <= _MOST_BANDS)
    return f"The model for {response} against {variable}{by}, as a change from {start}.{bands}"


def _scale(view: View, name: str, part: str) -> str:
    model = next(model for model in view.models if model.name == name)
    entry = entry_of(model.family)
    if entry.values == "semicontinuous":
        return "log odds" if part.startswith("positive") else "log amount"
    if model.link:
        return f"the {model.link} link"
    if entry.values in ("binary", "nominal", "ordinal"):
        return "log odds"
    if entry.values == "count":
        return "log mean"
    return view.labels.within(model.formula.partition("~")[0].strip())


def shape(ax: Axes, view: View, rows: pd.DataFrame) -> Legend:
    """One curve, or a pair as a line for each of a few values of its second variable."""
    first = rows.iloc[0]
    lines = rows.groupby("at", sort=False)
    legend = {}
    for place, (at, line) in enumerate(lines):
        style = canvas.series_style(place, len(lines))
        figures = canvas.scaled(line, 1)
        if first["level"]:
            x = np.arange(len(line)) + 0.5 * (place + 0.5) / len(lines) - 0.25
            ax.vlines(x, figures["lower"], figures["upper"], color=style["color"])
            artist = canvas.curve(ax, x, figures, style | {"linestyle": "none"}, band=False)
            canvas.label_ticks(ax.xaxis, np.arange(len(line)), line["level"].tolist(), 10)
        else:
            artist = canvas.curve(ax, line["value"].to_numpy(float), figures, style, band=len(lines) <= _MOST_BANDS)
            ax.ticklabel_format(axis="x", useOffset=False)
        if at:
            legend[f"{view.labels.within(first['by'])} = {at}"] = artist
    canvas.mark_null(ax, "difference")
    change = f"Change in {_scale(view, first['model'], first['part'])}"
    canvas.label_axes(ax, view.labels.within(first["variable"]), change)
    return legend
