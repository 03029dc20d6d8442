"""Edwards's setting, simulated: 17 cause coefficients, 36 deaths from the cause, and complete separation."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import bayes_gform as bg
from tests.families.studies import estimates, fitted, one_interval, simulated, study_of

NAMES = [f"x{index}" for index in range(17)]


@pytest.fixture(scope="module")
def frame():
    rng, deaths = np.random.default_rng(0), 178
    x = np.hstack([rng.normal(1, np.linspace(0.3, 3, 9), (600, 9)), rng.random((600, 8)) < 0.3])
    score = x[:, 0] * 4 + x[:, 3] - x[:, 12]
    cause = np.where(score > np.sort(score[:deaths])[-37], "aids", "other").astype(object)
    cause[deaths:] = None
    assert (cause == "aids").sum() == 36
    return one_interval(**dict(zip(NAMES, x.T, strict=True)), death=1 * (np.arange(600) < deaths), cause=cause)


def study(**keys):
    cause = {"formula": f"cause ~ {' + '.join(NAMES)}", "family": "cause", "of": "death", **keys}
    return study_of({"formula": "death ~ x0", "family": "event"}, cause)


@pytest.mark.parametrize(("prior", "target"), [("penalty(0.1)", 0), ("penalty(0.1, 0.5)", 0.5)])
def test_the_mode_maximises_the_penalised_likelihood(frame, prior, target):
    deaths = frame[frame.death == 1]
    x, y = deaths[NAMES].to_numpy(), (deaths.cause == "aids").to_numpy()

    def loss(b):
        odds = b[0] + x @ b[1:]
        return np.logaddexp(0, odds).sum() - odds @ y + 0.1 / 2 * ((b[1:] - target) ** 2).sum()

    best = minimize(loss, np.zeros(18), method="BFGS", jac="3-point", options={"gtol": 1e-7}).x
    assert estimates(fitted(study(prior=prior), frame), "cause:aids").to_numpy() == pytest.approx(best, abs=1e-4)


def test_the_misclassified_mode_maximises_its_penalised_likelihood(frame):
    deaths = frame[frame.death == 1]
    x, y = deaths[NAMES].to_numpy(), (deaths.cause == "aids").to_numpy()

    def loss(b):
        share = expit(b[0] + x @ b[1:])
        recorded = 0.9 * share + 0.05 * (1 - share)
        return -np.log(np.where(y, recorded, 1 - recorded)).sum() + 0.1 / 2 * (b[1:] ** 2).sum()

    best = minimize(loss, np.zeros(18), method="BFGS", jac="3-point", options={"gtol": 1e-7}).x
    keys = {"prior": "penalty(0.1)", "misclassification": {"cause": "aids", "sensitivity": 0.9, "specificity": 0.95}}
    fit = fitted(study(term_priors={"Intercept": "flat"}, **keys), frame)
    assert estimates(fit, "cause:aids").to_numpy() == pytest.approx(best, abs=1e-4)


def test_maximum_likelihood_refuses_the_separated_data(frame):
    with pytest.raises(bg.FitError, match=r"separated by x0.*no finite estimate"):
        fitted(study(), frame, "mle")


@pytest.mark.parametrize("misclassification", [None, {"cause": "aids", "sensitivity": 0.9, "specificity": 0.95}])
def test_nuts_converges_to_finite_intervals(frame, misclassification):
    fit = fitted(study(prior="penalty(0.1)", misclassification=misclassification), frame, "nuts", chains=4, draws=500)
    table = fit.coefficients().query("model == 'cause:aids'")
    assert table.r_hat.max() <= 1.01 and table.ess_bulk.min() >= 400
    assert not fit.idata.sample_stats["diverging"].values.any()
    assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
    assert any("separated by" in warning for warning in fit.warnings)
    risk = simulated(fit).estimates().set_index("variable").loc["death:aids"]
    assert 0.02 < risk.lower < 36 / 600 < risk.upper < 0.12
