"""The figures of the report and the output folder.

They have fixed margins and no pyplot behind them: a layout engine would draw each one twice, and a run is timed.
"""

import base64
import contextlib
import functools
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_gform.report.plots import at_one_time, canvas, grids, over_time
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View
from bayes_gform.report.wording import Outcome, sentence_case

_MOST_OUTCOMES = 4
_MOST_PANELS = 12
_MOST_FOREST_MARKS = 60
_DOTS_AN_INCH = 200
_DASHES = {"-": "none", "--": "6 3", "-.": "8 3 2 3", ":": "2 3"}
_SETTINGS: Any = {
    "font.size": 9,
    "font.family": ["sans-serif"],
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    # The browser sets the text, and has the fonts for every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "bayes_gform",
}


@dataclass(frozen=True)
class Key:
    """One entry of a legend. The page sets legends itself, so that they wrap on a narrow screen."""

    label: str
    colour: str
    dashes: str = "none"
    width: int = 2

    @classmethod
    def of(cls, label: str, artist: Any) -> "Key":
        if isinstance(artist, Line2D):
            return cls(label, to_hex(artist.get_color()), _DASHES.get(str(artist.get_linestyle()), "none"))
        return cls(label, to_hex(artist.get_facecolor()), width=10)


@dataclass(frozen=True)
class Picture:
    source: str
    caption: str
    keys: Sequence[Key]


@contextlib.contextmanager
def _house_style() -> Iterator[None]:
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """In inches."""
    across, up = figure.get_size_inches()
    ax = figure.add_axes((left / across, bottom / up, width / across, height / up))
    # Each of these saves a measuring of all the ticks' labels.
    ax.xaxis.set_label_coords(0.5, -0.28 / height)
    ax.yaxis.set_label_coords((0.36 - left) / width, 0.5)
    ax.set_title("", y=1)
    return ax


def _picture(caption: str, draw: Callable[[Axes], Legend], height: float = 3.1, left: float = 0.85) -> Picture:
    figure, content = Figure((4.4, height)), io.StringIO()
    legend = draw(_axes_at(figure, left, 0.62, 4.25 - left, height - 0.8))
    FigureCanvasSVG(figure).print_svg(content, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    source = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue().encode()).decode()
    return Picture(source, caption, [Key.of(*entry) for entry in canvas.thinned(legend).items()])


def _bands(view: View, curves: int) -> str:
    if not view.interval:
        return ""
    if curves > over_time.MOST_BANDS:
        return " With so many regimes, the intervals are left to the tables."
    return f" Bands and bars are {view.interval}s."


@_house_style()
def result_pictures(view: View) -> list[Picture]:
    chief, count = view.outcomes[0], len(view.regimes)
    pictures = [
        _picture(
            f"{sentence_case(outcome.name)} under each regime.{_bands(view, count)}",
            functools.partial(over_time.curves, view=view, outcome=outcome),
        )
        for outcome in view.outcomes[:_MOST_OUTCOMES]
    ]
    if count > 1:
        caption = f"Difference in the {chief.name}, against {view.reference}.{_bands(view, count - 1)}"
        pictures.insert(1, _picture(caption, lambda ax: over_time.curves(ax, view, chief, contrast="difference")))
    if view.families:
        caption = f"{sentence_case(chief.name)} across the regimes of a family.{_bands(view, 1)}"
        pictures.append(_picture(caption, lambda ax: at_one_time.thresholds(ax, view, chief)))
    if 0 < (marks := (len(view.groups) > 1) * len(view.groups) * max(count - 1, 1)) <= _MOST_FOREST_MARKS:
        contrast, height = (
            "difference" if count > 1 else None,
            max(3.1, 0.8 + 0.3 * len(view.groups), 0.8 + 0.09 * marks),
        )
        caption = f"{'Difference in the' if contrast else 'The'} {chief.name}, by group.{_bands(view, 1)}"
        left = 0.55 + 0.075 * min(max(map(len, view.groups)), 20)
        pictures.append(
            _picture(caption, lambda ax: at_one_time.forest(ax, view, chief, contrast=contrast), height, left)
        )
    if len(view.events) > 1 or any(view.causes(event) for event in view.events):
        caption = f"Risks under {view.reference}, stacked."
        parts = over_time.stacked_risks(view, None)
        pictures.append(_picture(caption, lambda ax: over_time.causes(ax, view, parts, view.reference)))
    return pictures


@_house_style()
def natural_course_pictures(view: View) -> list[Picture]:
    return [
        _picture(
            f"{sentence_case(Outcome(rows['measure'].iloc[0], rows['variable'].iloc[0]).name)}.",
            functools.partial(over_time.natural_course, time_name=view.time_name, rows=rows),
            height=2.6,
        )
        for rows in over_time.natural_course_rows(view.record)[:_MOST_PANELS]
    ]


@_house_style()
def write_risk_png(view: View, path: Path) -> None:
    """A panel for each event, over a shared legend. Without events, the chief outcome."""
    outcomes = view.events[:_MOST_OUTCOMES] or view.outcomes[:1]
    columns = min(len(outcomes), 2)
    rows, entries = math.ceil(len(outcomes) / columns), min(len(view.regimes), canvas.MOST_LEGEND_ENTRIES)
    longest = min(max(map(len, view.regimes)), 36)
    across = max(min(int(5.4 * columns / (0.6 + 0.07 * longest)), entries), 1)
    foot = 0.4 + (0.32 if longest == 36 else 0.2) * math.ceil(entries / across)
    figure = Figure((5.6 * columns, 3.7 * rows + foot), dpi=_DOTS_AN_INCH)
    for place, outcome in enumerate(outcomes):
        row, column = divmod(place, columns)
        ax = _axes_at(figure, 0.85, foot + 0.55 + 3.7 * (rows - 1 - row), 4.5, 2.95)
        ax.set_position(ax.get_position().translated(column / columns, 0))
        legend = over_time.curves(ax, view, outcome)
    below = {"loc": "center", "bbox_to_anchor": (0.5, (foot + 0.2) / 2 / figure.get_figheight()), "ncols": across}
    canvas.add_legend(ax, legend, bbox_transform=figure.transFigure, **below)
    figure.text(0.5, 0.08 / figure.get_figheight(), _bands(view, len(view.regimes)), ha="center", size="x-small")
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 3})


@_house_style()
def write_grid_png(table: pd.DataFrame, assumptions: Sequence[str], level: float, path: Path) -> None:
    figure = Figure((6.8, 4.8), dpi=_DOTS_AN_INCH, layout="constrained")
    grids.grid(figure.add_subplot(), table, assumptions, level)
    FigureCanvasAgg(figure).print_png(path)
