"""The answer: draws, tables, checks and the report."""

import functools
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_gform.api.result_plots import ResultPlots
from bayes_gform.api.sensitivity import PythonObjects, SensitivityResult
from bayes_gform.report.paper.withholding import withheld
from bayes_gform.report.view import View
from bayes_gform.results import tables
from bayes_gform.results.contrasts import contrasts
from bayes_gform.results.grids import GRIDS_FILE, mismatch, read_grids
from bayes_gform.results.parts import Grid
from bayes_gform.results.record import DESCRIPTIONS, EFFECT_COLUMNS, Record
from bayes_gform.results.storage import read_record, write_record
from bayes_gform.runtime import compat
from bayes_gform.runtime.errors import GformWarning, OutputError, StudyError, first_few, suggest
from bayes_gform.runtime.files import replacing

RESULT_FILE = "result.nc"
_EXPORTED = re.compile(r"table_\d\d+(_[a-z0-9_]+)?\.csv|figure_\d\d+(_[a-z0-9_]+)?\.(svg|pdf)")
Times = Sequence[float] | str | None


class Result(ResultPlots):
    """Estimates under each regime. Get one from ``Fit.simulate`` or ``load``. It holds no person-level data.

    Examples
    --------
    >>> sorted(set(result.estimates()["regime"]))
    ['always', 'natural', 'never']
    """

    def __init__(self, record: Record, python_objects: PythonObjects | None = None) -> None:
        self._record = record
        self._python_objects = python_objects or {}
        self._withhold_under: int | None = record.study.get("report", {}).get("withhold_under")

    @property
    def risk(self) -> xr.DataArray:
        """Draws of the risks, by chain, draw, regime, group, time and event.

        Examples
        --------
        >>> result.risk.dims
        ('chain', 'draw', 'regime', 'group', 'time', 'event')
        """
        return self._record.measure("risk", "event")

    @property
    def hazard_ratio(self) -> xr.DataArray:
        """Draws of the hazard ratios against the reference, by chain, draw, regime, group, period and event.

        Examples
        --------
        >>> result.hazard_ratio.sel(regime="always", group="all", period="all", event="death").dims
        ('chain', 'draw')
        """
        return self._record.draws["hazard_ratio"].transpose(..., "event")

    def draws(self, variable: str) -> xr.DataArray:
        """Draws of any variable in ``estimates()``, by chain, draw, regime, group and time.

        Parameters
        ----------
        variable : str
            A model's or a measure's name, or a cause or level such as ``"death:aids"``.

        Examples
        --------
        >>> result.draws("x").sel(regime="never", group="all").dims
        ('chain', 'draw', 'time')
        """
        values = self._record.draws["value"]
        names = values["variable"].values.tolist()
        if variable not in names:
            raise StudyError(f"'{variable}' was not estimated.{suggest(variable, names)}")
        return values.isel(quantity=names.index(variable), drop=True).rename(variable)

    @functools.cached_property
    def idata(self) -> Any:
        """The coefficients and the risks together, for ArviZ.

        Examples
        --------
        >>> "death" in result.idata.posterior
        True
        """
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
        """What bears on how far to trust the result, in plain words. Each ends with its code, in square brackets.

        Examples
        --------
        >>> about_positivity = [each for each in result.warnings if each.endswith("[positivity]")]
        """
        return self._record.warnings

    @property
    def notes(self) -> list[str]:
        """What was inferred about the data, which rows were left out, and the warnings that the study accepts.

        Examples
        --------
        >>> text = " ".join(result.notes)
        """
        return self._record.notes

    @property
    def checks(self) -> dict[str, pd.DataFrame]:
        """The table behind each check, by name.

        Examples
        --------
        >>> list(result.checks["blocks"])[:2]
        ['block', 'model']
        """
        tables = self._shown.tables
        return {
            name: table.copy() for name, table in tables.items() if name not in ("parameters", "effects", *DESCRIPTIONS)
        }

    def estimates(self, times: Times = None) -> pd.DataFrame:
        """The table of ``estimates.csv``: each risk, mean and measure, by regime, group and time.

        Parameters
        ----------
        times : list of float or "all", optional
            By default, the reported times. ``"all"`` gives every time at which draws were kept.

        Examples
        --------
        >>> list(result.estimates())[:6]
        ['measure', 'variable', 'regime', 'group', 'time', 'estimate']
        """
        return tables.estimates(self._shown, times)

    def contrasts(self, times: Times = None, *, reference: str | None = None) -> pd.DataFrame:
        """The table of ``contrasts.csv``: regimes against the reference and in pairs, and groups against one another.

        Parameters
        ----------
        times : list of float or "all", optional
            By default, the reported times. ``"all"`` gives every time at which draws were kept.
        reference : str, optional
            In place of the study's. Against another regime, only a ``[[contrast]]`` has hazard ratios.

        Examples
        --------
        >>> table = result.contrasts(reference="always")
        >>> sorted(set(table.loc[table["contrast"] == "ratio", "regime"]))
        ['natural', 'never']
        """
        return contrasts(self._shown, times, reference)

    def coefficients(self) -> pd.DataFrame:
        """The table of ``coefficients.csv``.

        Examples
        --------
        >>> list(result.coefficients())[:3]
        ['model', 'term', 'estimate']
        """
        return self._view.coefficients.copy()

    def best_regimes(self) -> pd.DataFrame:
        """The probability that each regime gives the lowest value, or the highest: in its family, and among ``all``.

        Examples
        --------
        >>> list(result.best_regimes())[-2:]
        ['p_lowest', 'p_highest']
        """
        return tables.best_regimes(self._record)

    def effects(self) -> pd.DataFrame:
        """The table of ``effects.csv``: each regime's difference from the reference, along each of ``effect_by``.

        It is at the last reported time, from the variable's 5th percentile to its 95th. It is empty if none was asked.

        Examples
        --------
        >>> list(fit.simulate(report={"effect_by": ["x"]}, checks=False, progress=False).effects())
        ['by', 'value', 'variable', 'regime', 'estimate', 'lower', 'upper']
        """
        return self._record.tables.get("effects", pd.DataFrame(columns=EFFECT_COLUMNS)).copy()

    def flow(self) -> pd.DataFrame:
        """The table of ``flow.csv``: the people and rows that are left after each step from the data to the analysis.

        Examples
        --------
        >>> bool(result.flow()["people"].iloc[-1] == frame["id"].nunique())
        True
        """
        return self._described("flow")

    def cohort(self) -> pd.DataFrame:
        """The table of ``cohort.csv``: each covariate at baseline, overall and by first treatment.

        Examples
        --------
        >>> table = result.cohort()
        >>> table.loc[table["variable"] == "x", "treatment"].tolist()
        ['all', '0', '1']
        """
        return self._described("cohort")

    def follow_up(self) -> pd.DataFrame:
        """Person-time, events and crude rates up to the horizon, overall and by first treatment.

        Examples
        --------
        >>> table = result.follow_up().set_index(["variable", "treatment"])
        >>> bool(table.loc[("death", "all"), "events"] == frame["death"].sum())
        True
        """
        return self._described("follow_up")

    def at_risk(self) -> pd.DataFrame:
        """The people who were observed in each interval.

        Examples
        --------
        >>> list(result.at_risk())
        ['time', 'people']
        """
        return self._described("at_risk")

    def _described(self, name: str) -> pd.DataFrame:
        if name not in self._record.tables:
            raise OutputError(
                "These results do not describe their cohort. Open them with load_fit, and simulate again."
            )
        table = self._shown.tables[name].copy()
        if "variable" in table:
            table.insert(1, "label", table["variable"].map(self._view.labels))
        return table

    def with_sensitivity(self, *grids: SensitivityResult) -> "Result":
        """The same results with sensitivity grids, which ``report`` and ``export`` then show, and ``save`` keeps.

        Parameters
        ----------
        *grids : SensitivityResult
            From ``Fit.sensitivity``. Each replaces an earlier one of its name. One from other data or other models,
            or whose regimes these results lack or define otherwise, is refused.

        Examples
        --------
        >>> grid = fit.sensitivity({"name": "priors", "vary": {"death.prior": ["ratio(0.1, 10)"]}}, progress=False)
        >>> result.with_sensitivity(grid).report("report.html")
        """
        saved = []
        for grid in grids:
            if not isinstance(grid, SensitivityResult):
                raise StudyError("with_sensitivity takes what Fit.sensitivity returns, each as an argument of its own.")
            saved.append(grid._grid)
            reason = mismatch(saved[-1], self._record)
            if any(self._python_objects.get(place) is not used for place, used in grid._python_objects.items()):
                reason = reason or "they were not made with the same Python functions or learners"
            if reason is not None:
                raise StudyError(
                    f"The sensitivity grid '{saved[-1].name}' does not belong with these results: {reason}. "
                    "Get both from one fit, with fit.simulate() and fit.sensitivity()."
                )
        return self._with_grids(saved)

    def _with_grids(self, grids: Sequence[Grid]) -> "Result":
        by_name = {grid.name: grid for grid in (*self._record.grids, *grids)}
        result = Result(replace(self._record, grids=tuple(by_name.values())), self._python_objects)
        result._withhold_under = self._withhold_under
        return result

    def withholding(self, under: int = 5) -> "Result":
        """The same results, shown so that no small count of people can be read or worked out.

        In the report, the export, the plots, the checks and the tables of the cohort, small counts are withheld and
        all others are rounded to the nearest 5. Estimates stay as they are, but for the first interval's shares and
        measures, which restate the data and are left out. The draws and ``save`` keep everything.

        Parameters
        ----------
        under : int
            The smallest count that may be disclosed. A few more are withheld, so that sums cannot betray one.

        Examples
        --------
        >>> bool((result.withholding(5).flow()["rows"] % 5 == 0).all())
        True
        """
        result = Result(self._record, self._python_objects)
        result._withhold_under = under
        # A wrong number is refused here, and not at the first use.
        _ = result._shown
        return result

    @property
    def withheld_under(self) -> int | None:
        """The smallest count that may be disclosed, if small counts are withheld.

        Examples
        --------
        >>> result.withholding(5).withheld_under
        5
        """
        return self._withhold_under

    def print_summary(self) -> None:
        """Print the chief estimates and the notes, as the command line does.

        Examples
        --------
        >>> result.print_summary()
        400 people, 1,365 person-intervals, ...
        """
        from bayes_gform.report.terminal import print_result

        print_result(self._record)

    def save_risk_plot(self, path: str | Path) -> None:
        """Write the curves of the chief outcome under each regime, as a PNG picture.

        Parameters
        ----------
        path : str or Path
            The file, by convention ``risk.png``.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save_risk_plot(f"{folder}/risk.png")
        """
        from bayes_gform.report.figures import write_risk_png

        with replacing(Path(path)) as scratch:
            write_risk_png(self._view, scratch)

    def save(self, path: str | Path) -> None:
        """Write a NetCDF file that ``load``, ``load_fit``, xarray and ArviZ open.

        Parameters
        ----------
        path : str or Path
            The file, by convention ``result.nc``.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.nc")
        """
        write_record(self._record, Path(path))

    def report(self, path: str | Path) -> None:
        """Write the report, as one self-contained HTML file.

        Parameters
        ----------
        path : str or Path
            The file, by convention ``report.html``.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.report(f"{folder}/report.html")
        """
        from bayes_gform.report.page import report_html

        page = report_html(self._view)
        with replacing(Path(path)) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def export(self, folder: str | Path, *, formats: str | Sequence[str] = ("svg", "pdf")) -> list[Path]:
        """Write each of the report's tables as CSV and each figure as a drawing, with their captions and the methods.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. The files of an earlier export there are replaced.
        formats : {"svg", "pdf"} or a list of them
            Those of the figures. An empty list leaves the figures out.

        Returns
        -------
        list of Path
            The files that were written.

        Examples
        --------
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     files = result.export(folder, formats=[])
        >>> [path.name for path in files[:2]]
        ['captions.txt', 'methods.txt']
        """
        from bayes_gform.report.paper.export import write_export

        kinds = [formats] if isinstance(formats, str) else formats
        return write_export(self._view, Path(folder), kinds, exported_files(Path(folder)))

    @functools.cached_property
    def _shown(self) -> Record:
        return self._record if self._withhold_under is None else withheld(self._record, self._withhold_under)

    @functools.cached_property
    def _view(self) -> View:
        return View(self._shown)

    def __repr__(self) -> str:
        view = self._view
        return f"<Result by {view.record.fit.method}: {view.outcomes[0].name} under {first_few(view.regimes)}>"

    def _repr_html_(self) -> str:
        from bayes_gform.report.notebook import result_html

        return result_html(self._shown)


