"""The nonparametric bootstrap: resample people, impute again, refit and simulate."""

from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayes_gform.errors import FitError, GformError, StudyError
from bayes_gform.inference.naming import Naming
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.samplers import Sampling
from bayes_gform.progress import bar
from bayes_gform.repeats.checkpoints import Checkpoints, Part
from bayes_gform.repeats.imputations import fit_problem
from bayes_gform.repeats.replicates import FittedSet, Replicator
from bayes_gform.results.labelling import curves_dataset, parameter_dataset
from bayes_gform.results.record import Record, without_people
from bayes_gform.simulation.draws import DrawSource, check_size, choose_paths, paths_for, simulate_point
from bayes_gform.simulation.simulator import Curves, Simulator
from bayes_gform.workers import Workers

_PILOT_REPLICATES = 24

Fitted = list[FittedSet] | GformError
Batch = Sequence[tuple[int, Fitted | None]]
"""Replicates' numbers, each with its fit if the pilot has made that already."""


def check_replicates(replicates: int) -> None:
    if not isinstance(replicates, int | np.integer) or not (replicates == 0 or 2 <= replicates <= 1_000_000):
        raise StudyError(f"bootstrap must be 0, or from 2 to 1,000,000 replicates, not {replicates!r}.")


def _fit(replicator: Replicator, number: int) -> Fitted:
    try:
        return replicator.fit(number)
    except GformError as error:
        return error


def _run_batch(replicator: Replicator, task: tuple[Batch, int, int]) -> Part:
    batch, paths, repeat = task
    kept: dict[str, list[Any]] = {name: [] for name in ("values", "hazard_ratios", "coefficients", "separated")}
    failures = []
    for number, fitted in batch:
        try:
            if isinstance(sets := fitted or replicator.fit(number), GformError):
                raise sets
            curves = replicator.curves(sets, paths, repeat)
        except GformError as error:
            failures.append(without_people(str(error)))
            continue
        kept["values"].append(curves.values)
        kept["hazard_ratios"].append(curves.hazard_ratios)
        kept["coefficients"].append(
            np.mean([np.concatenate([*one.draw.coefficients.values()]) for one in sets], axis=0)
        )
        kept["separated"].append(any(one.is_separated for one in sets))
    return {name: np.array(each) for name, each in kept.items()} | {"failures": np.array(failures, dtype=str)}


def _joined(parts: Sequence[Part]) -> dict[str, np.ndarray]:
    joined = {
        name: np.concatenate([part[name] for part in parts if len(part[name])] or [np.zeros(0)]) for name in parts[0]
    }
    if len(joined["values"]) < 2:
        raise FitError(
            f"Fewer than two bootstrap replicates could be fitted. The first failure: {joined['failures'][0]}"
        )
    return joined


def _pilot(replicator: Replicator, replicates: int, workers: Workers) -> tuple[int, bool, dict[int, Fitted]]:
    """The paths for each person, whether the cap came first, and the fits of the replicates that decided it."""
    numbers = range(min(replicates, _PILOT_REPLICATES))
    # A fit holds its people's baseline values, so only those that cost an imputation are worth fetching from afar.
    local = Workers(workers.local_jobs)
    fitter = workers if replicator.problem.imputes else local
    fits = dict(enumerate(fitter.map(_fit, replicator, numbers, holds_interpreter=replicator.problem.imputes)))

    def simulate(paths: int, repeat: int) -> Curves:
        parts = list(local.map(_run_batch, replicator, [([each], paths, repeat) for each in fits.items()]))
        # Repeats are compared row by row, so a replicate that fails keeps its place, as the mean of the others.
        fine = _joined(parts)
        values = [part["values"][0] if len(part["values"]) else fine["values"].mean(axis=0) for part in parts]
        return Curves(np.array(values), fine["hazard_ratios"])

    with np.errstate(divide="ignore", invalid="ignore"):
        return *choose_paths(replicator.simulator, replicates, simulate), fits


