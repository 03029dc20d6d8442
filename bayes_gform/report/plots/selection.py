"""Which figures a report has, with their captions and sizes. The page and the export each draw them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from bayes_gform.report.grids import GridView
from bayes_gform.report.plots import at_one_time, at_risk, canvas, diagram, dose_response, effects, grids, over_time
from bayes_gform.report.plots.canvas import Legend
from bayes_gform.report.view import View
from bayes_gform.report.wording import Outcome, in_sentence, listed, percent, sentence_case
from bayes_gform.results.parts import SimulatedMediation

MOST_OUTCOMES = 12
MOST_PANELS = 12
_MOST_COMPARED = 4
_MOST_FOREST_MARKS = 60
_MOST_FOREST_ROWS = 24


@dataclass(frozen=True)
class Sheet:
    """A figure's size and least margins, in inches. Plots over time may take turns on one that ``is_shared``."""

    width: float = 4.4
    height: float = 3.1
    left: float = 0.9
    bottom: float = 0.5
    right: float = 0.15
    is_shared: bool = False
    is_bare: bool = False


@dataclass(frozen=True)
class Drawing:
    caption: str
    sheet: Sheet
    draw: Callable[[Axes], Legend]


_OVER_TIME = Sheet(is_shared=True)


def remarks(view: View, curves: int) -> str:
    unnamed = " The legend names only some of the regimes." * (curves > canvas.MOST_LEGEND_ENTRIES)
    if not view.interval:
        return unnamed
    if curves > canvas.MOST_BANDS:
        return f" Intervals are left to the tables.{unnamed}"
    return f" With {view.interval}s."


def curves_over_numbers(ax: Axes, view: View, outcome: Outcome) -> Legend:
    legend = over_time.curves(ax, view, outcome)
    at_risk.add_numbers(ax, view)
    return legend


def _curves(view: View, outcome: Outcome) -> Drawing:
    caption = f"{sentence_case(outcome.name)} under each regime.{remarks(view, len(view.regimes))}"
    depth = at_risk.depth(view)
    if not depth or view.is_at_end(outcome) or outcome not in (*view.events, view.outcomes[0]):
        return Drawing(caption, _OVER_TIME, partial(over_time.curves, view=view, outcome=outcome))
    sheet = Sheet(height=3.1 + depth, bottom=0.5 + depth, is_shared=True)
    counted_as = "trials" if view.simulation.trials else "people"
    caption += f" The numbers are of {counted_as} observed in the data; the curves rest on them all."
    return Drawing(caption, sheet, partial(curves_over_numbers, view=view, outcome=outcome))


def _rows_sheet(labels: list[str], marks: int) -> Sheet:
    is_wrapped = max(map(canvas.columns_wide, labels)) > at_one_time.ROW_LABEL_WIDTH
    row = max(0.3 if is_wrapped else 0.2, 0.1 * marks)
    return Sheet(height=max(3.1, 0.9 + len(labels) * row))


def _forest(view: View, outcome: Outcome) -> Drawing:
    contrast = "difference" if view.compared else None
    names = view.compared or view.regimes
    caption = f"{'Difference in the' if contrast else 'The'} {outcome.name}, by group.{remarks(view, 1)}"
    sheet = _rows_sheet([view.labels(group) for group in view.groups], len(names) + 1)
    return Drawing(
        caption, sheet, partial(at_one_time.forest, view=view, outcome=outcome, regimes=names, contrast=contrast)
    )


def _differences(view: View, outcome: Outcome) -> Drawing:
    """Over time. Where bands would hide one another, at one time, so that each regime has its interval."""
    names = view.compared
    subject = f"Difference in the {outcome.name}"
    against = f"against {view.quoted(view.reference)}"
    if not canvas.MOST_BANDS <= len(names) <= _MOST_FOREST_ROWS:
        draw = partial(over_time.curves, view=view, outcome=outcome, regimes=names, contrast="difference")
        return Drawing(f"{subject}, {against}.{remarks(view, len(names))}", _OVER_TIME, draw)
    when = view.within_group(view.group) + view.labels.then(view.last_time_of(outcome))
    sheet = _rows_sheet([view.regime(name) for name in names], 1)
    draw = partial(at_one_time.forest, view=view, outcome=outcome, regimes=names, groups=view.group)
    return Drawing(f"{subject}{when}, {against}.{remarks(view, 1)}", sheet, draw)


def _dose_responses(view: View, outcome: Outcome) -> list[Drawing]:
    if not view.families:
        return []
    subject = sentence_case(outcome.name) + view.within_group(view.group) + view.labels.then(view.last_time_of(outcome))
    return [
        Drawing(
            f"{subject}, by {in_sentence(sweep.axis)}.{remarks(view, len(sweep.lines))}",
            Sheet(),
            partial(dose_response.curves, view=view, outcome=outcome, sweep=sweep, group=view.group),
        )
        for sweep in dose_response.sweeps(view)
        if sweep.is_curve
    ]


