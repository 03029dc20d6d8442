"""What a sensitivity grid varies, in words, in place of a path such as ``lost.dead.probability``."""

from collections.abc import Mapping
from typing import Any

from bayes_gform.formulas.grammar import parse_formula
from bayes_gform.report.labels import Labels
from bayes_gform.report.wording import exact, sentence_case
from bayes_gform.resampling.sensitivity.assumptions import LEFT_OUT
from bayes_gform.results.parts import Assumption
from bayes_gform.study.families import entry_of

# By section and keys. {name} is the model's or the unmeasured variable's, and {key} the user's own name after the keys.
_WORDS = {
    ("model", "misclassification", "sensitivity"): "Sensitivity of the recorded cause",
    ("model", "misclassification", "specificity"): "Specificity of the recorded cause",
    ("model", "misclassification", "sensitivity", "*"): "Sensitivity of the recorded cause, in the group {key}",
    ("model", "misclassification", "specificity", "*"): "Specificity of the recorded cause, in the group {key}",
    ("model", "misclassification", "matrix"): "Shares in which each true cause is recorded",
    ("model", "missing", "odds_ratio", "*"): "Odds ratio of an unrecorded cause, for {key}",
    ("model", "dead", "probability"): "Probability of death among those lost",
    ("model", "dead", "probability", "*"): "Probability of death among those lost, in the group {key}",
    ("model", "prior"): "Prior for the slopes in the model for {name}",
    ("model", "term_priors", "*"): "Prior for {key} in the model for {name}",
    ("model", "when"): "Rows to which the model for {name} applies",
    ("model", "by"): "Strata of the model for {name}",
    ("model", "first"): "First value of {name}",
    ("model", "clip"): "Limits on simulated {name}",
    ("unmeasured", "prevalence"): "Prevalence of {name}",
    ("unmeasured", "effects", "*"): "Effect of {name} on {key}",
    ("data", "keep"): "Eligibility criterion",
    ("data", "until"): "Condition that ends follow-up",
    ("data", "gap"): "Longest gap between visits",
    ("data", "grid"): "Intervals of time",
    ("data", "grid", "step"): "Length of an interval",
    ("data", "carry"): "Intervals for which a measurement is carried forward",
    ("data", "carry", "*"): "Intervals for which {key} is carried forward",
    ("data", "columns", "*"): "Definition of {key}",
    ("data", "pick", "*"): "Value of {key} taken from each interval",
    ("missing", "method"): "Method for missing values",
    ("missing", "sets"): "Number of imputed data sets",
    ("missing", "carry", "*"): "Intervals for which {key} is carried forward",
    ("missing", "shift", "*"): "Shift in imputed {key}",
}
_EXPRESSIONS = [(key,) for key in ("keep", "until", "columns", "weights", "formula", "when", "by")]


def assumption_label(assumption: Assumption, study: Mapping[str, Any], labels: Labels) -> str:
    """The path's own entry in ``[labels]`` comes first."""
    if assumption.path in labels.words or not assumption.keys:
        return labels.heading(assumption.path)
    section = assumption.section
    *table, key = assumption.keys
    name = labels(assumption.name)
    if section == "derived":
        return labels.heading(key) if key in labels.words else sentence_case(key.replace("_", " "))
    words = _WORDS.get((section, *table, key)) or _WORDS.get((section, *table, "*"))
    if words is None:
        setting = sentence_case(" ".join(assumption.keys).replace("_", " "))
        return f"{setting} of the model for {name}" if section == "model" else f"{setting}, under [{section}]"
    label = words.format(name=name, key=labels.words.get(key) or labels.within(key))
    unit = _unit(assumption, study, labels)
    return f"{label} ({unit})" if unit else label


def _unit(assumption: Assumption, study: Mapping[str, Any], labels: Labels) -> str | None:
    if assumption.path in ("data.gap", "data.grid.step"):
        return labels.unit and f"{labels.unit}s"
    if assumption.section != "unmeasured" or assumption.keys[0] != "effects":
        return None
    model = _model(study, assumption.keys[-1])
    links = entry_of(model.get("family", "")).links
    link = model.get("link", links[0] if links else None)
    return "log odds ratio" if link == "logit" else "coefficient"


def _model(study: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    return next((model for model in study["model"] if parse_formula(model["formula"]).response == name), {})


def setting_label(assumption: Assumption, value: Any, labels: Labels) -> Any:
    """One of the grid's values. A number stays a number."""
    if value is None or (isinstance(value, str) and value == LEFT_OUT):
        return "everyone" if assumption.path == "data.keep" else LEFT_OUT
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return value
    is_expression = assumption.section == "derived" or assumption.keys[:1] in _EXPRESSIONS
    return labels.within(value) if is_expression else exact(value)


def main_setting(assumption: Assumption, study: Mapping[str, Any]) -> Any:
    """The value that the study itself states, or None."""
    value: Any = study.get(assumption.section, {})
    if assumption.section == "model":
        value = _model(study, assumption.name)
    elif assumption.section == "unmeasured":
        value = next((variable for variable in value if variable["name"] == assumption.name), {})
    for key in assumption.keys:
        value = value.get(key) if isinstance(value, Mapping) else None
    return value if assumption.keys else None
