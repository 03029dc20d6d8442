"""Imputation from the study's own models, as a user meets it."""

from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_gform as bg
from bayes_gform.cohort.checks import rule_faults
from bayes_gform.cohort.model_rows import build_model_rows
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.fitting import first_scalings
from bayes_gform.inference.points import find_point
from tests.cohorts import DATA, PLAIN, QUIET, effect, followed, followed_study, incomplete, incomplete_study, one_row
from tests.inference.imputation.holed import deleted, generated_with_gaps, imputing, long, problem_of

MODELLED = {"first": "modelled"}
# How each family's values are simulated from a predictor, the model's left side and keys, and a term made of them.
KINDS = {
    "skewed": (lambda rng, eta: rng.lognormal(8 + eta, 1), "log(x)", "normal", {}, "log(x) - 8"),
    "rooted": (lambda rng, eta: rng.normal(20 + eta) ** 2, "sqrt(x)", "normal", {}, "sqrt(x) - 20"),
    "heavy": (lambda rng, eta: 1e4 + eta + rng.standard_t(5, len(eta)), "x", "student_t", {}, "x - 10000"),
    "count": (lambda rng, eta: rng.negative_binomial(3, expit(1 - eta / 2)), "x", "negative_binomial", {}, "sqrt(x)"),
    "grade": (lambda rng, eta: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 1]), "x", "ordinal", {}, "x - 1"),
    "rare": (lambda rng, eta: 1 * (rng.random(len(eta)) < expit(eta - 2)), "x", "binary", {}, "2 * x"),
}


def estimates(study, frame):
    return study.fit(frame, method="map", **QUIET).coefficients()["estimate"].to_numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_deleting_values_completely_at_random_adds_no_bias(kind):
    """The outcome has a curve and an interaction, which a linear imputation model would flatten."""
    simulate, left, family, keys, term = KINDS[kind]
    rng, people = np.random.default_rng(list(KINDS).index(kind)), 1500
    w = rng.normal(size=people)
    frame = long(w=w[:, None] * np.ones(2)).assign(x=lambda table: simulate(rng, table["w"].to_numpy() / 2) * 1.0)
    z = frame.eval(term)
    frame["a"] = 1 * (rng.random(len(frame)) < expit(z))
    frame["y"] = rng.normal(z - 2 * frame["a"] * z + np.abs(z) * (kind != "rare"))
    curve = " + abs(z)" * (kind not in ("rare", "count"))
    study = imputing(
        (f"{left} ~ w", family, MODELLED | keys),
        ("a ~ z", "binary", MODELLED),
        (f"y ~ a * z{curve}", "normal", MODELLED),
        derived={"z": term},
        sets=6,
    )
    whole = study.fit(frame, method="map", **QUIET)
    errors = np.concatenate([np.sqrt(np.diag(whole.covariance(name))) for name in ("x", "a", "y")])
    moved = (estimates(study, deleted(frame, ["x"], 0.4)) - whole.coefficients()["estimate"].to_numpy()) / errors
    assert np.abs(moved).max() < 3.5 and np.sqrt(np.mean(moved**2)) < 1.6


def test_a_baseline_covariate_keeps_its_u_shape_through_a_computed_column():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3000, 1))
    frame = long(y=rng.normal(z**2 * np.ones(2)), z=z)
    holed = frame.assign(z=frame["z"].mask(frame["id"] % 5 < 2))
    study = imputing(("y ~ z + square", "normal", MODELLED), data=DATA | {"columns": {"square": "z**2"}}, sets=4)
    assert estimates(study, holed) == pytest.approx(estimates(study, frame), abs=0.04)
    columns = problem_of(study, holed).completed(1).history.columns
    assert columns["square"] == pytest.approx(columns["z"] ** 2) and (columns["z"][::2] == columns["z"][1::2]).all()


@pytest.mark.parametrize("seed", range(8))
def test_any_study_is_imputed_and_keeps_its_data_and_its_rules(seed):
    study, frame = generated_with_gaps(seed, people=200, late_entry=seed > 4)
    problem = problem_of(study, frame)
    first, second = problem.cohort, problem.completed(1)
    assert not rule_faults(second, build_model_rows(study, second))
    for name, given in problem.given[0].history.columns.items():
        assert (second.history.columns[name] == given)[~np.isnan(given)].all()
    assert np.isfinite(second.history.columns["w"][second.history.step >= 0]).all()
    assert not np.array_equal(first.history.columns["w"], second.history.columns["w"], equal_nan=True)


