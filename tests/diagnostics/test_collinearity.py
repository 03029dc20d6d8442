"""Terms that the data cannot tell apart are a warning only if the estimates depend on the prior for them."""

import numpy as np
import pandas as pd
import pytest

import bayes_gform as bg

ALWAYS = {"name": "always", "set": {"A": 1}}


def cohort(people=200):
    """Nobody is treated in the first of two intervals."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(people), range(2)], names=["id", "t"]).to_frame(index=False)
    return rows.assign(A=rng.integers(2, size=len(rows)) * rows["t"], L=rng.normal(5, 1, len(rows)), seven=7.0)


@pytest.mark.parametrize(
    ("terms", "keys", "matters"),
    [
        ("seven + lag(A, 2)", {}, False),
        ("baseline(L)", {}, False),
        ("lag(A)", {"regimes": [ALWAYS | {"start": 1}]}, False),
        ("lag(A)", {}, True),
        ("baseline(L)", {"simulation": {"horizon": 2}}, True),
    ],
)
def test_it_is_a_warning_just_where_the_prior_moves_an_estimate(terms, keys, matters):
    results = []
    for centre in (0, 1):
        last_term = terms.rpartition(" + ")[2]
        priors = {"prior": "flat", "term_priors": {last_term: f"normal({centre}, 1)"}}
        models = [
            {"formula": "A ~ 1", "family": "binary"},
            {"formula": f"L ~ A + lag(L) + {terms}", "family": "normal", "clip": False, **priors},
        ]
        study = bg.Study(data={"id": "id", "time": "t"}, models=models, **{"regimes": [ALWAYS]} | keys)
        fit = study.fit(cohort(), method="map", jobs=1, progress=False)
        assert any("[collinear]" in warning for warning in fit.warnings)
        results.append(fit.simulate(simulations=400, checks=centre == 0, progress=False))
    first, second = (result.estimates()["estimate"] for result in results)
    assert np.allclose(first, second, atol=1e-3) != matters
    assert any("[collinear]" in warning for warning in results[0].warnings) == matters
    assert any("not on the estimates" in note for note in results[0].notes) != matters
