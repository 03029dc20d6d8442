"""Simulates a fit of either kind."""

from bayes_gform.parallel.workers import Workers
from bayes_gform.simulation.draws import DrawSource, Simulated
from bayes_gform.simulation.point import simulate_point


def simulate_fit(source: DrawSource, simulations: int | None, workers: Workers, progress: bool) -> Simulated:
    """Only a posterior's draws reweight the people."""
    if not source.reweights:
        return simulate_point(source, simulations, workers, progress)
    from bayes_gform.simulation.noise.control_variate import simulate_posterior

    return simulate_posterior(source, simulations, workers, progress)
