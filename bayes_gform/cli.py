"""The command line: a thin shell over the Python API. Each command imports what it needs, so that help is instant."""

import contextlib
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cyclopts import App, CycloptsError, Parameter

from bayes_gform.runtime import gallery, limits
from bayes_gform.runtime.errors import GformError, GformWarning, StudyError, whole_number
from bayes_gform.version import __version__

if TYPE_CHECKING:
    from bayes_gform.api.fit import Fit
    from bayes_gform.api.study import Study

app = App(
    name="bayes-gform",
    help="What would the risk have been under this treatment strategy? The Bayesian parametric g-formula.",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Options:
    """What ``run`` and ``sensitivity`` share.

    Parameters
    ----------
    out
        The folder for the results.
    data
        A data file to use in place of the study's.
    seed
        Fixes every random number.
    method
        nuts: the posterior. laplace: a quick draft of it. map, mle: point estimates. prior: what the priors imply.
    sampler
        With nuts. fused: the fast path. pymc, nutpie, numpyro: that library's sampler, on the ordinary PyMC model.
    draws
        Draws to keep from each chain.
    chains
        Number of chains.
    simulations
        People to simulate for each draw. By default, as many as the intervals need.
    jobs
        Cores to use. By default, all.
    scheduler
        The address of a Dask scheduler to run on.
    quiet
        Print only warnings and errors.
    """

    out: Path
    data: Path | None = None
    seed: int = 0
    method: Literal["nuts", "laplace", "map", "mle", "prior"] = "nuts"
    sampler: Literal["fused", "pymc", "nutpie", "numpyro"] = "fused"
    draws: int = 500
    chains: int = 4
    simulations: int | None = None
    jobs: int | None = None
    scheduler: str | None = None
    quiet: bool = False


@contextlib.contextmanager
def _fitted(study: "Study", options: Options, command: str) -> Iterator[tuple["Fit", Path]]:
    """The fit, and a folder for checkpoints. Both outlast a failure, so that the same command resumes."""
    from bayes_gform.api.output_folder import unfinished_work

    if options.simulations is not None:
        whole_number(options.simulations, "simulations", 1, limits.SIMULATIONS)
    with unfinished_work(options.out, command) as checkpoints:
        fit = study.fit(
            options.data,
            method=options.method,
            sampler=options.sampler,
            seed=options.seed,
            draws=options.draws,
            chains=options.chains,
            checkpoints=checkpoints,
            jobs=options.jobs,
            scheduler=options.scheduler,
            progress=not options.quiet,
        )
        try:
            yield fit, checkpoints
        except BaseException:
            if fit.checkpoint is not None:
                _say(f"The fit is kept in {fit.checkpoint}. Run the command again to go on from it.")
            raise


def _say(message: str) -> None:
    from bayes_gform.report.wording import printable

    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def _printing_warnings() -> Iterator[None]:
    """Those that arise in drawing a folder's report, and so are not among the results' own."""
    from bayes_gform.report import terminal

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GformWarning)
            yield
    finally:
        terminal.print_warnings(dict.fromkeys(str(warning.message) for warning in caught))


def _study(name: str) -> "Study":
    from bayes_gform.api.study import Study, example

    path = Path(name)
    if (path / "study.toml").is_file():
        path = path / "study.toml"
        if name in gallery.folders():
            _say(f"Using {path}, and not the gallery's study of that name.")
    if path.is_file() or path.suffix:
        return Study.from_file(path)
    return example(name)


@app.command
def example(name: str | None = None, folder: Path | None = None, /) -> None:
    """List the gallery, or copy a study out to edit.

    Parameters
    ----------
    name
        The study to copy.
    folder
        Where to put it. By default, a new folder of that name.
    """
    from bayes_gform.study.loading import read_study_file

    if name is None:
        for listed, path in gallery.folders().items():
            print(f"{listed:16}{read_study_file(path / 'study.toml')['title']}")
        return
    folder = folder or Path(name)
    gallery.copy(name, folder)
    print(f"Copied to {folder}. Next: bayes-gform run {folder / 'study.toml'} --out results")


@app.command
def init(
    file: Path,
    /,
    *,
    treatment: str,
    outcome: str,
    id: str | None = None,
    time: str | None = None,
    exit: str | None = None,
    origin: str | None = None,
    event: str | None = None,
    read: list[str] | None = None,
    out: Path = Path("study.toml"),
) -> None:
    """Draft a study from a table, with each guess marked. It overwrites nothing.

    Parameters
    ----------
    file
        The table, in any layout.
    treatment
        Its column. In a wide table, the name that its columns share.
    outcome
        Its column, or the name that its columns share.
    id
        The column of the person.
    time
        The column of each row's time.
    exit
        The column of the time at which follow-up ends, or none.
    origin
        With dates, the column of each person's date of entry.
    event
        The value of the outcome that is the event.
    read
        A line of [data.read], such as 'table = "cohort"'.
    out
        The study file to write.
    """
    from bayes_gform.drafting.study import draft
    from bayes_gform.study.loading import parse_study_text

    columns = {"id": id, "time": time, "exit": exit, "origin": origin}
    keys = parse_study_text("\n".join(read or []), "--read")
    draft(file, treatment=treatment, outcome=outcome, **columns, event=event, read=keys, out=out)
    print(f"Wrote {out}. Check each GUESS in it, above all the order of the variables and the confounders.")
    print(f"Next: bayes-gform run {out} --out draft --method map")


