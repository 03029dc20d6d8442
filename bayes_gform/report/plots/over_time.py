"""Plots with time along the bottom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_gform.report.plots import canvas, fonts
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View, cell, position
from bayes_gform.report.wording import Outcome
from bayes_gform.results.mediation import decomposition
from bayes_gform.results.parts import SimulatedMediation
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import StudyError


def curves(
    ax: Axes,
    view: View,
    outcome: Outcome,
    regimes: str | Sequence[str] | None = None,
    group: str = "all",
    bands: bool | None = None,
    contrast: str | None = None,
    reference: str | None = None,
) -> Legend:
    """An outcome under each regime, or with ``contrast`` each regime against the reference."""
    reference = None if contrast is None else reference or view.reference
    names = view.chosen_regimes(regimes, without=reference)
    columns = view.summary(outcome, names, [group], contrast=contrast, reference=reference)
    known = np.isfinite(columns["estimate"]).any(axis=(0, 1))
    is_lone = known.sum() == 1
    bands = (is_lone or len(names) <= canvas.MOST_BANDS) if bands is None else bands
    # At a single time the regimes stand side by side, or their bars would hide one another.
    shifts = (np.arange(len(names)) - (len(names) - 1) / 2) / len(names) * is_lone
    legend: dict[str, Any] = {}
    for index, name in enumerate(names):
        row = canvas.scaled(cell(columns, index, 0), 1 if contrast == "ratio" else outcome.factor)
        line = canvas.curve(ax, view.times + shifts[index], row, canvas.regime_style(name, view), bands)
        legend[view.against(name, reference)] = line
    canvas.time_ticks(ax, view.times)
    if view.extrapolates_from is not None:
        legend["beyond the data"] = ax.axvspan(view.extrapolates_from, view.times[-1], color="0.94", zorder=0)
    _centre_lone(ax, view.times[known])
    if contrast is not None:
        canvas.mark_null(ax, contrast)
    elif outcome.is_proportion:
        _from_zero(ax)
    canvas.label_axes(ax, view.time_name, outcome.label if contrast is None else outcome.contrast_label(contrast))
    return legend


def mediation(ax: Axes, view: View, stated: SimulatedMediation, outcome: Outcome, group: str = "all") -> Legend:
    """The total effect, and the two parts that add up to it."""
    parts, legend = decomposition(view.record, stated), {}
    place = view.quantities.index(outcome), position(group, view.groups, "group")
    styles = {
        "total": canvas.series_style(0, 1) | {"color": canvas.INK, "marker": "x"},
        "direct": canvas.series_style(0, 2) | {"linestyle": "-."},
        "indirect": canvas.series_style(1, 2),
    }
    for index, (name, style) in enumerate(styles.items()):
        row = canvas.scaled(cell(parts[name], *place), outcome.factor)
        known = np.isfinite(row["estimate"])
        legend[name] = canvas.curve(ax, view.times + (index - 1) / 3 * (known.sum() == 1), row, style)
    canvas.time_ticks(ax, view.times)
    _centre_lone(ax, view.times[known])
    canvas.mark_null(ax, "difference")
    canvas.label_axes(ax, view.time_name, outcome.contrast_label("difference"))
    return legend


def _centre_lone(ax: Axes, times: np.ndarray) -> None:
    if len(times) == 1:
        ax.set(xticks=times, xlim=(times[0] - 0.8, times[0] + 0.8))


def _from_zero(ax: Axes) -> None:
    # Leaves the axes free to grow, for whatever the caller draws on them next.
    ax.update_datalim([(0, 0)], updatex=False)
    ax.lines[-1].sticky_edges.y.append(0)
    ax.autoscale_view()


def stacked_risks(view: View, event: str | None) -> list[Outcome]:
    """An event's causes. By default, every way in which follow-up can end, by cause where there are causes."""
    events = view.events if event is None and view.events else [view.risk(event)]
    parts = [part for each in events for part in view.causes(each) or [each]]
    if len(parts) < 2:
        raise StudyError("There is nothing to stack: that takes a cause model, or competing events. Use plot_risk.")
    return parts


