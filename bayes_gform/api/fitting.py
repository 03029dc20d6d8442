"""The three ways to a posterior and its record: sampling it, being given it, and restoring it from a file."""

import contextlib
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_gform.diagnostics.traps import trap_warnings
from bayes_gform.estimators.recording import assembling
from bayes_gform.estimators.recording.labelling import posterior_from
from bayes_gform.inference.fitting import fit_problem
from bayes_gform.inference.knot_stamps import check_knots
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.inference.sampler_warnings import sampler_warnings
from bayes_gform.inference.samplers import Sampling
from bayes_gform.inference.sandwich.units import Units
from bayes_gform.inference.sandwich.widened import narrow_draws_warnings
from bayes_gform.resampling.checkpoints import Checkpoints
from bayes_gform.results.record import Record
from bayes_gform.results.storage import read_record, write_record
from bayes_gform.runtime.errors import DataError, OutputError
from bayes_gform.runtime.findings import Finding
from bayes_gform.runtime.workers import Workers
from bayes_gform.study.kinds import treatments_of
from bayes_gform.study.regime import NATURAL

Fitted = tuple[Posterior, Record]

# The fit does not depend on the questions put to it, so mending a regime does not cost the fit.
_NO_QUESTIONS: dict[str, Any] = {
    "title": "",
    "reference": NATURAL,
    "regimes": (),
    "labels": {},
    "mediations": (),
    "contrasts": (),
    "measures": (),
    "report": {},
    "checks": {},
    "population": None,
    "sensitivities": (),
}
_ROUGH_SANDWICH = (
    "The draws are taken as they are. A trace of build_model() allows for the sampling design within each "
    'model, but not between models, nor under separation or with few clusters. fit(sampler="pymc") does.'
)


def _record_of(problem: Problem, posterior: Posterior) -> Record:
    record = assembling.fit_record(problem, posterior)
    record = record.adding(warnings=[*trap_warnings(problem), *sampler_warnings(record.tables["blocks"])])
    return replace(record, fit_findings=record.findings)


def sampled(problem: Problem, sampling: Sampling, workers: Workers, progress: bool) -> Fitted:
    if not problem.regressions:
        posterior = Posterior(sampling.method, {})
        return posterior, _record_of(problem, posterior)
    posterior = fit_problem(problem, sampling, workers, progress)
    record = _record_of(problem, posterior)
    return posterior, replace(record, fit=replace(record.fit, sampler=sampling.sampler))


def checkpoint_file(folder: str | Path | None, problem: Problem, sampling: Sampling) -> Path | None:
    """Where this fit is kept under ``folder``. Only those that take long are kept, and only if a file can hold them."""
    if folder is None or sampling.method not in ("nuts", "laplace"):
        return None
    without_questions = problem.study.as_stated.replace(**_NO_QUESTIONS)
    # The prior of flexible() depends on which variables the regimes set.
    is_flexible = any(model.parsed.flexible for model in problem.study.models)
    treatments = sorted(treatments_of(problem.study)) if is_flexible else []
    checkpoints = Checkpoints(Path(folder), problem, sampling, *treatments, study=without_questions)
    if checkpoints.folder is None:
        return None
    return checkpoints.folder / "fit.nc"


def resumed(problem: Problem, sampling: Sampling, workers: Workers, progress: bool, checkpoint: Path) -> Fitted:
    """As ``sampled``, but from the checkpoint if that is there, and otherwise saved to it."""
    if checkpoint.exists():
        # A damaged fit is made again, and so is one whose imputations a new group or measure has changed.
        with contextlib.suppress(OutputError, DataError):
            saved = replace(read_record(checkpoint), title=problem.study.title)
            fitted = restored(problem, saved)
            if progress:
                print("Resuming from the fit that an earlier run finished.", file=sys.stderr)
            return fitted
    posterior, record = sampled(problem, sampling, workers, progress)
    write_record(record, checkpoint)
    return posterior, record


def given(problem: Problem, trace: Any) -> Fitted:
    """From a trace, a dataset or a dict of coefficients."""
    notes = check_knots(problem, trace)
    draws: Mapping[Any, Any] = trace
    if not isinstance(trace, dict):
        draws = getattr(trace, "posterior", trace)
    posterior = posterior_from(problem, draws, "given")
    record = _record_of(problem, posterior).adding(notes=notes)
    if Units.of(problem.cohort) is not None and not posterior.is_point:
        record = record.adding(warnings=[Finding.warning("rough-sandwich", _ROUGH_SANDWICH)])
    return posterior, record.adding(warnings=narrow_draws_warnings(problem, posterior))


def restored(problem: Problem, saved: Record) -> Fitted:
    """The fit alone, without what was simulated from it."""
    record = assembling.restored_record(problem, saved)
    posterior = assembling.restore_posterior(problem, saved)
    if saved.fit.widened is None:
        record = record.adding(warnings=narrow_draws_warnings(problem, posterior))
    return posterior, record
