"""Builds the record of a fit, and adds a simulation to it."""

import functools
import hashlib
import json
import platform
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.cohort.population import Population
from bayes_gform.cohort.population_notes import distinct_events, people_in_trials
from bayes_gform.estimators.g_formula.draws import Simulated
from bayes_gform.estimators.g_formula.simulator import Curves, Simulator
from bayes_gform.estimators.recording.cohort_description import with_description
from bayes_gform.estimators.recording.data_location import as_saved, as_written, shareable, whole_path
from bayes_gform.estimators.recording.labelling import (
    curves_dataset,
    parameter_dataset,
    posterior_from,
    statistics_dataset,
)
from bayes_gform.estimators.recording.questions import headline, signed_quantities
from bayes_gform.estimators.recording.signature import column_checksums, design_signature, matches
from bayes_gform.inference.description import describe_cohort, describe_model
from bayes_gform.inference.identification import in_words
from bayes_gform.inference.knot_stamps import stamped
from bayes_gform.inference.learned_shapes import shapes_table
from bayes_gform.inference.naming import Naming
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.results.parts import (
    Assumption,
    ChosenDefault,
    CohortSize,
    ControlVariate,
    FittedModel,
    Fitting,
    Grid,
    LateEntry,
    SimulatedMediation,
    SimulatedRegime,
    Simulation,
    TrialCounts,
    parsed,
)
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import DataError, OutputError
from bayes_gform.runtime.findings import standing
from bayes_gform.study.regime import Strategy
from bayes_gform.study.spec import StudySpec
from bayes_gform.version import __version__

_SAMPLER_CODES = ("laplace-approximation", "not-converged", "few-draws", "divergences")


def fit_record(problem: Problem, posterior: Posterior) -> Record:
    study = problem.study
    naming = Naming.of(problem, posterior.parameters)
    saved_study = _saved_study(study, as_written(study))
    chains, draws = posterior.averaged().shape
    fit = Fitting(
        study=saved_study,
        method=posterior.method,
        seed=problem.seed,
        chains=chains,
        draws=draws,
        versions=dict(_versions()),
        design=design_signature(problem),
        widened=tuple(posterior.widened),
        sets_in_runs=posterior.sets_in_runs,
    )
    models = [describe_model(problem, family, posterior.method) for family in problem.families]
    groups = {"posterior": stamped(parameter_dataset(naming, posterior.parameters), problem)}
    if posterior.blocks and not posterior.is_point:
        groups["sample_stats"] = statistics_dataset(posterior)
    record = Record(
        study=saved_study,
        title=study.title,
        time_name=study.data.time,
        level=study.report.level,
        fit=fit,
        cohort=parsed(CohortSize, describe_cohort(problem) | {"imputed_sets": posterior.sets}),
        models=tuple(parsed(FittedModel, model) for model in models),
        choices=_choices(study),
        data_file=whole_path(study, problem.source),
        groups=groups,
        tables={"parameters": _parameter_table(naming, posterior), "blocks": block_table(posterior)},
    )
    shapes = shapes_table(problem, posterior)
    if len(shapes):
        record = record.adding(tables={"shapes": shapes})
    return record.adding(
        notes=[*problem.notes, *posterior.widened], warnings=[*problem.warnings, *in_words(posterior.findings)]
    )


def restored_record(problem: Problem, saved: Record) -> Record:
    """The record of a saved fit, or of the fit behind a saved result, ready to be simulated again."""
    notes = [*problem.notes, *(saved.fit.widened or ())]
    if is_of_another_release(saved):
        notes.append(f"Release {saved.fit.release} fitted these models. They are simulated under today's rules.")
    groups = {"posterior": stamped(saved.groups["posterior"], problem)}
    if "sample_stats" in saved.groups:
        groups["sample_stats"] = saved.groups["sample_stats"]
    return replace(
        saved,
        choices=_choices(problem.study),
        data_file=whole_path(problem.study, problem.source) or saved.data_file,
        simulated=None,
        bootstrap=None,
        description=None,
        grids=(),
        remarks=tuple(notes),
        findings=saved.fit_findings,
        groups=groups,
        tables={name: saved.tables[name] for name in ("parameters", "blocks", "shapes") if name in saved.tables},
    )


