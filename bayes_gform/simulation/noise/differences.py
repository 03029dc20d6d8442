"""Each draw's difference from the posterior mean, on a sample of the people and with the same random numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gform.parallel.workers import generator
from bayes_gform.simulation.draws import DrawSource
from bayes_gform.simulation.noise.scales import Scales, extremes
from bayes_gform.simulation.population import Population
from bayes_gform.simulation.runner import Draw
from bayes_gform.simulation.simulator import Curves, Simulator

# Lanes are run so many at a time, so a cell that has fewer paths takes as long.
_STEP = 16


def allocation(population: Population, paths: float) -> list[int]:
    """How many people each half of a sample of about so many paths takes from each cell."""
    shares = np.array([population.weights[cell].sum() for cell in population.cells]) / population.weights.sum()
    steps = np.where(shares > 0, np.maximum(np.round(shares * paths / (2 * _STEP)), 1), 0)
    return (steps.astype(int) * _STEP).tolist()


def sample(population: Population, paths: float, rng: np.random.Generator) -> Population:
    """Two independent halves, each with its own copy of the groups, and each of which stands for everyone.

    Within a cell, people are taken at equal steps through their weights, and so all count alike.
    """
    people, weights, halves = [], [], []
    for cell, count in zip(population.cells, allocation(population, paths), strict=True):
        for half in (0, 1) if count else ():
            shuffled = rng.permutation(cell)
            below = np.cumsum(population.weights[shuffled])
            people.append(shuffled[np.searchsorted(below, (np.arange(count) + rng.random()) / count * below[-1])])
            weights.append(np.full(count, below[-1] / count))
            halves.append(np.full(count, half))
    taken, half_of = np.concatenate(people), np.concatenate(halves)
    members = np.vstack([population.members[:, taken] & (half_of == half) for half in (0, 1)])
    return population.part(taken, np.concatenate(weights), members)


@dataclass(frozen=True)
class Differences:
    """On the linked scales, by draw: the ``changes`` from the posterior mean, and errors like theirs in ``noise``.

    ``extremes`` are those of the plain values. In a pilot, ``own_noise`` has for each batch an error like that of
    the ``paths`` of the posterior mean, given its sample. ``log_errors`` are the sample's in its last log odds.
    """

    changes: Curves
    noise: Curves
    own_noise: Curves
    extremes: np.ndarray
    paths: int
    log_errors: np.ndarray


@dataclass(frozen=True)
class Differencing:
    """``smoothed`` is the source's simulator, as it is for changes between draws."""

    source: DrawSource
    smoothed: Simulator
    centre: Mapping[str, np.ndarray]
    scales: Scales

    def batch(self, task: tuple[Sequence[int], float, str]) -> Differences:
        """Draws of one imputed set, which share a sample and so one run of the posterior mean."""
        (indices, paths, purpose), source = task, self.source
        rng, runners = generator(source.seed, purpose, indices[0]), source.runners(indices[0])
        part, key = sample(runners[0].population, paths, rng), int(rng.integers(2**63))
        every = [self.centre, *(source.coefficients_of(index) for index in indices)]
        draws = [Draw(coefficients, part.weights, key) for coefficients in every]
        if purpose == "pilot":
            draws.append(Draw(self.centre, part.weights, key ^ 1))
        curves = self.smoothed.curves_of_each([runner.on(part) for runner in runners], draws, 1)
        first, second = (Curves(*each) for each in zip(*(np.split(array, 2, axis=3) for array in curves), strict=True))
        # The halves are pooled before the link, whose curvature would bias a small sample more.
        pooled = Curves((first.values + second.values) / 2, np.sqrt(first.hazard_ratios * second.hazard_ratios))
        with np.errstate(invalid="ignore"):
            gaps = [(a - b) / 2 for a, b in zip(self.scales.linked(first), self.scales.linked(second), strict=True)]
            linked = self.scales.linked(pooled)
            changes, noise = (
                Curves(*((each[1 : len(every)] - each[0]).astype(np.float32) for each in arrays))
                for arrays in (linked, gaps)
            )
            own_noise = Curves(*((each[len(every) :] - each[0]) * 0.5**0.5 for each in linked))
        log_errors = gaps[0][:1, self.scales.is_risk, ..., -1]
        seen, plain = extremes(curves.values), source.simulator.plans[0].tallies
        # A smooth step overshoots, which the threshold itself cannot.
        is_twin = [tally is not plain[quantity] for quantity, tally in self.smoothed.plans[0].tallies.items()]
        seen[:, is_twin] = 0
        return Differences(changes, noise, own_noise, seen, part.size, log_errors)
