"""The numbers at risk, set under a plot over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_gform.report.plots import canvas
from bayes_gform.report.view import View
from bayes_gform.report.wording import number
from bayes_gform.study.regime import NATURAL

# In points: from the axis to the first row, past the ticks and the axis's label; and the height of a line.
_DROP, _LINE = 38, 9.5


def rows_at_risk(view: View, regimes: Sequence[str] | None = None) -> dict[str, pd.Series]:
    """By regime and time. Everyone under observation follows the natural course. Older results have none."""
    tables = view.record.tables
    # The cohort's numbers do not belong under another population's curves.
    if "at_risk" not in tables or len(tables["at_risk"]) < 2 or view.simulation.other_people:
        return {}
    rows = {NATURAL: tables["at_risk"].set_index("time")["people"]}
    if "followers" in tables and len(tables["followers"]):
        for name, part in tables["followers"].groupby("regime", sort=False):
            if name != NATURAL and name in (view.regimes if regimes is None else regimes):
                rows[str(name)] = part.set_index("time")["people"]
    return rows


def depth(view: View) -> float:
    """The inches that the rows add below a plot."""
    return len(rows := rows_at_risk(view)) * 2 * _LINE / 72 + 0.08 * bool(rows)


def add_numbers(ax: Axes, view: View, regimes: Sequence[str] | None = None) -> None:
    """The ticks move to the nearest of the data's times, so that each number is that of its own tick."""
    if not (rows := rows_at_risk(view, regimes)):
        return
    times, (low, high) = rows[NATURAL].index.to_numpy(), ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    beyond = ticks[ticks > times[-1]] if view.extrapolates_from is not None else ticks[:0]
    places = np.unique([np.abs(times - tick).argmin() for tick in ticks if tick not in beyond]).astype(int)
    ax.set_xticks([*times[places], *beyond])
    ax.set_xlim(low, high)

    def write(text: str, x: float, coordinates: str, line: int, **style: Any) -> None:
        place, style = (coordinates, "axes fraction"), style | {"size": 7.5, "va": "top"}
        ax.annotate(text, (x, 0), (0, -_DROP - line * _LINE), place, "offset points", annotation_clip=False, **style)

    counted_as = "Trials" if view.simulation.trials else "People"
    for index, (name, people) in enumerate(rows.items()):
        heading = f"{counted_as} at risk" if name == NATURAL else f"Still following {view.regime(name)}"
        colour = canvas.regime_style(name, view)["color"]
        write(canvas.fitted(heading, 56, 1), 0, "axes fraction", 2 * index, color=colour, **canvas.LITERAL)
        for time, count in zip(times[places], people.iloc[places].tolist(), strict=True):
            write(number(count), time, "data", 2 * index + 1, ha="center")
