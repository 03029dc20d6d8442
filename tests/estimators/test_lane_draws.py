"""The compiled gamma, Poisson and truncated normal draws, against SciPy's distributions."""

import ctypes

import numpy as np
import pytest
from scipy import stats

from bayes_gform.estimators.g_formula.compiler import lane_draws
from bayes_gform.estimators.g_formula.compiler.instructions import LANES, Op
from bayes_gform.runtime.normal_tail import log_cdf, truncated_quantile
from tests.estimators.test_machine_code import computed

KEYS = np.arange(1, 200 * LANES + 1, dtype=np.uint64).reshape(-1, LANES)
BOUNDS = [(-1.5, np.inf), (-np.inf, 0.3), (-np.inf, np.inf), (-1, 0.5), (0.001, 0.002), (6, 7), (-np.inf, -300)]


def drawn(op, first, second=0.0, keys=KEYS, mirror=0):
    """By block and lane. The parameters are repeated along the lanes."""
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(lane_draws.draw.address)
    registers = np.array([np.resize(first, LANES), np.resize(second, LANES), np.zeros(LANES)], dtype=float)
    lane_keys = np.full((4, LANES), mirror, dtype=np.uint64)
    arrays = registers, lane_keys, np.array([op, 2, 0, 1, 0], np.uint32), np.zeros(1, np.uint64), np.array([LANES])
    blocks = []
    for lane_keys[0] in keys:
        function(*(array.ctypes.data for array in arrays))
        blocks.append(registers[2].copy())
    return np.array(blocks)


@pytest.fixture(scope="module")
def shares():
    return np.array([computed(Op.UNIFORM, keys=keys) for keys in KEYS])


def test_a_truncated_normal_is_the_quantile_of_its_uniform_number(shares):
    low, high = (np.resize(bounds, LANES) for bounds in zip(*BOUNDS, strict=True))
    expected = stats.truncnorm.ppf(shares, low, high)
    np.testing.assert_allclose(drawn(Op.TRUNCATED_NORMAL, low, high), expected, rtol=0, atol=1e-8)
    np.testing.assert_allclose(truncated_quantile(shares, low, high), expected, rtol=0, atol=1e-9)
    mirrored = drawn(Op.TRUNCATED_NORMAL, low, high, mirror=2**64 - 1)
    np.testing.assert_allclose(mirrored, truncated_quantile(1 - shares, low, high), rtol=0, atol=1e-8)


@pytest.mark.parametrize("furthest", [30, 300])
def test_the_quick_log_of_the_normal_distribution_function_keeps_both_tails(furthest):
    x = np.linspace(-furthest, 30, 121)
    np.testing.assert_allclose(log_cdf(x), stats.norm.logcdf(x), rtol=1e-12)


def test_a_count_is_the_poisson_quantile_of_its_uniform_number(shares):
    means = np.resize([0, 0.01, 2, 20, 49.9, 50, 500, 1e5], LANES)
    counts = drawn(Op.POISSON, means)
    assert (stats.poisson.cdf(counts - 1, means) < shares + 2e-6).all()
    assert (stats.poisson.cdf(counts, means) > shares - 2e-6).all()


def test_gammas_of_small_and_large_shapes_in_one_block_follow_their_laws():
    shapes = [0.05, 0.7, 1, 300]
    by_shape = drawn(Op.GAMMA, shapes).reshape(-1, len(shapes)).T
    for shape, draws in zip(shapes, by_shape, strict=True):
        assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("op", "first", "second"),
    [
        (Op.GAMMA, [np.nan, 0, -1, np.inf], 0),
        (Op.POISSON, [np.nan, -1, -np.inf, np.inf], 0),
        (Op.TRUNCATED_NORMAL, [np.nan, 0, 1, 2], [1, np.nan, 1, 1]),
    ],
)
def test_parameters_of_no_distribution_give_missing_values(op, first, second):
    assert np.isnan(drawn(op, first, second, KEYS[:1])).all()
