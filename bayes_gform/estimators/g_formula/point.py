"""Simulates a point estimate, and measures the noise that is left in it."""

import math

import numpy as np

from bayes_gform.estimators.g_formula.draws import DrawSource, Simulated, paths_for, scaled_difference
from bayes_gform.estimators.g_formula.runner import Draw, Runner
from bayes_gform.estimators.g_formula.simulator import Curves
from bayes_gform.runtime.progress import bar
from bayes_gform.runtime.workers import Workers

POINT_PATHS = 100_000
# A forest takes a thousand times as long over a path as a regression does.
_LEAST_WITH_A_LEARNER = 20_000
_A_PERSON_WITH_A_LEARNER = 8
_REPEATS = 16
# In a large cohort each repeat takes a quarter of the people. An estimate from so many is near enough linear.
_SLICES, _LEAST_IN_A_SLICE = 4, 1000


def simulate_point(source: DrawSource, simulations: int | None, workers: Workers, progress: bool) -> Simulated:
    """One estimate, averaged over the imputed sets."""
    simulator, local = source.simulator, Workers(workers.local_jobs)
    paths = paths_for(simulator, _usual_paths(source) if simulations is None else simulations)
    with bar("Simulating", len(source) + 1, progress) as advance:
        sets = []
        for index in range(len(source)):
            sets.append(source.curves(index, paths, workers=local))
            advance(1)
        curves, slices = _mean(Curves.stack(sets)), _slices(source)
        noise = _noise(source, paths, slices, local)
        # Something rare may be defined in the cohort, and not in a slice of it.
        if slices > 1 and any((np.isfinite(a) & ~np.isfinite(b)).any() for a, b in zip(curves, noise, strict=True)):
            noise = _noise(source, paths, 1, local)
    return Simulated(curves, noise, curves, paths * simulator.starts.size)


def _usual_paths(source: DrawSource) -> int:
    """Of each set. Beside the sampling error, it is the paths a person that decide how much the noise matters."""
    simulator = source.simulator
    paths = POINT_PATHS
    if simulator.problem.learned:
        paths = min(paths, max(_LEAST_WITH_A_LEARNER, _A_PERSON_WITH_A_LEARNER * simulator.starts.size))
    return math.ceil(paths / len(source))


def _mean(curves: Curves) -> Curves:
    return Curves(curves.values.mean(axis=0, keepdims=True), curves.hazard_ratios.mean(axis=0, keepdims=True))


def _slices(source: DrawSource) -> int:
    """With late entry, the first intervals may rest on a few people however large the cohort is."""
    simulator = source.simulator
    is_large = simulator.runners()[0].population.effective_sizes().min() >= _SLICES * _LEAST_IN_A_SLICE
    return _SLICES if is_large and simulator.is_compiled and not simulator.late_entry else 1


def _noise(source: DrawSource, paths: int, slices: int, workers: Workers) -> Curves:
    """Scaled down from smaller runs. Mirrored pairs and an odd path out have unlike noise, so each has its own runs."""
    parts = _sliced(source.runners(0), slices)
    # Each slice spends one run on its own mean.
    each = _REPEATS if slices == 1 else _REPEATS // slices + 1

    def run(few: int, task: tuple[int, int]) -> Curves:
        runners, draw = parts[task[0]], source.draw(0, task[1])
        own = Draw(draw.coefficients, np.ascontiguousarray(runners[0].population.weights), draw.key)
        return source.simulator.curves(runners, own, few)

    def errors(few: int, stands_for: int, first: int) -> Curves:
        tasks = [(number // each, first + number) for number in range(slices * each)]
        runs = Curves.stack(list(workers.map(run, few, tasks)))
        factor = math.sqrt(each / (each - 1) * few * stands_for / paths**2 / len(source) / slices)
        by_slice = (runs[start : start + each] for start in range(0, len(tasks), each))
        return Curves.joined([scaled_difference(own, _mean(own), factor) for own in by_slice])

    if paths == 1:
        return errors(1, 1, 1)
    paired = errors(2 * max(1, paths // 64), paths - paths % 2, 1)
    # The two errors are independent, so their difference has the sum of their variances.
    return scaled_difference(paired, errors(1, 1, 1 + slices * each), 1) if paths % 2 else paired


def _sliced(runners: list[Runner], slices: int) -> list[list[Runner]]:
    """Everyone is in one slice, and each slice has a like share of every group and of the heavy weights."""
    if slices == 1:
        return [runners]
    population = runners[0].population
    in_order = np.concatenate([cell[np.argsort(population.weights[cell], kind="stable")] for cell in population.cells])
    by_slice = (in_order[index::slices] for index in range(slices))
    parts = [population.part(people, population.weights[people], population.members[:, people]) for people in by_slice]
    return [[runner.on(part) for runner in runners] for part in parts]
