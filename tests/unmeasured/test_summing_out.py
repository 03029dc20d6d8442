"""The fit sums unmeasured variables out: held to PyMC's person-level model, to lme4, and to known truths."""

import functools
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import norm

import bayes_gform as bg
from bayes_gform.inference.points import find_point
from bayes_gform.inference.pymc_model.joint import build_joint
from tests.families.studies import blocks_of, estimates, fitted, problem_of, simulated, slopes_by_differences
from tests.families.test_person_time import leavers
from tests.inference.test_joint import function_of_vector
from tests.unmeasured.worlds import DEATH, TREATMENT, confounded, habit_study, measured_often, stacked, study_of

LEVEL = {"formula": "x ~ z", "family": "normal", "first": "modelled"}


@pytest.fixture(autouse=True)
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def own_level(formula, family, **keys):
    return study_of({"formula": f"{formula} + (1 | id)", "family": family, "first": "modelled", **keys})


def two_variables():
    habit = {"name": "habit", "prevalence": "beta(3, 7)", "effects": {"a": "ratio(2, 8)", "x": "normal(40, 9)"}}
    frailty = {"name": "frailty", "effects": {"x": "learned", "death": "learned"}}
    other = {"name": "other", "prevalence": 0.8, "effects": {"death": -0.5}}
    return study_of(LEVEL, TREATMENT | {"by": "z", "formula": "a ~ 1"}, DEATH, unmeasured=[habit, frailty, other])


STUDIES = {
    "binary": lambda: (habit_study("beta(3, 7)", {"a": 1.5, "death": "normal(1, 0.3)"}), confounded(60)),
    "several": lambda: (two_variables(), confounded(40)),
    "normal": lambda: (own_level("log(amount) ~ z + (1 | site)", "normal"), measured_often(24)),
    "poisson": lambda: (own_level("seizures ~ t + offset(t / 5)", "poisson"), measured_often(24)),
    "negative binomial": lambda: (own_level("seizures ~ t", "negative_binomial"), measured_often(24)),
    "ordinal": lambda: (own_level("grade ~ lag(grade)", "ordinal", first="observed"), measured_often(40)),
    "probit": lambda: (own_level("attack ~ z", "binary", link="probit"), measured_often(30)),
}


def summed_by_brute_force(study, frame, model, values):
    """Each person's rows in PyMC, with everyone's latent values set to each point of a fine grid in turn."""
    problem = problem_of(study, frame)
    history, variables = problem.cohort.history, problem.person_level
    latent = [model[each.name] for each in variables]
    function = pytensor.function(
        model.value_vars, model.logp([*latent, *model.observed_RVs], sum=False), on_unused_input="ignore"
    )
    people = [np.arange(problem.cohort.people)] * len(latent)
    people += [history.person[history.holds(family.regressions[0].rows)] for family in problem.families]
    step, totals = 0.12, []
    grids = [np.arange(-6.4, 6.4, step) if each.log_odds is None else [0, 1] for each in variables]
    for point in itertools.product(*grids):
        at = values | {each.name: np.full(len(people[0]), value) for each, value in zip(latent, point, strict=True)}
        parts = function(*(at[each.name] for each in model.value_vars))
        totals.append(sum(np.bincount(who, part, len(people[0])) for who, part in zip(people, parts, strict=True)))
    return logsumexp(totals, axis=0).sum() + len(people[0]) * np.log(step) * any(len(each) > 2 for each in grids)


@pytest.mark.parametrize("name", ["several", "normal", "poisson", "ordinal"])
def test_the_fused_likelihood_is_the_marginal_of_pymcs_person_level_model(name):
    study, frame = STUDIES[name]()
    problem = problem_of(study, frame)
    plain, fused = (build_joint(problem, problem.cohort, problem.families, each) for each in (False, True))
    assert [each.name for each in plain.model.observed_RVs] == [f"{model.name}_observed" for model in study.models]
    start = pm.initial_point.make_initial_point_fn(model=fused.model, overrides=fused.starts, jitter_rvs=set())(0)
    rng = np.random.default_rng(0)
    values = {key: each + rng.normal(0, 0.1, each.shape) for key, each in start.items()}
    history = problem.cohort.history
    constant = sum(history.value(e.regressions[0].log_jacobian)[history.step >= 0].sum() for e in problem.families)
    own = fused.model.compile_fn(fused.model.datalogp, inputs=fused.model.value_vars, on_unused_input="ignore")(values)
    assert own + constant == pytest.approx(summed_by_brute_force(study, frame, plain.model, values), abs=2e-3)


