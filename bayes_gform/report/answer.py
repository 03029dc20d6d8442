"""The estimates in a few sentences and tables."""

from collections.abc import Sequence

import numpy as np

from bayes_gform.report.further_contrasts import further_contrast_tables
from bayes_gform.report.labels import Labels
from bayes_gform.report.paper.mediation import mediation_table
from bayes_gform.report.tables import PageTable
from bayes_gform.report.view import View, cell
from bayes_gform.report.wording import (
    BLANK,
    METHODS,
    RATIO,
    Outcome,
    Scale,
    cohort_line,
    counted,
    decimals_for,
    exact,
    number,
    probability,
)
from bayes_gform.results.contrasts import e_values
from bayes_gform.results.measure_kinds import MEASURE_KINDS
from bayes_gform.results.record import Record
from bayes_gform.results.tables import ALL_REGIMES, best_regimes
from bayes_gform.study.regime import NATURAL

_MOST_SENTENCES = 3
_MOST_TIMES = 5
# Hazard ratios and E-values restate the main table, so the page shows only a few of them unasked.
_MOST_OPEN_RESTATED = 5


def subtitle(record: Record) -> str:
    labels = Labels.of(record.study)
    size = cohort_line(record.cohort, labels.cohort_time if labels.has_time else None)
    if record.simulated and record.simulated.trials:
        trials = record.simulated.trials
        size += f"; {number(trials.people)} of them in {counted(trials.trials, 'trial')}"
    elif record.simulated and record.simulated.other_people:
        size += f"; carried to {number(record.simulated.other_people)} other people"
    return f"{size}. Estimated by {METHODS[record.fit.method]}."


