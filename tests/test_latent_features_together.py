"""Unmeasured variables and imputed values, where they meet the report, saved fits, grids and checks."""

import numpy as np
import pytest

import bayes_gform as bg
from bayes_gform.report.methods import missing_data
from bayes_gform.report.paper.protocol import protocol_table
from tests.small import small_study

QUICKLY = {"simulations": 100, "checks": False, "jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def incomplete():
    study, frame = small_study(people=100, intervals=2)
    frame = frame.assign(x=frame["x"].where(frame["id"] % 9 > 0), extra=(frame["id"] % 7).replace(0, np.nan))
    return study.replace(missing={"method": "impute", "sets": 2}), frame


def test_the_protocol_and_the_diagram_hold_all_that_the_models_do():
    study, frame = small_study(people=100, intervals=2)
    study = study.replace(
        models=[
            study.models[0],
            {"formula": "a ~ x", "family": "binary", "first": "modelled"},
            {"formula": "death ~ a + offset(x / 2)", "family": "event"},
        ],
        unmeasured=[{"name": "u", "prevalence": 0.3, "effects": {"a": 1, "death": 1}}],
        labels={"u": "smoking"},
    )
    result = study.fit(frame, method="map", jobs=1, progress=False).simulate(**QUICKLY)
    emulation = {row[0]: row[2] for row in protocol_table(result._view).rows}
    assert emulation["Assignment procedures"].endswith("given x and the unmeasured smoking.")
    assert "no further unmeasured confounding" in emulation["Identifying assumptions"]
    assert not any("[labels]" in note for note in result.notes)
    assert result._record.description.diagram["death"]["now"] == ["a", "x"]


def test_supplied_draws_on_incomplete_data_say_so_and_load_again(incomplete, tmp_path):
    study, frame = incomplete
    given = {"x": {}, "x_sigma": 1, "a": {}, "death": {"Intercept": -1, "x": np.array([[0.4, 0.6]])}}
    result = study.with_posterior(given, frame).simulate(**QUICKLY)
    assert missing_data(result._view)[0].endswith("the first imputed data set.")
    result.save(tmp_path / "result.nc")
    assert bg.load_fit(tmp_path, frame).simulate(**QUICKLY).risk.equals(result.risk)


def test_a_grid_over_formulas_imputes_from_each(incomplete):
    study, frame = incomplete
    options, other = {"simulations": 100, "jobs": 1, "progress": False}, "death ~ a * x"
    grid = {"name": "form", "vary": {"death.formula": [other]}, "regime": "always"}
    changed = study.replace(models=[*study.models[:2], {"formula": other, "family": "event"}])
    by_grid, afresh = (
        each.fit(frame, method="map", jobs=1, progress=False).sensitivity(grid, **options).table["estimate"].item()
        for each in (study, changed)
    )
    assert by_grid == pytest.approx(afresh, abs=1e-9)


def test_a_gap_in_the_checks_own_terms_is_not_met_with_advice_already_taken(incomplete):
    study, frame = incomplete
    with pytest.raises(bg.DataError, match=r"extra is missing.*take it out of the terms"):
        study.replace(checks={"doubly_robust": {"terms": "a + extra"}}).check(frame)