def exported_files(folder: Path) -> list[str]:
    """Those that an earlier export lists in its captions. The user's own figures may well have such names too."""
    try:
        listed = set((folder / "captions.txt").read_text(encoding="utf-8", errors="replace").splitlines())
    except OSError:
        return []
    names = [path.name for path in folder.iterdir() if _EXPORTED.fullmatch(path.name) and path.stem in listed]
    return [*names, "captions.txt", "methods.txt"] if names else []


def with_saved_grids(result: Result, folder: Path) -> Result:
    """With those of the folder's sensitivity grids that belong with it. A warning names any other."""
    try:
        grids = read_grids(folder)
    except OutputError as error:
        warnings.warn(str(error), GformWarning, stacklevel=3)
        return result
    belonging = []
    for grid in grids:
        reason = mismatch(grid, result._record)
        if reason is None:
            belonging.append(grid)
            continue
        message = (
            f"The sensitivity grid '{grid.name}' in {folder / GRIDS_FILE} does not belong with the results there: "
            f"{reason}. The report leaves it out. Repeat whichever of run and sensitivity is out of date."
        )
        warnings.warn(message, GformWarning, stacklevel=3)
    return result._with_grids(belonging) if belonging else result


def saved_record(path: str | Path) -> Record:
    return read_record(Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path))


def load(path: str | Path) -> Result:
    """Open saved results, from their file or from the output folder of a run.

    Parameters
    ----------
    path : str or Path
        A ``result.nc``, or the folder that holds it. The results take in the grids that the command ``sensitivity``
        wrote to that folder, if they are of the same study and data.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/result.nc")
    ...     again = bg.load(folder)
    >>> again.estimates().equals(result.estimates())
    True
    """
    record = saved_record(path)
    if "estimates" not in record.groups:
        raise OutputError(f"{path} holds a fit that was not yet simulated. Open it with load_fit.")
    return with_saved_grids(Result(record), Path(path) if Path(path).is_dir() else Path(path).parent)
