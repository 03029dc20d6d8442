"""A baseline term that says what happened later, as "ever had a transplant" does.

It is known by a column of times that goes with it: everyone at one of its two levels has such a time within follow-up,
and nobody at the other has. So the first lived at least that long.
"""

import ast
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_gform.cohort.ambiguities.people import CLEAR_SURVIVAL, EDGE, FollowedTimes, by_person, expected_before
from bayes_gform.cohort.cohort import Cohort
from bayes_gform.cohort.other_columns import OtherColumns
from bayes_gform.cohort.reading.request import loose
from bayes_gform.cohort.required_columns import sources_of, through_derived
from bayes_gform.formulas.nodes import variables
from bayes_gform.formulas.spelling import accepting, line, quoted
from bayes_gform.formulas.syntax import names_in, parse_expression
from bayes_gform.runtime.errors import StudyError
from bayes_gform.runtime.findings import Finding
from bayes_gform.study.kinds import treatments_of
from bayes_gform.study.spec import StudySpec

_TIME = re.compile(r"date|day|time|week|month|wait|start|begin|onset|init|(^|_)(dt|t|age_at)($|_)")
_END = re.compile(r"stop|(^|_)end|last|dur|discont|(^|_)on($|_)|length|total")
_AMOUNT = re.compile(r"dose|mg|per_|_a_day|daily|cig|hour")
_UNITS_IN_DAYS = (1, 7, 30.4375, 365.25)
_MOST_UNTREATED = 0.1
"""For each taker, how many others may have a time within follow-up, such as that of their last examination."""
_MOST_STRAYS = 0.02
"""The share of people whose time may disagree with the term, as a miswritten date would."""


@dataclass(frozen=True)
class _Flag:
    """A term of an event's model that has two values and never changes. ``levels`` has one for each person."""

    text: str
    definition: str
    event: str
    levels: np.ndarray
    sources: frozenset[str]
    is_treatment: bool


@dataclass(frozen=True)
class Times:
    """One for each person. ``expression`` gives them on the study's own time scale, if any does."""

    column: str
    values: np.ndarray
    is_dated: bool
    expression: str | None


class _Candidates:
    """Columns of times, with what each says of each person, so that a flag is compared with them all at once."""

    def __init__(self, times: list[Times], followed: FollowedTimes) -> None:
        self.times = times
        # Those who never had it may be given their exit, or some later time, in place of a blank.
        last_exit = np.max(followed.exits, where=np.isfinite(followed.exits), initial=-np.inf)
        self._is_stray = np.empty((len(times), len(followed.exits)), dtype=bool)
        self._is_inside = np.empty_like(self._is_stray)
        for place, values in enumerate(candidate.values for candidate in times):
            self._is_stray[place] = ~(values <= followed.exits + EDGE)
            self._is_inside[place] = followed.is_within(values) & ~followed.is_at_exit(values) & (values < last_exit)

    def mark(self, takers: np.ndarray, rest: np.ndarray, sources: Collection[str]) -> np.ndarray:
        """In which the takers have a time by their exit, perhaps before baseline, and the rest none in follow-up."""
        strays = np.count_nonzero(self._is_stray & takers, axis=1) / takers.sum()
        takers_inside = np.count_nonzero(self._is_inside & takers, axis=1)
        rest_inside = np.count_nonzero(self._is_inside & rest, axis=1)
        for place, candidate in enumerate(self.times):
            if candidate.column in sources and takers_inside[place]:
                # The study may count only those who had it within some window.
                in_window = candidate.values <= np.nanmax(candidate.values[takers])
                rest_inside[place] = np.count_nonzero(self._is_inside[place] & rest & in_window)
        return (strays <= _MOST_STRAYS) & (takers_inside > 0) & (rest_inside <= _MOST_UNTREATED * takers_inside)


def ever_treated(study: StudySpec, cohort: Cohort, others: OtherColumns) -> list[Finding]:
    if not study.data.has_time or (study.missing.set_column is not None and not study.data.has_id):
        return []
    flags = list(_flags(study, cohort))
    if not flags:
        return []
    followed = FollowedTimes.of(study, cohort)
    if others.is_large:
        # Reading a large file again takes long, but its events alone show whether there is anything to look for.
        flags = [flag for flag in flags if _is_spared_early(flag, followed)]
    if not flags:
        return []
    frame = others.searched(_TIME) if any(flag.is_treatment for flag in flags) else others.table.frame
    people = by_person(study, cohort, frame)
    sources = {name for flag in flags for name in flag.sources}
    times = [*_columns_of_times(people), *_first_ones(study, cohort, frame)]
    times += _in_another_unit(people[[name for name in people if name in sources]], followed)
    candidates = _Candidates(times, followed)
    findings = []
    for flag in flags:
        found = _awaited(flag, candidates, followed)
        if found is not None:
            findings.append(_finding(study, flag, found))
    return findings


