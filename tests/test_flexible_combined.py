"""flexible() removes a curved confounding in each family, and with imputation, weights, clusters and trials.

The cohorts are simulated. The treatment has no effect, so any difference between the arms is bias.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayes_gform as bg
from tests.cohorts import ARMS, DATA, PLAIN, QUIET, effect

FLEXIBLE = "flexible(A, crp, age)"
STRAIGHT = "A + crp + age"


def confounded(people, seed=0):
    """One interval. ``sickness`` is a bowl in age and a curve in a skewed number, and makes treatment likelier."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(people), "t": 0, "crp": rng.lognormal(1, 1, people)})
    frame["age"] = rng.uniform(30, 90, people)
    sickness = ((frame["age"] - 60) / 20) ** 2 + 0.3 * np.log(frame["crp"]) - 1
    frame["A"] = (rng.random(people) < expit(1.5 * sickness)) * 1
    frame["Y"] = sickness + rng.normal(0, 0.7, people)
    return frame, sickness.to_numpy(), rng


def study_of(terms, model=None, **keys):
    outcome = {"formula": f"Y ~ {terms}", "family": "normal", "at": "end"} | (model or {})
    return bg.Study(**{"data": DATA, "models": [outcome], "regimes": ARMS, "reference": "never"} | keys)


def difference(study, frame, method="laplace"):
    fit = study.fit(frame, method=method, draws=100, chains=2, seed=0, **QUIET)
    return effect(fit.simulate(simulations=len(frame), **PLAIN))


def assert_only_straight_lines_are_biased(frame, **keys):
    flexible = difference(study_of(FLEXIBLE, **keys), frame)
    straight = difference(study_of(STRAIGHT, **keys), frame, "map")
    assert abs(flexible["estimate"]) < 3 * flexible["sd"]
    assert straight["estimate"] > 4 * flexible["sd"]


RESPONSES = {
    "student_t": lambda eta, rng: eta + 0.5 * rng.standard_t(4, len(eta)),
    "truncated_normal": lambda eta, rng: stats.truncnorm.rvs(-eta - 1, np.inf, eta + 1, random_state=rng),
    "hurdle": lambda eta, rng: (rng.random(len(eta)) < expit(eta)) * rng.lognormal(0.5 * eta, 0.5),
    "ordinal": lambda eta, rng: np.digitize(1.5 * eta + rng.logistic(size=len(eta)), [-1, 0, 1]),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, len(eta))),
    "categorical": lambda eta, rng: (np.outer(eta, [0, 1, 2]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1),
}


@pytest.mark.parametrize("family", RESPONSES)
def test_in_each_family(family):
    frame, sickness, rng = confounded(1500)
    frame["Y"] = RESPONSES[family](sickness, rng)
    model = {"family": family} | ({"lower": 0} if family == "truncated_normal" else {})
    rows = {}
    for terms in (FLEXIBLE, STRAIGHT):
        fit = study_of(terms, model).fit(frame, method="laplace", draws=100, chains=2, seed=0, **QUIET)
        rows[terms] = fit.coefficients().query("term == 'A'")
    assert (rows[FLEXIBLE]["estimate"].abs() < 3 * rows[FLEXIBLE]["sd"]).all()
    assert (rows[STRAIGHT]["estimate"] > 3 * rows[STRAIGHT]["sd"]).any()


def test_with_a_confounder_that_is_imputed():
    frame, _, rng = confounded(1000)
    frame["crp"] = frame["crp"].mask(rng.random(1000) < expit(frame["Y"] - 1.5))
    assert_only_straight_lines_are_biased(frame, missing={"method": "impute", "sets": 3})


def test_with_a_sample_that_follows_the_treatment_and_the_outcome():
    frame, _, rng = confounded(2500)
    chance = np.where((frame["Y"] > 0) == (frame["A"] == 1), 1, 0.4)
    sample = frame.assign(weight=1 / chance)[rng.random(2500) < chance]
    assert difference(study_of(FLEXIBLE), sample, "map")["estimate"] > 0.25
    assert_only_straight_lines_are_biased(sample, data=DATA | {"sampling_weights": "weight"})


def test_clusters_of_copies_say_no_more_than_one_of_each():
    frame, _, _ = confounded(500)
    copies = pd.concat([frame] * 4).rename(columns={"id": "original"}).assign(id=range(2000))
    once = difference(study_of(FLEXIBLE), frame)
    clustered = difference(study_of(FLEXIBLE, data=DATA | {"cluster": "original"}), copies)
    assert clustered["estimate"] == pytest.approx(once["estimate"], abs=once["sd"] / 2)
    assert clustered["sd"] == pytest.approx(once["sd"], rel=0.25)


def test_in_sequential_trials():
    frame, sickness, rng = confounded(1200)
    intervals = []
    treated = np.zeros(1200)
    is_alive = np.ones(1200, dtype=bool)
    for time in range(3):
        treated = np.maximum(treated, rng.random(1200) < expit(2 * sickness - 1))
        dies = rng.random(1200) < expit(1.5 * sickness - 2)
        intervals.append(frame.assign(t=time, A=treated, Y=dies * 1)[is_alive])
        is_alive &= ~dies
    starting = {"formula": "A ~ flexible(crp, age)", "family": "binary", "absorbing": True}
    trials = {"treatment": "A", "eligible": "not lag(A)", "follow_up": 2}
    results = {}
    for terms in (FLEXIBLE, STRAIGHT):
        models = [starting, {"formula": f"Y ~ {terms}", "family": "event"}]
        results[terms] = difference(study_of(terms, models=models, trials=trials), pd.concat(intervals))
    assert abs(results[FLEXIBLE]["estimate"]) < 3 * results[FLEXIBLE]["sd"]
    assert results[STRAIGHT]["estimate"] > 4 * results[STRAIGHT]["sd"]
