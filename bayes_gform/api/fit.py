"""The fitted models, which any number of questions can then be put to."""

import functools
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_gform.api.arviz_groups import arviz_groups
from bayes_gform.api.preparing import NO_POSTERIOR, warn
from bayes_gform.api.questions import Regimes, asking, with_traps_of
from bayes_gform.api.result import Result
from bayes_gform.api.sensitivity import SensitivityResult, python_objects
from bayes_gform.cohort.population import Population
from bayes_gform.diagnostics.model_fit import predictive
from bayes_gform.diagnostics.model_fit.log_likelihood import log_likelihood
from bayes_gform.diagnostics.requested import validate_orders, with_requested_checks
from bayes_gform.diagnostics.routine import with_checks
from bayes_gform.diagnostics.traps import trap_warnings
from bayes_gform.estimators.g_formula.choice import simulate_fit
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.estimands import Estimands
from bayes_gform.estimators.g_formula.paths import path_frame
from bayes_gform.estimators.g_formula.reference import on_engine
from bayes_gform.estimators.g_formula.simulator import Simulator
from bayes_gform.estimators.predictions import mean_coefficients
from bayes_gform.estimators.recording import assembling
from bayes_gform.estimators.weighting.row_weights import row_weights
from bayes_gform.families.regression import Regression
from bayes_gform.inference.covariance import covariance_table
from bayes_gform.inference.fitting import fit_problem
from bayes_gform.inference.latent import latent_table
from bayes_gform.inference.naming import Naming
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.inference.samplers import METHODS, Sampling
from bayes_gform.resampling.bootstrap import check_replicates
from bayes_gform.resampling.bootstrap.resampling import with_bootstrap
from bayes_gform.resampling.cluster import open_workers
from bayes_gform.resampling.effects import with_effects
from bayes_gform.resampling.sensitivity.analysis import run_grid
from bayes_gform.resampling.sensitivity.assumptions import assumption_at
from bayes_gform.resampling.sensitivity.measured_effects import measured_effects
from bayes_gform.results import tables
from bayes_gform.results.mediation import with_withheld_shares
from bayes_gform.results.record import Record
from bayes_gform.results.storage import write_record
from bayes_gform.runtime import compat
from bayes_gform.runtime.errors import StudyError, suggest, whole_number
from bayes_gform.runtime.workers import Workers, serial_algebra
from bayes_gform.study.sensitivity import Sensitivity
from bayes_gform.study.spec import StudySpec

Names = str | Sequence[str] | None


