"""What the commands print. Rich is given Text objects alone, so that users' text is never read as markup."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table as RichTable
from rich.text import Text

from bayes_gform.report import answer
from bayes_gform.report.grids import GridView
from bayes_gform.report.labels import Labels
from bayes_gform.report.tables import PageTable, model_size, priors_table
from bayes_gform.report.view import View
from bayes_gform.report.wording import cohort_line, printable
from bayes_gform.results.parts import CohortSize, FittedModel, Grid, parsed
from bayes_gform.results.record import Record
from bayes_gform.study.choices import in_words

_MOST_OUTCOMES = 6
_LOG_WIDTH = 120


def _console(stderr: bool = False) -> Console:
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, width=None if is_terminal else _LOG_WIDTH, force_jupyter=False)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _line(console: Console, text: Text) -> None:
    """In a log a sentence stays on one line, where a search finds it."""
    console.print(text, soft_wrap=not console.is_terminal)


def _indented(console: Console, block: RenderableType, indent: int) -> None:
    for segments in console.render_lines(Padding(block, (0, 0, 0, indent), expand=False), pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line)


def _table(console: Console, table: PageTable, indent: int = 0) -> None:
    if table.title:
        console.print()
        _line(console, _text(table.title, "bold"))
    if table.rows:
        drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="none")
        for place, name in enumerate(table.header):
            drawn.add_column(_text(name), justify="left" if place < table.labels else "right", overflow="fold")
        for row in table.rows:
            drawn.add_row(*map(_text, row))
        _indented(console, drawn, indent)
    for note in table.notes:
        _line(console, _text(note))


def _remarks(console: Console, heading: str, style: str, messages: Iterable[str]) -> None:
    for message in messages:
        _line(console, Text.assemble((f"{heading}: ", style), printable(message)))


def print_warnings(warnings: Iterable[str]) -> None:
    _remarks(_console(stderr=True), "Warning", "bold yellow", warnings)


def _notes(console: Console, notes: Sequence[str]) -> None:
    console.print()
    _remarks(console, "Note", "bold", notes)


def _heading(console: Console, title: str, subtitle: str) -> None:
    if title:
        _line(console, _text(title, "bold"))
    _line(console, _text(subtitle))


def print_check(description: Mapping[str, Any]) -> None:
    console = _console()
    time_name = description["time_name"] if Labels({}, description["time_name"]).has_time else None
    _heading(console, description["title"], cohort_line(parsed(CohortSize, description["cohort"]), time_name))
    for fields in description["models"]:
        model = parsed(FittedModel, fields)
        console.print()
        _line(console, Text.assemble(_text(model.name, "bold"), f": {model_size(model)}"))
        _indented(console, _text(model.formula), 2)
        _table(console, priors_table(model), indent=2)
    console.print()
    if choices := in_words(description["choices"]):
        _line(console, _text("Chosen by default", "bold"))
        for choice in choices:
            _indented(console, _text(choice), 2)
        console.print()
    _line(console, _text(f"Regimes: {'; '.join(description['regimes'])}. Reference: {description['reference']}."))
    _notes(console, description["notes"])


def print_result(record: Record) -> None:
    console, view = _console(), View(record)
    _heading(console, record.title, answer.subtitle(record))
    for table in answer.headline_tables(view, _MOST_OUTCOMES):
        _table(console, table)
    console.print()
    for sentence in [*answer.Estimates(view, view.outcomes[0]).sentences(), answer.reading_guide(view)]:
        _line(console, _text(sentence))
    _notes(console, record.notes)


def print_grid(grid: Grid) -> None:
    console = _console()
    for table in GridView(grid).tables():
        _table(console, table)
    console.print()
