from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import calibration
from benchmarks.calibration_cohorts import SCENARIOS, draw_cohort, true_risk


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("assigned", [0, 1])
def test_an_ideal_trial_gives_the_enumerated_risk(scenario, assigned):
    world = replace(SCENARIOS[scenario], people=60_000)
    trial = draw_cohort(world, np.random.default_rng(1), assigned)
    events = (trial["cause"] == "disease").sum() if "cause" in trial else trial["death"].sum()
    assert stats.binomtest(int(events), world.people, true_risk(world, assigned)).pvalue > 0.001


def test_the_crude_comparison_is_confounded():
    world = replace(SCENARIOS["no effect"], people=20_000)
    hazards = draw_cohort(world, np.random.default_rng(2)).groupby("treated")["death"].mean()
    assert true_risk(world, 1) == true_risk(world, 0)
    assert hazards[1] > 1.25 * hazards[0]


def test_true_assumptions_follow_the_stated_priors():
    rng = np.random.default_rng(3)
    ratios = [SCENARIOS["missing causes"].with_drawn_assumptions(rng).odds_ratio for _ in range(4000)]
    shares = [SCENARIOS["deaths among the lost"].with_drawn_assumptions(rng).dead_when_lost for _ in range(4000)]
    assert np.quantile(ratios, [0.025, 0.975]) == pytest.approx([1, 4], rel=0.05)
    assert stats.kstest(shares, stats.beta(8, 12).cdf).pvalue > 0.001


def test_the_figures_of_four_known_cohorts():
    estimate = np.array([9.0, 11.0, 11.0, 15.0])
    rows = pd.DataFrame({"truth": 10.0, "estimate": estimate, "lower": estimate - 2, "upper": estimate + 2})
    figures = calibration.performance(rows.assign(boot_wald_lower=np.nan, boot_wald_upper=np.nan))
    assert figures["bias"] == "1.50 (1.26)"
    assert figures["RMSE"].startswith("2.65")
    assert figures["coverage, %"] == "75.0 (25.0)"
    assert figures["width"] == "4.00 (0.00)"


def test_both_methods_land_near_the_truth_and_reach_the_tables():
    scenario = "deaths among the lost"
    rows = pd.DataFrame(calibration.analyse(scenario, cohort=0, draws=50, bootstrap=20))
    assert len(rows) == 6
    assert ((rows["estimate"] - rows["truth"]).abs() < 4 * rows["sd"]).all()
    assert f"| {scenario} | posterior | 1 |" in calibration.tables(rows.assign(scenario=scenario, cohort=0))
