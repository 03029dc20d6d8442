"""The figures of the report and the output folder.

They have fixed margins and no pyplot behind them: a layout engine would draw each one twice, and a run is timed.
"""

import base64
import contextlib
import functools
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_gform.report.grids import GridView
from bayes_gform.report.plots import at_risk, canvas, fonts, grids, over_time, selection
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.plots.selection import Drawing, Sheet
from bayes_gform.report.view import View

_MOST_EVENTS = 4
_DOTS_AN_INCH = 150
# In inches, at the size of the text: a digit's width, a line's height, and the room for a tick and its padding.
_DIGIT = 0.08
_LINE = 0.15
_TICK = 0.15
_DASHES = {"-": "none", "--": "6 3", "-.": "8 3 2 3", ":": "2 3"}
_MARKERS = {
    "o": "M9.5 5a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    "s": "M10 2h6v6h-6z",
    "^": "M13 1l4 8h-8z",
    "D": "M13 1l4 4-4 4-4-4z",
    "v": "M13 9l4-8h-8z",
    "<": "M9 5l8-4v8z",
    "x": "M10 2l6 6m0-6l-6 6",
}
_SETTINGS: Any = {
    "font.size": 9,
    # A tick shows its whole value, with no offset or power of ten in a corner.
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 10),
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    # The browser sets the text, and has the fonts for every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "bayes_gform",
    # Publishers refuse the default, which is Type 3.
    "pdf.fonttype": 42,
}
_NO_METADATA: dict[str, Any] = {
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": dict.fromkeys(("CreationDate", "Creator", "Producer")),
}


@dataclass(frozen=True)
class Key:
    """One entry of a legend. The page sets legends itself, so that they wrap on a narrow screen."""

    label: str
    colour: str
    dashes: str = "none"
    width: int = 2
    marker: str = ""
    fill: str = "none"

    @classmethod
    def of(cls, label: str, renderer: Any) -> "Key":
        if not isinstance(renderer, Line2D):
            return cls(label, to_hex(renderer.get_facecolor()), width=10)
        style = str(renderer.get_linestyle())
        return cls(
            label,
            to_hex(renderer.get_color()),
            _DASHES.get(style, "none"),
            width=0 if style == "None" else 2,
            marker=_MARKERS.get(str(renderer.get_marker()), ""),
            fill=to_hex(renderer.get_markerfacecolor()),
        )


@dataclass(frozen=True)
class Picture:
    source: str
    caption: str
    keys: Sequence[Key]


@contextlib.contextmanager
def _house_style() -> Iterator[None]:
    with mpl.rc_context(), warnings.catch_warnings():
        # The margins are fixed, so the user's own style must not reach these figures.
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """In inches."""
    across, up = figure.get_size_inches()
    ax = figure.add_axes((left / across, bottom / up, width / across, height / up))
    # A stated place saves a measuring of all the ticks' labels.
    ax.set_title("", y=1)
    ax.patch.set_visible(False)
    ax.locator_params(axis="y", nbins=5)
    return ax


def _box(sheet: Sheet) -> tuple[float, float, float, float]:
    """The axes' left, bottom, width and height, in inches."""
    return sheet.left, sheet.bottom, sheet.width - sheet.left - sheet.right, sheet.height - sheet.bottom - 0.15


def _axes_on(sheet: Sheet) -> Axes:
    figure = Figure((sheet.width, sheet.height))
    if sheet.is_bare:
        return figure.add_axes((0, 0, 1, 1))
    return _axes_at(figure, *_box(sheet))


def _tick_labels(axis: Axis) -> list[str]:
    return list(axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs())))


def _lines(text: str) -> int:
    return text.count("\n") + 1


def _make_room(ax: Axes, left: float, bottom: float) -> None:
    """Sets the axes' labels clear of their ticks, and widens the margins, which are in inches, if the two need more.

    The room is reckoned from the count of characters, which is exact for digits and generous for words.
    """
    lines = [line for label in _tick_labels(ax.yaxis) for line in label.splitlines()]
    beside = _TICK + _DIGIT * max(map(canvas.columns_wide, lines), default=0)
    below = _TICK + _LINE * max(map(_lines, _tick_labels(ax.xaxis)), default=0)
    more_left = max(beside + _LINE * _lines(ax.get_ylabel()) + 0.04 - left, 0)
    more_below = max(below + _LINE * _lines(ax.get_xlabel()) + 0.04 - bottom, 0)
    across, up = cast(Figure, ax.figure).get_size_inches()
    box = ax.get_position()
    width = box.width * across - more_left
    height = box.height * up - more_below
    ax.set_position((box.x0 + more_left / across, box.y0 + more_below / up, width / across, height / up))
    ax.xaxis.set_label_coords(0.5, -below / height)
    ax.yaxis.set_label_coords(-beside / width, 0.5)


