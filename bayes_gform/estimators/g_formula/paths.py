"""Simulated paths as a tidy frame."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_gform.cohort.cohort import decode
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.outcomes import Survival, Tally
from bayes_gform.families.base import Family
from bayes_gform.families.binary import Binary
from bayes_gform.families.latent.cause import Cause
from bayes_gform.formulas.nodes import NA, ONE, ZERO, Node, apply, combine, var, where
from bayes_gform.formulas.value import Value
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import StudyError
from bayes_gform.runtime.workers import generator
from bayes_gform.study.regime import Strategy


def record(source: DrawSource, graph: RegimeGraph, nodes: list[Node], index: int, paths: int) -> np.ndarray:
    """The nodes' values by path and interval, for one draw. A person's paths are next to one another."""
    tallies = [Tally("record", node) for node in nodes]
    runner = source.simulator.brief_runner(graph, tallies, int(source.set_of_draw[index]))
    population = runner.population
    draw = replace(source.draw(index), weights=np.ones(population.size))
    records = runner.run(draw, paths, population.blocks(paths)).records
    return records[[runner.program.slots[tally] for tally in tallies]]


def _chance_in_turn(survival: Survival, family: Family) -> Node:
    """An event's chance on a path that has had none of those listed before it, over the path's part of the interval."""
    together = [name for name in survival.events if name == family.name or name in family.model_rows.competitors]
    reaching = combine("add", [survival.before[family.name] * survival.share, *map(survival.unseen, together)])
    chances = [where(reaching > 0, survival.events[name] / reaching, 0) for name in together]
    if survival.share is not ONE:
        whole = combine("add", chances)
        in_part = 1 - apply("pow", apply("max", 1 - whole, 0), survival.share)
        chances = [where(whole > 0, chance / whole * in_part, 0) for chance in chances]
    place = together.index(family.name)
    return chances[place] / apply("max", 1 - combine("add", [ZERO, *chances[:place]]), 1e-300)


def _cut_at_events(
    source: DrawSource, graph: RegimeGraph, drawn: dict[str, np.ndarray], ends: np.ndarray, index: int, paths: int
) -> dict[str, np.ndarray]:
    """The sums that an event stops, with only what came before it. All arrays are by path and interval."""
    problem = graph.problem
    families = [family for family in problem.families if family.model_rows.is_cut_short]
    families = [family for family in families if family.name not in graph.rules]
    if not families:
        return {}
    chances = [
        graph.as_seen_by(family.name, where(family.model_rows.applies, family.probability(), 0))
        if isinstance(family, Binary)
        else ZERO
        for family in families
    ]
    total_rate = Survival(graph, problem.families).total_rate * graph.share_after_entry
    nodes = [total_rate, *map(graph.is_observed, families), *chances]
    rate, *recorded = record(source, graph, nodes, index, paths)
    rng = generator(source.seed, "times of events", index)
    # The time of an event that falls in the interval is exponential, cut off at the interval's end.
    rate = np.maximum(rate, 1e-9)
    lived = np.where(ends == 1, -np.log1p(rng.random(ends.shape) * np.expm1(-rate)) / rate, 1)
    cut = {}
    for family, is_observed, chance in zip(families, recorded, recorded[len(families) :], strict=False):
        kept = np.where(is_observed == 1, 1, lived)
        if isinstance(family, Binary):
            kept = np.divide(1 - (1 - chance) ** kept, chance, out=kept, where=chance > 0)
        counts = drawn[family.name]
        thinned = rng.binomial(np.nan_to_num(counts).astype(int), np.nan_to_num(kept).clip(0, 1))
        cut[family.name] = np.where(np.isnan(counts), np.nan, thinned)
    return cut


def _columns(graph: RegimeGraph, strategies: tuple[Strategy, ...]) -> tuple[dict[str, Value], Node]:
    """Each column of the frame, and whether an event ends the path in this interval. Here events are drawn."""
    problem = graph.problem
    survival, columns, ended = Survival(graph, problem.families), {}, ZERO
    assigned = [name for strategy in strategies for rule in strategy.rules for name in rule.targets]
    for name in [*assigned, *problem.study.simulation.columns]:
        columns[name] = problem.cohort.scope.lookup(name)
    for family in problem.families:
        value = family.value
        if family.name in survival.events:
            happens = family.noise("uniform") < _chance_in_turn(survival, family)
            node = happens & ~ended
            ended = ended | happens
        elif isinstance(family, Cause):
            node = where(columns[str(family.model.of)].node, family.draw(), NA)
        elif family.model.is_covariate:
            node = var(family.name) if family.model_rows.is_cut_short else where(ended, NA, var(family.name))
        else:
            continue
        columns.pop(family.name, None)
        columns[family.name] = Value(node, value.labels, value.is_text)
    return columns, ended


def path_frame(source: DrawSource, index: int, paths: int) -> pd.DataFrame:
    """One row for each regime, path and interval, from its entry up to the path's first event.

    With trials, ``trial`` is the cohort's time at the start, from which the time counts.
    """
    simulator, frames = source.simulator, []
    data, times = simulator.problem.study.data, simulator.timeline.times
    population = source.runners(index)[0].population
    entry = np.repeat(population.entry, paths)
    if (rows := population.size * paths * len(times) * len(simulator.regimes)) > limits.ROWS:
        raise StudyError(
            f"The paths could fill {rows:,} rows, and the limit is {limits.ROWS:,}. Ask for fewer paths or regimes."
        )
    for strategy in (*simulator.strategies, *simulator.mediations):
        graph = RegimeGraph(simulator.problem, strategy)
        columns, ended = _columns(graph, simulator.strategies)
        *values, ends = record(source, graph, [*(value.node for value in columns.values()), ended], index, paths)
        by_name = dict(zip(columns, values, strict=True))
        by_name |= _cut_at_events(source, graph, by_name, ends, index, paths)
        lane, step = np.nonzero((np.cumsum(ends, axis=1) - ends == 0) & (np.arange(len(times)) >= entry[:, None]))
        start = lane // paths
        trial = {"trial": population.cohort.grid[population.origin[start]]} if population.has_trials else {}
        keys = {
            "regime": strategy.name,
            data.id: population.cohort.ids[population.person[start]],
            **trial,
            "path": lane % paths,
            data.time: times[step],
        }
        if clash := {*columns, data.id, data.time} & {"regime", "path", *trial}:
            raise StudyError(f"The frame of paths has its own column '{clash.pop()}'. Rename the variable.")
        drawn = {name: decode(by_name[name][lane, step], value) for name, value in columns.items()}
        frames.append(pd.DataFrame(keys | drawn))
    return pd.concat(frames, ignore_index=True)
