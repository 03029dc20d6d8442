"""The checks that every analysis gets, and those that its study asks for."""

from bayes_gform.diagnostics.sampler import noise_warnings, risk_convergence
from bayes_gform.inference.posterior import Posterior
from bayes_gform.results import tables
from bayes_gform.results.record import Record
from bayes_gform.simulation.draws import DrawSource
from bayes_gform.workers import Workers


def with_checks(record: Record, posterior: Posterior, source: DrawSource, workers: Workers) -> Record:
    """The record of a simulation, with the checks' tables and warnings added."""
    last = record.about["times"][-1:]
    convergence, warnings = risk_convergence(record)
    warnings += noise_warnings(record, tables.estimates(record, last), tables.contrasts(record, last))
    return record.adding(tables={"risk_convergence": convergence}, warnings=warnings)