class Fit:
    """A study's fitted models. Get one from ``Study.fit``, ``Study.with_posterior`` or ``load_fit``.

    Examples
    --------
    >>> study.fit(frame, method="mle")
    <Fit of 3 models to 400 people, by mle>
    """

    def __init__(
        self,
        problem: Problem,
        posterior: Posterior,
        record: Record,
        *,
        jobs: int | None = None,
        scheduler: Any = None,
        checkpoint: Path | None = None,
    ) -> None:
        if not posterior.is_point:
            problem.study.refuse_learners(NO_POSTERIOR)
        self._problem = problem
        self._posterior = posterior
        self._record = record
        self._jobs = jobs
        self._scheduler = scheduler
        self._checkpoint = checkpoint

    @property
    def study(self) -> StudySpec:
        """As it was given. A loaded fit has its defaults written out."""
        return self._problem.study.as_stated

    @property
    def warnings(self) -> list[str]:
        """What bears on how far to trust the fit, in plain words."""
        return self._record.warnings

    @property
    def notes(self) -> list[str]:
        """What was inferred about the data, and which rows were left out."""
        return self._record.notes

    @property
    def checkpoint(self) -> Path | None:
        """The file in which ``Study.fit(checkpoints=...)`` kept this fit, if it did."""
        return self._checkpoint

    @functools.cached_property
    def model(self) -> Any:
        """The joint ``pymc.Model``. Its missing values are latent variables, or those of the first imputed set."""
        from bayes_gform.inference.pymc_model.joint import build_model

        return build_model(self._problem)

    @functools.cached_property
    def idata(self) -> Any:
        """The draws on each term's own scale, as this PyMC's sampler returns them, for ArviZ."""
        return compat.inference_data(self._record.groups)

    def coefficients(self) -> pd.DataFrame:
        """The table of ``coefficients.csv``. A model that is a learner has no rows in it.

        Examples
        --------
        >>> fit.coefficients().query("model == 'death'")["term"].tolist()
        ['Intercept', 'a', 'x']
        """
        return tables.coefficients(self._record)

    def covariance(self, model: str) -> pd.DataFrame:
        """The covariance of one model's coefficients, on each term's own scale.

        It is that of the draws. Under ``mle`` and ``map`` it is the inverse of the curvature at the mode, pooled over
        imputed sets by Rubin's rules. The roots of its diagonal are the standard errors. At a mode, learned spreads and
        assumptions are taken as known, and a normal model's curvature is the expected information.

        Parameters
        ----------
        model : str
            The modelled variable. All its parts and strata are in the one matrix.

        Returns
        -------
        DataFrame
            Rows and columns are labelled by ``model`` and ``term``, as in ``coefficients()``. A term that was dropped
            is blank, and so is an assumption that a point estimate holds fixed.

        Examples
        --------
        >>> fit.covariance("death").shape
        (3, 3)
        """
        if not isinstance(model, str):
            raise StudyError(f"Name one modelled variable, as in covariance('{self.study.models[-1].name}').")
        self.study.refuse_learners("which has no coefficients. Name another model.", self._named(model))
        # From the record, since a restored posterior does not know which terms were dropped.
        table = self._record.tables["parameters"]
        dropped = {
            key: table.loc[table["variable"] == name, "dropped"].to_numpy(dtype=bool)
            for key, name in Naming.of(self._problem).variables.items()
        }
        with serial_algebra():
            return covariance_table(self._problem, self._posterior, self._problem.family(model), dropped)

    def weights(self, regimes: Regimes = None, *, at: str | None = None) -> pd.DataFrame:
        """The inverse-probability weights of the weighted cross-check: a row for each regime and observed row.

        They use the coefficients' posterior means and, with imputation, the first imputed set.

        Parameters
        ----------
        regimes : optional
            In place of the study's own. The natural course is always included, and has censoring weights alone.
        at : str, optional
            A modelled variable, for the weights at its turn in each interval. By default, those at the interval's end.

        Returns
        -------
        DataFrame
            ``treatment_weight`` and ``censoring_weight`` are cumulative and unstabilised, and 0 once the person has
            left the regime or is censored. ``weight`` is their product, truncated as ``[checks]`` says, times any
            survey weight. Under ``[trials]`` there is a row for each trial and interval: ``trial`` is the cohort's time
            at its start, and the time counts from there.

        Examples
        --------
        >>> weights = fit.weights(at="death")
        >>> weights["regime"].unique().tolist()
        ['natural', 'never', 'always']
        """
        if at is not None:
            self._named([at])
        problem = asking(self._problem, regimes)
        strategies = Estimands.checked(problem).strategies
        population = Population.of(problem.study, problem.cohort)
        coefficients = mean_coefficients(self._posterior.coefficients(), self._posterior.set_of_draw == 0)
        with serial_algebra():
            return row_weights(problem, population, coefficients, strategies, at)

    def latent(self) -> pd.DataFrame:
        """Each death's posterior probability of each cause, and each lost person's of being dead.

        Examples
        --------
        >>> list(fit.latent().columns)
        ['id', 'time', 'model', 'recorded', 'state', 'probability']
        """
        return latent_table(self._problem, self._posterior)

    def predictive_check(self, *, draws: int = predictive.DRAWS) -> pd.DataFrame:
        """Compare each model's replicates, drawn given the observed histories, with the data that it was fitted to.

        Parameters
        ----------
        draws : int
            Replicates of each model; 50 or more.

        Returns
        -------
        DataFrame
            A row for each model and summary, with its observed value, the replicates' median and interval, and
            whether the gap is ``flagged`` as beyond chance.

        Examples
        --------
        >>> bool(fit.predictive_check(draws=100)["flagged"].any())
        False
        """
        with serial_algebra():
            return predictive.predictive_table(self._source(self._simulator), draws)

    def posterior_predictive(self, models: Names = None, *, draws: int = 100) -> Any:
        """The groups ``observed_data`` and ``posterior_predictive``, for ArviZ's predictive plots.

        Parameters
        ----------
        models : str or list of str, optional
            The modelled variables to replicate; all by default. A category is given as its level's index.
        draws : int
            Replicates, from draws spread evenly over the posterior.

        Examples
        --------
        >>> fit.posterior_predictive("x", draws=20).posterior_predictive.sizes["draw"]
        20
        """
        with serial_algebra():
            groups = predictive.predictive_groups(self._source(self._simulator), self._named(models), draws)
        return compat.inference_data(groups)

    def log_likelihood(self, models: Names = None) -> Any:
        """``idata`` with each person's log likelihood added, for ``arviz.loo`` and ``arviz.compare``.

        Parameters
        ----------
        models : str or list of str, optional
            The modelled variables to sum over; all by default. A variable that is fitted as ``log(x)`` or ``sqrt(x)``
            has the likelihood of x itself, so that specifications with and without the transformation compare.
            Models that share an unmeasured variable have one likelihood, and are named together.

        Examples
        --------
        >>> fit.log_likelihood("death").log_likelihood.sizes["person"]
        400
        """
        self.study.refuse_learners("which has no likelihood. Name the other models in 'models'.", self._named(models))
        with serial_algebra():
            by_person = log_likelihood(self._problem, self._posterior, self._named(models))
        return compat.inference_data({**self._record.groups, "log_likelihood": by_person})

    def to_arviz(self, *, replicates: int | None = None) -> Any:
        """``idata`` with all the groups that ArviZ's comparisons, summaries and plots ask for.

        Parameters
        ----------
        replicates : int, optional
            So many posterior predictive draws of each model, spread evenly over the posterior, which makes plots
            quicker. By default there is one under each draw, as ``arviz.loo_pit`` needs, or 100 with imputed sets.

        Returns
        -------
        InferenceData or DataTree
            It adds ``log_likelihood``, ``log_prior``, ``prior``, ``posterior_predictive`` and ``observed_data``. A
            warning names a group that cannot be had, as ``prior`` under a flat prior.

        Notes
        -----
        ``arviz.loo(idata)`` leaves out a person's whole ``history``. A model of ``y`` also has its log likelihood and
        replicates under that name, by fitted row, with the coordinates ``y_person`` and ``y_time``. So
        ``arviz.loo(idata, var_name="y")`` leaves out one row, given any unmeasured variables.

        Log likelihoods and replicates are computed when they are first read or saved, up to 250 million values in one
        array. For a large cohort, first keep fewer draws: ``idata.sel(draw=slice(None, None, 5))``.

        Examples
        --------
        >>> idata = fit.to_arviz()
        >>> idata.log_likelihood["history"].dims
        ('chain', 'draw', 'person')
        >>> idata.log_likelihood["death"].dims
        ('chain', 'draw', 'death_row')
        """
        if self._posterior.is_point:
            raise StudyError('ArviZ needs draws, and this fit is one point. Fit with method="nuts".')
        with serial_algebra():
            groups, warnings = arviz_groups(self._record, self._posterior, self._source(self._simulator), replicates)
        warn(warnings)
        return compat.inference_data(groups)

    def _named(self, models: Names) -> list[str]:
        known = [model.name for model in self.study.models]
        if models is None:
            return known
        if isinstance(models, str):
            models = [models]
        names = list(dict.fromkeys(models))
        for name in names or [""]:
            if name not in known:
                raise StudyError(f"The study has no model for '{name}'.{suggest(str(name), known)}")
        return names

    @functools.cached_property
    def _simulator(self) -> Simulator:
        """The study's own regimes, compiled when they are first needed."""
        return Simulator(self._problem, self._problem.study.strategies, self._problem.study.reference)

    def _simulator_for(self, problem: Problem) -> Simulator:
        if problem is self._problem:
            return self._simulator
        return Simulator(problem, problem.study.strategies, problem.study.reference)

    def _source(self, simulator: Simulator) -> DrawSource:
        return DrawSource.of(simulator, self._posterior, self._problem.seed)

    @property
    def _sampling(self) -> Sampling:
        """How to refit a model so that its draws line up with the others'."""
        method = self._posterior.method if self._posterior.method in METHODS else "nuts"
        chains, draws = self._posterior.shape
        sampler = self._record.fit.sampler
        return Sampling(method, draws, chains, sampler=sampler)

    def save(self, path: str | Path) -> None:
        """Write the fit, without its data, for ``load_fit``.

        Parameters
        ----------
        path : path
            The file to write, in NetCDF.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        write_record(self._record, Path(path))

    def _workers(self, jobs: int | None, scheduler: Any) -> AbstractContextManager[Workers]:
        """By default, those that the models were fitted on."""
        if scheduler is None:
            scheduler = self._scheduler
        return open_workers(jobs or self._jobs, scheduler)

    def simulate(
        self,
        regimes: Regimes = None,
        *,
        reference: str | None = None,
        measures: Sequence[Any] | None = None,
        mediations: Sequence[Any] | None = None,
        contrasts: Sequence[Any] | None = None,
        report: Mapping[str, Any] | None = None,
        population: Any = None,
        simulations: int | None = None,
        engine: str = "compiled",
        bootstrap: int = 0,
        checks: bool = True,
        checkpoints: str | Path | None = None,
        jobs: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
    ) -> Result:
        """Estimate what would have happened under each regime.

        Parameters
        ----------
        regimes, reference, measures, mediations, contrasts, report : optional
            In place of the study's own. New questions need no refit. The natural course is always included.
        population : DataFrame, path, dict or OtherPopulation, optional
            Other people to estimate for, with a row each. A table or a path replaces only the ``file`` of the study's
            ``[population]``, if it has one. ``False`` is the cohort itself.
        simulations : int, optional
            Plain simulation with so many paths a draw, rounded up to the same number for each person. By default, as
            many as are needed, with a control variate where that saves time.
        engine : {"compiled", "reference"}
            ``reference`` is the g-formula in plain NumPy. It is far slower, and has other random numbers.
        bootstrap : int
            Replicates, for intervals on a point estimate or beside the posterior's.
        checks : bool
            Run the routine checks, and those under the study's ``[checks]``. Their tables are in ``Result.checks``.
        checkpoints : path, optional
            A folder for finished replicates, so that the same call resumes after an interruption.
        jobs, scheduler, progress
            As in ``Study.fit``.

        Examples
        --------
        >>> late = bg.Regime(name="late", set={"a": "t >= 2"})
        >>> fit.simulate([late], checks=False).estimates([3]).query("variable == 'death'")["regime"].tolist()
        ['natural', 'late']
        """
        check_replicates(bootstrap)
        problem = asking(
            self._problem,
            regimes,
            reference,
            measures=measures,
            mediations=mediations,
            contrasts=contrasts,
            report=report,
            population=population,
        )
        simulator = self._simulator_for(problem)
        record = self._record
        if problem is not self._problem:
            if checks:
                validate_orders(problem)
            record = with_traps_of(simulator, self._problem, record)
        simulator = on_engine(simulator, engine)
        source = self._source(simulator)
        with self._workers(jobs, scheduler) as workers, serial_algebra():
            simulated = simulate_fit(source, simulations, workers, progress)
            record = assembling.with_simulation(record, simulator, simulated)
            if bootstrap:
                folder = _as_path(checkpoints)
                record = with_bootstrap(
                    record, simulator, self._posterior, bootstrap, simulations, workers, folder, progress
                )
            record = with_withheld_shares(record)
            record = with_effects(record, simulator, self._posterior, simulations, workers)
            if checks:
                record = self._checked(record, source, workers, progress)
        warn(message for message in record.warnings if message not in self.warnings)
        return Result(record, python_objects(problem.study))

    def _checked(self, record: Record, source: DrawSource, workers: Workers, progress: bool) -> Record:
        def refit(problem: Problem, regressions: Sequence[Regression]) -> Posterior:
            return fit_problem(problem, self._sampling, workers, progress, regressions)

        record = with_checks(record, source, workers)
        return with_requested_checks(record, self._posterior, source, workers, refit)

    def paths(self, regimes: Regimes = None, *, per_person: int = 1, draw: int = 0) -> pd.DataFrame:
        """Simulated histories under one draw: a row for each regime, path and interval, up to its first event.

        Parameters
        ----------
        regimes : optional
            In place of the study's own.
        per_person : int
            Paths from each person's baseline.
        draw : int
            The posterior draw, counted with the chains end to end.

        Examples
        --------
        >>> paths = fit.paths(bg.Regime(name="always", set={"a": 1}))
        >>> float(paths.query("regime == 'always'")["a"].min())
        1.0
        """
        source = self._source(self._simulator_for(asking(self._problem, regimes)))
        draw = whole_number(draw, "draw", 0, len(source) - 1)
        return path_frame(source, draw, whole_number(per_person, "per_person", 1, 1_000_000))

    def sensitivity(
        self,
        grid: str | Sensitivity | Mapping[str, Any] | None = None,
        *,
        simulations: int | None = None,
        checkpoints: str | Path | None = None,
        jobs: int | None = None,
        scheduler: Any = None,
        progress: bool = True,
    ) -> SensitivityResult:
        """Follow a contrast over a grid of one or two assumptions, refitting only what they touch.

        Parameters
        ----------
        grid : str or Sensitivity, optional
            The name of one of the study's ``[[sensitivity]]`` tables (by default the first), or a new one.
        simulations, checkpoints, jobs, scheduler, progress
            As in ``simulate``.

        Examples
        --------
        >>> grid = bg.Sensitivity(name="priors", vary={"death.prior": ["normal(0, 0.1)", "flat"]}, regime="always")
        >>> len(study.fit(frame, method="map").sensitivity(grid, simulations=400).table)
        2
        """
        grid = self._grid(grid)
        folder = _as_path(checkpoints)
        with self._workers(jobs, scheduler) as workers, serial_algebra():
            table = run_grid(
                self._problem,
                self._posterior,
                self._sampling,
                grid,
                trap_warnings,
                simulations,
                workers,
                folder,
                progress,
            )
        measured = measured_effects(self._problem, self._posterior, grid)
        study = self._problem.study
        assumptions = [assumption_at(study, path) for path in grid.vary]
        origin = assembling.empty_grid(self._problem, self._record, assumptions)
        return SensitivityResult(
            table, tuple(grid.vary), origin.level, measured, _origin=origin, _python_objects=python_objects(study)
        )

    def _grid(self, grid: str | Sensitivity | Mapping[str, Any] | None) -> Sensitivity:
        known = {stated.name: stated for stated in self.study.sensitivities}
        if grid is None:
            if not known:
                raise StudyError("The study has no [[sensitivity]] table. Add one, or pass a Sensitivity.")
            return self.study.sensitivities[0]
        if isinstance(grid, str):
            if grid not in known:
                raise StudyError(f"The study has no sensitivity analysis '{grid}'.{suggest(grid, known)}")
            return known[grid]
        if isinstance(grid, Sensitivity):
            return grid
        return Sensitivity(**grid)

    def _repr_html_(self) -> str:
        from bayes_gform.report.notebook import fit_html

        return fit_html(self._record)

    def __repr__(self) -> str:
        record = self._record
        return f"<Fit of {len(record.models)} models to {record.cohort.people:,} people, by {record.fit.method}>"


def _as_path(folder: str | Path | None) -> Path | None:
    return None if folder is None else Path(folder)
