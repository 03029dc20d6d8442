"""A point estimate's mcse, against the exact error of paths that are mirrored in pairs."""

import numpy as np
import pytest

from tests.simulation.studies import last_row_of, model, noise, periods, simulate, study

PEOPLE = 50


@pytest.mark.parametrize("paths", [1, 2, 3, 20, 65])
def test_mcse_allows_for_the_pairs_and_for_an_odd_path_out(paths):
    frame = periods(PEOPLE, 2, L=noise(1), Y=last_row_of(0))
    models = model("L ~ 1", "normal", clip=False), model("Y ~ 1", "event")
    described = study(*models, derived={"squared": "L * L"}, measures=[{"name": "square", "mean": "squared"}])
    fits = (described.with_posterior({"L": [0], "L_sigma": 1, "Y": [-60]}, frame, seed=seed) for seed in range(8))
    tables = [simulate(fit, PEOPLE * paths).estimates(times=[1]).set_index("variable") for fit in fits]
    # A pair's normal numbers cancel, and their squares are equal.
    pairs, odd = divmod(paths, 2)
    for variable, variance in {"L": odd, "square": 8 * pairs + 2 * odd}.items():
        mcse = np.sqrt(np.mean([table["mcse"][variable] ** 2 for table in tables]))
        assert mcse == pytest.approx(np.sqrt(variance / PEOPLE) / paths, rel=0.2, abs=1e-6)
