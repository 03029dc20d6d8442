"""What a journal's reviewer looks for: every estimate in sight with its interval, and labels that can be read."""

import io
from dataclasses import replace

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

import bayes_gform as bg
from bayes_gform.report import answer, figures
from bayes_gform.report.design import regimes_table
from bayes_gform.report.labels import Labels
from bayes_gform.report.plots import dose_response, fonts, selection
from tests.report import cohorts
from tests.report.test_page import page_of


def relabelled(result, **labels):
    return bg.Result(replace(result._record, study=result._record.study | {"labels": labels}))


def test_a_crowd_has_an_open_table_each_interval_and_a_curve_for_each_family(crowd, tmp_path, ax, no_pictures):
    page = page_of(crowd, tmp_path)
    opening = page[page.index('id="answer"') : page.index("<nav")]
    assert "<details" not in opening
    assert opening.count("<tr") == 1 + 13
    _, differences, thresholds, shifts, *_ = selection.results(crowd._view)
    assert "by threshold of marker for starting treated" in thresholds.caption
    shifts.draw(ax)
    assert ax.get_xlabel() == "Reduction in marker"
    risks = crowd.risk.sel(event="death", group="all", time=4).median(("chain", "draw"))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 100 * risks[-6:], rtol=1e-6)
    ax.clear()
    differences.draw(ax)
    assert len(ax.collections) == 11


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"set": {"dose": "x"}}, "Assigned daily dose"),
        ({"set": {"dose": "x * dose"}}, "Factor applied to daily dose"),
        ({"set": {"dose": "min(dose, x)"}}, "Upper limit on daily dose"),
        ({"set": {"dose": "x - dose"}}, "Value of x in x - daily dose"),
        ({"rules": [{"initiate": "art", "when": "aids or x > cd4"}]}, "Threshold of cd4 for starting art"),
        ({"set": {"dose": "0"}, "when": "lag(dose) >= x"}, "Threshold of lag(daily dose)"),
        ({"set": {"dose": "python: <lambda>"}}, "x"),
    ],
)
def test_a_parameter_is_called_after_what_it_does(rule, expected):
    assert dose_response.parameter_label(rule, "x", Labels({"dose": "daily dose"})) == expected
    assert dose_response.parameter_label(rule, "x", Labels({"x": "my words"})) == "My words"


def test_the_natural_course_has_no_hazard_ratio_or_e_value_beside_other_regimes(full):
    view = full._view
    for table in (answer.hazard_ratio_table(view, view.events[0]), answer.e_value_table(view, view.events[0])):
        assert [row[0] for row in table.rows] == ["always", "above_1", "above_-1", "above_0"]


def test_a_mean_whose_interval_crosses_zero_has_no_ratio(full_fit):
    """The measure is negative for nobody in the data, and its mean is positive, but under 'near' it is close to 0."""
    data = cohorts.cohort()
    shift = float(np.ceil(-data["marker"].min()))
    centre = data.loc[data["month"] == 0, "marker"].mean()
    regimes = [{"name": "near", "set": {"marker": f"3 * (marker - {centre}) - {shift} + 0.27"}, "stop": 0}]
    measures = [{"name": "level", "mean": f"marker + {shift}"}]
    result = full_fit.simulate(regimes, measures=measures, report={"times": [0]}, simulations=400, checks=False)
    row = result.estimates().query("variable == 'level' and regime == 'near'").iloc[0]
    assert row["lower"] < 0 < row["estimate"]
    assert result.contrasts().query("variable == 'level' and contrast == 'ratio'").empty


def test_a_start_without_a_condition_is_put_in_words():
    regime = {"name": "r", "initiate": "statin", "when": "1", "grace": "1"}
    assert (
        regimes_table({"regime": [regime]}).rows[1][1].startswith("start statin, within a grace period of 1 interval,")
    )


def test_long_labels_and_wide_ticks_stay_apart_and_on_the_sheet(point):
    result = relabelled(point, death="death from any cardiovascular disease", month="months of follow-up " * 3)
    with figures._house_style():
        for drawing in [*selection.results(result._view), *selection.natural_course(result._view)[:4]]:
            ax = figures._axes_on(drawing.sheet)
            figures._drawn(ax, drawing)
            FigureCanvasAgg(ax.figure).draw()
            label = ax.yaxis.label.get_window_extent()
            low, high = ax.get_ylim()
            ticks = [tick for tick in ax.get_yticklabels() if low <= tick.get_position()[1] <= high]
            assert 0 <= label.x0 < label.x1 <= min(tick.get_window_extent().x0 for tick in ticks)
            assert ax.xaxis.label.get_window_extent().y0 >= 0


def font_of_solid_blocks(path, characters):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in [(0, 900), (900, 900), (900, 0)]:
        pen.lineTo(corner)
    pen.closePath()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "block"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, characters), "block"))
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "block": pen.glyph()})
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "block"], (1000, 0)))
    builder.setupHorizontalHeader(ascent=900, descent=0)
    builder.setupNameTable({"familyName": "Solid Blocks", "styleName": "Regular", "psName": "SolidBlocks"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def test_a_script_that_the_font_lacks_gets_an_installed_font_or_advice(point, tmp_path, monkeypatch):
    result = relabelled(point, death="死亡", always="치료")
    installed = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    monkeypatch.setattr(fonts, "_fonts_for", fonts._fonts_for.__wrapped__)

    def black_pixels():
        figures.write_risk_png(result._view, content := io.BytesIO())
        return (np.asarray(Image.open(content).convert("L")) < 30).sum()

    with pytest.warns(bg.GformWarning, match="亡死.*Noto Sans CJK"):
        as_boxes = black_pixels()
    installed.append(font_of_solid_blocks(tmp_path / "blocks.ttf", "死亡치료"))
    assert black_pixels() > as_boxes + 400
