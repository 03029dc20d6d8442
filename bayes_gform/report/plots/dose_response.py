"""An outcome against the parameter of a family of regimes, such as a dose or a threshold for starting."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_gform.formulas.syntax import names_in, parse_python
from bayes_gform.report.labels import Labels
from bayes_gform.report.plots import canvas
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View, cell, position
from bayes_gform.report.wording import Outcome, exact, listed, sentence_case, with_minus_signs
from bayes_gform.results.parts import SimulatedRegime
from bayes_gform.runtime.errors import StudyError
from bayes_gform.study.priors import FROM_PYTHON
from bayes_gform.study.regime import NATURAL

_MOST_TICKS = 8
# What a parameter is, where a rule combines it with the variable's natural value.
_CHANGES = {
    "Mult": "Factor applied to {}",
    "Add": "Increase in {}",
    "Sub": "Reduction in {}",
    "max": "Lower limit on {}",
    "min": "Upper limit on {}",
}


@dataclass(frozen=True)
class Sweep:
    """The lines that share an axis. Each has its regimes' names, by the parameter's value."""

    axis: str
    lines: dict[str, dict[float, str]]

    @property
    def is_curve(self) -> bool:
        return any(len(regimes) > 1 for regimes in self.lines.values())


def sweeps(view: View, family: str | None = None, parameter: str | None = None) -> list[Sweep]:
    """A line for each family, and for each value of its other parameters. Those that vary one thing share a sweep."""
    if not view.families:
        raise StudyError("The study has no family of regimes. Give a regime `for`, as in for = { x = [200, 350] }.")
    families = view.families
    if family is not None:
        position(family, list(families), "family of regimes")
        families = {family: families[family]}
    if parameter is not None:
        known = dict.fromkeys(name for members in families.values() for name in members[0].parameters)
        position(parameter, list(known), "parameter")
    stated = {regime["name"]: regime for regime in view.study["regime"]}
    by_axis: dict[str, dict[str, dict[float, str]]] = {}
    for name, members in families.items():
        varied = parameter or _first_varied(members)
        if varied not in members[0].parameters:
            continue
        lines = by_axis.setdefault(parameter_label(stated[name], varied, view.labels), {})
        for member in members:
            lines.setdefault(_line_label(view, member, varied), {})[member.parameters[varied]] = member.name
    return [Sweep(axis, lines) for axis, lines in by_axis.items()]


def _first_varied(members: list[SimulatedRegime]) -> str:
    names = list(members[0].parameters)
    return next((name for name in names if len({member.parameters[name] for member in members}) > 1), names[0])


def _line_label(view: View, member: SimulatedRegime, varied: str) -> str:
    label = view.labels(member.family or "")
    for name, value in member.parameters.items():
        label = label.replace(f"{{{name}}}", name if name == varied else exact(value))
    return label


def parameter_label(regime: Mapping[str, Any], parameter: str, labels: Labels) -> str:
    """Its entry in ``[labels]``, or else what the regime's rules do with it."""
    if parameter in labels.words:
        return labels.heading(parameter)
    rules = (regime, *regime.get("rules", []))
    roles = dict.fromkeys(role for rule in rules for role in _roles(rule, parameter, labels))
    return sentence_case(listed(roles)) if roles else parameter


def _roles(rule: Mapping[str, Any], parameter: str, labels: Labels) -> Iterator[str]:
    uses = [(name, text, "set") for name, text in rule.get("set", {}).items() if not text.startswith(FROM_PYTHON)]
    uses += [(rule.get("initiate"), rule[key], key) for key in ("when", "grace") if key in rule]
    for variable, text, key in uses:
        tree = parse_python(text)
        if parameter not in names_in(tree):
            continue
        compared = _compared_with(tree, parameter)
        if compared is not None:
            action = "starting" if key == "when" else "setting"
            purpose = "" if variable is None else f" for {action} {labels(variable)}"
            yield f"Threshold of {labels.within(compared)}{purpose}"
        elif isinstance(tree, ast.Name) and key == "grace":
            yield "Grace period (intervals)"
        elif isinstance(tree, ast.Name) and key == "set":
            yield f"Assigned {labels(variable)}"
        elif key == "set" and (change := _change(tree, variable, parameter)):
            yield change.format(labels(variable))
        else:
            yield f"Value of {parameter} in {labels.within(text)}"


def _is_name(tree: ast.expr, name: str) -> bool:
    return isinstance(tree, ast.Name) and tree.id == name


def _compared_with(tree: ast.expr, parameter: str) -> str | None:
    """The other side of the first inequality that has the parameter alone on one side."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.Compare):
            continue
        sides = [node.left, *node.comparators]
        for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
            is_inequality = isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
            if is_inequality and _is_name(right, parameter):
                return ast.unparse(left)
            if is_inequality and _is_name(left, parameter):
                return ast.unparse(right)
    return None


def _change(tree: ast.expr, variable: str, parameter: str) -> str | None:
    if isinstance(tree, ast.BinOp):
        operation = type(tree.op).__name__
        operands = [tree.left, tree.right]
    elif isinstance(tree, ast.Call):
        operation = ast.unparse(tree.func)
        operands = tree.args
    else:
        return None
    names = [ast.unparse(operand) for operand in operands]
    if names == [variable, parameter] or (names == [parameter, variable] and operation != "Sub"):
        return _CHANGES.get(operation)
    return None


def curves(
    ax: Axes,
    view: View,
    outcome: Outcome,
    sweep: Sweep,
    group: str = "all",
    time: float | None = None,
    contrast: str | None = None,
) -> Legend:
    if time is None:
        time = view.last_time_of(outcome)
    factor = 1 if contrast == "ratio" else outcome.factor
    legend = {}
    for index, (label, regimes) in enumerate(sweep.lines.items()):
        values = sorted(regimes)
        columns = view.summary(outcome, [regimes[value] for value in values], [group], [time], contrast)
        row = canvas.scaled(cell(columns, slice(None), 0, 0), factor)
        style = canvas.series_style(index, len(sweep.lines))
        legend[label] = canvas.curve(ax, np.array(values), row, style, len(sweep.lines) <= canvas.MOST_BANDS)
    ticks = sorted({value for regimes in sweep.lines.values() for value in regimes})
    if len(ticks) <= _MOST_TICKS:
        ax.set_xticks(ticks, [with_minus_signs(exact(tick)) for tick in ticks])
    if contrast is None:
        natural = view.summary(outcome, [NATURAL], [group], [time])["estimate"].item() * factor
        legend[view.regime(NATURAL)] = ax.axhline(natural, color=canvas.INK, linestyle=":", linewidth=1.4)
    else:
        canvas.mark_null(ax, contrast)
        legend = {f"{label} vs {view.regime(view.reference)}": line for label, line in legend.items()}
    canvas.label_axes(ax, sweep.axis, view.value_label(outcome, contrast, time))
    return legend
