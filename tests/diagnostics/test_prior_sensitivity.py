import math

import numpy as np
import pandas as pd
import pytest

import bayes_gform as bg
from tests.diagnostics.cohorts import CAUSE, NEVER, cohort, flagged, run, said, study, with_causes

MATTER = "shape the answer"


def test_default_priors_with_plenty_of_data_stay_quiet():
    result = run(study([NEVER]), cohort(800), "laplace")
    assert len(result.checks["prior_sensitivity"]) == 2
    assert not said(result, MATTER)


def test_a_prior_that_dominates_is_named():
    result = run(study([NEVER], Y={"term_priors": {"A": "normal(0.5, 0.1)"}}), cohort(800), "laplace")
    assert flagged(result, "prior_sensitivity", "model") == {"Y"}
    assert said(result, f"The priors of 'Y' {MATTER}")


@pytest.mark.parametrize("prior", ["ratio(0.98, 1.02)", "student_t(7, 0, 0.01)"])
def test_a_prior_that_pins_a_slope_is_named_and_a_wide_one_is_not(prior):
    result = run(
        study([NEVER], Y={"prior": "penalty(0.1)", "term_priors": {"A": prior}}), cohort(400), "laplace", 300, 1
    )
    assert result.checks["dominant_priors"]["term"].tolist() == ["A"]
    assert result.checks["dominant_priors"]["share_of_width_kept"].item() == pytest.approx(1, abs=0.12)
    assert said(result, "all but decide these coefficients: A in 'Y'")


def test_the_figures_match_the_conjugate_normal_model():
    """With half the precision from the prior, the derivatives of the mean and the sd are known."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(400), "t": 0, "A": np.arange(400) % 2})
    frame["Z"] = 0.3 * frame["A"] + rng.normal(size=400)
    model = {"formula": "Z ~ A", "family": "normal", "at": "end", "clip": False, "term_priors": {"A": "normal(0, 0.1)"}}
    described = bg.Study(
        data={"id": "id", "time": "t"},
        models=[model],
        regimes=[NEVER, {"name": "on", "set": {"A": 1}}],
        reference="never",
    )
    result = run(described, frame, "laplace", 1000, 400)
    slope = result.coefficients().set_index("term").loc["A"]
    share = slope["sd"] ** 2 / 0.1**2
    found = result.checks["prior_sensitivity"].set_index("regime").loc["on"]
    assert found["shift_in_sd"] == pytest.approx(-math.log(2) * share * slope["estimate"] / slope["sd"], rel=0.15)
    assert found["change_in_width"] == pytest.approx(math.expm1(-math.log(2) * share / 2), abs=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"lost": {"dead": {"event": "Y", "probability": "beta(4, 6)"}}},
        {"cause": CAUSE | {"misclassification": {"cause": "a", "sensitivity": "beta(30, 10)", "specificity": 0.98}}},
    ],
)
def test_an_assumption_gets_a_note_and_no_warning(changes):
    frame = with_causes(cohort(4000), sensitivity=0.75, specificity=0.98)
    result = run(study([], **changes), frame, "laplace", 400, 1)
    assert not said(result, MATTER)
    assert not flagged(result, "prior_sensitivity")
    assert any(note.startswith("As intended") for note in result.notes)


def test_too_few_draws_say_so():
    result = run(study([]), cohort(300), "laplace", 20, 300)
    assert "prior_sensitivity" not in result.checks
    assert any("needs 100 draws" in note for note in result.notes)
