"""The one form in which every table leaves the readers."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Table:
    """A clean frame, and what was inferred on the way to it.

    The index counts from 0 and the column names are distinct, stripped text. Each column is ``float64`` (NaN for
    missing; yes and no are 1 and 0), ``datetime64``, or a ``Categorical`` of text whose first category is the reference
    level. The id column is always a ``Categorical`` of text, with its categories in an order that does not depend on
    the file's format or the order of its rows.
    """

    frame: pd.DataFrame
    notes: tuple[str, ...] = ()