def awaited_times(
    levels: np.ndarray, people: pd.DataFrame, followed: FollowedTimes, namesakes: Collection[str]
) -> Times | None:
    """The times until which those at one of two ``levels`` had to survive, if a column of ``people`` holds them.

    ``namesakes`` are the columns whose names already tie them to the levels, and which so need less evidence.
    """
    flag = _Flag("", "", "", levels, frozenset(namesakes), is_treatment=True)
    return _awaited(flag, _Candidates(list(_columns_of_times(people)), followed), followed)


def _awaited(flag: _Flag, candidates: _Candidates, followed: FollowedTimes) -> Times | None:
    is_known = ~np.isnan(flag.levels)
    awaited = set()
    for level in np.unique(flag.levels[is_known]):
        takers = flag.levels == level
        marking = np.flatnonzero(candidates.mark(takers, ~takers & is_known, flag.sources))
        awaited |= {place for place in marking if _had_to_survive(flag, takers, candidates.times[place], followed)}
    found = [candidates.times[place] for place in sorted(awaited)]
    return min(found, key=lambda times: (times.expression is None, times.column not in flag.sources), default=None)


def _flags(study: StudySpec, cohort: Cohort) -> Iterator[_Flag]:
    history = cohort.history
    targets = treatments_of(study)
    trees: dict[str, tuple[str, ast.expr]] = {}
    found: list[np.ndarray] = []
    for model in study.models:
        if model.is_event:
            written = [*model.parsed.terms.trees, *([parse_expression(model.by)] if model.by else [])]
            # A fixed variable counts too where it stands inside a term that changes, such as cumsum(a).
            names = through_derived(study, {name for tree in written for name in names_in(tree)})
            written += [ast.Name(name) for name in sorted(names)]
            trees |= {ast.unparse(tree): (model.name, tree) for tree in written}
    for text, (event, tree) in trees.items():
        try:
            node = cohort.scope.bind(tree).node
        except StudyError:
            # Binding the model reports this.
            continue
        values = history.value(node)
        levels = values[history.baseline_rows]
        if len(pd.unique(levels[~np.isnan(levels)])) != 2 or np.any(np.abs(values - levels[history.person]) > 0):
            continue
        if any(np.array_equal(levels, other, equal_nan=True) for other in found):
            continue
        found.append(levels)
        definition = study.data.columns.get(text, text)
        is_treatment = bool(targets & set(variables(node)))
        yield _Flag(text, definition, event, levels, sources_of(study, names_in(tree)), is_treatment)


def _is_spared_early(flag: _Flag, followed: FollowedTimes) -> bool:
    """Whether one level has a much smaller share of the first events than of the later ones."""
    times = (followed.exits - followed.begins)[followed.has_event]
    if not len(times):
        return False
    is_early = times <= np.quantile(times, 0.05)
    is_first_level = flag.levels[followed.has_event] == np.nanmin(flag.levels)
    (a, b), (c, d) = np.bincount(2 * is_early + is_first_level, minlength=4).reshape(2, 2) + 0.5
    return bool(is_early.all() or abs(np.log(a * d / (b * c))) > np.log(1.5))


def _columns_of_times(people: pd.DataFrame) -> Iterator[Times]:
    """Every column that might hold times. Dates with no origin are tried from each other date, in each unit."""
    dates = [name for name in people if people[name].dtype.kind == "M"]
    for name in people.columns.difference(dates):
        is_dated = bool(_TIME.search(loose(name)) and not _AMOUNT.search(loose(name)))
        yield Times(name, people[name].to_numpy(), is_dated, quoted(name))
    for name in (name for name in dates if people[name].isna().any()):
        for origin in (origin for origin in dates if people[origin].notna().all()):
            days = ((people[name] - people[origin]) / pd.Timedelta(days=1)).to_numpy()
            for length in _UNITS_IN_DAYS:
                difference = f"{quoted(name)} - {quoted(origin)}"
                expression = difference if length == 1 else f"({difference}) / {length:g}"
                yield Times(name, days / length, length == 1, expression)


