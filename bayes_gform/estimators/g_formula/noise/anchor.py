"""The posterior mean, simulated once with many paths a person, under each draw's weights of the people.

Every tally is a weighted sum over people: the sum of w_i t_i, where t_i is person i's own tally. A draw that multiplies
the weights by m_i adds the sum of (m_i - 1) w_i t_i to it, which takes no more paths.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_gform.estimators.g_formula.compiler.instructions import BINS, LANES
from bayes_gform.estimators.g_formula.draws import DrawSource
from bayes_gform.estimators.g_formula.noise.arrays import zeros_like
from bayes_gform.estimators.g_formula.noise.quantile_curves import QuantileCurves
from bayes_gform.estimators.g_formula.noise.removal import ERRORS
from bayes_gform.estimators.g_formula.runner import Draw, Runner
from bayes_gform.estimators.g_formula.simulator import Curves, Simulator
from bayes_gform.runtime.progress import Advance
from bayes_gform.runtime.workers import Workers, generator

LEAST_PATHS = 32

# The run warns of the largest of hundreds of errors. Were each known from fewer, chance would decide that.
_ERRORS = 4 * ERRORS

# These bound the memory: the people whose weights are held for all draws, the tallies in one task, and the draws read.
_SPAN = 8192
_NUMBERS_A_TASK = 1_000_000
_DRAWS_A_TASK = 50
_MOST_BYTES = 2e9


def whole_blocks(paths: float) -> int:
    """About so many paths a person. They are run in two halves, each of which has blocks to itself."""
    # A half that fits in one block, or in two equal ones, need not fill them. A longer one has full blocks.
    if paths <= 2 * LANES:
        unit = LEAST_PATHS
    elif paths <= 4 * LANES:
        unit = 2 * LEAST_PATHS
    else:
        unit = 2 * LANES
    return max(1, round(paths / unit)) * unit


def _width(simulator: Simulator, regime: int) -> int:
    """A person's tallies: the sums in every interval, and then the means' totals and counts at the kept times."""
    program = simulator.plans[regime].program
    timeline = simulator.timeline
    return len(timeline.times) * program.count("sum") + 2 * len(timeline.kept) * program.count("mean")


def fits_in_memory(simulator: Simulator, draws: int) -> bool:
    """On a long grid, every draw's sums in every interval can be far larger than the results."""
    widths = sum(_width(simulator, regime) for regime in range(len(simulator.plans)))
    return 4 * draws * len(simulator.groups) * widths <= _MOST_BYTES


@dataclass(frozen=True)
class Anchor:
    """``centre`` has the people's own weights, and ``curves`` each draw's.

    ``errors`` stray from the centre as far as the noise in one draw's curves. Half of that variance is the centre's
    own, and so is common to all draws.
    """

    centre: Curves
    curves: Curves
    errors: Curves


@dataclass(frozen=True)
class _Sums:
    """One regime's tallies, by group. ``changes`` has a row for each draw, and then for each error.

    Along the last axis come those of ``_width``, and then for each quantile the weight below its threshold and in all.
    """

    centre: np.ndarray
    changes: np.ndarray
    histograms: np.ndarray


@dataclass(frozen=True)
class _Span:
    """Consecutive people from ``first`` on, and their multipliers less 1, by draw and person."""

    first: int
    changes: np.ndarray

    def holds(self, person: np.ndarray) -> np.ndarray:
        return (person >= self.first) & (person < self.first + self.changes.shape[1])

    def changes_in(self, person: np.ndarray, tallies: np.ndarray) -> np.ndarray:
        """By draw, the sum of (m_i - 1) t_i. ``tallies`` has a row for each start, and their ``person`` never falls."""
        people, first_starts = np.unique(person, return_index=True)
        if len(people) < len(person):
            tallies = np.add.reduceat(tallies, first_starts)
        return _columns_of(self.changes, people - self.first) @ tallies.astype(np.float32)


