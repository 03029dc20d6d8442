"""When a block is sampled again, and which run is kept. Chains with known faults stand in for the sampler's."""

import numpy as np
import pytest

from bayes_gform.estimators.recording.assembling import block_table
from bayes_gform.inference.nuts import chains
from bayes_gform.inference.posterior import from_blocks
from bayes_gform.inference.sampler_warnings import sampler_warnings
from bayes_gform.inference.samplers import Sampling, sample_block
from bayes_gform.runtime.progress import silently
from tests.diagnostics.test_sampler import orbits
from tests.inference.test_samplers import cohort, whitened


@pytest.fixture(scope="module")
def block():
    frame = cohort(1500, 0)
    return whitened("y ~ C(site)", frame.assign(site=frame["id"] % 100), prior="normal(0, 1)")[0]


def sampled(block, monkeypatch, faults):
    """The draws, the warnings' codes and the number of runs. A fault is one chain's shift, stretch and divergences."""
    rng = np.random.default_rng(0)
    runs = []

    def run_nuts(density, *, draws, **_):
        shift, stretch, divergences = faults[len(runs)]
        positions = orbits(rng, density.size)
        positions[0, :, 50] = shift + stretch * positions[0, :, 50]
        diverging = np.arange(2000).reshape(4, 500) < divergences
        runs.append(draws)
        thinning = draws // 500
        return chains.Chains(positions.repeat(thinning, axis=1), {"diverging": diverging.repeat(thinning, axis=1)})

    monkeypatch.setattr(chains, "run_nuts", run_nuts)
    draws = sample_block(block, Sampling(), rng, 1, silently)
    warnings = sampler_warnings(block_table(from_blocks([(block, draws)], "nuts")))
    return draws, [warning.code for warning in warnings], runs


def test_the_largest_of_many_r_hats_may_pass_the_usual_limit_by_chance(block, monkeypatch):
    draws, codes, runs = sampled(block, monkeypatch, [(0, 1, 0)])
    assert 1.01 < draws.r_hat.max() < draws.r_hat_limit < 1.03
    assert (codes, runs) == ([], [500])


@pytest.mark.parametrize("fault", [(0.7, 1, 0), (0, 3, 0)], ids=["place", "spread"])
def test_one_chain_astray_in_one_coefficient_of_many_is_caught(block, monkeypatch, fault):
    assert sampled(block, monkeypatch, [fault] * 3)[1:] == (["not-converged"], [500, 1000, 2000])
    assert sampled(block, monkeypatch, [fault, (0, 1, 0)])[1:] == ([], [500, 1000])


def test_the_least_bad_of_three_poor_runs_is_kept_with_its_warning(block, monkeypatch):
    draws, codes, _ = sampled(block, monkeypatch, [(0, 1, 9), (0, 1, 2), (3, 1, 0)])
    assert (draws.divergences, codes) == (2, ["divergences"])
