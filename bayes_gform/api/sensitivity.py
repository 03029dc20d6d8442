"""The outcome of a sensitivity analysis."""

from dataclasses import dataclass

import pandas as pd

from bayes_gform.repeats.tipping import tipping_points


@dataclass(frozen=True, repr=False, eq=False)
class SensitivityResult:
    """A contrast over a grid. ``table`` has a row for each point, and a column for each of the ``assumptions``."""

    table: pd.DataFrame
    assumptions: tuple[str, ...]
    level: float

    def tipping_points(self) -> pd.DataFrame:
        """Where the estimate, or an end of its interval, crosses the null. Empty if none does within the grid."""
        return tipping_points(self.table, self.assumptions)

    def __repr__(self) -> str:
        return str(self.table[[*self.assumptions, "estimate", "lower", "upper"]].to_string(index=False))
