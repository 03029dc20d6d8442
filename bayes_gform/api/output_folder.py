"""The files that the commands write. All of it comes from the public face of a ``Result``."""

import codecs
import contextlib
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from bayes_gform.api import grid_files
from bayes_gform.api.result import RESULT_FILE, Result, exported_files, load
from bayes_gform.report.paper.withholding import withheld_grid, withheld_in
from bayes_gform.results.grids import read_grids
from bayes_gform.results.parts import Grid
from bayes_gform.runtime.errors import GformError, OutputError
from bayes_gform.runtime.files import locked, staged, write_csv

Say = Callable[[str], None]
"""Tells the user of something that happens along the way."""

REPORT_FILE = "report.html"
RISK_FILE = "risk.png"
UNFINISHED = "unfinished"
EXPORT = "export"
# Whatever an earlier run left that this one may not write again, and that would pass for its own.
_OUTDATED = (
    "best_regimes.csv",
    "effects.csv",
    "latent.csv",
    "paths.csv",
    "flow.csv",
    "cohort.csv",
    REPORT_FILE,
    RISK_FILE,
)
# How each table that describes the cohort begins.
_HEADERS = {"flow": b"step,people,rows", "cohort": b"variable,label,level,treatment,people"}


def reserved(folder: Path) -> contextlib.AbstractContextManager[None]:
    """For the whole of a command. It is refused now, and not after an hour of sampling, if it cannot write there.

    It does not wait for another run, whose results it would then replace before anyone had seen them.
    """
    return locked(folder, wait=False)


@contextlib.contextmanager
def unfinished_work(folder: Path, command: str) -> Iterator[Path]:
    """A place for a command's checkpoints. It outlasts a failure, and is removed on success."""
    checkpoints = folder / UNFINISHED / command
    yield checkpoints
    shutil.rmtree(checkpoints, ignore_errors=True)
    with contextlib.suppress(OSError):
        checkpoints.parent.rmdir()


def write_results(result: Result, more_tables: Mapping[str, pd.DataFrame], folder: Path, say: Say) -> None:
    """The tables and the draws, all together. They are safe before ``write_report`` starts."""
    tables = {**_estimates(result), "coefficients": result.coefficients(), **_descriptions(result, folder, say)}
    for name, table in (("best_regimes", result.best_regimes()), ("effects", result.effects())):
        if len(table):
            tables[name] = table
    tables |= more_tables
    outdated = [name for name in _OUTDATED if not _is_foreign(folder / name)]
    with staged(folder, outdated) as stage:
        for name, table in tables.items():
            write_csv(table, stage / f"{name}.csv")
        result.save(stage / RESULT_FILE)
    with contextlib.suppress(OutputError), locked(folder / EXPORT):
        for name in exported_files(folder / EXPORT):
            with contextlib.suppress(OSError):
                (folder / EXPORT / name).unlink()


def _estimates(result: Result) -> dict[str, pd.DataFrame]:
    """The tables that withholding can change, besides the descriptions."""
    return {"estimates": result.estimates(), "contrasts": result.contrasts()}


def _is_foreign(path: Path) -> bool:
    """Whether a file bears a description's name and is something else. Data are often called cohort.csv."""
    if path.stem not in _HEADERS or not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        first_line = file.readline(200).removeprefix(codecs.BOM_UTF8)
        return not first_line.startswith(_HEADERS[path.stem])
    return True


def _descriptions(result: Result, folder: Path, say: Say) -> dict[str, pd.DataFrame]:
    """By the stem of each one's file."""
    try:
        descriptions = {"flow": result.flow(), "cohort": result.cohort()}
    except OutputError:  # The first release's results do not describe their cohort.
        return {}
    tables = {}
    for name, table in descriptions.items():
        stem = name
        if _is_foreign(folder / f"{name}.csv"):
            stem = f"{name}_table"
            say(f"{folder / name}.csv is not from a run, so it is left alone. The table of that name is in {stem}.csv.")
        tables[stem] = table
    return tables


@contextlib.contextmanager
def _drawing(folder: Path, what: str, way_out: str) -> Iterator[Path]:
    try:
        with staged(folder) as stage:
            yield stage
    except Exception as error:  # Whatever went wrong, the user must hear that the results are safe.
        cause = error if isinstance(error, GformError) else f"{type(error).__name__}: {error}."
        raise OutputError(f"The results in {folder} are complete, but {what} failed. {cause} {way_out}") from error


def write_report(result: Result, folder: Path) -> None:
    with _drawing(folder, "drawing the report", f"To try again: bayes-gform report {folder}") as stage:
        result.report(stage / REPORT_FILE)
        result.save_risk_plot(stage / RISK_FILE)


def redraw(result: Result, folder: Path, export: bool, say: Say) -> list[Path]:
    """All that shows counts is written again, an earlier export too, lest it show what is now withheld."""
    tables = _descriptions(result, folder, say)
    if result.withheld_under is not None:
        tables |= {name: table for name, table in _estimates(result).items() if (folder / f"{name}.csv").is_file()}
        with contextlib.suppress(OutputError):  # Loading has warned of a file that cannot be read.
            grids = [withheld_grid(grid, result.withheld_under) for grid in read_grids(folder)]
            if grids:
                tables["sensitivity"] = grid_files.points_table(grids)
    with staged(folder) as stage:
        for name, table in tables.items():
            write_csv(table, stage / f"{name}.csv")
    write_report(result, folder)
    if not (export or exported_files(folder / EXPORT)):
        return [folder / REPORT_FILE]
    result.export(folder / EXPORT)
    return [folder / REPORT_FILE, folder / EXPORT]


def write_grid_plots(grids: Sequence[Grid], folder: Path) -> None:
    with _drawing(folder, "plotting them", f"The figures are in {grid_files.TABLE_FILE}.") as stage:
        grid_files.write_plots(grids, stage)


def add_grids_to_report(folder: Path, say: Say) -> bool:
    """Draws the report of an earlier run again, and says whether it now has the folder's grids."""
    if not (folder / RESULT_FILE).is_file():
        return False
    try:
        result = load(folder)
    except OutputError as error:
        say(f"The grids are in no report. {error}")
        return False
    if not result._record.grids:
        return False
    with contextlib.suppress(FileNotFoundError):
        # What `report --withhold-under` hid must not come back unasked.
        under = withheld_in((folder / REPORT_FILE).read_text(encoding="utf-8", errors="replace"))
        if under is not None:
            result = result.withholding(under)
    redraw(result, folder, False, say)
    return True
