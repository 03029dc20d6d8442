"""The people whose observed treatments agreed with a regime."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.estimators.observed.followed_rows import FollowedRows
from bayes_gform.families.latent.cause import Cause
from bayes_gform.formulas.nodes import Node, var
from bayes_gform.regimes.adherence import Adherence
from bayes_gform.regimes.regime_graph import RegimeGraph
from bayes_gform.runtime.errors import first_few
from bayes_gform.runtime.findings import Finding

FEWEST_FOLLOWERS = 10
FEWEST_EVENTS = 5


class Followers:
    """Those whose observed values of these variables, or of all that the regime sets, never broke its rules.

    With trials, a person counts once, if any of their trials followed it. So does an event.
    Raises ``NotInDataError`` for a regime that cannot be traced in the data.
    """

    def __init__(self, graph: RegimeGraph, followed: FollowedRows, names: Sequence[str] | None) -> None:
        self.graph = graph
        self.followed = followed

        def agrees(cohort: Cohort) -> list[np.ndarray]:
            return [~Adherence(graph, cohort).deviations(names)]

        (agreement,) = followed.evaluate(agrees, Adherence(graph).rule_graphs())
        population = followed.population
        # By start, the intervals before its first deviation.
        self._following = followed.lengths(followed.steps)
        for stretch in followed.stretches():
            deviating = stretch.take(np.flatnonzero(agreement(stretch) == 0))
            np.minimum.at(self._following, deviating.starts, deviating.rows - population.rows[deviating.starts])

    def counts(self, steps: int) -> dict[str, Any]:
        """Over the first ``steps`` intervals, and of those who kept to the regime for as long as they were observed.

        ``events`` counts each event and cause that the regime allows, and ``events_followed`` the outcome.
        """
        population = self.followed.population
        history = self.followed.cohort.history
        lengths = self.followed.lengths(steps)
        is_follower = (self._following >= lengths) & (lengths > 0)
        first_rows = population.rows[is_follower]
        opened = np.bincount(first_rows, minlength=len(history) + 1)
        closed = np.bincount(first_rows + lengths[is_follower], minlength=len(history) + 1)
        their_rows = np.cumsum(opened - closed)[:-1] > 0
        events = {name: int((history.holds(node) & their_rows).sum()) for name, node in self._events().items()}
        reaches_end = is_follower & (population.entry + lengths == steps)
        return {
            "people_followed": np.count_nonzero(np.bincount(population.person[is_follower])),
            "events_followed": next(iter(events.values()), np.nan),
            "events": events,
            "followed_at_end": np.count_nonzero(np.bincount(population.person[reaches_end])),
        }

    def at_risk(self) -> np.ndarray:
        """By interval, the people who are observed in it and have not yet broken the regime."""
        population = self.followed.population
        steps = self.followed.steps
        # A person's trials all enter at 0 on their own clocks, so the longest covers the others.
        first_starts = np.flatnonzero(np.diff(population.person, prepend=-1))
        entries = population.entry[first_starts]
        exits = entries + np.maximum.reduceat(self._following, first_starts)
        changes = np.bincount(entries, minlength=steps)[:steps] - np.bincount(exits, minlength=steps)[:steps]
        return np.cumsum(changes)

    def _events(self) -> dict[str, Node]:
        problem = self.graph.problem
        allowed = [name for name in problem.study.events if name not in self.graph.strategy.prevent]
        # Competing events come before the event of interest.
        happened = {name: problem.family(name).model_rows.reached & var(name) for name in reversed(allowed)}
        for family in problem.families:
            if isinstance(family, Cause) and family.model.of in allowed:
                for label, code in family.levels.items():
                    happened[f"{family.model.of}:{label}"] = happened[family.model.of] & var(family.name).equals(code)
        return happened


def judged_followers(table: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """A regime is faulted only for what the whole cohort has and its followers lack."""
    # Hardly anyone takes an exact dose, so a regime that sets nothing else is not judged by its followers.
    judged = ~table.pop("is_dose")
    # Each event has its own risk, of which deaths from other causes say nothing.
    events = pd.DataFrame(table.pop("events").tolist(), table.index)
    faults = [
        ("Almost nobody in the data followed", table["people_followed"], FEWEST_FOLLOWERS, "people"),
        (
            "Almost nobody in the data was, at the last reported time, still following",
            table["followed_at_end"],
            FEWEST_FOLLOWERS,
            "people",
        ),
    ]
    for name in events.columns:
        opening = f"There were almost no events of '{name}' among those who followed"
        faults.append((opening, events[name], FEWEST_EVENTS, "events"))
    flagged, warnings = pd.Series(False, table.index), []
    for opening, counts, fewest, unit in faults:
        is_scarce = judged & (counts < min(fewest, counts.iloc[0] / 10)) & ~flagged
        if is_scarce.any():
            named = [f"'{table['regime'][row]}' ({unit}: {counts[row]:.0f})" for row in table.index[is_scarce]]
            warnings.append(
                f"{opening} {first_few(named, 3)}. The estimates there rest on the form of the models, which the data "
                "cannot check. Consider a regime closer to practice, or an earlier horizon."
            )
        flagged |= is_scarce
    return table.assign(flagged=flagged), [Finding.warning("positivity", warning) for warning in warnings]
