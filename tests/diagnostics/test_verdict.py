"""The rules that several checks judge by."""

import numpy as np
import pytest
from scipy import stats

from bayes_gform.diagnostics.verdict import FALSE_ALARMS, beyond_students_limit


@pytest.mark.parametrize("comparisons", [1, 30, 5000])
@pytest.mark.parametrize("df", [1, 1.5, 4, 20, 300, 1e6])
def test_the_short_cut_to_students_limit_decides_as_the_limit_does(df, comparisons):
    limit = stats.t.isf(FALSE_ALARMS / 2 / comparisons, df)
    for share in (0, 0.5, 0.9, 0.999, 1.001, 1.1, 2, 1e6, np.nan):
        found = beyond_students_limit(np.array([share * limit]), np.array([df]), comparisons)
        assert found.tolist() == [share > 1]
