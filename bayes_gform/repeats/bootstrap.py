"""The nonparametric bootstrap: resample people, impute again, refit and simulate."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.completion import impute_once
from bayes_gform.errors import FitError, GformError, StudyError
from bayes_gform.inference.blocks import Block, build_blocks
from bayes_gform.inference.naming import Naming
from bayes_gform.inference.points import Point, find_point, refit
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.samplers import Sampling
from bayes_gform.progress import bar
from bayes_gform.repeats.checkpoints import Checkpoints, Part
from bayes_gform.repeats.imputations import fit_problem
from bayes_gform.results.labelling import curves_dataset, parameter_dataset
from bayes_gform.results.record import Record
from bayes_gform.simulation.draws import DrawSource, check_size, choose_paths, paths_for, simulate_point
from bayes_gform.simulation.runner import Draw, Runner
from bayes_gform.simulation.simulator import Curves, Simulator
from bayes_gform.workers import Workers, generator

IMPUTATIONS_A_REPLICATE = 3
_PILOT_REPLICATES = 24


@dataclass(frozen=True)
class _Refit:
    """One complete set of one replicate."""

    runners: Sequence[Runner]
    draw: Draw
    is_separated: bool


class Replicator:
    """Makes any replicate from its number. Without imputation a replicate only reweights the rows, which is quick."""

    def __init__(self, simulator: Simulator, method: str) -> None:
        self.simulator, self.problem, self.method = simulator, simulator.problem, method
        self._lock = threading.Lock()
        self._fitted: dict[int, list[tuple[Block, Point]]] = {}
        self._pilot: dict[int, list[_Refit]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Replicator, (self.simulator, self.method)

    def _fit(self, cohort: Cohort) -> list[tuple[Block, Point]]:
        blocks = [block for regression in self.problem.regressions for block in build_blocks(regression, cohort)]
        return [(block, find_point(block, self.method)) for block in blocks]

    def _sets(self, number: int) -> Iterator[tuple[list[tuple[Block, Point]], Sequence[Runner], np.ndarray]]:
        problem, rng = self.problem, generator(self.problem.seed, "bootstrap", number)
        people = problem.cohort.people
        counts = np.bincount(rng.integers(people, size=people), minlength=people)
        for index in range(IMPUTATIONS_A_REPLICATE if problem.imputes else problem.sets):
            if problem.imputes:
                cohort = impute_once(problem.study, problem.given[0].resample(counts), rng)
                yield self._fit(cohort), self.simulator.runners_for(cohort), np.ones(people)
                continue
            with self._lock:
                if index not in self._fitted:
                    self._fitted[index] = self._fit(problem.completed(index))
            yield self._fitted[index], self.simulator.runners(index), counts

    def refits(self, number: int) -> list[_Refit]:
        if number in self._pilot:
            return self._pilot[number]
        refits, seed = [], self.problem.seed
        for index, (fitted, runners, counts) in enumerate(self._sets(number)):
            coefficients = {key: np.empty(width) for key, width in self.simulator.widths.items()}
            is_separated = False
            # The same stream for each set, so that a replicate has one value of each assumption.
            assumptions = generator(seed, "assumptions", number)
            for block, point in fitted:
                own, separated = refit(block, point, counts, assumptions)
                is_separated |= separated
                for key, part, among in block.places():
                    coefficients[key][among] = own[part]
            key = int(generator(seed, "replicate paths", number, index).integers(2**62))
            refits.append(
                _Refit(runners, Draw(coefficients, runners[0].population.weights * counts, key), is_separated)
            )
        if number < _PILOT_REPLICATES:
            self._pilot[number] = refits
        return refits


def _replicate_batch(replicator: Replicator, task: tuple[Sequence[int], int, int]) -> Part:
    numbers, paths, repeat = task
    simulator, failures = replicator.simulator, []
    kept: dict[str, list[Any]] = {"values": [], "hazard_ratios": [], "coefficients": [], "separated": []}
    for number in numbers:
        try:
            refits = replicator.refits(number)
            sets = [
                simulator.curves(each.runners, replace(each.draw, key=each.draw.key + repeat), paths) for each in refits
            ]
        except GformError as error:
            failures.append(str(error))
            continue
        kept["values"].append(np.mean([each.values for each in sets], axis=0))
        kept["hazard_ratios"].append(np.mean([each.hazard_ratios for each in sets], axis=0))
        kept["coefficients"].append(
            np.mean([np.concatenate(list(each.draw.coefficients.values())) for each in refits], axis=0)
        )
        kept["separated"].append(any(each.is_separated for each in refits))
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


def check_replicates(replicates: int) -> None:
    if not (replicates == 0 or 2 <= replicates <= 1_000_000):
        raise StudyError(f"bootstrap must be 0, or from 2 to 1,000,000 replicates, not {replicates:,}.")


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
    problem, method = simulator.problem, "mle" if posterior.method == "mle" else "map"
    check_size(simulator, replicates)
    replicator, size = (
        Replicator(simulator, method),
        1 if problem.imputes or len(problem.cohort.history) > 100_000 else 12,
    )

    def batches(count: int, paths: int, repeat: int) -> list[tuple[Sequence[int], int, int]]:
        return [(range(start, min(start + size, count)), paths, repeat) for start in range(0, count, size)]

    def pilot(paths: int, repeat: int) -> Curves:
        joined = _joined(
            list(workers.map(_replicate_batch, replicator, batches(min(replicates, _PILOT_REPLICATES), paths, repeat)))
        )
        return Curves(joined["values"], joined["hazard_ratios"])

    paths = choose_paths(simulator, replicates, pilot)[0] if simulations is None else paths_for(simulator, simulations)
    tasks = {f"replicates-{task[0][0]}-{task[0][-1]}": task for task in batches(replicates, paths, 0)}
    parts = []
    with bar(f"Bootstrapping {replicates:,} replicates", len(tasks), progress) as advance:
        checkpoints = Checkpoints(folder, problem, "bootstrap", method, paths)
        for part in checkpoints.resume(tasks, lambda left: workers.map(_replicate_batch, replicator, left)):
            parts.append(part)
            advance(1)
    joined = _joined(parts)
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
        groups["bootstrap_point_coefficients"] = parameter_dataset(
            naming, {key: mode.averaged().parameters[key] for key in parameters}
        )
    about = {
        "method": method,
        "replicates": replicates,
        "failed": replicates - done,
        "separated": int(joined["separated"].sum()),
    }
    about["paths"] = paths * problem.cohort.people
    return record.adding(
        {"bootstrap": about}, groups, warnings=_warnings(replicator, about, joined["failures"].tolist())
    )


def _warnings(replicator: Replicator, about: dict[str, Any], failures: list[str]) -> list[str]:
    warnings, of_all = [], f"of {about['replicates']:,} bootstrap replicates"
    if failures:
        commonest = Counter(failures).most_common(1)[0][0]
        warnings.append(
            f"{about['failed']:,} {of_all} failed and are left out, so its intervals may be too narrow. Most often: {commonest}"
        )
    if about["separated"]:
        warnings.append(
            f"In {about['separated']:,} {of_all} the data were separated, and the limiting fit was used. "
            "Events are too few for maximum likelihood; prefer the posterior."
        )
    if replicator.problem.sets > 1 and not replicator.problem.imputes:
        warnings.append(
            "Sets imputed elsewhere cannot be imputed again in each replicate, so the bootstrap's intervals are too narrow."
        )
    return warnings
