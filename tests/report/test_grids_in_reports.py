"""A grid stands beside the results of its own study and data, and no others."""

from dataclasses import replace

import pandas as pd
import pytest

import bayes_gform as bg
from bayes_gform.report.assumption_labels import assumption_label
from bayes_gform.report.labels import Labels
from bayes_gform.resampling.sensitivity.assumptions import assumption_at
from bayes_gform.runtime.findings import Finding
from tests.report import cohorts
from tests.report.cohorts import DEATH, LOST, MARKER, STATIC, TREATED, study, thresholds
from tests.report.test_page import page_of, words

QUICK = {"simulations": 400, "progress": False}
MODELS = [MARKER, TREATED, LOST | {"dead": {"event": "death", "probability": 0.1}}, DEATH]
NORTH = {"name": "north", "set": {"treated": "region == 'north'"}}
VARY = {"lost.dead.probability": [0, 0.5]}


def fitted(data=None, **changes):
    keys = {"models": MODELS, "regimes": [*STATIC, NORTH, thresholds([0, 1])], "reference": "never"}
    return cohorts.fitted(study(**keys | changes), data, "map")


@pytest.fixture(scope="module")
def fit():
    return fitted(sensitivities=[{"name": "the_lost", "vary": VARY, "regime": "north"}])


@pytest.fixture(scope="module")
def grid(fit):
    return fit.sensitivity(**QUICK)


def test_it_is_on_the_page_in_the_export_and_in_the_saved_file(grid, tmp_path):
    labels = {"north": "treat the north", "the_lost": "Deaths among the lost"}
    # Another title, other labels and fewer regimes leave the grid's contrast as it was.
    result = fitted(title="New", labels=labels, regimes=[STATIC[0], NORTH]).simulate(checks=False, **QUICK)
    result.with_sensitivity(grid, grid).save(tmp_path / "result.nc")
    loaded = bg.load(tmp_path)
    shown = words(page_of(loaded, tmp_path))
    assert shown.count("Deaths among the lost Difference in the risk of death, 'treat the north' against 'never'") == 1
    assert "In the main analysis, the probability of death among those lost is 0.1." in shown
    assert "we varied probability of death among those lost." in shown
    assert "lost.dead" not in shown
    (path,) = (path for path in loaded.export(tmp_path, formats=[]) if "deaths_among" in path.name)
    table = pd.read_csv(path, index_col="Probability of death among those lost")
    assert table["Difference, points"].tolist() == pytest.approx(100 * grid.table["estimate"], abs=0.05)


def test_the_warnings_of_the_grids_own_fit_stand_beside_it(fit, tmp_path, no_pictures):
    rough = cohorts.fitted(fit.study)
    doubt = Finding.warning("few-draws", "Take more draws.")
    rough._record = replace(rough._record, fit_findings=(doubt,))
    result = fit.simulate(checks=False, **QUICK).with_sensitivity(rough.sensitivity(**QUICK))
    shown = words(page_of(result, tmp_path).partition('id="sensitivity"')[2])
    assert "Estimated by the Laplace approximation" in shown
    assert str(doubt) in shown


def test_a_report_says_which_of_the_studys_grids_it_lacks(fit, tmp_path, no_pictures):
    assert "also plans 'the_lost'" in words(page_of(fit.simulate([], checks=False, **QUICK), tmp_path))


def test_a_parameter_a_grid_and_its_path_can_have_labels(fit):
    labels = dict.fromkeys(["x", "the_lost", *VARY, "stray"], "words")
    notes = fit.study.replace(labels=labels).check(cohorts.cohort())["notes"]
    assert [note.split("'")[1] for note in notes if note.startswith("[labels]")] == ["stray"]


def other_regions():
    """Only the regime reads the region, so every model's fit is the same."""
    data = cohorts.cohort()
    return data.assign(region=data["region"].map({"north": "south", "south": "north"}))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"data": other_regions()}, "the data differ"),
        ({"models": [*MODELS[:-1], DEATH | {"prior": "normal(0, 1)"}]}, r"\[model\]"),
        ({"regimes": [STATIC[0], NORTH | {"set": {"treated": "region == 'south'"}}]}, r"\[regime\]"),
        ({"regimes": STATIC}, r"\[regime\]"),
    ],
)
def test_another_study_or_other_data_refuse_it(grid, changes, reason):
    result = fitted(**changes).simulate(checks=False, **QUICK)
    with pytest.raises(bg.StudyError, match=reason):
        result.with_sensitivity(grid)


@pytest.mark.parametrize(("values", "rule"), [([0, 1], "region == 'north' or x"), (["north"], "region == x")])
def test_a_member_of_a_family_is_known_by_its_rule(values, rule):
    family = {"name": "in_{x}", "for": {"x": values}, "set": {"treated": rule}}
    fit = fitted(regimes=[family], reference="natural")
    grid = fit.sensitivity({"name": "one", "vary": {"lost.dead.probability": [0]}}, **QUICK)
    fit.simulate([family | {"for": {"x": values[:1]}}], checks=False, **QUICK).with_sensitivity(grid)
    other = fit.simulate([family | {"set": {"treated": f"not ({rule})"}}], checks=False, **QUICK)
    with pytest.raises(bg.StudyError, match=r"\[regime\]"):
        other.with_sensitivity(grid)


def test_another_python_rule_of_the_same_name_refuses_it():
    fit = fitted(regimes=[{"name": "mine", "set": {"marker": lambda month: month * 0.1}}], reference="natural")
    grid = fit.sensitivity({"name": "one", "vary": {"lost.dead.probability": [0]}}, **QUICK)
    fit.simulate(checks=False, **QUICK).with_sensitivity(grid)
    other = fit.simulate([{"name": "mine", "set": {"marker": lambda month: month * 0.2}}], checks=False, **QUICK)
    with pytest.raises(bg.StudyError, match="same Python functions"):
        other.with_sensitivity(grid)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("death.term_priors.treated", "Prior for therapy in the model for death"),
        ("death.link", "Link of the model for death"),
        ("habit.effects.treated", "Effect of habit on therapy (log odds ratio)"),
        ("habit.effects.marker", "Effect of habit on marker (coefficient)"),
        ("data.gap", "Longest gap between visits (months)"),
        ("missing.shift.marker", "Shift in imputed marker"),
        ("derived.gap_limit", "Gap limit"),
        ("death.prior", "My own words"),
    ],
)
def test_each_path_is_put_in_words(path, expected):
    stated = study(
        models=[MARKER | {"first": "modelled"}, TREATED, DEATH],
        unmeasured=[{"name": "habit", "effects": {"treated": 1, "marker": 1}}],
        labels={"treated": "therapy", "death.prior": "my own words"},
    )
    keys = stated.model_dump(by_alias=True, exclude_defaults=True)
    assert assumption_label(assumption_at(stated, path), keys, Labels.of(keys)) == expected
