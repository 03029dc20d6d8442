"""The nonparametric bootstrap: resample people, impute again, refit and simulate.

A replicate is the mean over a few imputed sets of its own. Sets that were imputed elsewhere take turns instead, and
their replicates are pooled by Rubin's rules. Models are refitted by maximum likelihood under ``mle``, and otherwise by
their mode. Knots, levels and the ratio rule's probabilities stay those of the full data. A replicate with nobody in a
group is left out for that group.
"""

import contextlib
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayes_gform.estimators.g_formula.draws import DrawSource, check_size, choose_paths, paths_for
from bayes_gform.estimators.g_formula.noise.control_variate import simulate_posterior
from bayes_gform.estimators.g_formula.point import simulate_point
from bayes_gform.estimators.g_formula.simulator import Curves, Simulator
from bayes_gform.estimators.recording.labelling import curves_dataset, parameter_dataset
from bayes_gform.inference.fitting import fit_problem
from bayes_gform.inference.naming import Naming
from bayes_gform.inference.posterior import Posterior
from bayes_gform.inference.samplers import Sampling
from bayes_gform.resampling.bootstrap.as_draws import ReplicateSource, can_be_draws
from bayes_gform.resampling.bootstrap.no_events import Unseen
from bayes_gform.resampling.bootstrap.replicates import FittedSet, Replicator
from bayes_gform.resampling.checkpoints import Checkpoints, Part
from bayes_gform.results.parts import Bootstrap
from bayes_gform.results.record import Record
from bayes_gform.runtime.errors import FitError, GformError, SimulationError, without_people
from bayes_gform.runtime.findings import Finding
from bayes_gform.runtime.progress import bar
from bayes_gform.runtime.workers import Workers

_PILOT_REPLICATES = 24
# Replicates seldom fail at random, so those that do may be a whole tail of the distribution.
_MOST_FAILED = 0.1

Fitted = list[FittedSet] | GformError


def _fit(replicator: Replicator, number: int) -> Fitted:
    try:
        return replicator.fit(number)
    except GformError as error:
        return error


def _failed(error: GformError) -> Part:
    return {"failures": np.array([without_people(str(error))])}


def _joined(parts: Sequence[Part]) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.concatenate([part[name] for part in parts if name in part]) for name in names}


def _simulate(replicator: Replicator, task: tuple[Sequence[Fitted], int, int]) -> Part:
    """Arrays with a row for each replicate that succeeded, and ``failures`` with a message for each of the others."""
    fits, paths, repeat = task
    parts = [_failed(each) for each in fits if isinstance(each, GformError)]
    if fine := [each for each in fits if not isinstance(each, GformError)]:
        try:
            curves = replicator.curves(fine, paths, repeat)
        except GformError as error:
            # Replicates are simulated together, so the culprit is found by taking them one at a time.
            singly = (_simulate(replicator, ([each], paths, repeat)) for each in fine)
            return _joined([*parts, *(singly if len(fine) > 1 else [_failed(error)])])
        parts.append(vars(curves) | _coefficients(fine))
    return _joined(parts)


def _coefficients(fits: Sequence[list[FittedSet]]) -> dict[str, np.ndarray]:
    coefficients = [[np.concatenate([[], *one.draw.coefficients.values()]) for one in sets] for sets in fits]
    separated = np.array([any(one.is_separated for one in sets) for sets in fits])
    imputed_set = np.array([sets[0].imputed_set for sets in fits])
    return {"coefficients": np.mean(coefficients, axis=1), "separated": separated, "imputed_set": imputed_set}


def _fit_batch(replicator: Replicator, numbers: range) -> Part:
    fits = ((number, _fit(replicator, number)) for number in numbers)
    return _joined(
        [
            _failed(fit) if isinstance(fit, GformError) else _coefficients([fit]) | {"numbers": np.array([number])}
            for number, fit in fits
        ]
    )


def _run_batch(replicator: Replicator, task: tuple[range, int]) -> Part:
    numbers, paths = task
    return _simulate(replicator, ([_fit(replicator, number) for number in numbers], paths, 0))


def _enough(parts: Sequence[Part]) -> dict[str, np.ndarray]:
    joined = {"separated": np.zeros(0), "failures": np.zeros(0, str)} | _joined(parts)
    if len(joined["separated"]) < 2:
        raise FitError(
            f"Fewer than two bootstrap replicates could be fitted. The first failure: {joined['failures'][0]}"
        )
    return joined


def _pilot(replicator: Replicator, replicates: int, workers: Workers) -> tuple[int, bool, list[Fitted]]:
    """The paths for each person, whether the cap came first, and the fits of the first replicates, which decided it."""
    numbers, imputes = range(min(replicates, _PILOT_REPLICATES)), replicator.problem.imputes
    # A fit holds its people's baseline values, so only one that costs an imputation is worth fetching from afar.
    local = Workers(workers.local_jobs)
    fits = list((workers if imputes else local).map(_fit, replicator, numbers, holds_interpreter=imputes))

    def simulate(paths: int, repeat: int) -> Curves:
        tasks = [(fits[start : start + 6], paths, repeat) for start in numbers[::6]]
        joined = _enough(list(local.map(_simulate, replicator, tasks)))
        # Repeats are compared row by row. Should one lose a replicate, the noise is overrated, which is safe.
        rows = np.arange(len(fits)) % len(joined["values"])
        return Curves(joined["values"][rows], joined["hazard_ratios"][rows])

    return *choose_paths(replicator.simulator, replicates, simulate), fits


def _batches(replicator: Replicator, replicates: int) -> list[range]:
    problem = replicator.problem
    size = 1 if problem.imputes or len(problem.cohort.history) > 100_000 else 12
    return [range(start, min(start + size, replicates)) for start in range(0, replicates, size)]


