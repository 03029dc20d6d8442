"""How far the observed curves are moved by people leaving in ways that no model describes.

With staggered entry, those seen late in follow-up are the early entrants. Right models then differ from the observed
curves, and no weights can mend that, since nobody who entered late is seen there. So the comparison is turned round:
the simulated people are made to leave as the real ones did, by a rough model that serves this purpose alone.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_gform.cohort.population import Population
from bayes_gform.estimators.as_recorded.curves import labelled_by_group, mislabelled
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.outcomes import Survival, Tally, mean_tallies, measure_tally, risk_tallies
from bayes_gform.estimators.g_formula.runner import Draw
from bayes_gform.estimators.observed.estimator import Key
from bayes_gform.estimators.observed.trial_rows import follow
from bayes_gform.estimators.predictions import (
    central_coefficients,
    first_set_draws,
    rough_fit,
    some_people,
    with_coefficients,
)
from bayes_gform.families.binary import Bernoulli
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import ONE, START, STEP, Node, apply, is_true, var, where
from bayes_gform.formulas.terms import INTERCEPT, plain_term
from bayes_gform.inference.problem import Problem
from bayes_gform.priors.predictor import Predictor
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.regimes.rules import previous

_LEAVES, _LAPSES = "<leaves>", "<lapses>"
_MOST_ROWS = 60_000
_PATHS = 10_000


def _could_leave(problem: Problem, steps: int) -> Node:
    # To be followed to the end of the data is not to leave early, however far the simulation goes on.
    cohort = problem.cohort
    rows = (STEP >= 0) & (var(cohort.time_name) < cohort.grid[:steps][-1])
    for model in (model for model in problem.study.models if model.ends_follow_up):
        rows = rows & ~is_true(var(model.name))
    return rows


def unmodelled_exits(problem: Problem, steps: int) -> np.ndarray:
    """The rows after which a person is not seen again, with neither an event nor a modelled censoring."""
    history = problem.cohort.history
    return np.append(history.starts_person[1:], True) & history.holds(_could_leave(problem, steps))


def shares_left(problem: Problem, population: Population, steps: int) -> np.ndarray:
    """By interval of follow-up, the share of the starts that had such an exit in an earlier one."""
    followed = follow(problem.study, population, steps)
    exits = unmodelled_exits(problem, _cohort_steps(population, steps))
    counts = np.zeros(steps)
    for stretch in followed.stretches():
        counts += np.bincount(followed.interval[stretch.cells], exits[stretch.rows], steps)
    return (np.cumsum(counts) - counts) / population.size


def _cohort_steps(population: Population, steps: int) -> int:
    """How many of the cohort's intervals the starts' follow-up reaches into."""
    return int(population.origin.max()) + steps


def _chances_of_leaving(problem: Problem, steps: int) -> list[Node]:
    """Censoring for a gap has a model of its own. It selects other people than the close of a study does."""
    exits, rows, history = unmodelled_exits(problem, steps), _could_leave(problem, steps), problem.cohort.history
    if problem.study.data.gap is None or not (lapses := exits & history.holds(var("gap_censored"))).any():
        return [_fit_leaving(problem, _LEAVES, exits, rows)]
    waits = [Node("since", (var("visit"),)) for family in problem.families if family.name == "visit"]
    ways = [_fit_leaving(problem, _LAPSES, lapses, rows, *waits)]
    if (exits & ~lapses).any():
        ways.append(_fit_leaving(problem, _LEAVES, exits & ~lapses, rows & ~var("gap_censored")))
    return ways


def _fit_leaving(problem: Problem, name: str, exits: np.ndarray, rows: Node, *more: Node) -> Node:
    """A logistic model in time and in every term of the study that is always known, on a sample of the people."""
    cohort = some_people(problem.cohort.with_columns({name: exits * 1.0}), _MOST_ROWS)
    left_out = ("intercept", "site", "curve", "pair")
    terms = (term for family in problem.families for term in family.terms if term.kind not in left_out)
    nodes = list(
        dict.fromkeys(
            [
                STEP,
                *[var(cohort.time_name)] * cohort.enters_late,
                *more,
                *(column.node for term in terms for column in term.columns),
            ]
        )
    )
    known = np.isfinite(cohort.history.matrix(nodes, np.flatnonzero(cohort.history.holds(rows)))).all(axis=1)
    slopes = (plain_term(str(at), nodes[at]) for at in np.flatnonzero(known))
    predictor = Predictor(name, name, (INTERCEPT, *slopes))
    regression = Regression(name, Bernoulli(), (predictor,), rows, (var(name),))
    return apply("expit", with_coefficients(predictor.node, rough_fit(regression, cohort)))


def shifts_from_leaving(source: DrawSource) -> dict[Key, np.ndarray]:
    """At each kept time: the natural course among those who would still be seen, less that among everyone."""
    simulator = source.simulator
    problem, timeline = labelled_by_group(simulator.problem), simulator.timeline
    graph = RegimeGraph(problem, simulator.strategies[0])
    survival = Survival(graph, problem.families, as_recorded=True)
    # As in the data, each time's hazard is then that of the paths that are there.
    survival.is_pooled = True
    seen = stays = where(START, 1, previous(var(_LEAVES)))
    for chance in _chances_of_leaving(problem, _cohort_steps(simulator.population, len(timeline.times))):
        stays = stays * (1 - where(apply("missing", chance), 0, chance))
    graph.definitions[_LEAVES] = stays
    totals = dict(measure_tally(graph, survival, measure) for measure in problem.study.measures if measure.total)
    tallies = risk_tallies(survival, problem.families)[0] | mean_tallies(survival, problem.families) | totals
    parts = [part for each in tallies.values() for part in (each.pooled.tallies if each.pooled else [each])]
    variants = [{part: replace(part, weight=part.weight * factor) for part in parts} for factor in (seen, ONE)]
    runner = simulator.brief_runner(graph, [part for variant in variants for part in variant.values()])
    program = runner.program
    population = runner.population
    paths = -(-_PATHS // problem.cohort.people)
    draw = Draw(central_coefficients(source), np.array(population.weights), source.draw(0).key)
    run = runner.run(draw, paths, population.blocks(paths))

    def curve(tally: Tally, variant: Mapping[Tally, Tally]) -> np.ndarray:
        slots = {part: program.slots[scaled] for part, scaled in variant.items()}
        if tally.pooled:
            return np.cumsum(tally.pooled.increments(run.sums[0], slots))[timeline.kept]
        return np.divide(*run.means[0, :, slots[tally]].T)

    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.array([curve(tally, variants[0]) - curve(tally, variants[1]) for tally in tallies.values()])
    keys = [(quantity.measure, quantity.variable) for quantity in tallies]
    return dict(zip(keys, mislabelled(shifts[None], keys, source, first_set_draws(source)[:1])[0], strict=True))