def _choices(study: StudySpec) -> tuple[ChosenDefault, ...]:
    return tuple(ChosenDefault(**asdict(choice)) for choice in study.choices)


def _saved_study(study: StudySpec, file: str | None) -> dict[str, Any]:
    keys: dict[str, Any] = json.loads(study.to_json())
    if file is not None:
        keys["data"]["file"] = file
    if study.population and study.population.file:
        keys["population"]["file"] = shareable(study.population.file, study)
    return keys


def _parameter_table(naming: Naming, posterior: Posterior) -> pd.DataFrame:
    rows = []
    for key, parameter in posterior.parameters.items():
        terms = zip(parameter.labels, parameter.ess, parameter.r_hat, parameter.dropped, strict=True)
        rows += [(naming.variables[key], parameter.model, *term) for term in terms]
    return pd.DataFrame(rows, columns=["variable", "model", "term", "ess_bulk", "r_hat", "dropped"])


def block_table(posterior: Posterior) -> pd.DataFrame:
    quality = ("judged_draws", "r_hat", "r_hat_limit", "ess", "divergences", "pareto_k", "share_of_rows")
    rows = [
        (name, block.regression, *(getattr(block, each) for each in quality))
        for name, block in posterior.blocks.items()
    ]
    return pd.DataFrame(rows, columns=["block", "model", *quality])


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("pymc", "nutpie", "arviz", "numba", "numpy", "pandas", "xarray")
    return {"bayes_gform": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in libraries
    }


def data_digest(problem: Problem) -> str:
    """Changes with any value in the data, so that unfinished work is never resumed on other data."""
    digest = hashlib.sha256()
    for cohort in problem.given:
        history = cohort.history
        for name, column in [("", history.person), *sorted(history.columns.items(), key=lambda item: item[0])]:
            digest.update(name.encode() + np.ascontiguousarray(column).tobytes())
        digest.update(
            repr([(name, list(value.labels)) for name, value in sorted(cohort.scope.values.items())]).encode()
        )
    return digest.hexdigest()


def cannot_be_rebuilt(record: Record, cause: str) -> OutputError:
    return OutputError(
        f"Release {record.fit.release} fitted these models, and this one cannot rebuild them. The saved results still "
        "open with load and report. To answer new questions, fit the study again; CHANGELOG.md says what has changed. "
        f"{cause}"
    )


def is_of_another_release(record: Record) -> bool:
    return record.fit.release != __version__


def _has_same_data(problem: Problem, record: Record) -> bool:
    size = parsed(CohortSize, describe_cohort(problem))
    if (size.people, size.rows) != (record.cohort.people, record.cohort.rows):
        return False
    # Draws that were supplied rest on the first set alone, however many the study would impute.
    rests_on_first_set = problem.imputes and record.cohort.imputed_sets == 1
    if record.cohort.imputed_sets != size.imputed_sets and not rests_on_first_set:
        return False
    if not matches(record.fit.design, design_signature(problem)):
        return False
    # Not every format has each model's rows in its signature.
    rows = [describe_model(problem, family)["rows"] for family in problem.families]
    return rows == [model.rows for model in record.models]


def restore_posterior(problem: Problem, record: Record) -> Posterior:
    if not _has_same_data(problem, record):
        if is_of_another_release(record):
            cause = "Either it made other rows or terms from the same data, or the data differ."
            raise cannot_be_rebuilt(record, cause)
        raise DataError(
            "These are not the data that the saved models were fitted to: the people or their values differ. "
            "Give the original data, or fit the study again."
        )
    posterior = posterior_from(problem, record.groups["posterior"], record.fit.method)
    return replace(posterior, sets=record.cohort.imputed_sets, sets_in_runs=problem.imputation is not None)