def _fit_then_simulate(
    replicator: Replicator, replicates: int, workers: Workers, folder: Path | None, progress: bool
) -> tuple[dict[str, np.ndarray], int, bool]:
    """As ``_replicate_all``, but with all the fits first, so that the replicates can share a control variate."""
    simulator, batches, parts = replicator.simulator, _batches(replicator, replicates), []
    fitted = Checkpoints(folder, replicator.problem, "bootstrap", replicator.method).resume(
        {f"fits-{each[0]}-{each[-1]}": each for each in batches},
        lambda left: workers.map(_fit_batch, replicator, left, holds_interpreter=True),
    )
    with bar(f"Bootstrapping {replicates:,} replicates", replicates, progress) as advance:
        for part, batch in zip(fitted, batches, strict=True):
            parts.append(part)
            advance(len(batch))
    joined = _enough(parts)
    source = ReplicateSource.of_replicates(simulator, joined["coefficients"], joined["numbers"])
    # A limiting fit's coefficients are huge, and so the mean of the replicates' is like none of them.
    simulated = simulate_posterior(source, None, workers, progress, plainly=bool(joined["separated"].any()))
    return joined | vars(simulated.curves), simulated.paths, simulated.is_capped


def _replicate_all(
    replicator: Replicator,
    replicates: int,
    simulations: int | None,
    workers: Workers,
    folder: Path | None,
    progress: bool,
) -> tuple[dict[str, np.ndarray], int, bool]:
    """Every replicate's arrays, the paths of each, and whether those were too few."""
    if simulations is None and can_be_draws(replicator.simulator, replicates):
        # One replicate that cannot be simulated is found, and left out, by taking them one at a time.
        with contextlib.suppress(SimulationError):
            return _fit_then_simulate(replicator, replicates, workers, folder, progress)
    problem, fits = replicator.problem, list[Fitted]()
    checkpoints = Checkpoints(folder, problem, "bootstrap", replicator.method)
    with bar(f"Bootstrapping {replicates:,} replicates", replicates, progress) as advance:
        if simulations is not None:
            paths, is_capped = paths_for(replicator.simulator, simulations), False
        elif (chosen := checkpoints.load(f"paths-{replicates}")) is not None:
            paths, is_capped = int(chosen["paths"]), bool(chosen["is_capped"])
        else:
            paths, is_capped, fits = _pilot(replicator, replicates, workers)
            checkpoints.save(f"paths-{replicates}", {"paths": np.array(paths), "is_capped": np.array(is_capped)})

        def compute(batches: Sequence[range]) -> Generator[Part, None, None]:
            ready = [(fits[each.start : each.stop], paths, 0) for each in batches if each.stop <= len(fits)]
            yield from Workers(workers.local_jobs).map(_simulate, replicator, ready)
            rest = [(each, paths) for each in batches[len(ready) :]]
            yield from workers.map(_run_batch, replicator, rest, holds_interpreter=True)

        batches, parts = _batches(replicator, replicates), []
        for part in checkpoints.resume({f"{each[0]}-{each[-1]}-by-{paths}": each for each in batches}, compute):
            parts.append(part)
            advance(len(batches[len(parts) - 1]))
    return _enough(parts), paths * replicator.simulator.starts.size, is_capped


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
    is_unreliable = replicates - done > max(_MOST_FAILED * replicates, 1)
    # Maximum likelihood has refused separated data already.
    unseen = None if method == "mle" else Unseen.find(simulator)
    for name in ("values", "hazard_ratios", "coefficients"):
        is_withheld = is_unreliable | (False if unseen is None else getattr(unseen, name))
        joined[name] = np.where(is_withheld, np.nan, joined[name])
    columns = np.split(joined["coefficients"], np.cumsum(list(simulator.widths.values()), dtype=int), axis=1)[:-1]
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
    has_given_sets = problem.sets > 1 and not problem.imputes
    bootstrap = Bootstrap(
        method=method,
        replicates=replicates,
        failed=replicates - done,
        separated=int(joined["separated"].sum()),
        paths=paths,
        paths_capped=bool(is_capped),
        set_of_replicate=tuple(joined["imputed_set"].tolist()) if has_given_sets else None,
    )
    warnings = _warnings(bootstrap, joined["failures"], is_unreliable)
    warnings += [] if unseen is None else unseen.warnings(simulator)
    return replace(record, bootstrap=bootstrap).adding(groups=groups, warnings=warnings)


def _warnings(bootstrap: Bootstrap, failures: np.ndarray, is_unreliable: bool) -> list[Finding]:
    warnings, of_all = [], f"of {bootstrap.replicates:,} bootstrap replicates"
    if len(failures):
        commonest = Counter(failures.tolist()).most_common(1)[0][0].rstrip(".")
        consequence = "and are left out, so its intervals may be too narrow"
        if is_unreliable:
            consequence = "so it gives no intervals. Simplify the model, or use the posterior's"
        text = f"{bootstrap.failed:,} {of_all} failed, {consequence}. Most often: {commonest}."
        warnings.append(Finding.warning("bootstrap-failures", text))
    if bootstrap.separated:
        warnings.append(
            Finding.warning(
                "separation",
                f"In {bootstrap.separated:,} {of_all} the data were separated, and the limiting fit was used. "
                "Events are too few for estimates without a prior; prefer the posterior.",
            )
        )
    if bootstrap.paths_capped:
        warnings.append(
            Finding.warning(
                "simulation-noise",
                f"With {bootstrap.paths:,} paths a replicate, simulation noise may widen the bootstrap's intervals "
                "by more than 2%. Ask for more simulations.",
            )
        )
    return warnings
