"""Each model's log likelihood and replicates in ``to_arviz``, by its variable's name."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit

import bayes_gform as bg
from bayes_gform.runtime import compat, limits
from tests.diagnostics.cohorts import CAUSE, cohort, study, with_causes
from tests.families.studies import fitted, study_of
from tests.small import small_study


@pytest.fixture(scope="module")
def small():
    """With names for people, times that start at 10, and rows out of order."""
    stated, frame = small_study(people=60, intervals=3)
    frame = frame.assign(id="p" + frame["id"].astype(str), t=frame["t"] + 10).sample(frac=1, random_state=0)
    return fitted(stated, frame, "laplace", draws=500), frame.set_index(["id", "t"])


def rows_of(array, frame):
    """The data's rows, found by the array's coordinates."""
    return frame.loc[list(zip(array[f"{array.name}_person"].values, array[f"{array.name}_time"].values, strict=True))]


def loo_pit(idata, name):
    az = compat.arviz()
    if isinstance(idata, xr.DataTree):
        return az.loo_pit(idata, var_names=name)[name].values
    return np.asarray(az.loo_pit(idata, y=name))


def pointwise(loo):
    return (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values


def test_loo_by_name_is_that_of_the_models_rows_and_without_one_that_of_people(small):
    fit, frame = small
    az = compat.arviz()
    idata = fit.to_arviz()
    rows = rows_of(idata.log_likelihood["death"], frame)
    assert len(rows) == len(frame)
    assert idata.observed_data["death"].values.tolist() == rows["death"].tolist()
    eta = idata.posterior["death"].values @ np.array([np.ones(len(rows)), rows["a"], rows["x"]])
    expected = stats.bernoulli.logpmf(rows["death"], expit(eta))
    np.testing.assert_allclose(idata.log_likelihood["death"], expected, rtol=1e-8)
    # Unsmoothed importance sampling: the harmonic mean of each row's likelihood.
    plain = -np.log(np.exp(-expected).mean(axis=(0, 1)))
    assert pointwise(az.loo(idata, var_name="death", pointwise=True)) == pytest.approx(plain, abs=0.02)
    assert len(pointwise(az.loo(idata, pointwise=True))) == 60
    assert loo_pit(idata, "death").shape == (len(frame),)


def test_loo_pit_is_that_of_least_squares_without_each_row(small):
    fit, frame = small
    idata = fit.to_arviz()
    rows = rows_of(idata.posterior_predictive["x"], frame)
    before = frame.loc[[(person, time - 1) for person, time in rows.index]]
    design = np.column_stack([np.ones(len(rows)), before["x"], before["a"]])
    hat = design @ np.linalg.pinv(design)
    residuals = rows["x"].to_numpy() - hat @ rows["x"].to_numpy()
    # Under a flat prior, a row's externally studentised residual has Student's t distribution given the others.
    df = len(rows) - 4
    left = 1 - np.diag(hat)
    variances = (residuals @ residuals - residuals**2 / left) / df
    expected = stats.t.cdf(residuals / np.sqrt(variances * left), df)
    assert loo_pit(idata, "x") == pytest.approx(expected, abs=0.06)


def test_the_rows_add_up_to_each_persons_history():
    frame = with_causes(cohort(150))
    frame = frame.assign(L=np.exp(frame["L"]) * (frame["L"] > -0.5), w=1 + frame["id"] % 3)
    hurdle = {"formula": "L ~ lag(A)", "family": "hurdle", "by": "t > 1"}
    stated = study([], data={"sampling_weights": "w"}, L=hurdle, cause=CAUSE)
    found = fitted(stated, frame, "laplace", draws=5).to_arviz().log_likelihood
    by_model = []
    for name in [model.name for model in stated.models]:
        by_model.append(pd.Series(found[name].values[1, 3]).groupby(found[f"{name}_person"].values).sum())
    total = pd.concat(by_model, axis=1).sum(axis=1)
    assert total[found["person"].values].to_numpy() == pytest.approx(found["history"].values[1, 3])


def test_with_a_random_intercept_loo_is_that_of_the_multivariate_normal():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(6, 1)) + rng.normal(size=(6, 5))
    frame = pd.DataFrame({"id": np.repeat(range(6), 5), "t": np.tile(range(5), 6), "y": y.ravel()})
    stated = study_of({"formula": "y ~ 1 + (1 | id)", "family": "normal", "first": "modelled"})
    known = {"y": np.zeros((1, 1000, 1)), "y_sigma": np.ones((1, 1000)), "y_person_sd": np.full((1, 1000), 0.8)}
    draws = xr.Dataset({name: (("chain", "draw", "y_term")[: x.ndim], x) for name, x in known.items()})
    idata = stated.with_posterior(draws.assign_coords(y_term=["Intercept"]), frame).to_arviz()
    # Given a person's other four values, their own level has this variance and mean.
    variance = 1 / (1 / 0.8**2 + 4)
    left_out = stats.norm(variance * (y.sum(axis=1, keepdims=True) - y).ravel(), np.sqrt(1 + variance))
    weights = np.exp(-idata.log_likelihood["y"].values[0])
    assert -np.log(weights.mean(axis=0)) == pytest.approx(left_out.logpdf(y.ravel()), abs=0.12)
    is_below = idata.posterior_predictive["y"].values[0] <= y.ravel()
    assert np.average(is_below, axis=0, weights=weights) == pytest.approx(left_out.cdf(y.ravel()), abs=0.05)


def test_fewer_draws_get_under_the_limit_and_have_the_same_values(small, monkeypatch, tmp_path):
    fit, frame = small
    fit.to_arviz().to_netcdf(tmp_path / "whole.nc", engine="h5netcdf")
    monkeypatch.setattr(limits, "ARVIZ_VALUES", 400 * len(frame))
    idata = fit.to_arviz()
    with pytest.raises(bg.StudyError, match=r"idata.sel\(draw=slice\(None, None, 5\)\)"):
        compat.arviz().loo(idata, var_name="death")
    fewer = pickle.loads(pickle.dumps(idata)).sel(draw=slice(None, None, 5))  # noqa: S301
    for group in ("log_likelihood", "posterior_predictive"):
        with xr.open_dataset(tmp_path / "whole.nc", group=group, engine="h5netcdf") as whole:
            np.testing.assert_array_equal(fewer[group]["death"], whole["death"][:, ::5])
            np.testing.assert_array_equal(idata[group]["x"][1, [7, 2], 4], whole["x"][1, [7, 2], 4])
            assert "history" not in whole or list(whole.data_vars) == ["history"]


def test_a_variable_keeps_its_name_when_a_label_would_have_it(small):
    frame = small[1].reset_index().rename(columns={"x": "history", "a": "death_time"})
    models = {"history ~ 1": "normal", "death_time ~ 1": "binary", "death ~ 1": "event"}
    stated = study_of(*({"formula": formula, "family": family} for formula, family in models.items()))
    found = fitted(stated, frame, "laplace", draws=5).to_arviz().log_likelihood
    assert found["history"].dims[-1] == "person"
    assert found["history_"].dims[-1] == "history__row"
    assert found["death_time"].dims[-1] == "death_time_row"
    assert set(found["death_time_"].values) == {10, 11, 12}
