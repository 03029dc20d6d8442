"""A study's regimes and its assumptions about unrecorded values, in words, from the study file's keys."""

from collections.abc import Callable, Mapping
from typing import Any

from bayes_gform.report.labels import Labels
from bayes_gform.report.tables import PageTable
from bayes_gform.report.wording import exact, listed
from bayes_gform.study.families import entry_of

Keys = Mapping[str, Any]

_SCHEDULES = {
    "natural": "at the observed rate until then",
    "uniform": "with starts spread evenly over that period",
    "end": "waiting until its end",
}
_TRIGGERS = {
    "first": "",
    "current": "; nobody starts early unless the condition holds at the time",
    "sustained": "; the clock restarts whenever the condition fails",
}
_MODEL_KEYS = ("link", "learner", "when", "otherwise", "by", "absorbing", "first", "at", "of", "lower", "upper", "clip")


def _span(rule: Keys, labels: Labels) -> str:
    """With a space before it."""
    if "stop" in rule and rule.get("start") == rule["stop"]:
        return f" at {labels.at(rule['stop'])}"
    ends = (("start", "from"), ("stop", "through"))
    return "".join(f" {word} {labels.at(rule[key])}" for key, word in ends if key in rule)


def _rule(rule: Keys, labels: Labels) -> list[str]:
    span = _span(rule, labels)
    parts = []
    if assigned := [f"{labels(name)} to {labels.within(value)}" for name, value in rule.get("set", {}).items()]:
        condition = f" when {labels.within(rule['when'])}" if "when" in rule and "initiate" not in rule else ""
        parts.append(f"set {listed(assigned)}{condition}{span}")
    if "initiate" in rule:
        start = f"start {labels(rule['initiate'])}"
        is_unconditional = rule["when"].strip() in ("1", "True")
        if not is_unconditional:
            start += f" once {labels.within(rule['when'])}, and not before"
        start += span
        if "grace" in rule:
            grace = f"{rule['grace']} interval{'s' * (rule['grace'] != '1')}"
            start += f", within a grace period of {grace}, {_SCHEDULES[rule.get('schedule', 'natural')]}"
            start += _TRIGGERS[rule.get("trigger", "first")]
        parts.append(start)
    return parts


def regimes_table(study: Keys) -> PageTable:
    labels = Labels.of(study)
    rows = [[labels("natural"), "treatment as it was given in the data"]]
    for regime in study.get("regime", []):
        parts = [part for rule in (regime, *regime.get("rules", [])) for part in _rule(rule, labels)]
        parts += [f"prevent {listed(map(labels, regime['prevent']))}"] if regime.get("prevent") else []
        parts += [f"for {name} = {', '.join(map(exact, values))}" for name, values in regime.get("for", {}).items()]
        rows.append([labels(regime["name"]), "; ".join(parts)])
    against = f"Contrasts are against {labels(study.get('reference', 'natural'))}."
    return PageTable("Regimes", ["Regime", "Rule"], rows, 2, [against])


def definitions_table(study: Keys) -> PageTable:
    """The names that formulas and tables use, beyond the data's own columns."""
    data = study["data"]
    keys = ("keep", "until", "entry", "exit", "weights", "sampling_weights", "cluster")
    rows = [[key, "rows or weights", data[key]] for key in keys if key in data]
    sections = {
        "computed column": data.get("columns", {}),
        "derived variable": study.get("derived", {}),
        "simulated column": study.get("simulation", {}).get("columns", {}),
        "group": study.get("report", {}).get("groups", {}),
        "label": study.get("labels", {}),
    }
    rows += [[name, kind, text] for kind, section in sections.items() for name, text in section.items()]
    for measure in study.get("measure", []):
        rows.append([measure["name"], "measure", settings({key: measure[key] for key in measure if key != "name"})])
    return PageTable("Definitions", ["Name", "Kind", "Definition"], rows, 3)


def settings(keys: Keys) -> str:
    def written(value: Any) -> str:
        return str(value).lower() if isinstance(value, bool) else exact(value)

    return "; ".join(f"{key}: {written(value)}" for key, value in keys.items())


def model_settings(model: Keys) -> str:
    return settings({key: model[key] for key in _MODEL_KEYS if key in model})


def _held(value: Any) -> str:
    if value is None:
        return "learned from the data"
    if isinstance(value, Mapping):
        return listed(f"{_held(each)} for {label}" for label, each in value.items())
    return f"given the prior {value}" if isinstance(value, str) else f"fixed at {exact(value)}"


