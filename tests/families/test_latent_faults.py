"""Mistakes about causes and the lost are named, before any sampling."""

import numpy as np
import pytest

import bayes_gform as bg
from tests.families.mortality import World, mortality_study, subsample

RATES = {"cause": "aids", "sensitivity": 0.9, "specificity": 0.9}


@pytest.fixture(scope="module")
def cohort():
    frame = World(dead=lambda a, sick, t: 0.5).cohort(600)
    swapped = frame.truth.map({"aids": "other", "other": "aids"})
    return frame.assign(
        traced=subsample(frame.died, 0.5),
        nobody=np.nan,
        swapped=swapped,
        one_wrong=frame.truth.mask(frame.index == frame.index[frame.truth == "aids"][0], "other"),
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"levels": ["other", "adis"]}, "'adis' does not occur.*Did you mean 'aids'"),
        ({"misclassification": RATES | {"cause": "adis"}}, "'adis' is not a cause.*Did you mean 'aids'"),
        ({"missing": {"odds_ratio": {"adis": 2}}}, "'adis' is not a cause.*Did you mean 'aids'"),
        ({"misclassification": {"matrix": {"aids": {"aids": 0.9, "otter": 0.1}}}}, "'otter' is not a cause"),
        ({"misclassification": RATES | {"sensitivity": 0.1}}, r"sensitivity \+ specificity must be above 1"),
        ({"misclassification": RATES | {"sensitivity": "beta(1, 30)"}}, r"sensitivity \+ specificity must be above 1"),
        ({"misclassification": {"matrix": {"aids": {"aids": 0, "other": 1}}}}, "likelier under its own cause"),
        ({"misclassification": RATES | {"specificity": 0.4}}, "contradict the assumed specificity.*recorded as 'aids'"),
        ({"misclassification": RATES | {"sensitivity": 0.3}}, "contradict the assumed sensitivity.*as 'other'"),
        (
            {"misclassification": RATES | {"specificity": 1, "validated": "one_wrong"}},
            "validated deaths contradict the assumed specificity.*1 from 'other' are recorded as 'aids'",
        ),
        ({"misclassification": {"cause": "aids", "validated": "swapped"}}, "point to the wrong cause"),
        ({"misclassification": {"validated": "nobody"}}, "empty for every death"),
        ({"misclassification": {"validated": "sick"}}, "with the same labels"),
        ({"misclassification": RATES, "by": "sick"}, "'by' cannot go with latent causes"),
        ({"dead": {"probability": 0.5, "traced": "traced"}}, "would ignore the traced"),
        (
            {"dead": {"probability": {"0": 0.5, "1": "beta(2, 2)"}, "by": "sick", "traced": "traced"}},
            "would ignore the traced",
        ),
        ({"dead": {"probability": 0, "formula": "A", "traced": "traced"}}, "would ignore the traced"),
        ({"dead": {"traced": "nobody"}}, "Nobody is traced.*'probability'"),
        ({"dead": {"traced": "nobody", "probability": 0.5, "formula": "A"}}, "Nobody is traced.*'prior'"),
        ({"dead": {"traced": "sick"}}, "filled in although 'lost' is not 1"),
        ({"dead": {"probability": {"0": 0.5}, "by": "sick"}}, "group '1' of sick has no probability"),
        ({"dead": {"probability": 0.5, "formula": "death", "prior": "normal(0, 1)"}}, "'death' lies in the future"),
    ],
)
def test_a_wrong_assumption_is_named(cohort, keys, message):
    with pytest.raises(bg.GformError, match=message):
        mortality_study(censoring=True, **keys).check(cohort)


def test_a_cause_without_a_death_names_the_person(cohort):
    row = cohort.index[(cohort.death == 0) & (cohort.t == 1)][0]
    frame = cohort.assign(cause=cohort.cause.mask(cohort.index == row, "aids"))
    with pytest.raises(bg.DataError, match=f"given on rows without 'death': 1 row .person {cohort.id[row]} at t 1"):
        mortality_study(censoring=True).check(frame)


def test_a_label_outside_the_levels_names_the_person(cohort):
    row = cohort.index[cohort.death == 1][0]
    frame = cohort.assign(cause=cohort.cause.mask(cohort.index == row, "adis"))
    with pytest.raises(bg.DataError, match=f"label 'adis'.*person {cohort.id[row]} .*Did you mean 'aids'"):
        mortality_study(censoring=True, levels=["other", "aids"]).check(frame)


def test_a_prior_that_the_data_contradict_is_a_warning(cohort):
    study = mortality_study(censoring=True, misclassification=RATES | {"specificity": "beta(4, 6)"})
    assert any("contradict the assumed specificity" in warning for warning in study.check(cohort)["warnings"])


def test_three_causes_need_a_matrix_that_could_have_given_the_records():
    frame = World(causes=3).cohort(600)
    with pytest.raises(bg.StudyError, match=r"3 causes.*'matrix'"):
        mortality_study(misclassification=RATES).check(frame)
    matrix = {"other": {"other": 0.5, "cancer": 0.5}, "aids": {"aids": 0.8, "cancer": 0.2}}
    warnings = mortality_study(misclassification={"matrix": matrix}).check(frame)["warnings"]
    assert any("a share below 0 for 'cancer'" in warning for warning in warnings)


def test_a_term_that_is_constant_among_the_traced_is_named(cohort):
    study = mortality_study({"traced": "traced", "formula": "A + sick"})
    warnings = study.check(cohort.assign(traced=cohort.died.where(cohort.A == 1)))["warnings"]
    assert any("everyone traced has the same A, so" in warning for warning in warnings)


def test_a_stratum_without_a_known_cause(cohort):
    with pytest.raises(bg.DataError, match="no cause is known in the stratum sick = 1"):
        mortality_study(censoring=True, formula="A", by="sick").check(
            cohort.assign(cause=cohort.cause.where(cohort.sick == 0))
        )


def test_check_states_fixed_assumptions_beside_the_priors(cohort):
    study = mortality_study({"probability": 0.4}, misclassification=RATES | {"specificity": "beta(90, 10)"})
    priors = {term["term"]: term["prior"] for model in study.check(cohort)["models"] for term in model["terms"]}
    assert priors["sensitivity"] == "fixed at 0.9"
    assert priors["specificity"] == "beta(90, 10)"
    assert priors["dead probability"] == "fixed at 0.4"
