"""Trials beside imputation, causes, the control variate, the bootstrap, grids, saved fits and the report."""

import runpy
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_gform as bg
from bayes_gform.estimators.g_formula.draws import DrawSource, simulate_plainly
from bayes_gform.estimators.g_formula.noise.control_variate import is_suited, with_control_variate
from bayes_gform.runtime import gallery
from bayes_gform.runtime.workers import Workers
from tests.cohort.test_five_layouts import MODELS, five_layouts, simulated_periods
from tests.estimators.studies import curve, model, simulate
from tests.manual import examples
from tests.trials.routine_care import ALWAYS, DEATH, MARKER, NEVER, TREATMENT, emulation, routine_care, starts_of

FRAME = routine_care(1000, seed=2)
QUIET = {"progress": False, "jobs": 1}


@pytest.fixture(scope="module")
def fit():
    return emulation().fit(FRAME, method="laplace", draws=200, chains=2, **QUIET)


def test_the_control_variate_and_the_bootstrap_agree_with_plain_draws(fit):
    source = DrawSource.of(fit._simulator, fit._posterior, 0)
    plain = simulate_plainly(source, 8, False, Workers(1), False).curves.values[:, 0, :, 0, -1]
    controlled = with_control_variate(source, Workers(1), False).curves.values[:, 0, :, 0, -1]
    assert (np.abs(controlled - plain).mean(axis=0) < 0.15 * plain.std(axis=0)).all()
    bootstrapped = simulate(emulation().fit(FRAME, method="map", **QUIET), bootstrap=100).estimates([2])
    assert_allclose(bootstrapped.query("variable == 'death'")["sd"], plain.std(axis=0), rtol=0.25)


def test_a_saved_fit_gives_the_same_trials_and_the_report_counts_them_apart(fit, tmp_path):
    result = simulate(fit, 8000, checks=True)
    assert not result.warnings
    result.save(tmp_path / "result.nc")
    again = simulate(bg.load_fit(tmp_path / "result.nc", FRAME), 8000)
    assert_allclose(curve(again, "death", "always"), curve(result, "death", "always"))
    rows = starts_of(FRAME)
    last = result.flow().iloc[-1]
    assert (last["step"], last["people"], last["trials"]) == ("trials", rows["id"].nunique(), len(rows))
    assert last["events"] == result.follow_up()["events"].iloc[0] < FRAME["death"].sum()
    assert result.at_risk()["people"].iloc[0] == len(rows)
    bg.load(tmp_path / "result.nc").report(tmp_path / "report.html")
    assert f"{rows['id'].nunique()} people in {len(rows):,} trials" in (tmp_path / "report.html").read_text("utf-8")


def test_imputed_values_decide_who_is_eligible_in_each_set():
    blanked = FRAME.assign(x=FRAME["x"].where(np.random.default_rng(0).random(len(FRAME)) > 0.2))
    imputing = emulation(missing={"method": "impute", "sets": 4}).fit(blanked, method="map", **QUIET)
    sizes = {imputing._simulator.runners(index)[0].population.size for index in range(4)}
    assert len(sizes) > 1
    assert_allclose(list(sizes), len(starts_of(FRAME)), rtol=0.05)
    assert not is_suited(imputing._simulator, 4000)
    complete = emulation().fit(FRAME, method="map", **QUIET)
    found, expected = (curve(simulate(each, 20_000), "death", "never") for each in (imputing, complete))
    assert_allclose(found, expected, rtol=0.06)


def test_causes_add_up_and_a_grid_passes_through_the_estimate():
    frame = FRAME.assign(cause=np.where(FRAME["death"], np.where(FRAME["id"] % 3, "heart", "other"), None))
    study = emulation(MARKER, TREATMENT, DEATH, model("cause ~ x", "cause", of="death"), reference="never")
    point = study.fit(frame, method="map", **QUIET)
    result = simulate(point, 20_000)
    assert_allclose(curve(result, "death:heart") + curve(result, "death:other"), curve(result, "death"))
    grid = {"name": "prior", "vary": {"death.prior": ["flat", "normal(0, 0.01)"]}, "regime": "always"}
    flat, tight = point.sensitivity(grid | {"variable": "death"}, simulations=20_000, **QUIET).table["estimate"]
    assert flat == pytest.approx(curve(result, "death", "always")[-1] - curve(result, "death", "never")[-1], abs=0.004)
    assert abs(tight) < abs(flat) / 5


def test_first_values_follow_a_regimes_times_in_the_trial():
    def firsts(**changes):
        models = model("a ~ age"), model("x ~ a", "normal"), DEATH
        choices = emulation(*models, **{"trials": {"eligible": "not lag(a)"}} | changes).check(later)["choices"]
        return [choice["value"] for choice in choices if choice["key"] == "first"]

    later = FRAME.assign(t=FRAME["t"] + 2000)
    assert firsts(regimes=[ALWAYS | {"stop": 0}]) == ["modelled", "modelled"]
    assert firsts(regimes=[ALWAYS | {"start": 1}]) == ["modelled", "observed"]
    assert firsts(trials={"eligible": "t > 2000"}) == ["observed", "observed"]


def test_a_rule_is_idle_if_it_changes_nothing_within_the_trials():
    def warnings(when):
        regimes = [NEVER | {"when": when}]
        return " ".join(emulation(regimes=regimes).check(FRAME.assign(t=FRAME["t"] + 2000))["warnings"])

    assert "idle-rule" not in warnings("t == 1")
    assert "idle-rule" in warnings("t > 2")


def test_the_gallerys_trials_agree_with_their_truth_and_the_manual_shows_their_keys():
    generator = runpy.run_path(str(gallery.folder("routine_care") / "generate.py"))
    study = bg.example("routine_care")
    trials, strategies = (tomllib.loads(text) for text in examples("how-to/target-trial.md", "toml"))
    shown = study.replace(**trials, regimes=strategies["regime"], contrasts=strategies["contrast"])
    assert shown.to_json() == study.to_json()
    result = simulate(study.fit(method="laplace", draws=20, chains=2, **QUIET))
    table = generator["truth"](10_000).merge(result.estimates(), on=["variable", "regime", "time"])
    assert len(table) == 6
    assert ((table["estimate"] - table["truth"]).abs() < 2 * table["sd"]).all()
    assert (table["sd"] < 0.01).all()


@pytest.mark.parametrize("enters_late", [False, True])
def test_every_layout_has_the_same_trials(enters_late):
    times = [30, 60, 90, 120]
    periods = simulated_periods(np.random.default_rng(0), times, enters_late)
    trials = {"treatment": "a", "eligible": "x and not lag(a)", "follow_up": 2}
    risks = []
    for frame, keys in five_layouts(periods, times, 30, enters_late):
        study = bg.Study(data={"id": "id", "time": "t", **keys}, models=MODELS, regimes=[ALWAYS], trials=trials)
        result = simulate(study.fit(frame, method="mle", seed=1, **QUIET), 500)
        assert result.risk["time"].values.tolist() == ([30, 60] if "grid" in keys else [0, 30])
        risks.append(curve(result, "death", "always"))
    assert_allclose(risks, [risks[0]] * 5, rtol=1e-9)
