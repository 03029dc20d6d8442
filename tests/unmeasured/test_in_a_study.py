"""Unmeasured variables along the paths, in the checks, in grids and in saved results; and what is refused."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import bayes_gform as bg
from tests.cohorts import PLAIN, QUIET
from tests.estimators.test_reference import assert_engines_agree
from tests.families.studies import estimates, fitted
from tests.unmeasured.worlds import DEATH, REGIMES, TREATMENT, confounded, habit_study, measured_often, study_of

LEVEL = {"formula": "x ~ z", "family": "normal", "first": "modelled"}
LOST = {"formula": "lost ~ 1", "family": "censoring"}
POINTS = np.linspace(-7, 7, 281)


def last_risks(result):
    return result.risk.sel(group="all").isel(time=-1).values.ravel()


@pytest.mark.parametrize("engine", ["compiled", "reference"])
@pytest.mark.parametrize("prevalence", [None, "beta(3, 7)"])
def test_a_path_keeps_its_own_value_under_every_regime(engine, prevalence):
    models = TREATMENT | {"formula": "a ~ 1"}, DEATH | {"formula": "death ~ a"}
    by_hand = {"a": [-1], "death": [-2, -0.7], "habit_effect[death]": 2.0, "habit_prevalence": 0.2}
    fit = habit_study(prevalence, {"a": 3, "death": "normal(1, 1)"}, models).with_posterior(by_hand, confounded(50))
    values, weights = (POINTS, norm.pdf(POINTS) * 0.05) if prevalence is None else (np.arange(2), [0.8, 0.2])
    treated = [expit(-1 + 3 * values), 0, 1]
    hazards = [share * expit(-2.7 + 2 * values) + (1 - share) * expit(-2 + 2 * values) for share in treated]
    expected = [1 - (1 - hazard) ** 3 @ weights for hazard in hazards]
    assert last_risks(fit.simulate(simulations=40_000, engine=engine, **PLAIN)) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_the_levels_mean_follows_the_observed_first_value_and_not_the_one_that_a_regime_sets(engine):
    frame = confounded(200)
    models = TREATMENT | {"formula": "a ~ 1", "first": "observed"}, DEATH | {"formula": "death ~ 1"}
    by_hand = {"a": {}, "death": {"Intercept": -2, "first a": 1}, "habit_effect[a]": 1, "habit_effect[death]": 0}
    fit = habit_study(None, {"a": "learned", "death": "learned"}, models).with_posterior(by_hand, frame)
    expected = 1 - (expit(2 - frame.a[frame.t == 0]) ** 3).mean()
    assert last_risks(fit.simulate(simulations=200, engine=engine, **PLAIN)) == pytest.approx([expected] * 3)


def test_the_engines_agree_with_a_mediation_and_a_persons_own_level():
    level = {"formula": "x ~ lag(x) + a + (1 | id)", "family": "normal"}
    death = DEATH | {"formula": "death ~ a + x"}
    split = {"name": "through x", "regime": "always", "reference": "never", "through": ["x"]}
    study = habit_study(models=[TREATMENT, level, death], mediations=[split])
    assert_engines_agree(fitted(study, confounded(60)), paths=4)


@pytest.fixture(scope="module")
def right():
    """The habit also ends follow-up, so the observed curves are those of a selected few."""
    frame = confounded(1200, seed=3)
    frame = frame[frame.groupby("id").lost.cumsum() == frame.lost].assign(death=lambda r: r.death * (1 - r.lost))
    frame["x"] = frame.x.mask(frame.id % 7 == frame.t + 1)
    effects = {"x": 40, "a": 1.5, "lost": 2, "death": "normal(1.2, 0.2)"}
    checks = {"predictive": True, "weighting": True, "doubly_robust": True}
    study = habit_study(effects=effects, models=[LEVEL, TREATMENT, LOST, DEATH], checks=checks)
    fit = fitted(study, frame, "nuts", draws=150)
    return study, frame, fit, fit.simulate(simulations=9600, **QUIET)


def test_a_right_study_gets_no_warning_and_weights_say_why_they_cannot_serve(right):
    study, frame, fit, result = right
    assert result.warnings == []
    assert {"natural_course", "positivity", "predictive", "prior_sensitivity"} <= set(result.checks)
    for notes in (study.check(frame)["notes"], result.notes):
        assert any("'a' depends on the unmeasured 'habit'" in note for note in notes)
    with pytest.raises(bg.StudyError, match="unmeasured 'habit'"):
        fit.weights()


def test_arviz_gets_every_group_and_one_likelihood_for_the_models_together(right):
    fit = right[2]
    idata = fit.to_arviz(replicates=5)
    assert idata.log_likelihood["history"].shape == (2, 150, 1200)
    assert float(idata.prior["habit_effect[death]"].std()) == pytest.approx(0.2, rel=0.2)
    with pytest.raises(bg.StudyError, match=r"share an unmeasured variable.*'x', 'a'"):
        fit.log_likelihood("death")


def test_the_report_names_the_variable_and_shows_e_values(right, tmp_path):
    result = right[3]
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("The unmeasured variable habit", "prevalence fixed at 0.3", "No further unmeasured", "E-values for"):
        assert words in page
    assert "habit" in [text.get_text() for text in result.plot_diagram().texts]


@pytest.mark.parametrize(("name", "family"), [("amount", "normal"), ("seizures", "poisson")])
def test_the_predictive_check_passes_a_persons_own_level_and_no_id_is_saved(name, family, tmp_path):
    frame = measured_often(150).assign(id=lambda rows: "patient-" + rows.id.astype(str))
    study = study_of({"formula": f"{name} ~ t + z + (1 | id)", "family": family, "first": "modelled", "clip": False})
    fit = fitted(study, frame, "laplace")
    assert not fit.predictive_check(draws=100)["flagged"].any()
    fit.save(tmp_path / "fit.nc")
    assert b"patient-" not in (tmp_path / "fit.nc").read_bytes()
    assert estimates(bg.load_fit(tmp_path / "fit.nc", frame)).equals(estimates(fit))


def test_a_grid_is_the_study_at_each_point_with_the_measured_covariates_for_scale():
    frame, options = confounded(3000), {"simulations": 30_000, **QUIET}
    fit = fitted(habit_study(), frame, "mle")
    grid = fit.sensitivity(
        {"name": "map", "vary": {"habit.effects.a": [0, 1], "habit.effects.death": [0, 2]}}, **options
    )
    shares = fit.sensitivity({"name": "shares", "vary": {"habit.prevalence": [0, 0.5]}}, **options)
    studies = [study_of(TREATMENT, DEATH, regimes=REGIMES), habit_study(effects={"a": 1, "death": 2}), habit_study(0.5)]
    risks = (last_risks(fitted(each, frame, "mle").simulate(simulations=30_000, **PLAIN)) for each in studies)
    plain, strong, common = (each[2] - each[1] for each in risks)
    assert grid.table["estimate"][[0, 2, 3]].tolist() == pytest.approx([plain, plain, strong], abs=1e-3)
    assert shares.table["estimate"].tolist() == pytest.approx([plain, common], abs=1e-3)
    own = [estimates(fit, model)["z"] for model in ("a", "death")]
    assert grid.measured.values.tolist() == [["z", *map(pytest.approx, own)]]
    assert "z" in [text.get_text() for text in grid.plot().texts]
    assert shares.measured is None


def habit(prevalence=None, name="habit", **effects):
    return {"name": name, "prevalence": prevalence, "effects": effects}


def with_level(model):
    return model | {"formula": model["formula"] + " + (1 | id)"}


@pytest.mark.parametrize(
    ("models", "unmeasured", "message"),
    [
        ([TREATMENT | {"first": None}, DEATH], [habit(0.3, a=1)], "would miss its first value"),
        ([TREATMENT | {"first": None}, DEATH], [habit(0.3, a="learned")], "prevalence would differ"),
        ([TREATMENT, DEATH], [habit(daeth=1)], "Did you mean 'death'"),
        ([TREATMENT, DEATH], [habit(death="learnt")], "a number, a prior or"),
        ([TREATMENT, DEATH], [habit(death="learned")], "cannot identify the effect on 'death'"),
        ([TREATMENT | {"absorbing": True}, DEATH], [habit(a="learned", death=1)], "cannot identify the effect on 'a'"),
        ([TREATMENT, with_level(DEATH)], [], r"'death', the data cannot identify \(1 \| id\)"),
        (
            [with_level(TREATMENT), DEATH],
            [habit(0.3, a="learned")],
            r"cannot tell 'habit' and '\(1 \| id\) in a' apart",
        ),
        ([with_level(TREATMENT), DEATH], [habit(a=1, death=1)], "only one such variable"),
        ([TREATMENT | {"family": "categorical"}, DEATH], [habit(a=1)], "no single linear predictor"),
        ([TREATMENT, DEATH], [habit(name="z", a=1)], "has a term of that name"),
        ([TREATMENT, DEATH], [habit(name="a", death=1)], "The name 'a' is taken"),
        ([TREATMENT, DEATH], [habit(a=1), habit(death=1)], "The name 'habit' is taken"),
        ([TREATMENT, DEATH | {"formula": "death ~ C(id)"}], [], r"add \(1 \| id\)"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(models, unmeasured, message):
    with pytest.raises(bg.StudyError, match=message):
        study_of(*models, unmeasured=unmeasured).check(confounded(40))


def test_a_level_needs_someone_with_two_values():
    with pytest.raises(bg.DataError, match="nobody has two fitted values of 'x'"):
        study_of({"formula": "x ~ (1 | id)", "family": "normal"}).check(confounded(40, intervals=2))


def test_a_stated_variable_warns_of_a_history_that_it_cannot_have_had_a_part_in():
    frame = confounded(100)
    frame = frame[frame.id.isin(frame.id[frame.t == 1])]
    assert not habit_study().check(frame)["warnings"]
    (warning,) = habit_study(data={"start": 1}).check(frame)["warnings"]
    assert warning.endswith("[unmeasured-history]")