def _replicate_all(
    replicator: Replicator,
    replicates: int,
    simulations: int | None,
    workers: Workers,
    folder: Path | None,
    progress: bool,
) -> tuple[dict[str, np.ndarray], int, bool]:
    """Every replicate's arrays, the paths for each person, and whether those were capped."""
    problem, fits = replicator.problem, dict[int, Fitted]()
    checkpoints = Checkpoints(folder, problem, "bootstrap", replicator.method)
    size = 1 if problem.imputes or len(problem.cohort.history) > 100_000 else 12
    with bar(f"Bootstrapping {replicates:,} replicates", replicates, progress) as advance:
        if simulations is not None:
            paths, is_capped = paths_for(replicator.simulator, simulations), False
        elif (chosen := checkpoints.load(f"paths-{replicates}")) is not None:
            paths, is_capped = int(chosen["paths"]), bool(chosen["is_capped"])
        else:
            paths, is_capped, fits = _pilot(replicator, replicates, workers)
            checkpoints.save(f"paths-{replicates}", {"paths": np.array(paths), "is_capped": np.array(is_capped)})

        def compute(batches: Sequence[range]) -> Generator[Part, None, None]:
            ready = [each for each in batches if each[-1] in fits]
            tasks = [([(number, fits[number]) for number in each], paths, 0) for each in ready]
            yield from Workers(workers.local_jobs).map(_run_batch, replicator, tasks)
            rest = [([(number, None) for number in each], paths, 0) for each in batches[len(ready) :]]
            yield from workers.map(_run_batch, replicator, rest, holds_interpreter=True)

        batches = [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]
        parts = []
        for part in checkpoints.resume({f"{each[0]}-{each[-1]}-by-{paths}": each for each in batches}, compute):
            parts.append(part)
            advance(len(part["values"]) + len(part["failures"]))
    return _joined(parts), paths, is_capped


def with_bootstrap(
    record: Record,
    simulator: Simulator,
    posterior: Posterior,
    replicates: int,
    simulations: int | None,
    workers: Workers,
    folder: Path | None = None,
    progress: bool = False,
) -> Record:
    problem, method, replicates = simulator.problem, "mle" if posterior.method == "mle" else "map", int(replicates)
    check_size(simulator, replicates)
    replicator = Replicator(simulator, method)
    joined, paths, is_capped = _replicate_all(replicator, replicates, simulations, workers, folder, progress)
    done, naming = len(joined["values"]), Naming.of(problem)
    columns = np.split(joined["coefficients"], np.cumsum(list(simulator.widths.values()))[:-1], axis=1)
    parameters = {
        key: replace(posterior.parameters[key], values=values)
        for key, values in zip(simulator.widths, columns, strict=True)
    }
    groups = {
        "bootstrap": curves_dataset(simulator, Curves(joined["values"], joined["hazard_ratios"]), {"replicate": done}),
        "bootstrap_coefficients": parameter_dataset(naming, parameters, ("replicate",)),
    }
    if not posterior.is_point:
        mode = fit_problem(problem, Sampling("map"), workers)
        point = simulate_point(DrawSource.of(simulator, mode, problem.seed), None, workers, False)
        groups["bootstrap_point"] = curves_dataset(simulator, point.curves, {"chain": 1, "draw": 1})
        averaged = mode.averaged().parameters
        groups["bootstrap_point_coefficients"] = parameter_dataset(naming, {key: averaged[key] for key in parameters})
    about = {
        "method": method,
        "replicates": replicates,
        "failed": replicates - done,
        "separated": int(joined["separated"].sum()),
        "paths": paths * problem.cohort.people,
        "paths_capped": bool(is_capped),
    }
    return record.adding({"bootstrap": about}, groups, warnings=_warnings(replicator, about, joined["failures"]))


def _warnings(replicator: Replicator, about: dict[str, Any], failures: np.ndarray) -> list[str]:
    warnings, of_all = [], f"of {about['replicates']:,} bootstrap replicates"
    if len(failures):
        commonest = Counter(failures.tolist()).most_common(1)[0][0].rstrip(".")
        warnings.append(
            f"{about['failed']:,} {of_all} failed and are left out, so its intervals may be too narrow. "
            f"Most often: {commonest}."
        )
    if about["separated"]:
        warnings.append(
            f"In {about['separated']:,} {of_all} the data were separated, and the limiting fit was used. "
            "Events are too few for estimates without a prior; prefer the posterior."
        )
    if about["paths_capped"]:
        warnings.append(
            f"With {about['paths']:,} paths a replicate, simulation noise may widen the bootstrap's intervals "
            "by more than 2%. Ask for more simulations."
        )
    if replicator.problem.sets > 1 and not replicator.problem.imputes:
        warnings.append(
            "Sets imputed elsewhere cannot be imputed again in each replicate, so the bootstrap's intervals are "
            'too narrow. Use the posterior\'s, or method = "impute" under [missing].'
        )
    return warnings