@dataclass(frozen=True)
class AnchorRun:
    """``thresholds`` are those of ``Thresholds``. Each person has about ``paths`` times their ``effort``.

    With several imputed sets, the people are those of the first.
    """

    source: DrawSource
    coefficients: Mapping[str, np.ndarray]
    thresholds: Sequence[np.ndarray]
    paths: int
    effort: np.ndarray

    def run(self, workers: Workers, advance: Advance) -> Anchor:
        simulator = self.source.simulator
        draw_count = len(self.source)
        sums, weight_changes = self._summed(workers, advance)
        quantiles = [
            QuantileCurves(simulator, plan, regime_sums.histograms)
            for plan, regime_sums in zip(simulator.plans, sums, strict=True)
        ]
        read = functools.partial(self._curves, sums, quantiles, weight_changes)
        centre = read(None)
        curves = zeros_like(centre, draw_count + _ERRORS)

        def fill(_: None, start: int) -> None:
            rows = slice(start, start + _DRAWS_A_TASK)
            curves.values[rows], curves.hazard_ratios[rows] = read(rows)

        list(workers.map(fill, None, range(0, draw_count + _ERRORS, _DRAWS_A_TASK)))
        population = simulator.runners()[0].population
        entered = population.entered(population.weights, len(simulator.timeline.times))
        has_nobody = entered[:, simulator.timeline.kept] == 0
        centre.values[..., has_nobody] = np.nan
        curves.values[..., has_nobody] = np.nan
        return Anchor(centre, curves[:draw_count], curves[draw_count:])

    def _summed(self, workers: Workers, advance: Advance) -> tuple[list[_Sums], np.ndarray]:
        """Each regime's sums, and the change in each group's weight in each of their rows."""
        source = self.source
        population = source.simulator.runners()[0].population
        row_count = len(source) + _ERRORS
        sums = [self._empty_sums(regime, row_count) for regime in range(len(self.thresholds))]
        weight_changes = np.zeros((row_count, len(population.members)))

        widest = max(regime_sums.centre.shape[1] for regime_sums in sums)
        blocks_a_person = math.ceil(self.paths * int(self.effort.max()) / (2 * LANES))
        chunk_size = int(np.clip(_NUMBERS_A_TASK // (widest * blocks_a_person), 16, 1024))
        # Several finished tasks wait for each core, and each has a row for every draw.
        affordable_jobs = _MOST_BYTES / (32 * row_count * widest)
        workers = Workers(int(np.clip(affordable_jobs, min(2, workers.jobs), workers.jobs)))

        streams = [source.multipliers(index, _SPAN) for index in range(len(source))]
        strata = [np.sort(np.concatenate(cells)) for cells in population.strata]
        for first_person in range(0, population.people, _SPAN):
            changes = _next_changes(streams, min(_SPAN, population.people - first_person), workers)
            span = _Span(first_person, changes)
            chunks = list(self._chunks(strata, population.person, span, chunk_size))
            for starts in chunks:
                groups = np.flatnonzero(population.members[:, starts[0]])
                weights = population.weights[starts, None]
                weight_changes[: len(source), groups] += span.changes_in(population.person[starts], weights)
            tasks = [(regime, starts) for starts in chunks for regime in range(len(sums))]
            finished = workers.map(self._run_chunk, span, tasks)
            for (regime, starts), chunk in zip(tasks, finished, strict=True):
                groups = np.flatnonzero(population.members[:, starts[0]])
                _add_chunk(sums[regime], chunk, groups, _width(source.simulator, regime))
                advance(self.effort[starts].sum() * self.paths / len(sums))
        return sums, weight_changes

    def _empty_sums(self, regime: int, row_count: int) -> _Sums:
        thresholds = self.thresholds[regime]
        group_count = len(thresholds)
        width = _width(self.source.simulator, regime) + thresholds[0].size
        return _Sums(
            centre=np.zeros((group_count, width)),
            changes=np.zeros((group_count, row_count, width), np.float32),
            histograms=np.zeros((*thresholds.shape[:-1], BINS, 2)),
        )

    def _chunks(self, strata: Sequence[np.ndarray], person: np.ndarray, span: _Span, size: int) -> Iterator[np.ndarray]:
        """The starts of a span's people, in order and at most ``size`` at a time, alike in stratum and effort."""
        for stratum in strata:
            in_span = stratum[span.holds(person[stratum])]
            for effort in np.unique(self.effort[in_span]):
                alike = in_span[self.effort[in_span] == effort]
                for first in range(0, len(alike), size):
                    yield alike[first : first + size]

    def _run_chunk(self, span: _Span, task: tuple[int, np.ndarray]) -> _Sums:
        """The chunk's groups share the first columns of its ``changes``; then each has its own, for the quantiles."""
        regime, starts = task
        simulator = self.source.simulator
        runner = simulator.runners()[regime]
        population = runner.population
        groups = np.flatnonzero(population.members[:, starts[0]])
        paths_a_half = whole_blocks(self.paths * self.effort[starts[0]]) // 2
        # Whatever their effort, a person weighs as much as ``self.paths`` paths.
        weights = population.weights[starts] * (self.paths / (2 * paths_a_half))
        runner = runner.on(population.part(starts, weights, np.ones((len(groups), len(starts)), bool)))

        rng = generator(self.source.seed, "anchor", int(starts[0]))
        first_key, second_key = rng.integers(2**63, size=2).tolist()
        first, first_histograms = self._run_half(runner, regime, groups, paths_a_half, first_key)
        second, second_histograms = self._run_half(runner, regime, groups, paths_a_half, second_key)
        tallies = first + second

        changes = span.changes_in(population.person[starts], tallies)
        # The halves' difference has the noise of their sum, and weights whose mean square is 2 double its variance.
        signs = rng.choice(np.array([-(2**0.5), 2**0.5], np.float32), (_ERRORS, len(starts)))
        errors = signs @ (first - second).astype(np.float32)

        shared, by_group = np.split(tallies.sum(axis=0), [_width(simulator, regime)])
        centre = np.hstack([np.tile(shared, (len(groups), 1)), by_group.reshape(len(groups), -1)])
        return _Sums(centre, np.vstack([changes, errors]), first_histograms + second_histograms)

    def _run_half(
        self, runner: Runner, regime: int, groups: np.ndarray, paths: int, key: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each start's weighted tallies, end to end, and the histograms of all."""
        simulator = self.source.simulator
        population = runner.population
        blocks = population.blocks(paths, by_person=True)
        draw = Draw(self.coefficients, population.weights, key)
        totals, by_block = runner.run_by_block(draw, paths, blocks, self.thresholds[regime][groups])
        sum_count = simulator.plans[regime].program.count("sum")
        sums = by_block.tallies[..., :sum_count]
        means = by_block.tallies[:, simulator.timeline.kept, sum_count:]
        end_to_end = np.hstack([part.reshape(len(blocks), -1) for part in (sums, means, by_block.below)])
        cell_by_cell = end_to_end.reshape(population.size, -1, end_to_end.shape[1]).sum(axis=1)
        return cell_by_cell[np.argsort(population.order)], totals.histograms

    def _curves(
        self, sums: Sequence[_Sums], quantiles: Sequence[QuantileCurves], weight_changes: np.ndarray, rows: slice | None
    ) -> Curves:
        """Those of some rows of the changes, or of the centre."""
        simulator = self.source.simulator
        timeline = simulator.timeline
        population = simulator.runners()[0].population
        group_weights = (population.members @ population.weights)[None]
        if rows is not None:
            group_weights = group_weights + weight_changes[rows]

        def tallied(regime: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            program = simulator.plans[regime].program
            centre = sums[regime].centre
            totals = centre[None]
            if rows is not None:
                totals = totals + sums[regime].changes[:, rows].transpose(1, 0, 2)
            # Where a bootstrap replicate lacks everyone who counts in a tally, rounding is all that is left of it.
            totals = np.where(np.abs(totals) < 1e-6 * np.abs(centre), 0, totals)

            width = _width(simulator, regime)
            added, means, below = np.split(totals, [len(timeline.times) * program.count("sum"), width], axis=-1)
            added = added.reshape(*group_weights.shape, len(timeline.times), program.count("sum"))
            means = means.reshape(*group_weights.shape, len(timeline.kept), program.count("mean"), 2)
            shape = self.thresholds[regime].shape
            gains = _shares_below(below, shape) - _shares_below(centre[None, :, width:], shape)
            return added, means, quantiles[regime].moved(gains)

        estimates = simulator.from_tallies(map(tallied, range(len(sums))), group_weights * self.paths)
        return simulator.with_hazard_ratios(*estimates)


def _shares_below(tallies: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """By row, group, kept time and histogram: the weight below the threshold, over the whole weight."""
    pairs = tallies.reshape(len(tallies), *shape)
    return pairs[..., 0] / pairs[..., 1]


def _add_chunk(sums: _Sums, chunk: _Sums, groups: np.ndarray, width: int) -> None:
    shared = chunk.changes[:, :width]
    by_group = chunk.changes[:, width:].reshape(len(chunk.changes), len(groups), -1)
    for place, group in enumerate(groups):
        sums.centre[group] += chunk.centre[place]
        sums.histograms[group] += chunk.histograms[place]
        sums.changes[group, :, :width] += shared
        sums.changes[group, :, width:] += by_group[:, place]


def _columns_of(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``columns`` rise. Where they have no gap, a view spares a copy."""
    if columns[-1] - columns[0] == len(columns) - 1:
        return matrix[:, columns[0] : columns[-1] + 1]
    return matrix.take(columns, axis=1)


def _next_changes(streams: Sequence[Iterator[np.ndarray]], people: int, workers: Workers) -> np.ndarray:
    """By draw, the next people's multipliers less 1. Being changes, they need only single precision."""
    changes = np.empty((len(streams), people), np.float32)

    def fill(_: None, start: int) -> None:
        for row in range(start, min(start + _DRAWS_A_TASK, len(streams))):
            np.subtract(next(streams[row]), 1, out=changes[row], casting="same_kind")

    list(workers.map(fill, None, range(0, len(streams), _DRAWS_A_TASK)))
    return changes
