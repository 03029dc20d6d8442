"""How much of each regime the data saw, and how far its simulation strays from them, up to the last reported time."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.cohort.population import Population
from bayes_gform.diagnostics.positivity.along_paths import Share, simulated_shares
from bayes_gform.diagnostics.positivity.followers import Followers, judged_followers
from bayes_gform.diagnostics.positivity.rare_values import RareValues, is_continuous
from bayes_gform.diagnostics.positivity.structural import MOST_IMPOSSIBLE, impossible_warning, observed_share
from bayes_gform.diagnostics.positivity.who import who
from bayes_gform.diagnostics.verdict import Verdict
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.simulator import Simulator
from bayes_gform.estimators.observed.trial_rows import follow
from bayes_gform.estimators.predictions import central_coefficients
from bayes_gform.regimes.adherence import NotInDataError
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import first_few
from bayes_gform.runtime.findings import Finding
from bayes_gform.runtime.workers import Workers

MOST_UNSUPPORTED = 0.05
MOST_OUTSIDE = 0.05
MOST_CAPPED = 0.001
_NEARLY_EVERYONE = 0.9
_MOST_REGIMES_AT_RISK = 4
"""The report has room for the numbers at risk under so many curves."""

Shares = Mapping[str, Mapping[tuple[str, str], Share]]
"""By regime, and then by the share's kind and its variable if it has one."""


def positivity(record: Record, source: DrawSource, jobs: int = 1) -> Verdict:
    simulator = source.simulator
    graphs = [RegimeGraph(simulator.problem, strategy) for strategy in simulator.strategies]
    rare = {name: RareValues(simulator.problem, name) for graph in graphs for name in graph.rules}
    simulated = Workers(jobs).map(lambda _, graph: simulated_shares(source, graph, rare), None, graphs)
    shares = {graph.strategy.name: own for graph, own in zip(graphs, simulated, strict=True)}
    parts = (
        _support(simulator, graphs, shares),
        # Draws from the prior say nothing of who is treated.
        _unsupported(source, graphs, rare, shares, may_flag=record.fit.method != "prior"),
        _ranges(shares, simulator.timeline.times),
    )
    tables = {name: table for part in parts for name, table in part.tables.items()}
    faulted = tables["unsupported"].loc[tables["unsupported"]["flagged"], "regime"]
    tables["positivity"]["flagged"] |= tables["positivity"]["regime"].isin(faulted)
    return Verdict(tables, [warning for part in parts for warning in part.warnings], parts[0].notes)


def _support(simulator: Simulator, graphs: Sequence[RegimeGraph], shares: Shares) -> Verdict:
    problem, rows, curves, notes = simulator.problem, [], [], []
    times = simulator.timeline.times[: len(problem.cohort.grid)]
    followed = follow(problem.study, Population.of(problem.study, problem.cohort, simulator.groups[:1]), len(times))
    columns = {
        "share_of_people_intervened": "people",
        "share_of_person_time_intervened": "person_time",
        "share_unsupported": "unsupported",
    }
    for graph in graphs:
        regime, counted = graph.strategy.name, [name for name in graph.rules if not is_continuous(problem, name)]
        try:
            following = Followers(graph, followed, counted or None)
        except NotInDataError as reason:
            blank = dict.fromkeys(("people_followed", "events_followed", "followed_at_end"), np.nan)
            followers: dict[str, Any] = blank | {"events": {}}
            notes.append(f"Nobody can be counted as following the regime '{regime}': {reason}.")
        else:
            followers = following.counts(min(simulator.timeline.reported_steps, len(times)))
            if len(graphs) <= _MOST_REGIMES_AT_RISK:
                curves.append(pd.DataFrame({"time": times, "people": following.at_risk(), "regime": regime}))
        simulated = {
            column: shares[regime][kind, ""].overall if graph.rules else 0.0 for column, kind in columns.items()
        }
        rows.append({"regime": regime, **followers, **simulated, "is_dose": bool(graph.rules) and not counted})
    table, warnings = judged_followers(pd.DataFrame(rows))
    # The column that is newest goes last, for those who read the table by position.
    table["share_unsupported"] = table.pop("share_unsupported")
    more = {"followers": pd.concat(curves, ignore_index=True)} if curves else {}
    return Verdict({"positivity": table, **more}, warnings, notes)


