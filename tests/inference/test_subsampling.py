"""Sampling a large logistic model on a subsample, against the likelihood of all its rows."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_expit

from bayes_gform.families.kernels import whitened_rows
from bayes_gform.families.likelihood import SubsampledLikelihood
from bayes_gform.families.subsample import selection
from bayes_gform.inference.nuts.whitening import Whitened
from bayes_gform.inference.points import find_point
from bayes_gform.inference.samplers import Sampling, sample_block
from bayes_gform.inference.subsampling.correction import corrected
from bayes_gform.runtime.progress import silently
from tests.inference.test_samplers import cohort, whitened


def subsampled(formula, frame, **keys):
    block = whitened(formula, frame, **keys)[0]
    return block, Whitened(block, find_point(block, "nuts"), subsampling=np.random.default_rng(0))


@pytest.mark.parametrize("intercept", [-6, -1])
def test_a_subsample_and_its_shortfall_add_up_to_the_likelihood(intercept):
    block, sampled = subsampled("y ~ rcs(x, 4) + year", cohort(40_000, intercept))
    x = sampled.coordinates(np.random.default_rng(1).normal(size=(200, sampled.size)))[0]
    shortfall = sampled.subsample.shortfall(x)
    gaps = [block.objective.evaluate(each)[0] - sampled.likelihood(each)[0] for each in x]
    assert np.ptp(gaps - shortfall) < 0.02
    assert sampled.subsample.share < 0.1
    assert shortfall.std() < 2 * selection.ERROR


def test_a_subsamples_gradient_is_its_own():
    _, sampled = subsampled("y ~ x + year", cohort(20_000, -5))
    position = np.array([1.0, -2.0, 0.5])
    slopes = [
        (sampled.density(position + step)[0] - sampled.density(position - step)[0]) / 0.1 for step in np.eye(3) / 20
    ]
    assert sampled.density(position)[1] == pytest.approx(slopes, abs=0.01)


def test_a_small_model_is_not_subsampled():
    assert subsampled("y ~ x", cohort(5000, -2))[1].subsample is None


def test_nuts_on_a_subsample_gives_the_skewed_posterior_that_quadrature_does():
    frame = cohort(12_000, -8, seed=2)
    assert frame["y"].sum() < 10
    block = whitened("y ~ x", frame)[0]
    draws = sample_block(block, Sampling(draws=4000), np.random.default_rng(0), 1, silently)
    assert draws.share_of_rows < 0.2
    x, sign = frame["x"].to_numpy(), 2 * frame["y"].to_numpy() - 1
    a, b = np.meshgrid(np.linspace(-13, -6, 50), np.linspace(-1.5, 3.5, 50))
    log_density = np.reshape(
        [log_expit(sign * (u + v * x)).sum() for u, v in zip(a.flat, b.flat, strict=True)], a.shape
    )
    log_density += stats.t.logpdf(a + b * x.mean(), 4, 0, 2) + stats.t.logpdf(b * x.std(), 4)
    weights = np.exp(log_density - log_density.max())
    for values, drawn in zip((a, b), draws.values.reshape(-1, 2).T, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        skew = np.average(((values - mean) / sd) ** 3, weights=weights)
        assert (drawn.mean(), drawn.std()) == pytest.approx((mean, sd), abs=0.04 * sd)
        assert np.mean(((drawn - drawn.mean()) / drawn.std()) ** 3) == pytest.approx(skew, abs=0.15)


def test_resampling_moves_the_draws_to_the_true_density_and_keeps_their_order():
    draws = np.random.default_rng(0).normal(size=(4, 5000, 1))
    shifted = SubsampledLikelihood(None, lambda x: 0.2 * x[:, 0], 0.1)
    chosen = corrected(shifted, draws, np.random.default_rng(1), 2)
    assert draws[chosen].mean() - draws.mean() == pytest.approx(0.2, abs=0.01)
    assert (np.diff(chosen[1]) >= 0).all()


@pytest.mark.parametrize("slope", [0.5, np.nan])
def test_uneven_weights_are_refused(slope):
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    assert (
        corrected(SubsampledLikelihood(None, lambda x: slope * x[:, 0], 0.1), draws, np.random.default_rng(1), 1)
        is None
    )


def test_a_thin_tail_is_refused_though_it_costs_few_draws():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    assert 0 < (draws > 3).sum() < 5
    assert (
        corrected(SubsampledLikelihood(None, lambda x: 1.3 * (x[:, 0] > 3), 0.1), draws, np.random.default_rng(1), 1)
        is None
    )


def test_a_poor_subsample_gives_way_to_all_the_rows(monkeypatch):
    monkeypatch.setattr(selection, "ERROR", 30)
    monkeypatch.setattr(whitened_rows, "_ROWS_A_COEFFICIENT", 1)
    monkeypatch.setattr(whitened_rows, "_LEAST_SHARE", 0.001)
    block, sampled = subsampled("y ~ rcs(x, 4) + year", cohort(12_000, -7, seed=2))
    assert sampled.subsample is not None
    draws = sample_block(block, Sampling(draws=100), np.random.default_rng(0), 1, silently)
    assert draws.share_of_rows == 1


@pytest.mark.parametrize(("prior", "is_subsampled"), [("student_t(1, 0, 2.5)", False), ("normal(0, 2.5)", True)])
def test_a_separated_term_with_a_heavy_tailed_prior_is_not_subsampled(prior, is_subsampled):
    frame = cohort(20_000, -2).assign(rare=lambda rows: (rows["id"] % 30 == 0) * 1)
    frame["y"] *= 1 - frame["rare"]
    sampled = subsampled("y ~ x + rare", frame, term_priors={"rare": prior})[1]
    assert (sampled.subsample is not None) == is_subsampled


def test_a_subsample_that_is_as_good_as_whole_is_tried_on_few_draws():
    draws, tried = np.random.default_rng(0).normal(size=(4, 500, 3)), []

    def shortfall(x):
        tried.extend(x[:, 0])
        return 0.001 * x[:, 0] ** 3

    chosen = corrected(SubsampledLikelihood(None, shortfall, 0.1), draws, np.random.default_rng(1), 1)
    assert len(np.unique(draws[chosen][..., 0])) > 1980
    assert len(tried) < 300 and max(tried) == draws[..., 0].max()


def test_weighing_only_some_draws_still_removes_a_small_bias():
    draws, tried = np.random.default_rng(0).normal(size=(4, 50_000, 1)), []

    def shortfall(x):
        tried.extend(x)
        return 0.02 * x[:, 0]

    chosen = corrected(SubsampledLikelihood(None, shortfall, 0.1), draws, np.random.default_rng(1), 1)
    assert draws[chosen].mean() - draws.mean() == pytest.approx(0.02, abs=0.003)
    assert len(tried) < 0.3 * draws.size