class Estimates:
    """One outcome under each regime and against the reference, for some groups and times."""

    def __init__(
        self, view: View, outcome: Outcome, groups: Sequence[str] | None = None, times: Sequence[float] | None = None
    ) -> None:
        """By default, the headline's group and time."""
        groups = groups or [view.group]
        self.view = view
        self.outcome = outcome
        self.groups = groups
        self.times = times or [view.last_time_of(outcome)]
        self.values = view.summary(outcome, view.regimes, groups, self.times)
        self.differences = view.summary(outcome, view.regimes, groups, self.times, "difference")
        self.ratios = None
        # A mean that may have either sign can lie at 0, and then a ratio to it takes any value at all.
        lowest = np.fmin(self.values["estimate"], self.values["lower"])
        can_be_negative = not view.is_risk(outcome) and (lowest < -1e-12).any()
        is_signed = outcome.variable in view.simulation.signed or can_be_negative
        if len(view.regimes) > 1 and not is_signed:
            self.ratios = view.summary(outcome, view.regimes, groups, self.times, "ratio")
        decimals = decimals_for(outcome.factor * self.values["estimate"].ravel(), 3)
        gaps = np.concatenate([self.differences[name].ravel() for name in ("estimate", "lower", "upper")])
        self.scale = Scale(min(max(decimals, decimals_for(outcome.factor * gaps, 2)), decimals + 2), outcome.factor)

    def table(self, title: str | None = None, prefix: str = "") -> PageTable:
        """With the prefix ``boot_``, the bootstrap's figures in place of the posterior's."""
        view = self.view
        is_proportion = self.outcome.is_proportion
        has_groups = len(self.groups) > 1
        has_times = len(self.times) > 1
        keys = ["Group"] * has_groups + [view.time_name] * has_times
        header = [*keys, "Regime", MEASURE_KINDS[self.outcome.measure].heading]
        if len(view.regimes) > 1:
            header.append("Difference, points" if is_proportion else "Difference")
        if self.ratios is not None:
            header.append("Ratio")
        rows = []
        for group, time, regime in np.ndindex(len(self.groups), len(self.times), len(view.regimes)):
            row = [view.labels(self.groups[group])] * has_groups + [exact(self.times[time])] * has_times
            row += [view.regime(view.regimes[regime]), *self._figures((regime, group, time), prefix)]
            rows.append(row[: len(header)])
        name = self.outcome.label.removesuffix(" (%)" * is_proportion)
        who = "" if has_groups else view.within_group(self.groups[0])
        when = "" if has_times else view.labels.then(self.times[0])
        heading = f"{title or name}{who}{'' if title else when}"
        most_open_rows = max(PageTable.most_open_rows, len(view.regimes))
        return PageTable(heading, header, rows, len(keys) + 1, most_open_rows=most_open_rows)

    def _figures(self, place: tuple[int, int, int], prefix: str) -> list[str]:
        """The estimate, the difference and the ratio of one regime, group and time."""
        value = self.scale.with_interval(cell(self.values, *place), prefix)
        if self.view.regimes[place[0]] == self.view.reference:
            return [value, "reference", ""]
        difference = self.scale.with_interval(cell(self.differences, *place), prefix)
        ratio = "" if self.ratios is None else RATIO.with_interval(cell(self.ratios, *place), prefix)
        return [value, difference, ratio]

    def sentences(self) -> list[str]:
        """For the first of the groups, at the first of the times."""
        view, estimates = self.view, self.values["estimate"][:, 0, 0]
        base = view.regimes.index(view.reference)
        opening = f"{'By' if self.outcome.is_proportion else 'At'} {view.at(self.times[0])}, the {self.outcome.name}"
        if not view.labels.has_time:
            opening = f"The {self.outcome.name}"
        opening += view.within_group(self.groups[0])
        if np.isnan(estimates[base]):
            return [f"{opening} is not defined under {self._name(base)}."]
        verb = "implied by the priors alone is" if view.record.is_prior else "is estimated at"
        first = self._amount(cell(self.values, base, 0, 0), "%", f"{view.interval} ")
        others = [index for index, name in enumerate(view.regimes) if index != base and np.isfinite(estimates[index])]
        if view.headline.regime is None:
            others = [index for index in others if view.regimes[index] != NATURAL] or others
        others = [index for index in others if view.headline.regime in (None, view.regimes[index])] or others
        lines = [f"{opening} {verb} {first} under {self._name(base)}."]
        if len(others) <= _MOST_SENTENCES:
            return [*lines, *(f"Under {self._name(index)} it is {self._against(index)}." for index in others)]
        lowest, highest = (choose(others, key=lambda index: estimates[index]) for choose in (min, max))
        return [
            *lines,
            f"Of the {len(others)} other regimes, {self._name(lowest)} gives the lowest: {self._against(lowest)}.",
            f"The highest is under {self._name(highest)}: {self._against(highest)}.",
        ]

    def _name(self, regime: int) -> str:
        return self.view.quoted(self.view.regimes[regime])

    def _amount(self, row: dict, unit: str, interval: str = "") -> str:
        limits = self.scale.limits(row)
        amount = self.scale(row["estimate"]) + unit * self.outcome.is_proportion
        return f"{amount} ({interval}{limits})" if limits else amount

    def _against(self, regime: int) -> str:
        value = self._amount(cell(self.values, regime, 0, 0), "%")
        return f"{value}, a difference of {self._amount(cell(self.differences, regime, 0, 0), ' percentage points')}"


def late_entry(view: View) -> list[str]:
    """Which risk it is, since people who enter late could have two."""
    entry = view.simulation.late_entry
    if entry is None:
        return []
    return [
        f"People enter at different times, and the estimates count from {view.at(entry.counts_from)}. They are for "
        "a population that starts each regime when the cohort's people entered, and not for one that all follows it "
        "from the first time."
    ]


def reading_guide(view: View) -> str:
    """What the tables' figures are."""
    if not view.interval:
        return "These are point estimates, with no measure of uncertainty. For intervals, use the bootstrap or NUTS."
    if view.record.is_point:
        return f"Point estimates, with {view.interval}s in brackets."
    caveat = " The median of a contrast need not equal the contrast of two medians." * (len(view.regimes) > 1)
    return f"Medians, with {view.interval}s in brackets.{caveat}"


