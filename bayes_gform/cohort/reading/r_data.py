"""R's ``.rds`` and ``.rda`` files.

Only the chosen columns of one data frame are converted from the parsed file. The library's own converter would stop
at a fitted model saved beside the data, and would drop the classes that mark dates and value labels.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayes_gform.cohort.reading.frames import from_pandas
from bayes_gform.cohort.reading.raw import Cells, Raw, Text
from bayes_gform.cohort.reading.request import Request
from bayes_gform.cohort.reading.statistical import SPECIAL_MISSING
from bayes_gform.errors import DataError


def read_r(content: bytes, request: Request) -> Raw:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(content)
    reader = _Reader(request, request.options.encoding or parsed.extra.encoding or "utf-8")
    root = parsed.object
    objects = _pairs(root) if content.startswith(b"RD") else {request.options.table or "": root}
    if not content.startswith(b"RD") and root.info.type.name == "VEC" and "data.frame" not in reader.classes(root):
        objects = dict(zip(reader.attribute(root, "names"), root.value, strict=False))
    frames = {name: value for name, value in objects.items() if "data.frame" in reader.classes(value)}
    headers = {name: [title or "" for title in reader.attribute(frame, "names")] for name, frame in frames.items()}
    table = request.choose_table(dict(headers), "data frame")
    raw = Raw(headers[table], {})
    for position, name in request.choose(raw.header).items():
        vector = frames[table].value[position]
        raw.columns[name] = reader.column(vector, name)
        if labels := reader.value_labels(vector):
            raw.labels[name] = labels
    return raw


def _pairs(node: Any) -> dict[str, Any]:
    """The named items of a pair list, which is how R stores attributes and a saved workspace."""
    items = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        items[symbol.value.value.decode(errors="replace")], node = node.value
    return items


class _Reader:
    def __init__(self, request: Request, encoding: str) -> None:
        self.request = request
        self.encoding = encoding

    def attribute(self, vector: Any, name: str) -> list[Any]:
        value = _pairs(vector.attributes).get(name)
        if value is None:
            return []
        return self._strings(value) if value.info.type.name == "STR" else list(value.value)

    def classes(self, vector: Any) -> list[str]:
        return self.attribute(vector, "class")

    def column(self, vector: Any, name: str) -> Cells:
        kind, classes = vector.info.type.name, self.classes(vector)
        if kind not in ("STR", "INT", "REAL", "LGL") or any(size > 1 for size in self.attribute(vector, "dim")[1:]):
            raise DataError(
                f"The column '{name}' of {self.request.source} is a list, a matrix or another special type. "
                "In R, make it a plain vector, a factor or a Date."
            )
        self.request.check_rows(len(vector.value))
        if kind == "STR":
            return Text.from_cells(self._strings(vector))
        absent, values = np.ma.getmaskarray(vector.value), np.ma.getdata(vector.value)
        if "factor" in classes:
            levels = [level or "" for level in self.attribute(vector, "levels")]
            return Text(np.where(absent, 0, values).astype(np.int32) - 1, levels, declared=True)
        if kind == "LGL":
            return Text(np.where(absent, -1, values != 0).astype(np.int32), ["false", "true"])
        if "integer64" in classes:
            # bit64 keeps an integer in the bits of a double, and its least value is NA.
            whole = values.astype(np.float64).view(np.int64)
            nullable = pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
            return from_pandas(pd.Series(nullable), name, self.request)
        numbers = np.where(absent | np.isnan(values), np.nan, values)
        if (special := self._declared_missing(vector, numbers)).any():
            self.request.note(SPECIAL_MISSING, f"'{name}'")
            numbers[special] = np.nan
        if "difftime" in classes:
            self.request.note(f"Durations are numbers of {self.attribute(vector, 'units')[0]} in {{}}.", f"'{name}'")
        if ("Date" not in classes and "POSIXct" not in classes) or np.isinf(numbers).any():
            return numbers
        times = pd.Series((numbers * (86_400e6 if "Date" in classes else 1e6)).round().astype("datetime64[us]"))
        if "POSIXct" in classes:
            times = times.dt.tz_localize("UTC").dt.tz_convert(next(iter(self.attribute(vector, "tzone")), "") or "UTC")
        return from_pandas(times, name, self.request)

    def value_labels(self, vector: Any) -> dict[float, str]:
        """The labels that the haven package keeps from Stata, SPSS and SAS."""
        codes = _pairs(vector.attributes).get("labels")
        if codes is None or codes.info.type.name not in ("INT", "REAL"):
            return {}
        numbers = np.ma.filled(np.ma.asarray(codes.value).astype(float), np.nan)
        usable = np.isfinite(numbers) & ~self._declared_missing(vector, numbers)
        labelled = zip(numbers.tolist(), self.attribute(codes, "names"), usable, strict=False)
        return {code: label for code, label, is_usable in labelled if is_usable and label}

    def _declared_missing(self, vector: Any, numbers: np.ndarray) -> np.ndarray:
        low, high = self.attribute(vector, "na_range") or (np.inf, -np.inf)
        return np.isin(numbers, self.attribute(vector, "na_values")) | ((low <= numbers) & (numbers <= high))

    def _strings(self, vector: Any) -> list[str | None]:
        from rdata.parser import CharFlags

        def decode(string: Any) -> str:
            flags = string.info.gp
            encoding = "utf-8" if flags & CharFlags.UTF8 else "cp1252" if flags & CharFlags.LATIN1 else self.encoding
            try:
                return string.value.decode(encoding)
            except (UnicodeDecodeError, LookupError):
                self.request.note("Text of unknown encoding was read as cp1252 (key: encoding).")
                return string.value.decode("cp1252", errors="backslashreplace")

        return [None if string.value is None else decode(string) for string in vector.value]
