"""One contrast across a grid of assumptions.

Only the regressions that an assumption touches are fitted again. Assumptions about causes and about the lost do not
change the paths either, so all the grid's points are then tallied along the same paths, in one simulation.
"""

import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.diagnostics.sampler import sampler_warnings
from bayes_gform.errors import GformError, StudyError, suggest
from bayes_gform.families.regression import Regression
from bayes_gform.formulas.nodes import Node, rebuild, walk
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.problem import Problem
from bayes_gform.inference.samplers import Sampling
from bayes_gform.progress import bar
from bayes_gform.repeats.checkpoints import Checkpoints, Part
from bayes_gform.repeats.imputations import fit_problem
from bayes_gform.results.assembling import block_table
from bayes_gform.results.summary import Layers
from bayes_gform.simulation.course import Course
from bayes_gform.simulation.draws import DrawSource, simulate_point, simulate_posterior
from bayes_gform.simulation.outcomes import Quantity
from bayes_gform.simulation.simulator import Plan, Simulator, study_tallies
from bayes_gform.study.model import Model
from bayes_gform.study.outputs import Sensitivity
from bayes_gform.study.priors import as_written
from bayes_gform.study.regime import NATURAL
from bayes_gform.study.spec import StudySpec
from bayes_gform.workers import Workers

_POINTS_A_PASS = 36


@dataclass(frozen=True)
class Target:
    """The contrast that a grid follows, with the study's defaults filled in."""

    contrast: str
    measure: str
    variable: str
    regime: str
    reference: str
    group: str
    time: float


def find_target(simulator: Simulator, grid: Sensitivity) -> Target:
    study, reference = simulator.problem.study, simulator.regimes[simulator.reference]
    others = [name for name in simulator.regimes if name != reference]
    if not others:
        raise StudyError(f"The sensitivity analysis '{grid.name}' follows a contrast, so the study needs a regime.")
    measures = {quantity.variable: quantity.measure for quantity in simulator.quantities}
    varied = [model for model in study.models if any(_split(study, path)[0] == model.name for path in grid.vary)]
    of_interest = [
        f"{m.of}:{m.misclassification.cause}" for m in varied if m.misclassification and m.misclassification.cause
    ]
    of_interest += [name for m in varied for name in measures if name.startswith(f"{m.of}:")]
    of_interest += [m.dead.event for m in varied if m.dead]
    variable = grid.variable or next((name for name in of_interest if name in measures), next(iter(measures)))
    regime = grid.regime or next((name for name in others if name != NATURAL), others[0])
    times = simulator.timeline.times
    time = times[simulator.timeline.reported[-1]] if grid.time is None else grid.time
    choices = {
        "variable": (variable, list(measures)),
        "regime": (regime, others),
        "group": (grid.group, [each.label for each in simulator.groups]),
    }
    for key, (name, known) in (choices | {"time": (f"{time:g}", [f"{each:g}" for each in times])}).items():
        if name not in known:
            raise StudyError(
                f"In the sensitivity analysis '{grid.name}', {key} cannot be '{name}'.{suggest(name, known)}"
            )
    return Target(grid.contrast, measures[variable], variable, regime, reference, grid.group, float(time))


def _split(study: StudySpec, path: str) -> tuple[str, list[str]]:
    names = sorted((model.name for model in study.models), key=len, reverse=True)
    for name in (name for name in names if path.startswith(f"{name}.")):
        return name, path[len(name) + 1 :].split(".", 1 if path[len(name) + 1 :].startswith("term_priors.") else 2)
    raise StudyError(
        f"'{path}' must be a modelled variable and then its keys, as in \"cause.misclassification.specificity\"."
        f"{suggest(path.split('.')[0], names)}"
    )


def _with_value(table: Any, keys: Sequence[str], value: Any) -> Any:
    if not keys:
        return value
    entries = dict(table) if isinstance(table, Mapping) or hasattr(table, "model_dump") else {}
    return entries | {keys[0]: _with_value(entries.get(keys[0]), keys[1:], value)}


