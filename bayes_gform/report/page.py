"""``report.html``: one file that opens with the answer, and holds the reasons to trust it or not."""

from dataclasses import asdict

from bayes_gform.report import answer, design, figures, grids, starts
from bayes_gform.report.contents import NATURAL_COURSE, Contents
from bayes_gform.report.markup import render
from bayes_gform.report.paper.assumptions import assumptions
from bayes_gform.report.paper.withholding import withholding_remark
from bayes_gform.report.plots import selection
from bayes_gform.report.view import View
from bayes_gform.study.choices import in_words


def report_html(view: View) -> str:
    record = view.record
    contents = Contents(view)
    paragraph, references = contents.methods
    return render(
        "report.html",
        title=record.title or "A g-formula analysis",
        subtitle=answer.subtitle(view.record),
        sentences=contents.chief.sentences(),
        whom=[*answer.late_entry(view), *starts.whom(view)],
        warnings=view.record.warnings,
        accepted=view.record.accepted,
        choices=in_words(map(asdict, record.choices)),
        notes=record.remarks,
        withholding=withholding_remark(view.record),
        contents=contents,
        drawn=figures.pictures,
        grid_drawing=selection.sensitivity,
        grids_not_run=grids.not_run(view),
        was_checked=NATURAL_COURSE in view.record.tables,
        design=[
            table for table in (design.regimes_table(view.study), design.definitions_table(view.study)) if table.rows
        ],
        assumptions=assumptions(view),
        methods=paragraph,
        references=references,
        versions=", ".join(f"{name} {version}" for name, version in record.fit.versions.items()),
    )
