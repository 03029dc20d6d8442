"""Shares of simulated people and person-time: changed by the regime, given rare values, or out of range."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.diagnostics.positivity.rare_values import RareValues, is_continuous
from bayes_gform.diagnostics.positivity.structural import has_no_choice
from bayes_gform.estimators.g_formula.compiler.instructions import LANES
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.outcomes import WEIGHT, Survival, Tally
from bayes_gform.estimators.predictions import first_set_draws
from bayes_gform.estimators.spacing import spaced
from bayes_gform.families.binary import Binary
from bayes_gform.families.binary_links import LogBinomial
from bayes_gform.families.continuous import Continuous
from bayes_gform.formulas.nodes import FROM_START, ONE, START, Node, combine, is_true, var
from bayes_gform.regimes.adherence import differs
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.regimes.rules import previous

_DRAWS = 8
_PATHS = 4000
_MOST_BLOCKS = 20_000 // LANES
_LEAST_AT_A_TIME = 0.25
"""Neighbouring times are pooled until they hold this share of the paths, or the worst would be mostly noise."""

EVERYONE = Tally("sum", START, WEIGHT)
Fraction = tuple[Tally, Tally]


@dataclass(frozen=True)
class Share:
    """What is above and below the line in each interval, as shares of all paths."""

    part: np.ndarray
    whole: np.ndarray

    @property
    def overall(self) -> float:
        return float(self.part.sum() / self.whole.sum()) if self.whole.any() else np.nan

    def worst(self, times: np.ndarray) -> tuple[float, float]:
        """The highest share, and the time by which it is reached."""
        windows, start = list[slice](), 0
        for stop in (np.flatnonzero(self.whole) + 1).tolist():
            if self.whole[start:stop].sum() >= _LEAST_AT_A_TIME:
                windows.append(slice(start, start := stop))
        if self.whole[start:].any():
            # The few paths that are left over stand alone only if there are enough of them.
            is_enough = not windows or self.whole[start:].sum() >= _LEAST_AT_A_TIME / 2
            windows.append(slice(start if is_enough else windows.pop().start, np.flatnonzero(self.whole)[-1] + 1))
        shares = [(self.part[each].sum() / self.whole[each].sum(), times[each.stop - 1]) for each in windows]
        share, time = max(shares, default=(np.nan, np.nan))
        return share, time if share > 0 else np.nan


def _is_simulated(graph: RegimeGraph, family: Binary) -> bool:
    is_abolished = family.model.is_plain_censoring
    return not (is_abolished or family.name in graph.strategy.prevent)


def _fractions(graph: RegimeGraph, rare: Mapping[str, RareValues]) -> dict[tuple[str, str], Fraction]:
    """The tallies above and below the line of each share, by its kind and its variable if it has one."""
    problem, fractions = graph.problem, {}
    survival = Survival(graph, problem.families)
    at_start = survival.before[problem.families[0].name]

    def fraction(part: Node, whole: Node, alive: Node) -> Fraction:
        return Tally("sum", is_true(part & whole), alive), Tally("sum", is_true(whole), alive)

    def ever(now: Node, alive: Node) -> Fraction:
        so_far = Node("ever", (now,), FROM_START)
        return Tally("sum", so_far - previous(so_far), alive), EVERYONE

    if graph.rules:
        changed = {name: differs(var(name), graph.natural[name]) for name in graph.rules}
        # With several treatments, people are counted as they stand at the first of them.
        modelled = [survival.before[name] for name in survival.before if name in changed]
        alive = modelled[0] if len(modelled) == len(changed) else at_start
        now = combine("or", list(changed.values()))
        fractions["people", ""] = ever(now, alive)
        fractions["person_time", ""] = fraction(now, ONE, alive)
        unsupported = []
        for name in changed:
            impossible = changed[name] & has_no_choice(problem, name)
            unsupported.append(impossible | changed[name] & rare[name].test(var(name), graph.natural[name]))
            fractions["impossible", name] = ever(impossible, survival.before.get(name, at_start))
            fractions["unsupported", name] = ever(unsupported[-1], survival.before.get(name, at_start))
        fractions["unsupported", ""] = ever(combine("or", unsupported), alive)
        for name in (name for name in changed if is_continuous(problem, name)):
            x, seen = var(name), problem.cohort.history.columns[name]
            beyond = (x < float(np.nanmin(seen))) | (x > float(np.nanmax(seen)))
            fractions["set_outside_range", name] = fraction(
                beyond & changed[name], x.equals(x), survival.before.get(name, at_start)
            )
    for family in problem.families:
        if isinstance(family, Continuous) and family.limits:
            raw, drawn = graph.unclipped[family.name], family.model_rows.applies & ~graph.is_observed(family)
            if family.name in graph.rules:
                drawn = drawn & ~differs(var(family.name), graph.natural[family.name])
            clipped = ~family.clipped(raw).equals(raw)
            fractions["clipped", family.name] = fraction(clipped, drawn, survival.before[family.name])
        elif isinstance(family, Binary) and family.model.link == "log" and _is_simulated(graph, family):
            bent = family.inverse_link() > LogBinomial.TOP
            fractions["capped", family.name] = fraction(bent, family.model_rows.applies, survival.before[family.name])
    return fractions


def simulated_shares(
    source: DrawSource, graph: RegimeGraph, rare: Mapping[str, RareValues]
) -> dict[tuple[str, str], Share]:
    """A few thousand paths, spread over a few draws, fix a share to about a percentage point."""
    if not (fractions := _fractions(graph, rare)):
        return {}
    simulator = source.simulator
    runner = simulator.brief_runner(graph, [EVERYONE, *(tally for pair in fractions.values() for tally in pair)])
    program = runner.program
    population = runner.population
    chosen = spaced(first_set_draws(source), _DRAWS)
    paths = -(-_PATHS // (len(chosen) * population.size))
    blocks = population.blocks(paths)
    blocks = blocks[spaced(np.arange(len(blocks)), _MOST_BLOCKS)]
    draws = (replace(source.draw(int(index)), weights=np.array(population.weights)) for index in chosen)
    # In a large cohort the draws take turns at the people, who are all run equally often.
    spare = min(len(chosen) * int(blocks[:, 2].sum()) // _PATHS, len(blocks))
    turns = max((each for each in range(1, spare + 1) if not len(chosen) % each), default=1)
    shares = (np.ascontiguousarray(blocks[number % turns :: turns]) for number in range(len(chosen)))
    totals = np.sum([runner.run(draw, paths, own).sums[0] for draw, own in zip(draws, shares, strict=True)], axis=0).T
    totals = totals[:, : simulator.timeline.reported_steps]
    totals /= totals[program.slots[EVERYONE]].sum() or 1
    return {key: Share(*(totals[program.slots[tally]] for tally in pair)) for key, pair in fractions.items()}