def causes(ax: Axes, view: View, parts: Sequence[Outcome], regime: str, group: str = "all") -> Legend:
    heights = [100 * view.summary(part, [regime], [group])["estimate"][0, 0] for part in parts]
    colours = [canvas.series_style(index, len(parts))["color"] for index in range(len(parts))]
    if len(view.times) > 1:
        layers: Sequence[object] = ax.stackplot(view.times, heights, colors=colours, edgecolor="white", linewidth=0.6)
        ax.margins(x=0)
    else:
        layers = ax.bar(view.times[0], np.ravel(heights), bottom=np.cumsum([0, *np.ravel(heights)[:-1]]), color=colours)
    canvas.time_ticks(ax, view.times)
    canvas.label_axes(ax, view.time_name, f"Risk under {view.regime(regime)} (%)")
    return dict(reversed([(part.subject, layer) for part, layer in zip(parts, layers, strict=True)]))


def natural_course_rows(record: Record, variables: str | Sequence[str] | None = None) -> list[pd.DataFrame]:
    """The check's rows for each variable, the risks first."""
    table = record.tables.get("natural_course")
    if table is None or table.empty:
        raise StudyError("These results have no natural-course check. Simulate a fit to the data with checks=True.")
    ordered = table.sort_values("measure", key=lambda kinds: kinds != "risk", kind="stable")
    parts = {str(name): rows for name, rows in ordered.groupby("variable", sort=False)}
    names = list(parts) if variables is None else [variables] if isinstance(variables, str) else variables
    return [list(parts.values())[position(name, list(parts), "checked variable")] for name in names]


def natural_course(ax: Axes, view: View, rows: pd.DataFrame) -> Legend:
    outcome = Outcome.of(rows, view.labels)
    times = rows["time"].to_numpy(dtype=float)
    observed, unweighted, *simulated = (
        outcome.factor * rows[name].to_numpy(dtype=float)
        for name in ("observed", "unweighted", "simulated", "simulated_lower", "simulated_upper")
    )
    row = dict(zip(("estimate", "lower", "upper"), simulated, strict=True))
    legend = {"simulated": canvas.curve(ax, times, row, canvas.series_style(0, 1))}
    marker = "x" if np.isfinite(observed).sum() <= 15 else None
    is_weighted = not np.allclose(observed, unweighted, equal_nan=True)
    (legend["observed, weighted" if is_weighted else "observed"],) = ax.plot(
        times, observed, color=canvas.INK, linewidth=1, marker=marker, markersize=4
    )
    if is_weighted:
        (legend["observed, unweighted"],) = ax.plot(
            times, unweighted, color=canvas.PALETTE[1], linewidth=1.2, linestyle=":", marker=marker and "+"
        )
    canvas.time_ticks(ax, times)
    if outcome.is_proportion:
        _from_zero(ax)
    canvas.label_axes(ax, view.time_name, outcome.label)
    return legend


def residual(ax: Axes, view: View, rows: pd.DataFrame) -> Legend:
    """Observed minus simulated, in its pointwise band."""
    outcome, times = Outcome.of(rows, view.labels), rows["time"].to_numpy(dtype=float)
    row = {"estimate": rows["observed"] - rows["simulated"], "lower": -rows["upper"], "upper": -rows["lower"]}
    if "residual" in rows:
        row |= {"lower": rows["residual_lower"], "upper": rows["residual_upper"]}
    canvas.curve(ax, times, canvas.scaled(row, outcome.factor), canvas.series_style(0, 1) | {"color": canvas.INK})
    canvas.mark_null(ax, "difference")
    canvas.time_ticks(ax, times)
    canvas.label_axes(ax, view.time_name, "Observed minus simulated" + " (points)" * outcome.is_proportion)
    return {}


def natural_course_panels(
    given: Any, view: View, variables: str | Sequence[str] | None, difference: bool
) -> list[Axes]:
    parts = natural_course_rows(view.record, variables)
    axes = canvas.panels(len(parts)) if given is None else np.ravel(given).tolist()
    if len(axes) < len(parts):
        raise StudyError(f"There are {len(parts)} panels to draw, and only {len(axes)} axes. Name fewer variables.")
    draw, legends = residual if difference else natural_course, []
    for ax, rows in zip(axes, parts, strict=False):
        legends.append(draw(ax, view, rows))
        if difference:
            ax.set_title(canvas.fitted(Outcome.of(rows, view.labels).label, 36), size="medium", **canvas.LITERAL)
    for ax, legend, before in zip(axes, legends, [{}, *legends], strict=False):
        if legend.keys() != before.keys():
            canvas.add_legend(ax, legend)
    fonts.warn_of(fonts.add_fallbacks(axes[0].figure))
    return axes[: len(parts)]
