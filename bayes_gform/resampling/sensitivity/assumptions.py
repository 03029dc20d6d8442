"""From the paths that a grid varies, such as ``data.gap`` or ``death.prior``, to the study at one point."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_gform.results.parts import Assumption
from bayes_gform.runtime.errors import StudyError, suggest
from bayes_gform.study.base import Spec
from bayes_gform.study.model import Model
from bayes_gform.study.sensitivity import Sensitivity
from bayes_gform.study.spec import StudySpec
from bayes_gform.study.unmeasured import Unmeasured

DATA_SECTIONS = ("data", "missing", "derived")
"""The sections of a study that decide its cohort."""

LEFT_OUT = "none"
"""TOML has no null, so this value stands for a study without the key."""

# The keys of these tables are the user's own names, which may hold dots.
_NAMED_TABLES = {
    "model": (
        "term_priors",
        "missing.odds_ratio",
        "dead.probability",
        "misclassification.sensitivity",
        "misclassification.specificity",
    ),
    "unmeasured": ("effects",),
    "data": ("columns", "pick", "repeated"),
    "missing": ("carry", "shift"),
}


def _keys(part: str, rest: str) -> list[str]:
    if part == "derived":
        return [rest]
    for table in (table for table in _NAMED_TABLES[part] if rest.startswith(f"{table}.")):
        return [*table.split("."), rest[len(table) + 1 :]]
    return rest.split(".", 2)


def _split(study: StudySpec, path: str) -> tuple[Model | Unmeasured | str, list[str]]:
    """The part of the study that a path leads into, and the keys within it. A variable's name comes first."""
    for variable in (each for each in study.unmeasured if path.startswith(f"{each.name}.")):
        keys = _keys("unmeasured", path[len(variable.name) + 1 :])
        if keys[0] in Unmeasured.model_fields:
            return variable, keys
    for model in sorted(study.models, key=lambda model: len(model.name), reverse=True):
        if path.startswith(f"{model.name}."):
            keys = _keys("model", path[len(model.name) + 1 :])
            if model.name not in DATA_SECTIONS or keys[0] in Model.model_fields:
                return model, keys
    section, _, rest = path.partition(".")
    if section in DATA_SECTIONS and rest:
        return section, _keys(section, rest)
    if section in (unmeasured := [each.name for each in study.unmeasured]):
        raise StudyError(f'In "{path}", a grid can vary "{section}.prevalence" or "{section}.effects.VARIABLE".')
    raise StudyError(
        f"'{path}' must be a modelled variable and then its keys, as in \"cause.misclassification.specificity\", or a "
        'key of [data], [missing] or [derived], as in "data.gap".'
        f"{suggest(section, [*(model.name for model in study.models), *unmeasured, *DATA_SECTIONS])}"
    )


def assumption_at(study: StudySpec, path: str) -> Assumption:
    part, keys = _split(study, path)
    if isinstance(part, str):
        return Assumption(path=path, section=part, keys=tuple(keys))
    section = "model" if isinstance(part, Model) else "unmeasured"
    return Assumption(path=path, section=section, name=part.name, keys=tuple(keys))


def varied_models(study: StudySpec, grid: Sensitivity) -> list[Model]:
    """The models whose keys the grid varies. A path that no grid can vary is refused."""
    names = set()
    for path in grid.vary:
        part, keys = _split(study, path)
        if isinstance(part, Unmeasured):
            names |= {*part.effects, *keys[1:]}
        elif isinstance(part, Model):
            if keys[0] == "learner":
                # Beside a posterior's draws, a learner's own uncertainty would be left out of the grid's intervals.
                raise StudyError(f"A grid cannot vary '{path}'. Fit a study with each learner, and bootstrap it.")
            names.add(part.name)
        elif path == "data.file":
            raise StudyError("A grid cannot vary 'data.file': every point reads the same data. Run the study on each.")
        elif part == "derived" and keys[0] not in study.derived:
            raise StudyError(f"In '{path}', '{keys[0]}' is not in [derived].{suggest(keys[0], study.derived)}")
    return [model for model in study.models if model.name in names]


def varied_effect(study: StudySpec, path: str) -> tuple[Unmeasured, str] | None:
    """The unmeasured variable and the model, if the path is that of an effect."""
    part, keys = _split(study, path)
    return (part, keys[1]) if isinstance(part, Unmeasured) and keys[0] == "effects" and len(keys) == 2 else None


def varies_unmeasured(study: StudySpec, grid: Sensitivity) -> bool:
    return any(isinstance(_split(study, path)[0], Unmeasured) for path in grid.vary)


def _with_value(table: Any, keys: Sequence[str], value: Any) -> Any:
    if not keys:
        return value
    entries = dict(table) if isinstance(table, Mapping | Spec) else {}
    if len(keys) == 1 and (value is None or (isinstance(value, str) and value == LEFT_OUT)):
        if isinstance(table, Spec) and keys[0] not in entries:
            raise StudyError(f"Unknown key '{keys[0]}'.{suggest(keys[0], entries)}")
        return {key: item for key, item in entries.items() if key != keys[0]}
    return entries | {keys[0]: _with_value(entries.get(keys[0]), keys[1:], value)}


def varied_study(study: StudySpec, values: Mapping[str, Any]) -> StudySpec:
    models: dict[str, Any] = {model.name: model for model in study.models}
    unmeasured: dict[str, Any] = {variable.name: variable for variable in study.unmeasured}
    sections = {section: getattr(study, section) for section in DATA_SECTIONS}
    for path, value in values.items():
        part, keys = _split(study, path)
        name = part if isinstance(part, str) else part.name
        tables = sections if isinstance(part, str) else models if isinstance(part, Model) else unmeasured
        tables[name] = _with_value(tables[name], keys, value)
    restated = [each if isinstance(each, Model) else Model(**each) for each in models.values()]
    return study.replace(models=restated, unmeasured=list(unmeasured.values()), **sections)
