"""Files and DataFrames to a clean table."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from bayes_gform.cohort.table import Table
from bayes_gform.errors import DataError
from bayes_gform.study.reading import Read


def read_table(
    source: Path | pd.DataFrame, options: Read, *, id_column: str, wanted: Collection[str] | None = None
) -> Table:
    """Read a plain CSV file or a DataFrame."""
    try:
        raw = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, engine="pyarrow")
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {source}: {error}") from error
    columns = {}
    for name in raw.columns:
        values = raw[name].reset_index(drop=True)
        if name == id_column:
            columns[name] = values.astype("category").cat.rename_categories(lambda id: str(id).removesuffix(".0"))
        elif wanted is not None and name not in wanted:
            continue
        elif pd.api.types.is_numeric_dtype(values):
            columns[name] = values.astype("float64")
        elif pd.api.types.is_datetime64_any_dtype(values):
            columns[name] = values
        else:
            columns[name] = values.astype("category").cat.remove_unused_categories().cat.rename_categories(str)
    return Table(pd.DataFrame(columns), header=tuple(raw.columns))
