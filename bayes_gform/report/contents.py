"""What a report holds, part by part. The page lays it out, and the export writes it to files."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayes_gform.diagnostics.catalogue import CHECKS
from bayes_gform.report import answer, design, shapes
from bayes_gform.report.answer import Estimates
from bayes_gform.report.further_contrasts import further_contrast_tables
from bayes_gform.report.grids import GridView
from bayes_gform.report.methods import methods_paragraph
from bayes_gform.report.paper import cohort, mediation, missing_values, protocol
from bayes_gform.report.paper.references import References
from bayes_gform.report.plots import selection
from bayes_gform.report.plots.selection import MOST_OUTCOMES, MOST_PANELS, Drawing
from bayes_gform.report.tables import PageTable, frame_table, model_size, priors_table
from bayes_gform.report.view import View
from bayes_gform.report.wording import listed

NATURAL_COURSE = "natural_course"
_MOST_ROWS = 300
# These are in the figure beside the table.
_DRAWN = ["measure", "g_formula_lower", "g_formula_upper", "weighted_lower", "weighted_upper"]
_DISAGREEMENT = (
    "The g-formula rests on the models of the covariates and the outcome, and the weighted estimate on those of the "
    "treatment and censoring."
)
_FOUR_WAYS = (
    "The iterated estimate rests on regressions of the outcome alone. The targeted one holds if either those or the "
    "treatment and censoring models are right. So if the g-formula stands apart from the rest, suspect a covariate's "
    "model. If it agrees with the iterated estimate, and the other two differ from them, suspect the outcome's terms. "
    "If the weighted estimate stands alone, suspect the treatment or censoring model, or a few large weights."
)


@dataclass(frozen=True)
class Part:
    """A heading, with what stands under it."""

    heading: str
    paragraphs: list[str]
    table: PageTable
    drawings: list[Drawing]
    bullets: tuple[str, ...] = ()
    is_natural_course: bool = False


class Contents:
    def __init__(self, view: View) -> None:
        self.view, self.chief, self.guide = view, Estimates(view, view.outcomes[0]), answer.reading_guide(view)
        self.cohort = cohort.cohort_tables(view)
        self.protocol = protocol.protocol_table(view)
        self.grids = GridView.all_of(view)
        self.results, self.diagram = selection.results(view), selection.causal_diagram(view)

    def all_tables(self) -> list[PageTable]:
        """In the order of a paper."""
        parts = [
            replace(part.table, title=part.table.title or part.heading) for part in (*self.mediations, *self.checks)
        ]
        grids = []
        for grid in self.grids:
            points, *others = grid.tables()
            grids += [replace(points, notes=[*grid.sentences(), *grid.grid.warnings, *points.notes]), *others]
        coefficients = frame_table("Coefficients, on each term's own scale", self.view.labelled(self._coefficients))
        tables = [self.protocol, *self.cohort, self.chief.table(), *self._further(), *grids, *parts, coefficients]
        return [table for table in tables if table.rows]

    def all_drawings(self) -> list[Drawing]:
        parts = (each for part in (*self.mediations, *self.checks) for each in part.drawings)
        learned = (drawing for model in self.view.models for drawing in shapes.drawings(self.view, model.name))
        return [*self.diagram, *self.results, *map(selection.sensitivity, self.grids), *parts, *learned]

    @property
    def methods(self) -> tuple[str, list[str]]:
        """The paragraph, and its references."""
        references = References()
        return methods_paragraph(self.view, references), references.cited

    @property
    def omissions(self) -> str:
        if not (rest := self.view.outcomes[MOST_OUTCOMES:]):
            return ""
        return f"There is no room here for the {listed(each.name for each in rest)}."

    def further_tables(self) -> list[PageTable]:
        return [table.cut(_MOST_ROWS, "estimates.csv and contrasts.csv") for table in self._further() if table.rows]

    def _further(self) -> list[PageTable]:
        view = self.view
        outcomes, times = view.outcomes[:MOST_OUTCOMES], answer.spaced_times(view)
        tables = [Estimates(view, outcome).table() for outcome in outcomes[1:]]
        if len(view.regimes) > 1:
            tables += [answer.hazard_ratio_table(view, event) for event in view.hazard_outcomes]
        tables += further_contrast_tables(view, outcomes)
        if view.has_e_values:
            tables.append(answer.e_value_table(view, outcomes[0]))
        # Two regimes and the natural course are ranked well enough by their contrasts.
        if view.families or len(view.regimes) > 3:
            tables.append(answer.best_regimes_table(view, outcomes[0]))
        if "bootstrap" in view.record.groups and not view.record.is_point:
            title = f"The posterior mode with bootstrap intervals: {outcomes[0].name}"
            tables.append(self.chief.table(title, "boot_"))
        for outcome in outcomes:
            if len(view.groups) > 1:
                title = f"By group: {outcome.name}{view.labels.then(view.last_time_of(outcome))}"
                tables.append(Estimates(view, outcome, view.groups[1:]).table(title))
            if len(times) > 1 and not view.is_at_end(outcome):
                tables.append(Estimates(view, outcome, times=times).table(f"Over time: {outcome.name}"))
        return tables

    @functools.cached_property
    def mediations(self) -> list[Part]:
        view = self.view
        return [
            Part(
                view.regime(stated.name),
                [mediation.estimand(view, stated)],
                mediation.mediation_table(view, stated, MOST_OUTCOMES),
                selection.mediation(view, stated),
                tuple(mediation.mediation_assumptions(view, stated)),
            )
            for stated in view.mediations
        ]

    @functools.cached_property
    def checks(self) -> list[Part]:
        view, parts = self.view, []
        present = {name: frame for name in CHECKS if len(frame := view.record.tables.get(name, pd.DataFrame()))}
        compared = next((name for name in ("doubly_robust", "weighting") if name in present), None)
        for name, frame in present.items():
            heading, *paragraphs = CHECKS[name]
            if name == NATURAL_COURSE:
                paragraphs += [f"Only the first {MOST_PANELS} are drawn."] * (frame["variable"].nunique() > MOST_PANELS)
                drawings = selection.natural_course(view)
                parts.append(Part(heading, paragraphs, PageTable("", [], []), drawings, is_natural_course=True))
                continue
            shown = frame.drop(columns=_DRAWN, errors="ignore") if name == "doubly_robust" else frame
            table = frame_table("", view.labelled(shown), view.time_name).cut(_MOST_ROWS, f"Result.checks['{name}']")
            if name == compared:
                paragraphs.append(" ".join([_DISAGREEMENT, *[_FOUR_WAYS] * (name == "doubly_robust")]))
            parts.append(Part(heading, paragraphs, table, selection.cross_checks(view) if name == compared else []))
        return [*parts, *(Part(*each) for each in missing_values.parts(view))]

    @functools.cached_property
    def _coefficients(self) -> pd.DataFrame:
        shown = ["model", "term", "estimate", "sd", "lower", "upper", "ess_bulk", "r_hat"]
        return shapes.without_shapes(self.view.coefficients[shown])

    def models(self) -> list[dict[str, Any]]:
        view, coefficients, models = self.view, self._coefficients, []
        for model, keys in zip(view.models, view.stated_models, strict=True):
            parts = {term.part for term in model.terms}
            rows = coefficients[coefficients["model"].isin(parts | {model.name})]
            rows = view.labelled(rows if rows["model"].nunique() > 1 else rows.drop(columns="model"))
            table = frame_table("Coefficients, on each term's own scale", rows).cut(_MOST_ROWS, "coefficients.csv")
            models.append(
                {
                    "name": view.labels(model.name),
                    "size": model_size(model),
                    "formula": model.formula,
                    "settings": design.model_settings(keys),
                    "priors": priors_table(model, view.labels.within),
                    "coefficients": table,
                    "learned": shapes.explanation(view, model),
                    "shapes": shapes.drawings(view, model.name),
                }
            )
        return models

    def parents(self) -> PageTable:
        """The diagram in words, for those who cannot see it, and for a study that is too large to draw."""
        view = self.view
        rows = [
            [view.labels(name), *(", ".join(map(view.labels, sources)) for sources in read.values())]
            for name, read in view.diagram.items()
        ]
        header = ["To", "From this interval", "From earlier", "From baseline"]
        unmeasured = [", ".join(view.labels(each.name) for each in model.unmeasured) for model in view.models]
        if rows and any(unmeasured):
            header, rows = [*header, "Unmeasured"], [[*row, own] for row, own in zip(rows, unmeasured, strict=True)]
        return PageTable("The diagram's arrows", header, rows, len(header))
