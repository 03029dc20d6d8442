"""What a notebook shows for a study, a fit, a result and a sensitivity analysis."""

import json
from collections.abc import Sequence

from bayes_gform.report import answer, design, starts
from bayes_gform.report.grids import GridView
from bayes_gform.report.labels import Labels
from bayes_gform.report.markup import render
from bayes_gform.report.tables import PageTable, models_table
from bayes_gform.report.view import View
from bayes_gform.results.parts import Grid
from bayes_gform.results.record import Record
from bayes_gform.study.spec import StudySpec

_MOST_OUTCOMES = 4


def _card(title: str, lines: Sequence[str], tables: Sequence[PageTable], warnings: Sequence[str] = ()) -> str:
    return render("card.html", title=title, lines=lines, tables=tables, warnings=warnings)


def study_html(study: StudySpec) -> str:
    """The models and regimes. It reads no data."""
    keys = json.loads(study.to_json())
    models = [
        each | {"name": model.name, "unmeasured": [own.described_in(model) for own in study.entering(model)]}
        for each, model in zip(keys["model"], study.models, strict=True)
    ]
    rows = [
        [
            model["family"],
            " ".join(model["formula"].split()),
            design.model_settings(model),
            "none"
            if "learner" in model
            else design.settings({"slopes": model.get("prior", "default"), **model.get("term_priors", {})}),
        ]
        for model in models
    ]
    header = ["Family", "Formula", "Settings", "Priors"]
    table = PageTable("Models, in their order within an interval", header, rows, 4, design.latent_assumptions(models))
    return _card(study.title or "Study", [], [table, design.regimes_table(keys)])


def fit_html(record: Record) -> str:
    models = models_table(record.models, Labels.of(record.study))
    return _card(record.title or "Fit", [answer.subtitle(record)], [models], record.warnings)


def result_html(record: Record) -> str:
    view = View(record)
    lines = [answer.subtitle(record), *answer.late_entry(view), *starts.whom(view), answer.reading_guide(view)]
    return _card(record.title or "Result", lines, answer.headline_tables(view, _MOST_OUTCOMES), record.warnings)


def grid_html(grid: Grid) -> str:
    view = GridView(grid)
    return _card("Sensitivity analysis", [" ".join(view.sentences())], view.tables())
