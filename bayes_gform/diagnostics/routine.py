"""The checks that every analysis gets."""

from bayes_gform.diagnostics.collinearity import harmless_collinearity
from bayes_gform.diagnostics.missing_values import imputed_values, missing_information
from bayes_gform.diagnostics.model_fit.dominant_priors import dominant_priors
from bayes_gform.diagnostics.model_fit.prior_sensitivity import prior_sensitivity
from bayes_gform.diagnostics.natural_course.comparison import natural_course
from bayes_gform.diagnostics.of_cohort import for_cohort
from bayes_gform.diagnostics.positivity.check import positivity
from bayes_gform.diagnostics.sampler import risk_convergence, simulation_noise
from bayes_gform.diagnostics.verdict import with_verdicts
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.results.record import Record
from bayes_gform.runtime.workers import Workers


def with_checks(record: Record, source: DrawSource, workers: Workers) -> Record:
    """The record of a simulation, with the checks' tables, warnings and notes added."""
    checks = {
        "the estimates' convergence": lambda: risk_convergence(record, source),
        "the imputed values": lambda: imputed_values(source.simulator.problem),
        "missing information": lambda: missing_information(record, source),
        "simulation noise": lambda: simulation_noise(record),
        "the natural course": lambda: natural_course(*for_cohort(record, source, workers, regimes=False), workers),
        "positivity": lambda: positivity(record, source, workers.local_jobs),
        "sensitivity to the priors": lambda: prior_sensitivity(record, source),
        "collinear terms": lambda: harmless_collinearity(record, source),
        "dominant priors": lambda: dominant_priors(record, source),
    }
    return with_verdicts(record, checks)
