"""Simulates a posterior as its mean, with many paths, plus each draw's difference from it, with few."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gform.errors import SimulationError
from bayes_gform.parallel.workers import Workers, generator
from bayes_gform.progress import Advance, bar
from bayes_gform.simulation import draws as plain
from bayes_gform.simulation.draws import DrawSource, Simulated, check_size, headline, headline_quantities
from bayes_gform.simulation.noise import removal
from bayes_gform.simulation.noise.anchor import Anchor, AnchorRun, fits_in_memory, whole_blocks
from bayes_gform.simulation.noise.differences import Differences, Differencing, allocation
from bayes_gform.simulation.noise.scales import Scales, extremes, keep_possible
from bayes_gform.simulation.noise.thresholds import faithful_twins, rough_quantiles
from bayes_gform.simulation.population import Population
from bayes_gform.simulation.runner import Draw
from bayes_gform.simulation.simulator import Curves, Simulator

CHEAP_WORK = 2e10
"""Plain simulation is used where it needs no more than this many instructions: some seconds of a core."""

USUAL_WORK = 5e10
"""The draws' differences get more instructions than this only if that makes everyone's outcomes trustworthy."""

LEAST_DRAWS = 400
"""With fewer, the noise's variance is not known well enough to take it out."""

LEAST_UNITS = 100
"""The weights are taken to act alike under all draws. That leaves out some 2/n of the variance of a group of n."""

# As shares of the posterior's variance: a draw's noise as aimed at and as can be taken out, and the centre's error.
_NOISE_AIM, _MOST_NOISE, _CENTRE_AIM = 0.1, 0.5, 0.002
# As shares of the posterior's standard deviation, a draw's and the centre's errors that leave an estimate in doubt.
_DOUBTFUL_DRAW, _DOUBTFUL_CENTRE = 0.6, 0.1
# The log odds of a sample's risk are biased by about the square of their error.
_LARGEST_LOG_ERROR = 0.15
_LEAST_PATHS, _USUAL_PATHS, _DRAWS_A_BATCH, _PILOT_BATCHES = 256, 512, 10, 24
_UNITS_UNCHECKED, _CHECKED_DRAWS = 500, 12


class UnsuitedError(Exception):
    """The control variate cannot be trusted with this study."""


def simulate_posterior(
    source: DrawSource, simulations: int | None, workers: Workers, progress: bool, plainly: bool = False
) -> Simulated:
    """With the control variate, unless plain simulation is asked for, as by ``simulations``, or is cheap or safer."""
    simulator = source.simulator
    check_size(simulator, len(source))
    if simulations is not None:
        return plain.simulate_plainly(source, plain.paths_for(simulator, simulations), False, workers, progress)
    if not plainly and is_suited(simulator, len(source)):
        if simulator.cost * len(source) <= CHEAP_WORK:
            paths, is_capped = plain.pilot_paths(source, workers, CHEAP_WORK)
            if not is_capped:
                return plain.simulate_plainly(source, paths, False, workers, progress)
        try:
            return with_control_variate(source, workers, progress)
        except (UnsuitedError, SimulationError):
            # The posterior mean is no draw, so only plain simulation can say that a draw fails.
            pass
    return plain.simulate_plainly(source, *plain.pilot_paths(source, workers), workers, progress)


def is_suited(simulator: Simulator, draws: int) -> bool:
    """As far as is known before any path is run."""
    if draws < LEAST_DRAWS or not simulator.is_compiled or simulator.problem.study.keeps_first_defaults:
        return False
    return fits_in_memory(simulator, draws) and bool(_units(simulator.runners()[0].population).min() >= LEAST_UNITS)


def _units(population: Population) -> np.ndarray:
    """The effective number of people, or of clusters, in each group."""
    units = np.arange(population.size) if population.clusters is None else population.clusters
    totals = (np.bincount(units, population.weights * members) for members in population.members)
    return np.array([each.sum() ** 2 / (each @ each) for each in totals])


