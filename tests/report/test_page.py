import base64
import html
import math
import re
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib as mpl
import pandas as pd
import pytest
from PIL import Image

import bayes_gform as bg
from bayes_gform.api.output_folder import write_report
from bayes_gform.diagnostics.catalogue import CHECKS
from bayes_gform.report import figures
from bayes_gform.report.design import latent_assumptions, regimes_table
from bayes_gform.report.plots import selection
from bayes_gform.report.wording import RATIO, Scale, number, probability
from bayes_gform.runtime.findings import Finding
from tests.report import cohorts


def words(page):
    """What a reader sees."""
    bare = re.sub(r"<style>.*?</style>|</?span>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", bare)).replace("\N{MINUS SIGN}", "-").split())


def drawings(page):
    return [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'base64,([^"]+)', page)]


def page_of(result, folder):
    result.report(folder / "page.html")
    return (folder / "page.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def page(full, tmp_path_factory):
    return page_of(
        bg.Result(full._record.adding(warnings=[Finding.warning("positivity", "Mind the gap.")])),
        tmp_path_factory.mktemp("page"),
    )


def test_it_opens_with_the_answer_and_the_warnings(page):
    sections = re.findall(r'<section id="(\w+)"', page)
    assert sections == [
        "answer",
        "figures",
        "tables",
        "cohort",
        "protocol",
        "diagnostics",
        "models",
        "assumptions",
        "methods",
    ]
    opening = words(page[: page.index("<table")])
    assert "By month 4, the risk of death is estimated at" in opening
    assert "90% credible interval" in opening
    assert "Mind the gap." in opening


def test_its_figures_are_those_of_the_csv_tables(full, page):
    def written(table, query, factor=100, decimals=1):
        ((estimate, lower, upper),) = factor * table.query(query)[["estimate", "lower", "upper"]].to_numpy()
        return f"{estimate:.{decimals}f} ({lower:.{decimals}f} to {upper:.{decimals}f})"

    for group, variable in [("all", "death"), ("region=south", "death:heart")]:
        row = f"variable == '{variable}' and regime == 'always' and group == '{group}' and time == 4"
        risk = written(full.estimates(), row)
        difference = written(full.contrasts(), f"{row} and contrast == 'difference'")
        ratio = written(full.contrasts(), f"{row} and contrast == 'ratio'", 1, 2)
        assert f"always {risk} {difference} {ratio}" in words(page)
    row = "variable == 'death' and regime == 'always' and group == 'all' and contrast == 'hazard_ratio'"
    assert f"always {written(full.contrasts(), row, 1, 2)}" in words(page)


def test_it_says_how_likely_each_member_of_a_family_is_to_be_best(full, page):
    risks = full.risk.sel(event="death", group="all", time=4, regime=["above_-1", "above_0", "above_1"])
    lowest = float((risks.argmin("regime") == 0).mean())
    highest = float((risks.argmax("regime") == 0).mean())
    assert f"above_{{x}} above_-1 {probability(lowest)} {probability(highest)}" in words(page)
    assert [probability(share) for share in (0, 0.3, 1)] == ["<1%", "30%", ">99%"]


def test_it_holds_every_check_model_prior_and_latent_assumption(full, page):
    shown = words(page)
    headings = [CHECKS[name][0] for name, table in full.checks.items() if len(table)]
    assert len(headings) >= 4
    assert [heading for heading in headings if heading not in shown] == []
    assert not re.search(r"\de[-+]\d", shown)
    assert "death ~ marker + treated" in shown
    assert f"{full._record.models[3].terms[-1].prior} marker, treated" in shown
    assert shown.count("Coefficients, on each term's own scale") == 5
    assert "sensitivity is fixed at 0.9 and specificity is fixed at 0.95" in shown
    assert "Its probability is fixed at 0.2. Nobody was traced" in shown
    assert "We took 60 draws from a Laplace approximation" in shown
    assert len(drawings(page)) == 9 + 2 * full.checks["natural_course"]["variable"].nunique()


def test_it_names_nobody(tmp_path):
    data = cohorts.cohort()
    data.loc[[5, 40], "marker"] = math.nan
    study = cohorts.study(missing={"method": "complete_cases"})
    result = cohorts.analysed(study, data, "mle")
    assert result.notes
    assert cohorts.ID_PREFIX not in page_of(result, tmp_path)


@pytest.mark.parametrize(
    ("name", "expected", "absent"),
    [
        ("point", "no measure of uncertainty", "credible"),
        ("bootstrapped", "95% percentile intervals from 6 bootstrap resamples", "credible"),
        ("both", "The posterior mode with bootstrap intervals", "No check raised"),
        ("prior_alone", "implied by the priors alone", "is estimated at"),
        ("many", "Of the 20 other regimes", "credible"),
        ("at_end", "At month 4, the mean of score is estimated at", "Hazard ratio"),
        ("one_interval", "By month 0, the risk of death", "Over time:"),
    ],
)
def test_each_kind_of_result_is_described_as_what_it_is(request, tmp_path, name, expected, absent):
    write_report(request.getfixturevalue(name), tmp_path)
    shown = words((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert expected in shown
    assert absent not in shown
    assert not re.search(r"\b(nan|None)\b", shown)
    with Image.open(tmp_path / "risk.png") as picture:
        assert len(picture.getcolors(2**20)) > 100


def test_saved_results_give_the_same_page_whatever_the_users_style(point, tmp_path):
    point.save(tmp_path / "result.nc")
    fresh = page_of(point, tmp_path)
    with mpl.rc_context({"text.usetex": True, "font.size": 30, "axes.facecolor": "black"}):
        assert page_of(bg.load(tmp_path), tmp_path) == fresh
        assert mpl.rcParams["font.size"] == 30


def test_a_panel_keeps_nothing_of_the_one_before_it(full):
    table = full.checks["natural_course"]
    alone = bg.Result(full._record.adding(tables={"natural_course": table[table["variable"] == "marker"]}))
    curves, difference = figures.pictures(selection.natural_course(alone._view))
    among_others = figures.pictures(selection.natural_course(full._view))[2:]
    assert curves in among_others
    assert difference in among_others


def test_a_flagged_row_is_set_off_and_shares_are_percentages(point, tmp_path):
    table = pd.DataFrame({"share_clipped": [0.01, 0.256], "regime": ["a", "b"], "flagged": [False, True]})
    page = page_of(bg.Result(point._record.adding(tables={"extrapolation": table})), tmp_path)
    assert "b 25.6% yes" in [words(row) for row in re.findall(r'<tr class="flagged">(.*?)</tr>', page)]


def test_the_answer_is_by_default_about_the_cause_that_may_be_misclassified(full_fit):
    result = full_fit.simulate([], report={}, simulations=400, checks=False, progress=False)
    assert "risk of death:heart" in repr(result)


def test_notebooks_show_the_study_the_fit_and_the_result(full_fit, full):
    assert "start treated once marker > x" in words(full_fit.study._repr_html_())
    assert f"death event {(cohorts.cohort()['lost'] == 0).sum():,}" in words(full_fit._repr_html_())
    assert "Risk of death:heart, month 4" in words(full._repr_html_())
    assert repr(full).startswith("<Result by laplace: risk of death under natural, never")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"missing": {"odds_ratio": {"heart": "ratio(1, 4)"}}}, "given the prior ratio(1, 4) for heart"),
        ({"misclassification": {"validated": "autopsy"}}, "The true causes in 'autopsy' inform them."),
        ({"misclassification": {"matrix": {"a": {"a": 0.9, "b": 0.1}}}}, "a as a 0.9 and b 0.1"),
        ({"dead": {"event": "death", "probability": "ratio", "by": "region"}}, "SD 0.5 on the logit scale, by region"),
        ({"dead": {"event": "death", "traced": "found"}}, "learned from the data. Those traced ('found')"),
    ],
)
def test_each_latent_assumption_is_put_in_words(keys, expected):
    model = cohorts.LOST if "dead" in keys else cohorts.CAUSE
    assert expected in " ".join(latent_assumptions([model | keys | {"name": "x"}]))