@pytest.mark.parametrize("name", STUDIES)
def test_its_gradient_and_scores_are_its_slopes(name):
    (block,) = blocks_of(*STUDIES[name]())
    at = find_point(block, "map").coefficients + np.random.default_rng(0).normal(0, 0.02, block.size)
    block.objective.near(at, np.eye(block.size))
    gradient = block.objective.evaluate(at)[1]
    by_differences = slopes_by_differences(lambda x: block.objective.evaluate(x)[0], at)
    assert gradient == pytest.approx(by_differences, rel=1e-5, abs=1e-5)
    assert np.array(list(block.scores(at))) @ block.rows.weights == pytest.approx(gradient, rel=1e-5, abs=1e-5)


def test_what_pymc_samples_has_the_binary_variable_summed_out_likewise():
    problem = problem_of(*STUDIES["binary"]())
    models = (build_joint(problem, problem.cohort, problem.families, each, summed=True).model for each in (False, True))
    (plain, size), (fused, _) = (function_of_vector(model, model.logp()) for model in models)
    for values in np.random.default_rng(0).normal(0, 0.5, (2, size)):
        assert plain(values) == pytest.approx(fused(values), rel=1e-9)


@pytest.mark.parametrize("intercept", [-2, 60])
def test_parts_of_intervals_and_extreme_log_odds_follow_the_definition(intercept):
    frame = leavers(200)
    data = {"layout": "persons", "exit": "last", "grid": [1, 2, 3], "time": "year"}
    data |= {"columns": {"death": "exited() and died"}}
    habit = {"name": "habit", "prevalence": 0.3, "effects": {"death": 1.0}}
    study = study_of({"formula": "death ~ 1", "family": "event"}, data=data, unmeasured=[habit])
    problem, (block,) = problem_of(study, frame), blocks_of(study, frame)
    history, rows = problem.cohort.history, problem.families[0].model_rows
    fitted_rows = history.holds(rows.fitted)
    y, share, person = history.columns["death"][fitted_rows], history.value(rows.exposure), history.person[fitted_rows]
    assert (share[fitted_rows] < 1).any()
    by_state = []
    for state, chance in ((0, 0.7), (1, 0.3)):
        log_none = -np.logaddexp(0, intercept + state) * share[fitted_rows]
        by_state.append(np.log(chance) + np.bincount(person, np.where(y, np.log(-np.expm1(log_none)), log_none)))
    found = block.objective.evaluate(block.standardised(np.array([intercept])))[0]
    assert found == pytest.approx(logsumexp(by_state, axis=0).sum(), rel=1e-10)


# From lme4 1.1-31 on measured_often(): lmer(REML = FALSE), and glmer(nAGQ = 25).
LME4 = {
    "amount": ("normal", [-30.1717, 9.53657, 311.447]),
    "seizures": ("poisson", [-0.0756664, 0.0217602, 0.720789]),
    "attack": ("binary", [-0.276793, 0.064354, 1.22586]),
}


@pytest.mark.parametrize("name", LME4)
def test_a_persons_own_level_is_lme4s_random_intercept(name):
    family, expected = LME4[name]
    found = estimates(fitted(own_level(f"{name} ~ t + z", family), measured_often(), "mle"))
    assert found[["t", "z", "spread of (1 | id)"]].tolist() == pytest.approx(expected, rel=2e-3)


def test_a_level_has_a_mean_that_is_linear_in_the_first_value():
    rng = np.random.default_rng(2)
    level = rng.standard_normal(1500)
    x, rows = rng.normal(level / 0.7, 1.05), []
    for _ in range(5):
        rows.append({"x": x})
        x = rng.normal(0.3 * x + level)
    model = {"formula": "x ~ lag(x) + (1 | id)", "family": "normal"}
    kept = estimates(fitted(study_of(model), stacked(rows), "mle"))
    assert kept["lag(x)"] == pytest.approx(0.3, abs=0.04)
    # What the first value leaves of the level's variance is 1 - 2.04 / 3.14.
    assert kept["spread of (1 | id)"] == pytest.approx(0.592, abs=0.06)
    earlier = study_of(model | {"first": "modelled"}, data={"start": 1})
    assert estimates(fitted(earlier, stacked(rows), "mle")).tolist() == pytest.approx(kept.tolist(), rel=1e-4)


