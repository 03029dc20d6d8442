"""What the report leads with, and which ratios mean something."""

import re

import numpy as np

from bayes_gform.estimators.g_formula.estimands import Estimands
from bayes_gform.formulas.nodes import var
from bayes_gform.results.parts import Headline
from bayes_gform.runtime.errors import StudyError, suggest

_REMAINDER = re.compile(r"0|no|false|(all )?others?\b.*|non-.*", re.IGNORECASE)


def headline(estimands: Estimands) -> Headline:
    answer = estimands.problem.study.report.answer
    timeline = estimands.timeline
    reference = estimands.regimes[estimands.reference]
    times = {f"{time:.10g}": time for time in timeline.times[timeline.reported].tolist()}
    time = None if answer.time is None else f"{answer.time:.10g}"
    choices = [
        ("variable", answer.variable, [quantity.variable for quantity in estimands.quantities]),
        ("regime", answer.regime, [strategy.name for strategy in estimands.strategies]),
        ("time", time, list(times)),
        ("group", answer.group, [group.label for group in estimands.groups]),
    ]
    for key, chosen, known in choices:
        if chosen is not None and chosen not in known:
            raise StudyError(f"In [report] answer, the {key} '{chosen}' is not reported.{suggest(chosen, known)}")
    return Headline(
        variable=answer.variable or _cause_of_interest(estimands),
        regime=None if answer.regime == reference else answer.regime,
        time=None if time is None else times[time],
        group=answer.group,
    )


def _cause_of_interest(estimands: Estimands) -> str | None:
    """Where the chief outcome is an event, and the study sets one of its causes against all the others."""
    study = estimands.problem.study
    if not study.events or any(model.at for model in study.models):
        return None
    event = study.events[-1]
    for model in study.models:
        if model.of == event and model.misclassification and model.misclassification.cause:
            return f"{event}:{model.misclassification.cause}"
    risks = [quantity.variable for quantity in estimands.quantities if quantity.measure == "risk"]
    causes = [name.removeprefix(f"{event}:") for name in risks if name.startswith(f"{event}:")]
    named = [cause for cause in causes if not _REMAINDER.fullmatch(cause)]
    return f"{event}:{named[0]}" if len(named) == 1 and len(causes) > 1 else None


def signed_quantities(estimands: Estimands, values: np.ndarray) -> tuple[str, ...]:
    """Those that are negative in the data or in the mean, or whose interval for everyone reaches below 0.

    ``values`` are by draw, quantity, regime, group and time.
    """
    study = estimands.problem.study
    cohort = estimands.problem.cohort
    nodes = {model.name: var(model.name) for model in study.models if model.is_covariate}
    for measure in study.measures:
        if measure.expression is not None and measure.kind != "ever":
            nodes[measure.name] = cohort.scope.number(measure.expression, measure.name)
    reported = np.isin(estimands.timeline.kept, estimands.timeline.reported)
    signed = []
    for place, quantity in enumerate(estimands.quantities):
        if quantity.variable not in nodes:
            continue
        is_negative_in_data = (cohort.history.value(nodes[quantity.variable]) < 0).any()
        is_negative = (values[:, place].mean(axis=0) < -1e-12).any()
        share_negative = (values[:, place, :, 0][..., reported] < -1e-12).mean(axis=0)
        if is_negative_in_data or is_negative or (share_negative > (1 - study.report.level) / 2).any():
            signed.append(quantity.variable)
    return tuple(signed)