def _causes(model: Keys, label: Callable[[str], str]) -> list[str]:
    start, ratios = f"Causes of {label(model['of'])}", (model.get("missing") or {}).get("odds_ratio")
    if ratios:
        given = f", given {model['missing']['formula']}" if "formula" in model["missing"] else ""
        lines = [
            f"{start} may be missing because of the cause itself. The odds ratio of going unrecorded is "
            f"{_held(ratios)}{given}."
        ]
    else:
        lines = [f"{start} that were not recorded are missing at random, given the terms of the cause model."]
    if (errors := model.get("misclassification")) is None:
        return [*lines, f"{start} that were recorded are correct."]
    if "matrix" in errors:
        rows = _shares(errors["matrix"])
        firmness = f"a prior of concentration {exact(errors['concentration'])} on " if "concentration" in errors else ""
        rates = f"True causes are recorded according to {firmness}these shares: {rows}."
    elif "cause" in errors:
        sensitivity, specificity = (_held(errors.get(key)) for key in ("sensitivity", "specificity"))
        rates = f"For the cause '{errors['cause']}', sensitivity is {sensitivity} and specificity is {specificity}."
    else:
        rates = "The rates of error are learned from the data."
    validated = f" The true causes in '{errors['validated']}' inform them." if "validated" in errors else ""
    whose = f"rates that differ by {label(errors['by'])}" if "by" in errors else "the same rates for everyone"
    return [*lines, f"{start} may be misclassified, at {whose}. {rates}{validated}"]


def _shares(matrix: Keys) -> str:
    """A confusion matrix, or one for each group."""
    return "; ".join(
        f"in the group {name}, {_shares(row)}"
        if any(isinstance(each, Mapping) for each in row.values())
        else f"{name} as {listed(f'{seen} {exact(share)}' for seen, share in row.items())}"
        for name, row in matrix.items()
    )


def _unmeasured(models: list[dict[str, Any]], label: Callable[[str], str]) -> list[str]:
    effects: dict[str, list[tuple[str, Keys]]] = {}
    for model in models:
        for each in model.get("unmeasured", ()):
            effects.setdefault(each["name"], []).append((label(model["name"]), each))
    lines = []
    for name, entered in effects.items():
        model_name, first = entered[0]
        if first["is_own_level"]:
            lines.append(
                f"Each person has their own level in the model for {model_name}: a normal random intercept, which a "
                "simulated history draws once and keeps."
            )
            continue
        prevalence = first["prevalence"]
        kind = "standard normal" if prevalence is None else f"binary, with its prevalence {_held(prevalence)}"
        each_effect = (
            f"{_held(None if e['effect'] == 'learned' else e['effect'])} for {model}" for model, e in entered
        )
        lines.append(
            f"The unmeasured variable {label(name)} has one value for each person, independent of the baseline "
            f"covariates, and is {kind}. Its coefficient is {listed(each_effect)}. It is summed out of the likelihood, "
            "and a simulated history draws its own value and keeps it under every regime."
        )
    return lines


def _lost(name: str, dead: Keys, label: Callable[[str], str]) -> str:
    held = _held(dead.get("probability"))
    if dead.get("probability") == "ratio":
        spread = exact(dead.get("spread", 0.5))
        held = f"centred on a function of the ratio of lost to dead, with an error of SD {spread} on the logit scale"
    line = f"Some of those censored by '{label(name)}' had an unrecorded {label(dead['event'])} in that interval. "
    line += f"Its probability is {held}"
    line += f", by {label(dead['by'])}" if "by" in dead else ""
    line += f", and depends on {dead['formula']}" if "formula" in dead else ""
    if "traced" in dead:
        return f"{line}. Those traced ('{dead['traced']}') are taken to be like the rest of the lost."
    return f"{line}. Nobody was traced, so the data cannot check this."


def latent_assumptions(models: list[dict[str, Any]], label: Callable[[str], str] = str) -> list[str]:
    """``models`` have their ``name`` beside their keys."""
    lines = []
    for model in models:
        if entry_of(model["family"]).role == "cause":
            lines += _causes(model, label)
        lines += [_lost(model["name"], model["dead"], label)] if "dead" in model else []
    return [*lines, *_unmeasured(models, label)]