def test_a_regime_is_put_in_words():
    rule = {"initiate": "art", "when": "cd4 < 350", "grace": "6", "schedule": "end"}
    regime = {"name": "r", "set": {"dose": "1"}, "when": "ill", "stop": 3.0, "rules": [rule], "prevent": ["death"]}
    assert regimes_table({"regime": [regime]}).rows[1][1] == (
        "set dose to 1 when ill through time 3; start art once cd4 < 350, and not before, within a grace period of "
        "6 intervals, waiting until its end; prevent death"
    )


def test_numbers_at_the_edges():
    values = [0, 12345, 0.012345, 1234.56, 1e-9, math.inf, True]
    assert [number(value) for value in values] == ["0", "12,345", "0.0123", "1,235", "1e-09", "inf", "yes"]
    assert [RATIO(value) for value in (4e-5, 0.004, 1.234, 1234, math.inf)] == [
        "0.00004",
        "0.004",
        "1.23",
        "1,200",
        ">1,000,000",
    ]
    assert Scale(1, 100)(-1e-7) == "0.0"


def test_the_methods_name_the_models_that_were_sampled_on_a_subsample(full, tmp_path):
    blocks = full._record.tables["blocks"]
    subsampled = blocks.assign(share_of_rows=[0.1 if model == "treated" else 1.0 for model in blocks["model"]])
    exact = replace(full._record, fit=replace(full._record.fit, method="nuts"))
    text = words(page_of(bg.Result(exact.adding(tables={"blocks": subsampled})), tmp_path))
    assert "For treated the sampler ran on a close approximation to the likelihood" in text
    assert "close approximation" not in words(page_of(bg.Result(exact), tmp_path))
