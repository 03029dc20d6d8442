"""Missing covariates: values that follow by rule, carry-forward, complete cases and imputation."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_gform.cohort.checks import rule_faults
from bayes_gform.cohort.cohort import Cohort, encode
from bayes_gform.cohort.gates import Gate, build_gates
from bayes_gform.cohort.mentions import analysed, names_of, through_derived
from bayes_gform.cohort.spans import FILL_IN_WHEN, Spans, carried_spans, is_carried, refusal, when_of
from bayes_gform.errors import DataError, first_few
from bayes_gform.formulas.nodes import FIRST, NA, Node, current_variables, lag, rewritten, var
from bayes_gform.study.spec import StudySpec

_SPAN_ROUNDS = 6


def fill_known(study: StudySpec, cohort: Cohort) -> Cohort:
    """Everything that involves no random draw."""
    if study.missing.carry:
        from bayes_gform.cohort.imputation import carry_forward

        names = list(study.missing.carry)
        carried = carry_forward(cohort.frame(names), cohort.history.person, study.missing.carry)
        filled = {name: encode(name, carried[name])[0] for name in names}
        counts = {
            name: int(np.isnan(cohort.history.columns[name]).sum() - np.isnan(filled[name]).sum()) for name in names
        }
        cohort = cohort.with_columns(filled).noting(f"Carried forward: {_counted(counts)}.")
    cohort = _repeat_baseline_values(study, cohort)
    cohort = _follow_rules(study, cohort, _holes(cohort))
    if study.missing.method == "complete_cases":
        return _complete_cases(study, cohort)
    if study.missing.method == "impute":
        targets = needed_holes(study, cohort)
        counts = {name: int(rows.sum()) for name, rows in targets.items()}
        doubts = [
            f"The imputed values of '{name}' are probably badly biased, and the estimates too: {reason}. {FILL_IN_WHEN}"
            for name, reason in _undecided(study, cohort, targets).items()
        ]
        cohort = replace(cohort, warnings=(*cohort.warnings, *doubts))
        return cohort.noting(
            f"Imputed {study.missing.sets} times: {_counted(counts)}." if counts else "Nothing needs imputing."
        )
    return cohort


def needs_imputing(study: StudySpec, cohort: Cohort) -> bool:
    return study.missing.method == "impute" and bool(needed_holes(study, cohort))


def impute_once(study: StudySpec, cohort: Cohort, rng: np.random.Generator) -> Cohort:
    targets = needed_holes(study, cohort)
    if not targets:
        return cohort
    outcomes = [model.name for model in study.models if model.ends_follow_up]
    skipped = {*outcomes, *targets, study.data.id, study.data.time}
    predictors = sorted(through_derived(study, analysed(study)) & set(cohort.history.columns) - skipped)
    if carried := carried_spans(study, cohort, targets):
        return _impute_with_carried(study, cohort, carried, targets, predictors, outcomes, rng)
    return _follow_rules(study, _impute_rows(study, cohort, targets, predictors, outcomes, rng, {}), _holes(cohort))


def _impute_with_carried(
    study: StudySpec,
    cohort: Cohort,
    carried: Sequence[Spans],
    targets: Mapping[str, np.ndarray],
    predictors: Sequence[str],
    outcomes: Sequence[str],
    rng: np.random.Generator,
) -> Cohort:
    """The carried variables are drawn visit by visit, and any others row by row, each given the rest."""
    from bayes_gform.cohort.span_imputation import SpanChain

    names = [spans.name for spans in carried]
    by_row = {name: rows for name, rows in targets.items() if name not in names}
    if undecided := _undecided(study, cohort, by_row):
        raise refusal(*next(iter(undecided.items())), FILL_IN_WHEN)
    # The chain keeps the carried variables to their rules, which is checked below.
    holes = _holes(cohort) | dict.fromkeys(names, np.zeros(1, bool))
    chain = SpanChain(cohort, carried, outcomes)
    for round_ in range(_SPAN_ROUNDS):
        chain.redraw([*predictors, *(by_row if round_ else ())], rng)
        # Each of these is several rounds in itself.
        if by_row and round_ % 2 == 0:
            drawn = {name: chain.cohort.history.columns[name] for name in names}
            given = [*predictors, *names]
            rows = _impute_rows(study, cohort.with_columns(drawn), by_row, given, outcomes, rng, chain.at_visits())
            chain.cohort = _follow_rules(study, rows, holes)
    completed = _follow_rules(study, chain.cohort, holes)
    for spans in carried:
        if rule_faults(completed, [spans.gate]) and not rule_faults(cohort, [spans.gate]):
            raise refusal(
                spans.name, "its 'otherwise' changes the last value, and only one that is kept can be imputed"
            )
    return completed


def _impute_rows(
    study: StudySpec,
    cohort: Cohort,
    holes: Mapping[str, np.ndarray],
    predictors: Sequence[str],
    outcomes: Sequence[str],
    rng: np.random.Generator,
    more: Mapping[str, pd.Series],
) -> Cohort:
    """``more`` are predictors that the cohort does not hold."""
    from bayes_gform.cohort.imputation import impute

    history, targets = cohort.history, dict(holes)
    # A value that is there by rule says nothing of the values that the model describes.
    donors = {gate.model.name: ~history.holds(~when_of(gate, cohort)) for gate in _gated(study, cohort, targets)}
    frame = cohort.frame([*targets, *predictors, *outcomes]).assign(**more)
    for model in study.models:
        if model.absorbing and model.name in targets:
            # A later 0 settles the value, and an imputed 1 would contradict it.
            settled = frame[model.name].isna() & (frame[model.name].groupby(history.person).bfill() == 0)
            frame[model.name] = frame[model.name].mask(settled, 0.0)
            targets[model.name] = targets[model.name] & ~settled.to_numpy()
    step = history.step.astype(np.int64)
    completed = impute(frame, history.person, step, targets, [*predictors, *more], outcomes, rng, donors)
    return cohort.with_columns({name: encode(name, completed[name])[0] for name in targets})


def _undecided(study: StudySpec, cohort: Cohort, targets: Mapping[str, np.ndarray]) -> dict[str, str]:
    """The variables imputed row by row whose ``when`` is imputed too, each with the trouble in words.

    Such a level is drawn as if its ``when`` held, and then predicts that it does.
    """
    reasons = {}
    for gate in _gated(study, cohort, targets):
        name, when = gate.model.name, when_of(gate, cohort)
        deciding = [other for other in current_variables(when) if other in targets]
        unknown = targets[name] & np.isnan(cohort.history.value(when))
        if deciding and unknown.any() and not is_carried(gate, cohort):
            reasons[name] = f"'{deciding[0]}', which decides its 'when', is missing with it on {cohort.where(unknown)}"
    return reasons


def _gated(study: StudySpec, cohort: Cohort, names: Collection[str]) -> list[Gate]:
    gates = (gate for gate in build_gates(study, cohort) if gate.model.name in names)
    return [gate for gate in gates if gate.model.when is not None and not gate.model.absorbing]


def _counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} values of {name}" for name, count in counts.items())


def _holes(cohort: Cohort) -> dict[str, np.ndarray]:
    return {name: np.isnan(column) for name, column in cohort.history.columns.items()}


def _repeat_baseline_values(study: StudySpec, cohort: Cohort) -> Cohort:
    """A column without a model keeps its first value in the simulation, so later rows need not repeat it."""
    history, filled = cohort.history, {}
    followed = {*(model.name for model in study.models), *study.simulation.columns}
    for name in sorted(through_derived(study, analysed(study)) & set(history.columns) - followed):
        column = history.columns[name]
        if (empty := np.isnan(column) & (history.step > 0)).any():
            first = history.value(Node("baseline", (var(name),)))
            is_fixed = not np.any((np.abs(column - first) > 0) & (history.step > 0))
            if is_fixed and not np.isnan(first[empty]).all():
                filled[name] = np.where(empty, first, column)
    if not filled:
        return cohort
    return cohort.with_columns(filled).noting(f"Baseline values fill later empty cells of {first_few(list(filled))}.")


def _follow_rules(study: StudySpec, cohort: Cohort, holes: Mapping[str, np.ndarray]) -> Cohort:
    """Where a model does not apply and the data are empty, the value is ``otherwise``, as in the simulation."""
    gates = [gate for gate in build_gates(study, cohort) if gate.model.is_covariate and holes[gate.model.name].any()]
    # Each pass settles at least one more interval, and the usual rules settle them all at once.
    for _ in range(len(cohort.grid) + 1):
        before = cohort
        for gate in gates:
            name = gate.model.name
            column = _ruled_values(cohort, gate, holes[name])
            if not np.array_equal(column, cohort.history.columns[name], equal_nan=True):
                cohort = cohort.with_columns({name: column})
        if cohort is before:
            break
    return cohort


def _ruled_values(cohort: Cohort, gate: Gate, holes: np.ndarray) -> np.ndarray:
    history, variable = cohort.history, var(gate.model.name)
    column, rows = history.columns[gate.model.name], holes & history.holds(gate.ruled)
    if gate.model.starts_observed and gate.model.when is not None:
        # The rule settles an empty first value too, unless it would have to invent a past to carry forward.
        fails = FIRST & ~cohort.scope.number(gate.model.when, f"the model for '{gate.model.name}'")
        known = rewritten(gate.otherwise, lambda node: lag(node.args[0], NA) if node.op == "lag" else node)
        if (unset := np.isnan(column) & history.holds(gate.reached & fails)).any():
            column = np.where(unset, history.value(known), column)
    if gate.otherwise.op == "lag" and gate.otherwise.args[0] is variable:
        column = np.where(rows & history.starts_person, history.value(gate.otherwise), column)
        return column[np.maximum.accumulate(np.where(rows & ~history.starts_person, 0, np.arange(len(column))))]
    return np.where(rows, history.value(gate.otherwise), column)


def needed_holes(study: StudySpec, cohort: Cohort) -> dict[str, np.ndarray]:
    """For each covariate, the empty cells that should hold a value."""
    history = cohort.history
    gates = {gate.model.name: gate for gate in build_gates(study, cohort)}
    names = study.missing.columns or sorted(
        through_derived(study, analysed(study) | names_of(study.data.weights)) & set(history.columns)
    )
    holes = {}
    for name in names:
        rows = np.isnan(history.columns[name]) & (history.step >= 0)
        if (gate := gates.get(name)) is not None:
            if not gate.model.is_covariate or gate.model.at is not None:
                continue
            rows &= history.holds(gate.reached) & ~history.holds(gate.ruled)
            if study.missing.method == "impute" and gate.model.starts_observed:
                # Everyone starts a path, even those who left before this variable's turn in the first interval.
                rows |= np.isnan(history.columns[name]) & (history.step == 0)
            empty_before = np.isnan(history.columns[name]) & (history.step < 0)
            if study.missing.method == "impute" and empty_before.sum() < (history.step < 0).sum():
                rows |= empty_before
        elif name not in study.simulation.columns:
            # Without a model, only the baseline value is used.
            rows &= rows[history.baseline_rows][history.person]
        if rows.any():
            holes[name] = rows
    return holes


def _complete_cases(study: StudySpec, cohort: Cohort) -> Cohort:
    """Leave out those incomplete at baseline, and censor the rest at their first hole.

    To drop someone for a later hole would select on the future: those who live longer have more chances of one.
    """
    holes = needed_holes(study, cohort)
    if not holes:
        return cohort
    history = cohort.history.with_columns({"<hole>": np.any(list(holes.values()), axis=0) * 1.0})
    ever = Node("ever", (var("<hole>"),))
    excluded = history.holds(Node("baseline", (ever,)))
    if excluded.all():
        raise DataError(f"Nobody is complete at baseline in {first_few(list(holes))}. Impute, or leave the column out.")
    censored = history.holds(ever & ~lag(ever)) & ~excluded
    kept = cohort.take(~(excluded | history.holds(ever)))
    kept = replace(kept, warnings=(*kept.warnings, *_discarded_events(study, cohort, kept, censored)))
    return kept.noting(
        f"Complete cases in {first_few(list(holes))}. People left out for a missing baseline value: "
        f"{cohort.people - kept.people:,}. People censored at their first missing value: {int(censored.sum()):,}."
    )


def _discarded_events(study: StudySpec, whole: Cohort, kept: Cohort, censored: np.ndarray) -> list[str]:
    """A value is often missing because the person died before it was measured, and then the risk comes out too low."""
    warnings = []
    for name in (model.name for model in study.models if model.family == "event"):
        lost = int((whole.history.columns[name][censored] == 1).sum())
        expected = censored.sum() * np.mean(kept.history.columns[name][kept.history.step >= 0] == 1)
        if lost > expected + 3 * np.sqrt(expected + 1):
            warnings.append(
                f"Complete cases drops {lost:,} events of '{name}' that are on a row with a missing value, where about "
                f"{expected:,.0f} would be expected. Its risk is probably too low. Carry values forward, or impute."
            )
    return warnings
