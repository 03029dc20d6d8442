"""How many paths each draw and the posterior mean get, from a pilot.

Noise from n paths has the variance v / n. So if the posterior's variance is V, the noise is the share (v / V) / n of
it. The pilot estimates v / V, the break-even number of paths, and a share s then takes (v / V) / s paths.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.estimators.g_formula import draws as plain
from bayes_gform.estimators.g_formula.draws import headline
from bayes_gform.estimators.g_formula.noise.anchor import LEAST_PATHS, whole_blocks
from bayes_gform.estimators.g_formula.noise.arrays import evenly_spaced
from bayes_gform.estimators.g_formula.noise.differences import Differencing, UnsuitedError, batches_of
from bayes_gform.estimators.g_formula.noise.effort import effort_for
from bayes_gform.estimators.g_formula.runner import Draw
from bayes_gform.estimators.g_formula.simulator import Curves, Simulator
from bayes_gform.runtime.workers import Workers

USUAL_WORK = 2.5e10
"""The draws' differences get more instructions than this only if that makes the outcomes trustworthy."""

# As shares of the posterior's variance: a draw's noise as aimed at and as can be taken out; the centre's likewise.
# The run warns at the errors that 0.5 and 0.01 leave. To plan for those would make its warning a toss of a coin.
_NOISE_AIM = 0.1
_NEGLIGIBLE_NOISE = 0.03
_MOST_NOISE = 0.4
_CENTRE_AIM = 0.002
_MOST_AT_CENTRE = 0.005

_SHARE_OF_GROUPS_SERVED = 0.99
# The log odds of a sample's risk are biased by about the square of their error.
_LARGEST_LOG_ERROR = 0.15
_LEAST_PATHS = 128
_USUAL_PATHS = 384
_PILOT_BATCHES = 24
_PILOT_THINNING = 4


@dataclass(frozen=True)
class Sizes:
    """The paths of each draw's sample, and at the posterior mean those of a person whose effort is 1."""

    sample: float
    centre: int


def headlines(simulator: Simulator, curves: Curves) -> np.ndarray:
    """The outcomes at the last reported time and their differences: by draw, estimate and group."""
    estimates = headline(simulator, curves.values).astype(float)
    return estimates.reshape(len(curves.values), -1, len(simulator.groups))


def mean_square(simulator: Simulator, errors: Curves) -> np.ndarray:
    """The variance of the noise in those, by estimate and group."""
    return np.mean(headlines(simulator, errors) ** 2, axis=0)


def _noisiest(break_even: np.ndarray) -> float:
    """From paths by estimate and group: the greatest of everyone's, or what serves nearly all the groups'.

    The greatest of the groups' many is mostly the pilot's own error, which would double the time under some seeds.
    """
    of_everyone = break_even[:, 0].max()
    of_groups = break_even[:, 1:]
    of_groups = of_groups[of_groups > 0]
    if not len(of_groups):
        return of_everyone
    return max(of_everyone, np.quantile(of_groups, _SHARE_OF_GROUPS_SERVED))


@dataclass(frozen=True)
class _Pilot:
    """The break-even paths of a draw's noise and of the centre's, by estimate and group.

    ``least`` paths keep the log odds from bias. The pilot itself had ``paths`` a draw.
    """

    of_a_draw: np.ndarray
    of_the_centre: np.ndarray
    least: float
    paths: int

    @classmethod
    def run(cls, differencing: Differencing, paths: float, workers: Workers) -> "_Pilot":
        simulator = differencing.source.simulator
        all_batches = batches_of(differencing.source)
        batches = [all_batches[place][::_PILOT_THINNING] for place in evenly_spaced(_PILOT_BATCHES, len(all_batches))]
        differences = differencing.of_all(batches, paths, "pilot", workers)
        for changes in differences.changes:
            is_undefined = np.isnan(changes)
            if np.any(is_undefined.any(axis=0) & ~is_undefined.all(axis=0)):
                # Some samples have nobody in whom an estimate is defined.
                raise UnsuitedError

        draw_noise = mean_square(simulator, differences.noise)
        centre_noise = mean_square(simulator, differences.centre_noise)
        total_variance = headlines(simulator, differences.changes).var(axis=0)
        # Of many estimates, the noisiest seems so partly by chance. The variance's standard error offsets that.
        draw_count = sum(len(batch) for batch in batches)
        standard_error = np.maximum(total_variance, draw_noise) * (2 / draw_count) ** 0.5
        posterior_variance = np.maximum(total_variance - draw_noise, 0) + standard_error + 1e-24

        log_odds_variance = float(np.nan_to_num(np.mean(differences.log_errors**2, axis=0)).max(initial=0))
        return cls(
            of_a_draw=np.nan_to_num(draw_noise / posterior_variance) * differences.paths,
            of_the_centre=np.nan_to_num(centre_noise / posterior_variance) * differences.paths,
            least=log_odds_variance * differences.paths / _LARGEST_LOG_ERROR**2,
            paths=differences.paths,
        )

    def wanted(self, usual: float, most: float) -> float:
        """A draw's paths. Beyond the ``usual``, enough for the groups if that can be had, or else for everyone."""
        aim = min(self.of_a_draw.max() / _NOISE_AIM, usual)
        enough = _noisiest(self.of_a_draw) / _MOST_NOISE
        if enough > most:
            enough = self.of_a_draw[:, 0].max() / _MOST_NOISE
        if enough > most:
            enough = 0
        return min(max(aim, enough, self.least), most)


