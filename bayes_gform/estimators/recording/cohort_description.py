"""What a paper says of its cohort, kept with the results so that the report needs no data."""

from dataclasses import astuple, replace

import numpy as np
import pandas as pd

from bayes_gform.cohort.intervals import interval_limits
from bayes_gform.cohort.population_notes import distinct_events, people_in_trials, rows_in_trials
from bayes_gform.estimators.g_formula.simulator import Simulator
from bayes_gform.estimators.recording.description import baseline, diagram, follow_up
from bayes_gform.results.parts import Description
from bayes_gform.results.record import Record
from bayes_gform.runtime.findings import Finding


def with_description(record: Record, simulator: Simulator) -> Record:
    """The regimes and the horizon bear on it, so it is made for each simulation."""
    try:
        return _described(record, simulator)
    except Exception as error:  # The estimates must outlive it.
        failure = f"The cohort could not be described for the report. {type(error).__name__}: {error}"
        return record.adding(warnings=[Finding.warning("check-failed", failure)])


def _described(record: Record, simulator: Simulator) -> Record:
    problem = simulator.problem
    study, cohort = problem.study, problem.cohort
    treatment = next(iter(baseline.treatments(study)), None)
    rows = baseline.rows_at_time_zero(cohort, simulator.population)
    arms = baseline.arms(problem.given[0], rows, treatment)
    weights = baseline.person_weights(study, cohort)
    description = Description(
        treatment=treatment,
        is_weighted=weights is not None,
        was_imputed_elsewhere=len(problem.given) > 1,
        clusters=None if cohort.clusters is None else int(cohort.clusters.max()) + 1,
        diagram=diagram.parents(problem),
        is_at_first_trial=simulator.population.has_trials,
    )
    # The whole cohort's follow-up is not that of any trial's arm.
    followed = baseline.arms(cohort, cohort.history.baseline_rows, None) if simulator.population.has_trials else arms
    tables = {
        "flow": _flow(simulator),
        "cohort": baseline.baseline_table(problem, rows, arms, weights),
        "follow_up": follow_up.rates(simulator, np.diff(interval_limits(study, cohort)), followed, weights),
        "at_risk": follow_up.at_risk(simulator),
    }
    return replace(record, description=description).adding(tables=tables)


def _flow(simulator: Simulator) -> pd.DataFrame:
    """With trials, a last step counts their people, their distinct rows, the trials, and their distinct events."""
    cohort, population = simulator.problem.cohort, simulator.population
    analysed = ("analysed", cohort.people, int((cohort.history.step >= 0).sum()))
    flow = pd.DataFrame([*map(astuple, cohort.flow), analysed], columns=["step", "people", "rows"])
    if not population.has_trials:
        return flow
    in_trials = {
        "step": "trials",
        "people": people_in_trials(population),
        "rows": np.count_nonzero(rows_in_trials(population)),
        "trials": population.size,
        "events": sum(distinct_events(simulator.problem.study, population).values()),
    }
    return pd.concat([flow, pd.DataFrame([in_trials])], ignore_index=True)
