"""What all plots share: colours that the colour-blind tell apart, and labels that stay text."""

import math
import textwrap
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from bayes_gform.report.plots import fonts
from bayes_gform.report.view import View
from bayes_gform.report.wording import number, printable
from bayes_gform.study.regime import NATURAL

Legend = dict[str, Any]
"""Each label's artist. Matplotlib's own labels would hide a name that starts with an underscore."""

# Okabe and Ito's palette, without its yellow, which is faint on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#222222", "#777777"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_LEGEND_ENTRIES = 20
MOST_BANDS = len(PALETTE) + 1
"""So many curves have colours that can be told apart, with the natural course in black."""
_NAMED_STEPS = 12
_RAMPS = ("Blues", "Oranges", "Greens", "Purples")
# The two blues differ in their dashes, and so do the two oranges.
_DASHES = ("-", "--", "-.", "-", "-.", "--")
_MARKERS = "os^Dv<"
_MOST_MARKED_POINTS = 15


def columns_wide(text: str) -> int:
    """In Latin letters. A Chinese, Japanese or Korean character takes the room of two."""
    return len(text) + sum(unicodedata.east_asian_width(character) in "WF" for character in text)


def fitted(text: object, width: int, lines: int = 2) -> str:
    """A label broken into lines, and cut short if it would crowd out the plot."""
    label = printable(text)
    if not label.isascii():
        width = width * len(label) // columns_wide(label)
    parts = textwrap.wrap(label, width)
    return "\n".join(parts[:lines]) + "…" * (len(parts) > lines)


def series_style(index: int, count: int) -> dict[str, Any]:
    """Dashes and markers differ too, for print in grey. A long series is usually ordered, so it gets a ramp."""
    if count > len(PALETTE):
        marker = _MARKERS[index % len(_MARKERS)]
        return {"color": mpl.colormaps["viridis"](0.85 * index / (count - 1)), "linestyle": "-", "marker": marker}
    return {"color": PALETTE[index], "linestyle": _DASHES[index], "marker": _MARKERS[index]}


def regime_style(name: str, view: View) -> dict[str, Any]:
    """The same in every plot of a result, whichever regimes it shows. In a crowd, each family has a hue."""
    if name == NATURAL:
        return {"color": INK, "linestyle": ":", "marker": "x", "zorder": 2.5}
    others = [regime for regime in dict.fromkeys([*view.regimes, name]) if regime != NATURAL]
    families = [[member.name for member in members] for members in view.families.values()]
    single = [regime for regime in others if not any(regime in family for family in families)]
    if single:
        families.append(single)
    if len(others) <= len(PALETTE) or not 1 < len(families) <= len(_RAMPS):
        return series_style(others.index(name), len(others))
    place = next(place for place, family in enumerate(families) if name in family)
    rank = families[place].index(name)
    depth = 0.35 + 0.65 * (rank + 0.5) / len(families[place])
    colour = mpl.colormaps[_RAMPS[place]](depth)
    return {"color": colour, "linestyle": _DASHES[place], "marker": _MARKERS[rank % len(_MARKERS)]}


def curve(ax: Axes, x: np.ndarray, row: Mapping[str, np.ndarray], style: Mapping[str, Any], band: bool = True) -> Any:
    """A line through ``estimate``, in a band from ``lower`` to ``upper``. A lone point gets a bar."""
    known = np.isfinite(row["estimate"])
    marker = style.get("marker") if known.sum() <= _MOST_MARKED_POINTS else None
    (line,) = ax.plot(x, row["estimate"], **{"linewidth": 1.6, "markersize": 3.5, **style, "marker": marker})
    if band and np.isfinite(row["upper"] - row["lower"]).any():
        if known.sum() == 1:
            ax.vlines(x[known], row["lower"][known], row["upper"][known], color=style["color"])
        else:
            ax.fill_between(x, row["lower"], row["upper"], color=style["color"], alpha=0.16, linewidth=0)
    return line


