"""A fit carried to another table's people, against means written out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gform as bg
from tests.cohorts import effect, followed, followed_study
from tests.estimators.studies import curve, expit, model, simulate, study
from tests.trials.routine_care import ALWAYS, NEVER, routine_care

FRAME = routine_care(400, times=2).assign(sex=lambda frame: np.where(frame["id"] % 2, "male", "female"))
MODELS = model("a ~ age", first="modelled"), model("death ~ a + age + sex", "event")
STUDY = study(*MODELS, regimes=[NEVER, ALWAYS])
COEFFICIENTS = {"a": [0, 1], "death": [-2, -0.5, 0.8, 0.4]}
RNG = np.random.default_rng(3)
OTHERS = pd.DataFrame({"age": RNG.normal(0.5, 0.6, 200), "sex": RNG.choice(["Male", "female"], 200, p=[0.8, 0.2])})
OTHERS["w"] = 1 + np.arange(200) % 5
RISKS = 1 - (1 - expit(-2 + 0.8 * OTHERS["age"] + 0.4 * (OTHERS["sex"] == "Male"))) ** 2
QUIET = {"progress": False, "jobs": 1}


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_the_risk_is_the_weighted_mean_over_the_other_people(engine):
    registry = OTHERS.assign(years=60 + 10 * OTHERS["age"]).drop(columns="age")
    keys = {"file": registry, "weights": "w", "keep": "w > 1", "columns": {"age": "(years - 60) / 10"}}
    fit = STUDY.with_posterior(COEFFICIENTS, FRAME)
    result = simulate(fit, population=keys, report={"groups": {"old": "age > 1"}}, engine=engine)
    weights = OTHERS["w"] * (OTHERS["w"] > 1)
    assert_allclose(curve(result, "death", "never")[-1], np.average(RISKS, weights=weights))
    assert_allclose(
        curve(result, "death", "never", "old")[-1], np.average(RISKS, weights=weights * (OTHERS["age"] > 1))
    )


@pytest.mark.parametrize("census", [False, True])
def test_a_sample_adds_its_own_error_and_a_census_none(census):
    draws = {name: np.tile(values, (1, 1500, 1)) for name, values in COEFFICIENTS.items()}
    fit = STUDY.replace(data={"id": "id", "time": "t", "cluster": "clinic"}).with_posterior(draws, FRAME)
    found = simulate(fit, population={"file": OTHERS, "census": census}).draws("death").sel(regime="never", time=1)
    assert found.values.std() == pytest.approx(0 if census else RISKS.sem(), rel=0.06, abs=1e-12)


def test_the_bootstrap_resamples_the_other_people_unless_they_are_a_census():
    fit = study(model("death ~ x", "event")).fit(routine_care(3000, times=1), method="mle", **QUIET)
    # One of the two is sure to die and the other to live, so a resample's risk is 0, 1/2 or 1.
    two = pd.DataFrame({"x": [-50.0, 50.0]})
    for census, expected in ((False, np.sqrt(1 / 8)), (True, 0)):
        result = simulate(fit, population={"file": two, "census": census}, bootstrap=100)
        assert result.estimates()["sd"].item() == pytest.approx(expected, abs=0.05)


def test_a_study_file_names_the_table_and_a_saved_fit_finds_it_again(tmp_path):
    FRAME.to_csv(tmp_path / "cohort.csv", index=False)
    OTHERS.to_csv(tmp_path / "registry.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'data = { file = "cohort.csv", id = "id", time = "t", columns = { age = "2 * age" } }\n'
        'population = { file = "registry.csv" }\n'
        'model = [{ formula = "death ~ age + sex", family = "event" }]\n'
    )
    fit = bg.Study.from_file(tmp_path / "study.toml").fit(method="mle", **QUIET)
    intercept, age, male = fit.coefficients()["estimate"]
    hazards = expit(intercept + age * 2 * OTHERS["age"] + male * (OTHERS["sex"] == "Male"))
    simulate(fit).save(tmp_path / "result.nc")
    assert str(tmp_path) not in str(bg.load(tmp_path / "result.nc")._record.study)
    assert_allclose(curve(simulate(bg.load_fit(tmp_path / "result.nc")), "death")[0], hazards.mean())
    (tmp_path / "registry.csv").unlink()
    loaded = bg.load_fit(tmp_path / "result.nc")
    assert_allclose(curve(simulate(loaded, population=OTHERS[:50]), "death")[0], hazards[:50].mean())
    assert curve(simulate(loaded, population=False), "death")[0] != pytest.approx(hazards.mean(), rel=0.01)
    with pytest.raises(bg.DataError, match=r"registry\.csv"):
        simulate(loaded)


def test_the_checks_of_fit_stay_with_the_cohort(tmp_path):
    fit = STUDY.replace(checks={"weighting": True}).fit(FRAME, method="mle", **QUIET)
    own, carried = (simulate(fit, 100_000, checks=True, population=table) for table in (None, OTHERS))
    assert not carried.warnings
    for name in ("natural_course", "weighting"):
        columns = own.checks[name].select_dtypes(float).columns
        assert_allclose(carried.checks[name][columns], own.checks[name][columns], rtol=0.02, atol=0.004)
    carried.report(tmp_path / "report.html")
    assert "usual care" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::bayes_gform.GformWarning")
def test_overlap_is_doubted_beyond_the_range_and_for_a_combination_that_the_cohort_lacks():
    older_men = FRAME.assign(age=FRAME["age"] + 4 * (FRAME["sex"] == "male"))
    fit = STUDY.with_posterior(COEFFICIENTS, older_men)
    like_them = OTHERS.assign(age=OTHERS["age"] + 4 * (OTHERS["sex"] == "Male"))
    assert "population-overlap" not in said(simulate(fit, population=like_them))
    assert "age > " in said(simulate(fit, population=like_them.assign(age=like_them["age"] + 4)))
    young_men = OTHERS.assign(age=OTHERS["age"] - 1)
    assert "[population-overlap]" in said(simulate(fit, population=young_men))


@pytest.mark.parametrize(
    ("others", "message"),
    [
        (OTHERS.drop(columns="age"), "lacks 'age'"),
        (OTHERS.assign(sex="unknown"), "'unknown' in 'sex', which the cohort has not"),
        (OTHERS.assign(age=OTHERS["age"].where(OTHERS["w"] > 1)), "no value of 'age' on 40 of its rows"),
        ({"file": OTHERS, "weights": "w - 2"}, "0 or more"),
        ({"file": OTHERS, "keep": "w > 9"}, "no rows left"),
        ({"census": True}, "names no table"),
    ],
)
def test_a_table_that_cannot_start_the_paths_is_refused(others, message):
    with pytest.raises(bg.GformError, match=message):
        simulate(STUDY.with_posterior(COEFFICIENTS, FRAME), population=others)


def test_an_unseen_code_and_an_absent_first_value_are_found_before_any_fit():
    by_clinic = study(model("death ~ C(clinic)", "event"), population={"file": pd.DataFrame({"clinic": [3, 77]})})
    with pytest.raises(bg.DataError, match=r"nobody in the cohort has \(77\)"):
        by_clinic.check(FRAME)
    observed = study(model("a ~ lag(a)", first="observed"), MODELS[1], population={"file": OTHERS})
    with pytest.raises(bg.DataError, match='first = "modelled"'):
        observed.check(FRAME)


def test_it_goes_with_imputed_values_causes_grids_and_paths():
    """A census of some of the cohort's people has the risks of the group that they make."""
    frame = followed(600)
    frame["L"] = frame["L"].mask((frame["t"] > 0) & (frame["id"] % 5 == 0))
    others = frame.query("t == 0 and W > 0")[["W", "L", "A"]]
    in_cohort = followed_study(missing={"method": "impute", "sets": 2}, report={"groups": {"high": "W > 0"}})
    elsewhere = in_cohort.replace(population={"file": others, "census": True}, report={})
    fits = [study.fit(frame, method="map", **QUIET) for study in (in_cohort, elsewhere)]
    own, carried = (simulate(fit, 60_000) for fit in fits)
    for variable in ("Y", "Y:aids"):
        expected = effect(own, variable, group="high")["estimate"]
        assert effect(carried, variable)["estimate"] == pytest.approx(expected, abs=0.002)
    grid = {"name": "grid", "variable": "Y:aids", "regime": "always", "vary": {"cause.missing.odds_ratio.aids": [1]}}
    (point,) = fits[1].sensitivity(grid, simulations=60_000, progress=False).table["estimate"]
    assert point == pytest.approx(effect(carried, "Y:aids")["estimate"], abs=0.002)
    assert set(fits[1].paths().query("t == 0")["L"].round(9)) <= set(others["L"].round(9))
