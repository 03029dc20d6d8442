import numpy as np
import pandas as pd
import pytest

from benchmarks import edwards
from benchmarks.edwards_cohorts import TABLE_1, TABLE_2, Missingness, draw_cohort, hide, misclassify, true_risk


@pytest.mark.parametrize(("world", "published"), [(TABLE_1, [26.2, 32.6, 23.8]), (TABLE_2, [17.5, 21.5, 14.5])])
def test_the_generator_has_the_published_risks(world, published):
    assert [100 * true_risk(world, x) for x in (None, 1, 0)] == pytest.approx(published, abs=0.05)
    frame = draw_cohort(world, np.random.default_rng(1), 300_000).fillna({"cause": 0})
    standardised = frame.groupby(["X", "Z"])["cause"].mean().unstack() @ [0.7, 0.3]
    assert 100 * np.array([frame["cause"].mean(), *standardised[[1, 0]]]) == pytest.approx(published, abs=0.6)


def test_causes_are_spoilt_at_the_stated_rates():
    rng = np.random.default_rng(2)
    deaths = draw_cohort(TABLE_1, rng, 300_000).query("death == 1")
    missing = hide(deaths, TABLE_1, Missingness(0.25, cause_odds_ratio=3), rng)["cause"].isna()
    shares = missing.groupby([deaths["X"], deaths["Z"], deaths["cause"]]).mean()[0, 0]
    odds = shares / (1 - shares)
    assert missing.mean() == pytest.approx(0.25, abs=0.005)
    assert odds[1] / odds[0] == pytest.approx(3, rel=0.06)
    recorded = misclassify(deaths, 0.8, 0.9, rng)["cause"].groupby(deaths["cause"]).mean()
    assert recorded.tolist() == pytest.approx([0.1, 0.8], abs=0.006)


def test_corrections_come_nearer_the_full_data_and_reach_the_tables():
    rows = pd.DataFrame([row | {"world": world} for world in edwards.WORLDS for row in edwards.analyse(world, 0)])
    natural = rows[rows["world"] == "table 1"].set_index(["table", "data", "analysis"])["natural"].sort_index()
    error = (natural - natural["", "full", "standard"]).abs()
    misclassified, selected = error[edwards.MISCLASSIFIED, "Se 0.6, Sp 0.9"], error[edwards.BY_CAUSE, "50% missing"]
    assert misclassified["corrected"] < misclassified["standard"] / 2
    assert selected["odds ratio 3"] < selected["at random"] / 2
    assert edwards.tables(rows.assign(cohort=0)).count("| 50% missing |") == 4
