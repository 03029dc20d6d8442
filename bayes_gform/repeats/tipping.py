"""Where a contrast, or an end of its interval, crosses the null on a sensitivity grid."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

_COLUMNS = ["sensitivity", "assumption", "held", "held_at", "crossing", "value"]


def tipping_points(table: pd.DataFrame, assumptions: Sequence[str]) -> pd.DataFrame:
    """Along each numeric assumption, with the other held, by linear interpolation between neighbouring points."""
    rows = []
    for assumption in assumptions:
        held = next((other for other in assumptions if other != assumption), None)
        lines = [(None, table)] if held is None else table.groupby(table[held].astype(str), sort=False)
        for _, line in lines:
            line = (
                line.assign(x=pd.to_numeric(line[assumption], errors="coerce"))
                .dropna(subset=["x", "estimate"])
                .sort_values("x")
            )
            for crossing in ("estimate", "lower", "upper"):
                with np.errstate(divide="ignore", invalid="ignore"):
                    distance = np.log(line[crossing]) if table["contrast"].iloc[0] == "ratio" else line[crossing]
                for (x0, y0), (x1, y1) in itertools.pairwise(zip(line["x"], distance, strict=True)):
                    if np.isfinite(y0 - y1) and (y0 < 0) != (y1 < 0):
                        held_at = None if held is None else line[held].iloc[0]
                        rows.append(
                            (
                                line["sensitivity"].iloc[0],
                                assumption,
                                held,
                                held_at,
                                crossing,
                                x0 + (x1 - x0) * y0 / (y0 - y1),
                            )
                        )
    return pd.DataFrame(rows, columns=_COLUMNS)
