"""The answer: draws, tables, checks, plots and the report."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_gform import compat
from bayes_gform.errors import OutputError, StudyError, suggest
from bayes_gform.results import tables
from bayes_gform.results.record import Record
from bayes_gform.results.storage import read_record, write_record

RESULT_FILE = "result.nc"
Times = Sequence[float] | str | None


class Result:
    """Estimates under each regime. Get one from ``Fit.simulate`` or ``load``. It holds no person-level data."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def risk(self) -> xr.DataArray:
        """Draws of the risks, by chain, draw, regime, group, time and event."""
        return self._record.measure("risk", "event")

    @property
    def hazard_ratio(self) -> xr.DataArray:
        """Draws of the hazard ratios against the reference, by chain, draw, regime, group, period and event."""
        return self._record.draws["hazard_ratio"].transpose(..., "event")

    def draws(self, variable: str) -> xr.DataArray:
        """Draws of any variable in ``estimates()``, by chain, draw, regime, group and time."""
        values = self._record.draws["value"]
        names = values["variable"].values.tolist()
        if variable not in names:
            raise StudyError(f"'{variable}' was not estimated.{suggest(variable, names)}")
        return values.isel(quantity=names.index(variable), drop=True).rename(variable)

    @functools.cached_property
    def idata(self) -> Any:
        """The coefficients and the risks together, for ArviZ."""
        groups = {
            name: self._record.groups[name] for name in ("posterior", "sample_stats") if name in self._record.groups
        }
        if self.risk.size and not self._record.is_point:
            # A model's coefficients bear its name, which must not be that of one of the risks' dimensions.
            clashes = {
                name: f"{name}_coefficients" for name in groups["posterior"] if name in (*self.risk.dims, "risk")
            }
            groups["posterior"] = groups["posterior"].rename(clashes).assign(risk=self.risk)
        return compat.inference_data(groups)

    @property
    def warnings(self) -> list[str]:
        """What bears on how far to trust the result, in plain words."""
        return list(self._record.about["warnings"])

    @property
    def notes(self) -> list[str]:
        """What was inferred about the data, and which rows were left out."""
        return list(self._record.about["notes"])

    @property
    def checks(self) -> dict[str, pd.DataFrame]:
        """The table behind each check, by name."""
        return {name: table.copy() for name, table in self._record.tables.items() if name != "parameters"}

    def estimates(self, times: Times = None) -> pd.DataFrame:
        """The table of ``estimates.csv``: at the reported times, at those given, or at ``"all"`` that were kept."""
        return tables.estimates(self._record, times)

    def contrasts(self, times: Times = None, *, reference: str | None = None) -> pd.DataFrame:
        """The table of ``contrasts.csv``. Against another ``reference`` than the study's, it has no hazard ratios."""
        return tables.contrasts(self._record, times, reference)

    def coefficients(self) -> pd.DataFrame:
        """The table of ``coefficients.csv``."""
        return tables.coefficients(self._record)

    def best_regimes(self) -> pd.DataFrame:
        """For each family of regimes, the posterior probability that each member gives the lowest value, or the highest."""
        return tables.best_regimes(self._record)

    def save(self, path: str | Path) -> None:
        """Write a NetCDF file that ``load``, ``load_fit``, xarray and ArviZ open."""
        write_record(self._record, Path(path))


def saved_record(path: str | Path) -> Record:
    return read_record(Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path))


def load(path: str | Path) -> Result:
    """Open saved results, from their file or from the output folder of a run."""
    record = saved_record(path)
    if "estimates" not in record.groups:
        raise OutputError(f"{path} holds a fit that was not yet simulated. Open it with load_fit.")
    return Result(record)
