"""Grids with made-up figures, whose crossings of the null are known."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet

import bayes_gform as bg
from bayes_gform.report.terminal import print_grid


def grid(estimate, contrast="difference", **vary):
    table = pd.DataFrame(list(itertools.product(*vary.values())), columns=list(vary))
    values = np.array([estimate(*row) for row in table.itertuples(index=False)])
    target = {"measure": "risk", "variable": "death", "regime": "always", "reference": "never", "group": "all"}
    table = table.assign(sensitivity="test", contrast=contrast, **target, time=4.0, estimate=values)
    notes = np.where(np.isnan(values), "The data contradict this.", "")
    return bg.SensitivityResult(table.assign(lower=values - 0.01, upper=values + 0.01, note=notes), tuple(vary), 0.95)


def test_a_curve_marks_each_crossing_and_sets_a_rule_apart(ax):
    grid(lambda q: 0.5 if q == "ratio" else 0.1 * (q - 0.4), q=[1, "ratio", 0, 0.7]).plot(ax=ax)
    numbers, rule, _null, *crossings = ax.lines
    np.testing.assert_allclose(numbers.get_xydata(), [[0, -4], [0.7, 3], [1, 6]])
    assert rule.get_ydata() == [50]
    assert dict(zip(ax.get_xticks(), ax.get_xticklabels(), strict=True))[rule.get_xdata()[0]].get_text() == "ratio"
    assert sorted(line.get_xdata()[0] for line in crossings) == pytest.approx([0.3, 0.4, 0.5])


def test_the_heat_map_has_the_first_assumption_across_and_the_null_where_it_is(ax):
    grid(lambda a, b: 0.1 * (a + b - 1.5), a=[2, 0, 1], b=[0, 1]).plot(ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array(), [[-15, -5, 5], [-5, 5, 15]])
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.images[0].norm(0)) == ("a", "b", 0.5)
    lines = [each.get_paths()[0].vertices.sum(axis=1) for each in ax.collections if isinstance(each, ContourSet)]
    for line, expected in zip(lines, [1.5, 1.6, 1.4], strict=True):
        np.testing.assert_allclose(line, expected)
    np.testing.assert_allclose(ax.lines[0].get_xydata().sum(axis=1), 1.5)


def test_ratios_are_coloured_on_the_log_scale_and_a_failed_point_is_said_to_be(ax):
    ratios = {(0, "flat"): 0.5, (1, "flat"): 2, (0, r"$\bad$"): np.nan, (1, r"$\bad$"): 3}
    grid(lambda *key: ratios[key], "ratio", a=[0, 1], b=["flat", r"$\bad$"]).plot(ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array()[0], [-np.log(2), np.log(2)])
    assert [text.get_text() for text in ax.texts] == ["0.50", "2.00", "no fit", "3.00"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.5, 0]])
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("vary", [{"a": [1]}, {"a": [1], "b": [2]}, {"a": range(20), "b": [0.5, 1]}])
def test_a_grid_with_no_estimate_at_all_is_still_drawn(ax, vary):
    grid(lambda *_: np.nan, **vary).plot(ax=ax).figure.draw_without_rendering()
    assert ax.get_legend() is None


def test_the_terminal_and_a_notebook_show_the_grid_its_notes_and_tipping_points(capsys):
    result = grid(lambda q: np.nan if q == 2 else 0.1 * (q - 0.4), q=[0, 1, 2])
    print_grid(result._grid)
    printed = " ".join(capsys.readouterr().out.split())
    for shown in (printed, result._repr_html_().replace("<span>", "").replace('</td><td class="figure">', " ")):
        assert "6.00 (5.00 to 7.00)" in shown
        assert "the estimate 0.4" in shown
        assert "Note 1: The data contradict this." in shown