def _in_another_unit(people: pd.DataFrame, followed: FollowedTimes) -> Iterator[Times]:
    """Periods are often numbered while a start is in days. The unit is the longest that puts no time after its exit.

    Under that unit, a column that is not a time leaves about one person expected to have left first.
    """
    for name in people:
        times = people[name].to_numpy()
        if times.dtype.kind == "f" and (times > 0).any() and not followed.begins.any():
            unit = np.min(followed.exits[times > 0] / times[times > 0])
            if 0 < unit < np.inf:
                yield Times(name, times * unit, False, f"{quoted(name)} / LENGTH_OF_ONE_UNIT")


def _first_ones(study: StudySpec, cohort: Cohort, frame: pd.DataFrame) -> Iterator[Times]:
    """Where a person has several rows, the time at which each column of 0 and 1 is first 1."""
    data = study.data
    clock = data.time if data.reads_time else (data.spell or [None])[0]
    if clock not in frame or frame[clock].dtype.kind != "f":
        return
    ends = sources_of(study, {model.name for model in study.models if model.ends_follow_up})
    for name in frame.columns.difference([data.id, clock, *ends]):
        if frame[name].dtype.kind == "f" and frame[name].dropna().isin([0, 1]).all():
            first = frame[clock].where(frame[name] == 1).groupby(frame[data.id], observed=True).min()
            yield Times(name, first.set_axis(first.index.astype(object)).reindex(cohort.ids).to_numpy(), False, None)


def _had_to_survive(flag: _Flag, takers: np.ndarray, candidate: Times, followed: FollowedTimes) -> bool:
    is_direct = candidate.column in flag.sources
    if not is_direct and _END.search(loose(candidate.column)):
        return False
    # A column that is plainly a time needs less evidence, and least if the study makes the term from it.
    least_spared = np.inf
    if candidate.is_dated:
        least_spared = 1 if is_direct else CLEAR_SURVIVAL
    return _is_beyond_chance(candidate.values, takers, followed, least_spared)


def _is_beyond_chance(times: np.ndarray, takers: np.ndarray, followed: FollowedTimes, least_spared: float) -> bool:
    """Whether enough of the takers should have left while they waited, and hardly any did."""
    waits = times[takers & followed.is_within(times)]
    # The events that the takers would have had by then, at everyone's rate.
    spared = expected_before(followed.exits[followed.has_event], waits, len(times))
    if spared < max(1, 0.02 * followed.has_event.sum() * takers.mean()):
        return False
    strays = np.sum(takers & ~(times <= followed.exits + EDGE))
    # A time that ends something, such as a treatment begun at baseline, is the exit itself for those who left first.
    ties = np.sum(takers & followed.is_at_exit(times))
    if spared >= least_spared and strays + ties <= spared / 5:
        return True
    # A dose is below most exits in days too, but then only by chance.
    expected = expected_before(followed.exits[takers], waits, int(takers.sum()))
    return bool(expected >= CLEAR_SURVIVAL + 3 * (strays + ties))


def _finding(study: StudySpec, flag: _Flag, times: Times) -> Finding:
    data = study.data
    name = flag.text if flag.text.isidentifier() else "treated"
    remedy = f"Use {quoted(times.column)} itself, which changes over time, and give it a model."
    if times.expression is not None:
        clock = data.start_name if data.grid is not None else quoted(data.time)
        later = f"not missing({quoted(times.column)}) and {times.expression} <= {clock}"
        if not np.isnan(times.values).any():
            # The others have some number that stands for never.
            later = f"({flag.definition}) and {times.expression} <= {clock}"
        remedy = (
            f"Make it change at that time: write {line(name, later)} under [data.columns], and give it a binary model "
            "with absorbing = true."
        )
    return Finding.stop(
        "immortal-time",
        f"'{flag.text}' holds from baseline in the model for '{flag.event}', but it says who went on to have a time in "
        f"'{times.column}', which comes later. They had to survive until then, so that time is immortal, and "
        f"'{flag.text}' would look protective even if it did nothing. {remedy} If it was settled at baseline, "
        f"{accepting('immortal-time')}.",
    )