@app.command
def check(study: str, /, *, data: Path | None = None) -> None:
    """Validate a study against its data with no sampling, and show each model's rows, events, terms and priors.

    Parameters
    ----------
    study
        A study file, or the name of a gallery study.
    data
        A data file to use in place of the study's.
    """
    from bayes_gform.report import terminal

    description = _study(study).check(data)
    terminal.print_check(description)
    terminal.print_warnings(description["warnings"])
    print("The study is valid. Nothing was fitted.")


@app.command
def run(study: str, /, *, options: Options, bootstrap: int = 0, latent: bool = False, paths: int = 0) -> None:
    """Fit a study, simulate its regimes, and write the tables and the report.

    Parameters
    ----------
    study
        A study file, or the name of a gallery study.
    bootstrap
        Bootstrap replicates, for intervals on a point estimate or beside the posterior's.
    latent
        Also write latent.csv: each person's probability of each cause, or of being dead when lost.
    paths
        Also write paths.csv: this many simulated histories for each person and regime.
    """
    from bayes_gform.api import output_folder
    from bayes_gform.api.result import with_saved_grids
    from bayes_gform.report import terminal
    from bayes_gform.resampling.bootstrap import check_replicates

    check_replicates(bootstrap)
    if paths < 0:
        raise StudyError(f"--paths is a number of histories for each person, so it cannot be {paths}.")
    stated = _study(study)
    with output_folder.reserved(options.out):
        with _fitted(stated, options, "run") as (fit, checkpoints):
            result = fit.simulate(
                simulations=options.simulations,
                bootstrap=bootstrap,
                checkpoints=checkpoints,
                progress=not options.quiet,
            )
            more_tables = {}
            if latent:
                more_tables["latent"] = fit.latent()
            if paths:
                more_tables["paths"] = fit.paths(per_person=paths)
            output_folder.write_results(result, more_tables, options.out, _say)
        try:
            with _printing_warnings():
                output_folder.write_report(with_saved_grids(result, options.out), options.out)
        finally:
            if not options.quiet:
                result.print_summary()
            terminal.print_warnings(result.warnings)
    if not options.quiet:
        print(f"The results are in {options.out}. Start with {options.out / output_folder.REPORT_FILE}")


@app.command
def sensitivity(study: str, /, *, options: Options) -> None:
    """Vary the study's assumptions over its sensitivity grids, and find the tipping points.

    Give it the output folder of a run, before or after that run, and the grids are in its report.

    Parameters
    ----------
    study
        A study file, or the name of a gallery study.
    """
    from bayes_gform.api import grid_files, output_folder
    from bayes_gform.report import terminal

    stated = _study(study)
    if not stated.sensitivities:
        raise StudyError("The study has no [[sensitivity]] table. Add one that says which assumptions to vary.")
    # A mistake in a grid must not wait for the fit. The fit checks the room for its own draws.
    stated.check(options.data, draws=1)
    with output_folder.reserved(options.out):
        with _fitted(stated, options, "sensitivity") as (fit, checkpoints):
            grids = [
                fit.sensitivity(
                    grid, simulations=options.simulations, checkpoints=checkpoints, progress=not options.quiet
                )._grid
                for grid in stated.sensitivities
            ]
            grid_files.write_tables(grids, stated.report.withhold_under, options.out)
        try:
            with _printing_warnings():
                output_folder.write_grid_plots(grids, options.out)
                is_in_report = output_folder.add_grids_to_report(options.out, _say)
        finally:
            if not options.quiet:
                for grid in grids:
                    terminal.print_grid(grid)
            terminal.print_warnings([*fit.warnings, *map(str, grid_files.note_warnings(grids))])
    if options.quiet:
        return
    print(f"The tables and plots are in {options.out}")
    if is_in_report:
        print(f"They are also in {options.out / output_folder.REPORT_FILE}")
    else:
        print(f"To have them in a report, run the same study with --out {options.out}")


@app.command
def report(folder: Path, /, *, export: bool = False, withhold_under: int | None = None) -> None:
    """Draw report.html and risk.png again from saved results, with no data and no fitting.

    Parameters
    ----------
    folder
        The output folder of a run, or a file of results.
    export
        Also write each table as CSV, and each figure as SVG and PDF, to the folder export.
    withhold_under
        Let no count under this, such as 5, be read or worked out. It rewrites the folder's tables too.
    """
    from bayes_gform.api.output_folder import redraw, reserved
    from bayes_gform.api.result import load

    out = folder if folder.is_dir() else folder.parent
    # From before the results are read, or another run could replace them while their report is drawn.
    with reserved(out), _printing_warnings():
        result = load(folder)
        if withhold_under is not None:
            result = result.withholding(withhold_under)
        for path in redraw(result, out, export, _say):
            print(f"Wrote {path}")


def main(arguments: Sequence[str] | None = None) -> int:
    """A mistake in the input gives status 2 and a message; an interruption gives 130."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal's encoding lacks must not end a finished run in a traceback.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=True)
        with warnings.catch_warnings():
            # The commands print these themselves, with the results.
            warnings.simplefilter("ignore", GformWarning)
            command(*bound.args, **bound.kwargs)
    except CycloptsError:
        return 2
    except GformError as error:
        _say(f"Error: {error}")
        return 2
    except MemoryError:
        _say("Error: the memory ran out. Use a longer step, fewer terms, or fewer draws, groups and reported times.")
        return 2
    except KeyboardInterrupt:
        _say("Interrupted. No file is left half written. Run the command again to resume.")
        return 130
    return 0
