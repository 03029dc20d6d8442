"""The answer: draws, tables, checks, plots and the report."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from bayes_gform import compat
from bayes_gform.errors import OutputError, StudyError, first_few, suggest
from bayes_gform.files import replacing
from bayes_gform.report.view import View
from bayes_gform.results import tables
from bayes_gform.results.record import Record
from bayes_gform.results.storage import read_record, write_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESULT_FILE = "result.nc"
Contrast = Literal["difference", "ratio"]
Names = str | Sequence[str] | None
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
        """For each family of regimes, the probability that each member gives the lowest value, or the highest."""
        return tables.best_regimes(self._record)

    def save(self, path: str | Path) -> None:
        """Write a NetCDF file that ``load``, ``load_fit``, xarray and ArviZ open."""
        write_record(self._record, Path(path))

    def report(self, path: str | Path) -> None:
        """Write the report, as one self-contained HTML file."""
        from bayes_gform.report.page import report_html

        page = report_html(self._view)
        with replacing(Path(path)) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def plot_risk(
        self,
        event: str | None = None,
        *,
        regimes: Names = None,
        group: str = "all",
        bands: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the risk over time under each regime, in percent.

        Parameters
        ----------
        event : str, optional
            An event, or a cause such as ``"death:aids"``. By default, the last event in the models' order.
        regimes : str or list of str, optional
            By default, all.
        group : str
            One of the study's groups.
        bands : bool, optional
            Whether to draw the intervals. By default, they are drawn for up to four curves.
        ax : matplotlib.axes.Axes, optional
            By default, those of a new figure.
        """
        return self.plot_measure(self._view.risk(event).variable, regimes=regimes, group=group, bands=bands, ax=ax)

    def plot_measure(
        self,
        variable: str | None = None,
        *,
        regimes: Names = None,
        group: str = "all",
        bands: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw any variable of ``estimates()`` over time under each regime.

        Parameters
        ----------
        variable : str, optional
            By default, the outcome with ``at = "end"``, or else the last event, or else the first measure.
        regimes, group, bands, ax
            As in ``plot_risk``.
        """
        from bayes_gform.report.plots import canvas, over_time

        outcome = self._view.outcome(variable)
        return canvas.on_axes(ax, lambda ax: over_time.curves(ax, self._view, outcome, regimes, group, bands))

    def plot_contrast(
        self,
        variable: str | None = None,
        *,
        contrast: Contrast = "difference",
        regimes: Names = None,
        reference: str | None = None,
        group: str = "all",
        bands: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each regime against the reference, over time. A difference in risks is in percentage points.

        Parameters
        ----------
        contrast : {"difference", "ratio"}
        reference : str, optional
            In place of the study's.
        variable, regimes, group, bands, ax
            As in ``plot_measure``.
        """
        from bayes_gform.report.plots import canvas, over_time

        view, outcome = self._view, self._view.outcome(variable)
        return canvas.on_axes(
            ax, lambda ax: over_time.curves(ax, view, outcome, regimes, group, bands, contrast, reference)
        )

    def plot_thresholds(
        self,
        variable: str | None = None,
        *,
        family: str | None = None,
        parameter: str | None = None,
        contrast: Contrast | None = None,
        group: str = "all",
        time: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw an outcome against the parameter of a family of regimes, such as the threshold for starting.

        Parameters
        ----------
        family : str, optional
            A regime's name in the study, such as ``"below_{x}"``. By default, each family gets a line.
        parameter : str, optional
            A key of the regime's ``for``; by default the first. Each value of any other gets a line.
        contrast : {"difference", "ratio"}, optional
            Draw this contrast with the reference, in place of the outcome itself.
        time : float, optional
            By default, the last reported time.
        variable, group, ax
            As in ``plot_measure``.
        """
        from bayes_gform.report.plots import at_one_time, canvas

        view, outcome = self._view, self._view.outcome(variable)
        return canvas.on_axes(
            ax, lambda ax: at_one_time.thresholds(ax, view, outcome, family, parameter, group, time, contrast)
        )

    def plot_forest(
        self,
        variable: str | None = None,
        *,
        contrast: Contrast | None = "difference",
        regimes: Names = None,
        reference: str | None = None,
        groups: Names = None,
        time: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each regime's contrast in each group, with its interval. With one group, a row for each regime.

        Parameters
        ----------
        contrast : {"difference", "ratio", None}
            None draws the outcome itself, as does a study with no regime to compare.
        groups : str or list of str, optional
            By default, all.
        time : float, optional
            By default, the last reported time.
        variable, regimes, reference, ax
            As in ``plot_contrast``.
        """
        from bayes_gform.report.plots import at_one_time, canvas

        view, outcome = self._view, self._view.outcome(variable)
        contrast = contrast if len(view.regimes) > 1 else None
        return canvas.on_axes(
            ax, lambda ax: at_one_time.forest(ax, view, outcome, regimes, groups, time, contrast, reference)
        )

    def plot_causes(
        self, event: str | None = None, *, regime: str | None = None, group: str = "all", ax: "Axes | None" = None
    ) -> "Axes":
        """Stack the risks of an event's causes, or of competing events, under one regime.

        Parameters
        ----------
        event : str, optional
            Stack this event's causes alone. By default, every event, split by cause where it has causes.
        regime : str, optional
            By default, the reference.
        group, ax
            As in ``plot_risk``.
        """
        from bayes_gform.report.plots import canvas, over_time

        view = self._view
        parts = over_time.stacked_risks(view, event)
        return canvas.on_axes(ax, lambda ax: over_time.causes(ax, view, parts, regime or view.reference, group))

    def plot_natural_course(
        self, variables: Names = None, *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "list[Axes]":
        """Draw the simulated natural course against the data, in a panel for each risk and each mean.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, all that were checked.
        ax : matplotlib.axes.Axes, or a list or array of them, optional
            One for each panel. By default, those of a new figure.

        Returns
        -------
        list of matplotlib.axes.Axes
        """
        from bayes_gform.report.plots import over_time

        return over_time.natural_course_panels(ax, self._view, variables)

    @functools.cached_property
    def _view(self) -> View:
        return View(self._record)

    def __repr__(self) -> str:
        view = self._view
        return f"<Result by {view.about['method']}: {view.outcomes[0].name} under {first_few(view.regimes)}>"

    def _repr_html_(self) -> str:
        from bayes_gform.report.notebook import result_html

        return result_html(self._record)


def saved_record(path: str | Path) -> Record:
    return read_record(Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path))


def load(path: str | Path) -> Result:
    """Open saved results, from their file or from the output folder of a run."""
    record = saved_record(path)
    if "estimates" not in record.groups:
        raise OutputError(f"{path} holds a fit that was not yet simulated. Open it with load_fit.")
    return Result(record)