def test_it_goes_with_latent_causes_the_lost_strata_and_a_sampling_design():
    frame = followed(1500).assign(weight=lambda table: 1 + table["id"] % 3, clinic=lambda table: table["id"] % 60)
    study = followed_study(
        lost={"dead": {"event": "Y", "probability": "beta(3, 7)"}},
        cause={
            "formula": "cause ~ A + L",
            "misclassification": {"cause": "aids", "sensitivity": 0.9, "specificity": "beta(90, 5)"},
        },
        level={"by": "lag(A)", "formula": "L ~ s(lag(L), knots=4) + W"},
        data=DATA | {"sampling_weights": "weight", "cluster": "clinic"},
        missing={"method": "impute", "sets": 4},
    )
    options = {"method": "laplace", "draws": 40, "chains": 2, **QUIET}
    fits = [study.fit(each, **options) for each in (frame, deleted(frame, ["L", "A"], 0.25))]
    whole, imputed = (effect(fit.simulate(simulations=3000, **PLAIN)) for fit in fits)
    assert not [warning for warning in fits[1].warnings if "imputation" in warning]
    assert imputed["estimate"] == pytest.approx(whole["estimate"], abs=2 * whole["sd"])
    assert fits[1].latent()["probability"].between(0, 1).all()


def test_sampling_weights_reach_the_imputation():
    """Half of the people stand for nine each, and only in them does x predict y."""
    rng, is_heavy = np.random.default_rng(0), np.arange(4000)[:, None] % 2
    x = rng.normal(size=(4000, 1))
    frame = long(x=x, y=rng.normal(x * is_heavy), weight=1 + 8 * is_heavy)
    study = imputing(("y ~ x", "normal", MODELLED), data=DATA | {"sampling_weights": "weight"}, sets=4)
    assert estimates(study, deleted(frame, ["x"], 0.5))[1] == pytest.approx(estimates(study, frame)[1], abs=0.07)


def test_the_posterior_and_the_bootstrap_have_the_spread_of_the_closed_form():
    """With y complete and x missing completely at random, the mean of x has the regression estimator's variance."""
    rng, people = np.random.default_rng(0), 600
    y = rng.normal(size=(people, 1))
    x = np.where(np.arange(people)[:, None] < people / 2, rng.normal(0.5 * y), np.nan)
    study, frame = imputing(("x ~ 1", "normal", MODELLED), ("y ~ x", "normal", MODELLED), sets=50), long(x=x, y=y)
    known = frame.dropna()
    slope, intercept = np.polyfit(known["y"], known["x"], 1)
    error = np.sqrt((np.var(known["x"] - slope * known["y"]) * 2 + slope**2 * y.var()) / people)
    fit = study.fit(frame, **QUIET)
    found = one_row(fit.coefficients(), model="x", term="Intercept")
    assert found["estimate"] == pytest.approx(intercept + slope * y.mean(), abs=0.4 * error)
    assert found["sd"] == pytest.approx(error, rel=0.15)
    # ArviZ sees the sets too, and the draws are worth about as many as the sets over the missing share.
    assert 50 < found["ess_bulk"] <= 1.001 * float(arviz.ess(fit.idata, var_names=["x"])["x"].values[0]) < 250
    result = fit.simulate(simulations=6000, **QUIET)
    assert not result.warnings
    assert 0.25 < one_row(result.checks["missing_information"], variable="x")["missing_information"] < 0.65
    point = study.replace(missing={"method": "impute", "sets": 2}).fit(frame, method="mle", **QUIET)
    replicated = point.simulate(bootstrap=50, simulations=600, **PLAIN).coefficients()
    assert one_row(replicated, model="x", term="Intercept")["sd"] == pytest.approx(error, rel=0.3)


