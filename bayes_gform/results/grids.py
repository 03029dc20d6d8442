"""Sensitivity grids: which results they belong with, and the file that keeps them in an output folder."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bayes_gform.results.parts import Grid, SimulatedRegime, parsed
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import OutputError, first_few

GRIDS_FILE = "sensitivity.json"
_FORMAT_VERSION = 1
# These change no estimate, or else only through the part of them that a grid follows.
_QUESTIONS = (
    "title",
    "labels",
    "reference",
    "regime",
    "mediation",
    "contrast",
    "measure",
    "report",
    "checks",
    "sensitivity",
)


def mismatch(grid: Grid, record: Record) -> str | None:
    """Why the grid's contrast is not one of these results, if it is not.

    The data, the models and the contrast's own regimes, outcome and group must be the same. The seed and the method
    need not be, and the report names the grid's own method.
    """
    if not grid.checksums or not record.checksums:
        return "nothing shows that they come from the same data"
    # A cohort holds only the columns that its study mentions, so a further regime or group may add some.
    shared = grid.checksums.keys() & record.checksums.keys()
    if any(grid.checksums[name] != record.checksums[name] for name in shared):
        return "the data differ, or the way that they were prepared"
    of_grid = _analysis(grid.study, grid.regimes, grid)
    of_results = _analysis(record.study, record.simulation.regimes, grid)
    differing = [section for section in of_grid | of_results if of_grid.get(section) != of_results.get(section)]
    return f"the studies differ in {first_few([f'[{section}]' for section in differing])}" if differing else None


def _without(keys: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in keys.items() if name not in names}


def _rules(study: Mapping[str, Any], regime: SimulatedRegime) -> list[dict[str, Any]]:
    """The table that states it. Where ``for`` holds labels there is no family, so it is known by its parameters."""
    tables = study.get("regime", [])
    if regime.parameters and regime.family is None:
        tables = [table for table in tables if table.get("for", {}).keys() == regime.parameters.keys()]
    else:
        tables = [table for table in tables if table["name"] == (regime.family or regime.name)]
    return [_without(table, "for") for table in tables]


def _analysis(study: Mapping[str, Any], regimes: Sequence[SimulatedRegime], grid: Grid) -> dict[str, Any]:
    """All of a study that the grid's contrast depends on, by section."""
    sections = _without(study, *_QUESTIONS)
    for name in sections.keys() & {"data", "population"}:
        sections[name] = _without(sections[name], "file")

    compared = {grid.target("regime"), grid.target("reference")}
    mediations = [mediation for mediation in study.get("mediation", []) if mediation["name"] in compared]
    for mediation in mediations:
        compared |= {mediation["regime"], mediation.get("reference")}
    sections["mediation"] = mediations
    sections["regime"] = {
        regime.name: (_rules(study, regime), dict(regime.parameters)) for regime in regimes if regime.name in compared
    }
    sections["measure"] = [
        measure for measure in study.get("measure", []) if measure["name"] == grid.target("variable")
    ]
    groups = study.get("report", {}).get("groups", {})
    sections["report.groups"] = {
        label: expression for label, expression in groups.items() if f"{grid.target('group')}=".startswith(f"{label}=")
    }
    return sections


def write_grids(grids: Sequence[Grid], path: Path) -> None:
    content = {"format_version": _FORMAT_VERSION, "grids": [asdict(grid) for grid in grids]}
    path.write_text(json.dumps(content), encoding="utf-8")


def read_grids(folder: Path) -> list[Grid]:
    """There are none if the command ``sensitivity`` has not written to the folder."""
    path = folder / GRIDS_FILE
    if not path.is_file():
        return []
    unreadable = OutputError(f"{path} cannot be read as this release's sensitivity grids, so it is left out.")
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format_version"] > _FORMAT_VERSION:
            raise unreadable
        return [parsed(Grid, fields) for fields in content["grids"]]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise unreadable from error
