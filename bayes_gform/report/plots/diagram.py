"""The causal diagram for two intervals: a column for each, with the variables running down it in their order."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D

from bayes_gform.report.plots import canvas
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View
from bayes_gform.report.wording import listed
from bayes_gform.runtime.errors import StudyError
from bayes_gform.study.families import entry_of

MOST_MODELS = 16
# The plot's units are inches on the page.
WIDTH = 5.6
_BOX, _ROW, _COLUMN = np.array([0.6, 0.17]), 0.56, 1.35
_HEAD = 0.075
_MOST_ON_TOP = 4
_ARROWS = {
    "treatment": {"color": canvas.PALETTE[1], "linewidth": 1.1},
    "other": {"color": "#44505c", "linewidth": 0.7},
    "baseline": {"color": "#b4bcc4", "linewidth": 0.6},
    "unmeasured": {"color": "#8a4f9e", "linewidth": 0.8, "linestyle": (0, (3, 2))},
}
_KEYS = {
    "treatment": "from a treatment",
    "other": "from another variable",
    "baseline": "from baseline covariates",
    "unmeasured": "from the unmeasured",
}
_FILLS = {"treatment": "#fde3cf", "other": "#ffffff", "baseline": "#eef0f2", "end": "#d9ebf7", "unmeasured": "#f1e6f5"}


@dataclass(frozen=True)
class _Box:
    label: str
    kind: str
    x: float
    y: float


def _once(view: View) -> bool:
    return bool(view.record.cohort.intervals == 1)


def height(view: View) -> float:
    return _ROW * len(view.models) + 1.05


def _unmeasured(view: View, room: int) -> dict[tuple[str, str], list[str]]:
    """The models that each variable enters. Those that there is no room for share a box."""
    entered: dict[str, list[str]] = {}
    for model in view.models:
        for each in model.unmeasured:
            label = f"Own level of {view.labels(model.name)}" if each.is_own_level else view.labels(each.name)
            entered.setdefault(label, []).append(model.name)
    if len(entered) > room:
        entered = {"Unmeasured variables": [name for names in entered.values() for name in names]}
    return {(label, "unmeasured"): names for label, names in entered.items()}


def _boxes_and_arrows(view: View) -> tuple[list[_Box], list[tuple[_Box, _Box]]]:
    parents = view.diagram
    treatments, columns, arrows = view.treatments, [], []
    sides = [0.0] if _once(view) else [-_COLUMN, _COLUMN]
    for x in sides:
        column = {}
        for row, model in enumerate(view.models):
            name = model.name
            is_outcome = entry_of(model.family).role in ("event", "cause") or model in view.record.end_outcomes
            kind = "treatment" if name in treatments else "end" if is_outcome else "other"
            if x == sides[-1] or model not in view.record.end_outcomes:
                column[name] = _Box(view.labels(name), kind, x, -_ROW * (row + 1.3))
        columns.append(column)
    roots: dict[tuple[str, str], list[str]] = {}
    assigned = [name for name in treatments if name not in parents]
    for name, read in parents.items():
        for source in read["baseline"]:
            root = (listed(map(view.labels, assigned)), "treatment") if source in assigned else None
            roots.setdefault(root or ("Baseline covariates", "baseline"), []).append(name)
        for column in (column for column in columns if name in column):
            arrows += [(column[source], column[name]) for source in read["now"] if source in column]
        if not _once(view):
            arrows += [(columns[0][source], columns[1][name]) for source in read["earlier"] if source in columns[0]]
    roots = dict(sorted(roots.items(), key=lambda item: item[0][1])) | _unmeasured(view, _MOST_ON_TOP - len(roots))
    gap = 1.7 if len(roots) < _MOST_ON_TOP else 1.45
    tops = [_Box(*root, gap * (place - (len(roots) - 1) / 2), 0) for place, root in enumerate(roots)]
    # A treatment without a model may depend on any baseline covariate.
    arrows += itertools.pairwise(top for top in tops if top.kind != "unmeasured")
    for top, children in zip(tops, roots.values(), strict=True):
        arrows += [(top, column[name]) for column in columns for name in dict.fromkeys(children) if name in column]
    return [*tops, *(box for column in columns for box in column.values())], arrows


def _route(source: _Box, target: _Box, deepest: float) -> np.ndarray:
    """A cubic curve between two boxes. Arrows within an interval bow outwards, and the rest keep to the middle."""
    a, b = np.array([source.x, source.y]), np.array([target.x, target.y])
    outwards = np.sign(target.x) or 1
    side, fall = np.array([outwards * _BOX[0], 0]), (source.y - target.y) / deepest
    if target.y == 0:
        points = list(np.linspace(a + side, b - side, 4))
    elif source.y == 0 and _ROW < -target.y < 2 * _ROW and not target.x:
        points = list(np.linspace(a - [0, _BOX[1]], b + np.array([a[0] / 3, _BOX[1]]), 4))
    elif source.y == 0:
        start, end = a - [0, _BOX[1]], b - side + [0, 0.85 * _BOX[1]]
        bend = np.array([0 if target.x else -_BOX[0] - 0.3 - 0.9 * fall, end[1] + 0.1])
        points = [start, [bend[0] * 0.7, start[1] - 0.3 * _ROW - 0.5 * (start[1] - end[1]) * bool(target.x)], bend, end]
    elif source.x != target.x:
        start, end = a + side, b - side + [0, 0.75 * _BOX[1] * fall]
        points = [start, start + (end - start) / 3, end - (end - start) / 3, end]
    elif np.isclose(source.y - target.y, _ROW):
        points = list(np.linspace(a - [0, _BOX[1]], b + np.array([0, _BOX[1]]), 4))
    else:
        start, end = a + side - [0, 0.5 * _BOX[1]], b + side + [0, _BOX[1] * (0.9 - 1.5 * fall)]
        bow = np.array([outwards * (0.12 + 0.95 * fall), 0])
        points = [start, start + bow, end + bow, end]
    t = np.linspace(0, 1, 25)[:, None]
    return np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ np.array(points)


def _head(route: np.ndarray) -> np.ndarray:
    along = (step := route[-1] - route[-2]) / np.hypot(*step) * _HEAD
    across = 0.33 * np.array([-along[1], along[0]])
    return route[-1] - np.array([[0, 0], along + across, along - across])


def diagram(ax: Axes, view: View) -> Legend:
    if view.record.description is None:
        raise StudyError("These results were saved without a diagram. Open them with load_fit, and simulate again.")
    boxes, arrows = _boxes_and_arrows(view)
    legend = {}
    # One collection for each kind, since Matplotlib's own arrows would take longer than all the other figures.
    for order, (kind, style) in enumerate(_ARROWS.items()):
        chosen = [pair for pair in arrows if pair[0].kind.replace("end", "other") == kind]
        if routes := [_route(*pair, _ROW * max(len(view.models) - 1, 2)) for pair in chosen]:
            look: dict[str, Any] = {**style, "zorder": 2 - order / 10}
            ax.add_collection(LineCollection(routes, **look))
            ax.add_collection(
                PolyCollection([_head(route) for route in routes], color=look["color"], linewidth=0, zorder=2)
            )
            legend[_KEYS[kind]] = Line2D([], [], **look)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * _BOX
    shapes, fills = [corners + np.array([box.x, box.y]) for box in boxes], [_FILLS[box.kind] for box in boxes]
    ax.add_collection(PolyCollection(shapes, facecolors=fills, edgecolors=canvas.INK, linewidths=0.7, zorder=3))
    middle: dict[str, Any] = {"ha": "center", "va": "center", **canvas.LITERAL}
    for box in boxes:
        ax.text(box.x, box.y, canvas.fitted(box.label, 20), size=7.5, zorder=4, **middle)
    bottom = 0.25 - height(view)
    for x, heading in () if _once(view) else ((-_COLUMN, "Previous interval"), (_COLUMN, "This interval")):
        ax.text(x, bottom + 0.22, heading, weight="bold", size=8.5, **middle)
    ax.set(xlim=(-WIDTH / 2, WIDTH / 2), ylim=(bottom, 0.25), aspect="equal")
    ax.set_axis_off()
    return legend
