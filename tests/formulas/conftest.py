import numpy as np
import pandas as pd
import pytest

from bayes_gform.cohort.cohort import encode
from bayes_gform.formulas.history import History
from bayes_gform.formulas.scope import Scope


@pytest.fixture(scope="session")
def bound():
    """A scope and a history for some columns. Without ``person``, the rows are one person's."""

    def bound(columns, person=None, derived=None):
        frame = pd.DataFrame(columns)
        encoded = {
            name: encode(name, column if pd.api.types.is_numeric_dtype(column) else column.astype("category"))
            for name, column in frame.items()
        }
        person = np.zeros(len(frame), int) if person is None else np.asarray(person)
        step = np.arange(len(frame)) - np.searchsorted(person, person)
        scope = Scope({name: value for name, (_, value) in encoded.items()}, derived)
        return scope, History({name: column for name, (column, _) in encoded.items()}, person, step)

    return bound