def test_a_shift_moves_the_imputed_values_alone_and_a_grid_varies_it():
    frame = incomplete(500)[1]
    plain, shifted = (
        problem_of(incomplete_study(method="impute", sets=2, shift=shift), frame).completed(1).history.columns["W"]
        for shift in ({}, {"W": -2})
    )
    assert shifted - plain == pytest.approx(-2.0 * frame["W"].isna())
    fits = [
        incomplete_study(method="impute", sets=2, shift=shift).fit(frame, method="map", **QUIET)
        for shift in ({}, {"W": -2})
    ]
    grid = {"name": "not at random", "vary": {"missing.shift.W": [0, -2]}}
    table = fits[0].sensitivity(grid, simulations=500, **QUIET).table
    expected = [effect(fit.simulate(simulations=500, **PLAIN))["estimate"] for fit in fits]
    assert table["estimate"].tolist() == pytest.approx(expected, abs=1e-6) and abs(np.diff(expected)[0]) > 0.2


def test_a_shift_is_in_log_odds_for_0_and_1_and_stops_at_the_last_positive_value():
    rng = np.random.default_rng(0)
    frame = long(flag=1.0 * (rng.random((3000, 1)) < 0.3), x=rng.lognormal(size=(3000, 1)))
    frame = deleted(frame, ["flag", "x"], 0.5)
    study = imputing(("flag ~ 1", "binary", MODELLED), ("log(x) ~ 1", "normal", MODELLED), shift={"flag": 1.5, "x": -1})
    columns = problem_of(study, frame).cohort.history.columns
    odds = frame["flag"].mean() / (1 - frame["flag"].mean()) * np.exp(1.5)
    assert columns["flag"][frame["flag"].isna()].mean() == pytest.approx(odds / (1 + odds), abs=0.05)
    assert np.quantile(columns["x"][frame["x"].isna()], 0.3) == pytest.approx(frame["x"].min())


def test_a_shift_that_cannot_act_is_refused_unless_nothing_is_missing():
    full, frame = incomplete(100)
    with pytest.raises(bg.StudyError, match='needs method = "impute"'):
        incomplete_study(method="complete_cases", shift={"W": 1})
    with pytest.raises(bg.StudyError, match="'w', which is not a column"):
        incomplete_study(method="impute", shift={"w": 1}).check(frame)
    with pytest.raises(bg.StudyError, match=r"No value of 'Y' is drawn.*\[idle-shift\]"):
        incomplete_study(method="impute", shift={"Y": 1}).check(deleted(frame, ["Y"], 0.2))
    with pytest.raises(bg.StudyError, match=r"No value of 'L' is drawn.*\[idle-shift\]"):
        holed = deleted(followed(100), ["L"], 0.2, among=followed(100)["t"] > 0)
        followed_study(missing={"method": "impute", "carry": {"L": 5}, "shift": {"L": 1}}).check(holed)
    assert not incomplete_study(method="impute", shift={"W": 1}).check(full)["warnings"]


def test_a_term_that_only_some_values_suit_limits_the_imputed_ones():
    rng = np.random.default_rng(0)
    low = rng.uniform(1, 9, (400, 1))
    frame = long(low=low, high=low + rng.uniform(0.1, 2, (400, 1)), y=rng.normal(size=(400, 1)))
    study = imputing(("y ~ log(high - low)", "normal", MODELLED))
    columns = problem_of(study, deleted(frame, ["high"], 0.3)).completed(1).history.columns
    assert (columns["high"] > columns["low"]).all()


@pytest.mark.parametrize("time", [0, 1])
def test_a_value_that_everyone_shares_at_or_before_baseline_is_theirs_too(time):
    frame = long(dose=np.random.default_rng(0).normal(size=(200, 3)) * (np.arange(3) != time))
    study = imputing(("dose ~ lag(dose, 2)", "normal"), data=DATA | {"start": 1})
    dose = problem_of(study, deleted(frame, ["dose"], 0.2)).cohort.history.columns["dose"]
    assert np.isfinite(dose).all() and not dose[frame["t"] == time].any()


