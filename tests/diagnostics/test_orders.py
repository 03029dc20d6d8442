import numpy as np
import pytest

import bayes_gform as bg
from tests.diagnostics.cohorts import NEVER, cohort, run, said, study

DEPENDS = "depends on the order"


def with_second_covariate(frame, shape):
    return frame.assign(M=shape(frame["L"]) + 0.3 * np.random.default_rng(0).normal(size=len(frame)))


def ordered(orders, second, outcome="Y ~ L + M + A + t", **keys):
    plain = study([NEVER], Y=outcome, M={"formula": second, "family": "normal", **keys})
    first, *rest, added = plain.models
    return plain.replace(models=[first, added, *rest], checks={"orders": orders})


@pytest.mark.parametrize("method", ["map", "laplace"])
def test_jointly_normal_covariates_give_the_same_answer(method):
    frame = with_second_covariate(cohort(), lambda x: x)
    result = run(ordered([["M", "L"]], "M ~ L + lag(L) + lag(A)"), frame, method, 50)
    assert result.checks["order_formulas"]["formula"].tolist() == ["M ~ lag(L) + lag(A)", "L ~ lag(L) + lag(A) + M"]
    table = result.checks["orders"]
    assert table["quantity"].tolist() == ["estimate"] * 2 + ["difference"] * 2
    assert table["change"].abs().max() < 0.004
    assert not said(result, DEPENDS)


def test_a_model_that_cannot_be_turned_round_is_flagged():
    frame = with_second_covariate(cohort(), lambda x: x)
    # The second variable has no lags of its own, so once it comes first nothing carries the past forward.
    result = run(ordered([["M", "L"]], "M ~ L"), frame)
    assert said(result, DEPENDS)


def test_terms_are_rewritten_with_their_priors():
    frame = with_second_covariate(cohort(400), lambda x: x)
    priors = {"L:t": "normal(0, 1)", "t": "normal(0, 1)", "Intercept": "normal(0, 5)"}
    described = ordered([["M", "L"]], "M ~ L * t + cumsum(L)", "Y ~ rcs(M, 3) + M:A + A", term_priors=priors)
    formulas = run(described, frame, simulations=400).checks["order_formulas"]["formula"].tolist()
    assert formulas == ["M ~ t + lag(cumsum(L))", "L ~ lag(L) + lag(A) + rcs(M, 3)"]


@pytest.mark.parametrize(
    ("order", "keys", "message"),
    [
        (["M", "LL"], {}, "Did you mean 'L'"),
        (["M", "M"], {}, "twice"),
        (["L", "M"], {}, "the study's own order"),
        (["A", "M"], {}, "changes what comes before 'A'"),
        (["Y", "D"], {}, "would change the question"),
        (["M", "L"], {"when": "L > -100"}, "lies in the future"),
    ],
)
def test_an_unusable_order_is_refused_before_sampling(order, keys, message):
    with pytest.raises(bg.StudyError, match=message):
        ordered([order], "M ~ 1", **keys).check(with_second_covariate(cohort(200), lambda x: x))
