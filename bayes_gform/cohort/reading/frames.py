"""Tables whose columns have types already: DataFrames, Parquet and Feather."""

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_gform.cohort.reading.raw import Cells, Raw, Text, spell
from bayes_gform.cohort.reading.request import Request, loose
from bayes_gform.errors import DataError

LOCAL_TIME = "Time zones were dropped, and clock times kept, in {}."
IN_DAYS = "Durations were read as numbers of days in {}."
_UNIFORM = ("string", "timedelta", "datetime", "integer", "integer-na", "floating", "mixed-integer-float")


def read_frame(frame: pd.DataFrame, request: Request) -> Raw:
    if frame.columns.nlevels > 1:
        raise DataError("The DataFrame has several levels of column names. Flatten them to one.")
    request.check_rows(len(frame))
    header = [str(name) for name in frame.columns]
    taken = {loose(name) for name in header}
    levels = [at for at, name in enumerate(frame.index.names) if name is not None and loose(str(name)) not in taken]
    header = [str(frame.index.names[at]) for at in levels] + header
    columns = {}
    for at, name in request.choose(header).items():
        values = frame.index.get_level_values(levels[at]) if at < len(levels) else frame.iloc[:, at - len(levels)]
        columns[name] = from_pandas(pd.Series(values), name, request)
    return Raw(header, columns, lambda row: f"position {row}")


def read_parquet(content: bytes, request: Request) -> Raw:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    request.check_rows(file.metadata.num_rows)
    stored, counted = file.schema_arrow.names, _range_index(file.schema_arrow)
    header = [*stored, *counted]
    columns = {}
    for at, name in request.choose(header).items():
        array = file.read([stored[at]])[stored[at]] if at < len(stored) else pa.array(counted[header[at]])
        columns[name] = from_arrow(array, name, request)
    return Raw(header, columns)


def read_feather(content: bytes, request: Request) -> Raw:
    table = pa.ipc.open_file(pa.BufferReader(content)).read_all()
    request.check_rows(table.num_rows)
    for name, values in _range_index(table.schema).items():
        table = table.append_column(name, pa.array(values))
    chosen = request.choose(table.column_names)
    return Raw(table.column_names, {name: from_arrow(table[at], name, request) for at, name in chosen.items()})


def _range_index(schema: pa.Schema) -> dict[str, np.ndarray]:
    """pandas saves an evenly spaced index, such as ids from 1, as a description instead of a column."""
    return {
        str(index["name"]): np.arange(index["start"], index["stop"], index["step"])
        for index in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in schema.names
    }


def from_pandas(values: pd.Series, name: str, request: Request) -> Cells:
    if isinstance(values.dtype, pd.CategoricalDtype):
        words = [spell(level) for level in values.cat.categories]
        return Text(values.cat.codes.to_numpy(dtype=np.int32), words, declared=True)
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if values.dtype == object and pd.api.types.infer_dtype(values) not in _UNIFORM:
        # Arrow would take True for 1.0 in a mixed column, or a date-time for a date.
        nested = next((cell for cell in values if isinstance(cell, list | tuple | dict | set | np.ndarray)), None)
        if nested is not None:
            raise _unusable(name, type(nested).__name__, request)
        return Text.from_cells(values)
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return Text.from_cells(values)
    return from_arrow(array, name, request)


def from_arrow(array: pa.Array | pa.ChunkedArray, name: str, request: Request) -> Cells:
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return Text.from_arrow(array, declared=True)
    if types.is_floating(kind):
        return array.to_numpy(zero_copy_only=False)
    if types.is_integer(kind):
        if name == request.id_column:  # A float would round a long id.
            return Text.from_arrow(array)
        return array.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    if types.is_timestamp(kind) and kind.tz is not None:
        request.note(LOCAL_TIME, f"'{name}'")
        return array.to_pandas().dt.tz_localize(None).to_numpy()
    if types.is_timestamp(kind) or types.is_date(kind):
        return array.to_numpy(zero_copy_only=False)
    if types.is_duration(kind):
        request.note(IN_DAYS, f"'{name}'")
        return array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D")
    if types.is_nested(kind):
        raise _unusable(name, str(kind), request)
    if types.is_boolean(kind) or types.is_string(kind) or types.is_large_string(kind):
        return Text.from_arrow(array)
    return Text.from_cells(array.to_pylist())


def _unusable(name: str, kind: str, request: Request) -> DataError:
    return DataError(
        f"The column '{name}' of {request.source} holds several values a cell ({kind}). Give each a column of its own."
    )
