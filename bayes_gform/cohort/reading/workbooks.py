"""Excel and OpenDocument workbooks."""

import datetime
import io
from typing import Any

from bayes_gform.cohort.reading.frames import IN_DAYS
from bayes_gform.cohort.reading.raw import Cells, Raw, Text, spell
from bayes_gform.cohort.reading.request import HEADER_SEARCH_ROWS, Request
from bayes_gform.errors import DataError


def read_workbook(content: bytes, request: Request) -> Raw:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = [about.name for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    given = request.options.header
    found = {}
    for name in [request.options.table] if request.options.table in names else names:
        sheet = book.get_sheet_by_name(name)
        # The empty margin is kept, so that rows have the numbers that the user sees.
        top = sheet.to_python(skip_empty_area=False, nrows=given or HEADER_SEARCH_ROWS) if sheet.height else []
        texts = [[spell(cell) for cell in row] for row in top]
        if texts and len(texts) < (given or 0):
            texts.append([])
        if texts:
            found[name] = sheet, texts, len(texts) - 1 if given else request.find_header(texts)
    name = request.choose_table({name: texts[at] for name, (_, texts, at) in found.items()}, "sheet")
    sheet, texts, at = found[name]
    if not texts[at]:
        raise DataError(f"There is no row {given} in {request.source}. Correct 'header' under [data.read].")
    if not given and any(cell.strip() for row in texts[:at] for cell in row):
        request.note(f"The header is in row {at + 1}; the text above it was skipped (key: header).")
    chosen = request.choose(texts[at])
    rows = sheet.to_python(skip_empty_area=False)
    for (first, left), (last, _) in sheet.merged_cell_ranges or ():
        if at < first < last and left in chosen:
            request.note("Merged cells were given their value in every row in {}.", f"'{chosen[left]}'")
            for row in rows[first + 1 : last + 1]:
                row[left] = rows[first][left]
    columns = {
        column: _cells([row[position] for row in rows[at + 1 :]], column, request)
        for position, column in chosen.items()
    }
    return Raw(texts[at], columns, lambda row: f"row {at + row + 2}")


def _cells(values: list[Any], name: str, request: Request) -> Cells:
    if any(isinstance(value, datetime.timedelta) for value in values):
        request.note(IN_DAYS, f"'{name}'")
        day = datetime.timedelta(days=1)
        values = [value / day if isinstance(value, datetime.timedelta) else value for value in values]
    return Text.from_cells(values)
