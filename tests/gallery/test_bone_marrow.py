"""The figures that Keil and others published for the real cohort."""

import pytest

import bayes_gform as bg

# Appendix Tables 3 to 5, in the order of each model's terms here. The paper prints three decimals.
PUBLISHED = {
    "gvhd": {
        "Intercept": -7.251, "all": 0.601, "cmv": 0.105, "male": -0.147, "age": -0.002, "age1": 0, "age2": 0,
        "wait": 0.013, "day": -0.080, "I(day**2)": 0, "lag(platnorm)": 0.430, "days_low_platelets": 0.010,
        "lag(relapse)": 0.087, "days_relapse_free": 0.091,
    },
    "lost": {
        "Intercept": -9.887, "all": 0.759, "cmv": -0.434, "male": 0.223, "age": -0.080, "I(age**2)": 0.001,
        "wait": -0.004, "day": -0.001, "I(day**2)": 0, "I(day**3)": 0, "days_gvhd": 0.001,
        "days_low_platelets": 0.001, "days_relapse_free": 0,
    },
    "death": {
        "Intercept": -7.335, "all": -0.049, "cmv": -0.140, "male": 0.141, "age": 0.045, "I(age**2)": 0, "wait": 0.009,
        "gvhd": 0.986, "day": -0.003, "I(day**2)": 0, "I(day**3)": 0, "platnorm": -1.107, "days_low_platelets": 0,
        "relapse": 3.117, "days_relapse_free": 0, "gvhd:day": -0.002, "gvhd:I(day**2)": 0, "gvhd:I(day**3)": 0,
    },
}  # fmt: skip


@pytest.fixture(scope="module")
def by_likelihood():
    return bg.example("bone_marrow").fit(method="mle", progress=False)


def hazard_ratio(result):
    table = result.contrasts()
    return table[(table["contrast"] == "hazard_ratio") & (table["regime"] == "always")].iloc[0]


def test_the_cohort_expands_to_the_published_person_days_and_deaths():
    described = bg.example("bone_marrow").check()
    assert (described["cohort"]["people"], described["cohort"]["rows"]) == (137, 108_714)
    assert described["models"][-1]["events"] == 80


@pytest.mark.parametrize("model", PUBLISHED)
def test_the_coefficients_are_the_published_ones(by_likelihood, model):
    table = by_likelihood.coefficients().query("model == @model")
    assert dict(zip(table["term"], table["estimate"], strict=True)) == pytest.approx(PUBLISHED[model], abs=0.002)


def test_the_hazard_ratio_is_the_published_one(by_likelihood):
    found = hazard_ratio(by_likelihood.simulate(simulations=50_000, checks=False, progress=False))
    assert found["estimate"] == pytest.approx(1.80, abs=0.015)


def test_a_short_posterior_holds_the_observed_risk_and_the_published_ratio():
    fit = bg.example("bone_marrow").fit(draws=100, chains=2, jobs=1, progress=False)
    result = fit.simulate(simulations=137, checks=False, jobs=1, progress=False)
    natural = result.estimates([1825]).query("variable == 'death' and regime == 'natural'").iloc[0]
    assert natural["estimate"] == pytest.approx(0.60, abs=0.03)  # Kaplan-Meier's estimate.
    assert hazard_ratio(result)["lower"] < 1.80 < hazard_ratio(result)["upper"]