def results(view: View) -> list[Drawing]:
    chief = view.outcomes[0]
    count = len(view.regimes)
    reference = view.quoted(view.reference)
    drawings = [_curves(view, chief)]
    if count > 1:
        drawings.append(_differences(view, chief))
    drawings += _dose_responses(view, chief)
    drawings += [_curves(view, outcome) for outcome in view.outcomes[1:MOST_OUTCOMES]]
    for by in view.effect_modifiers[:MOST_PANELS]:
        caption = (
            f"The difference from {reference} among people with each baseline value of {view.labels.within(by)}, from "
            f"its 5th to its 95th percentile.{remarks(view, count - 1)}"
        )
        drawings.append(Drawing(caption, Sheet(), partial(effects.curves, view=view, by=by)))
    if len(view.groups) > 1 and len(view.groups) * (count - 1) <= _MOST_FOREST_MARKS:
        drawings.append(_forest(view, chief))
    if len(view.events) > 1 or any(view.causes(event) for event in view.events):
        draw = partial(over_time.causes, view=view, parts=over_time.stacked_risks(view, None), regime=view.reference)
        drawings.append(Drawing(f"Risks under {reference}, stacked.", Sheet(), draw))
    return drawings


def mediation(view: View, stated: SimulatedMediation) -> list[Drawing]:
    through = listed(map(view.labels, stated.through))
    return [
        Drawing(
            f"Effect of {view.against(stated.regime, stated.reference)} on the {outcome.name}: in total, "
            f"through {through} (indirect) and otherwise (direct).{remarks(view, 1)}",
            _OVER_TIME,
            partial(over_time.mediation, view=view, stated=stated, outcome=outcome),
        )
        for outcome in view.mediated(stated)[:2]
    ]


def sensitivity(grid: GridView) -> Drawing:
    caption = f"{grid.subject}, by {grid.varied}."
    sheet = Sheet(6, 4.4, right=0.55)
    if len(grid.paths) == 1:
        caption += f" With {grid.interval}s." * grid.has_intervals
        sheet = Sheet(6, 3.1)
        settings = grid.table[grid.paths[0]].tolist()
        if all(isinstance(setting, str) for setting in settings):
            sheet = replace(_rows_sheet(settings, 1), width=6)
    return Drawing(caption, sheet, partial(grids.grid, view=grid))


def natural_course(view: View) -> list[Drawing]:
    """For each variable its two curves, and then their difference."""
    table, drawings = view.record.tables.get("natural_course", pd.DataFrame()), []
    sheet = Sheet(3.4, 2.5, is_shared=True)
    for rows in over_time.natural_course_rows(view.record)[:MOST_PANELS] if len(table) else ():
        name = sentence_case(Outcome.of(rows, view.labels).name)
        caption = f"{name}.{remarks(view, 1) * (not view.record.is_point)}"
        drawings.append(Drawing(caption, sheet, partial(over_time.natural_course, view=view, rows=rows)))
        if rows["observed"].isna().all():
            continue
        has_band = rows.get("residual_lower", rows["lower"]).notna().any()
        band = f", with a pointwise {percent(view.record.level)} band" * bool(has_band)
        caption = f"{name}: observed minus simulated{band}."
        drawings.append(Drawing(caption, sheet, partial(over_time.residual, view=view, rows=rows)))
    return drawings


def cross_checks(view: View) -> list[Drawing]:
    drawings = []
    for variable, rows in list(at_one_time.cross_check_rows(view).items())[:_MOST_COMPARED]:
        outcome, rows = view.outcome(variable), rows[: _MOST_FOREST_MARKS // 4]
        caption = f"{sentence_case(outcome.name)} by each estimator. Bars are {percent(view.record.level)} intervals."
        if "g_formula_lower" not in rows and view.interval:
            caption += " Those of the g-formula are left to the main tables."
        draw = partial(at_one_time.estimators, view=view, outcome=outcome, rows=rows)
        drawings.append(Drawing(caption, _rows_sheet([view.regime(name) for name in rows["regime"]], 4), draw))
    return drawings


def causal_diagram(view: View) -> list[Drawing]:
    if view.record.description is None or len(view.models) > diagram.MOST_MODELS:
        return []
    caption = "The causal diagram that the formulas imply. A missing arrow is an assumption."
    if view.record.cohort.intervals > 1:
        caption += " An arrow from the previous interval may stand for earlier ones too."
    sheet = Sheet(diagram.WIDTH, diagram.height(view), is_bare=True)
    return [Drawing(caption, sheet, partial(diagram.diagram, view=view))]
