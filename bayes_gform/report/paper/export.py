"""The report's tables, figures and methods as files of their own, for a manuscript."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bayes_gform.report import figures
from bayes_gform.report.contents import Contents
from bayes_gform.report.paper.withholding import withholding_remark
from bayes_gform.report.plots import fonts
from bayes_gform.report.tables import PageTable
from bayes_gform.report.view import View
from bayes_gform.report.wording import printable, with_minus_signs
from bayes_gform.runtime.errors import StudyError, suggest
from bayes_gform.runtime.files import staged, write_csv

FORMATS = ("svg", "pdf")


def write_export(view: View, folder: Path, formats: Sequence[str], outdated: Sequence[str]) -> list[Path]:
    for kind in (kind for kind in formats if kind not in FORMATS):
        raise StudyError(f"Figures cannot be exported as '{kind}'.{suggest(str(kind), FORMATS)}")
    contents, captions = Contents(view), []
    with staged(folder, outdated) as stage:
        for place, table in enumerate(contents.all_tables(), 1):
            name = _file_name("table", place, table.title)
            write_csv(_frame(table), stage / f"{name}.csv")
            captions.append(f"{name}\n{' '.join([f'{table.title}.', *table.notes])}")
        missing: set[str] = set()
        for place, drawing in enumerate(contents.all_drawings() if formats else (), 1):
            name = _file_name("figure", place, drawing.caption)
            missing |= figures.write_drawing(drawing, [stage / f"{name}.{kind}" for kind in formats])
            captions.append(f"{name}\n{drawing.caption}")
        if "pdf" in formats:
            fonts.warn_of(missing)
        paragraph, references = contents.methods
        cited = "\n".join(f"{place}. {source}" for place, source in enumerate(references, 1))
        texts = {
            "captions.txt": [contents.guide, withholding_remark(view.record), *captions],
            "methods.txt": [paragraph, cited],
        }
        for name, parts in texts.items():
            (stage / name).write_text(printable("\n\n".join(filter(None, parts))) + "\n", encoding="utf-8")
        return [folder / path.name for path in sorted(stage.iterdir())]


def _file_name(kind: str, place: int, title: str) -> str:
    """No character of a user's text but plain letters and digits reaches a path."""
    words = re.findall("[a-z0-9]+", title.partition(". ")[0].lower().replace("'", ""))
    return textwrap.shorten(" ".join([kind, f"{place:02d}", *words]), 64, placeholder="").replace(" ", "_")


def _frame(table: PageTable) -> pd.DataFrame:
    """With true minus signs, since a spreadsheet would take a cell that starts with a hyphen for a formula."""
    rows = [
        [
            *("  " * (place in table.indented) + printable(text) for text in row[: table.labels]),
            *(with_minus_signs(text) if "(" in text else text for text in row[table.labels :]),
        ]
        for place, row in enumerate(table.rows)
    ]
    header = pd.Series([printable(name) for name in table.header])
    # Two columns may have been given one label.
    header += header.groupby(header).cumcount().map(lambda repeats: " " * repeats)
    return pd.DataFrame([[_plain(text) for text in row] for row in rows], columns=header, dtype=object)


def _plain(text: str) -> str | float:
    """A negative number stays a number."""
    return float(text.replace(",", "")) if re.fullmatch(r"-\d[\d,]*(\.\d+)?(e[-+]\d+)?", text) else text