def varied_study(study: StudySpec, values: Mapping[str, Any]) -> StudySpec:
    keys_of: dict[str, Any] = {model.name: model for model in study.models}
    for path, value in values.items():
        name, keys = _split(study, path)
        keys_of[name] = _with_value(keys_of[name], keys, value)
    return study.replace(models=[each if isinstance(each, Model) else Model(**each) for each in keys_of.values()])


def grid_points(problem: Problem, grid: Sensitivity) -> list[tuple[dict[str, Any], Problem | str]]:
    """Each point's values, with its problem or with the reason why its assumptions cannot hold."""
    points: list[tuple[dict[str, Any], Problem | str]] = []
    for combination in itertools.product(*grid.vary.values()):
        values = dict(zip(grid.vary, combination, strict=True))
        try:
            points.append((values, problem.restated(varied_study(problem.study, values))))
        except GformError as error:
            points.append((values, str(error)))
    if all(isinstance(point, str) for _, point in points):
        raise StudyError(f"No point of the sensitivity analysis '{grid.name}' can be fitted. The first: {points[0][1]}")
    return points


def _definition(regression: Regression) -> tuple[Any, ...]:
    likelihood = regression.likelihood
    return regression.predictors, regression.rows, regression.responses, type(likelihood), vars(likelihood)


def _refit(shared: tuple[Problem, Sampling, Sequence[Problem]], index: int) -> Part:
    base, sampling, problem = shared[0], shared[1], shared[2][index]
    fitted = [_definition(regression) for regression in base.regressions]
    changed = [regression for regression in problem.regressions if _definition(regression) not in fitted]
    draws, notes, failed = {}, [warning for warning in problem.warnings if warning not in base.warnings], False
    try:
        if changed:
            posterior = fit_problem(problem, sampling, Workers(1), regressions=changed)
            draws = {key: values for key, values in posterior.coefficients().items() if key in problem.predictors}
            notes += sampler_warnings(block_table(posterior))
    except GformError as error:
        notes, failed = [str(error)], True
    about = json.dumps({"keys": list(draws), "note": " ".join(notes), "failed": failed})
    return {"about": np.array(about)} | {str(place): values for place, values in enumerate(draws.values())}


def _renamer(keys: Mapping[str, str]) -> Callable[[Node], Node]:
    def rename(root: Node) -> Node:
        done: dict[Node, Node] = {}
        for node in walk([root]):
            args = [done[arg] for arg in node.args]
            done[node] = (
                Node(node.op, tuple(args), keys.get(node.value, node.value))
                if node.op == "predictor"
                else rebuild(node, args)
            )
        return done[root]

    return rename


class _GridSimulator(Simulator):
    """Tallies one quantity for each of several problems that differ only in how follow-up ends."""

    def __init__(self, problems: Sequence[Problem], renamed: Sequence[Mapping[str, str]], target: Target) -> None:
        self.variants, self.target = list(zip(problems, renamed, strict=True)), target
        study = problems[0].study
        groups = {label: text for label, text in study.report.groups.items() if target.group.startswith(label)}
        narrowed = study.replace(report={"times": [target.time], "groups": groups})
        strategies = [each for each in study.strategies if each.name in (target.regime, target.reference)]
        super().__init__(replace(problems[0], study=narrowed), strategies, target.reference)

    def coefficient_widths(self) -> dict[str, int]:
        return {
            keys.get(key, key): len(each.labels)
            for problem, keys in self.variants
            for key, each in problem.predictors.items()
        }

    def plan(self, course: Course) -> Plan:
        tallies = {}
        for number, (problem, keys) in enumerate(self.variants):
            found, _ = study_tallies(course, problem.families, relabel=_renamer(keys))
            quantity = next(each for each in found if each.variable == self.target.variable)
            tallies[Quantity(quantity.measure, str(number), q=quantity.q)] = found[quantity]
        return Plan(self.assemble(course, list(tallies.values())), tallies, {})


