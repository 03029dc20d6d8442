"""Tables of text, which the page, the terminal and a notebook each lay out in their own way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from bayes_gform.report.paper.withholding import is_count
from bayes_gform.report.wording import BLANK, counted, number, sentence_case
from bayes_gform.results.parts import FittedModel

_HEADINGS = {
    "sd": "SD",
    "r_hat": "R-hat",
    "r_hat_limit": "Limit of R-hat",
    "ess": "ESS",
    "ess_bulk": "Bulk ESS",
    "g_formula": "G-formula",
    "shift_in_sd": "Shift, in SDs",
    "share_of_person_time_intervened": "Share of person-time intervened",
}


@dataclass(frozen=True)
class PageTable:
    """The first ``labels`` columns hold words, and the rest figures. ``flagged`` rows are set off.

    An ``indented`` row belongs to the one above. A table that ``is_prose`` holds sentences. On the page,
    one with more than ``most_open_rows`` starts folded.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    notes: Sequence[str] = ()
    flagged: Sequence[int] = ()
    indented: Sequence[int] = ()
    is_prose: bool = False
    most_open_rows: int = 10

    def cut(self, most: int, where: str) -> Self:
        """``where`` holds the whole table."""
        if len(self.rows) <= most:
            return self
        remark = f"{counted(len(self.rows) - most, 'more row')} in {where}."
        return replace(self, rows=self.rows[:most], notes=[*self.notes, remark])


def frame_table(title: str, frame: pd.DataFrame, time: str = "Time") -> PageTable:
    """Any frame, with its columns of words first, and without those that are empty."""
    columns = {}
    words = []
    for name, column in frame.items():
        values = column.tolist()
        if all(pd.isna(value) or value == "" for value in values):
            continue
        columns[str(name)] = values
        if column.dtype.kind not in "fiub" and not is_count(name):
            words.append(str(name))
    names = [*words, *(name for name in columns if name not in words)]
    names.sort(key=lambda name: name == "flagged")
    cells = [[_cell(name, value) for value in columns[name]] for name in names]
    rows = [list(row) for row in zip(*cells, strict=True)]
    flagged = [place for place, is_flagged in enumerate(columns.get("flagged", [])) if is_flagged]
    headings = _HEADINGS | {"time": sentence_case(time) if time.islower() else time}
    header = [headings.get(name, str(name).replace("_", " ").capitalize()) for name in names]
    return PageTable(title, header, rows, len(words), flagged=flagged)


def _cell(column: object, value: Any) -> str:
    if pd.isna(value):
        return BLANK
    if column == "time" and isinstance(value, int | float):
        return f"{value:.10g}"
    if str(column).startswith("share_"):
        return f"{value:.1%}"
    if column in ("r_hat", "r_hat_limit"):
        return f"{value:.3f}"
    return f"{value:,.0f}" if column in ("ess", "ess_bulk") else number(value)


def models_table(models: Sequence[FittedModel], label: Callable[[str], str]) -> PageTable:
    rows = [
        [label(model.name), model.family, number(model.rows), number(model.events), number(model.coefficients)]
        for model in models
    ]
    header = ["Model", "Family", "Rows", "Events", "Coefficients"]
    return PageTable("Models, in their order within an interval", header, rows, 2)


def model_size(model: FittedModel) -> str:
    parts = [model.family]
    if model.link:
        parts.append(f"{model.link} link")
    parts.append(counted(model.rows, "row"))
    if model.events is not None:
        parts.append(counted(model.events, "event"))
    if model.strata > 1:
        parts.append(f"{model.strata:,} strata")
    parts.append(f"learned by {model.learner}" if model.learner else counted(model.coefficients, "coefficient"))
    return ", ".join(parts)


def priors_table(model: FittedModel, worded: Callable[[str], str] = str) -> PageTable:
    """Terms that share a prior share a row."""
    terms: dict[tuple[str, str], dict[str, None]] = {}
    for term in model.terms:
        label = worded(term.term) + (f" [{term.columns} columns]" if term.columns > 1 else "")
        terms.setdefault((term.part, term.prior), {})[label] = None
    parts: dict[tuple[str, str], list[str]] = {}
    for (part, prior), labels in terms.items():
        parts.setdefault((prior, ", ".join(labels)), []).append(part)
    if len({part for part, _ in terms}) <= 1:
        return PageTable("", ["Prior", "Terms"], [list(key) for key in parts], 2)
    return PageTable("", ["Part", "Prior", "Terms"], [[", ".join(names), *key] for key, names in parts.items()], 3)