def _drawn(ax: Axes, drawing: Drawing) -> Legend:
    legend = drawing.draw(ax)
    if not drawing.sheet.is_bare:
        _make_room(ax, drawing.sheet.left, drawing.sheet.bottom)
    return legend


def _wiped(ax: Axes, sheet: Sheet) -> Axes:
    """Axes and their ticks cost more to make than to draw, so plots over time take turns on one."""
    for renderer in [*ax.lines, *ax.collections, *ax.patches, *ax.texts]:
        renderer.remove()
    ax.set_position(tuple(np.divide(_box(sheet), [sheet.width, sheet.height] * 2)))
    ax.relim()
    ax.autoscale()
    return ax


def _picture(ax: Axes, legend: Legend, caption: str) -> Picture:
    content = io.StringIO()
    FigureCanvasSVG(cast(Figure, ax.figure)).print_svg(content, metadata=_NO_METADATA["svg"])
    source = "data:image/svg+xml;base64," + base64.b64encode(content.getvalue().encode()).decode()
    return Picture(source, caption, [Key.of(*entry) for entry in canvas.thinned(legend).items()])


@_house_style()
def pictures(drawings: Sequence[Drawing]) -> list[Picture]:
    """For the page."""
    shared = functools.cache(_axes_on)
    made = []
    for drawing in drawings:
        sheet = drawing.sheet
        ax = _wiped(shared(sheet), sheet) if sheet.is_shared else _axes_on(sheet)
        made.append(_picture(ax, _drawn(ax, drawing), drawing.caption))
    return made


@_house_style()
def write_drawing(drawing: Drawing, paths: Sequence[Path]) -> set[str]:
    """For a manuscript, with its legend beside it, in the format of each path's suffix.

    It returns the characters that no font has.
    """
    ax = _axes_on(drawing.sheet)
    legend = _drawn(ax, drawing)
    has_colour_bar = len(ax.figure.axes) > 1
    if has_colour_bar:
        canvas.add_legend(ax, legend, loc="lower left", bbox_to_anchor=(0, 1))
    else:
        canvas.add_legend(ax, legend, loc="upper left", bbox_to_anchor=(1.01, 1))
    missing = fonts.add_fallbacks(ax.figure)
    for path in paths:
        cast(Figure, ax.figure).savefig(path, bbox_inches="tight", metadata=_NO_METADATA[path.suffix[1:]])
    return missing


@_house_style()
def write_risk_png(view: View, path: Path | BinaryIO) -> None:
    """A panel for each event, over a shared legend. Without events, the chief outcome."""
    outcomes = view.hazard_outcomes[:_MOST_EVENTS] or view.outcomes[:1]
    columns = min(len(outcomes), 2)
    rows, entries = math.ceil(len(outcomes) / columns), min(len(view.regimes), canvas.MOST_LEGEND_ENTRIES)
    longest = min(max(canvas.columns_wide(view.regime(name)) for name in view.regimes), 36)
    across = max(min(int(5.4 * columns / (0.6 + 0.07 * longest)), entries), 1)
    foot = 0.4 + (0.32 if longest == 36 else 0.2) * math.ceil(entries / across)
    depth = 0 if view.is_at_end(outcomes[0]) else at_risk.depth(view)
    figure = Figure((5.6 * columns, (3.7 + depth) * rows + foot), dpi=_DOTS_AN_INCH)
    for place, outcome in enumerate(outcomes):
        row, column = divmod(place, columns)
        ax = _axes_at(figure, 0.9, foot + 0.55 + depth + (3.7 + depth) * (rows - 1 - row), 4.5, 2.95)
        ax.set_position(ax.get_position().translated(column / columns, 0))
        legend = (selection.curves_over_numbers if depth else over_time.curves)(ax, view, outcome)
        _make_room(ax, 0.9, 0.55 + depth)
    below = {"loc": "center", "bbox_to_anchor": (0.5, (foot + 0.2) / 2 / figure.get_figheight()), "ncols": across}
    canvas.add_legend(ax, legend, bbox_transform=figure.transFigure, title=None, **below)
    remarks = selection.remarks(view, len(view.regimes))
    figure.text(0.5, 0.08 / figure.get_figheight(), remarks, ha="center", size="x-small")
    fonts.warn_of(fonts.add_fallbacks(figure))
    FigureCanvasAgg(figure).print_png(path, pil_kwargs={"compress_level": 1})


@_house_style()
def write_grid_png(view: GridView, path: Path) -> None:
    figure = Figure((6.8, 4.8), dpi=_DOTS_AN_INCH, layout="constrained")
    grids.titled(figure.add_subplot(), view)
    fonts.warn_of(fonts.add_fallbacks(figure))
    FigureCanvasAgg(figure).print_png(path)
