"""The subsampled likelihood of any family, against the likelihood of all its rows."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from bayes_gform.families.likelihood import Objective
from bayes_gform.families.subsample import any_likelihood, selection
from bayes_gform.inference.nuts.whitening import Whitened
from bayes_gform.inference.points import find_point
from bayes_gform.inference.samplers import Sampling, sample_block
from bayes_gform.inference.sandwich.blocks import blocks_to_fit
from bayes_gform.runtime.progress import silently
from tests.families.samples import SAMPLES
from tests.families.studies import DATA, blocks_of, one_interval, problem_of, regression, slopes_by_differences
from tests.test_time_within_intervals import UNEVEN, event, persons, stays


def awkward(name, size):
    """A block with a skewed covariate and a rare one, and a response that says little about some parameter."""
    rng = np.random.default_rng(3)
    x = rng.lognormal(0, 0.6, size)
    rare = 1 * (rng.random(size) < 0.02)
    eta = 0.4 * x - 0.5 * rare
    family, keys, y = {
        "nearly Poisson": ("negative_binomial", {}, rng.poisson(np.exp(eta / 2))),
        "nearly normal": ("student_t", {}, eta + rng.normal(size=size)),
        "heavy tails": ("student_t", {}, eta + rng.standard_t(1.2, size)),
        "rare level": ("ordinal", {}, np.digitize(eta + rng.logistic(size=size), [0, 0.01, 2])),
        "few events": ("binary", {"link": "cloglog"}, 1 * (rng.random(size) < expit(eta + 2 * rare - 4.5))),
        "separated": ("binary", {"link": "probit"}, (1 - rare) * (rng.random(size) < expit(eta))),
        "large means": ("normal", {"link": "inverse"}, 1e5 * (1 / (3 + eta) + 0.05 * rng.normal(size=size))),
        "logit": ("binary", {}, 1 * (rng.random(size) < expit(eta - 2))),
    }[name.removeprefix("weighted ")]
    study = regression("y ~ x + rare", family, **keys)
    if name.startswith("weighted"):
        study = study.replace(data=DATA | {"sampling_weights": "w"})
    problem = problem_of(study, one_interval(x=x, rare=rare, y=y, w=rng.lognormal(0, 0.7, size)))
    ((block, _),) = blocks_to_fit(problem.regressions[0], problem.cohort)
    return block


def subsampled(block):
    return Whitened(block, find_point(block, "nuts"), subsampling=np.random.default_rng(0))


def assert_close_and_knows_by_how_much(block):
    sampled = subsampled(block)
    positions = np.random.default_rng(1).normal(size=(20, sampled.size))
    points = sampled.prior.constrain(sampled.coordinates(positions)[0])
    gaps = np.array([block.objective.evaluate(point)[0] - sampled.subsample.density(point)[0] for point in points])
    assert sampled.subsample.share < 0.15
    assert gaps.std() < selection.ERROR
    assert np.ptp(gaps - sampled.subsample.shortfall(points)) < 0.002
    slopes = slopes_by_differences(lambda position: sampled.density(position)[0], positions[0], 0.03)
    assert sampled.density(positions[0])[1] == pytest.approx(slopes, abs=0.01)


@pytest.mark.parametrize("name", ["lower bound", "two bounds", "categorical", "ordinal", "poisson"])
def test_a_familys_stand_in_is_close_to_its_likelihood(name):
    (block,) = blocks_of(
        SAMPLES[name].study("x + offset(x / 4)" if name == "poisson" else "x"), SAMPLES[name].frame(9000)
    )
    assert_close_and_knows_by_how_much(block)


@pytest.mark.parametrize(
    "name", ["nearly Poisson", "nearly normal", "heavy tails", "large means", "weighted rare level", "weighted logit"]
)
def test_so_it_is_on_awkward_data(name):
    assert_close_and_knows_by_how_much(awkward(name, 11_000))


@pytest.mark.parametrize(("link", "people"), [("cloglog", 3000), ("logit", 20_000)])
def test_so_it_is_with_many_events_in_parts_of_intervals(link, people):
    frame = stays(people).assign(x=np.random.default_rng(1).normal(size=people))
    (block,) = blocks_of(persons(event("discharge ~ a + x", link=link), grid=UNEVEN), frame)
    assert_close_and_knows_by_how_much(block)


def test_a_stated_prior_does_not_mislead_the_choice_of_rows():
    study = SAMPLES["ordinal"].study(term_priors={"x": "student_t(3, 0, 100)"})
    (block,) = blocks_of(study, SAMPLES["ordinal"].frame(4000))
    assert block.prior.marginals
    assert_close_and_knows_by_how_much(block)


def test_past_the_ends_of_a_ridge_the_stand_in_joins_the_true_likelihood():
    block = awkward("nearly Poisson", 3000)
    sampled = subsampled(block)
    covariance = sampled.inverse_root @ sampled.inverse_root.T
    for distance in (-6.01, 5.99, 6.01):
        point = sampled.mode.x + distance * covariance[-1] / np.sqrt(covariance[-1, -1])
        assert sampled.subsample.density(point)[0] == pytest.approx(block.objective.evaluate(point)[0], abs=0.001)


def test_the_multinomials_curvature_is_that_of_its_slopes():
    (block,) = blocks_of(SAMPLES["categorical"].study(), SAMPLES["categorical"].frame(9000))
    objective = Objective(block.regression.likelihood, block.rows)
    point = np.array([0.3, -1, 2, 0.5])
    hessian = slopes_by_differences(lambda x: objective.evaluate(x)[1], point)
    assert objective.with_information(point)[2] == pytest.approx(-hessian, rel=1e-5)


def drawn(block, method="nuts", draws=600):
    return sample_block(block, Sampling(method, draws, chains=2), np.random.default_rng(0), 1, silently)


@pytest.mark.parametrize(
    ("name", "method"), [("weighted rare level", "nuts"), ("few events", "nuts"), ("heavy tails", "laplace")]
)
def test_draws_from_a_subsample_are_those_from_all_the_rows(name, method, monkeypatch):
    block = awkward(name, 2000)
    quick = drawn(block, method)
    monkeypatch.setattr(any_likelihood, "_FEWEST_ROWS", np.inf)
    plain = drawn(block, method)
    assert quick.share_of_rows < 0.4 and plain.share_of_rows == 1
    sd = plain.values.std(axis=(0, 1))
    # Each bound is about 3.5 Monte Carlo errors of a difference.
    assert (quick.values.mean(axis=(0, 1)) - plain.values.mean(axis=(0, 1))) / sd == pytest.approx(0, abs=0.16)
    assert quick.values.std(axis=(0, 1)) == pytest.approx(sd, rel=0.15)


def test_the_shape_of_nearly_poisson_counts_has_the_skewed_posterior_that_quadrature_gives():
    rng = np.random.default_rng(0)
    time = rng.uniform(0.5, 3, 1500)
    y = rng.poisson(2 * time)
    study = regression("y ~ offset(log(time))", "negative_binomial", term_priors={"Intercept": "normal(0, 10)"})
    (block,) = blocks_of(study, one_interval(time=time, y=y))
    draws = drawn(block, draws=800)
    assert draws.share_of_rows < 0.4

    log_shapes = np.linspace(1.5, 13, 40)
    rates = y.sum() / time.sum() * np.exp(np.linspace(-0.06, 0.06, 9))
    log_density = stats.norm.logpdf(log_shapes, np.log(2), 2.5)
    for index, shape in enumerate(np.exp(log_shapes)):
        by_rate = stats.nbinom.logpmf(y, shape, shape / (shape + np.outer(rates, time))).sum(axis=1)
        log_density[index] += np.logaddexp.reduce(by_rate)
    weights = np.exp(log_density - log_density.max())
    mean = np.average(log_shapes, weights=weights)
    sd = np.average((log_shapes - mean) ** 2, weights=weights) ** 0.5
    assert sd > 0.7
    assert (draws.values[..., 1].mean(), draws.values[..., 1].std()) == pytest.approx((mean, sd), abs=0.13 * sd)


def test_separated_data_keep_all_their_rows():
    assert subsampled(awkward("separated", 3000)).subsample is None


def test_a_poor_subsample_that_passes_its_probes_gives_way_to_all_the_rows(monkeypatch):
    monkeypatch.setattr(selection, "chances_of", lambda sizes, _: np.full(len(sizes), 0.005))
    monkeypatch.setattr(any_likelihood, "_MOST_ERROR", np.inf)
    block = awkward("few events", 1300)
    assert subsampled(block).subsample is not None
    assert drawn(block, "laplace", draws=100).share_of_rows == 1
