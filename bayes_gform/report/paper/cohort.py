"""The tables that describe the cohort: its flow, its baseline and its follow-up. Older results have none of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_gform.report import starts
from bayes_gform.report.tables import PageTable
from bayes_gform.report.view import View
from bayes_gform.report.wording import BLANK, Scale, decimals_for, number
from bayes_gform.results.parts import Description

_STEPS = {
    "read": "In the data",
    "keep": "Eligible",
    "intervals": "Laid out in intervals",
    "until": "Followed until",
    "complete_cases": "Complete cases",
    "analysed": "Analysed, from baseline on",
    "trials": "In a trial",
}
Row = Mapping[Any, Any]


def cohort_tables(view: View) -> list[PageTable]:
    description = view.record.description
    if description is None:
        return []
    tables = (_flow(view), _baseline(view, description), _follow_up(view, description))
    return [table for table in tables if table.rows]


def _flow(view: View) -> PageTable:
    rows, before = [], None
    is_exact = view.record.withheld_below is None
    for step in view.record.tables["flow"].to_dict("records"):
        words = _STEPS.get(step["step"], f"After '{step['step']}'")
        if step["step"] in ("keep", "until"):
            words += f": {view.labels.within(view.study['data'][step['step']])}"
        left_out = [number(before - step["people"]) if before is not None else ""] if is_exact else []
        rows.append([words, number(step["people"]), *left_out, number(step["rows"])])
        before = step["people"]
    header = ["Step", "People", *["People left out"] * is_exact, "Rows"]
    notes = []
    if view.simulation.trials:
        notes.append(f"There are {starts.trial_counts(view)}. A row that is in several trials counts once.")
    return PageTable("People and rows left after each step", header, rows, notes=notes)


def _arm(view: View, description: Description, arm: str) -> str:
    if arm == "all":
        return "Everyone"
    treatment = view.labels(description.treatment or "")
    return f"{treatment} {arm}" if arm.startswith(("<", ">", "(")) else f"{treatment} = {arm}"


def _baseline(view: View, description: Description) -> PageTable:
    table = view.record.tables["cohort"]
    sizes = dict(zip(table["treatment"], table["people"], strict=True))
    rows = [["People", *map(number, sizes.values())]] if len(table) else []
    indented: list[int] = []
    variables: dict[str, dict[str, list[Row]]] = {}
    for row in table.to_dict("records"):
        variables.setdefault(row["variable"], {}).setdefault(row["level"], []).append(row)
    for name, levels in variables.items():
        first, *rest = _variable_rows(view.labels.heading(name), levels)
        cells = next(iter(levels.values()))
        if any(not pd.isna(cell["missing"]) and cell["missing"] != 0 for cell in cells):
            rest.append(["missing", *(number(cell["missing"]) for cell in cells)])
        indented += range(len(rows) + 1, len(rows) + 1 + len(rest))
        rows += [first, *rest]
    title = "The cohort at baseline"
    interval = "each person's first interval"
    if description.is_at_first_trial:
        title = "People at the start of their first trial"
        interval = "the interval in which each person first entered a trial"
    notes = [f"Values are those of {interval}. Percentages are of the known values."]
    if description.treatment is not None and len(sizes) == 1:
        notes.append(f"In that interval, people do not differ in {view.labels(description.treatment)}.")
    if description.is_weighted:
        notes.append("Counts are of people in the data. Percentages, means and quartiles are weighted.")
    if description.was_imputed_elsewhere:
        notes.append("The values are those of the first imputed set, which does not show which were missing.")
    if len(sizes) > 1:
        title += ", by first treatment"
    header = ["Characteristic", *(_arm(view, description, arm) for arm in sizes)]
    return PageTable(title, header, rows, notes=[" ".join(notes)], indented=indented)


def _variable_rows(label: str, levels: Mapping[Any, Sequence[Row]]) -> list[list[str]]:
    if list(levels) == ["1"]:
        return [[f"{label}, n (%)", *map(_count, levels["1"])]]
    blanks = [""] * len(next(iter(levels.values())))
    if list(levels) != [""]:
        return [[f"{label}, n (%)", *blanks], *([level, *map(_count, cells)] for level, cells in levels.items())]
    cells = levels[""]
    spreads, means = ([cell[name] for cell in cells] for name in ("sd", "mean"))
    scale = Scale(max(decimals_for(spreads, 2), decimals_for([*means, *spreads], 3)))

    def written(template: str) -> list[str]:
        names = ("mean", "sd", "median", "q1", "q3")
        return [
            BLANK if math.isnan(cell["mean"]) else template.format_map({name: scale(cell[name]) for name in names})
            for cell in cells
        ]

    return [
        [label, *blanks],
        ["mean (SD)", *written("{mean} ({sd})")],
        ["median (quartiles)", *written("{median} ({q1} to {q3})")],
    ]


def _count(cell: Row) -> str:
    return number(cell["count"]) + ("" if math.isnan(cell["share"]) else f" ({100 * cell['share']:.1f})")


def _follow_up(view: View, description: Description) -> PageTable:
    table, unit = view.record.tables["follow_up"], view.labels.unit
    people = table.drop_duplicates("treatment")
    rows = [["People", *map(number, people["people"])]]
    time, has_time = f"person-{unit}s" if unit else "units of person-time", people["person_time"].notna().any()
    if has_time:
        rows.append([f"Person-{unit}s" if unit else "Person-time", *map(number, people["person_time"])])
        rows.append(["Median follow-up" + f", {unit}s" * bool(unit), *map(number, people["median_follow_up"])])
    highest = table["rate"].max()
    per = 10 ** max(2, math.ceil(-math.log10(highest)) + 1) if highest > 0 else 100
    indented = []
    for name, cells in table[table["variable"] != ""].groupby("variable", sort=False):
        rows.append([f"{view.labels.heading(str(name))}, n", *map(number, cells["events"])])
        for column, kind in (("rate", "crude"), ("weighted_rate", "weighted")):
            if column in cells and cells[column].notna().any():
                scale = Scale(decimals_for(per * cells[column], 3), per)
                indented.append(len(rows))
                rows.append([f"{kind} rate per {per:,} {time}", *map(scale, cells[column])])
    header = ["Observed", *(_arm(view, description, arm) for arm in people["treatment"])]
    until = view.record.tables["at_risk"]["time"].iloc[-1]
    notes = ["These are not adjusted for confounding, and people may change treatment later."] * (len(people) > 1)
    if has_time:
        notes.append("An interval counts in full, unless the data say when in it a person entered or left.")
    title = "Follow-up and events" + f", to {view.at(float(until))}" * view.labels.has_time
    if view.simulation.trials:
        title = "Follow-up and events within any trial, each counted once"
    return PageTable(title, header, rows * (len(rows) > 1), notes=[" ".join(notes)] * bool(notes), indented=indented)
