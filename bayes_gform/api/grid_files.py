"""The files that the command ``sensitivity`` writes."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayes_gform.report.grids import GridView
from bayes_gform.report.paper.withholding import withheld_grid
from bayes_gform.resampling.sensitivity.tipping import tipping_points
from bayes_gform.results import grids as saved
from bayes_gform.results.parts import Grid
from bayes_gform.runtime.files import staged, write_csv
from bayes_gform.runtime.findings import Finding

TABLE_FILE = "sensitivity.csv"


def points_table(grids: Sequence[Grid]) -> pd.DataFrame:
    """The table of ``sensitivity.csv``."""
    table = pd.concat([pd.DataFrame(grid.columns) for grid in grids])
    paths = [assumption.path for grid in grids for assumption in grid.assumptions]
    return table[list(dict.fromkeys(["sensitivity", *paths, *table]))]


def write_tables(grids: Sequence[Grid], withhold_under: int | None, folder: Path) -> None:
    """They are safe before any drawing starts. The plots of earlier grids go."""
    if withhold_under is not None:
        grids = [withheld_grid(grid, withhold_under) for grid in grids]
    crossings = [
        tipping_points(pd.DataFrame(grid.columns), [assumption.path for assumption in grid.assumptions])
        for grid in grids
    ]
    old_plots = [path.name for path in folder.glob("*.png") if re.fullmatch(r"sensitivity_\d+\.png", path.name)]
    with staged(folder, old_plots) as stage:
        write_csv(points_table(grids), stage / TABLE_FILE)
        write_csv(pd.concat(crossings), stage / "tipping_points.csv")
        saved.write_grids(grids, stage / saved.GRIDS_FILE)


def write_plots(grids: Sequence[Grid], folder: Path) -> None:
    from bayes_gform.report.figures import write_grid_png

    for number, grid in enumerate(grids, 1):
        write_grid_png(GridView(grid), folder / f"sensitivity_{number}.png")


def note_warnings(grids: Sequence[Grid]) -> list[Finding]:
    warnings = []
    for grid in grids:
        notes = grid.columns["note"]
        noted = sum(note != "" for note in notes)
        if noted:
            message = f"{noted} of the {len(notes)} points of '{grid.name}' have a note, in {TABLE_FILE}."
            warnings.append(Finding.warning("grid-notes", message))
    return warnings
