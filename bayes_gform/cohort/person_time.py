"""Which events compete within an interval, and for how much of an interval a row counts in each model.

A model's h is the probability of its event in an interval of the median length. One that is l times as long has 1 - (1
- h)^l, and a summed count takes the offset log l, unless its formula has an offset that follows the clock. Lengths
within 2% of the median count as even. A first interval of no length has no hazard, unless an event or a modelled
censoring falls in it; then l is 1.

Someone who leaves alive after a fraction f of an interval contributes (1 - h)^f to each event's likelihood, wherever
the censoring's model stands. An entrant with a fraction g left survives with (1 - h)^g, and an event at the very entry
counts. A censoring with ``dead`` keeps whole intervals. A summed count takes the offset log f, and a summed flag the
probability 1 - (1 - p)^f; other summed families leave such rows out. A learner keeps a row without an event as often as
its time at risk calls for.

Where over a tenth of the events fall inside intervals, neighbouring events compete: each ends the others' time at risk,
and keeps its own h. Events are neighbours unless a covariate, or a censoring with ``dead``, is listed between them.
Someone censored as an interval ends has survived it, unless the event is empty there. A summed count has the time alive
as its exposure, unless its own interval's value enters a model up to the last event's; it is then fitted and simulated
as recorded.
"""

import ast
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.intervals import by_interval, interval_limits, relative_lengths
from bayes_gform.formulas.nodes import (
    ONE,
    STEP,
    ZERO,
    Node,
    apply,
    combine,
    current_variables,
    is_true,
    var,
    variables,
    where,
)
from bayes_gform.formulas.scope import EXITED
from bayes_gform.formulas.syntax import parse_expression
from bayes_gform.runtime.errors import GformError
from bayes_gform.study.model import Model
from bayes_gform.study.spec import StudySpec


@dataclass(frozen=True)
class PersonTime:
    """The rules for one study on one cohort.

    ``cut_short`` names the summed variables that an event stops at its own time. ``competing`` holds each set of
    neighbouring events, in the study's order. Unless events fall within intervals, each is a set of its own.
    """

    study: StudySpec
    cohort: Cohort
    cut_short: frozenset[str]
    competing: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, study: StudySpec, cohort: Cohort) -> "PersonTime":
        if cohort.event_timing != "within":
            return cls(study, cohort, frozenset(), tuple((name,) for name in study.events))
        cut_short = _cut_short(study, cohort)
        return cls(study, cohort, cut_short, _neighbouring_events(study.models, cut_short))

    def competitors(self, model: Model) -> tuple[str, ...]:
        """The other events that compete with this one."""
        together = next((names for names in self.competing if model.name in names), ())
        return tuple(name for name in together if name != model.name)

    def exposure(self, model: Model) -> Node:
        """The share of its interval for which a row is at risk, or adds to a sum.

        A row with the event itself is not cut short, since the model gives the probability for the whole interval.
        """
        entered = self.cohort.share_after_entry
        if not self._depends_on_time_at_risk(model):
            return ONE
        if not self._has_exits(model):
            return entered
        leaves = (self.cohort.share_until_exit < 1) & ~self._takes_whole_interval(model)
        share = where(leaves, self.cohort.share_until_exit + entered - 1, entered)
        return where(self._competed_in_an_instant(model), 0.5, share)

    def left_partway(self, model: Model) -> Node:
        """The rows that count for their time, although a model listed before this one ends follow-up on them."""
        if not (self._depends_on_time_at_risk(model) and self._has_exits(model)):
            return ZERO
        earlier = self.study.models[: self.study.models.index(model)]
        interrupting = self.interrupting(model)
        if not any(other.is_censoring or other.name in interrupting for other in earlier):
            return ZERO
        has_left = self.cohort.share_until_exit < 1
        if self.cohort.event_timing == "within":
            # Whoever leaves as the interval ends has lived through it.
            has_left = combine("or", [has_left, *(is_true(var(name)) for name in (EXITED, *self.study.events))])
        return (STEP >= 0) & has_left & ~self._takes_whole_interval(model)

    def length(self, model: Model) -> Node:
        """The interval's length in units of the median one, for a model of a hazard or a rate."""
        if not self._depends_on_time_at_risk(model) or not (model.is_binary or model.is_count):
            return ONE
        lengths = relative_lengths(self.study, self.cohort)
        if np.all(lengths == 1) or self._states_its_own_length(model):
            return ONE
        return by_interval(self.cohort, self.cohort.grid, lengths)

    def _depends_on_time_at_risk(self, model: Model) -> bool:
        return model.at is None and (model.ends_follow_up or model.name in self.cohort.summed)

    def _has_exits(self, model: Model) -> bool:
        return self.cohort.share_until_exit is not ONE and not model.is_plain_censoring

    def interrupting(self, model: Model) -> tuple[str, ...]:
        """The events, and censorings with ``dead``, that end this model's time at risk at their own time."""
        if model.name in self.cut_short:
            return tuple(other.name for other in self.study.models if other.ends_follow_up)
        return self.competitors(model)

    def _takes_whole_interval(self, model: Model) -> Node:
        """The rows whose ending keeps its turn in the order, whenever in the interval it came."""
        interrupting = self.interrupting(model)
        in_turn = [other.name for other in self.study.models if other.is_event or other.dead is not None]
        return combine("or", [ZERO, *(is_true(var(name)) for name in in_turn if name not in interrupting)])

    def _competed_in_an_instant(self, model: Model) -> Node:
        """Events in a first interval of no length come in no known order, so each leaves the others half of it."""
        limits = interval_limits(self.study, self.cohort)
        if limits[0] != limits[1] or self.cohort.starts_at_an_instant:
            return ZERO
        competed = combine("or", [ZERO, *(is_true(var(name)) for name in self.competitors(model))])
        return competed & (var(self.cohort.time_name) <= self.cohort.grid[0])

    def _states_its_own_length(self, model: Model) -> bool:
        """An offset that follows the clock alone, such as the log of the interval's width, already allows for it."""
        history = self.cohort.history
        modelled = {other.name for other in self.study.models}
        for offset in _bound(model.parsed.terms.offsets, self.cohort):
            changes = (np.abs(np.diff(history.value(offset))) > 0) & ~history.starts_person[1:]
            if changes.any() and modelled.isdisjoint(variables(offset)):
                return True
        return False