def with_control_variate(source: DrawSource, workers: Workers, progress: bool) -> Simulated:
    simulator, local = source.simulator, Workers(workers.local_jobs)
    population, centre = simulator.runners()[0].population, {k: v.mean(axis=0) for k, v in source.coefficients.items()}
    if (thresholds := rough_quantiles(simulator, centre, local)) is None:
        raise UnsuitedError
    at_centre, units = Draw(centre, population.weights, 0), _units(population)
    typical = simulator.curves(simulator.runners(), at_centre, 1, local).values
    smoothed = simulator.smoothed(faithful_twins(simulator, at_centre, typical, units), thresholds.bins)
    differencing = Differencing(source, smoothed, centre, Scales.of(simulator, typical))
    sizes, scales = _choose_sizes(differencing, workers), differencing.scales
    sample_paths = 2 * sum(allocation(population, sizes.sample))
    description = f"Simulating {sample_paths:,} paths a draw, beside the posterior mean"
    with bar(description, sample_paths * len(source) + sizes.centre * population.size, progress) as advance:
        found = _differences(differencing, _batches(source), sizes.sample, "sample", workers, advance)
        of_sets = _add_imputed_sets(differencing, sizes.centre, found, local)
        changes, simulated, tied = found.changes, found.extremes, removal.ties(found.changes)
        used = {key for plan in simulator.plans for key in plan.program.keys}
        basis = removal.Basis.of([each for key, each in source.coefficients.items() if key in used], len(source))
        errors = removal.remove_noise(changes, found.noise, basis, local)
        del found
        anchor = AnchorRun(source, centre, thresholds.quantiles, sizes.centre).run(local, advance)
    for change, linked in zip(changes, scales.linked(anchor.centre), strict=True):
        is_defined = np.isfinite(linked[0])
        if np.any(is_defined & ~np.isfinite(change.sum(axis=0))):
            raise UnsuitedError
        change[:, ~is_defined] = 0
    curves, anchored = anchor.curves, extremes(anchor.curves.values)
    scales.move(curves, changes)
    bounds = np.array([np.fmin(simulated, anchored)[0], np.fmax(simulated, anchored)[1]])
    keep_possible(simulator, curves.values, bounds, anchor.centre.values)
    removal.restore_ties(curves, [a & b for a, b in zip(tied, removal.ties(anchor.centre), strict=True)])
    for error, change, of_set in zip(errors, changes, of_sets, strict=True):
        spaced = change[np.linspace(0, len(source) - 1, removal.ERRORS).astype(int)]
        error += of_set + np.nan_to_num(spaced - change.mean(axis=0)) * np.sqrt(2 / units)[:, None]
    base, noise, centre_noise = _errors_left(scales, anchor, errors)
    if units.min() < _UNITS_UNCHECKED:
        _check_against_plain(source, curves, noise, sample_paths, workers)
    about = {
        "paths_a_person": sizes.centre,
        "regressors": basis.columns.shape[1],
        "doubtful": _doubtful(simulator, curves, noise, centre_noise),
    }
    return Simulated(curves, noise, base, sample_paths, bool(about["doubtful"]), about)


