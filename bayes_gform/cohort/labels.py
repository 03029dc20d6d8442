"""Finds the keys of ``[labels]`` that name nothing."""

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.runtime.errors import suggest
from bayes_gform.study.spec import StudySpec


def unknown_labels(study: StudySpec, cohort: Cohort) -> list[str]:
    """Notes, since a stray label changes no number. A cause or a level is named as in ``death:aids``."""
    if not study.labels:
        return []
    scope = cohort.scope
    known = [name for name in (*scope.values, *scope.derived, *scope.others) if not name.startswith("<")]
    known += [*(measure.name for measure in study.measures), *study.report.groups]
    known += [variable.name for variable in study.unmeasured]
    known += [*(regime.name for regime in study.regimes), *(strategy.name for strategy in study.strategies)]
    known += [parameter for strategy in study.strategies for parameter, _ in strategy.parameters]
    known += [name for grid in study.sensitivities for name in (grid.name, *grid.vary)]
    modelled = {model.name for model in study.models}
    return [
        f"[labels] names '{name}', which is not a column, a measure, a regime or a group.{suggest(name, known)}"
        for name in study.labels
        if name not in known and name.partition(":")[0] not in modelled
    ]