def with_simulation(record: Record, simulator: Simulator, simulated: Simulated) -> Record:
    study = simulator.problem.study
    base = simulated.noise_base
    noisy = Curves(base.values + simulated.noise.values, base.hazard_ratios + simulated.noise.hazard_ratios)
    draws = {"chain": record.fit.chains, "draw": record.fit.draws}
    groups = {
        "estimates": curves_dataset(simulator, simulated.curves, draws),
        "noisy": curves_dataset(simulator, noisy, {"repeat": len(noisy.values)}),
        "noise_base": curves_dataset(simulator, base, {"repeat": len(base.values)}),
    }
    record = replace(
        record,
        study=_saved_study(study, as_saved(record.study["data"].get("file"))),
        level=study.report.level,
        fit=replace(record.fit, sets_in_runs=simulator.problem.imputation is not None),
        simulated=_simulation(simulator, simulated),
        checksums=column_checksums(simulator.problem, simulator.population),
    )
    record = record.adding(groups=groups, notes=simulator.notes, warnings=simulator.warnings)
    return with_description(record, simulator)


def _simulation(simulator: Simulator, simulated: Simulated) -> Simulation:
    timeline = simulator.timeline
    control_variate = None
    if simulated.control_variate:
        control_variate = parsed(ControlVariate, simulated.control_variate)
    late_entry = None
    if simulator.late_entry:
        late_entry = parsed(LateEntry, simulator.late_entry.about())
    return Simulation(
        reference=simulator.regimes[simulator.reference],
        times=tuple(timeline.times[timeline.reported].tolist()),
        regimes=_regimes([*simulator.strategies, *simulator.mediations]),
        group_splits=tuple(group.among for group in simulator.groups),
        paths=int(simulated.paths),
        paths_capped=bool(simulated.is_capped),
        mediations=_mediations(simulator),
        control_variate=control_variate,
        late_entry=late_entry,
        pairs=tuple(simulator.pairs),
        further_contrasts=simulator.problem.study.report.contrasts,
        signed=signed_quantities(simulator, simulated.curves.values),
        headline=headline(simulator),
        trials=_trials(simulator),
        other_people=simulator.population.size if simulator.population.is_elsewhere else None,
    )


def _regimes(strategies: Sequence[Strategy]) -> tuple[SimulatedRegime, ...]:
    return tuple(
        SimulatedRegime(name=strategy.name, family=strategy.family, parameters=dict(strategy.parameters))
        for strategy in strategies
    )


def empty_grid(problem: Problem, record: Record, assumptions: Sequence[Assumption]) -> Grid:
    """All that describes a sensitivity grid of this problem, besides its tables. ``record`` is the fit's."""
    study = problem.study
    findings = standing(record.fit_findings, study.checks.accept)
    return Grid(
        columns={},
        assumptions=tuple(assumptions),
        level=study.report.level,
        method=record.fit.method,
        warnings=tuple(str(finding) for finding in findings if finding.code in _SAMPLER_CODES),
        study=_saved_study(study, as_written(study)),
        regimes=_regimes(study.strategies),
        checksums=column_checksums(problem, Population.to_estimate_for(study, problem.cohort)),
    )


def _trials(simulator: Simulator) -> TrialCounts | None:
    population = simulator.population
    if not population.has_trials:
        return None
    events = distinct_events(simulator.problem.study, population)
    return TrialCounts(people=people_in_trials(population), trials=population.size, events=events)


def _mediations(simulator: Simulator) -> tuple[SimulatedMediation, ...]:
    study = simulator.problem.study
    return tuple(
        SimulatedMediation(
            name=mediation.name,
            regime=mediation.regime,
            reference=mediation.reference,
            through=tuple(mediation.through),
            separable=any(name in study.events for name in mediation.through),
        )
        for mediation in study.mediations
        if {mediation.name, mediation.regime, mediation.reference} <= set(simulator.regimes)
    )
