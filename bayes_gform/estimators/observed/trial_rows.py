"""The rows of sequential trials, found from their starts one interval of follow-up at a time."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.cohort.population import Population
from bayes_gform.estimators.observed.followed_rows import (
    CohortRows,
    FollowedRows,
    OnCohort,
    Products,
    RowValues,
    Stretch,
    WeightedRows,
)
from bayes_gform.formulas.history import SINCE_START
from bayes_gform.formulas.nodes import ELAPSED, ELEMENTWISE, FROM_START, START, Node, const, rewritten, walk
from bayes_gform.study.spec import StudySpec

_Batch = tuple[np.ndarray | slice, np.ndarray, Sequence[np.ndarray]]
"""Some pairs' places among all the stretches, their rows, and the columns that those rows index."""


def follow(study: StudySpec, population: Population, steps: int) -> FollowedRows:
    """The rows of a population's first intervals of follow-up."""
    if not population.has_trials:
        return CohortRows(population, steps)
    before_start = [model.name for model in study.models[: population.first_model]]
    return TrialRows(population, steps, before_start)


def counts_from_start(graphs: Sequence[Node]) -> bool:
    """Whether any of them can differ between two trials on the same row."""
    return any(node.op in ("elapsed", "start", "previous") or node.value == FROM_START for node in walk(graphs))


def _reads_only_the_step(graphs: Sequence[Node]) -> bool:
    """Whether a row's values depend on the trial only through how long ago it started, and on no row in between."""
    others = [node for node in walk(graphs) if node.op not in ELEMENTWISE and node not in (ELAPSED, START)]
    return not counts_from_start(others)


def _at_step(graph: Node, step: int) -> Node:
    known = {ELAPSED: const(step), START: const(step == 0)}
    return rewritten(graph, lambda node: known.get(node, node))


class TrialRows(FollowedRows):
    """A trial that starts on row r is on row r + k in its interval k, for as long as the person has rows.

    A person's first trial lasts at least as long as their later ones, so its rows serve to number their cells.
    In a trial's first interval, the models ``before_start`` are history, and give no factor to its weights.
    """

    def __init__(self, population: Population, steps: int, before_start: Collection[str]) -> None:
        super().__init__(population, steps)
        self._before_start = before_start
        lengths = self.lengths(population.steps)
        first_trials = np.searchsorted(population.person, population.person)

        # With the longest first, the trials that reach an interval are the first so many.
        self._order = np.argsort(-lengths, kind="stable")
        self._rows = population.rows[self._order]
        self._cells = population.rows[first_trials][self._order]
        self._counts = np.searchsorted(-lengths[self._order], -np.arange(population.steps))

        size = len(self.cohort.history)
        self.is_followed = np.zeros(size, dtype=bool)
        self.interval = np.full(size, -1)
        for stretch in self.stretches():
            self.is_followed[stretch.rows] = True
            self.interval[stretch.cells] = stretch.step
        self.is_cell = self.interval >= 0

    def stretch(self, step: int) -> Stretch:
        count = self._counts[step]
        return Stretch(self._rows[:count] + step, self._order[:count], self._cells[:count] + step, step)

    def stretches(self) -> Iterator[Stretch]:
        return map(self.stretch, range(self.steps))

    def evaluate(self, function: OnCohort, graphs: Sequence[Node]) -> list[RowValues]:
        """What counts from the start is nearly always a flag or a small count, which is kept in one byte a pair."""
        if not counts_from_start(graphs):
            return super().evaluate(function, graphs)
        offsets = np.append(0, np.cumsum(self._counts))
        if _reads_only_the_step(graphs):
            batches = self._step_by_step(function, graphs, offsets)
        else:
            batches = self._origin_by_origin(function, offsets)
        stored: dict[int, np.ndarray] = {}
        for places, rows, columns in batches:
            for index, column in enumerate(columns):
                values = column[rows]
                if index not in stored:
                    stored[index] = np.zeros(offsets[-1], dtype=np.uint8)
                if not _fits_a_byte(values):
                    stored[index] = stored[index].astype(float, copy=False)
                stored[index][places] = values
        return [_Stored(values, offsets) for values in stored.values()]

    def _origin_by_origin(self, function: OnCohort, offsets: np.ndarray) -> Iterator[_Batch]:
        """The trials that start together are laid out as a cohort of their own, which suits any graph."""
        ranks = np.argsort(self._order)
        for follow_up in self.population.follow_ups():
            rows = np.flatnonzero((follow_up.interval >= 0) & (follow_up.interval < self.population.steps))
            starts = follow_up.starts[follow_up.cohort.history.person[rows]]
            yield offsets[follow_up.interval[rows]] + ranks[starts], rows, function(follow_up.cohort)

    def _step_by_step(self, function: OnCohort, graphs: Sequence[Node], offsets: np.ndarray) -> Iterator[_Batch]:
        """Every row is read as so many intervals into a trial. A step with the last one's graphs takes its values."""
        history = self.cohort.history
        last_graphs: list[Node] = []
        columns: Sequence[np.ndarray] = ()
        for step in range(self.population.steps):
            graphs_at_step = [_at_step(graph, step) for graph in graphs]
            if graphs_at_step != last_graphs:
                since_start = np.broadcast_to(float(step), len(history))
                columns = function(replace(self.cohort, history=history.with_columns({SINCE_START: since_start})))
                last_graphs = graphs_at_step
            yield slice(offsets[step], offsets[step + 1]), self.stretch(step).rows, columns

    def products(self, factors: Mapping[str, RowValues]) -> Iterable[Products]:
        return _RunningProducts(self, factors)

    def counts(self, model: str, stretch: Stretch) -> bool:
        return stretch.step != 0 or model not in self._before_start

    def by_cell(
        self, weighted: WeightedRows, columns: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each estimator is a ratio of weighted sums, so a person's trials can be added up before it is taken."""
        totals = np.zeros(len(self.interval))
        sums = np.zeros((len(columns), len(self.interval)))
        for stretch, weights in weighted:
            np.add.at(totals, stretch.cells, weights)
            for total, column in zip(sums, columns, strict=True):
                np.add.at(total, stretch.cells, weights * column[stretch.rows])
        cells = np.flatnonzero(totals > 0)
        return cells, totals[cells], [total[cells] / totals[cells] for total in sums]


@dataclass(frozen=True)
class _Stored:
    """The values of all stretches, end to end."""

    values: np.ndarray
    offsets: np.ndarray

    def __call__(self, stretch: Stretch) -> np.ndarray:
        assert stretch.step is not None
        return self.values[self.offsets[stretch.step] : self.offsets[stretch.step + 1]]


@dataclass(frozen=True)
class _RunningProducts:
    """Worked out anew on each pass, so that only one number a trial is held."""

    trials: TrialRows
    factors: Mapping[str, RowValues]

    def __iter__(self) -> Iterator[Products]:
        earlier = np.ones(self.trials.population.size)
        for stretch in self.trials.stretches():
            count = len(stretch.rows)
            values = {}
            for name, factor in self.factors.items():
                values[name] = factor(stretch) if self.trials.counts(name, stretch) else np.ones(count)
            products = Products(stretch, values, earlier[:count])
            yield products
            earlier = products.through(values)


def _fits_a_byte(values: np.ndarray) -> bool:
    if values.dtype == bool:
        return True
    return bool(np.all((values >= 0) & (values < 256) & (values == np.floor(values))))
