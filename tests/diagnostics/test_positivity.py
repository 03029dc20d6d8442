import numpy as np
import pytest
from scipy.stats import norm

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
        expected = [followers["id"].nunique(), followers[["D", "Y"]].sum().sum(), (followers["t"] == STEPS - 1).sum()]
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
    assert said(result, "in the last interval, still following 'never'")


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
    assert not flagged(result, "positivity", "regime")
    assert flagged(result, "extrapolation", "regime") == {"9"}
    assert said(result, "100% of 'L' under '9'")
