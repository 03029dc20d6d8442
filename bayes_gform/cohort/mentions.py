"""Which columns a study mentions, so that no others are read."""

from bayes_gform.formulas.grammar import parse_terms
from bayes_gform.formulas.syntax import names_in, parse_expression
from bayes_gform.study.priors import FROM_PYTHON
from bayes_gform.study.regime import Rule, function_inputs
from bayes_gform.study.spec import StudySpec


def names_of(*expressions: str | None) -> set[str]:
    return {name for text in expressions if text is not None for name in names_in(parse_expression(text))}


def mentioned(study: StudySpec) -> set[str]:
    data = study.data
    names = {data.id, data.time, data.origin, study.missing.set_column, *(data.measurements or ())}
    names |= names_of(data.keep, data.until, data.exit, data.weights, *data.columns.values(), *study.derived.values())
    names |= {*study.missing.carry, *(study.missing.columns or ())}
    for model in study.models:
        if model.misclassification is not None:
            names.add(model.misclassification.validated)
        if model.dead is not None:
            names.add(model.dead.traced)
    return {name for name in names | analysed(study) if name is not None}


def analysed(study: StudySpec) -> set[str]:
    """The names in models, regimes, measures and groups."""
    names = {*study.simulation.columns} | names_of(*study.simulation.columns.values(), *study.report.groups.values())
    names |= names_of(*(measure.expression for measure in study.measures))
    for model in study.models:
        names |= {model.name} | model.parsed.terms.names | names_of(model.when, model.otherwise, model.by)
        if model.missing is not None:
            names |= parse_terms(model.missing.formula).names
        if model.dead is not None:
            names |= parse_terms(model.dead.formula or "1").names | names_of(model.dead.by)
    for regime in study.regimes:
        names |= set().union(*map(_in_rule, (regime, *regime.rules))) - set(regime.for_)
    return names


def _in_rule(rule: Rule) -> set[str]:
    names = set(rule.targets) | names_of(rule.when)
    for value in rule.set.values():
        if callable(value):
            names |= set(function_inputs(value))
        elif not value.startswith(FROM_PYTHON):
            names |= names_of(value)
    return names


def through_derived(study: StudySpec, names: set[str]) -> set[str]:
    """The names, with all that the derived ones among them rest on."""
    while (wider := names | names_of(*(study.derived.get(name) for name in names))) != names:
        names = wider
    return names