def spaced_times(view: View) -> list[float]:
    """The reported times, or a few of many."""
    times = view.simulation.times
    if len(times) <= _MOST_TIMES + 1:
        return list(times)
    return [times[round(place * (len(times) - 1) / _MOST_TIMES)] for place in range(1, _MOST_TIMES + 1)]


def hazard_ratio_table(view: View, event: Outcome) -> PageTable:
    others = view.compared
    columns = view.hazard_ratios(event, others, [view.group])
    periods = view.record.draws["period"].values.tolist()
    rows = [
        [view.regime(name), *(RATIO.with_interval(cell(columns, regime, 0, period)) for period in range(len(periods)))]
        for regime, name in enumerate(others)
    ]
    header = ["Regime", "Whole follow-up", *(f"{view.time_name} {period}" for period in periods[1:])]
    defined = [row for row in rows if set(row[1:]) != {BLANK}]
    title = f"Hazard ratio of {event.subject}{view.within_group(view.group)}, against {view.regime(view.reference)}"
    is_chief = event == view.hazard_outcomes[0]
    return PageTable(title, header, defined, most_open_rows=_MOST_OPEN_RESTATED if is_chief else 0)


def e_value_table(view: View, event: Outcome) -> PageTable:
    others = view.compared
    time = view.last_time_of(event)
    ratios = view.summary(event, others, [view.group], times=[time], contrast="ratio")
    values = e_values(ratios)
    names = ("e_value", "e_value_limit")[: 1 + bool(view.interval)]
    rows = [
        [view.regime(name), RATIO.with_interval(cell(ratios, at, 0, 0)), *(RATIO(values[n][at, 0, 0]) for n in names)]
        for at, name in enumerate(others)
        if np.isfinite(ratios["estimate"][at, 0, 0])
    ]
    title = f"E-values for the {event.name}{view.within_group(view.group)}{view.labels.then(time)}"
    title += f", against {view.regime(view.reference)}"
    meaning = (
        "To explain a ratio away, an unmeasured confounder would need risk ratios at least this large with both the "
        "treatment and the outcome. An interval that holds 1 has an E-value of 1."
    )
    header = ["Regime", "Ratio", "E-value", "E-value of the interval"][: 2 + len(names)]
    return PageTable(title, header, rows, notes=[meaning], most_open_rows=_MOST_OPEN_RESTATED)


def best_regimes_table(view: View, outcome: Outcome) -> PageTable:
    time = view.last_time_of(outcome)
    best = best_regimes(view.narrowed(outcome, view.group, time))
    rows = [
        [view.labels(row["family"]), view.regime(row["regime"]), *map(probability, (row["p_lowest"], row["p_highest"]))]
        for row in best.to_dict("records")
    ]
    share = "Share of bootstrap replicates in which" if view.record.is_point else "Probability that"
    subject = f"lowest or highest {outcome.name}{view.within_group(view.group)}{view.labels.then(time)}"
    if not view.families:
        header = ["Regime", "Lowest", "Highest"]
        return PageTable(f"{share} a regime has the {subject}", header, [row[1:] for row in rows])
    note = f"The family '{ALL_REGIMES}' holds every regime, and the natural course."
    header = ["Family", "Regime", "Lowest", "Highest"]
    return PageTable(f"{share} a regime has its family's {subject}", header, rows, 2, [note])


def headline_tables(view: View, most: int) -> list[PageTable]:
    """The first outcomes at their last time, the chief one's further contrasts, and each mediation."""
    tables = [Estimates(view, outcome).table() for outcome in view.outcomes[:most]]
    if view.events and len(view.regimes) > 1:
        tables.append(hazard_ratio_table(view, view.hazard_outcomes[0]))
    tables += further_contrast_tables(view, view.outcomes[:1])
    tables += [mediation_table(view, mediation, most) for mediation in view.mediations]
    return [table for table in tables if table.rows]
