"""Where paths start: rows of a table, with the histories so far, their weights, their groups and who is resampled."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_gform.cohort import checks, trials
from bayes_gform.cohort.cohort import Cohort, spread_sample
from bayes_gform.cohort.horizon import last_step
from bayes_gform.cohort.other_people import other_people
from bayes_gform.formulas.history import SINCE_START, History
from bayes_gform.formulas.nodes import ONE, Node
from bayes_gform.formulas.terms import distinct_codes
from bayes_gform.formulas.value import Value
from bayes_gform.runtime import limits
from bayes_gform.runtime.errors import DataError, StudyError, raise_together
from bayes_gform.runtime.kish import effective_size
from bayes_gform.study.spec import StudySpec

EVERYONE = "all"


@dataclass(frozen=True)
class Group:
    """``among`` is shared by the groups that one expression splits the cohort into."""

    label: str
    member: Node
    among: str = ""


@dataclass(frozen=True)
class FollowUp:
    """What was observed of some ``starts``, one for each person of ``cohort``, up to the end of their follow-up.

    For each row of ``cohort``, ``rows`` has its place in the population's table, and ``interval`` its interval on the
    reported clock, which is negative before the start.
    """

    starts: np.ndarray
    rows: np.ndarray
    cohort: Cohort
    interval: np.ndarray


@dataclass(frozen=True, eq=False)
class Population:
    """The starts that an estimate is the weighted mean over. Each is one of ``rows`` of ``cohort``, in their order.

    Results are reported on a clock of ``steps`` intervals. For each start, ``origin`` is the cohort's interval at which
    that clock reads 0, and ``entry`` is the interval on that clock in which it joins. Within its own row, a start comes
    just before the model at the place ``first_model``. ``members`` is by group and start.

    A population that ``is_elsewhere`` has another table than the fitted cohort, and a census has no sampling error.
    """

    cohort: Cohort
    rows: np.ndarray
    weights: np.ndarray
    groups: Sequence[Group]
    members: np.ndarray
    origin: np.ndarray
    entry: np.ndarray
    steps: int
    first_model: int = 0
    has_trials: bool = False
    is_elsewhere: bool = False
    is_census: bool = False

    @classmethod
    def of(cls, study: StudySpec, cohort: Cohort, groups: Sequence[Group] | None = None) -> "Population":
        """The cohort's own starts: everyone's baseline or late entry, or else the rows on which a trial starts.

        The groups are by default those that these starts have.
        """
        rows = cohort.history.baseline_rows if study.trials is None else trials.start_rows(study, cohort)
        weights = survey_weights(study, cohort)[cohort.history.person[rows]]
        population = cls._at(study, cohort, rows, weights, groups)
        if study.trials is None:
            return population
        return replace(
            population,
            origin=population.entry,
            entry=population.origin,
            steps=study.trials.follow_up,
            first_model=trials.first_model(study),
            has_trials=True,
        )

    @classmethod
    def to_estimate_for(cls, study: StudySpec, cohort: Cohort) -> "Population":
        """The people of ``[population]``, or else the cohort's own starts."""
        if study.trials is not None:
            trials.check_trials(study, cohort)
        if study.population is None:
            return cls.of(study, cohort)
        others = other_people(study, cohort)
        assert others.sampling_weights is not None
        population = cls._at(study, others, others.history.baseline_rows, others.sampling_weights, None)
        return replace(population, is_elsewhere=True, is_census=study.population.census)

    @classmethod
    def _at(
        cls, study: StudySpec, cohort: Cohort, rows: np.ndarray, weights: np.ndarray, groups: Sequence[Group] | None
    ) -> "Population":
        """Starts whose results are reported on the cohort's own clock."""
        groups = define_groups(study, cohort, rows) if groups is None else groups
        members = _values_on(cohort.history, rows, [group.member for group in groups]) == 1
        for group, total in zip(groups, members @ weights, strict=True):
            if not total:
                who = "at baseline" if study.trials is None else "who starts a trial"
                raise DataError(f"The group '{group.label}' is empty: nobody {who} is in it. Change or remove it.")
        origin = np.zeros(len(rows), dtype=np.int32)
        entry = cohort.interval[rows].astype(np.int32)
        return cls(cohort, rows, weights, groups, members, origin, entry, last_step(study, cohort) + 1)

    @property
    def size(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def person(self) -> np.ndarray:
        return self.cohort.history.person[self.rows]

    @property
    def people(self) -> int:
        """How many the table has, up to the last who has a start."""
        return int(self.person[-1]) + 1

    @functools.cached_property
    def clusters(self) -> np.ndarray | None:
        clusters = self.cohort.clusters
        return None if clusters is None else clusters[self.person]

    @property
    def units(self) -> np.ndarray:
        """What is independent, and so is resampled: each start's cluster, or else its person."""
        return self.person if self.clusters is None else self.clusters

    def values(self, nodes: Sequence[Node]) -> np.ndarray:
        """The graphs as they stand in the data at each start, by graph and start."""
        return _values_on(self.cohort.history, self.rows, nodes)

    def effective_sizes(self, units: np.ndarray | None = None) -> np.ndarray:
        """Kish's effective sample size of each group: in people, or in the ``units`` that the starts belong to."""
        units = self.person if units is None else units
        return np.array([effective_size(np.bincount(units, self.weights * members)) for members in self.members])

    def entered(self, weights: np.ndarray, steps: int) -> np.ndarray:
        """The weight of those who have entered so far, by group and interval."""
        entering = [np.bincount(self.entry, weights * members, steps)[:steps] for members in self.members]
        return np.cumsum(entering, axis=1)

    def reweighted(self, rng: np.random.Generator) -> np.ndarray:
        """The weights under one draw of the Bayesian bootstrap."""
        shares = next(self.multipliers(rng, self.people))
        return self.weights * shares[self.person]

    def multipliers(self, rng: np.random.Generator, span: int) -> Iterator[np.ndarray]:
        """The Bayesian bootstrap, ``span`` people at a time: each independent unit's share of a Dirichlet draw."""
        spans = (range(first, min(first + span, self.people)) for first in range(0, self.people, span))
        if self.is_census:
            yield from (np.ones(len(people)) for people in spans)
        elif self.clusters is None or self.cohort.clusters is None:
            # People's shares are drawn as they are reached, since thousands of these streams may be open at once.
            yield from (rng.standard_exponential(len(people)) for people in spans)
        else:
            # With a shape of 1, a mean's variance would be (n - 1) / (n + 1) of the unbiased estimate from n clusters.
            count = int(self.clusters.max()) + 1
            shares = rng.standard_gamma(max(count - 2, 1) / count, count)
            # The cluster of someone who has no start may lie past the last share, and is never read.
            yield from (shares.take(self.cohort.clusters[people.start : people.stop], mode="clip") for people in spans)

    def resampled(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """How often each start is in a bootstrap replicate that holds each of the cohort's people ``counts`` times."""
        if not self.is_elsewhere:
            return counts[self.person]
        if self.is_census:
            return np.ones(self.size, dtype=int)
        return np.bincount(rng.integers(self.size, size=self.size), minlength=self.size)

    def follow_ups(self) -> Iterator[FollowUp]:
        """The observed rows after all the starts, in batches that hold nobody twice. Only one is in memory at once."""
        if not self.has_trials:
            yield FollowUp(np.arange(self.size), np.arange(len(self.cohort.history)), self.cohort, self.cohort.interval)
            return
        for origin in np.unique(self.origin):
            yield self.follow_up(np.flatnonzero(self.origin == origin))

    def follow_up(self, starts: np.ndarray) -> FollowUp:
        """The observed rows of some starts. Someone who is taken at several starts counts as several people."""
        history = self.cohort.history
        people = self.person[starts]
        bounds = np.append(np.flatnonzero(history.starts_person), len(history))
        first_rows = bounds[people]
        end_rows = np.minimum(bounds[people + 1], self.rows[starts] + self.steps - self.entry[starts])
        lengths = end_rows - first_rows
        person = np.repeat(np.arange(len(starts)), lengths)
        rows = np.arange(len(person)) + (first_rows - (np.cumsum(lengths) - lengths))[person]
        elapsed = rows - self.rows[starts][person]
        columns = {name: column[rows] for name, column in history.columns.items()}
        columns[SINCE_START] = elapsed.astype(float)
        cohort = replace(self.cohort, history=History(columns, person, history.step[rows]), ids=self.cohort.ids[people])
        return FollowUp(starts, rows, cohort, elapsed + self.entry[starts][person])


def sample_for_regimes(study: StudySpec, cohort: Cohort, rows: int) -> Cohort:
    """Observed rows on which a regime's rules can be read: about so many, from people or trials spread over all."""
    if study.trials is None:
        return cohort.some_people(rows)
    population = Population.of(study, cohort, [Group(EVERYONE, ONE)])
    lengths = cohort.history.step[population.rows].astype(np.int64) + population.steps
    return population.follow_up(np.flatnonzero(spread_sample(population.size, rows / lengths.sum()))).cohort


def _values_on(history: History, rows: np.ndarray, nodes: Sequence[Node]) -> np.ndarray:
    """No graph looks ahead, so where all the rows are at baseline the later ones are left out."""
    if history.step[rows].any():
        return history.matrix(nodes, rows)
    until_baseline = history.take(history.step <= 0)
    return until_baseline.matrix(nodes, until_baseline.baseline_rows[history.person[rows]])


def define_groups(study: StudySpec, cohort: Cohort, rows: np.ndarray | None = None) -> list[Group]:
    """The groups of those who start on these rows, which are by default the cohort's own starts."""
    history = cohort.history
    if rows is None:
        rows = history.baseline_rows if study.trials is None else trials.start_rows(study, cohort)
    is_start = np.zeros(len(history), dtype=bool)
    is_start[rows] = True
    groups = [Group(EVERYONE, ONE)]
    for label, expression in study.report.groups.items():
        place = f"the group '{label}'"
        value = value_at_start(study, cohort, expression, place)
        raise_together(checks.missing_inputs(cohort, [(expression, value.node)], is_start, place))
        codes = distinct_codes(value, history.value(value.node)[rows], f"The group '{label}'", limits.GROUPS)
        if not value.is_text and set(codes) <= {0, 1}:
            groups.append(Group(label, value.node))
        else:
            groups += [Group(f"{label}={value.label_of(code)}", value.node.equals(code), label) for code in codes]
    if len(groups) > limits.GROUPS + 1:
        raise StudyError(f"There are {len(groups) - 1} groups, and the limit is {limits.GROUPS}.")
    return groups


def value_at_start(study: StudySpec, cohort: Cohort, expression: str, place: str) -> Value:
    """An expression that must be known when a path starts."""
    if study.trials is not None:
        return trials.value_at_start(study, cohort, expression, place)
    value = cohort.scope.value(expression, place)
    node = cohort.scope.at_baseline_visit(value.node)
    drawn = {model.name for model in study.models if not model.starts_observed}
    later = drawn & set(checks.needed_now(study, cohort, [node], first=True))
    if later:
        raise StudyError(f"In {place}, '{min(later)}' is not known at baseline, so it cannot define a group.")
    return replace(value, node=node)


def survey_weights(study: StudySpec, cohort: Cohort) -> np.ndarray:
    """Each person's weight in the target population: ``weights`` times ``sampling_weights``."""
    sampling = np.ones(cohort.people) if cohort.sampling_weights is None else cohort.sampling_weights
    if study.data.weights is None:
        return sampling
    history = cohort.history
    node = cohort.scope.number(study.data.weights, "'weights'")
    weights = history.value(node)
    invalid = (history.step == 0) & ~((weights >= 0) & np.isfinite(weights))
    if invalid.any():
        raise DataError(f"'weights' must be a number of 0 or more, but is not on {cohort.where(invalid)}.")
    changes = (history.step > 0) & history.holds(~node.equals(Node("baseline", (node,))))
    if changes.any():
        raise DataError(f"'weights' is one number a person, but changes on {cohort.where(changes)}. Use baseline().")
    return weights[history.baseline_rows] * sampling