def _simulate(
    points: Sequence[tuple[Problem, Part]],
    posterior: Posterior,
    target: Target,
    simulations: int | None,
    workers: Workers,
    progress: bool,
) -> Part:
    coefficients, renamed = posterior.coefficients(), []
    for number, (_, part) in enumerate(points):
        keys = json.loads(str(part["about"]))["keys"]
        renamed.append({key: key if len(points) == 1 else f"{key} at point {number}" for key in keys})
        coefficients |= {renamed[-1][key]: part[str(place)] for place, key in enumerate(keys)}
    simulator = _GridSimulator([problem for problem, _ in points], renamed, target)
    source = DrawSource(simulator, coefficients, posterior.set_of_draw, simulator.problem.seed, not posterior.is_point)
    simulated = (simulate_point if posterior.is_point else simulate_posterior)(source, simulations, workers, progress)
    arrays = {"estimates": simulated.curves.values, "noise_base": simulated.noise_base.values}
    arrays["noisy"] = simulated.noise_base.values + simulated.noise.values
    group = [each.label for each in simulator.groups].index(target.group)
    time = np.searchsorted(simulator.timeline.kept, simulator.timeline.reported[0])
    layers = Layers(arrays, simulator.problem.study.report.level, posterior.is_point).map(
        lambda values: values[..., group, time]
    )
    own, base = 1 - simulator.reference, simulator.reference
    compare = np.divide if target.contrast == "ratio" else np.subtract
    sides = layers.columns()["estimate"]
    columns = layers.map(lambda values: compare(values[..., own], values[..., base])).columns()
    return columns | {"under_regime": sides[:, own], "under_reference": sides[:, base]}


def run_grid(
    problem: Problem,
    posterior: Posterior,
    sampling: Sampling,
    grid: Sensitivity,
    simulations: int | None,
    workers: Workers,
    folder: Path | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """One row a point. A point whose assumptions the data contradict has no estimate, and a note that says why."""
    target = find_target(Simulator(problem, problem.study.strategies, problem.study.reference), grid)
    points = grid_points(problem, grid)
    rows = [{"sensitivity": grid.name, **as_written(values), **vars(target)} for values, _ in points]
    notes = {index: point for index, (_, point) in enumerate(points) if isinstance(point, str)}
    problems = {index: point for index, (_, point) in enumerate(points) if isinstance(point, Problem)}
    checkpoints = Checkpoints(folder, problem, grid.model_dump(), sampling, simulations)
    shared, ready = (problem, sampling, list(problems.values())), {}
    names = {f"point-{index}": place for place, index in enumerate(problems)}
    is_long = sampling.method == "nuts" and len(names) > 8 and len(problem.cohort.history) > 5000
    with bar(f"Refitting {len(names)} points of '{grid.name}'", len(names), progress) as advance:
        parts = checkpoints.resume(names, lambda left: workers.map(_refit, shared, left, holds_interpreter=is_long))
        for index, part in zip(problems, parts, strict=True):
            about = json.loads(str(part["about"]))
            notes[index] = about["note"]
            ready |= {} if about["failed"] else {index: (problems[index], part)}
            advance(1)
    varied = {_split(problem.study, path)[0] for path in grid.vary}
    size = 1 if any(model.is_covariate for model in problem.study.models if model.name in varied) else _POINTS_A_PASS
    passes = {f"pass-{start}": list(ready)[start : start + size] for start in range(0, len(ready), size)}
    simulated = checkpoints.resume(
        passes,
        lambda left: (
            _simulate([ready[index] for index in each], posterior, target, simulations, workers, progress)
            for each in left
        ),
    )
    for indices, columns in zip(passes.values(), simulated, strict=True):
        for place, index in enumerate(indices):
            rows[index] |= {name: float(values[place]) for name, values in columns.items()}
    columns_in_order = [*vars(target), "estimate", "sd", "lower", "upper", "mcse", "under_regime", "under_reference"]
    table = pd.DataFrame(rows, columns=["sensitivity", *grid.vary, *columns_in_order])
    return table.assign(note=[notes[index] for index in range(len(rows))])
