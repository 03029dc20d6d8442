"""Whether constant or collinear terms bear on the estimates.

Such terms leave some sums of a model's columns, sum_k c_k (x_k - mean_k), at 0 on every fitted row, so the data say
nothing of the coefficients in the direction c. That moves no prediction where the sum is 0 too. So it is harmless if
every simulated path keeps each sum at 0, as when lag(x) is baseline(x) in the second interval, and it matters if a
regime, a longer horizon or another population breaks one.
"""

from dataclasses import replace

import numpy as np

from bayes_gform.diagnostics.verdict import Verdict
from bayes_gform.estimators.g_formula.compiler.instructions import LANES
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.outcomes import Survival, Tally
from bayes_gform.estimators.spacing import spaced
from bayes_gform.families.base import Family
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.history import History
from bayes_gform.formulas.nodes import ONE, Node, apply, combine, is_true
from bayes_gform.priors.orthogonal import orthonormaliser
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.results.record import Record
from bayes_gform.runtime.findings import Finding, standing

_PATHS = 2000
_MOST_BLOCKS = 20_000 // LANES
_ROUNDING = 1e-4
"""A sum is 0 if it is within this share of its last column's standard deviation, or of a constant's size."""


def harmless_collinearity(record: Record, source: DrawSource) -> Verdict:
    """Turns a model's ``collinear`` warnings into a note, if no estimate depends on them."""
    simulator = source.simulator
    problem = simulator.problem
    warnings = [finding for finding in standing(record.findings, record.accepted_codes) if finding.code == "collinear"]
    suspects: dict[str, list[Finding]] = {}
    departures: dict[str, list[Node]] = {}
    for family in problem.families:
        for regression in family.regressions:
            found = [
                finding for finding in warnings if finding.text.startswith(f"In the model for '{regression.name}'")
            ]
            if found:
                suspects.setdefault(family.name, []).extend(found)
                departures.setdefault(family.name, []).extend(_departures(regression, problem.cohort.history))
    # Where the ties cannot be found again, the warning stands.
    harmless = {name: combine("or", nodes) for name, nodes in departures.items() if nodes}
    for strategy in (*simulator.strategies, *simulator.mediations):
        simulated = {name: node for name, node in harmless.items() if not problem.family(name).model.is_plain_censoring}
        if simulated:
            for name in _broken(source, RegimeGraph(problem, strategy), simulated):
                del harmless[name]
    settled = [finding for name in harmless for finding in suspects[name]]
    if not settled:
        return Verdict()
    texts = " ".join(finding.text for finding in settled)
    note = (
        f"{texts} The same holds on the simulated paths, so this bears on those coefficients and not on the estimates."
    )
    return Verdict(notes=[note], settled=settled)


def _departures(regression: Regression, history: History) -> list[Node]:
    """For each sum that is 0 on all of a stratum's fitted rows, the condition that a row is there and it is not."""
    # Sites, curves and pairs have learned priors, and are meant to be more than the data can tell apart.
    terms = [term for predictor in regression.predictors for term in predictor.terms]
    terms = [term for term in terms if term.kind not in ("intercept", "site") and not term.is_shape]
    nodes = list(dict.fromkeys(column.node for term in terms for column in term.columns))
    if not nodes:
        return []
    rows = np.flatnonzero(history.holds(regression.rows))
    columns = history.matrix(nodes, rows)
    memberships = history.matrix([stratum.node for stratum in regression.strata], rows) == 1
    departures = []
    for stratum, is_member in zip(regression.strata, memberships, strict=True):
        if is_member.any():
            for total in _null_sums(nodes, columns[:, is_member]):
                departures.append(is_true(stratum.node) & (apply("abs", total) > _ROUNDING))
    return departures


def _null_sums(nodes: list[Node], columns: np.ndarray) -> list[Node]:
    """``columns`` are by node and row."""
    means = columns.mean(axis=1)
    centred = columns - means[:, None]
    scales = np.sqrt(np.mean(centred**2, axis=1))
    sizes = np.maximum(np.abs(means), 1)
    is_constant = scales < 1e-8 * sizes
    scales[is_constant] = sizes[is_constant]
    centred[is_constant] = 0
    correlations = centred @ centred.T / columns.shape[1] / np.outer(scales, scales)
    transform, is_dependent = orthonormaliser(correlations)
    sums = []
    for weights in transform.T[is_dependent]:
        parts = [
            (nodes[place] - float(means[place])) * float(weights[place] / scales[place])
            for place in np.flatnonzero(np.abs(weights) > 1e-9)
        ]
        sums.append(combine("add", parts))
    return sums


def _is_used(graph: RegimeGraph, family: Family) -> Node:
    """Where a path reads the model. No event is drawn, so a cause's model is read in every interval."""
    return ONE if family.model.is_cause else family.model_rows.applies & ~graph.is_observed(family)


def _broken(source: DrawSource, graph: RegimeGraph, departures: dict[str, Node]) -> list[str]:
    """The models on which some path of this regime departs from the data's ties."""
    problem = graph.problem
    survival = Survival(graph, problem.families)
    tallies = {}
    for name, departs in departures.items():
        seen = graph.as_seen_by(name, departs & _is_used(graph, problem.family(name)))
        tallies[name] = Tally("sum", is_true(seen), survival.before.get(name, ONE))
    runner = source.simulator.brief_runner(graph, list(tallies.values()))
    population = runner.population
    paths = -(-_PATHS // population.size)
    blocks = population.blocks(paths)
    blocks = blocks[spaced(np.arange(len(blocks)), _MOST_BLOCKS)]
    draw = replace(source.draw(0), weights=np.array(population.weights))
    sums = runner.run(draw, paths, blocks).sums[0]
    return [name for name, tally in tallies.items() if sums[:, runner.program.slots[tally]].any()]