def _with_effort(differencing: Differencing, pilot: _Pilot, usual: float, workers: Workers) -> Differencing:
    """Where one regime's contrast needs far more paths than all else."""
    source = differencing.source
    simulator = source.simulator
    paths_by_regime = pilot.of_a_draw[:, 0].reshape(-1, len(simulator.plans)).max(axis=0) / _NOISE_AIM
    regime = int(paths_by_regime.argmax())
    for_the_others = max(np.delete(paths_by_regime, regime).max(initial=0), usual)
    ratio = paths_by_regime[regime] / for_the_others
    if ratio < 2 or regime == simulator.reference:
        return differencing
    at_centre = Draw(differencing.centre, simulator.runners()[0].population.weights, 0)
    effort = effort_for(source, at_centre, regime, ratio, Workers(workers.local_jobs))
    return replace(differencing, effort=effort)


def choose_sizes(differencing: Differencing, workers: Workers) -> tuple[Differencing, Sizes]:
    """Also gives some people more effort, where that saves paths."""
    source = differencing.source
    people = source.simulator.runners()[0].population.size
    # Each batch of draws runs the centre too.
    runs = len(source) + len(batches_of(source))
    work_a_path = source.simulator.cost / people * runs + 1
    usual = float(np.clip(USUAL_WORK / work_a_path, _LEAST_PATHS, plain.MOST_PATHS_A_DRAW))
    most = float(np.clip(plain.MOST_WORK / work_a_path, _LEAST_PATHS, plain.MOST_PATHS_A_DRAW))

    first_paths = min(usual, _USUAL_PATHS)
    paths = first_paths
    pilot = _Pilot.run(differencing, paths, workers)
    if pilot.of_a_draw.max() / _MOST_NOISE > 2 * usual:
        differencing = _with_effort(differencing, pilot, usual, workers)
        paths = min(2 * usual, most)
        # Many cells can take more paths than either pilot asks for, and the second would then repeat the first.
        if differencing.effort.max() > 1 or differencing.taken(paths) > pilot.paths:
            pilot = _Pilot.run(differencing, paths, workers)
    # A share is known only roughly while it is large, so a much larger sample is tried before it is settled on.
    while pilot.wanted(usual, most) > max(2 * paths, usual):
        paths = min(pilot.wanted(usual, most), max(usual, 4 * paths))
        pilot = _Pilot.run(differencing, paths, workers)

    # A few hundred paths cost little, so they are taken beyond the aim, for as long as there is noise to lessen.
    cheap_paths = np.clip(pilot.of_a_draw.max() / _NEGLIGIBLE_NOISE, _LEAST_PATHS, first_paths)
    paths = max(pilot.wanted(usual, most), float(cheap_paths))
    if pilot.least > most or differencing.taken(paths) > max(2 * most, people):
        raise UnsuitedError
    centre_paths = _centre_paths(pilot, differencing.effort, paths * len(source), usual * len(source))
    return differencing, Sizes(paths, centre_paths)


def _centre_paths(pilot: _Pilot, effort: np.ndarray, in_all_draws: float, usual_in_all_draws: float) -> int:
    """Of a person whose effort is 1. In all, from an eighth to a half of the draws' paths, or at need twice them."""
    aim = np.clip(pilot.of_the_centre.max() / _CENTRE_AIM, in_all_draws / 8, max(in_all_draws, usual_in_all_draws) / 2)
    enough = min(_noisiest(pilot.of_the_centre) / _MOST_AT_CENTRE, 2 * in_all_draws)
    paths_a_person = max(aim, enough) / effort.sum()
    # Those with the most effort hold most of the noise, so it is their paths that are rounded to whole blocks.
    most_effort = int(effort.max())
    return max(LEAST_PATHS, whole_blocks(paths_a_person * most_effort) // most_effort)