def scaled(row: Mapping[str, Any], factor: float) -> dict[str, np.ndarray]:
    return {name: np.asarray(row[name], dtype=float) * factor for name in ("estimate", "lower", "upper")}


def label_axes(ax: Axes, x: str, y: str) -> None:
    width = ax.bbox.width / ax.figure.dpi
    height = ax.bbox.height / ax.figure.dpi
    ax.set_xlabel(fitted(x, min(max(int(14 * width), 24), 48), lines=3), **LITERAL)
    ax.set_ylabel(fitted(y, min(max(int(14 * height), 20), 34), lines=3), **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def label_ticks(axis: Axis, places: Sequence[float] | np.ndarray, labels: Sequence[object], width: int = 24) -> None:
    axis.set_ticks(places, [fitted(label, width) for label in labels], **LITERAL)


def time_ticks(ax: Axes, times: np.ndarray) -> None:
    is_whole = bool(np.all(times % 1 == 0))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=is_whole, min_n_ticks=1))


def mark_null(ax: Axes, contrast: str, along: str = "y") -> None:
    """The line of no effect. Ratios go on a log scale, unless some are not positive, as ratios of means may be."""
    low, high = getattr(ax.dataLim, f"interval{along}")
    line: Callable[..., Any] = ax.axhline if along == "y" else ax.axvline
    line(float(contrast == "ratio"), color=GREY, linewidth=0.8, zorder=1)
    if contrast == "ratio" and 0 < low <= high < math.inf:
        ax.set(**{f"{along}scale": "log"})
        axis, span = getattr(ax, f"{along}axis"), max(high, 1) / min(low, 1)
        steps = (1, 2, 5) if span < 100 else (1,)
        axis.set_major_locator(
            ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if span < 6 else ticker.LogLocator(subs=steps, numticks=7)
        )
        axis.set_major_formatter(ticker.FuncFormatter(lambda ratio, _: f"{ratio:g}" if ratio < 1e3 else number(ratio)))
        axis.set_minor_locator(ticker.NullLocator())


def thinned(legend: Legend) -> Legend:
    """A ramp of many colours needs only some of its steps named."""
    if len(legend) <= MOST_LEGEND_ENTRIES:
        return legend
    places = np.linspace(0, len(legend) - 1, _NAMED_STEPS).round().astype(int)
    return dict(list(legend.items())[place] for place in places)


def add_legend(ax: Axes, legend: Legend | None, **options: Any) -> None:
    if not legend:
        return
    shown = thinned(legend)
    title = f"{len(shown)} of {len(legend)} are named" if len(shown) < len(legend) else None
    # The rows of a forest plot, which run downwards, leave no empty corner, and nor does a diagram.
    is_crowded = len(shown) > 5 or ax.yaxis_inverted() or not ax.axison
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if is_crowded else {"loc": "best"}
    options = {"frameon": False, "fontsize": "small", "title": title, "title_fontsize": "small", **(options or place)}
    box = ax.legend(list(shown.values()), ["label"] * len(shown), **options)
    for text, label in zip(box.get_texts(), shown, strict=True):
        text.set(text=fitted(label, 36), **LITERAL)


def on_axes(ax: Axes | None, draw: Callable[[Axes], Legend | None], size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """A plot with its legend, on the caller's axes or on a new pyplot figure."""
    if ax is not None:
        add_legend(ax, draw(ax))
        fonts.warn_of(fonts.add_fallbacks(ax.figure))
        return ax
    from matplotlib import pyplot

    figure, new = pyplot.subplots(figsize=size, layout="constrained")
    try:
        return on_axes(new, draw)
    except BaseException:
        pyplot.close(figure)
        raise


def panels(count: int) -> list[Axes]:
    """Axes on a new pyplot figure, three to a row."""
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(max(3.6 * columns, 5), max(2.9 * rows, 3.4)), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