def _batches(source: DrawSource) -> list[list[int]]:
    runs = (list(each) for _, each in itertools.groupby(range(len(source)), source.set_of_draw.__getitem__))
    return [each.tolist() for run in runs for each in np.array_split(run, -(-len(run) // _DRAWS_A_BATCH))]


def _differences(
    differencing: Differencing,
    batches: Sequence[Sequence[int]],
    paths: float,
    purpose: str,
    workers: Workers,
    advance: Advance | None = None,
) -> Differences:
    count, done, whole, own_noise, seen, log_errors = sum(map(len, batches)), 0, None, [], [], []
    for batch in workers.map(Differencing.batch, differencing, [(each, paths, purpose) for each in batches]):
        arrays = (*batch.changes, *batch.noise)
        whole = whole or [np.empty((count, *each.shape[1:]), each.dtype) for each in arrays]
        part = slice(done, done := done + len(arrays[0]))
        for target, array in zip(whole, arrays, strict=True):
            target[part] = array
        own_noise.append(batch.own_noise)
        log_errors.append(batch.log_errors)
        seen.append(batch.extremes)
        if advance:
            advance(batch.paths * len(arrays[0]))
    assert whole is not None
    bounds = np.array([np.fmin.reduce(seen)[0], np.fmax.reduce(seen)[1]])
    return Differences(
        Curves(*whole[:2]),
        Curves(*whole[2:]),
        Curves.joined(own_noise),
        bounds,
        batch.paths,
        np.concatenate(log_errors),
    )


@dataclass(frozen=True)
class _Sizes:
    """The paths of each draw's sample, and each person's at the posterior mean."""

    sample: float
    centre: int


def _choose_sizes(differencing: Differencing, workers: Workers) -> _Sizes:
    source, simulator = differencing.source, differencing.source.simulator
    people, every = simulator.problem.cohort.people, _batches(source)
    pilot = [every[place][::4] for place in np.linspace(0, len(every) - 1, _PILOT_BATCHES).astype(int)]
    for_all_draws = simulator.cost / people * (len(source) + len(every)) + 1
    usual, most = (
        float(np.clip(work / for_all_draws, _LEAST_PATHS, plain.MOST_PATHS_A_DRAW))
        for work in (USUAL_WORK, plain.MOST_WORK)
    )
    paths = min(usual, _USUAL_PATHS)
    while True:
        found = _differences(differencing, pilot, paths, "pilot", workers)
        if any(np.any(np.isnan(each).any(axis=0) & ~np.isnan(each).all(axis=0)) for each in found.changes):
            # Some samples have nobody in whom an estimate is defined.
            raise UnsuitedError
        noise, own = (_mean_square(simulator, each) for each in (found.noise, found.own_noise))
        variance = np.maximum(_headlines(simulator, found.changes).var(axis=0) - noise, noise / 100 + 1e-24)
        shares = np.nan_to_num(noise / variance) * found.paths
        log_errors = np.mean(found.log_errors**2, axis=0)
        least = float(np.nan_to_num(log_errors).max(initial=0)) * found.paths / _LARGEST_LOG_ERROR**2
        of_everyone = shares[:, 0].max() / _MOST_NOISE
        wanted = max(min(shares.max() / _NOISE_AIM, usual), of_everyone if of_everyone <= most else 0, least)
        # A share is known only roughly while it is large, so a much larger sample is tried before it is settled on.
        if min(wanted, most) <= 4 * paths:
            break
        paths = min(wanted, most, 16 * paths, max(usual, 4 * paths))
    paths = max(min(wanted, most), min(usual, _USUAL_PATHS))
    if least > most or 2 * sum(allocation(simulator.runners()[0].population, paths)) > max(2 * most, people):
        raise UnsuitedError
    needed = np.nan_to_num(own / variance).max() * found.paths / _CENTRE_AIM
    in_all_draws = paths * len(source)
    return _Sizes(
        paths, whole_blocks(np.clip(needed, in_all_draws / 8, max(in_all_draws, usual * len(source)) / 2) / people)
    )


def _headlines(simulator: Simulator, curves: Curves) -> np.ndarray:
    """By draw, estimate and group."""
    return headline(simulator, curves.values).astype(float).reshape(len(curves.values), -1, len(simulator.groups))


def _mean_square(simulator: Simulator, errors: Curves) -> np.ndarray:
    return np.mean(_headlines(simulator, errors) ** 2, axis=0)


def _add_imputed_sets(differencing: Differencing, paths: int, found: Differences, workers: Workers) -> Curves:
    """Where the sets' baseline values differ, add how each set's people differ from the first's, at the mean.

    Its noise is common to a set's draws, so borrowing across them does not lessen it. This gives errors like it.
    """
    errors = Curves(*(np.zeros((removal.ERRORS, *each.shape[1:])) for each in found.changes))
    source, simulator = differencing.source, differencing.source.simulator
    sets, first = np.unique(source.set_of_draw).tolist(), simulator.runners()
    others = [
        each
        for each in sets[1:]
        if not all(
            np.array_equal(own.inputs, other.inputs, equal_nan=True)
            and np.array_equal(own.population.members, other.population.members)
            and np.array_equal(own.population.weights, other.population.weights)
            for own, other in zip(simulator.runners(each), first, strict=True)
        )
    ]
    keys = generator(source.seed, "imputed sets").integers(2**63, size=2).tolist()

    def at_mean(_: None, imputed_set: int) -> Curves:
        whole = simulator.runners(imputed_set)[0].population
        everyone = whole.part(np.arange(whole.size), whole.weights, whole.members)
        runners = [runner.on(everyone) for runner in simulator.runners(imputed_set)]
        draws = [Draw(differencing.centre, whole.weights, key) for key in keys]
        return differencing.scales.linked(
            differencing.smoothed.curves_of_each(runners, draws, 2 * -(-paths // (8 * len(sets))))
        )

    linked = workers.map(at_mean, None, [0, *others] if others else [])
    base = next(linked, None)
    for imputed_set, own in zip(others, linked, strict=True):
        assert base is not None
        for change, noise, error, mine, its_base in zip(found.changes, found.noise, errors, own, base, strict=True):
            with np.errstate(invalid="ignore"):
                halves = np.nan_to_num(mine - its_base, nan=0, posinf=0, neginf=0)
            gap, its_draws = (halves[0] - halves[1]) / 2, source.set_of_draw == imputed_set
            change[its_draws] += halves.mean(axis=0)
            noise[its_draws] += gap
            error[imputed_set :: len(sets)] = gap
    return errors


def _errors_left(scales: Scales, anchor: Anchor, errors: Curves) -> tuple[Curves, Curves, Curves]:
    """Some draws, errors like theirs, and errors like the centre's, all on the estimates' own scales."""
    few = np.linspace(0, len(anchor.curves.values) - 1, removal.ERRORS).astype(int)
    base, found = anchor.curves[few], []
    with np.errstate(invalid="ignore"):
        pairs = zip(scales.linked(anchor.errors), scales.linked(anchor.centre), strict=True)
        of_anchor = [np.nan_to_num(noisy - centre, nan=0, posinf=0, neginf=0) for noisy, centre in pairs]
        for linked in ([a + b for a, b in zip(errors, of_anchor, strict=True)], [a * 0.5**0.5 for a in of_anchor]):
            scales.move(noisy := anchor.curves[few], Curves(*linked))
            found.append(Curves(*(a - b for a, b in zip(noisy, base, strict=True))))
    return base, found[0], found[1]


def _check_against_plain(source: DrawSource, curves: Curves, noise: Curves, paths: int, workers: Workers) -> None:
    """In a small group, a few people can make the weights act otherwise under each draw. Plain draws show that."""
    simulator, few = source.simulator, np.linspace(0, len(source) - 1, _CHECKED_DRAWS).astype(int).tolist()
    each = plain.paths_for(simulator, 1 + paths * len(source) // (50 * _CHECKED_DRAWS))
    first, second = (_headlines(simulator, plain.simulate_many(source, few, each, workers, n)) for n in (0, 1))
    own = _headlines(simulator, curves)
    found = np.mean((own[few] - (first + second) / 2) ** 2, axis=0)
    expected = np.mean((first - second) ** 2, axis=0) / 4 + _mean_square(simulator, noise)
    # Among hundreds of estimates, chance seldom gives a ratio of 12 from so many draws.
    if np.any(found > np.maximum(12 * expected, expected + 0.2 * own.var(axis=0)) + 1e-12):
        raise UnsuitedError


def _doubtful(simulator: Simulator, curves: Curves, noise: Curves, centre_noise: Curves) -> list[str]:
    """The outcomes of which some estimate or difference at the last reported time is not precise enough."""
    variance = _headlines(simulator, curves).var(axis=0) + 1e-24
    is_doubtful = (_mean_square(simulator, noise) > _DOUBTFUL_DRAW**2 * variance) | (
        _mean_square(simulator, centre_noise) > _DOUBTFUL_CENTRE**2 * variance
    )
    names = [simulator.quantities[place].variable for place in headline_quantities(simulator)]
    return [name for name, doubts in zip(names, is_doubtful.reshape(len(names), -1), strict=True) if doubts.any()]