def inputs_are_known(model: Model, cohort: Cohort) -> Node:
    """What comes after an ending in the order may be empty on its row."""
    return is_true(combine("and", [ONE, *(apply("abs", node) < np.inf for node in _inputs(model, cohort))]))


def _bound(trees: Sequence[ast.expr], cohort: Cohort) -> list[Node]:
    try:
        return [cohort.scope.bind(tree).node for tree in trees]
    except GformError:
        # Binding the model reports this, with its place.
        return []


def _inputs(model: Model, cohort: Cohort) -> list[Node]:
    """The graphs of a model's terms, offsets and strata."""
    terms = model.parsed.terms
    trees = [tree for product in terms.products for factor in product for tree in factor.inputs.values()]
    strata = [parse_expression(model.by)] if model.by else []
    return _bound([*trees, *terms.offsets, *strata], cohort)


def _cut_short(study: StudySpec, cohort: Cohort) -> frozenset[str]:
    """A count that leads to an event of its own interval must be simulated as it was recorded, and so is not cut."""
    last_event = max(place for place, model in enumerate(study.models) if model.is_event)
    roots = []
    for model in study.models[: last_event + 1]:
        roots += _inputs(model, cohort)
        roots += _bound([parse_expression(model.when)] if model.when else [], cohort)
    used = current_variables(*roots)
    followed = [parse_expression(text) for name, text in study.simulation.columns.items() if name in used]
    used += current_variables(*_bound(followed, cohort))
    summed = [model for model in study.models if model.name in cohort.summed and not (model.at or model.absorbing)]
    rates = [model.name for model in summed if model.is_binary_covariate or model.is_count]
    return frozenset(name for name in rates if name not in used)


def _neighbouring_events(models: Sequence[Model], cut_short: frozenset[str]) -> tuple[tuple[str, ...], ...]:
    """Events are neighbours unless a covariate, or a censoring with ``dead``, has its turn between them."""
    runs: list[list[str]] = [[]]
    for model in models:
        has_a_turn = model.is_time_varying and model.name not in cut_short
        if model.is_event:
            runs[-1].append(model.name)
        elif has_a_turn or model.dead is not None:
            runs.append([])
    return tuple(tuple(run) for run in runs if run)