@pytest.mark.parametrize("prevalence", [0.3, None])
def test_the_true_effects_take_the_bias_away_and_none_leave_it(prevalence):
    frame = confounded(20_000, prevalence)
    plain = estimates(fitted(study_of(TREATMENT, DEATH), frame, "mle"), "death")
    assert plain["a"] > 0.3
    assert estimates(fitted(habit_study(prevalence, {"a": 0, "death": 0}), frame, "mle"), "death").equals(plain)
    right = estimates(fitted(habit_study(prevalence), frame, "mle"), "death")
    assert right.tolist() == pytest.approx([-2.5, 0, 0.5], abs=0.08)


@pytest.mark.parametrize("on_death", ["learned", -1.2])
def test_a_frailty_is_learned_from_the_measurement_that_shares_it(on_death):
    """A stated effect fixes the sign of the variable, and the learned one follows."""
    death = {"formula": "death ~ z", "family": "event"}
    frailty = {"name": "frailty", "effects": {"x": "learned", "death": on_death}}
    found = estimates(fitted(study_of(LEVEL, death, unmeasured=[frailty]), confounded(1500, None), "map"), "frailty")
    expected = [40, 1.2] if on_death == "learned" else [-40]
    assert found.tolist() == pytest.approx(expected, rel=0.15)


def test_an_assumption_that_the_data_cannot_inform_keeps_its_prior():
    treatment, death = TREATMENT | {"formula": "a ~ 1"}, DEATH | {"formula": "death ~ a"}
    study = habit_study("beta(12, 28)", {"a": 1.5, "death": "normal(1, 0.3)"}, (treatment, death))
    fit = fitted(study, confounded(3000, intervals=1), "nuts", draws=400)
    effect, prevalence = (fit.idata.posterior[f"habit_{key}"].values for key in ("effect[death]", "prevalence"))
    assert [effect.mean(), effect.std()] == pytest.approx([1, 0.3], abs=0.05)
    assert [prevalence.mean(), prevalence.std()] == pytest.approx([0.3, 0.0716], abs=0.012)


def test_the_bootstrap_and_the_sandwich_follow_the_curvature():
    frame, study = confounded(1500), habit_study()
    fit = fitted(study, frame, "mle")
    error = np.sqrt(fit.covariance("death").loc[("death", "a"), ("death", "a")])
    twice = pd.concat([frame, frame.assign(id=frame.id + 1500)]).assign(pair=lambda rows: rows.id % 1500)
    clustered = fitted(study.replace(data={"id": "id", "time": "t", "cluster": "pair"}), twice, "mle")
    assert np.sqrt(clustered.covariance("death").loc[("death", "a"), ("death", "a")]) == pytest.approx(error, rel=0.1)
    drawn, resampled = (
        each.contrasts().query("regime == 'always' and variable == 'death' and contrast == 'difference'").iloc[-1]
        for each in (
            simulated(fitted(study, frame, "laplace"), simulations=3000),
            fit.simulate(bootstrap=60, simulations=3000, checks=False, jobs=1, progress=False),
        )
    )
    assert resampled["upper"] - resampled["lower"] == pytest.approx(drawn["upper"] - drawn["lower"], rel=0.3)


def test_each_persons_log_likelihood_is_that_of_their_whole_history():
    frame = confounded(50)
    models = [DEATH | {"formula": "death ~ z"}, TREATMENT]
    study = habit_study(None, {"death": 1.2}, models, checks={"accept": ["idle-rule"]})
    draws = np.tile([-2.0, 0.5], (1, 2, 1))
    fit = study.with_posterior({"a": {}, "death": draws}, frame)
    points = np.linspace(-7, 7, 401)
    chance = expit(-2 + 0.5 * frame.z.to_numpy()[:, None] + 1.2 * points)
    by_row = np.where(frame.death.to_numpy()[:, None], chance, 1 - chance)
    expected = [np.log(by_row[frame.id == each].prod(axis=0) @ norm.pdf(points) * 0.035) for each in range(50)]
    assert fit.log_likelihood("death").log_likelihood["history"].values[0, 0] == pytest.approx(expected, abs=1e-5)


