import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import bayes_gform as bg
from tests.diagnostics.cohorts import ALWAYS, NEVER, STEPS, cohort, flagged, run, said, study


@pytest.fixture(scope="module")
def frame():
    return cohort(2000)


def row(result, regime):
    return result.checks["positivity"].set_index("regime").loc[regime]


def test_followers_are_counted_as_by_hand(frame):
    regimes = [
        NEVER,
        {"name": "dynamic", "set": {"A": "L > 0"}},
        {"name": "python", "set": {"A": lambda L: (L > 0) * 1.0}},
        {"name": "at least", "set": {"A": "ever(A)"}},
        {"name": "coin", "set": {"A": "bernoulli(0.3)"}},
        {"name": "grace", "initiate": "A", "when": "L > 0", "grace": 1, "schedule": "uniform"},
    ]
    result, by_person = run(study(regimes), frame), frame.groupby("id")
    waited = (frame["L"] > 0).groupby(frame["id"]).cummax().groupby(frame["id"]).cumsum()
    started = by_person["A"].shift(fill_value=0) == 1
    agrees = {
        "never": frame["A"] == 0,
        "dynamic": frame["A"] == (frame["L"] > 0),
        "python": frame["A"] == (frame["L"] > 0),
        "at least": frame["A"] == by_person["A"].cummax(),
        "coin": frame["A"] >= 0,
        "grace": (frame["A"] == ((waited >= 2) | started)) | ((waited == 1) & ~started),
    }
    for regime, rows in agrees.items():
        followers = frame[rows.groupby(frame["id"]).transform("all")]
        expected = [followers["id"].nunique(), followers["Y"].sum(), (followers["t"] == STEPS - 1).sum()]
        assert row(result, regime)[["people_followed", "events_followed", "followed_at_end"]].tolist() == expected
    assert not flagged(result, "positivity", "regime")
    assert not flagged(result, "extrapolation")
    assert not said(result, "nobody")


def test_the_shares_intervened_on_match_the_true_process(frame):
    changes = []

    def treat(natural, L, state, rng):
        changes.append(natural == 0)
        return 1

    truth = cohort(50_000, treat=treat, censor=False)
    changed = np.array(changes)[truth["t"], truth["id"]]
    found = row(run(study([ALWAYS]), frame), "always")
    assert found["share_of_person_time_intervened"] == pytest.approx(changed.mean(), abs=0.03)
    assert found["share_of_people_intervened"] == pytest.approx(truth["id"][changed].nunique() / 50_000, abs=0.03)


def test_a_regime_that_nobody_followed_is_flagged(frame):
    result = run(study(), frame.assign(A=frame["A"] * (frame["t"] > 0)))
    assert flagged(result, "positivity", "regime") == {"always"}
    assert said(result, "Almost nobody in the data followed 'always' (people: 0)")


def test_a_regime_that_everyone_left_is_flagged(frame):
    result = run(study(), frame.assign(A=frame["A"].where(frame["t"] < STEPS - 1, 1)))
    assert said(result, "at the last reported time, still following 'never'")


def test_nothing_after_the_last_reported_time_is_judged(frame):
    started_late = frame.assign(A=np.where(frame["t"] >= 2, 1, frame["A"]))
    assert row(run(study([NEVER]), started_late), "never")["followed_at_end"] == 0

    found = row(run(study([NEVER]).replace(report={"times": [1]}), started_late), "never")
    early = started_late[started_late["t"] <= 1]
    followers = early[early.groupby("id")["A"].transform("max") == 0]
    expected = [followers["id"].nunique(), followers["Y"].sum(), (followers["t"] == 1).sum()]
    assert found[["people_followed", "events_followed", "followed_at_end"]].tolist() == expected
    assert not found["flagged"]

    found = row(run(study([NEVER]).replace(report={"times": [0]}), frame), "never")
    assert found["share_of_people_intervened"] == pytest.approx(frame.loc[frame["t"] == 0, "A"].mean(), abs=0.03)


def test_a_random_python_rule_says_that_it_cannot_be_traced(frame):
    result = run(study([{"name": "coin", "set": {"A": lambda uniform: (uniform < 0.5) * 1.0}}]), frame)
    assert np.isnan(row(result, "coin")["people_followed"])
    assert row(result, "coin")["share_of_person_time_intervened"] == pytest.approx(0.5, abs=0.03)
    assert any("Nobody can be counted as following the regime 'coin'" in note for note in result.notes)


def test_clipping_is_measured_and_flagged(frame):
    result = run(study([], L={"formula": "L ~ 1", "clip": [-10, 0]}), frame)
    later = frame.loc[frame["t"] > 0, "L"]
    expected = norm.sf(0, later.mean(), later.std())
    assert result.checks["extrapolation"]["share_clipped"].item() == pytest.approx(expected, abs=0.02)
    assert said(result, "clipped to their limits")


def test_a_dose_is_judged_by_its_range_and_not_by_its_followers(frame):
    result = run(study([{"name": "{x}", "for": {"x": [0, 9]}, "set": {"L": "x"}}]), frame)
    assert not said(result, "Almost nobody")
    assert flagged(result, "extrapolation", "regime") == flagged(result, "unsupported", "regime") == {"9"}
    assert said(result, "100% of 'L' under '9'")


