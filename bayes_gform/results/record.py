"""Everything that an analysis leaves behind, with no person-level data in it."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

_EXAMPLES = re.compile(r" \(person .+? at .+? -?\d[\d.e+-]*(?: and [\d,]+ more people)?\)", re.DOTALL)


def without_people(message: str) -> str:
    """A message without the people whom ``Cohort.where`` names as examples."""
    return _EXAMPLES.sub("", message)


@dataclass(frozen=True)
class Record:
    """``docs/results.md`` lists the groups, the tables and the keys of ``about``."""

    about: Mapping[str, Any]
    groups: Mapping[str, xr.Dataset]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def study(self) -> dict[str, Any]:
        """The study under its file's keys, with defaults left out."""
        return dict(json.loads(self.about["study"]))

    @property
    def level(self) -> float:
        return float(self.about["level"])

    @property
    def is_point(self) -> bool:
        return self.about["method"] in ("map", "mle")

    @property
    def draws(self) -> xr.Dataset:
        return self.groups["estimates"]

    def adding(
        self,
        about: Mapping[str, Any] | None = None,
        groups: Mapping[str, xr.Dataset] | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
        warnings: list[str] | None = None,
    ) -> "Record":
        all_warnings = list(dict.fromkeys([*self.about.get("warnings", []), *map(without_people, warnings or [])]))
        more = {**self.about, **(about or {}), "warnings": all_warnings}
        return replace(
            self, about=more, groups={**self.groups, **(groups or {})}, tables={**self.tables, **(tables or {})}
        )

    def measure(self, kind: str, dimension: str = "variable") -> xr.DataArray:
        """The draws of one kind of measure, by chain, draw, regime, group, time and variable."""
        values = self.draws["value"]
        chosen = values.isel(quantity=(values["measure"] == kind).values)
        names = chosen["variable"].values
        labelled = (
            chosen.drop_vars(["measure", "variable", "among"])
            .rename(quantity=dimension)
            .assign_coords({dimension: names})
        )
        return labelled.transpose("chain", "draw", "regime", "group", "time", dimension).rename(kind)
