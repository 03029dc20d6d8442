"""A contrast across a sensitivity grid: a curve for one assumption, and a heat map for two."""

from dataclasses import dataclass
from typing import Any, Self

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_gform.report.grids import GridView
from bayes_gform.report.plots import canvas
from bayes_gform.report.plots.at_one_time import name_rows
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.wording import exact, sentence_case

_MOST_LABELLED_CELLS = 8
_MOST_TICKS = 11


@dataclass(frozen=True)
class _Settings:
    """An assumption's values along an axis: the numbers in order, and then priors and rules."""

    numbers: list[float]
    labels: list[str]
    of_row: np.ndarray

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        given = [float(value) if isinstance(value, int | float) else str(value) for value in values.tolist()]
        numbers = sorted({value for value in given if isinstance(value, float)})
        ordered = [*numbers, *dict.fromkeys(value for value in given if isinstance(value, str))]
        return cls(numbers, [exact(value) for value in ordered], np.array([ordered.index(value) for value in given]))

    @property
    def is_continuous(self) -> bool:
        return len(self.labels) == len(self.numbers) > 1

    def among_cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where numbers fall among two or more cells of numbers, and whether they had to be held inside the ends."""
        at, last = self.numbers, len(self.numbers) - 1
        edges = [at[0] - 0.4 * (at[1] - at[0]), *at, at[-1] + 0.4 * (at[-1] - at[-2])]
        return np.interp(values, edges, [-0.4, *range(last + 1), last + 0.4]), (values < edges[0]) | (
            values > edges[-1]
        )


def grid(ax: Axes, view: GridView) -> Legend:
    settings = [_Settings.of(view.table[path]) for path in view.paths]
    if len(settings) == 1:
        return _curve(ax, view, settings[0]) if settings[0].numbers else _rows(ax, view)
    legend = _heat_map(ax, view, *settings)
    if view.measured is not None:
        legend |= _mark_measured(ax, view.measured, *settings)
    return legend


def titled(ax: Axes, view: GridView) -> None:
    """To stand alone, with no caption."""
    legend = grid(ax, view)
    pad = (6, 26, 42)[-(-len(legend) // 2)]
    ax.set_title(canvas.fitted(sentence_case(view.target), 60), fontsize="medium", pad=pad, **canvas.LITERAL)
    canvas.add_legend(ax, legend, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)


def _crossing_style(of_estimate: bool, interval: str) -> tuple[str, dict[str, Any]]:
    label = f"{'estimate' if of_estimate else f'end of {interval}'} crosses the null"
    fill = canvas.INK if of_estimate else "white"
    return label, {"color": canvas.INK, "marker": "o", "markersize": 5, "markerfacecolor": fill, "linestyle": "none"}


def _rows(ax: Axes, view: GridView) -> Legend:
    """For choices that are not numbers, whose labels need a row each."""
    row = canvas.scaled(dict(view.table.items()), view.scale.factor)
    places = np.arange(len(view.table))
    ax.hlines(places, row["lower"], row["upper"], color=canvas.PALETTE[0])
    ax.plot(row["estimate"], places, "o", color=canvas.PALETTE[0], markersize=5)
    name_rows(ax, view.table[view.paths[0]].tolist(), is_striped=False)
    canvas.mark_null(ax, view.contrast, along="x")
    canvas.label_axes(ax, view.outcome.contrast_label(view.contrast), view.axes[0])
    return {}


def _curve(ax: Axes, view: GridView, settings: _Settings) -> Legend:
    table = view.table
    contrast = view.contrast
    numbers, count = np.array(settings.numbers), len(settings.numbers)
    step = np.ptp(numbers) / 4 if count > 1 else 1
    places = np.append(numbers, max(numbers, default=0) + step * np.arange(1, len(settings.labels) - count + 1))
    ordered = table.assign(place=places[settings.of_row]).sort_values("place")
    is_number = np.sort(settings.of_row) < count
    for rows in [ordered[is_number], *(ordered.iloc[[index]] for index in np.flatnonzero(~is_number))]:
        row = canvas.scaled(dict(rows.items()), view.scale.factor)
        canvas.curve(ax, rows["place"].to_numpy(), row, canvas.series_style(0, 1))
    if count < len(places):
        shown = [index for index in range(len(places)) if index >= count or index % -(-count // 6) == 0]
        canvas.label_ticks(ax.xaxis, places[shown], [settings.labels[index] for index in shown], width=18)
        ax.set_xlim(places[0] - step / 2, places[-1] + step / 2)
    canvas.mark_null(ax, contrast)
    legend = {}
    for point in view.tipping_points.to_dict("records"):
        label, style = _crossing_style(point["crossing"] == "estimate", view.interval)
        (legend[label],) = ax.plot(point["value"], float(contrast == "ratio"), **style)
    canvas.label_axes(ax, view.axes[0], view.outcome.contrast_label(contrast))
    return legend


def _heat_map(ax: Axes, view: GridView, across: _Settings, up: _Settings) -> Legend:
    table = view.table
    contrast = view.contrast
    scale = view.scale

    def cells(column: str) -> np.ndarray:
        values = np.full((len(up.labels), len(across.labels)), np.nan)
        values[up.of_row, across.of_row] = table[column].to_numpy(dtype=float)
        return values

    def from_null(column: str) -> np.ma.MaskedArray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.ma.masked_invalid(np.log(cells(column)) if contrast == "ratio" else cells(column) * scale.factor)

    distance = from_null("estimate")
    reach = float(np.abs(distance.filled(0)).max()) or 1
    # The ramp's darkest ends are left unused, so that black figures and lines show on every cell.
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad="#d9d9d9")
    image = ax.imshow(distance, colours, Normalize(-1.6 * reach, 1.6 * reach), origin="lower", aspect="auto")
    bar = ax.figure.colorbar(image, ax=ax)
    if scale.is_ratio:
        ratios = [each for each in MaxNLocator(6).tick_values(np.exp(-reach), np.exp(reach)) if each > 0]
        bar.set_ticks(np.log(ratios).tolist(), labels=[f"{each:.4g}" for each in ratios])
    bar.ax.set_ylim(-reach, reach)
    bar.set_label(canvas.fitted(view.outcome.contrast_label(contrast), 40), **canvas.LITERAL)
    if max(distance.shape) <= _MOST_LABELLED_CELLS:
        shades = image.to_rgba(distance)
        for (row, column), value in np.ndenumerate(cells("estimate")):
            behind = {"facecolor": shades[row, column], "linewidth": 0, "pad": 0.5}
            text = "no fit" if np.isnan(value) else scale(value)
            ax.text(column, row + 0.2, text, ha="center", size="small", bbox=behind, zorder=4)
    for axis, settings in ((ax.xaxis, across), (ax.yaxis, up)):
        places = range(0, len(settings.labels), -(-len(settings.labels) // _MOST_TICKS))
        canvas.label_ticks(axis, places, [settings.labels[place] for place in places], width=18)
    legend = {}
    for crossing, points in view.tipping_points.groupby("crossing"):
        label, style = _crossing_style(crossing == "estimate", view.interval)
        places_xy = [_place(point, view.paths[0], across, up) for point in points.to_dict("records")]
        ax.plot(*zip(*places_xy, strict=True), **style, zorder=3)
        if across.is_continuous and up.is_continuous:
            style["linestyle"] = "-" if crossing == "estimate" else "--"
            ax.contour(from_null(str(crossing)), [0], colors=canvas.INK, linestyles=style["linestyle"], linewidths=1.3)
        legend[label] = Line2D([], [], **style)
    ax.set_xlabel(canvas.fitted(view.axes[0], 48), **canvas.LITERAL)
    ax.set_ylabel(canvas.fitted(view.axes[1], 44), **canvas.LITERAL)
    return legend


def _mark_measured(ax: Axes, measured: pd.DataFrame, across: _Settings, up: _Settings) -> Legend:
    if min(len(across.numbers), len(up.numbers)) < 2:
        return {}
    names, effects, legend = measured["covariate"], measured.iloc[:, 1:].to_numpy(dtype=float), {}
    (xs, is_beside), (ys, is_beyond) = across.among_cells(effects[:, 0]), up.among_cells(effects[:, 1])
    width, levels = len(across.labels), _label_levels(xs, ys, len(across.labels), len(up.labels))
    look: dict[str, Any] = {"marker": "D", "markersize": 6, "color": canvas.INK, "linestyle": "none", "zorder": 6}
    words: dict[str, Any] = {"size": "small", "style": "italic", "va": "center", "zorder": 5, **canvas.LITERAL}
    words["bbox"] = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
    for name, pair, x, y, level, is_off in zip(names, effects, xs, ys, levels, is_beside | is_beyond, strict=True):
        kind = "a measured covariate" + ", off the map" * bool(is_off)
        (legend[kind],) = ax.plot(x, y, markerfacecolor="white" if is_off else "#f0e442", **look)
        text = canvas.fitted(name, 24) + f" ({pair[0]:.2g}, {pair[1]:.2g})" * bool(is_off)
        start = x + 0.05 * width * (-1 if x > (width - 1) / 2 else 1)
        ax.plot([x, start], [y, level], color=canvas.INK, linewidth=0.5, zorder=5)
        ax.text(start, level, text, ha="left" if start > x else "right", **words)
    return legend


def _label_levels(xs: np.ndarray, ys: np.ndarray, width: int, height: int) -> list[float]:
    """Clear of the cells' own figures, which stand a little above their middles, and of one another."""
    levels, line = list[float](), 0.055 * height
    for x, y in zip(xs, ys, strict=True):
        above = y - round(y)
        level = y if above < 0.06 else round(y) + (0.06 if above < 0.28 else 0.48)
        neighbours = [other for at, other in zip(xs, levels, strict=False) if abs(at - x) < width / 2]
        while any(abs(level - other) < 0.99 * line for other in neighbours):
            level += line if y < (height - 1) / 2 else -line
        levels.append(level)
    return levels


def _place(point: dict, first_assumption: str, across: _Settings, up: _Settings) -> tuple[float, float]:
    """A tipping point among the heat map's cells, which are evenly spaced whatever their values."""
    is_across = point["assumption"] == first_assumption
    moving, held = (across, up) if is_across else (up, across)
    along = float(np.interp(point["value"], moving.numbers, np.arange(len(moving.numbers))))
    at = held.labels.index(exact(point["held_at"]))
    return (along, at) if is_across else (at, along)