def test_a_rule_for_a_dose_leaves_the_followers_of_a_binary_treatment_counted(frame):
    both = {"name": "both", "set": {"L": "L - 0.1", "A": 1}}
    result = run(study([both]), frame.assign(A=frame["A"] * (frame["t"] > 0)))
    assert said(result, "Almost nobody in the data followed 'both'")


def test_clipping_is_reported_at_its_worst_time():
    times = np.tile(np.arange(20), 300)
    frame = pd.DataFrame({"id": np.arange(6000) // 20, "t": times, "L": np.random.default_rng(0).normal(times)})
    result = run(study([], L={"formula": "L ~ t", "clip": [-99, 19.5]}, A=None, lost=None, D=None, Y=None), frame)
    worst = result.checks["extrapolation"].iloc[0]
    assert (worst["share_clipped"], worst["worst_time"]) == (pytest.approx(norm.sf(0.5), abs=0.03), 19)
    assert said(result, "[clipping]")


@pytest.fixture(scope="module")
def barred():
    """Three in ten are never treated, never get the drug "z", and get far lower doses and counts."""
    rng, people, steps = np.random.default_rng(2), 2500, 3
    contra, age = np.repeat(rng.random(people) < 0.3, steps), np.repeat(rng.normal(60, 10, people), steps)
    columns = {
        "A": (rng.random(len(age)) < 0.5) & ~contra,
        "once": np.repeat(rng.random(people) < 0.5, steps) & ~contra,
        "rare": rng.random(len(age)) < 0.008,
        "by_age": rng.random(len(age)) < expit((55 - age) / 2.5),
        "dose": rng.normal(50 - 30 * contra, 5),
        "count": rng.poisson(np.where(contra, 0.3, 8)),
        "Y": rng.normal(size=len(age)),
    }
    frame = pd.DataFrame({"id": np.arange(len(age)) // steps, "t": np.tile(range(steps), people), "contra": contra})
    drug = np.where(rng.random(len(age)) < 0.3, "x", np.where(columns["A"], "z", "y"))
    return frame.assign(age=age, **columns).astype(float).assign(drug=drug)


def support(frame, name, value, among=None, **model):
    models = [{"family": "binary"} | model] * bool(model)
    models.append({"formula": f"Y ~ {name} + contra + age", "family": "normal", "first": "modelled"})
    regimes = [{"name": "r", "set": {name: value}, "when": among}]
    analysis = bg.Study(data={"id": "id", "time": "t"}, models=models, regimes=regimes)
    result = run(analysis, frame, simulations=2500)
    return result.checks["unsupported"].iloc[0], said(result, "hardly ever"), analysis


@pytest.mark.parametrize(
    ("name", "value", "model"),
    [
        ("A", 1, {"formula": "A ~ age + contra", "first": "modelled"}),
        ("A", 1, {"formula": "A ~ age + contra + lag(A)"}),
        ("once", 1, {}),
        ("drug", "'z'", {"formula": "drug ~ contra", "family": "categorical"}),
        ("dose", 50, {"formula": "dose ~ age + contra", "family": "normal"}),
        ("count", 8, {"formula": "count ~ contra", "family": "poisson", "first": "modelled"}),
    ],
)
def test_those_who_never_get_a_value_are_counted_and_named(barred, name, value, model):
    found, warnings, _ = support(barred, name, value, **model)
    assert found["share_of_people"] == pytest.approx(barred["contra"].mean(), abs=0.025)
    assert found["who"] == "contra = 1"
    assert "those with contra = 1" in warnings[0]
    spared, warnings, _ = support(barred, name, value, "not contra", **model)
    assert spared["share_of_people"] < 0.01
    assert not warnings


def test_a_near_violation_is_found_where_the_true_probability_falls_under_one_percent(barred):
    found, _, _ = support(barred, "by_age", 1, formula="by_age ~ age", first="modelled")
    edge = 55 + 2.5 * np.log(99)
    assert found["share_of_people"] == pytest.approx((barred["age"] > edge).mean(), abs=0.03)
    assert float(found["who"].removeprefix("age > ")) == pytest.approx(edge, abs=1.5)


def test_a_start_that_is_rare_for_everyone_and_a_small_shift_are_not_violations(barred):
    assert not support(barred, "rare", 1, formula="rare ~ age + contra", first="modelled")[0]["flagged"]
    assert not support(barred, "dose", "dose - 3", formula="dose ~ contra", family="normal")[0]["flagged"]


@pytest.mark.parametrize("first", ["observed", "modelled"])
def test_a_value_that_when_rules_out_is_said_before_fitting(barred, first):
    model = {"formula": "A ~ 1", "when": "not contra", "otherwise": 0, "first": first}
    found, _, analysis = support(barred, "A", 1, **model)
    assert found["share_impossible"] == pytest.approx(barred["contra"].mean(), abs=0.02)
    (warning,) = (each for each in analysis.check(barred)["warnings"] if each.endswith("[positivity]"))
    assert 'Add when = "not contra" to the rule' in warning
    found, _, analysis = support(barred, "A", 1, "not contra", **model)
    assert not found["flagged"]
    assert not analysis.check(barred)["warnings"]
