"""Where each model applies, and what its variable is elsewhere. Fitting and simulation share these definitions."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.horizon import last_step
from bayes_gform.errors import GformError, StudyError
from bayes_gform.formulas.nodes import FIRST, NA, ONE, STEP, ZERO, Node, apply, combine, is_true, lag, var, where
from bayes_gform.formulas.scope import Value, coerce
from bayes_gform.study.model import Model
from bayes_gform.study.spec import StudySpec


@dataclass(frozen=True)
class ModelRows:
    """``reached``: follow-up got as far as this model on an observed row. ``applies``: the model gives the value.

    ``exposure`` is the share of the interval for which a row counts, in an event's model or a summed variable's.
    ``censored_partway`` marks the rows that an event's model has although a censoring is listed before it.
    """

    model: Model
    reached: Node
    applies: Node
    otherwise: Node
    exposure: Node = ONE
    censored_partway: Node = ZERO

    @property
    def fitted(self) -> Node:
        reached = self.reached if self.censored_partway is ZERO else self.reached | self.censored_partway
        rows = reached & self.applies & ~apply("missing", var(self.model.name))
        return rows if self.exposure is ONE else rows & (self.exposure > 0)

    @property
    def ruled(self) -> Node:
        """Observed rows on which the value is ``otherwise`` by rule."""
        return self.reached & ~self.applies & (~FIRST if self.model.starts_observed else ONE)

    @property
    def is_left_to_chance(self) -> bool:
        """Whether ``otherwise`` is an event's probability, between 0 and 1, so that the rule fixes no row's value."""
        return self.model.ends_follow_up and self.chance_by_rule not in (0, 1)

    @property
    def chance_by_rule(self) -> float:
        """An event's probability where ``when`` fails."""
        return (self.otherwise if self.otherwise.op == "const" else self.otherwise.args[1]).value


def build_model_rows(study: StudySpec, cohort: Cohort) -> list[ModelRows]:
    all_model_rows: dict[str, ModelRows] = {}
    reached = STEP >= 0
    for model in study.models:
        if model.of is not None:
            all_model_rows[model.name] = ModelRows(
                model, all_model_rows[model.of].reached & is_true(var(model.of)), ONE, NA
            )
            continue
        whole = _model_rows(model, cohort, reached, last_step(study, cohort))
        all_model_rows[model.name] = _by_person_time(_after_the_instant(whole, cohort), study, cohort)
        if model.ends_follow_up:
            reached = reached & ~is_true(var(model.name))
    return list(all_model_rows.values())


def _stated_otherwise(expression: str, like: Value, cohort: Cohort, place: str) -> Node:
    value = cohort.scope.value(expression, place)
    try:
        return coerce(value, like)
    except StudyError as error:
        raise StudyError(f"In {place}, 'otherwise' does not suit the variable: {error}") from None


def _model_rows(model: Model, cohort: Cohort, reached: Node, last: int) -> ModelRows:
    value, place = cohort.scope.lookup(model.name), f"the model for '{model.name}'"
    applies = ONE if model.when is None else ~~cohort.scope.number(model.when, place)
    if model.name in cohort.recorded_at:
        applies = applies & cohort.recorded_at[model.name]
    stated = None if model.otherwise is None else _stated_otherwise(model.otherwise, value, cohort, place)
    if model.ends_follow_up:
        if stated is not None and not (stated.op == "const" and 0 <= stated.value <= 1):
            raise StudyError(
                f"In {place}, 'otherwise' is the event's probability in an interval where 'when' fails, so it must be "
                "one number from 0 (the event cannot happen) to 1 (it is certain)."
            )
        return ModelRows(model, reached, applies, stated or ZERO)
    if model.at == "end":
        if last < len(cohort.grid) - 1:
            raise StudyError(f"'{model.name}' is measured at the end, after the horizon. Remove the horizon.")
        if last >= len(cohort.grid):
            raise StudyError(
                f"'{model.name}' is measured once, at {cohort.time_name} {cohort.grid[-1]:g}, so its model says "
                "nothing of a later time. Remove the horizon."
            )
        is_last = var(cohort.time_name).equals(cohort.grid[last]) if cohort.enters_late else STEP.equals(last)
        return ModelRows(model, reached, is_last & applies, where(is_last, stated, NA) if stated else NA)
    before = lag(value.node, value.reference or 0)
    otherwise = stated or before
    if model.absorbing:
        applies, otherwise = ~before & applies, ONE if model.when is None else where(before, 1, otherwise)
    return ModelRows(model, reached, ~FIRST & applies if model.starts_observed else applies, otherwise)


def _after_the_instant(rows: ModelRows, cohort: Cohort) -> ModelRows:
    """Nothing happens in a first interval that has no length."""
    model = rows.model
    if not cohort.starts_at_an_instant or not (model.ends_follow_up or model.name in cohort.summed):
        return rows
    later = var(cohort.time_name) > cohort.grid[0] if cohort.enters_late else ~FIRST
    if model.starts_observed or cohort.history.holds((STEP >= 0) & ~later & var(model.name)).any():
        return rows
    otherwise = ZERO if rows.otherwise is ZERO else where(later, rows.otherwise, 0)
    return replace(rows, applies=later & rows.applies, otherwise=otherwise)


def _by_person_time(rows: ModelRows, study: StudySpec, cohort: Cohort) -> ModelRows:
    """Someone who enters late, or leaves alive, counts for their part of the interval.

    An interval that an event ends is not cut short: the event's probability is that of the whole of it.
    """
    model, entered = rows.model, cohort.share_after_entry
    if model.at is not None or not (model.ends_follow_up or model.name in cohort.summed):
        return rows
    if cohort.share_until_exit is ONE or (model.family == "censoring" and model.dead is None):
        return replace(rows, exposure=entered)
    whole = [is_true(var(each.name)) for each in study.models if each.family == "event" or each.dead is not None]
    leaves = (cohort.share_until_exit < 1) & ~combine("or", [ZERO, *whole])
    rows = replace(rows, exposure=where(leaves, cohort.share_until_exit + entered - 1, entered))
    if not any(each.family == "censoring" for each in study.models[: study.models.index(model)]):
        return rows
    return replace(rows, censored_partway=(STEP >= 0) & leaves & _inputs_are_known(model, cohort))


def _inputs_are_known(model: Model, cohort: Cohort) -> Node:
    """What comes after a censoring in the order may be empty on its row."""
    terms = model.parsed.terms
    trees = [tree for product in terms.products for factor in product for tree in factor.inputs.values()]
    try:
        inputs = [cohort.scope.bind(tree).node for tree in [*trees, *terms.offsets]]
        inputs += [cohort.scope.value(model.by, "'by'").node] if model.by else []
    except GformError:
        # Binding the model reports this, with its place.
        return ZERO
    return is_true(combine("and", [ONE, *(apply("abs", each) < np.inf for each in inputs)]))