def test_a_prior_that_the_data_overrule_gets_a_warning():
    frame = confounded(3000, None)
    (warning,) = fitted(habit_study(None, {"a": "normal(0.5, 0.1)", "death": 1.2}), frame, "laplace").warnings
    assert "effect[a] of 'habit'" in warning
    assert warning.endswith("[unmeasured-conflict]")


@pytest.mark.parametrize(
    ("prevalence", "effects"), [(0.3, {"a": 1.5, "death": 1.2}), (None, {"a": "learned", "death": "normal(1, 0.3)"})]
)
def test_a_large_blocks_stand_in_is_close_to_it_and_says_by_how_much(prevalence, effects):
    frame = confounded(3000, prevalence).assign(z=lambda rows: rows.z + np.sin(rows.id))
    (block,) = blocks_of(habit_study(prevalence, effects), frame)
    point, rng = find_point(block, "nuts"), np.random.default_rng(0)
    root = np.linalg.cholesky(point.mode.information)
    stand_in = block.objective.subsample(point.coefficients, root, rng)
    draws = point.coefficients + rng.standard_normal((20, block.size)) @ np.linalg.inv(root)
    true, near = ([density(each) for each in draws] for density in (block.objective.evaluate, stand_in.density))
    errors = np.array([one[0] - other[0] for one, other in zip(true, near, strict=True)])
    assert errors.std() < 0.15
    assert (stand_in.shortfall(draws) - errors).std() < 0.02
    slopes = slopes_by_differences(lambda x: stand_in.density(x)[0], draws[0], 1e-3)
    assert near[0][1] == pytest.approx(slopes, rel=0.01, abs=0.3)


def test_the_stand_in_follows_a_spread_from_nothing_to_the_wall_where_people_do_not_differ():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(600), 8), "t": np.tile(range(8), 600), "z": rng.normal(size=4800)})
    frame["y"] = rng.binomial(1, expit(frame["z"] - 0.5))
    model = bg.Model(formula="y ~ z + (1 | id)", family="binary", first="modelled")
    covariate = bg.Model(formula="z ~ 1", family="normal")
    blocks = blocks_of(bg.Study(data={"id": "id", "time": "t"}, models=[covariate, model]), frame)
    (block,) = (block for block in blocks if block.labels[-1].startswith("spread"))
    point = find_point(block, "nuts")
    stand_in = block.objective.subsample(point.coefficients, np.linalg.cholesky(point.mode.information), rng)
    draws = point.coefficients + rng.normal(0, 0.03, (12, 3))
    draws[:, 2] = np.log(np.geomspace(0.001, 0.35, 12))
    errors = [block.objective.evaluate(draw)[0] - stand_in.density(draw)[0] for draw in draws]
    assert 0 < np.ptp(errors) < 0.1
    slopes = slopes_by_differences(lambda x: stand_in.density(x)[0], draws[-2], 1e-3)
    assert stand_in.density(draws[-2])[1] == pytest.approx(slopes, rel=0.01, abs=0.1)


def test_pymcs_own_sampler_runs_on_the_model(monkeypatch):
    """A few steps show that its trace is read rightly. The densities are compared above."""
    monkeypatch.setattr("bayes_gform.inference.pymc_model.sampling._TUNE", 3)
    monkeypatch.setattr(pm, "NUTS", functools.partial(pm.NUTS, max_treedepth=2, early_max_treedepth=2))
    habit = {"name": "habit", "prevalence": "beta(3, 7)", "effects": {"x": "normal(40, 9)"}}
    study, frame = study_of(LEVEL | {"formula": "x ~ (1 | id)"}, unmeasured=[habit]), confounded(20)
    fit = fitted(study, frame, "nuts", sampler="pymc", chains=1, draws=4)
    assert estimates(fit).index.tolist() == estimates(fitted(study, frame)).index.tolist()
    assert estimates(fit, "habit")["effect[x]"] == pytest.approx(40, abs=30)