def _unsupported(
    source: DrawSource, graphs: Sequence[RegimeGraph], rare: Mapping[str, RareValues], shares: Shares, may_flag: bool
) -> Verdict:
    problem, rows = source.simulator.problem, []
    unsaid: dict[str, dict[str, float]] = {}
    unlikely: dict[str, list[tuple[float, str, str]]] = {}
    for graph, name in ((each, name) for each in graphs for name in each.rules):
        regime, people = graph.strategy.name, []
        share, impossible = (shares[regime][kind, name].overall for kind in ("unsupported", "impossible"))
        if impossible > MOST_IMPOSSIBLE:
            people.append(f"not ({problem.family(name).model.when})")
            # What the data show has been said with the fit.
            if observed_share(graph, name) <= MOST_IMPOSSIBLE:
                unsaid.setdefault(name, {})[regime] = impossible
        if may_flag and share - impossible > MOST_UNSUPPORTED:
            people.append(who(graph, rare[name], central_coefficients(source)))
            unlikely.setdefault(name, []).append((share - impossible, regime, people[-1]))
        rows.append((regime, name, share, impossible, "; ".join(filter(None, people)), bool(people)))
    warnings = [impossible_warning(problem, name, by_regime) for name, by_regime in unsaid.items()]
    warnings += [_unlikely_warning(name, sorted(found, reverse=True)) for name, found in unlikely.items()]
    table = pd.DataFrame(rows, columns=["regime", "variable", "share_of_people", "share_impossible", "who", "flagged"])
    kinds = {"share_of_people": float, "share_impossible": float, "flagged": bool}
    return Verdict({"unsupported": table.astype(kinds)}, warnings)


def _unlikely_warning(name: str, found: list[tuple[float, str, str]]) -> Finding:
    named = first_few([f"{share:.0%} of people under '{regime}'" for share, regime, _ in found], 3)
    largest_share, worst, people = found[0]
    whose = ""
    if people and largest_share < _NEARLY_EVERYONE:
        whose = f" Under '{worst}' they are mostly those with {people}."
    return Finding.warning(
        "positivity",
        f"A regime gives '{name}' values that such people hardly ever get: {named}.{whose} Their outcomes rest on the "
        "form of the models, which the data cannot check. Spare them with a 'when' in the rule, leave them out, or "
        "choose a regime closer to practice.",
    )


def _ranges(shares: Shares, times: np.ndarray) -> Verdict:
    rows, capped = [], []
    for regime, own in shares.items():
        for name in dict.fromkeys(name for kind, name in own if kind in ("clipped", "set_outside_range")):
            clipped, time = own["clipped", name].worst(times) if ("clipped", name) in own else (np.nan, np.nan)
            outside = own["set_outside_range", name].overall if ("set_outside_range", name) in own else np.nan
            rows.append((regime, name, clipped, outside, clipped > MOST_OUTSIDE or outside > MOST_OUTSIDE, time))
        capped += [
            f"{share.overall:.1%} of those of '{name}' under '{regime}'"
            for (kind, name), share in own.items()
            if kind == "capped" and share.overall > MOST_CAPPED
        ]
    columns = ["regime", "variable", "share_clipped", "share_set_outside_range", "flagged", "worst_time"]
    table = pd.DataFrame(rows, columns=columns).astype({"flagged": bool})
    capping = Finding.warning(
        "capped-probability",
        f"The log link would take some simulated probabilities to 1 or above, and they are held just under it: "
        f"{first_few(capped, 3)}. Its risk ratios cannot hold there. Use another link.",
    )
    clipping = Finding.warning(
        "clipping",
        f"Many simulated values were clipped to their limits, at worst {_worst(table, 'share_clipped')}. The model "
        "draws values that the data never show. Try a transformation or another family, or widen 'clip' if such "
        "values are possible.",
    )
    assigning = Finding.warning(
        "outside-range",
        f"A regime assigns values outside the range of the data: {_worst(table, 'share_set_outside_range')}. The "
        "models extrapolate there, and the data cannot check them.",
    )
    applies = [bool(capped), *((table[column] > MOST_OUTSIDE).any() for column in columns[2:4])]
    return Verdict({"extrapolation": table}, list(itertools.compress([capping, clipping, assigning], applies)))


def _worst(table: pd.DataFrame, column: str) -> str:
    worst = table[table[column] > MOST_OUTSIDE].sort_values(column, ascending=False).drop_duplicates("variable")
    named = [
        f"{row[column]:.0%} of '{row['variable']}' under '{row['regime']}'"
        + (f" at time {row['worst_time']:g}" if column == "share_clipped" else "")
        for _, row in worst.iterrows()
    ]
    return first_few(named, 3)
