"""Who gets more paths. A regime that is like the reference for most people has its noise from the others alone."""

import math

import numpy as np

from bayes_gform.estimators.g_formula.draws import DrawSource, headline_quantities
from bayes_gform.estimators.g_formula.runner import Draw
from bayes_gform.runtime.workers import Workers

# So few paths may miss someone in whom the regimes seldom part. That costs precision, and adds no bias.
_PATHS = 16
_PEOPLE_A_RUN = 512
_MOST_SHARE_DIFFERING = 0.5
_MOST_EFFORT = 8


def unlike_first_set(source: DrawSource, imputed_set: int) -> np.ndarray:
    """Whether each person starts otherwise in an imputed set than in the first."""
    runners = source.simulator.runners(imputed_set)
    first_runners = source.simulator.runners()
    population = runners[0].population
    first_population = first_runners[0].population
    is_unlike = _differ(population.members, first_population.members)
    is_unlike |= _differ(population.weights[None], first_population.weights[None])
    for runner, first_runner in zip(runners, first_runners, strict=True):
        is_unlike |= _differ(runner.inputs, first_runner.inputs)
        is_unlike |= runner.summands.differ(first_runner.summands)
    return is_unlike


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether each column differs anywhere. Two missing values are alike."""
    both_missing = np.isnan(first) & np.isnan(second)
    return ((first != second) & ~both_missing).any(axis=0)


def _outcomes(source: DrawSource, draw: Draw, regime: int, imputed_set: int, people: np.ndarray) -> np.ndarray:
    """By person: the outcomes' totals over all the intervals. For a quantile, the variables' means stand in."""
    simulator = source.simulator
    plan = simulator.plans[regime]
    program = plan.program
    runner = simulator.runners(imputed_set)[regime]
    part = runner.population.part(people, np.ones(len(people)), np.ones((1, len(people)), bool))
    thresholds = np.zeros((1, len(simulator.timeline.kept), program.count("histogram"), 2))
    _, by_block = runner.on(part).run_by_block(draw, _PATHS, part.blocks(_PATHS, by_person=True), thresholds)
    by_person = by_block.tallies.sum(axis=1)[np.argsort(part.order)]

    tallies = [plan.tallies[simulator.quantities[place]] for place in headline_quantities(simulator)]
    if any(tally.kind == "histogram" for tally in tallies):
        tallies = [tally for tally in plan.tallies.values() if tally.kind != "histogram"]
    columns = []
    for tally in tallies:
        slot = program.slots[tally]
        # The sums come first, and then each mean's total and count.
        columns.append(slot if tally.kind == "sum" else program.count("sum") + 2 * slot)
    return by_person[:, columns]


def effort_for(source: DrawSource, draw: Draw, regime: int, ratio: float, workers: Workers) -> np.ndarray:
    """Each person's paths, as a multiple: ``ratio`` or more where the regime parts from the reference, if few do."""
    people_count = len(draw.weights)
    unweighted = Draw(draw.coefficients, np.ones(_PEOPLE_A_RUN), draw.key)
    tasks = []
    for imputed_set in np.unique(source.set_of_draw).tolist():
        people = np.flatnonzero(unlike_first_set(source, imputed_set)) if imputed_set else np.arange(people_count)
        for start in range(0, len(people), _PEOPLE_A_RUN):
            tasks.append((imputed_set, people[start : start + _PEOPLE_A_RUN]))

    def differing(_: None, task: tuple[int, np.ndarray]) -> np.ndarray:
        imputed_set, people = task
        under_regime = _outcomes(source, unweighted, regime, imputed_set, people)
        under_reference = _outcomes(source, unweighted, source.simulator.reference, imputed_set, people)
        is_alike = np.isclose(under_regime, under_reference, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
        return people[~is_alike]

    differs = np.zeros(people_count, bool)
    for people in workers.map(differing, None, tasks):
        differs[people] = True
    effort = np.ones(people_count, int)
    if differs.mean() <= _MOST_SHARE_DIFFERING:
        power_of_two = 2 ** math.ceil(math.log2(ratio))
        effort[differs] = min(power_of_two, _MOST_EFFORT)
    return effort