def test_the_report_shows_what_was_missing_and_what_was_imputed(tmp_path):
    frame = deleted(followed(400), ["L", "A"], 0.3)
    study = followed_study(missing={"method": "impute", "sets": 4})
    result = study.fit(frame, method="laplace", draws=40, chains=2, **QUIET).simulate(simulations=400, **QUIET)
    result.save(tmp_path / "result.nc")
    checks = (result := bg.load(tmp_path / "result.nc")).checks
    shares = checks["missing_values"].query("variable == 'L'")["share_missing"]
    assert shares.tolist() == pytest.approx(frame["L"].isna().groupby(frame["t"]).mean().tolist())
    recorded = one_row(checks["imputed_values"], variable="L", values="recorded", time=1)
    assert recorded["median"] == pytest.approx(frame.query("t == 1")["L"].median())
    for shown in (result, result.withholding(5)):
        shown.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert all(words in page for words in ("Recorded and imputed L", "Missing information", "data augmentation"))


def test_parts_of_intervals_and_a_sum_that_its_model_leaves_out_there():
    rng, people = np.random.default_rng(0), 1500
    ends, w = rng.uniform(0.5, 4.5, people), rng.normal(size=people)
    visits = pd.DataFrame({"id": np.repeat(range(people), 4), "t": np.tile([0, 0.6, 1.6, 2.6], people)})
    visits = visits.assign(end=ends[visits["id"]], w=w[visits["id"]]).query("t < end")
    visits["dose"], visits["died"] = rng.normal(visits["w"]), (visits["id"] % 3 == 0) * 1
    data = DATA | {"layout": "visits", "grid": [0, 1, 2, 3], "exit": "end", "pick": {"dose": "sum"}}
    data["columns"] = {"death": "exited() and died", "dose": "where(dose % 0.01 < 0.003, NA, dose)"}
    study = imputing(("dose ~ w", "normal"), ("death ~ dose", "event"), data=data, sets=10)
    problem = problem_of(study, visits)
    doses = problem.completed(9).history.columns["dose"]
    assert np.isnan(problem.given[0].history.columns["dose"]).mean() > 0.2 and np.abs(doses).max() < 7


def test_values_that_are_evident_and_replicates_that_lack_nothing():
    frame, options = followed(150), {"method": "map", **QUIET}
    study = followed_study(event={"formula": "Y ~ cumsum(A) + L + W"}, missing={"method": "impute", "sets": 2})
    is_followed_on = frame.groupby("id")["t"].transform("max") > 0
    later_only = frame.assign(W=frame["W"].mask(is_followed_on & (frame["t"] == 0)))
    assert estimates(study, later_only) == pytest.approx(estimates(study, frame))
    one_gap = frame.assign(L=frame["L"].mask(frame.index == 1))
    result = study.fit(one_gap, **options).simulate(bootstrap=6, simulations=150, **PLAIN)
    assert effect(result)["sd"] > 0 and not [each for each in result.warnings if "replicate" in each]


@pytest.mark.parametrize("seed", range(4))
def test_the_first_sets_scaling_gives_another_set_the_likelihood_that_its_own_would(seed):
    problem, compared = problem_of(*generated_with_gaps(seed)), 0
    other = problem.completed(1)
    for regression in problem.regressions:
        scalings = first_scalings(problem.cohort, regression, "map")
        compared += len(scalings)
        for own, lent in zip(build_blocks(regression, other), build_blocks(regression, other, scalings), strict=True):
            x = np.random.default_rng(seed).normal(0, 0.2, own.size)
            by_own = own.log_likelihoods(x)[own.merged_into]
            by_lent = lent.log_likelihoods(lent.standardised(own.own_scale(x)))[lent.merged_into]
            assert by_lent == pytest.approx(by_own, abs=1e-7)
            from_near, afresh = (find_point(each, "map") for each in (lent, replace(lent, near=None)))
            assert from_near.coefficients == pytest.approx(afresh.coefficients, abs=0.02)
    assert compared >= 3


def test_the_sets_do_not_depend_on_the_order_of_asking_or_on_an_interruption(monkeypatch):
    study, frame = generated_with_gaps(0)
    study = study.replace(missing=study.missing.model_dump(exclude_defaults=True) | {"sets": 7})
    in_turn, upset = problem_of(study, frame), problem_of(study, frame)
    upset.imputation.jobs = 2
    order = upset.imputation.order()
    assert sorted(order) == list(range(7))
    upset.completed(1)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(upset.imputation, "_imputed_cells", lambda *_: 1 / 0)
        upset.completed(2)
    found = {index: upset.completed(index).history.columns for index in reversed(order)}
    for index in range(7):
        np.testing.assert_equal(found[index], in_turn.completed(index).history.columns)
