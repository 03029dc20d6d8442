"""Where imputed sets' baseline values differ: how each set's people differ from the first's, at the posterior mean."""

import numpy as np

from bayes_gform.parallel.workers import Workers, generator
from bayes_gform.simulation.noise.differences import Differences, Differencing
from bayes_gform.simulation.noise.effort import unlike_first_set
from bayes_gform.simulation.noise.removal import ERRORS
from bayes_gform.simulation.runner import Draw
from bayes_gform.simulation.simulator import Curves


def add_imputed_sets(differencing: Differencing, paths: int, found: Differences, workers: Workers) -> Curves:
    """Add that to the draws' changes, and give errors like its own. ``paths`` are a person's at the posterior mean.

    Its noise is common to a set's draws, so borrowing across them does not lessen it.
    """
    errors = Curves(*(np.zeros((ERRORS, *each.shape[1:])) for each in found.changes))
    source, simulator = differencing.source, differencing.smoothed
    sets = np.unique(source.set_of_draw).tolist()
    unlike = {each: own for each in sets[1:] if (own := unlike_first_set(source, each)).any()}
    if not unlike:
        return errors
    # The others' paths are the same in every set, so one pair of them will do.
    pairs = np.where(np.any(list(unlike.values()), axis=0), -(-paths * differencing.effort // (8 * len(sets))), 1)
    people = np.repeat(np.arange(len(pairs)), pairs)
    keys = generator(source.seed, "imputed sets").integers(2**63, size=2).tolist()

    def at_mean(_: None, imputed_set: int) -> Curves:
        whole = simulator.runners(imputed_set)[0].population
        everyone = whole.part(people, (whole.weights / pairs)[people], whole.members[:, people])
        runners = [runner.on(everyone) for runner in simulator.runners(imputed_set)]
        draws = [Draw(differencing.centre, everyone.weights, key) for key in keys]
        return differencing.scales.linked(simulator.curves_of_each(runners, draws, 2))

    base, *linked = workers.map(at_mean, None, [0, *unlike])
    for imputed_set, curves in zip(unlike, linked, strict=True):
        for change, noise, error, mine, its_base in zip(found.changes, found.noise, errors, curves, base, strict=True):
            with np.errstate(invalid="ignore"):
                halves = np.nan_to_num(mine - its_base, nan=0, posinf=0, neginf=0)
            gap, its_draws = (halves[0] - halves[1]) / 2, source.set_of_draw == imputed_set
            change[its_draws] += halves.mean(axis=0)
            noise[its_draws] += gap
            error[imputed_set :: len(sets)] = gap
    return errors
