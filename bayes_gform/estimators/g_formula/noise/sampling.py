"""The sample of the people on which a draw is run beside the posterior mean: stratified, and in two halves."""

import numpy as np

from bayes_gform.estimators.g_formula.blocks import BlockedPopulation

# Lanes are run so many at a time, so a cell that has fewer paths takes as long.
_STEP = 16
# A smaller group is favoured as if it had this share, or it would take the paths from everyone else.
_LEAST_SHARE_FAVOURED = 0.15
# Shuffling is slow for a cell that has more than so many people for each one taken.
_MOST_SHUFFLED = 100


def allocation(population: BlockedPopulation, effort: np.ndarray, paths: float) -> list[int]:
    """How many people each half of a sample of about so many paths takes from each stratum.

    It is Neyman's allocation for the sum of the groups' variances, so a small group gets more than its share. One
    of total weight W gets paths in proportion to W sqrt(sum of 1 / p^2), over the groups that it is in, where p is a
    group's share of everyone. A person's ``effort`` multiplies their weight.
    """
    strata = [np.concatenate(cells) for cells in population.strata]
    group_shares = population.members @ population.weights / population.weights.sum()
    group_shares = np.maximum(group_shares, _LEAST_SHARE_FAVOURED)
    groups_by_stratum = population.members[:, [stratum[0] for stratum in strata]]
    sizes = [population.weights[stratum] @ effort[stratum] for stratum in strata]
    shares = np.sqrt(group_shares**-2 @ groups_by_stratum) * sizes
    shares /= shares.sum()
    steps = np.maximum(np.round(shares * paths / (2 * _STEP)), 1)
    steps[shares == 0] = 0
    return (steps.astype(int) * _STEP).tolist()


def sample(
    population: BlockedPopulation, effort: np.ndarray, paths: float, rng: np.random.Generator
) -> BlockedPopulation:
    """Two independent halves, each with its own copy of the groups, and each of which stands for everyone.

    Within a stratum it is systematic sampling, with probability proportional to size: a person's weight times their
    ``effort``. If n are taken from a total size S, each has the weight S / (n effort).
    """
    people = []
    weights = []
    halves = []
    sizes = population.weights * effort
    for cells, count in zip(population.strata, allocation(population, effort, paths), strict=True):
        if not count:
            continue
        cell_sizes = np.array([sizes[cell].sum() for cell in cells])
        for half in (0, 1):
            counts = _among_cells(cell_sizes, count, rng)
            chosen = [_from_cell(cell, n, sizes, effort, rng) for cell, n in zip(cells, counts, strict=True) if n]
            people.append(np.concatenate(chosen))
            weights.append(cell_sizes.sum() / count / effort[people[-1]])
            halves.append(np.full(count, half))
    taken = np.concatenate(people)
    half_of = np.concatenate(halves)
    members = np.vstack([population.members[:, taken] & (half_of == half) for half in (0, 1)])
    return population.part(taken, np.concatenate(weights), members)


def _among_cells(cell_sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """How many each cell gives: whole steps of lanes, by systematic sampling, and on average its share of the size."""
    if len(cell_sizes) == 1:
        return np.array([count])
    steps = count // _STEP
    points = (np.arange(steps) + rng.random()) / steps * cell_sizes.sum()
    chosen = np.searchsorted(np.cumsum(cell_sizes)[:-1], points, side="right")
    return _STEP * np.bincount(chosen, minlength=len(cell_sizes))


def _from_cell(
    cell: np.ndarray, count: int, sizes: np.ndarray, effort: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Equal steps need a random order. In a large cell the order is fixed, and each step has its own random start."""
    is_large = len(cell) > _MOST_SHUFFLED * count
    order = cell if is_large else rng.permutation(cell)
    order = order[np.argsort(effort[order], kind="stable")]
    cumulative_size = np.cumsum(sizes[order])
    steps = np.arange(count) + rng.random(count if is_large else 1)
    return order[np.searchsorted(cumulative_size, steps / count * cumulative_size[-1])]
