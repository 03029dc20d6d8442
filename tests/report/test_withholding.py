import itertools
import re

import numpy as np
import pytest

import bayes_gform as bg
from bayes_gform.report.paper.withholding import Rounding, is_count, withheld_grid
from bayes_gform.results import tables
from bayes_gform.results.parts import Grid
from bayes_gform.runtime.findings import Finding
from tests.report import cohorts
from tests.report.test_page import page_of, words


@pytest.fixture(scope="module")
def rare():
    """Three people come from the west, two are not eligible, and one lacks a value."""
    data = cohorts.cohort(people=203)
    person = data["id"].str.removeprefix(cohorts.ID_PREFIX).astype(int)
    data = data.assign(region=data["region"].mask(person < 3, "west"), eligible=(person < 201) * 1)
    data.loc[person == 50, "marker"] = np.nan
    study = cohorts.study(
        data={"id": "id", "time": "month", "keep": "eligible"},
        models=[cohorts.MARKER, cohorts.TREATED, {"formula": "death ~ marker + treated + region", "family": "event"}],
        missing={"method": "complete_cases"},
        checks={"weighting": True, "predictive": True},
        report={"withhold_under": 5},
    )
    return cohorts.analysed(study, data)


@pytest.mark.parametrize("under", [2, 5, 10])
def test_no_small_part_is_pinned_down_by_a_total_and_its_other_parts(under):
    shown = [Rounding.under(under)(count) for count in range(110)]
    possible = {}
    for parts in itertools.product(range(under + 8), range(30), range(30)):
        possible.setdefault(tuple(shown[count] for count in (*parts, sum(parts))), set()).add(parts[0])
    assert [values for values in possible.values() if len(values) == 1 and 0 < min(values) < under] == []


def test_every_count_in_every_table_is_withheld_or_rounded(rare):
    assert rare._record.tables["flow"]["people"].tolist()[:2] == [203, 201]
    shown = [rare.flow(), rare.cohort(), rare.follow_up(), rare.at_risk(), *rare.checks.values()]
    counts = {value for table in shown for name in table if is_count(name) for value in table[name].dropna()}
    assert len(counts) > 10
    assert [value for value in counts if value not in ("<8", 0) and (value % 5 or value < 10)] == []
    whole = {name for table in rare.checks.values() for name in table if table[name].dtype.kind == "i"}
    assert whole <= {"time", "judged_draws", "divergences"}
    west = rare.cohort().query("level == 'west'")
    assert set(west["count"]) == {"<8"}
    assert west["share"].isna().all()


def test_shares_and_rates_follow_from_the_rounded_counts_alone(rare):
    north, deaths = rare.cohort().query("level == 'north'"), rare.follow_up()
    np.testing.assert_allclose(north["share"], (north["count"] / north["people"]).astype(float))
    np.testing.assert_allclose(deaths["rate"], (deaths["events"] / deaths["person_time"]).astype(float))


def test_an_observed_curve_moves_in_steps_of_five_people_or_more(rare):
    exact, shown = (
        table.query("variable == 'death'")
        for table in (rare._record.tables["natural_course"], rare.checks["natural_course"])
    )
    steps = np.diff(shown["observed"], prepend=0)
    assert (np.abs(steps[steps != 0]) >= 5 / 200).all()
    np.testing.assert_allclose(shown["observed"], exact["observed"], atol=5 / 100)
    np.testing.assert_allclose(shown["difference"], shown["simulated"] - shown["observed"])


def test_the_page_gives_no_count_away_in_a_sentence(rare, tmp_path):
    assert "missing baseline value: 1." in " ".join(rare.notes)
    warned = bg.Result(
        rare._record.adding(warnings=[Finding.warning("positivity", "'cd4' is 0 on 1 row (0.5%) at month 3.")])
    )
    shown = words(page_of(warned, tmp_path))
    assert "missing baseline value: #." in shown
    assert "'cd4' is # on # rows (#%) at month 3. [positivity]" in shown
    assert "Counts below 8 are withheld" in shown
    assert not re.search(r"(?<![\d.,])20[13]\b(?![.,]\d)|left out \d", shown)


def test_a_grid_over_the_data_gives_no_count_away():
    columns = {"people": [203, 201, None, 3], "note": ["", "It drops 2 events.", "No fit.", ""]}
    shown = withheld_grid(Grid(columns=columns, assumptions=(), level=0.95), 5)
    assert shown.columns == {"people": [205, 200, None, "<8"], "note": ["", "It drops # events.", "No fit.", ""]}
    assert withheld_grid(shown, 5) == shown


def test_the_estimates_and_the_saved_file_stay_exact(rare, tmp_path):
    rare.withholding(50).save(tmp_path / "result.nc")
    assert bg.load(tmp_path)._record.tables["flow"]["people"][0] == 203
    assert rare.estimates().equals(tables.estimates(rare._record))


def test_a_share_at_baseline_is_not_left_among_the_estimates():
    data = cohorts.cohort().assign(ill=lambda rows: (rows["marker"] > 1.8) * 1)
    models = [{"formula": "ill ~ lag(ill)", "family": "binary"}, {"formula": "death ~ ill", "family": "event"}]
    result = cohorts.analysed(cohorts.study(models=models, regimes=[]), data, "mle")
    first = "variable == 'ill' and time == 0"
    assert result.estimates().query(first)["estimate"].item() == pytest.approx(data.query("month == 0")["ill"].mean())
    shown = result.withholding()
    assert shown.checks["natural_course"].query(first).empty
    assert shown.estimates().equals(result.estimates().query(f"not ({first})").reset_index(drop=True))
