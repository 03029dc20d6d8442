"""Wide designs as look-ups, against the plain products with every column on every row."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_gform as bg
from bayes_gform.api.preparing import prepare
from bayes_gform.families.binary import Bernoulli
from bayes_gform.families.kernels.lookup_kernels import looked_up
from bayes_gform.families.likelihood import LookedUp, Objective
from bayes_gform.families.lookups import factored
from bayes_gform.families.partial import PartlyAtRisk
from bayes_gform.inference.blocks import build_blocks
from bayes_gform.inference.nuts import native
from bayes_gform.inference.nuts.whitening import Whitened
from bayes_gform.inference.points import find_point
from tests.inference.test_native import through_c
from tests.wide import FLAGS, wide_cohort


@pytest.fixture(scope="module")
def frame():
    return wide_cohort()


def block_of(frame, formula, family="event", **keys):
    models = [bg.Model(formula="x ~ lag(x)", family="normal"), bg.Model(formula=formula, family=family, **keys)]
    problem = prepare(bg.Study(data={"id": "id", "time": "t"}, models=models), frame, 0)
    return next(build_blocks(problem.regressions[1], problem.cohort))


def near_mode(block, count=3):
    whitened = Whitened(block, find_point(block, "nuts"))
    return whitened, np.random.default_rng(0).normal(size=(count, whitened.size))


@pytest.mark.parametrize(
    ("formula", "family", "lookups"),
    [
        ("death ~ x + C(site)", "event", 1),
        (f"death ~ x + (1 | site) + C(t) + born + {FLAGS}", "event", 3),
        (f"visits ~ x + {FLAGS}", "negative_binomial", 1),
        ("grade ~ x + C(site)", "categorical", 1),
    ],
)
def test_the_value_gradient_and_information_are_the_plain_ones(frame, formula, family, lookups):
    block = block_of(frame, formula, family)
    assert isinstance(block.objective, LookedUp)
    assert len(block.objective.designs[0].lookups) == lookups
    x = np.random.default_rng(0).normal(0, 0.05, block.size)
    plain = Objective(block.regression.likelihood, block.rows).with_information(x)
    for ours, theirs in zip(block.objective.with_information(x), plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-5)


def test_the_compiled_density_is_the_plain_likelihood_in_python_and_in_c(frame):
    block = block_of(frame, f"death ~ s(x) + (1 | site) + C(t) + born + {FLAGS}")
    whitened, positions = near_mode(block)
    assert whitened.likelihood.kernel is looked_up
    table = native.table_for(whitened)
    for position in positions:
        x = whitened.coordinates(position)[0]
        value, gradient = Objective(Bernoulli(), block.rows).evaluate(x)
        assert whitened.likelihood(x)[0] == pytest.approx(value, abs=2e-3)
        assert whitened.likelihood(x)[1] == pytest.approx(gradient, abs=2e-3)
        status, in_c, gradient_in_c = through_c(table, position)
        assert status == 0
        assert in_c == pytest.approx(whitened.density(position)[0], abs=1e-3)
        assert gradient_in_c == pytest.approx(whitened.density(position)[1], abs=1e-3)


def test_rows_of_unequal_weight_and_time_at_risk_keep_the_compiled_path(frame):
    block = block_of(frame, "death ~ x + C(site)")
    rng = np.random.default_rng(0)
    y = block.rows.responses[0]
    time_at_risk = np.where(rng.random(len(y)) < 0.5, 1, rng.uniform(0.1, 1, len(y)))
    rows = replace(block.rows, responses=np.array([y, time_at_risk]), weights=rng.integers(4, size=len(y)) * 1.0)
    likelihood = PartlyAtRisk(Bernoulli())
    mode = find_point(block, "nuts").mode
    density = likelihood.summed(rows).near(mode.x, np.linalg.cholesky(mode.information))
    assert density.kernel is looked_up
    x = mode.x + rng.normal(0, 0.05, block.size)
    value, gradient = Objective(likelihood, rows).evaluate(x)
    assert density(x)[0] == pytest.approx(value, abs=2e-3)
    assert density(x)[1] == pytest.approx(gradient, abs=2e-3)


def test_nearly_collinear_columns_under_a_flat_prior_stay_in_double_precision(frame):
    almost = frame["born"] + 1e-4 * np.sin(frame["id"])
    block = block_of(frame.assign(almost=almost), f"death ~ x + born + almost + {FLAGS}", prior="flat")
    assert near_mode(block)[0].likelihood == block.objective.evaluate


def test_columns_that_only_nearly_repeat_are_not_looked_up():
    rng = np.random.default_rng(0)
    design = np.repeat(rng.normal(size=(30, 300)), 10, axis=1)
    assert factored(design, [1] * 30).lookups[0].table.shape == (30, 300)
    assert factored(rng.normal(size=design.shape), [30]) is None
    design[7, 1234] += 1e-10
    found = factored(design, [30])
    assert found is None or found.predictor(np.eye(30)[7])[1234] == design[7, 1234]


def test_the_gradient_is_the_densitys_with_sites_beside_other_learned_scales(frame):
    block = block_of(frame[frame["t"] < 3], "death ~ s(x) + s(born) + (1 | site)")
    whitened, (position,) = near_mode(block, 1)
    whitened.likelihood = block.objective.evaluate
    steps = 1e-5 * np.eye(whitened.size)
    slopes = [(whitened.density(position + step)[0] - whitened.density(position - step)[0]) / 2e-5 for step in steps]
    assert whitened.density(position)[1] == pytest.approx(slopes, abs=1e-5)
    assert whitened.roughness() < 1
